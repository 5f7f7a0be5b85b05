"""What makes a continuum map that of the cube's own sky: kelvin at 21 cm, in the cube's beam."""

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs.utils import wcs_to_celestial_frame

from hisadask.config import InputConfig
from hisadask.errors import HisaError
from hisadask.io.reading.beams import Beam, read_beam
from hisadask.io.reading.brightness import kelvin_per_unit
from hisadask.io.reading.grid import Grid
from hisadask.io.reading.hdus import text, value_of
from hisadask.io.reading.notes import Notes
from hisadask.io.reading.rest_frequency import C_KMS, HI_HZ, SAME
from hisadask.io.reading.sky_axes import SkyGrid
from hisadask.io.reading.spectral_axis import FREQUENCY_UNITS
from hisadask.note_kinds import NoteKind
from hisadask.sampling import FWHM_PER_SIGMA

SAME_FREQUENCY = 0.02
"""Within this share, the brightness differs by 5% at most."""
SAME_BEAM, COARSE_BEAM = 1.03, 1.5
"""Ratios of FWHM. Beams within the first are the same, and a map that is coarser by the second is warned of."""
KERNEL_SIGMAS = 4.0


def kelvin_at_21_cm(header: fits.Header, sky: SkyGrid, cube: Grid, config: InputConfig, notes: Notes) -> np.ndarray:
    """The factor on the map's numbers. With S ~ nu ** alpha, brightness goes as nu ** (alpha - 2)."""
    unit, own_hz = text(header, "BUNIT"), frequency_of(header)
    beam = read_beam(header, sky, Notes(notes.name, takes_options=False)) if "j" in unit.lower() else None
    hz, index = own_hz or cube.spectral.rest_hz, config.continuum_spectral_index
    if abs(hz / cube.spectral.rest_hz - 1) < SAME:
        hz = cube.spectral.rest_hz
    factor = kelvin_per_unit(unit, np.array([beam] if beam else []), np.array([hz]), notes)
    if own_hz is None:
        if index is not None:
            raise notes.refuse("input.continuum_spectral_index needs the map's frequency; add the card FREQ, in Hz")
        if beam:
            notes.assume(NoteKind.CONTINUUM_FREQUENCY, "The continuum map names no frequency; 21 cm is assumed.")
    elif index is not None:
        scale = (HI_HZ / own_hz) ** (index - 2)
        how = f"from {own_hz / 1e6:.0f} MHz to 21 cm by {scale:.3g}, for a spectral index of {index:g}"
        notes.assume(NoteKind.CONTINUUM_SCALED, f"The continuum map is scaled {how}.")
        return factor * scale
    elif abs(own_hz / HI_HZ - 1) > SAME_FREQUENCY:
        notes.warn(
            NoteKind.CONTINUUM_FREQUENCY,
            f"The continuum map is at {own_hz / 1e6:.0f} MHz, not at 21 cm, and its brightness there is used as it "
            "is; input.continuum_spectral_index scales it (-0.1 for HII regions, -0.7 for synchrotron).",
        )
    return factor


def frequency_of(header: fits.Header) -> float | None:
    """In Hz: that of a map's third or fourth axis, or else of a card."""
    for axis in range(1, 6):
        name, unit = text(header, f"CTYPE{axis}").upper(), text(header, f"CUNIT{axis}")
        value = _positive(header, f"CRVAL{axis}")
        if value and name.startswith("FREQ"):
            return value * FREQUENCY_UNITS[unit.lower()] if unit.lower() in FREQUENCY_UNITS else _in_hz(value)
        if value and name.startswith("WAVE") and unit.lower() in ("", "m"):
            return 1e3 * C_KMS / value
    cards = ("FREQ", "CFREQ", "REFFREQ", "OBSFREQ", "RESTFRQ", "RESTFREQ", "FREQ0")
    return next((_in_hz(value) for card in cards if (value := _positive(header, card))), None)


def _positive(header: fits.Header, card: str) -> float | None:
    value = value_of(header, card) if card in header else None
    return float(value) if isinstance(value, int | float) and value > 0 else None


def _in_hz(value: float) -> float:
    """A radio map's frequency with no unit is in GHz, MHz or Hz, as its size shows."""
    if value < 50:
        return value * 1e9
    return value * 1e6 if value < 1e6 else value


