"""The one place where any input becomes kelvin on a (velocity, y, x) grid."""

import os
import re
import uuid
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits

from hisadask.config import InputConfig
from hisadask.io.reading.axes import Axes, identify
from hisadask.io.reading.beams import (
    NO_BEAMS,
    Beam,
    checked,
    read_beam,
    read_beam_table,
    read_numbered_beams,
    sound_beams,
)
from hisadask.io.reading.blanks import blank_zeros
from hisadask.io.reading.brightness import check_temperature_scale, kelvin_per_unit
from hisadask.io.reading.grid import ASSUMED_BEAM_PIXELS, Grid
from hisadask.io.reading.hdus import FitsImage, check_size, open_image, text
from hisadask.io.reading.notes import Notes
from hisadask.io.reading.objects import ArrayImage, adapt, open_zarr_cube
from hisadask.io.reading.selection import leave_out_channels, listed_channels, window_of
from hisadask.io.reading.sky_axes import SkyGrid, read_sky_axes
from hisadask.io.reading.spectral_axis import check_band, read_spectral_axis
from hisadask.io.store import files
from hisadask.io.store.layout import disk_bytes
from hisadask.io.store.scaled_integers import Steps
from hisadask.io.store.variables import CUBE
from hisadask.note_kinds import NoteKind

if TYPE_CHECKING:
    import xarray as xr

LEAST_CHANNELS = 7
WILD = 1e18
"""Larger numbers, in any unit, are infinities or some program's mark for a blank."""


@dataclass(frozen=True)
class Planes:
    """Reads maps in K from an image. ``kelvin`` is each channel's factor, NaN for one left out."""

    image: FitsImage | ArrayImage
    axes: Axes
    window: tuple[slice, slice, slice]
    kelvin: np.ndarray
    zeros_are_blank: bool
    off_the_sky: np.ndarray | None = None
    """Packed bits (y, x) of the whole image's pixels that have no position, if there are any."""
    fills: tuple[float, ...] = ()
    """Numbers of the file that stand for a blank."""
    blanks_are_zero: bool = False
    fills_are_zero: bool = False
    """A mask may be of either, and then the other, like a patch of zeros, stands for what was not observed."""

    def within(self, rows: slice, columns: slice) -> "Planes":
        """A reader of part of the window's maps."""
        channels, *whole = self.window
        parts = zip(whole, (rows, columns), strict=True)
        rows, columns = (slice(old.start + new.start, old.start + new.stop) for old, new in parts)
        return replace(self, window=(channels, rows, columns))

    def steps(self) -> Steps | None:
        """How the maps can be stored in 16 bits with no loss: if they come so, in K, with a code for blanks."""
        image = self.image
        if not isinstance(image, FitsImage) or np.dtype(image.dtype) != ">i2" or image.blank is None:
            return None
        steps = Steps(float(image.scale), float(image.zero), int(image.blank))
        return steps if (np.nan_to_num(self.kelvin, nan=1) == 1).all() and steps.is_lossless() else None

    def read_box(self, channels: slice, rows: slice, columns: slice) -> np.ndarray:
        """Part of what ``read`` gives. Only its whole map tells whether a zero is a blank, so that is read for one."""
        part = self.within(rows, columns)
        if part.window == self.window or not self.zeros_are_blank:
            return part.read(channels.start, channels.stop)
        values = replace(part, zeros_are_blank=False).read(channels.start, channels.stop)
        has_zero = (abs(values) <= self.image.quantum * self.kelvin[channels, None, None]).any(axis=(1, 2))
        for k in np.flatnonzero(has_zero):
            values[k] = self.read(channels.start + k, channels.start + k + 1)[0, rows, columns]
        return values

    def read(self, start: int, stop: int) -> np.ndarray:
        """Channels ``start:stop`` of the window, as float32 with NaN where blank."""
        count, (channels, rows, columns) = len(self.image.shape), self.window
        wanted = {self.axes.latitude: rows, self.axes.longitude: columns}
        if self.axes.spectral:
            wanted = {self.axes.spectral: slice(channels.start + start, channels.start + stop), **wanted}
        wanted = {axis: slice(plane, plane + 1) for axis, plane in self.axes.planes.items()} | wanted
        values = self.image.read(tuple(wanted[axis] for axis in range(count, 0, -1)))
        values = np.ascontiguousarray(values.transpose([count - axis for axis in wanted]))
        values = values.reshape(stop - start, *values.shape[-2:])
        for image, factor in zip(values, self.kelvin[start:stop], strict=True):
            if not self.image.quantum:
                image[abs(image) > WILD] = np.nan
            masked = np.isnan(image) if self.blanks_are_zero else None
            if self.fills:
                is_fill = np.isin(image, np.array(self.fills, image.dtype))
                masked = is_fill if self.fills_are_zero else masked
                image[is_fill] = np.nan
            if self.zeros_are_blank and not np.isnan(factor):
                blank_zeros(image, self.image.quantum)
            if masked is not None:
                image[masked] = 0
            if factor != 1:
                image *= factor
        if self.off_the_sky is not None:
            values[:, np.unpackbits(self.off_the_sky[rows], axis=1)[:, columns].view(bool)] = np.nan
        return values


