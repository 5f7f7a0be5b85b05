"""Reading the cubes and maps of a finished store. Each chunk is held against the seal."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from hisadask.config import Config
from hisadask.errors import HisaError
from hisadask.io.reading.grid import Grid
from hisadask.io.store.checksums import Manifest
from hisadask.io.store.layout import Layout
from hisadask.io.store.results import Output, manifest_of
from hisadask.results.patches.placement import Region
from hisadask.sampling import Sampling


@dataclass(frozen=True)
class SealedCube:
    """The result of one cube. It is small, so that tasks can carry it."""

    store: str
    seal: str
    """A digest of what the store held when this was made."""
    grid: Grid
    layout: Layout
    sampling: Sampling
    config: Config

    @classmethod
    def of(cls, store: str, attributes: Mapping[str, Any]) -> "SealedCube":
        """From a store's root attributes."""
        grid = Grid.of_attributes(attributes)
        layout = Layout(grid.shape, attributes["tile"], attributes["slab"])
        return cls(store, seal_of(attributes), grid, layout, grid.sampling(), Config.stored(attributes["config"]))

    @property
    def name(self) -> str:
        """The stem of its store."""
        return Output.of_store(self.store).stem

    @property
    def manifest(self) -> Manifest:
        """What the store holds."""
        return _cached_manifest(self.store, self.seal)

    def has(self, name: str) -> bool:
        """Whether there is such a variable."""
        return name in self.manifest.members

    def read(self, name: str, region: Region) -> np.ndarray:
        """A box of a cube or a map. What lies beyond it is NaN, or 0 for integers."""
        return self.manifest.array(name).read(region)

    def may_have_hisa(self, region: Region) -> bool:
        """False if the stored chunks show that a box has none."""
        return not self.manifest.array("label").is_known_empty(region)


def seal_of(attributes: Mapping[str, Any]) -> str:
    """A digest of a store's summary, which no two runs share."""
    return hashlib.sha256(attributes["summary"].encode()).hexdigest()[:16]


def checked_manifest(store: str, seal: str) -> Manifest:
    """That of a store, if it is still the one with this seal."""
    manifest = manifest_of(store)
    if manifest is None or seal_of(manifest.attributes) != seal:
        raise HisaError(f"{store}: this result is no longer there, or has been made again; open it again")
    return manifest


_cached_manifest = lru_cache(64)(checked_manifest)