def in_beam_of(cube: Grid, values: np.ndarray, header: fits.Header, sky: SkyGrid, notes: Notes) -> np.ndarray:
    """A map in K, smoothed if it is finer than the cube. Covariances add, so the kernel's is the beams' difference."""
    size_deg = cube.sampling().beam_arcmin / 60
    wanted = cube.beam or Beam(size_deg, size_deg, 0)
    if (beam := _stated_beam(header, sky)) is None:
        if max(sky.pixel_arcmin()) * COARSE_BEAM > min(cube.sky.pixel_arcmin()):
            return values
        size_deg = 3 * max(sky.pixel_arcmin()) / 60
        beam = Beam(size_deg, size_deg, 0)
        notes.warn(NoteKind.CONTINUUM_BEAM, "The continuum map has no BMAJ; its beam is taken as 3 of its pixels.")
    both = f"{_in_words(beam)} to the cube's {_in_words(wanted)}"
    if beam.major * beam.minor > COARSE_BEAM**2 * wanted.major * wanted.minor:
        sentence = f"The continuum map cannot be brought from its beam of {both}, so small sources are too faint."
        notes.warn(NoteKind.CONTINUUM_BEAM, sentence)

    centre = cube.sky.wcs.pixel_to_world(cube.shape[2] / 2, cube.shape[1] / 2)
    own = _covariance(beam, centre.transform_to(wcs_to_celestial_frame(sky.wcs)), sky)
    difference = _covariance(wanted, centre, sky) - own
    if not np.isfinite(difference).all():  # the map does not reach the cube
        return values
    variances, directions = np.linalg.eigh(difference)
    if variances.max() < (SAME_BEAM**2 - 1) * np.linalg.eigvalsh(own).max():
        return values
    notes.assume(NoteKind.CONTINUUM_SMOOTHED, f"The continuum map is smoothed from its beam of {both}.")
    reach = int(np.ceil(KERNEL_SIGMAS * np.sqrt(variances.max())))
    offsets = np.moveaxis(np.mgrid[-reach : reach + 1, -reach : reach + 1], 0, -1) @ directions
    kernel = np.exp(-0.5 * np.sum(offsets**2 / np.maximum(variances, 0.1), axis=-1))
    box, smoothed = _box_round(cube.sky, sky, reach + 2), values.copy()
    if values[box].size:
        smoothed[box] = _convolved(values[box], kernel / kernel.sum())
    return smoothed


def _stated_beam(header: fits.Header, sky: SkyGrid) -> Beam | None:
    try:
        return read_beam(header, sky, Notes(""))
    except HisaError:  # a map in K is not refused for it
        return None


def _in_words(beam: Beam) -> str:
    return f'{3600 * np.sqrt(beam.major * beam.minor):.3g}"'


def _covariance(beam: Beam, centre: SkyCoord, sky: SkyGrid) -> np.ndarray:
    """In the (y, x) pixels of a grid. The beam's angle is from the north of the frame that ``centre`` is in."""
    sigmas = np.array([0, beam.major, beam.minor]) / FWHM_PER_SIGMA * units.deg
    ends = centre.directional_offset_by((beam.angle + np.array([0, 0, 90])) * units.deg, sigmas).galactic
    pixels = np.array(sky.pixel(ends.l.deg, ends.b.deg))
    axes = pixels[:, 1:] - pixels[:, :1]
    return axes @ axes.T


def _box_round(inner: SkyGrid, sky: SkyGrid, margin: int) -> tuple[slice, ...]:
    pixels = np.array(sky.pixel(*inner.outline()))
    if not np.isfinite(pixels).all():
        return slice(None), slice(None)
    return tuple(slice(max(0, int(along.min()) - margin), max(0, int(along.max()) + margin + 1)) for along in pixels)


def _convolved(values: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Blanks enter no mean, and stay blank."""
    from scipy.signal import oaconvolve

    is_known = np.isfinite(values)
    cover = oaconvolve(is_known.astype(np.float32), kernel, "same")
    total = oaconvolve(np.where(is_known, values, 0), kernel, "same")
    return total / np.where(is_known, cover, np.nan)
