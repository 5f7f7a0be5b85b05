"""A view as the lazy cubes and maps of a Dataset."""

import uuid

import dask.array
import numpy as np
import xarray as xr
from astropy.table import Table

from hisadask.io.store.checked import mark_intact
from hisadask.io.store.layout import shape_of
from hisadask.io.store.variables import HISA_CUBES, LONGITUDE_VELOCITY, MAP, MAPS, VARIABLES
from hisadask.results import stored
from hisadask.results.patches.boxes import LazyVariable
from hisadask.results.patches.computing import shared, task
from hisadask.results.patches.maps import absorption_tile, tiles_of
from hisadask.results.patches.view import View


def lazy_variable(view: View, name: str, chunks: tuple) -> xr.Variable:
    """A cube or a map, of which any slice reads just that part."""
    lazy, declared = LazyVariable(view, name), VARIABLES[name]
    meta = np.zeros((0,) * lazy.ndim, lazy.dtype)
    values = dask.array.from_array(lazy, chunks[-lazy.ndim :], f"{name}-{uuid.uuid4().hex}", asarray=False, meta=meta)
    return xr.Variable(declared.dimensions, values, declared.attributes)


def lazy_maps(view: View, chunks: tuple) -> dict[str, xr.Variable]:
    """The four maps and ``longitude_velocity``. Computing them together reads each patch once."""
    node, tiles, channels = shared(view), tiles_of(view.grid.sky.shape), view.grid.channels
    tasks = [[(task("absorption_maps", absorption_tile, node, tile), shape_of(tile)) for tile in row] for row in tiles]
    maps = {}
    for name in MAPS:
        blocks = [[dask.array.from_delayed(made[name], shape, np.float32) for made, shape in row] for row in tasks]
        maps[name] = xr.Variable(MAP, dask.array.block(blocks).rechunk(chunks[1:]), VARIABLES[name].attributes)
    strips = [
        dask.array.block(
            [
                dask.array.from_delayed(made["longitude_velocity"], (channels, shape[1]), np.float32)
                for made, shape in row
            ]
        )
        for row in tasks
    ]
    summed = dask.array.stack(strips).sum(axis=0).rechunk(chunks[::2])
    return maps | {
        "longitude_velocity": xr.Variable(LONGITUDE_VELOCITY.dimensions, summed, LONGITUDE_VELOCITY.attributes)
    }


def chunks_of(data: xr.Dataset) -> tuple:
    """Those of a result's cubes; for one in memory, one for each axis."""
    return data.delta_t.chunks or data.delta_t.shape


def showing(data: xr.Dataset, view: View, catalog: Table) -> xr.Dataset:
    """The result with the HISA of a view of it, on the same grid, and that view's catalogue."""
    chunks = chunks_of(data)
    cubes = (*HISA_CUBES, "t_u", *({"faults"} & data.keys()))
    shown = data.assign({name: lazy_variable(view, name, chunks) for name in cubes})
    shown = shown.assign(lazy_maps(view, chunks))
    shown.encoding = {key: value for key, value in data.encoding.items() if key != stored.UNBOUNDED_KEY}
    shown.encoding |= {stored.VIEW_KEY: view, stored.CATALOG_KEY: catalog}
    return mark_intact(shown)
