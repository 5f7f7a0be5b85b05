"""Which line a cube is of, from a rest frequency that may be rounded, wrong, or in another unit."""

from decimal import Decimal
from typing import NamedTuple

from astropy.io import fits

from hisadask.config import InputConfig
from hisadask.io.reading.hdus import number, text
from hisadask.io.reading.notes import Notes
from hisadask.note_kinds import NoteKind

C_KMS = 299_792.458
HI_HZ, CO_HZ = 1_420_405_751.77, 115_271_201_800.0
LINES_HZ = {
    "HI": HI_HZ,
    "OH 1612": 1612.231e6,
    "OH 1665": 1665.4018e6,
    "OH 1667": 1667.359e6,
    "OH 1720": 1720.53e6,
    "C18O (1-0)": 109.7821734e9,
    "13CO (1-0)": 110.2013543e9,
    "12CO (1-0)": CO_HZ,
    "C18O (2-1)": 219.5603541e9,
    "13CO (2-1)": 220.3986842e9,
    "12CO (2-1)": 230.538e9,
    "C18O (3-2)": 329.3305525e9,
    "13CO (3-2)": 330.5879653e9,
    "12CO (3-2)": 345.7959899e9,
}
CARDS = ("RESTFRQ", "RESTFREQ", "FREQ0", "FREQR", "RESTWAV")
SAME_LINE = 7e-7
"""Within this share, which is 0.2 km/s, a frequency is the line's."""
SAME_BAND = 7e-4
"""The middle of a band of Galactic gas lies within this share of its line. No other line is so near to HI."""
MOST_ROUNDING = 5e-3
MOST_MISTYPING = 0.03
"""Within this share of the line, velocities may have been made with a wrong frequency."""
LEAST_HZ = 1e8
MOST_HZ = 5e12
GALACTIC_KMS = 600.0
WRONG_UNITS = {"Hz": 1e-6, "kHz": 1e-3, "GHz": 1e3}
"""In MHz."""


class RestFrequency(NamedTuple):
    """The line's frequency, and the one that the file's velocities were made with."""

    line_hz: float
    made_with_hz: float
    is_rounding: bool = False
    """Whether the second is plainly meant for the first, rather than another line's or a slip."""

    @property
    def shift_kms(self) -> float:
        """What correcting them adds to the velocities."""
        return C_KMS * (1 - self.made_with_hz / self.line_hz)


def line_near(hz: float) -> str | None:
    """The known line in whose band a frequency lies.

    >>> line_near(1420e6), line_near(115e9), line_near(110.3835e9)
    ('HI', '12CO (1-0)', None)
    """
    name = min(LINES_HZ, key=lambda name: abs(LINES_HZ[name] - hz))
    has_few_digits = hz == float(f"{hz:.3g}")
    return name if abs(hz / LINES_HZ[name] - 1) < (MOST_ROUNDING if has_few_digits else SAME_BAND) else None


def line_meant(hz: float) -> str | None:
    """The one known line that a rest frequency is, or is rounded from. Molecules have many lines between those.

    >>> line_meant(115.27e9), line_meant(110_153.594e6), line_meant(110e9)
    ('12CO (1-0)', None, None)
    """
    if line_near(hz) == "HI":
        return "HI"
    names = [name for name, line_hz in LINES_HZ.items() if _is_rounded_from(line_hz, hz)]
    return names[0] if len(names) == 1 else None


def _is_rounded_from(line_hz: float, hz: float) -> bool:
    """Or cut short: it is off by less than one in its last digit."""
    last_digit_hz = 10.0 ** int(Decimal(f"{hz:.12g}").normalize().as_tuple().exponent)
    return abs(hz - line_hz) < max(SAME_LINE * line_hz, min(last_digit_hz, MOST_ROUNDING * line_hz))


def read_rest_frequency(
    header: fits.Header, config: InputConfig, notes: Notes, *, is_hi: bool, has_frequencies: bool
) -> RestFrequency:
    """Frequencies give right velocities whatever the card says. Velocities cannot show whether they were made with
    it, so they are corrected only if the user gives the line."""
    card, stated_hz = _stated(header, notes, is_hi)
    if config.rest_frequency_mhz:
        line_hz = config.rest_frequency_mhz * 1e6
        _check_given(line_hz, stated_hz, notes, is_hi)
        return _with_given(line_hz, stated_hz)
    if not card:
        line_hz = _unstated(header, notes, is_hi, has_frequencies)
        return RestFrequency(line_hz, line_hz)

    name, said = line_meant(stated_hz), f"{card} gives {stated_hz / 1e6:.6f} MHz"
    if is_hi and name != "HI":
        notes.warn(NoteKind.NOT_THE_HI_LINE, f"{said}, which is not the HI line (see input.rest_frequency_mhz).")
    elif name == "HI" and not is_hi and "j" in (config.brightness_unit or text(header, "BUNIT")).lower():
        notes.warn(
            NoteKind.DOUBTFUL_REST_FREQUENCY,
            f"{said}, the HI line's, and janskys are turned into K at that. If the cube is of another line, its "
            "brightness is far too high; give that line as input.rest_frequency_mhz.",
        )
    elif name and not _is_same(stated_hz, LINES_HZ[name]):
        rest = RestFrequency(LINES_HZ[name], stated_hz, is_rounding=True)
        if has_frequencies:
            return rest
        remedy = f"input.rest_frequency_mhz={rest.line_hz / 1e6:.6f} corrects them"
        if abs(rest.shift_kms) > GALACTIC_KMS:
            remedy += f", unless that takes them from within {GALACTIC_KMS:g} km/s to beyond it"
        notes.warn(
            NoteKind.NOT_THE_HI_LINE if is_hi else NoteKind.DOUBTFUL_REST_FREQUENCY,
            f"{said}, which is not the {name} line. If the velocities were made with it, they are "
            f"{abs(rest.shift_kms):.1f} km/s off, and {remedy}.",
        )
    elif not name and (nearest := line_near(stated_hz)):
        notes.warn(
            NoteKind.DOUBTFUL_REST_FREQUENCY,
            f"{said}, and is used as it is. If {nearest} is meant, give input.rest_frequency_mhz="
            f"{LINES_HZ[nearest] / 1e6:.6f}.",
        )
    return RestFrequency(stated_hz, stated_hz)