@dataclass(frozen=True)
class _LazyPlanes:
    """Looks like an array to Dask, which hands a slice down to it, so one spectrum reads about one spectrum."""

    planes: Planes
    shape: tuple[int, int, int]
    dtype = np.dtype(np.float32)
    ndim = 3

    def __getitem__(self, index: tuple[slice | int, ...]) -> np.ndarray:
        index = (*index, slice(None), slice(None))[:3]
        wanted = [np.arange(length)[part] for length, part in zip(self.shape, index, strict=True)]
        if not all(np.size(each) for each in wanted):
            return np.zeros([len(each) for each in wanted if np.ndim(each)], np.float32)

        box = [slice(int(each.min()), int(each.max()) + 1) for each in wanted]
        values = self.planes.read_box(*box)
        for axis in (2, 1, 0):
            if not np.array_equal(wanted[axis], np.r_[box[axis]]):
                values = values.take(wanted[axis] - box[axis].start, axis)
        return values


@dataclass(frozen=True)
class Cube:
    """An input whose header has been understood. ``path`` is empty for an object in memory."""

    path: str
    stem: str
    header: fits.Header
    grid: Grid
    planes: Planes
    notes: Notes
    masked_noise_k: float | None = None
    """The noise that a cube had before all but its signal was masked; None if it is not masked."""

    @property
    def header_text(self) -> str:
        """The input's own header, a card to a line."""
        for card in self.header.cards:
            card.verify("silentfix+ignore")
        return "\n".join(card.image.rstrip() for card in self.header.cards)

    @property
    def slab_depth(self) -> int:
        """How many channels are read at once, where no layout says otherwise."""
        return max(1, 2**24 // (self.grid.shape[1] * self.grid.shape[2]))

    @cached_property
    def disk_bytes(self) -> tuple[int, int]:
        """Estimates of the size of its result, and of the scratch data at their largest."""
        return disk_bytes(self.grid.shape, self.planes.steps() is not None)

    def to_xarray(self) -> "xr.DataArray":
        """A lazy DataArray."""
        import dask.array
        import xarray as xr

        lazy, name = _LazyPlanes(self.planes, self.grid.shape), f"read-{uuid.uuid4().hex}"
        meta = np.zeros((0, 0, 0), np.float32)
        values = dask.array.from_array(lazy, (self.slab_depth, -1, -1), name, asarray=False, meta=meta)
        attributes: dict[str, Any] = {
            "units": "K",
            "long_name": "observed brightness",
            "stem": self.stem,
            "fits_header": self.header_text,
        }
        attributes |= {"assumptions": self.notes.assumptions, **self.grid.attributes()}
        return xr.DataArray(values, self.grid.coordinates(), CUBE, "t_obs", attributes)


def stem_of(path: str) -> str:
    """A file's name without its endings.

    >>> stem_of("data/my cube.v2.fits.gz")
    'my cube.v2'
    """
    return re.sub(r"(?<=.)(\.(fits?|fts|zarr))?(\.(gz|fz))?$", "", files.name_of(path), count=1, flags=re.IGNORECASE)


def read_cube(source: Any, config: InputConfig, is_hi: bool = True) -> Cube:
    """Understand a FITS file, Zarr store, xarray object or SpectralCube, or refuse it. No data are read."""
    image: FitsImage | ArrayImage
    if isinstance(source, str | os.PathLike):
        path, notes = files.resolve(source), Notes(os.fspath(source))
        stem = stem_of(path)
        if any(files.exists(f"{path}/{name}") for name in ("zarr.json", ".zgroup")):
            image, header, beams = adapt(open_zarr_cube(path, notes), notes)
        else:
            (image, header), beams = open_image(path, notes, config.hdu, 3), np.empty((0, 3))
    else:
        path, stem = "", files.name_of(str(getattr(source, "attrs", {}).get("stem", "cube")))
        notes = Notes(f"the {type(source).__name__}")
        image, header, beams = adapt(source, notes)
    check_size(image.shape, notes)
    axes = identify(header, image.shape, notes, cube=True)
    nv, ny, nx = (image.shape[-axis] for axis in (axes.spectral, axes.latitude, axes.longitude))
    sky = read_sky_axes(header, axes, (ny, nx), config.car_reading, notes)
    spectral = read_spectral_axis(header, axes.spectral, config, notes, is_hi)
    check_band(spectral, nv, notes)

    unit = config.brightness_unit or text(header, "BUNIT")
    if not (unit or is_hi):
        unit = "K"
        notes.warn(
            NoteKind.NO_BRIGHTNESS_UNIT,
            "There is no BUNIT; the peaks and integrals are in the file's own unit, called K.",
        )
    if config.beam_arcmin:
        given = Beam(config.beam_arcmin / 60, config.beam_arcmin / 60, 0)
        beams = np.array([checked(given, "input.beam_arcmin would", sky, notes)])
    elif len(beams):
        beams = sound_beams(beams, sky, notes)
    else:
        beams = _beams_of(image, header, unit, nv, sky, notes)
    beam = Beam(*np.nanmedian(beams, axis=0).tolist()) if len(beams) else None
    kelvin = kelvin_per_unit(unit, beams, spectral.frequencies(nv), notes, is_hi)
    if not config.brightness_unit:
        check_temperature_scale(header, notes, is_hi)
    if beam is None and is_hi:
        notes.warn(
            NoteKind.NO_BEAM,
            "There is no BMAJ; "
            f"noise is taken as correlated over {ASSUMED_BEAM_PIXELS:.1f} pixels (see input.beam_arcmin).",
        )
    wanted = np.ones(nv)
    leave_out_channels(wanted, header, config, notes)
    kelvin = kelvin * wanted

    whole = Grid(sky, spectral, nv, beam)
    window = window_of(whole, config, notes)
    if len(beams) > 1:
        _leave_out_bad_beams(kelvin, beams, wanted, window[0], notes)
    if (left := np.isfinite(kelvin[window[0]]).sum()) < LEAST_CHANNELS:
        raise notes.refuse(f"{left} channels are left to search, and the spectral search needs {LEAST_CHANNELS}")
    planes = Planes(image, axes, window, kelvin[window[0]], config.zeros == "blank", sky.off_the_sky())
    return Cube(path, stem, header, whole.sliced(*window), planes, notes)


def _beams_of(
    image: FitsImage | ArrayImage, header: fits.Header, unit: str, channels: int, sky: SkyGrid, notes: Notes
) -> np.ndarray:
    """A row (major, minor, angle) for each channel, one for all, or none. A cube in K needs only one."""
    table = NO_BEAMS
    if "j" in unit.lower() or "BMAJ" not in header:
        table = read_beam_table(image.path, channels, notes) if isinstance(image, FitsImage) else NO_BEAMS
        table = table if len(table) else read_numbered_beams(header, channels, notes)
    if len(table):
        return sound_beams(table, sky, notes)
    single = read_beam(header, sky, notes)
    return np.array([single]) if single else NO_BEAMS


def _leave_out_bad_beams(kelvin: np.ndarray, beams: np.ndarray, wanted: np.ndarray, band: slice, notes: Notes) -> None:
    bad = np.isnan(beams[:, 0])
    kelvin[bad] = np.nan
    if len(numbers := np.flatnonzero((bad & np.isfinite(wanted))[band]) + band.start + 1):
        notes.warn(
            NoteKind.UNSOUND_BEAMS,
            f"Channels {listed_channels(numbers)} are left out: their beams are missing, placeholders or impossible.",
        )
