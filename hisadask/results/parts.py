"""Parts of a result Dataset: a feature's box, a pixel, a channel, and its voxels a few at a time."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from astropy import units
from astropy.table import Table, vstack

from hisadask.errors import HisaError
from hisadask.io.reading.grid import Grid
from hisadask.io.store.results import FORMAT_KEY
from hisadask.io.store.variables import CUBE, HISA_CUBES, UNSELECTED, VARIABLES
from hisadask.results.lazy import ABSORPTION_MAPS
from hisadask.results.patches.computing import on_patches
from hisadask.results.patches.view import Patch
from hisadask.results.provenance import Provenance, Rows, record_on
from hisadask.results.settling import provenance_of, view_of
from hisadask.results.stamp import Stamp

SLAB_VOXELS = 2**26
"""The most that ``slabs_of`` holds of one variable, unless a map is larger."""
PATCHES_AT_ONCE = 32


def pixel_box(data: xr.Dataset, rows: Table, pixels: int = 0, channels: int = 0) -> dict[str, slice]:
    """The slices of a Dataset that hold some features of its catalogue, with margins; empty where it holds none."""
    whole = Grid.of_attributes(data.attrs)
    if data.attrs["kind"] == "cube":
        ends = {
            axis: np.array([rows[f"{axis}_min"].min(), rows[f"{axis}_max"].max()]) for axis in ("channel", "y", "x")
        }
    else:  # a survey's grid runs along longitude and latitude
        glon, glat, velocity = (
            np.concatenate([rows[f"{name}_min"], rows[f"{name}_max"]]) for name in ("glon", "glat", "velocity")
        )
        places = np.nan_to_num(whole.channel_of(velocity)), *whole.sky.pixel(glon, glat)
        ends = {
            axis: np.array([np.floor(each.min() + 0.01), np.ceil(each.max() - 0.01)])
            for axis, each in zip(("channel", "y", "x"), places, strict=True)
        }
    indices = {"velocity": np.rint(whole.channel_of(data.velocity.values)), "y": data.y.values, "x": data.x.values}
    box = {}
    for (name, index), (low, high), margin in zip(
        indices.items(), ends.values(), (channels, pixels, pixels), strict=True
    ):
        inside = np.flatnonzero((index >= low - margin) & (index <= high + margin))
        box[name] = slice(int(inside[0]), int(inside[-1]) + 1) if len(inside) else slice(0, 0)
    return box


def cut_out(data: xr.Dataset, row: Any, pixels: int = 0, channels: int = 0) -> Any:
    """The box round a feature, with margins. ``in_feature`` marks its own voxels."""
    box = pixel_box(data, Table(row), pixels, channels)
    if any(each.stop == 0 for each in box.values()):
        raise HisaError(f"feature {row['label']} lies outside this part of the cube")
    part = data.drop_vars(ABSORPTION_MAPS, errors="ignore").isel(box)
    part["in_feature"] = (part.label == row["label"]).drop_attrs(deep=False)
    return part.assign_attrs(feature_label=int(row["label"]), feature_name=str(row["name"]))


def feature_box(data: xr.Dataset, given: xr.Dataset, row: Any, pixels: int, channels: int) -> xr.Dataset:
    """The same, ``like_given``. It holds all of the feature, which keeps its row although its surroundings are cut."""
    part = like_given(cut_out(data, row, pixels, channels), given)
    maker = partial(_record_of_box, part.copy(deep=True), Table(row))
    part.attrs[FORMAT_KEY] = Stamp.of(part.attrs[FORMAT_KEY], maker, is_light=False)
    return part


def like_given(part: xr.Dataset, given: xr.Dataset) -> xr.Dataset:
    """A part of a settled Dataset, without the cubes that a user had dropped, and in memory if theirs were."""
    cubes = [name for name, declared in VARIABLES.items() if declared.dimensions == CUBE and name in part]
    if not (held := [name for name in cubes if name in given]):
        return part
    part = part.drop_vars(set(cubes) - {*held, "t_u", UNSELECTED})
    if all(given[name].chunks is None for name in held):
        loaded = part[[name for name in part.data_vars if name not in ABSORPTION_MAPS]].compute(scheduler="synchronous")
        return part.assign(loaded.data_vars.variables)
    return part


def _record_of_box(part: xr.Dataset, row: Table) -> Provenance:
    record = provenance_of(part)
    kept = replace(record, rows=Rows(partial(_with_row, record.rows, row)))
    return record_on(kept.stamped(part)) or kept


def _with_row(rows: Rows, row: Table) -> Table:
    others = rows.table[rows.table["label"] != row["label"][0]]
    table = vstack([others, row[others.colnames]], metadata_conflicts="silent")
    return table[np.argsort(table["label"])]


def pixel_at(data: xr.Dataset, glon: Any, glat: Any = None) -> tuple[int, int]:
    """The indices (y, x) nearest to (l, b) in degrees, or to a SkyCoord."""
    if glat is None:
        glon, glat = glon.galactic.l, glon.galactic.b
    glon, glat = (units.Quantity(each, "deg").value for each in (glon, glat))
    sky = Grid.of_dataset(data).sky
    y, x = np.rint(sky.pixel(glon, glat))
    if not (0 <= y < sky.shape[0] and 0 <= x < sky.shape[1]):
        middle = "l = {:.3f}, b = {:.3f}".format(*sky.galactic(sky.shape[0] // 2, sky.shape[1] // 2))
        raise HisaError(f"l = {glon:g}, b = {glat:g} is off the map, which is centred on {middle}")
    return int(y), int(x)


def channel_at(data: xr.Dataset, velocity: Any) -> int:
    """The index of the channel nearest to a velocity in km/s."""
    wanted, band = units.Quantity(velocity, "km/s").value, np.atleast_1d(data.velocity.values)
    channel = int(abs(band - wanted).argmin())
    if not abs(band[channel] - wanted) <= 0.51 * Grid.of_dataset(data).sampling().channel_kms:
        raise HisaError(f"{wanted:g} km/s is outside the band, {band.min():.1f} to {band.max():.1f} km/s")
    return channel


def slabs_of(data: xr.Dataset) -> Iterator[tuple[slice, dict[str, np.ndarray]]]:
    """The variables as NumPy arrays, one chunk of channels at a time, read in this thread."""
    first = next(iter(data.data_vars.values())).variable
    ends = np.cumsum([0, *first.chunksizes.get("velocity", (len(first),))]).tolist()
    most = max(1, SLAB_VOXELS * len(first) // max(1, first.size))
    for channels in (slice(k, min(k + most, stop)) for start, stop in pairwise(ends) for k in range(start, stop, most)):
        slab = data.isel(velocity=channels).compute(scheduler="synchronous")
        yield channels, {str(name): each.values for name, each in slab.data_vars.items()}


def hisa_voxels(data: xr.Dataset) -> Iterator[dict[str, np.ndarray]]:
    """The HISA voxels as columns, a few patches at a time."""
    patches = view_of(data).patches()
    for first in range(0, len(patches), PATCHES_AT_ONCE):
        yield from on_patches("list_voxels", _voxel_columns, patches[first : first + PATCHES_AT_ONCE])


def _voxel_columns(patch: Patch) -> dict[str, np.ndarray]:
    found = patch.hisa("t_obs", *(name for name in HISA_CUBES if name != "label"))
    found, grid = found.take(found.label > 0), patch.cube.grid
    glon, glat = (along[patch.pixels_of(found.where)] for along in grid.sky.galactic(*np.mgrid[patch.region[1:]]))
    channel, y, x = patch.on_result(found.where).T
    place = {
        "x": x,
        "y": y,
        "channel": channel,
        "glon": glon,
        "glat": glat,
        "velocity": grid.velocity[found.where[:, 0]],
    }
    return found.values | place | {"label": found.label, "t_u": found.values["t_obs"] - found.values["delta_t"]}
