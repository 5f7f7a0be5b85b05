"""What makes a continuum map that of the cube's own sky: kelvin at 21 cm, in the cube's beam."""

import re

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs.utils import wcs_to_celestial_frame

from hisadask.config import InputConfig
from hisadask.errors import HisaError
from hisadask.io.reading.beams import Beam, checked, read_beam
from hisadask.io.reading.brightness import kelvin_per_unit
from hisadask.io.reading.grid import Grid
from hisadask.io.reading.hdus import text
from hisadask.io.reading.notes import Notes
from hisadask.io.reading.rest_frequency import C_KMS, HI_HZ, SAME_LINE
from hisadask.io.reading.sky_axes import SkyGrid
from hisadask.io.reading.spectral_axis import FREQUENCY_UNITS
from hisadask.note_kinds import NoteKind
from hisadask.sampling import FWHM_PER_SIGMA

SAME_FREQUENCY = 0.02
"""Within this share, the brightness differs by 5% at most."""
SAME_BEAM, COARSE_BEAM = 1.03, 1.5
"""Ratios of FWHM. Beams within the first are the same, and a map that is coarser by the second is warned of."""
KERNEL_SIGMAS = 4.0
FINER_PIXELS = 1.5
"""Where so many of a map's pixels lie across one of the cube's, sampling it would miss sources."""
PLACEHOLDER = 1.0
"""The CRVAL that programs give to an axis of which they know nothing."""
FREQUENCY_CARDS = ("FREQ", "FREQUENC", "FREQUENCY", "CFREQ", "REFFREQ", "OBSFREQ", "RESTFRQ", "RESTFREQ", "FREQ0")
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
WITH_A_UNIT = re.compile(r"\+?(?P<number>(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?) *\[?(?P<unit>[kmg]?hz|[cm]?m|)\]?")


def kelvin_at_21_cm(header: fits.Header, sky: SkyGrid, cube: Grid, config: InputConfig, notes: Notes) -> np.ndarray:
    """The factor on the map's numbers. With S ~ nu ** alpha, brightness goes as nu ** (alpha - 2)."""
    unit, own_hz = text(header, "BUNIT"), frequency_of(header, notes)
    beam = _beam_of_map(header, sky, config, notes) if "j" in unit.lower() else None
    hz, index = own_hz or cube.spectral.rest_hz, config.continuum_spectral_index
    if abs(hz / cube.spectral.rest_hz - 1) < SAME_LINE:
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


def frequency_of(header: fits.Header, notes: Notes) -> float | None:
    """In Hz: that of a map's third or fourth axis, or else of a card."""
    for axis in range(1, 6):
        if text(header, f"CTYPE{axis}").upper().startswith(("FREQ", "WAVE")) and (hz := _of_axis(header, axis, notes)):
            return hz
    return next((hz for card in FREQUENCY_CARDS if (hz := _of_card(header, card, notes))), None)


def _of_axis(header: fits.Header, axis: int, notes: Notes) -> float | None:
    reference, unit = _number(header, f"CRVAL{axis}"), text(header, f"CUNIT{axis}").lower()
    if reference is None:
        return _of_card(header, f"CRVAL{axis}", notes)
    value = reference + _offset_of_first_plane(header, axis)
    if min(reference, value) <= 0 or (reference == PLACEHOLDER and unit in ("", "hz", "m")):
        return None
    if text(header, f"CTYPE{axis}").upper().startswith("WAVE"):
        return _in_hz(value, unit or "m") if unit in ("", *METRES) else None
    return value * _in_hz(reference, unit if unit in FREQUENCY_UNITS else "") / reference


def _of_card(header: fits.Header, card: str, notes: Notes) -> float | None:
    """From a number, or from text such as ``408 MHz`` or ``21 cm``."""
    said = text(header, card)
    if parts := WITH_A_UNIT.fullmatch(said.lower()):
        value = float(parts["number"].replace("d", "e"))
        return _in_hz(value, parts["unit"]) if value else None
    if said and _number(header, card) is None:
        sentence = f"The continuum map's {card} = {said!r} is not read as its frequency; write it in Hz."
        notes.warn(NoteKind.CONTINUUM_FREQUENCY, sentence)
    return None


