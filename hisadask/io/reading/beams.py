"""The beam: from cards, numbered cards, a CASA table, HISTORY, or what is known of the CGPS."""

import re
import warnings
from typing import NamedTuple

import numpy as np
from astropy import units
from astropy.io import fits

from hisadask.io.reading.hdus import history, number, value_of
from hisadask.io.reading.notes import Notes
from hisadask.io.reading.sky_axes import SkyGrid, is_cgps
from hisadask.note_kinds import NoteKind

CGPS_BEAM_DEG = 58 / 3600
BEAM_PIXELS = (0.2, 50.0)
"""No image has a beam outside these; under 0.8 it is warned of."""
OUTLYING_BEAM = 5.0
NO_BEAMS = np.empty((0, 3))
REMEDY = "beam_arcmin=FWHM"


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
        return NO_BEAMS
    except (OSError, TypeError, ValueError) as error:
        raise notes.refuse(f"the BEAMS table cannot be read ({error})", REMEDY) from None
    if len(table) != channels:
        raise notes.refuse(f"the BEAMS table has {len(table)} beams for {channels} channels", REMEDY)
    return table


def read_numbered_beams(header: fits.Header, channels: int, notes: Notes) -> np.ndarray:
    """The same from the cards BMAJ1, BMIN1, BPA1, BMAJ2 and so on, counted from 1 or from 0; NaN where they lack."""
    found = [match for key in header if (match := re.fullmatch(r"(BMAJ|BMIN|BPA)_?(\d+)", key))]
    numbers = [int(match[2]) for match in found if match[1] == "BMAJ"]
    if not numbers:
        return NO_BEAMS
    first = min(1, *numbers)
    if max(numbers) - first >= channels:
        raise notes.refuse(
            f"the numbered beam cards run to BMAJ{max(numbers)}, but there are {channels} channels", REMEDY
        )

    table = np.full((channels, 3), np.nan)
    for match in found:
        if 0 <= int(match[2]) - first < channels and isinstance(value := value_of(header, match[0]), int | float):
            table[int(match[2]) - first, ("BMAJ", "BMIN", "BPA").index(match[1])] = value
    if not any(match[1] == "BMIN" for match in found):
        table[:, 1] = table[:, 0]
    notes.assume(NoteKind.BEAMS_FROM_CARDS, f"Each channel's beam is that of its numbered cards, from BMAJ{first}.")
    return table


def read_beam(header: fits.Header, sky: SkyGrid, notes: Notes) -> Beam | None:
    """The one beam that a header gives or implies."""
    for major, minor in (("BMAJ", "BMIN"), ("BMMAX", "BMMIN"), ("BMMAJ", "BMMIN")):
        if (size := number(header, major, notes, 0, REMEDY)) > 0:
            beam = Beam(
                size, abs(number(header, minor, notes, 0, REMEDY)) or size, number(header, "BPA", notes, 0, REMEDY)
            )
            return checked(beam, f"{major} and {minor}", sky, notes)
    value = r"\s*([-+]?[\d.]+(?:E[-+]?\d+)?)\s*"
    if found := re.findall(rf"AIPS\s+CLEAN BMAJ={value}BMIN={value}BPA={value}", history(header)):
        notes.assume(NoteKind.BEAM_FROM_HISTORY, "The beam is that of the last AIPS CLEAN line in HISTORY.")
        return checked(Beam(*map(float, found[-1])), "BMAJ and BMIN in HISTORY", sky, notes)
    if of_model := re.search(rf"The model's beam is{value}arcmin", history(header)):
        size = float(of_model[1]) / 60
        return checked(Beam(size, size, 0.0), "the words of HISTORY", sky, notes)
    if is_cgps(header):
        middle = sky.wcs.pixel_to_world(sky.shape[1] / 2, sky.shape[0] / 2)
        equatorial = middle.icrs
        north = equatorial.directional_offset_by(0 * units.deg, 1 * units.arcmin)
        notes.assume(NoteKind.CGPS_BEAM, 'The beam is the CGPS\'s 58" x 58" cosec(dec).')
        major_deg = CGPS_BEAM_DEG / max(0.2, abs(float(np.sin(equatorial.dec))))
        return Beam(major_deg, CGPS_BEAM_DEG, float(middle.position_angle(north).deg))
    return None


def checked(beam: Beam, source: str, sky: SkyGrid, notes: Notes) -> Beam:
    """The beam, if an image with these pixels can have it."""
    pixels = np.array(beam[:2]) * 60 / max(sky.pixel_arcmin())
    described = f"{source} give a beam of {beam.major * 60:.3g}' x {beam.minor * 60:.3g}'"
    if not _is_possible(np.array([beam]), sky)[0]:
        raise notes.refuse(f"{described}, which pixels of {max(sky.pixel_arcmin()):.3g}' cannot have", REMEDY)
    if pixels.max() < 0.8:
        notes.warn(
            NoteKind.SMALL_BEAM, f"{described}, which is under a pixel; if that is wrong, set input.beam_arcmin."
        )
    return beam


def sound_beams(table: np.ndarray, sky: SkyGrid, notes: Notes) -> np.ndarray:
    """A table of beams with NaN rows where they are missing, placeholders or impossible."""
    sound = _is_possible(table, sky)
    if not sound.any():
        raise notes.refuse("no channel has a possible beam in the BEAMS table or the numbered BMAJ cards", REMEDY)
    size = np.log(np.where(sound, table[:, 0] * table[:, 1], 1)) / 2
    sound &= abs(size - np.median(size[sound])) < np.log(OUTLYING_BEAM)
    return np.where(sound[:, None], np.nan_to_num(table, posinf=0, neginf=0), np.nan)


def _is_possible(table: np.ndarray, sky: SkyGrid) -> np.ndarray:
    low, high = BEAM_PIXELS[0] * min(sky.pixel_arcmin()), BEAM_PIXELS[1] * max(sky.pixel_arcmin())
    return ((table[:, :2] * 60 >= low) & (table[:, :2] * 60 <= high)).all(axis=1)
