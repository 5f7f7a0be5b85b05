"""Parts of a result Dataset: a feature, a spectrum, a channel, the maps. All but ``slabs_of`` stay lazy."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from astropy import units
from astropy.table import Table

from hisadask.config import suggest
from hisadask.errors import HisaError
from hisadask.reading.grid import Grid
from hisadask.science.stored import is_intact
from hisadask.store.checked import with_unabsorbed
from hisadask.store.variables import HISA_CUBES, MAPS, VARIABLES

SLAB_VOXELS = 2**26
"""The most that ``slabs_of`` holds of one variable, unless a map is larger."""


def find_row(catalog: Table, key: int | str) -> Any:
    """A feature's row, by label or by name with or without its prefix."""
    text = str(key).strip()
    if text.isdigit():
        found = np.flatnonzero(catalog["label"] == int(text))
    else:
        found = np.flatnonzero((catalog["name"] == text) | np.char.endswith(np.asarray(catalog["name"]), f" {text}"))
    if not len(found):
        hint = "" if text.isdigit() else suggest(text, (name for name in catalog["name"].tolist() if name[5:9] in text))
        raise HisaError(f"the catalogue has no feature {key!r}.{hint}")
    return catalog[found[0]]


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


def only_hisa(data: xr.Dataset, keep: xr.DataArray) -> xr.Dataset:
    """The result as if nothing had been found outside ``keep``."""
    cubes = {
        name: data[name].where(keep, 0).astype(data[name].dtype).assign_attrs(data[name].attrs)
        for name in HISA_CUBES
        if name in data
    }
    return with_unabsorbed(data.drop_vars("t_u", errors="ignore").assign(cubes))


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
    if set(MAPS) <= set(data) and has_band and ("delta_t" not in data or is_intact(data)):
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
    summed = data.delta_t.sum("y") * Grid.of_dataset(data).sky.pixel_arcmin()[0]
    return summed.drop_attrs(deep=False).assign_attrs(units="K arcmin", long_name="absorption summed over latitude")


def slabs_of(data: xr.Dataset) -> Iterator[tuple[slice, dict[str, np.ndarray]]]:
    """The variables as NumPy arrays, one chunk of channels at a time, read in this thread."""
    first = next(iter(data.data_vars.values()))
    ends = np.cumsum([0, *first.chunksizes.get("velocity", (len(first),))]).tolist()
    most = max(1, SLAB_VOXELS * len(first) // max(1, first.size))
    for channels in (slice(k, min(k + most, stop)) for start, stop in pairwise(ends) for k in range(start, stop, most)):
        slab = data.isel(velocity=channels).compute(scheduler="synchronous")
        yield channels, {str(name): each.values for name, each in slab.data_vars.items()}


def hisa_voxels(data: xr.Dataset) -> Iterator[dict[str, np.ndarray]]:
    """The HISA voxels as columns, one chunk of channels at a time."""
    shape = data.t_obs.shape[1:]
    glon, glat = (np.broadcast_to(each, shape) for each in Grid.of_dataset(data).sky.coordinates())
    for channels, slab in slabs_of(data[["t_obs", *HISA_CUBES]]):
        k, y, x = at = np.nonzero((slab["label"] > 0) & (slab["delta_t"] < 0))
        place = {"x": x, "y": y, "channel": k + channels.start, "glon": glon[y, x], "glat": glat[y, x]}
        values = {name: cube[at] for name, cube in slab.items()}
        yield (
            place
            | values
            | {"velocity": data.velocity.values[place["channel"]], "t_u": values["t_obs"] - values["delta_t"]}
        )