def _is_same(hz: float, line_hz: float) -> bool:
    return abs(hz / line_hz - 1) < SAME_LINE


def _with_given(line_hz: float, stated_hz: float) -> RestFrequency:
    """A card that is exactly some known line's was not rounded, and so its velocities are right."""
    is_a_line = any(_is_same(stated_hz, hz) for hz in (line_hz, *LINES_HZ.values()))
    if is_a_line or abs(stated_hz / line_hz - 1) > MOST_MISTYPING:
        return RestFrequency(line_hz, line_hz)
    are_both_hi = line_meant(stated_hz) == line_meant(line_hz) == "HI"
    return RestFrequency(line_hz, stated_hz, is_rounding=are_both_hi or _is_rounded_from(line_hz, stated_hz))


def _check_given(hz: float, stated_hz: float, notes: Notes, is_hi: bool) -> None:
    given = f"input.rest_frequency_mhz = {hz / 1e6:.10g}"
    if name := line_near(hz):
        if not _is_same(hz, LINES_HZ[name]):
            off = f"{abs(RestFrequency(LINES_HZ[name], hz).shift_kms):.1f} km/s from the {name} line"
            notes.warn(NoteKind.DOUBTFUL_REST_FREQUENCY, f"{given} is {off}, {LINES_HZ[name] / 1e6:.6f}.")
        return
    for unit, size in WRONG_UNITS.items():
        is_the_cards = stated_hz > LEAST_HZ and abs(stated_hz / (hz * size) - 1) < MOST_MISTYPING
        if line_near(hz * size) or is_the_cards:
            raise notes.refuse(f"{given} seems to be in {unit}; in MHz it is {hz * size / 1e6:.10g}")
    if not (0.5 < hz / HI_HZ < 2 if is_hi else HI_HZ / 2 < hz < MOST_HZ):
        line = "the HI line" if is_hi else "the usual lines"
        notes.warn(NoteKind.DOUBTFUL_REST_FREQUENCY, f"{given} is far from {line}; is it in MHz?")


def _stated(header: fits.Header, notes: Notes, is_hi: bool) -> tuple[str, float]:
    """The first card that gives it, and its value in Hz; empty and 0 if none does."""
    for card in CARDS:
        if (value := number(header, card, notes, 0)) > 0:
            hz = C_KMS * 1e3 / value if card == "RESTWAV" else _in_hz(value, is_hi)
            if hz < LEAST_HZ and not is_hi:
                sentence = (
                    f"{card} = {value:g} is no line's frequency in Hz; give the line as input.rest_frequency_mhz."
                )
                notes.warn(NoteKind.DOUBTFUL_REST_FREQUENCY, sentence)
            return card, hz
    return "", 0.0


def _in_hz(value: float, is_hi: bool) -> float:
    """Programs write it in MHz or GHz too."""
    if value >= LEAST_HZ:
        return value
    readings = [value * size for size in (1e3, 1e6, 1e9)]
    return next((hz for hz in readings if line_near(hz) or (is_hi and 0.5 < hz / HI_HZ < 2)), value)


def _unstated(header: fits.Header, notes: Notes, is_hi: bool, has_frequencies: bool) -> float:
    """OBSFREQ may be the middle of the band, as in the CGPS's CO, so it only tells which line is meant."""
    observed_hz = number(header, "OBSFREQ", notes, 0)
    observed_hz = _in_hz(observed_hz, is_hi)
    if is_hi:
        if _is_same(observed_hz, HI_HZ):
            return observed_hz
        sentence = f"There is no RESTFRQ; the HI line, {HI_HZ / 1e6:.6f} MHz, is assumed."
        notes.assume(NoteKind.NO_REST_FREQUENCY, sentence)
        return HI_HZ
    if name := line_near(observed_hz):
        notes.assume(NoteKind.NO_REST_FREQUENCY, f"There is no RESTFRQ; by OBSFREQ the line is {name}.")
        return LINES_HZ[name]
    if has_frequencies or "j" in text(header, "BUNIT").lower():
        raise notes.refuse("there is no RESTFRQ, so the line is unknown", "rest_frequency_mhz=MHZ")
    notes.assume(NoteKind.NO_REST_FREQUENCY, "There is no RESTFRQ, so the line is unknown (input.rest_frequency_mhz).")
    return HI_HZ  # velocities in K can do without one
