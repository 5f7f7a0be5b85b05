"""The arrays of one cube: those of its store, or those of a Dataset that a user has sliced, masked or labelled."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from hisadask.config import Config
from hisadask.errors import HisaError
from hisadask.io.reading.grid import Grid
from hisadask.io.store.layout import Layout, shape_of
from hisadask.io.store.variables import CUBE, HISA_CUBES, VARIABLES
from hisadask.results.patches.placement import Region, is_empty, overlap, within
from hisadask.sampling import Sampling

if TYPE_CHECKING:  # a run from the command line starts sooner without it
    import xarray as xr


class Arrays(Protocol):
    """What a ``Job`` and ``DatasetArrays`` share."""

    @property
    def grid(self) -> Grid: ...

    @property
    def layout(self) -> Layout: ...

    @property
    def sampling(self) -> Sampling: ...

    @property
    def config(self) -> Config: ...

    def has(self, name: str) -> bool:
        """Whether there is such a variable."""

    def read(self, name: str, region: Region) -> np.ndarray:
        """A box of a map or a cube. What lies beyond it is NaN, or 0 for integers."""

    def may_have_hisa(self, region: Region) -> bool:
        """False if it is known, with little work, that a box has none."""


@dataclass(frozen=True, eq=False)
class DatasetArrays:
    """A Dataset, read in the calling thread. A voxel is HISA if it has a label and a delta_t below 0."""

    data: xr.Dataset
    grid: Grid
    layout: Layout
    sampling: Sampling
    config: Config

    @classmethod
    def of(cls, data: xr.Dataset) -> DatasetArrays:
        """Of a result, of which any dimension may have been dropped by indexing."""
        grid = Grid.of_dataset(data)
        data = data[[name for name in VARIABLES if name in data]].drop_encoding()
        return cls(data, grid, Layout.choose(grid.shape), grid.sampling(), Config.stored(data.attrs["config"]))

    def has(self, name: str) -> bool:
        return name in self.data

    def read(self, name: str, region: Region) -> np.ndarray:
        declared = VARIABLES[name]
        blank = np.nan if declared.dtype.startswith("float") else 0
        out = np.full(shape_of(region), blank, declared.dtype)
        part = overlap(region, tuple(slice(0, length) for length in self.grid.shape[-len(region) :]))
        if is_empty(part):
            return out
        values = self._values(name, part)
        if name == "label":
            values = _checked_labels(values) * (self._values("delta_t", part) < 0)
        keeps_blanks = name == "f_true" or (name not in HISA_CUBES and declared.dtype.startswith("float"))
        out[within(part, region)] = values if keeps_blanks else np.nan_to_num(values)
        return out

    def may_have_hisa(self, region: Region) -> bool:
        return True

    def _values(self, name: str, part: Region) -> np.ndarray:
        if name not in self.data:
            raise HisaError(f"this Dataset is no longer as it was opened, and lacks {name} to measure it by")
        index, variable = dict(zip(CUBE[-len(part) :], part, strict=True)), self.data[name].variable
        if "velocity" in variable.dims and "velocity" not in index:  # a mask has spread a map along the band
            variable = variable.max("velocity")
        variable = variable.isel(index, missing_dims="ignore").compute(scheduler="synchronous")
        sizes = {axis: side.stop - side.start for axis, side in index.items()}
        return variable.set_dims(sizes).values


def _checked_labels(values: np.ndarray) -> np.ndarray:
    labels = np.nan_to_num(values) if values.dtype.kind == "f" else values
    is_whole = labels.dtype.kind != "f" or (labels == labels.round()).all()
    if not is_whole or labels.min(initial=0) < 0 or labels.max(initial=0) >= 2**31:
        raise HisaError("label must hold whole numbers from 1 to 2**31 - 1, and 0 or NaN where there is no feature")
    return labels.astype(np.int32)
