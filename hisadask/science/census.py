"""How common HISA is, against longitude, latitude and velocity."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from astropy.table import Table, vstack

from hisadask.errors import HisaError, warn
from hisadask.io.reading.grid import Grid
from hisadask.io.reading.sky_axes import SkyGrid
from hisadask.measurement.schema import Field, Schema
from hisadask.note_kinds import NoteKind
from hisadask.results.patches.computing import on_patches
from hisadask.results.patches.maps import on_tile
from hisadask.results.patches.placement import Region, nearest_channels
from hisadask.results.patches.readers import searched_in
from hisadask.results.patches.view import Patch
from hisadask.results.selection import Bounds
from hisadask.results.settling import provenance_of, unbounded, view_of

BINS = 40
CENSUS = Schema(
    Field("axis", "str", "", "meta.code.class", "glon or glat in deg, or velocity in km/s"),
    Field("low", "float64", "", "stat.value;stat.min", "The bin's lower edge"),
    Field("high", "float64", "", "stat.value;stat.max", "Its upper edge"),
    Field("bright_voxels", "int64", "", "meta.number", "Searched voxels with T_U above catalog.bright_t_u_k"),
    Field("hisa_voxels", "int64", "", "meta.number", "Those of them that are HISA"),
    Field("bright_sight_lines", "int64", "", "meta.number", "Sight lines that have such a bright voxel in the bin"),
    Field("hisa_sight_lines", "int64", "", "meta.number", "Those of them that have such a HISA voxel"),
    Field("voxel_share", "float64", "", "stat.value;arith.ratio", "hisa_voxels over bright_voxels"),
    Field("sight_line_share", "float64", "", "stat.value;arith.ratio", "hisa_sight_lines over bright_sight_lines"),
)
COUNTS = "bright_voxels", "hisa_voxels", "bright_sight_lines", "hisa_sight_lines"


class Counts(NamedTuple):
    """Bright voxels, and those of them that are HISA: on each sight line of a map, or in each channel."""

    bright: np.ndarray
    hisa: np.ndarray


class PatchCounts(NamedTuple):
    """One patch's counts, on a box of the result's map and in the result's channels."""

    box: Region
    is_counted: np.ndarray
    by_sight_line: Counts
    by_channel: Counts


def census_of(data: xr.Dataset) -> Table:
    """A row for each bin of each axis. Along velocity a bin is a channel.

    The region and the velocities of a selection act on voxels here, so a feature counts as far as it lies inside.
    """
    grid, bounds = Grid.of_dataset(data), Bounds.of(data)
    if (since_bounds := provenance_of(data).since_bounds) == "moved":
        raise HisaError(
            "the census cannot follow a region or velocities that were selected before the coordinates moved"
        )
    if since_bounds:
        message = (
            "This Dataset was changed after a region or velocities were selected, so the census lacks the features "
            "that are centred outside them, and is too low. Select by those only after the change."
        )
        warn(NoteKind.EDITED_DATASET, message)
    view = replace(view_of(unbounded(data)), grid=grid)
    is_counted = np.zeros(grid.sky.shape, bool)
    by_sight_line = Counts(*np.zeros((2, *grid.sky.shape), np.uint16))
    by_channel = Counts(*np.zeros((2, grid.channels), np.int64))
    for part in on_patches("count_voxels", partial(count_voxels, bounds=bounds), view.patches()):
        is_counted[part.box] |= part.is_counted
        for total, counts in zip(by_sight_line, part.by_sight_line, strict=True):
            total[part.box] += counts
        for total, counts in zip(by_channel, part.by_channel, strict=True):
            total += counts

    order = np.argsort(grid.velocity)
    order, half_kms = order[bounds.holds_velocity(grid.velocity[order])], grid.sampling().channel_kms / 2
    along_velocity = [counts[order] for counts in (*by_channel, *by_channel)]
    velocity_rows = _rows("velocity", grid.velocity[order] - half_kms, grid.velocity[order] + half_kms, along_velocity)
    return vstack([*_sky_rows(grid.sky, is_counted, by_sight_line), velocity_rows])


