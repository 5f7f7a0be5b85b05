"""Which axis of a header is which, and the linear part of its WCS."""

import re
from dataclasses import dataclass

import numpy as np
from astropy.io import fits

from hisadask.reading.hdus import number, text
from hisadask.reading.notes import Notes

KINDS = {
    "longitude": r"(GLON|GALL|GLONG|RA)(-.*)?",
    "latitude": r"(GLAT|GALB|DEC)(-.*)?",
    "spectral": r"(VELOCITY|VELO|VEL|V_?LSRK?|VRAD|VOPT|FELO|FREQUENCY|FREQ)([- _].*)?",
    "stokes": r"STOKES.*",
}


@dataclass(frozen=True)
class Axes:
    """FITS axis numbers, from 1. ``planes`` gives the index, from 0, taken on every other axis."""

    longitude: int
    latitude: int
    spectral: int
    planes: dict[int, int]


def identify(header: fits.Header, shape: tuple[int, ...], notes: Notes, *, cube: bool) -> Axes:
    """Find the sky axes, the spectral axis of a ``cube`` (0 for a map), and the plane of Stokes I."""
    found, planes = dict[str, int](), {}
    for axis, length in enumerate(shape[::-1], 1):
        name = text(header, f"CTYPE{axis}").upper()
        kind = next((kind for kind, pattern in KINDS.items() if re.fullmatch(pattern, name)), None)
        if kind == "stokes":
            planes[axis] = _stokes_i(header, axis, length, notes)
        elif length == 1:
            planes[axis] = 0
        elif kind is None or kind in found or (kind == "spectral" and not cube):
            wanted = "GLON and GLAT, or RA and DEC" + ", and a VELO, VRAD, VOPT, FELO or FREQ axis" * cube
            raise notes.refuse(f"cannot use axis {axis} of length {length}, CTYPE{axis} = {name!r}; wanted {wanted}")
        else:
            found[kind] = axis
    for kind in ("longitude", "latitude", "spectral")[: 2 + cube]:
        if kind not in found:
            raise notes.refuse(f"no CTYPE card names a {kind} axis longer than 1")
    return Axes(found["longitude"], found["latitude"], found.get("spectral", 0), planes)


def step(header: fits.Header, world: int, pixel: int, notes: Notes) -> float:
    """The change of one world axis along one pixel axis, from PC, old PC00i00j or CD cards."""
    keys = list(header)
    if not any(re.fullmatch(r"PC(\d+_\d+|\d{6})", key) for key in keys) and any(
        re.fullmatch(rf"CD(0*{world}_\d+|{world:03d}\d{{3}})", key) for key in keys
    ):
        return _element(header, "CD", world, pixel, 0.0, notes)
    return number(header, f"CDELT{world}", notes) * _element(header, "PC", world, pixel, float(world == pixel), notes)


def sky_matrix(header: fits.Header, axes: Axes, notes: Notes) -> np.ndarray:
    """The change of (longitude, latitude) along (x, y), in the header's units."""
    sky = axes.longitude, axes.latitude
    matrix = np.array([[step(header, world, pixel, notes) for pixel in sky] for world in sky])
    if axes.spectral and any(
        step(header, a, axes.spectral, notes) or step(header, axes.spectral, a, notes) for a in sky
    ):
        raise notes.refuse("the PC or CD matrix mixes the sky with the spectral axis; regrid the cube")
    if not any(re.fullmatch(r"(PC|CD)(\d+_\d+|\d{6})", key) for key in header):
        angle = np.radians(number(header, f"CROTA{axes.latitude}", notes, 0.0))
        matrix = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]).round(15) @ matrix
    if np.linalg.det(matrix) == 0:
        raise notes.refuse(f"CDELT{sky[0]} and CDELT{sky[1]}, or the CD or PC matrix, give pixels of no size")
    return matrix


def _element(header: fits.Header, name: str, world: int, pixel: int, default: float, notes: Notes) -> float:
    spellings = f"{name}{world}_{pixel}", f"{name}{world:02d}_{pixel:02d}", f"{name}{world:03d}{pixel:03d}"
    return next((number(header, card, notes) for card in spellings if card in header), default)


def _stokes_i(header: fits.Header, axis: int, length: int, notes: Notes) -> int:
    first, pixel, change = (number(header, f"{card}{axis}", notes, 1.0) for card in ("CRVAL", "CRPIX", "CDELT"))
    codes = np.round(first + (np.arange(length) + 1 - pixel) * change).astype(int).tolist()
    if 1 in codes:
        if length > 1:
            notes.assumptions.append(f"Stokes I is plane {codes.index(1) + 1} of {length}; the others are left.")
        return codes.index(1)
    if length > 1 or codes[0] in (2, 3, 4):
        raise notes.refuse(f"the Stokes axis (CRVAL{axis}) holds the codes {codes} and no I (1)")
    notes.assumptions.append(f"The one Stokes plane has code {codes[0]}, and is taken as total intensity.")
    return 0
