"""Which network made a result. Two networks' numbers differ, so a run, a survey or an evaluation never mixes them."""

import hashlib
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from hisadask.config import Config
from hisadask.errors import HisaError
from hisadask.finder import finder_named

WEIGHTS = Path(__file__).with_name("weights.npz")
UNRECORDED = "9eabfd40a9"
"""The name of the only network that there was before results recorded it."""


@cache
def shipped_weights() -> dict[str, np.ndarray]:
    """Each layer's weights (network, velocity, y, x, in, out) by its name, and ``<name>_bias``."""
    with np.load(WEIGHTS) as archive:
        return dict(archive)


@cache
def shipped_network() -> str:
    """The name of the shipped weights, which is a digest of them."""
    weights = shipped_weights()
    return hashlib.sha256(b"".join(weights[name].tobytes() for name in sorted(weights))).hexdigest()[:10]


def network_for(config: Config, has_table: bool) -> str | None:
    """The network that a new result would come from; None if none would find or rate its voxels."""
    rates = config.rating.source == "network" and not has_table
    return shipped_network() if config.finder.detects_by_network or rates else None


def network_of(summary: Mapping[str, Any]) -> str | None:
    """The network that a finished result came from."""
    finder = finder_named(summary.get("method"))
    used_one = finder.detects_by_network or summary.get("reliability_table") == "network"
    return summary.get("network", UNRECORDED if used_one else None)


def check_one_network(networks: Mapping[str, str | None]) -> None:
    """Refuse cubes, given by name, that come from different networks."""
    used = {stem: network for stem, network in networks.items() if network}
    if len(set(used.values())) > 1:
        older = [stem for stem, network in used.items() if network != shipped_network()]
        named = ", ".join(older[:5]) + (f" and {len(older) - 5} more" if len(older) > 5 else "")
        raise HisaError(
            f"{named}: made with network {used[older[0]]}, but the other cubes with another (today's is "
            f"{shipped_network()}), and their numbers must not be mixed. Bring results of the paper's method up to "
            "date with hisadask rate, and run those of --method deep again with --overwrite"
        )