def count_voxels(patch: Patch, bounds: Bounds) -> PatchCounts:
    """The task of one patch. What is bright does not depend on which features are chosen."""
    cube, grid, least_k = patch.cube, patch.view.grid, patch.cube.config.catalog.bright_t_u_k
    is_counted = searched_in(cube, patch.region[1:]) & patch.is_catalogued
    is_counted &= bounds.holds_place(*cube.grid.sky.galactic(*np.mgrid[patch.region[1:]]))
    channel = nearest_channels(cube.grid, grid, np.arange(cube.grid.channels))
    is_wanted = (channel >= 0) & bounds.holds_velocity(cube.grid.velocity)

    by_sight_line = Counts(*np.zeros((2, *is_counted.shape), np.uint16))
    by_channel = Counts(*np.zeros((2, cube.grid.channels), np.int64))
    found = patch.hisa()
    for region in (region for region in patch.slabs() if is_wanted[region[0]].any() and is_counted.any()):
        t_u = cube.read("t_obs", region)
        if cube.may_have_hisa(region):
            t_u -= cube.read("delta_t", region)
        is_bright = (t_u > least_k) & is_counted
        is_bright[~is_wanted[region[0]]] = False
        if not is_bright.any():
            continue
        is_bright = patch.territory.owned(region[0], is_bright)
        by_sight_line.bright[:] += is_bright.sum(axis=0, dtype=np.uint16)
        by_channel.bright[region[0]] = [np.count_nonzero(image) for image in is_bright]

        where = found.where[slice(*np.searchsorted(found.where[:, 0], [region[0].start, region[0].stop]))]
        where = where[is_bright[where[:, 0] - region[0].start, *patch.pixels_of(where)]]
        np.add.at(by_sight_line.hisa, patch.pixels_of(where), 1)
        np.add.at(by_channel.hisa, where[:, 0], 1)

    box = patch.reach_in(tuple(slice(0, length) for length in grid.sky.shape))
    channels = [
        np.bincount(channel[is_wanted], counts[is_wanted], grid.channels).astype(np.int64) for counts in by_channel
    ]
    images = [on_tile(patch, counts, box) for counts in by_sight_line]
    return PatchCounts(box, on_tile(patch, is_counted, box), Counts(*images), Counts(*channels))


def _sky_rows(sky: SkyGrid, is_counted: np.ndarray, counts: Counts) -> list[Table]:
    """The rows along longitude and latitude. Where those follow the axes, each map is first summed along the other."""
    glon, glat = sky.coordinates()
    centre_glon = float(sky.galactic(sky.shape[0] // 2, sky.shape[1] // 2)[0])
    places = {"glon": (glon - centre_glon + 180) % 360 - 180 + centre_glon, "glat": glat}
    bins, tables = min(BINS, max(1, min(sky.shape) // 4)), []
    for across, (axis, place) in enumerate(places.items()):
        images = [is_counted, counts.bright, counts.hisa, counts.bright > 0, counts.hisa > 0]
        if sky.is_separable:
            images = [image.sum(axis=across, keepdims=True) for image in images]
        is_used = images[0] > 0
        place = place[is_used].round(9)  # pixels lie on the edges of bins, and the last bits must not decide
        edges = np.histogram_bin_edges(place, bins).round(9)
        sums = [np.histogram(place, edges, weights=image[is_used].astype(np.int64))[0] for image in images[1:]]
        tables.append(_rows(axis, edges[:-1], edges[1:], sums))
    return tables


def _rows(axis: str, low: np.ndarray, high: np.ndarray, sums: list[np.ndarray]) -> Table:
    """``sums`` are the ``COUNTS``."""
    columns = dict(zip(COUNTS, sums, strict=True)) | {"axis": np.full(len(low), axis), "low": low, "high": high}
    for unit in ("voxel", "sight_line"):
        bright = columns[f"bright_{unit}s"]
        columns[f"{unit}_share"] = columns[f"hisa_{unit}s"] / np.where(bright > 0, bright, np.nan)
    return CENSUS.table(columns)
