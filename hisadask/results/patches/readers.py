"""What is asked of whatever holds one cube's arrays: a sealed store, a run's own, or a user's Dataset."""

from typing import Protocol

import numpy as np

from hisadask.config import Config
from hisadask.io.reading.grid import Grid
from hisadask.io.store.layout import Layout, shape_of
from hisadask.results.patches.placement import Region
from hisadask.sampling import Sampling


class CubeReader(Protocol):
    """One cube's variables, with its grid, its chunks and the parameters of its run."""

    @property
    def grid(self) -> Grid: ...

    @property
    def layout(self) -> Layout: ...

    @property
    def sampling(self) -> Sampling: ...

    @property
    def config(self) -> Config: ...

    def __hash__(self) -> int: ...

    def has(self, name: str) -> bool:
        """Whether there is such a variable."""

    def read(self, name: str, region: Region) -> np.ndarray:
        """A box of a map or a cube. What lies beyond it is NaN, or 0 for integers."""

    def may_have_hisa(self, region: Region) -> bool:
        """False if it is known, with little work, that a box has none."""


def searched_in(cube: CubeReader, box: Region) -> np.ndarray:
    """Which sight lines of a box could give HISA. A store of format 1 shows that only in its maps."""
    if cube.has("searched"):
        return cube.read("searched", box)
    if cube.has("mosaic"):
        return cube.read("mosaic", box) >= 0
    if cube.has("integrated_absorption"):
        return np.isfinite(cube.read("integrated_absorption", box))
    return np.ones(shape_of(box), bool)
