"""Dense boxes of a result's cubes and maps, put together from the nearest voxels of their owners."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hisadask.io.store.layout import shape_of
from hisadask.io.store.variables import SPARSE_CUBES, UNSELECTED, VARIABLES
from hisadask.results.patches.mosaics import Territory
from hisadask.results.patches.placement import Region, is_empty, overlap, placement, resampled, within
from hisadask.results.patches.view import View

SPARSE = (*SPARSE_CUBES, UNSELECTED)
FAINTEST_K = 1e-30
"""The depth of a voxel that was found, but has none since it was masked."""


def read_box(view: View, name: str, region: Region) -> np.ndarray:
    """A box of the view's grid."""
    if name == "t_u":
        return read_box(view, "t_obs", region) - read_box(view, "delta_t", region)
    out = _blank(name, region)
    for key in view.mosaics.near(view.grid, *region[-2:]):
        cube = view.mosaics.cubes[key]
        box = overlap(region[-2:], placement(cube.grid.sky, view.grid.sky).box(*cube.layout.channels(0)[1:]))
        if is_empty(box) or not (cube.has(name) or name == UNSELECTED):
            continue
        part, territory = (*region[:-2], *box), Territory(view.mosaics, key, view.grid, box)
        read = partial(_kept, view, key, name) if name in SPARSE else partial(cube.read, name)
        target = out[within(part, region)]
        if not territory.is_contested:
            resampled(read, cube.grid, view.grid, part, target)
            continue
        values = resampled(read, cube.grid, view.grid, part, _blank(name, part))
        if name in SPARSE:
            is_used = territory.owned(region[0], values != 0)
        elif len(region) == 3:  # where no mosaic searched, the first that observed serves
            is_used = territory.owned(region[0], np.isfinite(values)) | np.isnan(target)
        else:
            is_used = (territory.usual_owner == key) | np.isnan(target)
        np.copyto(target, values, where=is_used)
    return out


@dataclass(frozen=True, eq=False)
class LazyVariable:
    """A cube or a map of a view, which reads any part of itself. Dask makes an array of it."""

    view: View
    name: str

    @property
    def ndim(self) -> int:
        return len(VARIABLES[self.name].dimensions)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.view.grid.shape[-self.ndim :]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(VARIABLES[self.name].dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        index = (*(index if isinstance(index, tuple) else (index,)), *[slice(None)] * self.ndim)[: self.ndim]
        wanted = [np.arange(length)[part] for length, part in zip(self.shape, index, strict=True)]
        shape = sum((np.shape(along) for along in wanted), ())
        if not all(shape):
            return np.zeros(shape, self.dtype)
        region = tuple(slice(int(np.min(along)), int(np.max(along)) + 1) for along in wanted)
        box = read_box(self.view, self.name, region)
        for axis, (along, side) in enumerate(zip(wanted, region, strict=True)):
            if (np.diff(np.atleast_1d(along)) != 1).any():
                box = box.take(along - side.start, axis)
        return box.reshape(shape)


def _blank(name: str, region: Region) -> np.ndarray:
    shape = shape_of(region)
    return np.zeros(shape, VARIABLES[name].dtype) if name in SPARSE else np.full(shape, np.nan, np.float32)


def _kept(view: View, key: int, name: str, region: Region) -> np.ndarray:
    """A box of one of a mosaic's sparse cubes, with the view's labels, and 0 where the view keeps nothing."""
    cube = view.mosaics.cubes[key]
    if not cube.may_have_hisa(region):
        return _blank(name, region)
    if name == UNSELECTED:
        delta_t = cube.read("delta_t", region)
        is_hisa = (delta_t < 0) | (cube.read("found_in_pass", region) > 0)
        return np.where(is_hisa & (_kept(view, key, "delta_t", region) == 0), np.minimum(delta_t, -FAINTEST_K), 0)
    if name != "label" and view.keeps_all:
        return cube.read(name, region)
    own, out = cube.read("label", region), _blank(name, region)
    if len(index := np.flatnonzero(own > 0)):
        where = np.column_stack(np.unravel_index(index, own.shape)) + [side.start for side in region]
        is_kept, label, _ = view.labelled(key, where, own.ravel()[index])
        if is_kept.any():
            values = label if name == "label" else cube.read(name, region).ravel()[index]
            out.ravel()[index[is_kept]] = values[is_kept]
    return out
