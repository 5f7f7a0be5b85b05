"""The (velocity, y, x) grid of a cube, and the standard FITS header that describes it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.io import fits

from hisadask.errors import HisaError
from hisadask.io.reading.beams import Beam
from hisadask.io.reading.sky_axes import SkyGrid
from hisadask.io.reading.spectral_axis import CONVENTIONS, SpectralAxis
from hisadask.io.store.variables import CUBE
from hisadask.sampling import Sampling

ASSUMED_BEAM_PIXELS = 10 / 3


@dataclass(frozen=True)
class Grid:
    """Sky, band and beam."""

    sky: SkyGrid
    spectral: SpectralAxis
    channels: int
    beam: Beam | None

    @property
    def shape(self) -> tuple[int, int, int]:
        """(velocity, y, x)."""
        return self.channels, *self.sky.shape

    @property
    def velocity(self) -> np.ndarray:
        """The velocity of each channel in km/s."""
        return self.spectral.velocities(self.channels)

    @property
    def velocity_and_beyond(self) -> np.ndarray:
        """The same with one more channel at each end."""
        return replace(self.spectral, reference_pixel=self.spectral.reference_pixel + 1).velocities(self.channels + 2)

    def channel_of(self, velocity: np.ndarray) -> np.ndarray:
        """The fractional channel at each velocity; NaN from one channel beyond the band."""
        band = self.velocity_and_beyond
        order = np.argsort(band)
        return np.interp(velocity, band[order], order - 1, np.nan, np.nan)

    def sampling(self) -> Sampling:
        """Sizes to five digits, so that the way a header spells its grid does not show in a result."""
        pixels, cards = self.sky.pixel_arcmin(), dict(self.sky.cards)
        beam = (
            60 * np.sqrt(self.beam.major * self.beam.minor)
            if self.beam
            else ASSUMED_BEAM_PIXELS * np.sqrt(np.prod(pixels))
        )
        channel = abs(np.diff(self.spectral.velocities(self.channels + 1)).mean())
        y, x, channel, beam = (float(f"{each:.5g}") for each in (*pixels, channel, beam))
        return Sampling(
            y, x, channel, beam, (bool(self.spectral.step_kms > 0), cards["CDELT2"] < 0, cards["CDELT1"] > 0)
        )

    def sliced(self, channels: slice, rows: slice, columns: slice) -> "Grid":
        """The grid of ``cube[channels, rows, columns]``."""
        kept, axis = range(self.channels)[channels], self.spectral
        pixel = (axis.reference_pixel - 1 - kept.start) / kept.step + 1
        spectral = replace(axis, reference_pixel=pixel, step_kms=axis.step_kms * kept.step)
        return Grid(self.sky.sliced(rows, columns), spectral, len(kept), self.beam)

    def header(self, axes: int = 3) -> fits.Header:
        """The WCS and the beam of a cube, or of a map if ``axes`` is 2."""
        header, axis = fits.Header(self.sky.cards), self.spectral
        if axes == 3:
            header.update(CTYPE3=axis.ctype, CUNIT3="km/s", CRVAL3=axis.reference_kms)
            header.update(CRPIX3=axis.reference_pixel, CDELT3=axis.step_kms, RESTFRQ=axis.rest_hz)
        if axis.frame:
            header["SPECSYS"] = axis.frame
        if self.beam:
            header.update(BMAJ=self.beam.major, BMIN=self.beam.minor, BPA=self.beam.angle)
        return header

    def attributes(self) -> dict[str, Any]:
        """What a Dataset must carry for ``of_dataset`` to work."""
        return {"wcs_header": self.header().tostring("\n", padding=False), "grid_shape": list(self.shape)}

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, str]]]:
        """xarray coordinates. l and b are 1-D where the grid allows."""
        glon, glat = self.sky.coordinates()
        if self.sky.is_separable:
            glon, glat = glon[0], glat[:, 0]
        described = {"frame": self.spectral.frame or "unknown", "convention": CONVENTIONS[self.spectral.ctype]}
        return {
            "velocity": (("velocity",), self.velocity, {"units": "km/s", "long_name": "velocity", **described}),
            "y": (("y",), np.arange(self.shape[1]), {"long_name": "pixel row"}),
            "x": (("x",), np.arange(self.shape[2]), {"long_name": "pixel column"}),
            "glon": (("y", "x")[-glon.ndim :], glon, {"units": "deg", "long_name": "Galactic longitude"}),
            "glat": (("y", "x")[: glat.ndim], glat, {"units": "deg", "long_name": "Galactic latitude"}),
        }

    @classmethod
    def of_attributes(cls, attributes: Mapping[Any, Any]) -> "Grid":
        """The whole grid that ``attributes`` described."""
        if "wcs_header" not in attributes:
            raise HisaError("this object has no wcs_header attribute; open it with open_result or open_cube")
        header, (nv, ny, nx) = fits.Header.fromstring(attributes["wcs_header"], "\n"), attributes["grid_shape"]
        axis = (header[f"{card}3"] for card in ("CTYPE", "CRVAL", "CRPIX", "CDELT"))
        spectral = SpectralAxis(*axis, frame=header.get("SPECSYS", ""), rest_hz=header["RESTFRQ"])  # type: ignore[misc]
        beam = Beam(header["BMAJ"], header["BMIN"], header["BPA"]) if "BMAJ" in header else None
        return cls(SkyGrid.of(header, (ny, nx)), spectral, nv, beam)

    @classmethod
    def of_dataset(cls, data: Any) -> "Grid":
        """The grid of one of our xarray objects, which may have been sliced since."""
        whole = cls.of_attributes(data.attrs)
        kept = {name: np.atleast_1d(data[name]) for name in CUBE if name in data.coords}
        if "velocity" in kept:
            kept["velocity"] = whole.channel_of(kept["velocity"])
        return whole.sliced(*(_as_slice(name, kept[name]) if name in kept else slice(None) for name in CUBE))


def _as_slice(name: str, indices: np.ndarray) -> slice:
    whole = np.round(indices)
    step = whole[1] - whole[0] if len(whole) > 1 else 1
    if (
        not len(whole)
        or not step
        or not np.allclose(indices, whole[0] + step * np.arange(len(whole)), 0, 1e-4)
        or whole.min() < 0
    ):
        raise HisaError(f"the {name} coordinate is no longer an even slice of the stored grid, so it has no WCS")
    return slice(int(whole[0]), int(whole[-1] + step) if whole[-1] + step >= 0 else None, int(step))
