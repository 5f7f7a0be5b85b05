"""The factor that turns a file's numbers into kelvin."""

import re

import numpy as np
from astropy import units

from hisadask.io.reading.notes import Notes
from hisadask.note_kinds import NoteKind


def kelvin_per_unit(unit: str, beams: np.ndarray, frequency_hz: np.ndarray, notes: Notes) -> np.ndarray:
    """The factor for each channel. ``beams`` has a row of (major, minor) degrees for each, one for all, or none."""
    if not unit:
        raise notes.refuse("the header has no BUNIT", "brightness_unit=K (or mK, or Jy/beam)")
    squeezed = re.sub(r"[\s_.*^{}()\[\],-]", "", unit.lower())
    if match := re.fullmatch(
        r"(m|milli)?(?:deg(?:rees?)?)?k(?:elvins?)?(t?(?:b|mb|a|astar|r)|brightness\w*)?", squeezed
    ):
        if match[2] in ("ta", "a", "tastar", "astar"):
            notes.warn(
                NoteKind.ANTENNA_TEMPERATURE,
                f"BUNIT = {unit!r} is antenna temperature, but the cuts in K assume brightness.",
            )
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
