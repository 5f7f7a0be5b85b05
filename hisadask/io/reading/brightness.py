"""The factor that turns a file's numbers into kelvin."""

import re

import numpy as np
from astropy import units
from astropy.io import fits

from hisadask.io.reading.hdus import text
from hisadask.io.reading.notes import Notes
from hisadask.note_kinds import NoteKind

ANTENNA_SCALE = re.compile(r"\bT_?A(star)?\b|antenna", re.IGNORECASE)


def check_temperature_scale(header: fits.Header, notes: Notes, is_hi: bool) -> None:
    """Warn of antenna temperatures that a header states elsewhere than in the value of BUNIT."""
    if any(note.kind == NoteKind.ANTENNA_TEMPERATURE for note in notes.warnings):
        return
    for card in ("TEMPSCAL", "TSCALE", "BTYPE"):
        if ANTENNA_SCALE.search(text(header, card)):
            return _warn_of_antenna_scale(f"{card} = {text(header, card)!r}", notes, is_hi)
    comment = header.comments["BUNIT"] if "BUNIT" in header and "TEMPSCAL" not in header else ""
    if ANTENNA_SCALE.search(comment) and not re.search(r"mb|main", comment + text(header, "BUNIT"), re.IGNORECASE):
        _warn_of_antenna_scale(f"BUNIT, by its comment {comment!r},", notes, is_hi)


def _warn_of_antenna_scale(card: str, notes: Notes, is_hi: bool) -> None:
    need = "the cuts in K assume brightness" if is_hi else "N(H2) needs T_mb"
    sentence = f"{card} is antenna temperature, but {need}; divide the cube by the main-beam efficiency."
    notes.warn(NoteKind.ANTENNA_TEMPERATURE, sentence)


def kelvin_per_unit(
    unit: str, beams: np.ndarray, frequency_hz: np.ndarray, notes: Notes, is_hi: bool = True
) -> np.ndarray:
    """The factor for each channel. ``beams`` has a row of (major, minor) degrees for each, one for all, or none."""
    if not unit:
        raise notes.refuse("the header has no BUNIT", "brightness_unit=K (or mK, or Jy/beam)")
    squeezed = re.sub(r"[\s_.*^{}()\[\],-]", "", unit.lower())
    if match := re.fullmatch(
        r"(m|milli)?(?:deg(?:rees?)?)?k(?:elvins?)?(t?(?:b|mb|a|astar|r)|brightness\w*)?", squeezed
    ):
        if match[2] in ("ta", "a", "tastar", "astar"):
            _warn_of_antenna_scale(f"BUNIT = {unit!r}", notes, is_hi)
        return np.full(len(frequency_hz), 1e-3 if match[1] else 1.0)
    if match := re.fullmatch(
        r"(m|milli|u|micro)?(?:jy|janskys?)(?:(?:/|per)(?:beam|bm)|beam1)|beam1(m|u)?jy", squeezed
    ):
        if not len(beams):
            raise notes.refuse(f"BUNIT = {unit!r}, but there is no BMAJ card or BEAMS table", "beam_arcmin=FWHM")
        jansky = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "micro": 1e-6}[match[1] or match[2] or ""]
        area = np.where(beams[:, 1] > 0, np.pi / (4 * np.log(2)) * beams[:, 0] * beams[:, 1], np.nan) * units.deg**2
        notes.assume(
            NoteKind.JANSKYS_CONVERTED, f"{unit} is turned into K by the Rayleigh-Jeans law, channel by channel."
        )
        return (jansky * units.Jy / area).to_value(units.K, units.brightness_temperature(frequency_hz * units.Hz))
    raise notes.refuse(f"BUNIT = {unit!r} is not K, mK or Jy/beam", "brightness_unit=K (or mK, or Jy/beam)")
