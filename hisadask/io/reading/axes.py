"""Which axis of a header is which, and the linear part of its WCS."""

import re
from dataclasses import dataclass

import numpy as np
from astropy.io import fits

from hisadask.io.reading.hdus import number, text
from hisadask.io.reading.notes import Notes
from hisadask.note_kinds import NoteKind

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
            wanted = "GLON and GLAT, or RA and DEC"
            if cube:
                wanted += ", and a VELO, VRAD, VOPT, FELO or FREQ axis"
            raise notes.refuse(f"cannot use axis {axis} of length {length}, CTYPE{axis} = {name!r}; wanted {wanted}")
        else:
            found[kind] = axis
    for kind in ("longitude", "latitude", "spectral")[: 2 + cube]:
        if kind not in found:
            raise notes.refuse(f"no CTYPE card names a {kind} axis longer than 1")
    return Axes(found["longitude"], found["latitude"], found.get("spectral", 0), planes)


def step(header: fits.Header, world: int, pixel: int, notes: Notes) -> float:
    """The change of one world axis along one pixel axis, from CDELT with PC, or from CD, in any spelling."""
    turn, scaled = _matrix_cards(header, "PC"), _matrix_cards(header, "CD")
    if not any(row == world for row, _ in turn) and any(row == world for row, _ in scaled):
        return number(header, scaled[world, pixel], notes) if (world, pixel) in scaled else 0.0
    # The standard's CDELT of 1 is meant only where PC holds the scale. Elsewhere a card has been lost.
    scale = number(header, f"CDELT{world}", notes, 1.0 if any(row == world for row, _ in turn) else None)
    return scale * (number(header, turn[world, pixel], notes) if (world, pixel) in turn else float(world == pixel))


def reference(header: fits.Header, card: str, notes: Notes) -> float:
    """A CRPIX or CRVAL card, or with a warning the standard's default."""
    if text(header, card) == "":
        notes.warn(
            NoteKind.NO_REFERENCE_CARD,
            f"There is no {card}, so it is 0, as the FITS standard says; add the card if it is not.",
        )
    return number(header, card, notes, 0.0)


def sky_matrix(header: fits.Header, axes: Axes, notes: Notes) -> np.ndarray:
    """The change of (longitude, latitude) along (x, y), in the header's units."""
    sky = axes.longitude, axes.latitude
    matrix = np.array([[step(header, world, pixel, notes) for pixel in sky] for world in sky])
    if axes.spectral and any(
        step(header, a, axes.spectral, notes) or step(header, axes.spectral, a, notes) for a in sky
    ):
        raise notes.refuse("the PC or CD matrix mixes the sky with the spectral axis; regrid the cube")
    angle = np.radians(number(header, f"CROTA{axes.latitude}", notes, 0.0))
    rows = {row for name in ("PC", "CD") for row, _ in _matrix_cards(header, name)}
    if rows & set(sky):
        if angle and not (matrix[0, 1] or matrix[1, 0]):
            notes.warn(
                NoteKind.ROTATION_OVERRULED,
                f"CROTA{sky[1]} turns the map, but the PC or CD matrix does not; the matrix is used.",
            )
    else:
        if not angle and number(header, f"CROTA{axes.longitude}", notes, 0.0):
            notes.warn(
                NoteKind.ROTATION_MISPLACED,
                f"CROTA{sky[0]} is ignored, as the standard says; a rotation belongs in CROTA{sky[1]}.",
            )
        matrix = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]).round(15) @ matrix
    if np.linalg.det(matrix) == 0:
        raise notes.refuse(f"CDELT{sky[0]} and CDELT{sky[1]}, or the CD or PC matrix, give pixels of no size")
    return matrix


def _matrix_cards(header: fits.Header, name: str) -> dict[tuple[int, int], str]:
    """The key of each element (world, pixel), spelt as PC1_2, PC01_02 or PC001002. The first of these wins."""
    matches = (re.fullmatch(rf"{name}(\d+)_(\d+)|{name}(\d{{3}})(\d{{3}})", key) for key in header)
    found = sorted(filter(None, matches), key=lambda match: -len(match[0]))
    return {(int(match[1] or match[3]), int(match[2] or match[4])): match[0] for match in found}


def _stokes_i(header: fits.Header, axis: int, length: int, notes: Notes) -> int:
    first, pixel, change = (number(header, f"{card}{axis}", notes, 1.0) for card in ("CRVAL", "CRPIX", "CDELT"))
    codes = np.round(first + (np.arange(length) + 1 - pixel) * change).astype(int).tolist()
    if 1 in codes:
        if length > 1:
            notes.assume(
                NoteKind.STOKES_PLANE, f"Stokes I is plane {codes.index(1) + 1} of {length}; the others are left."
            )
        return codes.index(1)
    if length > 1 or codes[0] in (2, 3, 4):
        raise notes.refuse(f"the Stokes axis (CRVAL{axis}) holds the codes {codes} and no I (1)")
    notes.assume(
        NoteKind.STOKES_AS_INTENSITY, f"The one Stokes plane has code {codes[0]}, and is taken as total intensity."
    )
    return 0
