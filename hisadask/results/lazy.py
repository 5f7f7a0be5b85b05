"""A view as the lazy cubes and maps of a Dataset."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr

from hisadask.io.reading.objects import lies_on_a_cluster
from hisadask.io.store.layout import Layout, shape_of
from hisadask.io.store.variables import CUBE, LONGITUDE_VELOCITY, MAPS, SPARSE_CUBES, UNSELECTED, VARIABLES
from hisadask.results.patches.boxes import LazyVariable
from hisadask.results.patches.computing import on_view
from hisadask.results.patches.maps import absorption_tile, tiles_of
from hisadask.results.patches.placement import Region
from hisadask.results.patches.view import View

ABSORPTION_MAPS = {name: VARIABLES[name] for name in MAPS} | {"longitude_velocity": LONGITUDE_VELOCITY}


@dataclass(frozen=True, eq=False)
class TiledMaps:
    """The maps that ``on_tile(view, tile)`` gives by name. ``longitude_velocity`` is summed over the rows of tiles."""

    step: str
    on_tile: Callable[[View, Region], dict[str, np.ndarray]]
    view: View
    names: Sequence[str]

    def __call__(self, tile: Region) -> dict[str, np.ndarray]:
        return self.on_tile(self.view, tile)

    def at_once(self) -> dict[str, np.ndarray]:
        """Made by the workers, with a report of the progress."""
        tiles = tiles_of(self.view.grid.sky.shape)
        made = iter(on_view(self.step, self.on_tile, self.view, [(tile,) for row in tiles for tile in row]))
        blocks = [[next(made) for _ in row] for row in tiles]
        return {name: _joined(name, [[block[name] for block in row] for row in blocks]) for name in self.names}

    def lazily(self) -> dict[str, Any]:
        """As Dask arrays. Computing them together reads each patch once."""
        token = uuid.uuid4().hex
        maker = dask.delayed(_Opaque(self), name=f"view-{token}", traverse=False)

        def lazy_tile(tile: Region) -> dict[str, Any]:
            key = f"{self.step}-{token}", tile[0].start, tile[1].start
            made = dask.delayed(_Opaque.__call__)(maker, tile, dask_key_name=key)
            shapes = {"longitude_velocity": (self.view.grid.channels, shape_of(tile)[1])}
            return {
                name: dask.array.from_delayed(made[name], shapes.get(name, shape_of(tile)), np.float32)
                for name in self.names
            }

        blocks = [[lazy_tile(tile) for tile in row] for row in tiles_of(self.view.grid.sky.shape)]
        return {name: _joined(name, [[block[name] for block in row] for row in blocks]) for name in self.names}


def absorption_maps(view: View) -> TiledMaps:
    """The four maps and ``longitude_velocity``."""
    return TiledMaps("absorption_maps", absorption_tile, view, list(ABSORPTION_MAPS))


def lazy_variable(view: View, name: str, chunks: tuple) -> xr.Variable:
    """A cube or a map, of which any slice reads just that part."""
    lazy, declared = LazyVariable(view, name), VARIABLES[name]
    meta = np.zeros((0,) * lazy.ndim, lazy.dtype)
    values = dask.array.from_array(lazy, chunks[-lazy.ndim :], f"{name}-{uuid.uuid4().hex}", asarray=False, meta=meta)
    return xr.Variable(declared.dimensions, values, declared.attributes)


def showing(data: xr.Dataset, view: View) -> xr.Dataset:
    """A Dataset with the HISA of a view on its grid. All that rows are measured from is then lazy, and as declared."""
    chunks = data.delta_t.chunks if data.delta_t.dims == CUBE else None
    chunks = chunks or Layout.choose(view.grid.shape).chunks
    remade = [name for name in VARIABLES if name in data and _needs_remaking(name, data.variables[name])]
    if "t_obs" in data:
        remade.append("t_u")
    if view.chosen is not None or view.clouds is not None or UNSELECTED in data:
        remade.append(UNSELECTED)
    shown = {name: lazy_variable(view, name, chunks) for name in dict.fromkeys(remade)}
    return with_maps_of(data.assign(_on_axes_of(data, shown)), absorption_maps(view).lazily())


def with_maps_of(data: xr.Dataset, maps: dict[str, Any]) -> xr.Dataset:
    """A Dataset with some of the ``ABSORPTION_MAPS``, in the chunks of its cubes."""
    variables = {}
    for name, values in maps.items():
        declared = ABSORPTION_MAPS[name]
        chunks = tuple(data.delta_t.variable.chunksizes.get(axis, -1) for axis in declared.dimensions)
        variables[name] = xr.Variable(
            declared.dimensions, dask.array.asarray(values, name=False).rechunk(chunks), declared.attributes
        )
    return data.assign(_on_axes_of(data, variables))


def _needs_remaking(name: str, variable: xr.Variable) -> bool:
    declared = VARIABLES[name]
    if name in MAPS or len(declared.dimensions) == 1:
        return False
    is_as_declared = variable.dims == declared.dimensions and variable.dtype == declared.dtype
    is_read_anywhere = variable.chunks is not None and not lies_on_a_cluster(variable)
    return name in SPARSE_CUBES or not is_read_anywhere or not is_as_declared


def _on_axes_of(data: xr.Dataset, variables: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """Without the axes that indexing has dropped from a Dataset."""
    dropped = {axis: 0 for axis in CUBE if axis not in data.dims}
    return {name: variable.isel(dropped, missing_dims="ignore") for name, variable in variables.items()}


def _joined(name: str, blocks: list[list[Any]]) -> Any:
    strips = [np.concatenate(row, axis=1) for row in blocks]
    return np.stack(strips).sum(axis=0) if name == "longitude_velocity" else np.concatenate(strips)


class _Opaque:
    """Dask would take a dataclass apart, and look for tasks in its fields."""

    def __init__(self, maps: TiledMaps) -> None:
        self._maps = maps

    def __call__(self, tile: Region) -> dict[str, np.ndarray]:
        return self._maps(tile)
