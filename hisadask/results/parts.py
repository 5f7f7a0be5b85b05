"""Parts of a result Dataset: a feature, a spectrum, a channel, the maps. All but ``slabs_of`` stay lazy."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from astropy import units
from astropy.table import Table

from hisadask.errors import HisaError
from hisadask.io.reading.grid import Grid
from hisadask.io.store.variables import HISA_CUBES, MAPS, VARIABLES
from hisadask.results.lazy import chunks_of, lazy_maps
from hisadask.results.names import rows_meant
from hisadask.results.patches.computing import computed, on_patches
from hisadask.results.patches.view import Patch
from hisadask.results.stored import is_intact, view_of

SLAB_VOXELS = 2**26
"""The most that ``slabs_of`` holds of one variable, unless a map is larger."""
PATCHES_AT_ONCE = 32


def find_row(catalog: Table, key: int | str) -> Any:
    """A feature's row, by label or by name with or without its prefix."""
    return catalog[rows_meant(catalog, [key])[0]]


def pixel_box(data: xr.Dataset, rows: Table, pixels: int = 0, channels: int = 0) -> dict[str, slice]:
    """The slices of a Dataset that hold some features of its catalogue, with margins; empty where it holds none."""
    whole = Grid.of_attributes(data.attrs)
    if "x_min" in rows.colnames:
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
    part = data.drop_vars([*MAPS, "longitude_velocity"], errors="ignore").isel(box)
    part["in_feature"] = (part.label == row["label"]).drop_attrs(deep=False)
    return part.assign_attrs(feature_label=int(row["label"]), feature_name=str(row["name"]))


def on_off_spectra(part: xr.Dataset) -> Table:
    """Mean spectra of a ``cut_out``: on its feature's sight lines, and on those with no HISA in the same channels."""
    on, lit = part.in_feature.any("velocity"), part.in_feature.any(("y", "x"))
    off = ~((part.label > 0) & lit).any("velocity")
    means = part[[]].assign(t_on=part.t_obs.where(on), t_off=part.t_obs.where(off), t_u=part.t_u.where(on))
    means = means.mean(("y", "x")).compute(scheduler="synchronous")
    columns = {name: means[name].values for name in ("velocity", "t_on", "t_off", "t_u")}
    return Table(columns, units=("km/s", "K", "K", "K"), meta={"feature": part.attrs["feature_name"]})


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


def maps_of(data: xr.Dataset) -> Any:
    """The four maps: those stored, or after a slice or a mask, made from the cubes."""
    has_band = data.sizes.get("velocity") == data.attrs["grid_shape"][0]
    if set(MAPS) <= set(data) and (is_intact(data) if "delta_t" in data else has_band):
        return data[list(MAPS)]
    if "velocity" not in data.dims:
        data = data.expand_dims("velocity")
    depth = data.delta_t.where(data.in_feature, 0) if "in_feature" in data else data.delta_t
    depth = depth.fillna(0)
    total = depth.sum("velocity")
    maps = {
        "integrated_absorption": total * Grid.of_dataset(data).sampling().channel_kms,
        "peak_delta_t": depth.min("velocity"),
    }
    for name, values in (("mean_velocity", data.velocity), ("line_width", data.delta_v)):
        maps[name] = (depth * values).sum("velocity") / total.where(total < 0)
    if "searched" in data or "mosaic" in data:
        searched = data.searched == 1 if "searched" in data else data.mosaic >= 0
        maps = {name: each.where(searched) for name, each in maps.items()}
    return data[[]].assign(
        {name: each.drop_attrs(deep=False).assign_attrs(VARIABLES[name].attributes) for name, each in maps.items()}
    )


def longitude_velocity_of(data: xr.Dataset) -> xr.DataArray:
    """The absorption summed across the map, on (velocity, x)."""
    if "longitude_velocity" in data and is_intact(data):
        return data.longitude_velocity
    summed = lazy_maps(view_of(data), chunks_of(data))["longitude_velocity"]
    return data[["velocity", "x"]].assign(longitude_velocity=summed).longitude_velocity


def with_maps(data: xr.Dataset) -> xr.Dataset:
    """An intact result with its four maps and ``longitude_velocity`` in memory, made in one pass."""
    if not is_intact(data):
        return data
    maps = maps_of(data).assign(longitude_velocity=longitude_velocity_of(data))
    values = computed("absorption_maps", *(image.data for image in maps.data_vars.values()))
    return data.assign({name: maps[name].variable.copy(data=image) for name, image in zip(maps, values, strict=True)})


def slabs_of(data: xr.Dataset) -> Iterator[tuple[slice, dict[str, np.ndarray]]]:
    """The variables as NumPy arrays, one chunk of channels at a time, read in this thread."""
    first = next(iter(data.data_vars.values()))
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
