"""A header's sky axes as a standard WCS, with longitude along x."""

import re
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from hisadask.errors import HisaError
from hisadask.io.reading.axes import Axes, reference, sky_matrix
from hisadask.io.reading.hdus import number, text
from hisadask.io.reading.notes import Notes
from hisadask.note_kinds import NoteKind

DEGREES = {"deg": 1.0, "arcmin": 1 / 60, "arcminute": 1 / 60, "arcsec": 1 / 3600, "arcsecond": 1 / 3600}
DEGREES |= {"degree": 1.0, "rad": 180 / np.pi, "radian": 180 / np.pi}
SKY_CARDS = r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT)[12]|PC[12]_[12]|PV[12]_\d+|LONPOLE|LATPOLE|RADESYS|EQUINOX"
STRIP_PIXELS = 2**20
PIXEL_ARCMIN = (1e-4, 300.0)
POLAR_DEG = 85.0


@dataclass(frozen=True)
class SkyGrid:
    """Pixels on the sky, as standard FITS cards. ``shape`` is (y, x)."""

    cards: tuple[tuple[str, Any], ...]
    shape: tuple[int, int]

    @classmethod
    def of(cls, header: fits.Header, shape: tuple[int, int]) -> "SkyGrid":
        """From a header that is already standard, with longitude first."""
        return cls(tuple((key, value) for key, value in header.items() if re.fullmatch(SKY_CARDS, key)), shape)

    @cached_property
    def wcs(self) -> WCS:
        """The celestial WCS. wcslib is not thread-safe, so conversions here work on copies."""
        return WCS(fits.Header(self.cards), fix=False)

    def __getstate__(self) -> dict[str, Any]:
        return {"cards": self.cards, "shape": self.shape}

    @property
    def is_galactic(self) -> bool:
        """Whether the axes are l and b."""
        return dict(self.cards)["CTYPE1"].startswith("GLON")

    @property
    def is_separable(self) -> bool:
        """Whether l depends on x alone and b on y alone."""
        cards = dict(self.cards)
        tilted = cards["CRVAL2"] or cards.get("PC1_2") or cards.get("PC2_1")
        return cards["CTYPE1"] == "GLON-CAR" and not tilted

    def galactic(self, y: Any, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """(l, b) in degrees at pixels counted from 0."""
        if self.is_separable:  # wcslib gives no position to a column that overhangs the sky
            cards, (y, x) = dict(self.cards), np.broadcast_arrays(y, x)
            glon = cards["CRVAL1"] + cards["CDELT1"] * cards.get("PC1_1", 1) * (x + 1 - cards["CRPIX1"])
            glat = cards["CDELT2"] * cards.get("PC2_2", 1) * (y + 1 - cards["CRPIX2"])
            return glon % 360, np.where(abs(glat) <= 90 + 1e-9, glat, np.nan)
        if self.is_galactic:
            glon, glat = self.wcs.deepcopy().wcs_pix2world(x, y, 0)
            return glon % 360, glat
        position = self.wcs.deepcopy().pixel_to_world(x, y).galactic
        return position.l.deg, position.b.deg

    def pixel(self, glon: Any, glat: Any) -> tuple[np.ndarray, np.ndarray]:
        """Pixels (y, x), counted from 0, at (l, b) in degrees."""
        if self.is_galactic:
            return tuple(self.wcs.deepcopy().wcs_world2pix(glon, glat, 0))[::-1]
        return self.wcs.deepcopy().world_to_pixel(SkyCoord(glon, glat, unit="deg", frame="galactic"))[::-1]

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """(l, b) of every pixel, shaped to broadcast against a map."""
        ny, nx = self.shape
        if self.is_separable:
            return self.galactic(0, np.arange(nx))[0][None, :], self.galactic(np.arange(ny), 0)[1][:, None]
        glon, glat = np.empty((2, ny, nx))
        for rows in self.strips():
            glon[rows], glat[rows] = self.galactic(*np.mgrid[rows, :nx])
        return glon, glat

    def off_the_sky(self) -> np.ndarray | None:
        """Packed bits (y, x) of the pixels that have no position; None if the whole map has."""
        if np.isfinite(self.outline()).all():
            return None
        return np.packbits(np.isnan(np.add(*self.coordinates())), axis=1)

    def strips(self) -> list[slice]:
        """Bands of rows that are small enough to convert at once."""
        step = max(1, STRIP_PIXELS // self.shape[1])
        return [slice(start, min(self.shape[0], start + step)) for start in range(0, self.shape[0], step)]

    def pixel_arcmin(self) -> tuple[float, float]:
        """The size on the sky of the central pixel, along (y, x)."""
        y, x = (np.array(self.shape) - 1) / 2
        ends = self.wcs.deepcopy().pixel_to_world([x, x, x - 0.5, x + 0.5], [y - 0.5, y + 0.5, y, y])
        along_y, along_x = ends[::2].separation(ends[1::2]).arcmin
        return float(along_y), float(along_x)

    def pixel_areas(self, rows: slice, columns: slice) -> np.ndarray:
        """The area on the sky of each pixel of a box, in square arcmin."""
        y, x = np.mgrid[rows.start : rows.stop + 1, columns.start : columns.stop + 1] - 0.5
        unbounded = self.wcs.deepcopy()
        unbounded.wcs.bounds_check(False, False)  # the corners of a pixel at the rim of the sky lie beyond it
        corner = unit_vectors(*unbounded.wcs_pix2world(x, y, 0))
        diagonals = corner[1:, 1:] - corner[:-1, :-1], corner[1:, :-1] - corner[:-1, 1:]
        return np.linalg.norm(np.cross(*diagonals), axis=-1) / 2 * np.degrees(60) ** 2

    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        """(l, b) of 32 points in turn round the edge of the map."""
        turn = np.arange(32) / 8
        y, x = (np.interp(turn, range(5), corners) for corners in ([0, 0, 1, 1, 0], [0, 1, 1, 0, 0]))
        return self.galactic(y * (self.shape[0] - 1), x * (self.shape[1] - 1))

    def sliced(self, rows: slice, columns: slice) -> "SkyGrid":
        """The grid of ``map[rows, columns]``."""
        along_y, along_x = range(self.shape[0])[rows], range(self.shape[1])[columns]
        return self.resampled(along_y, along_x, (len(along_y), len(along_x)))

    def resampled(self, rows: range | slice, columns: range | slice, shape: tuple[int, int]) -> "SkyGrid":
        """The grid of pixels at some ``start`` and ``step`` along each axis, which need not be whole numbers."""
        return SkyGrid.of(fits.Header(_resampled(dict(self.cards), columns, rows)), shape)


def unit_vectors(longitude_deg: np.ndarray, latitude_deg: np.ndarray) -> np.ndarray:
    """Directions on the sky as (..., 3)."""
    lon, lat = np.radians(longitude_deg), np.radians(latitude_deg)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _resampled(cards: dict[str, Any], columns: range | slice, rows: range | slice) -> dict[str, Any]:
    for axis, kept in ((1, columns), (2, rows)):
        cards[f"CRPIX{axis}"] = (cards[f"CRPIX{axis}"] - 1 - kept.start) / kept.step + 1
        cards[f"CDELT{axis}"] *= kept.step
    for card, factor in (("PC1_2", rows.step / columns.step), ("PC2_1", columns.step / rows.step)):
        if card in cards:
            cards[card] *= factor
    return cards


def is_cgps(header: fits.Header) -> bool:
    """Whether the Canadian Galactic Plane Survey wrote the file."""
    return any("CGPS" in text(header, card).upper() for card in ("ADC_ARCH", "ORIGIN"))


def read_sky_axes(header: fits.Header, axes: Axes, shape: tuple[int, int], car_reading: str, notes: Notes) -> SkyGrid:
    """Interpret the sky axes. ``car_reading`` is that of ``InputConfig``."""
    linear = car_reading == "linear" or (car_reading == "auto" and is_cgps(header))
    if not linear:
        _refuse_polar_reference(header, axes, shape, car_reading, notes)
    grid = _read_grid(header, axes, shape, linear, notes)
    if not _has_sound_pixels(grid):
        sizes = "{:.3g}' x {:.3g}'".format(*grid.pixel_arcmin()[::-1])
        raise notes.refuse(f"CDELT and CUNIT, or the matrix, give pixels of {sizes}, which no HI cube has")
    if text(header, f"CTYPE{axes.longitude}").upper().endswith("-CAR"):
        _compare_readings(header, axes, grid, linear, car_reading, notes)
    return grid


def _has_sound_pixels(grid: SkyGrid) -> bool:
    sizes = grid.pixel_arcmin()
    return all(PIXEL_ARCMIN[0] < size < PIXEL_ARCMIN[1] for size in sizes)


def _refuse_polar_reference(header: fits.Header, axes: Axes, shape: tuple[int, int], asked: str, notes: Notes) -> None:
    """Refuse a -CAR grid that counts its rows from a pole, if they reach the other or make no other sense."""
    if not text(header, f"CTYPE{axes.latitude}").upper().endswith("-CAR"):
        return
    latitude = number(header, f"CRVAL{axes.latitude}", notes, 0.0) * _degrees(header, axes.latitude, notes)
    if abs(latitude) < POLAR_DEG or not (linear := _sound_grid(header, axes, shape, True)):
        return
    is_all_sky = linear.pixel_arcmin()[0] / 60 * shape[0] > 2 * POLAR_DEG
    if (is_all_sky and asked == "auto") or not _sound_grid(header, axes, shape, False):
        raise notes.refuse(
            f"the reference point of this -CAR grid is at a pole (CRVAL{axes.latitude} gives {latitude:g} degrees), "
            "and by the FITS standard that turns the grid on its side; its rows were probably meant as latitudes",
            "car_reading=linear",
        )


def _sound_grid(header: fits.Header, axes: Axes, shape: tuple[int, int], linear: bool) -> SkyGrid | None:
    try:
        grid = _read_grid(header, axes, shape, linear, Notes(""))
    except HisaError:
        return None
    return grid if _has_sound_pixels(grid) else None


def _compare_readings(header: fits.Header, axes: Axes, grid: SkyGrid, linear: bool, asked: str, notes: Notes) -> None:
    """Say how far a -CAR grid's other reading lies from the one that is used."""
    if not number(header, f"CRVAL{axes.latitude}", notes, 0.0):
        return
    try:
        other = _read_grid(header, axes, grid.shape, not linear, Notes(notes.name))
    except HisaError:
        return
    chords = np.linalg.norm(unit_vectors(*grid.outline()) - unit_vectors(*other.outline()), axis=-1)
    arcmin = 60 * float(np.degrees(2 * np.arcsin(np.nan_to_num(chords).max() / 2)))
    pixels = arcmin / min(grid.pixel_arcmin())
    used, unused = ("linear", "standard") if linear else ("standard", "linear")
    apart = f"up to {pixels:.1f} pixels ({arcmin:.3g}')"
    notes.assume(
        NoteKind.CAR_READING,
        f"The -CAR grid is read as {'linear, as in the CGPS archive' if linear else 'the FITS standard says'}; "
        f"input.car_reading={unused} moves positions by {apart}.",
    )
    if pixels > 1 and asked == "auto":
        notes.warn(
            NoteKind.AMBIGUOUS_CAR,
            f"The two readings of this -CAR grid differ by {apart}. Set input.car_reading={used} to confirm the one "
            f"in use, or ={unused} for the other.",
        )


def _read_grid(header: fits.Header, axes: Axes, shape: tuple[int, int], car_is_linear: bool, notes: Notes) -> SkyGrid:
    sky = axes.longitude, axes.latitude
    names = [re.split("-+", text(header, f"CTYPE{axis}").upper()) for axis in sky]
    galactic, codes = [name[0].startswith("G") for name in names], ["-".join(name[1:]) for name in names]
    described = ", ".join(f"CTYPE{axis} = {text(header, f'CTYPE{axis}')!r}" for axis in sky)
    if galactic[0] != galactic[1] or codes[0] != codes[1] or len(codes[0]) not in (0, 3):
        raise notes.refuse(f"{described} are not a pair of undistorted sky axes")
    degrees = np.array([_degrees(header, axis, notes) for axis in sky])
    matrix = sky_matrix(header, axes, notes) * degrees[:, None]
    value = np.array([reference(header, f"CRVAL{axis}", notes) for axis in sky]) * degrees
    pixel = np.array([reference(header, f"CRPIX{axis}", notes) for axis in sky])

    code = codes[0] or "CAR"
    linear = not codes[0] or (code == "CAR" and car_is_linear)
    if abs(value[1]) > 90 + 1e-6:
        raise notes.refuse(f"CRVAL{sky[1]} gives a latitude of {value[1]:g} degrees, which is not on the sky")
    if not codes[0]:
        notes.assume(NoteKind.NO_PROJECTION, f"{described} name no projection, and are read as a linear grid.")
    if linear:  # with its reference on the equator, the standard's CAR is the linear grid
        pixel, value = pixel - np.linalg.solve(matrix, [0, value[1]]), np.array([value[0], 0.0])
    if code == "CAR" and value[1] == 0:  # the standard reaches only 180 degrees from the reference
        middle = (matrix @ ((np.array(shape[::-1]) + 1) / 2 - pixel))[0]
        if abs(middle) + abs(matrix[0]) @ shape[::-1] / 2 > 180.001:
            pixel, value = pixel + np.linalg.solve(matrix, [middle, 0]), np.array([value[0] + middle, 0.0])

    clean, scale = fits.Header(), np.copysign(np.hypot(*matrix.T), np.diag(matrix))
    for i, name in enumerate(("GLON-", "GLAT-") if galactic[0] else ("RA---", "DEC--")):
        for card, each in (("CTYPE", name + code), ("CRVAL", value[i]), ("CRPIX", pixel[i]), ("CDELT", scale[i])):
            clean[f"{card}{i + 1}"] = each
        clean.update({f"PC{i + 1}_{j + 1}": matrix[i, j] / scale[i] for j in range(2)})
        for key in header:
            if not linear and (match := re.fullmatch(rf"PV0?{sky[i]}_(\d+)", key)):
                clean[f"PV{i + 1}_{int(match[1])}"] = number(header, key, notes)
    for key in header if not linear else ():
        card = "LONPOLE" if key == "LONGPOLE" else re.sub(r"^PROJP(\d)$", r"PV2_\1", key)
        if card in ("LONPOLE", "LATPOLE") or card != key:
            clean[card] = number(header, card if card in header else key, notes)
    if not galactic[0]:
        clean.update(_equatorial_frame(header, notes))
    try:
        with warnings.catch_warnings(action="ignore"):
            grid = SkyGrid.of(WCS(clean).to_header(relax=0x40000), shape)  # 17 digits; NCP and GLS are translated
            if not np.isfinite(grid.galactic(*(np.array(shape) - 1) / 2)).all():
                raise ValueError("the middle of the map is not on the sky")
    except (ValueError, MemoryError) as error:
        raise notes.refuse(f"{described} do not make a WCS: {str(error).strip().splitlines()[-1]}") from None
    return grid


def _degrees(header: fits.Header, axis: int, notes: Notes) -> float:
    unit = text(header, f"CUNIT{axis}")
    if (size := DEGREES.get(unit.lower().removesuffix("s") or "deg")) is None:
        raise notes.refuse(f"CUNIT{axis} = {unit!r} is not a unit of angle")
    return size


def _equatorial_frame(header: fits.Header, notes: Notes) -> dict[str, Any]:
    system, year = (
        text(header, "RADESYS") or text(header, "RADECSYS"),
        text(header, "EQUINOX") or text(header, "EPOCH"),
    )
    if not re.fullmatch(r"[BJ]?\d{4}(\.\d*)?|", year) or system.upper() not in ("", "ICRS", "FK5", "FK4", "FK4-NO-E"):
        raise notes.refuse(f"RADESYS = {system!r} with EQUINOX = {year!r} is not a known equatorial frame")
    if not system and not year:
        notes.assume(NoteKind.NO_EQUINOX, "There is no RADESYS or EQUINOX; RA and DEC are taken as ICRS.")
    return ({"RADESYS": system.upper()} if system else {}) | ({"EQUINOX": float(year.lstrip("BJ"))} if year else {})
