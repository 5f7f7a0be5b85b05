"""A header's spectral axis as velocities in km/s. The frame and the convention are kept as they are."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from astropy.io import fits

from hisadask.config import InputConfig
from hisadask.io.reading.axes import reference, step
from hisadask.io.reading.hdus import number, text
from hisadask.io.reading.notes import Notes
from hisadask.io.reading.rest_frequency import C_KMS, GALACTIC_KMS, HI_HZ, RestFrequency, read_rest_frequency
from hisadask.note_kinds import NoteKind

FREQUENCY_UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
AMBIGUOUS_STEPS = (15.0, 50.0)
"""With no unit, a smaller velocity step is km/s and a larger one m/s."""
FRAMES = {
    "LSR": "LSRK", "LSRK": "LSRK", "LSRD": "LSRD", "LSD": "LSRD", "HEL": "BARYCENT", "HELIO": "BARYCENT",
    "BAR": "BARYCENT", "BARY": "BARYCENT", "OBS": "TOPOCENT", "TOP": "TOPOCENT", "GEO": "GEOCENTR",
}  # fmt: skip
VELREF_FRAMES = {1: "LSRK", 2: "BARYCENT", 3: "TOPOCENT"}
GREATEST_FRAME_SHIFT_KMS, WIDEST_CHANNEL_KMS = 55.0, 200.0
CONVENTIONS = {"VRAD": "radio", "VOPT": "optical", "VOPT-F2W": "optical", "VELO": "apparent radial"}


@dataclass(frozen=True)
class SpectralAxis:
    """A standard FITS velocity axis. ``frame`` is empty if the file does not say."""

    ctype: str
    reference_kms: float
    reference_pixel: float
    step_kms: float
    frame: str
    rest_hz: float

    def velocities(self, count: int) -> np.ndarray:
        """The velocity of each channel in km/s."""
        linear = (np.arange(count) + 1 - self.reference_pixel) * self.step_kms
        if self.ctype == "VOPT-F2W":  # channels are even in frequency
            linear = linear / (1 - linear / (C_KMS + self.reference_kms))
        return self.reference_kms + linear

    def frequencies(self, count: int) -> np.ndarray:
        """The frequency of each channel in Hz."""
        shift = self.velocities(count) / C_KMS
        return self.rest_hz * (1 - shift if self.ctype == "VRAD" else 1 / (1 + shift))


def read_spectral_axis(
    header: fits.Header, axis: int, config: InputConfig, notes: Notes, is_hi: bool = True
) -> SpectralAxis:
    """Interpret axis number ``axis``."""
    ctype = text(header, f"CTYPE{axis}").upper()
    name, *suffixes = re.split(r"[- ]+", ctype.replace("V_LSR", "VLSR").replace("_", "-"))
    suffix = name[1:] if name.startswith("VLSR") else "".join(suffixes)
    gipsy = re.fullmatch(r"FREQ-([OR])(HEL|LSR)", ctype)
    if suffix and suffix not in FRAMES and ctype != "VOPT-F2W" and not gipsy:
        raise notes.refuse(f"CTYPE{axis} = {ctype!r} is not read; regrid the cube to even steps of VRAD or FREQ")
    value, change = number(header, f"CRVAL{axis}", notes), step(header, axis, axis, notes)
    pixel = reference(header, f"CRPIX{axis}", notes)
    if change == 0:
        raise notes.refuse(f"CDELT{axis} is 0")
    velref = int(number(header, "VELREF", notes, 0))
    unit = config.spectral_unit or text(header, f"CUNIT{axis}")
    rest = read_rest_frequency(header, config, notes, is_hi=is_hi, has_frequencies=name.startswith("FREQ"))
    rest_hz = rest.made_with_hz
    if name.startswith("FREQ"):
        hz = _frequency_unit(unit, value, axis, notes)
        kind, value, change = "VRAD", C_KMS * (1 - value * hz / rest_hz), -C_KMS * change * hz / rest_hz
    else:
        kms = _velocity_unit(unit, change, axis, notes)
        value, change = value * kms, change * kms
        if name == "FELO" or ctype == "VOPT-F2W":
            kind = "VOPT-F2W"
        elif name in ("VRAD", "VOPT") or (ctype == "VELO" and not velref):
            kind = name
        else:
            kind = "VOPT" if 0 < velref < 256 else "VRAD"
            notes.assume(
                NoteKind.VELOCITY_CONVENTION, f"CTYPE{axis} = {ctype!r} is read as {CONVENTIONS[kind]} velocity."
            )
    if not config.spectral_unit and not 0.005 <= abs(change) <= WIDEST_CHANNEL_KMS:
        cause = f"CUNIT{axis} = {unit!r} gives channels of {abs(change):.3g} km/s, which cannot be right"
        raise notes.refuse(cause, "spectral_unit=UNIT")
    specsys = text(header, "SPECSYS").upper()
    stated = FRAMES.get(specsys, specsys) or FRAMES.get(suffix, "")
    spectral = SpectralAxis(kind, value, pixel, change, stated or VELREF_FRAMES.get(velref % 256, ""), rest_hz)
    if gipsy:
        spectral = _anchored(spectral, _gipsy_anchor(header, axis, gipsy, pixel, notes), notes)
    elif name.startswith("FREQ"):
        spectral = _with_altrval(spectral, header, stated, velref, notes)
    if rest.line_hz != rest.made_with_hz:
        if name.startswith("FREQ") and config.rest_frequency_mhz:  # the user's line turns frequencies into velocities
            spectral = _of_the_line(spectral, rest)
        else:
            spectral = _corrected(spectral, rest, notes)

    if (frame := spectral.frame) != "LSRK":
        said = f"are in the {frame} frame" if frame else "are in a frame that the header does not name (SPECSYS)"
        notes.assume(NoteKind.VELOCITIES_NOT_LSR, f"Velocities {said}, and are not converted.")
    return spectral


def _of_the_line(axis: SpectralAxis, rest: RestFrequency) -> SpectralAxis:
    """The velocities that the same frequencies have for the true line."""
    ratio = rest.made_with_hz / rest.line_hz
    if axis.ctype in ("VOPT", "VOPT-F2W"):
        reference_kms, step_kms = (C_KMS + axis.reference_kms) / ratio - C_KMS, axis.step_kms / ratio
    else:
        reference_kms, step_kms = C_KMS - (C_KMS - axis.reference_kms) * ratio, axis.step_kms * ratio
    return replace(axis, reference_kms=reference_kms, step_kms=step_kms, rest_hz=rest.line_hz)


def _corrected(axis: SpectralAxis, rest: RestFrequency, notes: Notes) -> SpectralAxis:
    """A rounded card moves the velocities unless they then leave the Galaxy; any other only if they then enter it."""
    moved = _of_the_line(axis, rest)
    was_galactic, is_galactic = (abs(each.reference_kms) < GALACTIC_KMS for each in (axis, moved))
    leaves_galaxy = was_galactic and not is_galactic and abs(rest.shift_kms) > GALACTIC_KMS
    enters_galaxy = is_galactic and not was_galactic
    said = f"The header's rest frequency, {rest.made_with_hz / 1e6:.6f} MHz, is replaced by {rest.line_hz / 1e6:.6f}"
    if enters_galaxy or (rest.is_rounding and not leaves_galaxy):
        sentence = f"{said}, which moves the velocities by {rest.shift_kms:+.1f} km/s."
        notes.warn(NoteKind.REST_FREQUENCY_CORRECTED, sentence)
        return moved
    why = "no Galactic gas would have the new ones" if leaves_galaxy else "the one is not rounded from the other"
    notes.warn(
        NoteKind.DOUBTFUL_REST_FREQUENCY,
        f"{said}, but the velocities are not moved by {rest.shift_kms:+.1f} km/s, since {why}.",
    )
    return replace(axis, rest_hz=rest.line_hz)


def check_band(axis: SpectralAxis, channels: int, notes: Notes) -> None:
    """Refuse velocities that nothing has, and warn of those that no Galactic gas has."""
    velocity = axis.velocities(channels)
    band = f"{velocity.min():.6g} to {velocity.max():.6g} km/s"
    if not (abs(velocity) < C_KMS / 2).all():
        raise notes.refuse(
            f"CRVAL and CUNIT of the spectral axis, with the rest frequency, give {band}", "spectral_unit=UNIT"
        )
    if abs(velocity).min() > GALACTIC_KMS:
        notes.warn(
            NoteKind.BAND_NOT_GALACTIC,
            f"The band, {band}, holds no Galactic HI; see input.spectral_unit and input.rest_frequency_mhz.",
        )
    elif abs(axis.step_kms) > WIDEST_CHANNEL_KMS:
        notes.warn(
            NoteKind.IMPOSSIBLE_CHANNELS,
            f"Channels of {abs(axis.step_kms):.3g} km/s cannot be right; see input.spectral_unit.",
        )


class _Anchor(NamedTuple):
    """A velocity that a header gives to one pixel of a frequency axis, and the card that gives it."""

    card: str
    kms: float
    pixel: float
    is_radio: bool
    frame: str


def _anchored(radio: SpectralAxis, anchor: _Anchor, notes: Notes | None = None) -> SpectralAxis:
    """The axis in the anchor's frame and convention. A change of frame multiplies all frequencies alike."""
    observed = 1 - (radio.reference_kms + (anchor.pixel - radio.reference_pixel) * radio.step_kms) / C_KMS
    in_frame = 1 - anchor.kms / C_KMS if anchor.is_radio else 1 / (1 + anchor.kms / C_KMS)
    step_kms = radio.step_kms * in_frame / observed / (1 if anchor.is_radio else in_frame**2)
    ctype = "VRAD" if anchor.is_radio else "VOPT-F2W"
    if notes:
        notes.assume(
            NoteKind.FREQUENCIES_ANCHORED,
            f"Frequencies are turned into {CONVENTIONS[ctype]} velocities, with {anchor.kms:g} km/s ({anchor.card}) "
            f"at channel {anchor.pixel:g}.",
        )
    return SpectralAxis(ctype, anchor.kms, anchor.pixel, step_kms, anchor.frame, radio.rest_hz)


