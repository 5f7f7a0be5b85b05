"""xarray and spectral-cube objects, and Zarr stores, as a FITS header with an array to read."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from astropy.io import fits

from hisadask.errors import HisaError
from hisadask.io.reading.coordinates import on_own_grid
from hisadask.io.reading.grid import Grid
from hisadask.io.reading.notes import Notes
from hisadask.io.store.variables import CUBE
from hisadask.note_kinds import NoteKind

AXIS_NAMES = {
    "GLON": ("glon", "l", "longitude", "lon"),
    "GLAT": ("glat", "b", "latitude", "lat"),
    "RA": ("ra",),
    "DEC": ("dec",),
    "VELOCITY": ("velocity", "vel", "v", "vlsr"),
    "FREQ": ("frequency", "freq"),
    "STOKES": ("stokes",),
}
OWN_CARDS = ("BMAJ", "BMIN", "BPA", "RESTFRQ", "SPECSYS")


@dataclass(frozen=True)
class ArrayImage:
    """An array that the client reads a slab at a time."""

    shape: tuple[int, ...]
    fetch: Callable[[Any], Any]
    quantum: float = 0.0

    def read(self, index: Any) -> np.ndarray:
        """Values as a new float32 array."""
        with np.errstate(over="ignore"):
            return np.array(self.fetch(index), np.float32)


def adapt(cube: Any, notes: Notes) -> tuple[ArrayImage, fits.Header, np.ndarray]:
    """The array, header and table of beams (perhaps empty) of an object."""
    import xarray as xr

    if hasattr(cube, "filled_data") and hasattr(cube, "header"):
        beams = getattr(cube, "unmasked_beams", None)
        table = (
            np.empty((0, 3))
            if beams is None
            else np.column_stack([beams.major.to_value("deg"), beams.minor.to_value("deg"), beams.pa.to_value("deg")])
        )
        return (
            ArrayImage(cube.shape, lambda index: cube.with_fill_value(np.nan).filled_data[index].value),
            cube.header,
            table,
        )
    if not isinstance(cube, xr.Dataset | xr.DataArray):
        raise notes.refuse(
            f"a {type(cube).__name__} has no coordinates; give a path, an xarray object or a SpectralCube"
        )
    if isinstance(cube, xr.Dataset):
        names = ["t_obs"] if "t_obs" in cube else [name for name in cube.data_vars if cube[name].ndim >= 3]
        if len(names) != 1:
            raise notes.refuse(f"wanted a variable t_obs or just one cube, and found {names or 'none'}")
        cube = cube[names[0]].assign_attrs(cube.attrs | cube[names[0]].attrs)
    if cube.ndim < 3:
        raise notes.refuse(f"this is a {cube.ndim}-D array, not a cube with a velocity axis")
    if "wcs_header" in cube.attrs and set(cube.dims) == set(CUBE):
        cube = cube.transpose(*CUBE)
        header = _header_of_ours(cube, notes)
    else:
        header = _header_from_coordinates(cube, notes)
    header["BUNIT"] = str(cube.attrs.get("units", header.get("BUNIT", "")))
    return ArrayImage(cube.shape, partial(_values, cube.variable)), header, np.empty((0, 3))


def computed_part(variable: Any, index: Any) -> Any:
    """Part of an array. This may itself run in a task, so a cluster is used only for data that lie on it."""
    part = variable[index]
    return part.compute() if lies_on_a_cluster(part) else part.compute(scheduler="synchronous")


def lies_on_a_cluster(variable: Any) -> bool:
    """Whether an array was made from one that workers hold, as after ``persist``."""
    if variable.chunks is None:
        return False
    from distributed import futures_of

    listed = (layer for layer in variable.data.dask.layers.values() if layer.is_materialized() and len(layer))
    return bool(futures_of([next(iter(layer.values())) for layer in listed]))


def _values(variable: Any, index: Any) -> np.ndarray:
    return computed_part(variable, index).values


def open_zarr_cube(path: str, notes: Notes) -> Any:
    """A Zarr store as a lazy Dataset. A result of ours is held against its checksums as it is read."""
    import xarray as xr

    from hisadask.io.store.checked import open_store
    from hisadask.io.store.results import manifest_of

    if manifest_of(path):
        return open_store(path, kind="")
    try:
        return xr.open_zarr(path, consolidated=False, chunks=None)
    except (OSError, KeyError, ValueError) as error:
        raise notes.refuse(f"xarray cannot open this as a Zarr store ({error})") from None


def _header_of_ours(cube: Any, notes: Notes) -> fits.Header:
    """Of an object that has a ``wcs_header``. Its coordinates, and any cards among its attributes, outrank that."""
    try:
        own = on_own_grid(cube)
    except HisaError as error:
        raise notes.refuse(str(error)) from None
    if own.attrs["wcs_header"] != cube.attrs["wcs_header"]:
        notes.assume(NoteKind.OWN_COORDINATES, "Its coordinates differ from its wcs_header, and are used instead.")
    header = Grid.of_dataset(own).header()
    header.update(_cards_among(cube.attrs, *OWN_CARDS))
    return header


def _cards_among(attributes: dict[Any, Any], *cards: str) -> dict[str, Any]:
    by_card = {str(key).upper(): value for key, value in attributes.items()}
    return {card: by_card[card] for card in cards if card in by_card}


def _header_from_coordinates(cube: Any, notes: Notes) -> fits.Header:
    header = fits.Header(_cards_among(cube.attrs, "BUNIT", *OWN_CARDS, "RADESYS", "EQUINOX"))
    for axis, dimension in enumerate(cube.dims[::-1], 1):
        along = {str(name).lower(): each for name, each in cube.coords.items() if each.dims == (dimension,)}
        found = next(
            ((kind, along[name]) for kind, names in AXIS_NAMES.items() for name in names if name in along), None
        )
        if cube.sizes[dimension] == 1:
            continue
        if found is None:
            raise notes.refuse(f"dimension {dimension!r} has no 1-D coordinate named glon, glat, ra, dec or velocity")
        kind, coordinate = found
        values = np.asarray(coordinate, float)
        values = np.unwrap(values, period=360) if kind in ("GLON", "RA") else values
        step = (values[-1] - values[0]) / (len(values) - 1)
        if not np.allclose(values, values[0] + step * np.arange(len(values)), 0, 0.02 * abs(step)):
            raise notes.refuse(f"the coordinate {coordinate.name!r} is not evenly spaced")
        cards = {
            "CTYPE": kind,
            "CRVAL": values[0],
            "CRPIX": 1.0,
            "CDELT": step,
            "CUNIT": str(coordinate.attrs.get("units", "")),
        }
        header.update({f"{card}{axis}": value for card, value in cards.items()})
    return header
