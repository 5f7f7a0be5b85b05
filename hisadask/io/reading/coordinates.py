"""An xarray object whose coordinates no longer follow its ``wcs_header``. The coordinates outrank the header."""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits

from hisadask.errors import HisaError
from hisadask.io.reading.grid import Grid
from hisadask.io.reading.sky_axes import SkyGrid
from hisadask.io.reading.spectral_axis import CONVENTIONS, FRAMES, WIDEST_CHANNEL_KMS, SpectralAxis

SAME, EVEN = 1e-4, 0.02
"""In pixels or channels: coordinates that differ by so little are the same, and steps that do are even."""
SAMPLED_PIXELS = 9
"""A coordinate that is a map is checked at so many pixels along each axis."""


def on_own_grid(data: Any) -> Any:
    """The Dataset or DataArray with a header of which its coordinates are a slice, as ``Grid.of_dataset`` needs.

    Along an axis that the old header still describes, pixels keep their numbers.
    """
    whole = Grid.of_attributes(data.attrs)
    data = data.set_coords(data.data_vars.keys() & {"glon", "glat"}) if hasattr(data, "data_vars") else data
    for axis in {"velocity", "y", "x"} & set(data.coords):
        if data[axis].dims not in ((), (axis,)):
            raise HisaError(f"the {axis} coordinate lies along {data[axis].dims}, so this is no cube and has no WCS")
    data, grid = _with_own_band(data, whole)
    data, grid = _with_own_sky(data, grid)
    return data if grid == whole else data.assign_attrs(grid.attributes())


def _with_own_band(data: Any, whole: Grid) -> tuple[Any, Grid]:
    if "velocity" not in data.coords:
        if data.sizes.get("velocity", whole.channels) != whole.channels:
            raise HisaError("the band was cut and has no velocity coordinate, so it has no WCS")
        return _assigned(data, whole, "velocity"), whole
    velocity, described = _in_kms(data.velocity), _as_described(whole.spectral, data.velocity.attrs)
    if _is_slice(whole.channel_of(velocity), whole.channels):
        grid = replace(whole, spectral=described)
    else:
        step_kms = _even_step("velocity", velocity, described.step_kms)
        if abs(step_kms) > WIDEST_CHANNEL_KMS:
            raise HisaError(f"channels of {abs(step_kms):g} km/s cannot be right; set the velocity's units attribute")
        linear = replace(described, reference_kms=float(velocity[0]), reference_pixel=1.0, step_kms=step_kms)
        spectral = replace(linear, ctype=linear.ctype.removesuffix("-F2W"))
        grid = replace(whole, spectral=spectral, channels=len(velocity))
        velocity = grid.velocity
    if grid == whole and np.array_equal(velocity, np.atleast_1d(data.velocity)):
        return data, whole
    attributes = grid.coordinates()["velocity"][2]
    return data.assign_coords(velocity=(data.velocity.dims, velocity.reshape(data.velocity.shape), attributes)), grid


def _in_kms(velocity: Any) -> np.ndarray:
    unit = velocity.attrs.get("units", "km/s")
    try:
        return np.atleast_1d(units.Quantity(velocity.values, unit, dtype=float).to_value("km/s"))
    except (TypeError, ValueError):
        raise HisaError(f"the velocity coordinate is in {unit!r}, which is no unit of velocity") from None


def _as_described(axis: SpectralAxis, attributes: dict[str, Any]) -> SpectralAxis:
    """With the frame and the convention that a coordinate's attributes name."""
    frame = str(attributes.get("frame", axis.frame)).upper().replace("UNKNOWN", "")
    convention = attributes.get("convention", CONVENTIONS[axis.ctype])
    ctypes = [ctype for ctype in (axis.ctype, *CONVENTIONS) if CONVENTIONS[ctype] == convention]
    if not ctypes:
        raise HisaError(f"the velocity's convention is {convention!r}, and not radio, optical or apparent radial")
    return replace(axis, frame=FRAMES.get(frame, frame), ctype=ctypes[0])


def _with_own_sky(data: Any, whole: Grid) -> tuple[Any, Grid]:
    if not all(axis in data.dims or axis in data.coords for axis in ("y", "x")):
        return data, whole
    rows, columns = _pixel_numbers(data, "y", whole.shape[1]), _pixel_numbers(data, "x", whole.shape[2])
    by_numbers = _resampled(whole.sky, rows, columns)
    if by_numbers is not None and _agrees(data, by_numbers):
        is_slice = _is_slice(rows, whole.shape[1]) and _is_slice(columns, whole.shape[2])
        if is_slice and {"y", "x"} <= set(data.coords):
            return data, whole
        sky = by_numbers
    elif {"glon", "glat"} <= set(data.coords):
        sky = _by_positions(data, whole.sky)
    else:
        raise HisaError("x, y, glon and glat are no longer an even slice of the stored grid, so it has no WCS")
    grid = replace(whole, sky=sky)
    return _assigned(data, grid, "y", "x", "glon", "glat"), grid


def _pixel_numbers(data: Any, axis: str, length: int) -> np.ndarray:
    """NaN if they are not known."""
    if axis in data.coords and data[axis].dtype.kind in "iuf":
        return np.atleast_1d(data[axis]).astype(float)
    size = data.sizes.get(axis, 1)
    return np.arange(length, dtype=float) if size == length else np.full(size, np.nan)