def _gipsy_anchor(header: fits.Header, axis: int, ctype: re.Match[str], pixel: float, notes: Notes) -> _Anchor:
    card = next((card for card in (f"DRVAL{axis}", "VELR") if card in header), None)
    unit = "m/s" if card == "VELR" else text(header, f"DUNIT{axis}") or "m/s"
    if card is None or (kms := velocity_unit_kms(unit)) is None:
        raise notes.refuse(
            f"CTYPE{axis} = {ctype[0]!r} needs the velocity at CRPIX{axis}; add DRVAL{axis} and DUNIT{axis} = 'KM/S'"
        )
    return _Anchor(card, number(header, card, notes) * kms, pixel, ctype[1] == "R", FRAMES[ctype[2]])


def _with_altrval(radio: SpectralAxis, header: fits.Header, stated: str, velref: int, notes: Notes) -> SpectralAxis:
    """AIPS keeps topocentric frequencies, and gives the velocity in VELREF's frame as ALTRVAL."""
    frame = VELREF_FRAMES.get(velref % 256, "")
    if "ALTRVAL" in header and frame:
        pixel = number(header, "ALTRPIX", notes, radio.reference_pixel)
        anchor = _Anchor("ALTRVAL", number(header, "ALTRVAL", notes) / 1e3, pixel, velref > 256, frame)
        shift_kms = C_KMS * (_anchored(radio, anchor).frequencies(1)[0] - radio.frequencies(1)[0]) / radio.rest_hz
        if abs(shift_kms) > 0.1 * abs(radio.step_kms):
            if stated in ("", "TOPOCENT") and abs(shift_kms) < GREATEST_FRAME_SHIFT_KMS:
                return _anchored(radio, anchor, notes)
            if stated in ("", "TOPOCENT", frame):
                notes.warn(
                    NoteKind.VELOCITY_CARDS_DISAGREE,
                    f"ALTRVAL and the frequency axis differ by {abs(shift_kms):.1f} km/s, which no change of frame "
                    "explains. The frequencies are used; correct or remove ALTRVAL and ALTRPIX.",
                )
                radio = replace(radio, frame=stated)
    notes.assume(NoteKind.FREQUENCIES_CONVERTED, "Frequencies are turned into radio velocities.")
    return radio


