"""The beam, and the factor that turns a file's numbers into kelvin."""

import re
import warnings
from typing import NamedTuple

import numpy as np
from astropy import units
from astropy.io import fits

from hisadask.reading.hdus import number
from hisadask.reading.notes import Notes
from hisadask.reading.sky_axes import SkyGrid, is_cgps

CGPS_BEAM_DEG = 58 / 3600
WIDEST_BEAM_PIXELS = 50


class Beam(NamedTuple):
    """FWHM and position angle in degrees."""

    major: float
    minor: float
    angle: float


def read_beam_table(path: str, channels: int, notes: Notes) -> np.ndarray:
    """(major, minor, angle) in degrees for each channel, from a CASA BEAMS extension."""
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
            rows, columns = hdus["BEAMS"].data, hdus["BEAMS"].columns
            sizes = [rows[name] * units.Unit(columns[name].unit or "arcsec").to("deg") for name in ("BMAJ", "BMIN")]
            table = np.column_stack([*sizes, rows["BPA"]]).astype(float)
            first = rows["POL"] == rows["POL"].min() if "POL" in columns.names else np.ones(len(rows), bool)
            table = table[first][np.argsort(rows["CHAN"][first]) if "CHAN" in columns.names else slice(None)]
    except KeyError:
        return np.empty((0, 3))
    except (OSError, TypeError, ValueError) as error:
        raise notes.refuse(f"the BEAMS table cannot be read ({error})", "beam_arcmin=FWHM") from None
    if len(table) != channels:
        raise notes.refuse(f"the BEAMS table has {len(table)} beams for {channels} channels", "beam_arcmin=FWHM")
    return table


def read_beam(header: fits.Header, sky: SkyGrid, notes: Notes) -> Beam | None:
    """The beam that a header gives or implies."""
    for major, minor in (("BMAJ", "BMIN"), ("BMMAX", "BMMIN"), ("BMMAJ", "BMMIN")):
        if (size := number(header, major, notes, 0)) > 0:
            if size * 60 > WIDEST_BEAM_PIXELS * max(sky.pixel_arcmin()):
                raise notes.refuse(f"{major} = {size:g} degrees is too wide for these pixels", "beam_arcmin=FWHM")
            return Beam(size, abs(number(header, minor, notes, 0)) or size, number(header, "BPA", notes, 0))
    value = r"\s*([-+]?[\d.]+(?:E[-+]?\d+)?)\s*"
    if found := re.findall(rf"AIPS\s+CLEAN BMAJ={value}BMIN={value}BPA={value}", history(header)):
        notes.assumptions.append("The beam is that of the last AIPS CLEAN line in HISTORY.")
        return Beam(*map(float, found[-1]))
    if is_cgps(header):
        middle = sky.wcs.pixel_to_world(sky.shape[1] / 2, sky.shape[0] / 2)
        equatorial = middle.icrs
        north = equatorial.directional_offset_by(0 * units.deg, 1 * units.arcmin)
        notes.assumptions.append('The beam is the CGPS\'s 58" x 58" cosec(dec).')
        major_deg = CGPS_BEAM_DEG / max(0.2, abs(float(np.sin(equatorial.dec))))
        return Beam(major_deg, CGPS_BEAM_DEG, float(middle.position_angle(north).deg))
    return None


def history(header: fits.Header) -> str:
    """All HISTORY cards as one line."""
    return " ".join(str(card.value).strip() for card in header.cards if card.keyword == "HISTORY")


def kelvin_per_unit(unit: str, beams: np.ndarray, frequency_hz: np.ndarray, notes: Notes) -> np.ndarray:
    """The factor for each channel. ``beams`` has a row of (major, minor) degrees for each, one for all, or none."""
    if not unit:
        raise notes.refuse("the header has no BUNIT", "brightness_unit=K (or mK, or Jy/beam)")
    squeezed = re.sub(r"[\s_.*^{}()\[\],-]", "", unit.lower())
    if match := re.fullmatch(
        r"(m|milli)?(?:deg(?:rees?)?)?k(?:elvins?)?(t?(?:b|mb|a|astar|r)|brightness\w*)?", squeezed
    ):
        if match[2] in ("ta", "a", "tastar", "astar"):
            notes.warnings.append(f"BUNIT = {unit!r} is antenna temperature, but the cuts in K assume brightness.")
        return np.full(len(frequency_hz), 1e-3 if match[1] else 1.0)
    if match := re.fullmatch(
        r"(m|milli|u|micro)?(?:jy|janskys?)(?:(?:/|per)(?:beam|bm)|beam1)|beam1(m|u)?jy", squeezed
    ):
        if not len(beams):
            raise notes.refuse(f"BUNIT = {unit!r}, but there is no BMAJ card or BEAMS table", "beam_arcmin=FWHM")
        jansky = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "micro": 1e-6}[match[1] or match[2] or ""]
        area = np.where(beams[:, 1] > 0, np.pi / (4 * np.log(2)) * beams[:, 0] * beams[:, 1], np.nan) * units.deg**2
        notes.assumptions.append(f"{unit} is turned into K by the Rayleigh-Jeans law, channel by channel.")
        return (jansky * units.Jy / area).to_value(units.K, units.brightness_temperature(frequency_hz * units.Hz))
    raise notes.refuse(f"BUNIT = {unit!r} is not K, mK or Jy/beam", "brightness_unit=K (or mK, or Jy/beam)")