def _resampled(sky: SkyGrid, rows: np.ndarray, columns: np.ndarray) -> SkyGrid | None:
    """The grid of some of a map's pixels, which need not be whole ones; None unless they are evenly spaced."""
    if not (_is_even(rows) and _is_even(columns)):
        return None
    along_y, along_x = (slice(float(along[0]), None, _mean_step(along, 1.0)) for along in (rows, columns))
    return sky.resampled(along_y, along_x, (len(rows), len(columns)))


def _agrees(data: Any, sky: SkyGrid, tolerance: float = 10 * SAME) -> bool:
    """Whether ``glon`` and ``glat``, as far as they are there, are those of a grid."""
    pixel_deg = min(abs(dict(sky.cards)["CDELT2"]), 1 / 60)  # a CD matrix leaves CDELT at 1
    for position, name in enumerate(("glon", "glat")):
        if name in data.coords:
            y, x, given = _sampled(data, name, sky.shape)
            apart = (given - sky.galactic(y, x)[position] + 180) % 360 - 180
            if (abs(apart) > tolerance * pixel_deg).any():
                return False
    return True


def _sampled(data: Any, name: str, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some pixels (y, x) as an open mesh, and a coordinate's values there."""
    variable, index = data[name].variable, {}
    if set(variable.dims) - {"y", "x"}:
        raise HisaError(f"the {name} coordinate lies along {variable.dims}, so it has no WCS")
    for axis, length in zip(("y", "x"), shape, strict=True):
        is_whole = variable.dims == (axis,)
        index[axis] = np.arange(length) if is_whole else np.linspace(0, length - 1, SAMPLED_PIXELS).astype(int)
    part = variable.isel(index, missing_dims="ignore").compute(scheduler="synchronous")
    y, x = np.ix_(index["y"], index["x"])
    return y, x, part.set_dims({"y": y.size, "x": x.size}).values


def _by_positions(data: Any, stored: SkyGrid) -> SkyGrid:
    """The grid that ``glon`` and ``glat`` describe: a linear one, or else some pixels of the stored projection."""
    shape = data.sizes.get("y", 1), data.sizes.get("x", 1)
    if set(data.glon.dims) <= {"x"} and set(data.glat.dims) <= {"y"}:
        return _linear(np.unwrap(np.atleast_1d(data.glon), period=360), np.atleast_1d(data.glat), stored)
    (y, x, glon), (_, _, glat) = (_sampled(data, name, shape) for name in ("glon", "glat"))
    if glon.shape == glat.shape == (y.size, x.size):
        rows, columns = stored.pixel(glon, glat)
        ends = np.linspace(rows[0, 0], rows[-1, 0], shape[0]), np.linspace(columns[0, 0], columns[0, -1], shape[1])
        if (sky := _resampled(stored, *ends)) is not None and _agrees(data, sky, EVEN):
            return sky
    raise HisaError("glon and glat are neither evenly spaced nor pixels of the stored projection, so it has no WCS")


def _linear(glon: np.ndarray, glat: np.ndarray, stored: SkyGrid) -> SkyGrid:
    cards = dict(stored.cards)
    glon_step, glat_step = _even_step("glon", glon, cards["CDELT1"]), _even_step("glat", glat, cards["CDELT2"])
    middle = len(glon) // 2
    header = fits.Header({"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CUNIT1": "deg", "CUNIT2": "deg"})
    header.update(CRVAL1=float(glon[0] + middle * glon_step) % 360, CRPIX1=middle + 1.0, CDELT1=glon_step)
    header.update(CRVAL2=0.0, CRPIX2=1 - float(glat[0]) / glat_step, CDELT2=glat_step)
    return SkyGrid.of(header, (len(glat), len(glon)))


def _assigned(data: Any, grid: Grid, *names: str) -> Any:
    """With some coordinates of a grid of its own size. An axis that indexing has dropped stays dropped."""
    import xarray as xr

    dropped = {axis: 0 for axis in ("velocity", "y", "x") if axis not in data.dims}
    if names == ("velocity",) and "velocity" in dropped:
        return data
    coordinates = {name: xr.Variable(*grid.coordinates()[name]).isel(dropped, missing_dims="ignore") for name in names}
    return data.drop_vars(names, errors="ignore").assign_coords(coordinates)


def _is_slice(numbers: np.ndarray, length: int) -> bool:
    is_whole = np.allclose(numbers, numbers.round(), 0, SAME)
    return _is_even(numbers) and is_whole and numbers.round().min() >= 0 and numbers.round().max() < length


def _mean_step(values: np.ndarray, usual: float) -> float:
    return float(values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else usual


def _is_even(values: np.ndarray) -> bool:
    if not len(values) or not (step := _mean_step(values, 1.0)):
        return False
    return bool((abs(values - values[0] - step * np.arange(len(values))) <= EVEN * abs(step)).all())


def _even_step(name: str, values: np.ndarray, usual: float) -> float:
    if not _is_even(values):
        raise HisaError(f"the {name} coordinate is {'not evenly spaced' if len(values) else 'empty'}, so it has no WCS")
    return _mean_step(values, usual)
