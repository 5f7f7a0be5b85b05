"""A user's list of places on the sky and in velocity, such as molecular clouds."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Table

from hisadask.errors import HisaError, warn
from hisadask.io.reading import equatorial
from hisadask.io.reading.frames import FRAME_KEY, frame_of, to_lsr_kms
from hisadask.io.reading.table_files import TextTable, text_table
from hisadask.io.reading.user_tables import ColumnSpec, has_columns, read_columns
from hisadask.note_kinds import NoteKind
from hisadask.sampling import FWHM_PER_SIGMA

OF_CATALOGUES = ("cloud_name", "source_name", "cloud_id", "source_id", "gname", "grsmc", "mwisp", "seq")
NAME_ALIASES = ("id", "source", "cloud", "feature", "object", "designation", *OF_CATALOGUES)
NAME = ColumnSpec("name", NAME_ALIASES)
GALACTIC = (
    ColumnSpec(
        "glon",
        ("l", "lon", "gal_lon", "longitude", "galactic_longitude", "glong", "gal_l", "l_cen", "lcen", "l_peak"),
        "deg",
        unstated="deg",
    ),
    ColumnSpec(
        "glat",
        ("b", "lat", "gal_lat", "latitude", "galactic_latitude", "gal_b", "b_cen", "bcen", "b_peak"),
        "deg",
        unstated="deg",
    ),
)
IN_THE_LSR = ("vlsr", "v_lsr", "velocity_lsr", "lsr_velocity", "vlsrk", "vel_lsr")
OF_THE_LINE = ("vel", "v", "vcent", "vcen", "v_cen", "v_cent", "vpeak", "v_peak")
HELIOCENTRIC = ("vhel", "v_hel", "vhelio", "v_helio", "hrv", "vbary", "v_bary")
VELOCITY = ColumnSpec("velocity", (*IN_THE_LSR, *OF_THE_LINE, *HELIOCENTRIC), "km/s", unstated="km/s")
WIDTH_ALIASES = ("fwhm", "line_fwhm", "linewidth", "line_width", "dv", "delv", "delta_v", "deltav", "vfwhm")
OPTIONAL = (
    ColumnSpec("name", NAME_ALIASES, is_required=False),
    ColumnSpec("radius", ("r", "rad", "rang", "r_ang", "reff", "r_eff"), "arcmin", False, akin=("size", "diam")),
    ColumnSpec("major", ("maj", "major_axis", "fwhm_major"), "arcmin", False, akin=None),
    ColumnSpec("minor", ("min", "minor_axis", "fwhm_minor"), "arcmin", False, akin=None),
    ColumnSpec("angle", ("pa", "position_angle"), "deg", False, "deg", akin=None),
    ColumnSpec("width", WIDTH_ALIASES, "km/s", False, "km/s"),
    ColumnSpec("dispersion", ("sigmav", "sigma_v", "sigv", "sig_v", "v_rms", "vrms"), "km/s", False, "km/s", akin=None),
    ColumnSpec(FRAME_KEY, is_required=False),
)
ALL_COLUMNS = (*GALACTIC, *equatorial.IN_ONE_COLUMN, VELOCITY, *OPTIONAL)
USUAL_RADIUS_ARCMIN, USUAL_WIDTH_KMS = 3.0, 2.5
PLACE_LIMITS = {"glon": (-360, 720), "glat": (-90, 90), "velocity": (-1000, 1000)}
SIZE_LIMITS = {
    "radius": (1e-3, 120.0),
    "major": (2e-3, 240.0),
    "minor": (2e-3, 240.0),
    "angle": (-360.0, 360.0),
    "width": (0.01, 30.0),
    "dispersion": (0.005, 12.7),
}
"""In degrees, km/s and arcmin. A value beyond them is in another unit, or stands for none."""


def has_positions(listed: TextTable, *more: ColumnSpec) -> bool:
    """Whether a table is such a list, with some more columns."""
    return has_columns(listed, (*_sky_columns(listed), VELOCITY, *more))


def read_positions(source: Any, *more: ColumnSpec, columns: Mapping[str, str] | None = None) -> Table:
    """``name``, ``glon``, ``glat``, an LSR ``velocity``, the line's FWHM ``width`` in km/s, and ``place``.

    The outline is there both as ``radius``, and as the FWHMs ``major`` and ``minor``, in arcmin, with ``angle`` in
    degrees. A row that has no usable position or velocity has NaN there.
    """
    listed = text_table(source, columns)
    table = read_columns(listed, (*_sky_columns(listed), VELOCITY, *OPTIONAL, *more))
    if "ra" in table.colnames:
        table["glon"], table["glat"] = equatorial.galactic_of(table, "1950" in _said_of("ra", table, listed))
    _check_places(table)
    _add_sizes(table)
    names = table["name"].data if "name" in table.colnames else np.full(len(table), "")
    table["name"] = np.where(names == "", table["place"].data, names)
    table["glon"] %= 360

    frame, said = frame_of(table), _said_of("velocity", table, listed)
    if re.search(r"helio|v_?hel|bary|hrv", said) and "lsr" not in said:
        frame = "BARYCENT"
    if frame != "LSRK":
        table["velocity"] += to_lsr_kms(frame, table["glon"].data, table["glat"].data)
    table.meta[FRAME_KEY] = "LSRK"
    return table


def _sky_columns(listed: TextTable) -> tuple[ColumnSpec, ...]:
    forms = GALACTIC, equatorial.IN_PARTS, equatorial.IN_ONE_COLUMN
    if "ra" in listed.named:
        return equatorial.IN_ONE_COLUMN
    return next((form for form in forms if has_columns(listed, form)), GALACTIC)


def _said_of(key: str, table: Table, listed: TextTable) -> str:
    """A column's heading and description."""
    heading = table.meta["headings"][key].text
    return f"{heading} {listed.descriptions.get(heading, '')}".lower()


