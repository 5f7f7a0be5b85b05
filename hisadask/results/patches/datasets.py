"""Reading a Dataset that a user has sliced, masked or labelled, as if it were one cube's store."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from hisadask.config import Config
from hisadask.errors import HisaError
from hisadask.io.reading.grid import Grid
from hisadask.io.reading.objects import computed_part
from hisadask.io.store.layout import Layout, shape_of
from hisadask.io.store.variables import CUBE, HISA_CUBES, UNSELECTED, VARIABLES
from hisadask.results.patches.placement import Region, is_empty, overlap, within
from hisadask.sampling import Sampling

MAY_BE_FLAT = ("label", "f_true")
"""One map, or one number, may stand for all channels of these."""


@dataclass(frozen=True, eq=False)
class DatasetReader:
    """A voxel is HISA if it has a label and a delta_t below 0. Arrays are read in the calling thread.

    As in a store, ``delta_t`` and ``found_in_pass`` also show the absorption that a selection has left out, since a
    line is measured against the sky beyond all of it.
    """

    variables: dict[str, xr.Variable]
    grid: Grid
    layout: Layout
    sampling: Sampling
    config: Config

    @classmethod
    def of(cls, data: xr.Dataset) -> "DatasetReader":
        """Of a result, of which any dimension may have been dropped by indexing."""
        grid = Grid.of_dataset(data)
        variables = {name: data.variables[name] for name in VARIABLES if name in data.variables}
        return cls(variables, grid, Layout.choose(grid.shape), grid.sampling(), Config.stored(data.attrs["config"]))

    def has(self, name: str) -> bool:
        """Whether there is such a variable."""
        return name in self.variables

    def may_have_hisa(self, region: Region) -> bool:
        """Nothing tells that a box has none."""
        return True

    def read(self, name: str, region: Region) -> np.ndarray:
        """A box of a map or a cube. What lies beyond it is NaN, or 0 for integers."""
        dtype = np.dtype(VARIABLES[name].dtype)
        out = np.full(shape_of(region), np.nan if dtype.kind == "f" else 0, dtype)
        part = overlap(region, tuple(slice(0, length) for length in self.grid.shape[-len(region) :]))
        if not is_empty(part):
            out[within(part, region)] = self._as_stored(name, part)
        return out

    def labels_in(self, region: Region) -> np.ndarray:
        """Those of a box, whether or not they lie on absorption."""
        labels = _checked_labels(self._values("label", region))
        return np.unique(labels[labels > 0])

    def _as_stored(self, name: str, part: Region) -> np.ndarray:
        if name == "label":
            is_absorbed = self._values("delta_t", part) < 0
            return (
                np.where(is_absorbed, _checked_labels(self._values(name, part)), 0) if self.has(name) else is_absorbed
            )
        values = self._values(name, part)
        keeps_blanks = name == "f_true" or (name not in HISA_CUBES and VARIABLES[name].dtype.startswith("float"))
        if not keeps_blanks and values.dtype.kind == "f":
            values = np.nan_to_num(values, nan=-1 if name == "mosaic" else 0)
        if name == "delta_t" and self.has(UNSELECTED):
            return np.where(values < 0, values, np.nan_to_num(self._values(UNSELECTED, part)))
        if name == "found_in_pass" and self.has(UNSELECTED):
            return np.maximum(values, self._values(UNSELECTED, part) < 0)
        return values

    def _values(self, name: str, part: Region) -> np.ndarray:
        index = dict(zip(CUBE[-len(part) :], part, strict=True))
        variable = self._checked_variable(name)
        values = computed_part(variable, {axis: side for axis, side in index.items() if axis in variable.dims})
        if "velocity" in values.dims and "velocity" not in index:  # a mask has spread a map along the band
            values = values.reduce(np.fmax.reduce, "velocity")
        return values.set_dims({axis: side.stop - side.start for axis, side in index.items()}).values

    def _checked_variable(self, name: str) -> xr.Variable:
        if name not in self.variables:
            raise HisaError(f"this Dataset is no longer as it was opened, and lacks {name} to measure it by")
        variable, declared = self.variables[name], VARIABLES[name]
        lengths = dict(zip(CUBE, self.grid.shape, strict=True))
        lacks_an_axis = any(axis not in variable.dims and lengths[axis] > 1 for axis in declared.dimensions)
        if set(variable.dims) - set(CUBE) or (lacks_an_axis and name not in MAY_BE_FLAT):
            raise HisaError(f"{name} has the dimensions {variable.dims}, and can be measured on {declared.dimensions}")
        if declared.unit and variable.attrs.get("units", declared.unit) != declared.unit:
            raise HisaError(f"{name} is in {variable.attrs['units']}, and can be measured only in {declared.unit}")
        return variable


def _checked_labels(values: np.ndarray) -> np.ndarray:
    labels = np.nan_to_num(values) if values.dtype.kind == "f" else values
    is_whole = labels.dtype.kind != "f" or (labels == labels.round()).all()
    if not is_whole or labels.min(initial=0) < 0 or labels.max(initial=0) >= 2**31:
        raise HisaError("label must hold whole numbers from 1 to 2**31 - 1, and 0 or NaN where there is no feature")
    return labels.astype(np.int32)
