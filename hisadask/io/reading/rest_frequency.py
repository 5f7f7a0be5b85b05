"""Which line a cube is of, from a rest frequency that may be rounded, wrong, or in another unit."""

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
SAME, NEAR, ROUNDED, MISTYPED = 7e-7, 7e-4, 5e-3, 0.03
"""Shares of a frequency. Within the first, 0.2 km/s, it is the line's. Within the second it can be no other line's,
nor within the third if it has few digits. Within the last, velocities may have been made with it by mistake."""
LEAST_HZ = 1e8


class RestFrequency(NamedTuple):
    """The line's frequency, and the one that the file's velocities were made with."""

    line_hz: float
    made_with_hz: float

    @property
    def shift_kms(self) -> float:
        """What correcting them adds to the velocities."""
        return C_KMS * (1 - self.made_with_hz / self.line_hz)


def line_near(hz: float) -> str | None:
    """The known line that a frequency must mean.

    >>> line_near(1420e6), line_near(115e9), line_near(110.3835e9)
    ('HI', '12CO (1-0)', None)
    """
    name = min(LINES_HZ, key=lambda name: abs(LINES_HZ[name] - hz))
    has_few_digits = hz == float(f"{hz:.3g}")
    return name if abs(hz / LINES_HZ[name] - 1) < (ROUNDED if has_few_digits else NEAR) else None


def read_rest_frequency(
    header: fits.Header, config: InputConfig, notes: Notes, *, is_hi: bool, has_frequencies: bool
) -> RestFrequency:
    """Frequencies give right velocities whatever the card says. Velocities cannot show whether they were made with
    it, so they are corrected only if the user gives the line."""
    card, stated_hz = _stated(header, notes, is_hi)
    if config.rest_frequency_mhz:
        line_hz = config.rest_frequency_mhz * 1e6
        _doubt_given(line_hz, notes)
        return RestFrequency(line_hz, stated_hz if SAME < abs(stated_hz / line_hz - 1) < MISTYPED else line_hz)
    if not card:
        line_hz = _unstated(header, notes, is_hi, has_frequencies)
        return RestFrequency(line_hz, line_hz)

    name, said = line_near(stated_hz), f"{card} gives {stated_hz / 1e6:.6f} MHz"
    if is_hi and name != "HI":
        notes.warn(NoteKind.NOT_THE_HI_LINE, f"{said}, which is not the HI line (see input.rest_frequency_mhz).")
    elif name == "HI" and not is_hi and "j" in (config.brightness_unit or text(header, "BUNIT")).lower():
        notes.warn(
            NoteKind.DOUBTFUL_REST_FREQUENCY,
            f"{said}, the HI line's, and janskys are turned into K at that. If the cube is of another line, its "
            "brightness is far too high; give that line as input.rest_frequency_mhz.",
        )
    elif name and abs(stated_hz / LINES_HZ[name] - 1) > SAME:
        rest = RestFrequency(LINES_HZ[name], stated_hz)
        if has_frequencies:
            return rest
        notes.warn(
            NoteKind.NOT_THE_HI_LINE if is_hi else NoteKind.DOUBTFUL_REST_FREQUENCY,
            f"{said}, which is not the {name} line. If the velocities were made with it, they are "
            f"{abs(rest.shift_kms):.1f} km/s off, and input.rest_frequency_mhz={rest.line_hz / 1e6:.6f} corrects them.",
        )
    return RestFrequency(stated_hz, stated_hz)


def _doubt_given(hz: float, notes: Notes) -> None:
    if (name := line_near(hz)) and abs(shift_kms := RestFrequency(LINES_HZ[name], hz).shift_kms) > SAME * C_KMS:
        notes.warn(
            NoteKind.DOUBTFUL_REST_FREQUENCY,
            f"input.rest_frequency_mhz is {abs(shift_kms):.1f} km/s from the {name} line, {LINES_HZ[name] / 1e6:.6f}.",
        )


def _stated(header: fits.Header, notes: Notes, is_hi: bool) -> tuple[str, float]:
    """The first card that gives it, and its value in Hz; empty and 0 if none does."""
    for card in CARDS:
        if (value := number(header, card, notes, 0)) > 0:
            return card, C_KMS * 1e3 / value if card == "RESTWAV" else _in_hz(card, value, notes, is_hi)
    return "", 0.0


def _in_hz(card: str, value: float, notes: Notes, is_hi: bool) -> float:
    """Programs write it in MHz or GHz too."""
    if value >= LEAST_HZ:
        return value
    readings = [value * size for size in (1e3, 1e6, 1e9)]
    if known := [hz for hz in readings if line_near(hz) or (is_hi and 0.5 < hz / HI_HZ < 2)]:
        return known[0]
    if not is_hi:
        sentence = f"{card} = {value:g} is no line's frequency in Hz; give the line as input.rest_frequency_mhz."
        notes.warn(NoteKind.DOUBTFUL_REST_FREQUENCY, sentence)
    return value


def _unstated(header: fits.Header, notes: Notes, is_hi: bool, has_frequencies: bool) -> float:
    """OBSFREQ may be the middle of the band, as in the CGPS's CO, so it only tells which line is meant."""
    observed_hz = number(header, "OBSFREQ", notes, 0)
    observed_hz = _in_hz("OBSFREQ", observed_hz, Notes(""), is_hi)
    if is_hi:
        if abs(observed_hz / HI_HZ - 1) < SAME:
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