def velocity_unit_kms(unit: str) -> float | None:
    """The size in km/s of a velocity unit, however it is spelled; None if it is not one.

    >>> [velocity_unit_kms(each) for each in ("M/S", "km s-1", "meters/sec", "Hz")]
    [0.001, 1.0, 0.001, None]
    """
    squeezed = re.sub(r"[\s.*^{}()\[\]]", "", unit.lower())
    match = re.fullmatch(r"(k|kilo|c|centi)?(m|met(er|re)s?)((/|per)s(ec(ond)?)?|s(ec)?(-1)?)", squeezed)
    return {"k": 1.0, "c": 1e-5, "": 1e-3}[(match[1] or "")[:1]] if match else None


def _velocity_unit(unit: str, change: float, axis: int, notes: Notes) -> float:
    if not unit:
        if AMBIGUOUS_STEPS[0] <= abs(change) <= AMBIGUOUS_STEPS[1]:
            cause = f"there is no CUNIT{axis}, and a step of {abs(change):g} could be m/s or km/s"
            raise notes.refuse(cause, "spectral_unit=m/s (or km/s)")
        unit = "km/s" if abs(change) < AMBIGUOUS_STEPS[0] else "m/s"
        notes.assume(
            NoteKind.NO_SPECTRAL_UNIT, f"There is no CUNIT{axis}; a step of {abs(change):g} is taken as {unit}."
        )
    if (size := velocity_unit_kms(unit)) is None:
        raise notes.refuse(f"CUNIT{axis} = {unit!r} is not a unit of velocity", "spectral_unit=m/s (or km/s)")
    return size


def _frequency_unit(unit: str, value: float, axis: int, notes: Notes) -> float:
    if not unit:
        unit = _unit_near_the_line(value) or ""
        notes.assume(
            NoteKind.NO_SPECTRAL_UNIT, f"There is no CUNIT{axis}; {value:g} is taken as {unit[:-2].upper()}Hz."
        )
    if (size := FREQUENCY_UNITS.get(unit.lower().replace("hertz", "hz"))) is None:
        raise notes.refuse(f"CUNIT{axis} = {unit!r} is not a unit of frequency", "spectral_unit=Hz (or MHz)")
    return size


def _unit_near_the_line(value: float) -> str | None:
    return next((name for name, size in FREQUENCY_UNITS.items() if 0.5 < value * size / HI_HZ < 2), None)
