"""Right ascension and declination in a user's table: decimal, sexagesimal, or in the CDS's seven columns."""

import re

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from hisadask.errors import HisaError, warn
from hisadask.io.reading.cell_numbers import PLAIN, are_nines, as_digits
from hisadask.io.reading.headings import ColumnSpec, bare_name, factor_between, words_of
from hisadask.note_kinds import NoteKind

EQUINOXES = ("", "j2000", "_j2000", "2000", "_2000", "_icrs", "deg", "b1950", "_b1950", "1950", "_1950")
RA_NAMES = tuple(name + ending for ending in EQUINOXES for name in ("ra", "r_a"))
DEC_NAMES = tuple(name + ending for ending in EQUINOXES for name in ("dec", "de", "decl"))
IN_ONE_COLUMN = (
    ColumnSpec("ra", (*RA_NAMES, "right_ascension", "alpha_j2000"), may_be_sexagesimal=True),
    ColumnSpec("dec", (*DEC_NAMES, "declination", "delta_j2000"), may_be_sexagesimal=True),
)
IN_PARTS = (
    ColumnSpec("ra", ("rah",)),
    ColumnSpec("ra_minutes", ("ram",)),
    ColumnSpec("ra_seconds", ("ras",), is_required=False),
    ColumnSpec("dec_sign", ("de",), is_required=False),
    ColumnSpec("dec", ("ded",)),
    ColumnSpec("dec_minutes", ("dem",)),
    ColumnSpec("dec_seconds", ("des",), is_required=False),
)
EQUINOX = ColumnSpec("equinox", is_required=False, akin=None)
HOUR_MARKS = "h\N{MODIFIER LETTER SMALL H}"
DEGREE_MARKS = "d\N{DEGREE SIGN}\N{MASCULINE ORDINAL INDICATOR}\N{MODIFIER LETTER SMALL D}"
MINUTE_MARKS = "m'\N{PRIME}\N{RIGHT SINGLE QUOTATION MARK}\N{MODIFIER LETTER SMALL M}"
SECOND_MARKS = "s\"'\N{PRIME}\N{DOUBLE PRIME}\N{RIGHT DOUBLE QUOTATION MARK}\N{MODIFIER LETTER SMALL S}"
SEXAGESIMAL = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<whole>\d+) ?(?P<mark>[: {HOUR_MARKS}{DEGREE_MARKS}]) *(?P<minutes>\d+(?:\.\d*)?)"
    rf"(?: ?[{MINUTE_MARKS}]?| ?[: {MINUTE_MARKS}] *(?P<seconds>\d+(?:\.\d*)?)[{SECOND_MARKS}]{{0,2}})"
)
MARK_BEFORE_THE_POINT = re.compile(rf"(?<=\d)([{SECOND_MARKS}{MINUTE_MARKS}]{{1,2}})(\.\d+)$")
"""As journals print ``54s.1``."""


def galactic_of(table: Table, is_b1950: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """l and b of the columns that ``columns_of`` found; NaN where a cell cannot be read."""
    ra, dec = (_degrees(table, key) for key in ("ra", "dec"))
    is_known = (ra >= 0) & (ra <= 360) & (abs(dec) <= 90)
    glon, glat = np.full((2, len(table)), np.nan)
    for frame, rows in (("fk4", is_known & is_b1950), ("icrs", is_known & ~is_b1950)):
        if rows.any():
            galactic = SkyCoord(ra[rows], dec[rows], unit="deg", frame=frame).galactic
            glon[rows], glat[rows] = galactic.l.deg, galactic.b.deg
    return glon, glat


def _degrees(table: Table, key: str) -> np.ndarray:
    heading, source = table.meta["headings"][key], table.meta["source"]
    texts = [MARK_BEFORE_THE_POINT.sub(r"\2\1", as_digits(cell).replace(",", ".")) for cell in _joined(table, key)]
    decimal_deg = factor_between(heading.unit or (_unit_of_bare_ra(table, texts) if key == "ra" else "deg"), "deg")
    if decimal_deg is None and any(map(PLAIN.fullmatch, texts)):
        raise HisaError(f"{source}: {heading.text!r} has decimal numbers in {heading.unit}, not in deg")
    in_hours = key == "ra"
    if in_hours and heading.unit in ("deg", "d:m:s"):
        unmarked = [parts for parts in map(SEXAGESIMAL.fullmatch, texts) if parts and parts["mark"] in ": "]
        if unmarked and max(int(parts["whole"]) for parts in unmarked) < 24 and heading.unit == "deg":
            raise HisaError(f"{source}: {unmarked[0][0]!r} under {heading.text!r} may be hours; head it RA (h:m:s)")
        in_hours = False
    degrees = np.array([_angle_deg(text, decimal_deg or 1.0, in_hours) for text in texts], float)
    if any(texts) and np.isnan(degrees).all():
        cell = next(filter(None, texts))[:40]
        raise HisaError(f"{source}: {cell!r} under {heading.text!r} is no angle; write it as 18:45:54.1 or -02:28:30")
    return degrees


def _unit_of_bare_ra(table: Table, texts: list[str]) -> str:
    """That of its decimal numbers. If none is over 24, nothing shows it: the Galactic plane crosses 0 to 24 degrees."""
    heading = table.meta["headings"]["ra"].text
    if "ra_minutes" in table.colnames:
        return "hourangle"
    decimals = np.array([float(text) for text in texts if PLAIN.fullmatch(text) and "d" not in text.lower()])
    angles = decimals[(decimals >= 0) & (decimals <= 360) & ~are_nines(decimals)]
    if len(angles) and angles.max() <= 24 and not words_of(bare_name(heading)).endswith("deg"):
        remedy = f"head it RA (deg) or RA (h), or give --column 'ra={bare_name(heading)}[UNIT]'"
        raise HisaError(f"{table.meta['source']}: {angles[0]:g} under {heading!r} may be hours or degrees; {remedy}")
    return "deg"


def _joined(table: Table, key: str) -> list[str]:
    """The cells of an angle, which may be parted over several columns."""
    parts = [name for name in (key, f"{key}_minutes", f"{key}_seconds") if name in table.colnames]
    cells = [" ".join(row).strip() for row in table.iterrows(*parts)]
    if key == "dec" and "dec_sign" in table.colnames:
        return [sign + cell for sign, cell in zip(table["dec_sign"].tolist(), cells, strict=True)]
    if key == "dec" and len(parts) > 1 and "0" in table[key].tolist():
        doubt = "a declination of 0 degrees is taken as north; if a spreadsheet dropped its minus, add a column DE-"
        warn(NoteKind.DOUBTFUL_COLUMN, f"{table.meta['source']}: {doubt}.")
    return cells


def _angle_deg(text: str, decimal_deg: float, in_hours: bool) -> float:
    """``in_hours`` is for a sexagesimal angle that is not marked as hours or degrees.

    >>> _angle_deg("-00:30:00", 1, False), _angle_deg("18h30m", 1, True), _angle_deg("6:45:54 PM", 1, True)
    (-0.5, 277.5, nan)
    """
    if PLAIN.fullmatch(text) and "d" not in text.lower():
        return float(text) * decimal_deg
    if not (parts := SEXAGESIMAL.fullmatch(text)):
        return np.nan
    sign, whole, mark, minutes, seconds = parts.groups(default="0")
    if float(minutes) >= 60 or float(seconds) > 60:
        return np.nan
    size = float(whole) + float(minutes) / 60 + float(seconds) / 3600
    is_hours = mark in HOUR_MARKS or (in_hours and mark not in DEGREE_MARKS)
    return (-size if sign == "-" else size) * (15 if is_hours else 1)