def _offset_of_first_plane(header: fits.Header, axis: int) -> float:
    pixel, change = _number(header, f"CRPIX{axis}"), _number(header, f"CDELT{axis}")
    return 0.0 if pixel is None else (1 - pixel) * (change or _number(header, f"CD{axis}_{axis}") or 0.0)


def _number(header: fits.Header, card: str) -> float | None:
    try:
        return float(text(header, card).upper().replace("D", "E"))
    except ValueError:
        return None


def _in_hz(value: float, unit: str) -> float:
    """Of a frequency or a wavelength. A radio map's with no unit is in GHz, MHz or Hz, as its size shows."""
    if unit in METRES:
        return 1e3 * C_KMS / (value * METRES[unit])
    if unit:
        return value * FREQUENCY_UNITS[unit]
    if value < 50:
        return value * 1e9
    return value * 1e6 if value < 1e6 else value


def in_beam_of(
    cube: Grid, values: np.ndarray, header: fits.Header, sky: SkyGrid, config: InputConfig, notes: Notes
) -> np.ndarray:
    """A map in K, smoothed if it is finer than the cube. No beam is guessed: that would dim sources unseen."""
    beam = _beam_of_map(header, sky, config, notes)
    if beam and cube.beam:
        return _smoothed(values, sky, beam, cube, cube.beam, notes)
    pixels_across = float(np.sqrt(np.prod(cube.sky.pixel_arcmin()) / np.prod(sky.pixel_arcmin())))
    has_finer_pixels = pixels_across >= FINER_PIXELS
    has_finer_beam = beam and COARSE_BEAM * 60 * np.sqrt(beam.major * beam.minor) < cube.sampling().beam_arcmin
    if has_finer_pixels or has_finer_beam:
        unknown = {"the cube's (input.beam_arcmin)": cube.beam, "its own (input.continuum_beam_arcmin)": beam}
        lacking = " and ".join(whose for whose, known in unknown.items() if known is None)
        done = "only averaged over the cube's pixels" if has_finer_pixels else "used as it is"
        sentence = f"The continuum map may be finer than the cube, but is {done}; to smooth it, give a beam: {lacking}."
        notes.warn(NoteKind.CONTINUUM_BEAM, sentence)
    return _filtered(values, sky, cube.sky, _box_kernel(pixels_across)) if has_finer_pixels else values


def _smoothed(values: np.ndarray, sky: SkyGrid, beam: Beam, cube: Grid, wanted: Beam, notes: Notes) -> np.ndarray:
    """Covariances add, so the kernel's is the beams' difference."""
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
    return _filtered(values, sky, cube.sky, kernel)


def _box_kernel(width: float) -> np.ndarray:
    """Each pixel's share in a square that is so many pixels wide."""
    reach = int(np.ceil(width / 2 - 0.5))
    shares = np.clip(width / 2 + 0.5 - abs(np.arange(-reach, reach + 1)), 0, 1)
    return np.outer(shares, shares)


def _filtered(values: np.ndarray, sky: SkyGrid, needed: SkyGrid, kernel: np.ndarray) -> np.ndarray:
    box, filtered = _box_round(needed, sky, len(kernel) // 2 + 2), values.copy()
    if values[box].size:
        filtered[box] = _convolved(values[box], kernel / kernel.sum())
    return filtered


def _beam_of_map(header: fits.Header, sky: SkyGrid, config: InputConfig, notes: Notes) -> Beam | None:
    # The notes of read_beam speak of "the beam" and input.beam_arcmin, which are the cube's, so they are not kept.
    unheard = Notes(notes.name, takes_options=False)
    if size_arcmin := config.continuum_beam_arcmin:
        return checked(Beam(size_arcmin / 60, size_arcmin / 60, 0), "input.continuum_beam_arcmin would", sky, unheard)
    try:
        return read_beam(header, sky, unheard)
    except HisaError:
        if "j" in text(header, "BUNIT").lower():
            raise
        return None  # a map in K can do without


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