def _fault(table: Table, key: str, row: int, least: float, most: float) -> str:
    value = table[key][row]
    cause = "is missing" if np.isnan(value) else f"is {value:g}, not from {least:g} to {most:g}; is its unit right?"
    return f"{table.meta['source']}: {table['place'][row]}: the {key} {cause}"


def _check_places(table: Table) -> None:
    """A bad value costs its row. If most of a column is out of range, so may the rest be, and the list is refused."""
    for key, (least, most) in PLACE_LIMITS.items():
        is_odd = (table[key] < least) | (table[key] > most)
        is_bad = is_odd | np.isnan(table[key])
        if not is_bad.any():
            continue
        fault = _fault(table, key, int(np.argmax(is_odd if is_odd.any() else is_bad)), least, most)
        if is_odd.sum() > (~is_bad).sum() or is_bad.all():
            raise HisaError(fault)
        warn(NoteKind.ROWS_LEFT_OUT, f"{fault} ({is_bad.sum()} of {len(table)} rows have no usable {key})")
        table[key][is_bad] = np.nan


def _size(table: Table, key: str) -> np.ndarray:
    """NaN where it is not given, or cannot be right."""
    if key not in table.colnames:
        return np.full(len(table), np.nan)
    values, (least, most) = table[key].data, SIZE_LIMITS[key]
    is_odd = (values < least) | (values > most)
    if is_odd.any():
        fault = _fault(table, key, int(is_odd.argmax()), least, most)
        if 2 * (values > most).sum() > np.isfinite(values).sum():
            is_odd = np.ones(len(table), bool)
        warn(NoteKind.UNREAD_CELLS, f"{fault} It is not read in {is_odd.sum()} of {len(table)} rows.")
    return np.where(is_odd, np.nan, values)


def _first_known(*choices: np.ndarray | float) -> np.ndarray:
    values = np.asarray(choices[0])
    for choice in choices[1:]:
        values = np.where(np.isnan(values), choice, values)
    return values


def _add_sizes(table: Table) -> None:
    radius, major, minor = (_size(table, key) for key in ("radius", "major", "minor"))
    table["major"] = _first_known(major, 2 * radius, minor, 2 * USUAL_RADIUS_ARCMIN)
    table["minor"] = _first_known(minor, table["major"].data)
    table["radius"] = _first_known(radius, np.sqrt(table["major"].data * table["minor"].data) / 2)
    table["angle"] = _first_known(_size(table, "angle"), 0.0)
    of_dispersion = FWHM_PER_SIGMA * _size(table, "dispersion")
    table["width"] = _first_known(_size(table, "width"), of_dispersion, USUAL_WIDTH_KMS)
