"""The one place where any input becomes kelvin on a (velocity, y, x) grid."""

import os
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits

from hisadask.config import InputConfig
from hisadask.reading.axes import Axes, identify
from hisadask.reading.blanks import blank_zeros
from hisadask.reading.brightness import Beam, kelvin_per_unit, read_beam, read_beam_table
from hisadask.reading.grid import ASSUMED_BEAM_PIXELS, Grid
from hisadask.reading.hdus import FitsImage, check_size, open_image, text
from hisadask.reading.notes import Notes
from hisadask.reading.objects import ArrayImage, adapt, open_zarr_cube
from hisadask.reading.selection import leave_out_channels, window_of
from hisadask.reading.sky_axes import read_sky_axes
from hisadask.reading.spectral_axis import read_spectral_axis
from hisadask.store import files
from hisadask.store.variables import CUBE

if TYPE_CHECKING:
    import xarray as xr

LEAST_CHANNELS = 7


@dataclass(frozen=True)
class Planes:
    """Reads maps in K from an image. ``kelvin`` is each channel's factor, NaN for one left out."""

    image: FitsImage | ArrayImage
    axes: Axes
    window: tuple[slice, slice, slice]
    kelvin: np.ndarray
    zeros_are_blank: bool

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
                image[np.isinf(image)] = np.nan
            if self.zeros_are_blank and not np.isnan(factor):
                blank_zeros(image, self.image.quantum)
            if factor != 1:
                image *= factor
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

    def to_xarray(self) -> "xr.DataArray":
        """A lazy DataArray."""
        import dask
        import dask.array
        import xarray as xr

        nv, ny, nx = self.grid.shape
        depth, read = self.slab_depth, dask.delayed(self.planes.read, name="read", pure=False)
        slabs = [
            dask.array.from_delayed(read(k, min(nv, k + depth)), (min(nv, k + depth) - k, ny, nx), np.float32)
            for k in range(0, nv, depth)
        ]
        attributes: dict[str, Any] = {
            "units": "K",
            "long_name": "observed brightness",
            "stem": self.stem,
            "fits_header": self.header_text,
        }
        attributes |= {"assumptions": self.notes.assumptions, **self.grid.attributes()}
        return xr.DataArray(dask.array.concatenate(slabs), self.grid.coordinates(), CUBE, "t_obs", attributes)


def stem_of(path: str) -> str:
    """A file's name without its endings.

    >>> stem_of("data/my cube.v2.fits.gz")
    'my cube.v2'
    """
    return re.sub(r"(?<=.)(\.(fits?|fts|zarr))?(\.(gz|fz))?$", "", files.name_of(path), count=1, flags=re.IGNORECASE)


def read_cube(source: Any, config: InputConfig) -> Cube:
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
    spectral = read_spectral_axis(header, axes.spectral, config, notes)

    unit = config.brightness_unit or text(header, "BUNIT")
    if config.beam_arcmin:
        beams = np.array([[config.beam_arcmin / 60, config.beam_arcmin / 60, 0]])
    elif not len(beams):
        single = read_beam(header, sky, notes)
        if isinstance(image, FitsImage) and (not single or "j" in unit.lower()):
            beams = read_beam_table(path, nv, notes)
        beams = np.array([single]) if single and not len(beams) else beams
    usable = beams[beams[:, 1] > 0]
    beam = Beam(*np.median(usable, axis=0).tolist()) if len(usable) else None
    kelvin = kelvin_per_unit(unit, beams, spectral.frequencies(nv), notes)
    if beam is None:
        notes.warnings.append(
            "There is no BMAJ; "
            f"noise is taken as correlated over {ASSUMED_BEAM_PIXELS:.1f} pixels (see input.beam_arcmin)."
        )
    leave_out_channels(kelvin, header, config, notes)

    whole = Grid(sky, spectral, nv, beam)
    window = window_of(whole, config, notes)
    if (left := np.isfinite(kelvin[window[0]]).sum()) < LEAST_CHANNELS:
        raise notes.refuse(f"{left} channels are left to search, and the spectral search needs {LEAST_CHANNELS}")
    planes = Planes(image, axes, window, kelvin[window[0]], config.zeros == "blank")
    return Cube(path, stem, header, whole.sliced(*window), planes, notes)
