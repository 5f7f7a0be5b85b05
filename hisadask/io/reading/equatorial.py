"""Right ascension and declination in a user's table: decimal, sexagesimal, or in the CDS's seven columns."""

import re

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from hisadask.errors import HisaError
from hisadask.io.reading.cell_numbers import PLAIN, as_digits
from hisadask.io.reading.headings import ColumnSpec, factor_between

EQUINOXES = ("", "j2000", "_j2000", "2000", "_2000", "_icrs", "deg", "b1950", "_b1950", "1950", "_1950")
RA_NAMES = tuple(f"ra{ending}" for ending in EQUINOXES)
DEC_NAMES = tuple(name + ending for ending in EQUINOXES for name in ("dec", "de"))
IN_ONE_COLUMN = (
    ColumnSpec("ra", (*RA_NAMES, "right_ascension", "alpha_j2000"), unstated="deg, or h:m:s"),
    ColumnSpec("dec", (*DEC_NAMES, "declination", "delta_j2000"), unstated="deg, or d:m:s"),
)
IN_PARTS = (
    ColumnSpec("ra", ("rah",)),
    ColumnSpec("ra_minutes", ("ram",)),
    ColumnSpec("ra_seconds", ("ras",), is_required=False),
    ColumnSpec("dec_sign", ("de",)),
    ColumnSpec("dec", ("ded",)),
    ColumnSpec("dec_minutes", ("dem",)),
    ColumnSpec("dec_seconds", ("des",), is_required=False),
)
SEXAGESIMAL = re.compile(r"([-+]?) ?(\d+)([^\d.]+)(\d+(?:\.\d*)?)(?:[^\d.]+(\d+(?:\.\d*)?))?[^\d.]*")


def galactic_of(table: Table, is_b1950: bool) -> tuple[np.ndarray, np.ndarray]:
    """l and b of the columns that ``read_columns`` found; NaN where a cell cannot be read."""
    ra, dec = (_degrees(table, key) for key in ("ra", "dec"))
    is_known = (ra >= 0) & (ra <= 360) & (abs(dec) <= 90)
    glon, glat = np.full((2, len(table)), np.nan)
    galactic = SkyCoord(ra[is_known], dec[is_known], unit="deg", frame="fk4" if is_b1950 else "icrs").galactic
    glon[is_known], glat[is_known] = galactic.l.deg, galactic.b.deg
    return glon, glat


def _degrees(table: Table, key: str) -> np.ndarray:
    cells, heading = table[key].tolist(), table.meta["headings"][key]
    if f"{key}_minutes" in table.colnames:
        parts = [name for name in (key, f"{key}_minutes", f"{key}_seconds") if name in table.colnames]
        cells = [" ".join(row).strip() for row in table.iterrows(*parts)]
    if key == "dec" and "dec_sign" in table.colnames:
        cells = [sign + cell for sign, cell in zip(table["dec_sign"].tolist(), cells, strict=True)]
    texts = [as_digits(cell).replace(",", ".") for cell in cells]
    decimal_deg = factor_between(heading.unit.partition(",")[0] or "deg", "deg")
    if decimal_deg is None and any(map(PLAIN.fullmatch, texts)):
        raise HisaError(f"{table.meta['source']}: {heading.text!r} has decimal numbers in {heading.unit}, not in deg")
    return np.array([_angle_deg(text, decimal_deg or 1.0, key == "ra") for text in texts], float)


def _angle_deg(text: str, decimal_deg: float, may_be_hours: bool) -> float:
    """Sexagesimal right ascension is in hours, unless it is marked as degrees.

    >>> _angle_deg("-00:30:00", 1, False), _angle_deg("18h30m", 1, True)
    (-0.5, 277.5)
    """
    if PLAIN.fullmatch(text) and "d" not in text.lower():
        return float(text) * decimal_deg
    if not (parts := SEXAGESIMAL.fullmatch(text)):
        return np.nan
    sign, whole, mark, minutes, seconds = parts.groups(default="0")
    if float(minutes) >= 60 or float(seconds) > 60:
        return np.nan
    size = float(whole) + float(minutes) / 60 + float(seconds) / 3600
    is_hours = may_be_hours and mark.strip() not in ("d", "\N{DEGREE SIGN}")
    return (-size if sign == "-" else size) * (15 if is_hours else 1)
