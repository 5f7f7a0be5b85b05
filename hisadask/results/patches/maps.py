"""Maps of a result, tile by tile, from the sums that each patch makes along its sight lines."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from hisadask.io.store.layout import corner_of, shape_of
from hisadask.io.store.variables import MAPS
from hisadask.measurement.statistics import absorption_maps, finished_maps
from hisadask.results.patches.placement import Region, is_empty, resampled, within
from hisadask.results.patches.readers import searched_in
from hisadask.results.patches.view import HisaVoxels, Patch, View

MAP_TILE = 1024
"""A patch that lies across two tiles is read for both, so tiles are large."""


def tiles_of(shape: tuple[int, ...]) -> list[list[Region]]:
    """The rows of tiles of a map."""
    rows, columns = ([slice(start, min(n, start + MAP_TILE)) for start in range(0, n, MAP_TILE)] for n in shape)
    return [[(along_y, along_x) for along_x in columns] for along_y in rows]


def on_tile(patch: Patch, image: np.ndarray, tile: Region) -> np.ndarray:
    """A patch's map on a box of its view's; 0 where it does not reach."""

    def read(box: Region) -> np.ndarray:
        reached = tuple(slice(min(a.start, b.start), max(a.stop, b.stop)) for a, b in zip(box, own, strict=True))
        padded = np.zeros(shape_of(reached), image.dtype)
        padded[within(own, reached)] = image
        return padded[within(box, reached)]

    own = patch.region[1:]
    return resampled(read, patch.cube.grid, patch.view.grid, tile, np.zeros(shape_of(tile), image.dtype))


def gathered(
    view: View, tile: Region, images_of: Callable[[Patch], Mapping[str, np.ndarray]], reductions: Mapping[str, np.ufunc]
) -> dict[str, np.ndarray]:
    """The maps that each patch gives, reduced on a tile. ``searched`` is added."""
    maps = {name: np.zeros(shape_of(tile)) for name in reductions} | {"searched": np.zeros(shape_of(tile), bool)}
    for patch in view.patches(tile):
        if is_empty(part := patch.reach_in(tile)):
            continue
        images = {"searched": searched_in(patch.cube, patch.region[1:]), **images_of(patch)}
        for name, image in images.items():
            target = maps[name][within(part, tile)]
            reductions.get(name, np.logical_or)(target, on_tile(patch, image, part), out=target)
    return maps


def absorption_tile(view: View, tile: Region) -> dict[str, np.ndarray]:
    """The four maps on a tile, and its part of ``longitude_velocity``."""
    by_channel = np.zeros((view.grid.channels, shape_of(tile)[1]))
    reductions = dict.fromkeys(MAPS, np.add) | {"peak_delta_t": np.minimum}
    sums = gathered(view, tile, partial(_absorption, tile=tile, by_channel=by_channel), reductions)
    return finished_maps(sums, 1.0, sums["searched"]) | {"longitude_velocity": by_channel.astype(np.float32)}


def _absorption(patch: Patch, tile: Region, by_channel: np.ndarray) -> dict[str, np.ndarray]:
    found, region = patch.hisa("delta_t", "delta_v"), patch.region
    if not len(found.where):
        return {}
    _add_across_the_map(patch, found, tile, by_channel)
    velocity = patch.cube.grid.velocity[found.where[:, 0]]
    where, values = found.where - corner_of(region), found.values
    sums = absorption_maps(where, values["delta_t"], velocity, values["delta_v"], shape_of(region)[1:])
    return sums | {name: sums[name] * patch.cube.sampling.channel_kms for name in MAPS if name != "peak_delta_t"}


def _add_across_the_map(patch: Patch, found: HisaVoxels, tile: Region, by_channel: np.ndarray) -> None:
    """In K arcmin, such that the integral over x and velocity is the integrated absorption."""
    grid, (channel, y, x) = patch.view.grid, patch.on_result(found.where).T
    y, x = y.clip(0, grid.shape[1] - 1), x.clip(0, grid.shape[2] - 1)
    inside = (channel >= 0) & (y >= tile[0].start) & (y < tile[0].stop) & (x >= tile[1].start) & (x < tile[1].stop)
    area = patch.cube.grid.sky.pixel_areas(*patch.region[1:])[patch.pixels_of(found.where)]
    scale = abs(patch.cube.grid.spectral.step_kms / grid.spectral.step_kms / (60 * dict(grid.sky.cards)["CDELT1"]))
    np.add.at(
        by_channel, (channel[inside], x[inside] - tile[1].start), (found.values["delta_t"] * area * scale)[inside]
    )
