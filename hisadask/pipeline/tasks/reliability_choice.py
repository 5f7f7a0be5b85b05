"""Choosing the reliability table that suits a cube, and saying so when none does."""

import math
from dataclasses import asdict
from typing import Any

from hisadask.config import Config
from hisadask.finder import PAPER
from hisadask.io.store.reliability import ReliabilityTable, shipped_tables
from hisadask.note_kinds import Note, NoteKind
from hisadask.sampling import Sampling

SAMPLING_TOLERANCE, NOISE_TOLERANCE, PARAMETER_TOLERANCE = 1.35, 1.3, 1.1
"""The factors by which a cube may differ from a table's models."""

UNRATED = ("input.", "catalog.", "rating.", "extraction.min_weight")
"""Parameters that do not change what a false detection looks like."""


def conditions(config: Config, sampling: Sampling, noise: dict[str, float | None]) -> dict[str, Any]:
    """All that a table's numbers depend on, apart from the sky."""
    return {
        "sampling": {key: value for key, value in asdict(sampling).items() if key != "flipped"},
        "config": {key: value for key, value in config.flat().items() if not key.startswith(UNRATED)},
        "noise": noise,
    }


def differences(table: ReliabilityTable, cube: dict[str, Any]) -> list[str]:
    """How a cube's ``conditions`` are far from a table's."""
    found = []
    for part, tolerance in (
        ("sampling", SAMPLING_TOLERANCE),
        ("noise", NOISE_TOLERANCE),
        ("config", PARAMETER_TOLERANCE),
    ):
        for key, value in cube[part].items():
            other = table.provenance[part].get(key, PAPER.name if key == "method" else None)
            if isinstance(value, str) and other not in (None, value):
                found.append(f"{key} is {value}, not {other}")
            elif isinstance(value, int | float) and other is not None and _distance(value, other) > math.log(tolerance):
                name = f"noise {key}" if part == "noise" else key
                found.append(f"{name} is {value:.3g}, not {other:.3g}")
    return found


def choose_table(given: ReliabilityTable | None, cube: dict[str, Any]) -> tuple[ReliabilityTable | None, Note | None]:
    """The user's table, or the nearest shipped one if it is near enough; and a warning or nothing."""

    def remoteness(table: ReliabilityTable) -> tuple[int, float]:
        noises = ((value, table.provenance["noise"][key]) for key, value in cube["noise"].items() if value)
        return len(differences(table, cube)), sum(_distance(*pair) for pair in noises)

    table = given or min(shipped_tables(), key=remoteness, default=None)
    far = "; ".join(differences(table, cube)) if table else "none is installed"
    if not far:
        return table, None
    if given:
        sentence = f"The given reliability table was made for other conditions ({far}), so f_true may mislead."
        return given, Note(NoteKind.UNSUITABLE_TABLE, sentence)
    return None, Note(
        NoteKind.NO_SUITABLE_TABLE,
        f"f_true is NaN: no shipped reliability table suits this cube ({far}). "
        "hisadask evaluate --like CUBE makes one for --reliability.",
    )


def _distance(a: float, b: float) -> float:
    return 0.0 if a == b else abs(math.log(a / b)) if a * b > 0 else math.inf
