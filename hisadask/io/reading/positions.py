"""A user's list of places on the sky and in velocity, such as molecular clouds."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table

from hisadask.errors import HisaError, warn
from hisadask.io.reading import equatorial, stated_frames
from hisadask.io.reading.cell_numbers import LEAST_PLACEHOLDER_VELOCITY, are_nines
from hisadask.io.reading.frames import FRAME_KEY, to_lsr_kms
from hisadask.io.reading.headings import factor_between
from hisadask.io.reading.table_files import TextTable, text_table
from hisadask.io.reading.table_layout import headings_in
from hisadask.io.reading.user_tables import ColumnSpec, columns_of, has_columns, tell_columns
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
        default_unit="deg",
    ),
    ColumnSpec(
        "glat",
        ("b", "lat", "gal_lat", "latitude", "galactic_latitude", "gal_b", "b_cen", "bcen", "b_peak"),
        "deg",
        default_unit="deg",
    ),
)
IN_THE_LSR = ("vlsr", "v_lsr", "velocity_lsr", "lsr_velocity", "vlsrk", "vel_lsr")
OF_THE_LINE = ("vel", "vcent", "vcen", "v_cen", "v_cent", "vpeak", "v_peak")
HELIOCENTRIC = ("vhel", "v_hel", "vhelio", "v_helio", "hrv", "vbary", "v_bary")
OF_STARS = ("rv", "vrad", "v_rad", "radial_vel")
VELOCITY = ColumnSpec(
    "velocity", (*IN_THE_LSR, *OF_THE_LINE, *HELIOCENTRIC, "v"), "km/s", default_unit="km/s", likelier=OF_STARS
)
"""A bare V comes last, as it may be a magnitude."""
WIDTH_ALIASES = ("fwhm", "line_fwhm", "linewidth", "line_width", "dv", "delv", "delta_v", "deltav", "vfwhm")
WIDTH = ColumnSpec("width", WIDTH_ALIASES, "km/s", is_required=False, default_unit="km/s", vague=("width", "fwhm"))
OPTIONAL = (
    ColumnSpec("name", NAME_ALIASES, is_required=False),
    ColumnSpec(
        "radius", ("r", "rad", "rang", "r_ang", "reff", "r_eff"), "arcmin", is_required=False, akin=("size", "diam")
    ),
    ColumnSpec("major", ("maj", "major_axis", "fwhm_major"), "arcmin", is_required=False, akin=None),
    ColumnSpec("minor", ("min", "minor_axis", "fwhm_minor"), "arcmin", is_required=False, akin=None),
    ColumnSpec("angle", ("pa", "position_angle"), "deg", is_required=False, default_unit="deg", akin=None),
    WIDTH,
    ColumnSpec(
        "dispersion",
        ("sigmav", "sigma_v", "sigv", "sig_v", "v_rms", "vrms"),
        "km/s",
        is_required=False,
        default_unit="km/s",
        akin=None,
    ),
    ColumnSpec(FRAME_KEY, is_required=False),
)
RIVALS = {"radius": {"major", "minor"}, "major": {"radius"}, "minor": {"radius"}}
RIVALS |= {"width": {"dispersion"}, "dispersion": {"width"}}
"""A column is not looked for if the user has named one of its rivals."""
ALL_COLUMNS = (*GALACTIC, *equatorial.IN_ONE_COLUMN, equatorial.EQUINOX, VELOCITY, *OPTIONAL)
USUAL_RADIUS_ARCMIN, USUAL_WIDTH_KMS = 3.0, 2.5
PLACE_LIMITS = {"glon": (-360, 720), "glat": (-90, 90), "velocity": (-999, 999)}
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
    named = listed.named.keys()
    optional = [column for column in OPTIONAL if column.key in named or not RIVALS.get(column.key, set()) & named]
    table = columns_of(listed, _with_surest_width(listed, (*_sky_columns(listed), VELOCITY, *optional, *more)))
    if "ra" in table.colnames:
        _add_galactic(table, listed)
    _check_places(table)
    _add_sizes(table)
    names = table["name"].data if "name" in table.colnames else np.full(len(table), "")
    table["name"] = np.where(names == "", table["place"].data, names)
    table["glon"] %= 360
    _bring_to_the_lsr(table, listed)
    tell_columns(table)
    return table


def _sky_columns(listed: TextTable) -> tuple[ColumnSpec, ...]:
    if listed.named.keys() & {"ra", "dec"}:
        return *equatorial.IN_ONE_COLUMN, equatorial.EQUINOX
    galactic = headings_in(listed, GALACTIC)
    may_be_others = any(  # a luminosity and a magnitude
        heading.text in ("L", "B") and key not in listed.named for key, cells in galactic.items() for heading in cells
    )
    if not galactic or may_be_others:
        for form in (equatorial.IN_PARTS, equatorial.IN_ONE_COLUMN):
            if has_columns(listed, form):
                return *form, equatorial.EQUINOX
    return GALACTIC


def _with_surest_width(listed: TextTable, wanted: Sequence[ColumnSpec]) -> list[ColumnSpec]:
    """A bare ``FWHM`` may be a size on the sky, so it yields to any other column of the line's width."""
    if listed.named.keys() & {"width", "dispersion"}:
        return list(wanted)
    others = [column for column in wanted if column is not WIDTH]
    by_vague_names = headings_in(listed, (*others, replace(WIDTH, aliases=WIDTH.vague)))
    vague = [heading for heading in by_vague_names.get("width", ()) if WIDTH.is_vague(heading)]
    found = headings_in(listed, wanted)
    surer = [heading for key in ("width", "dispersion") for heading in found.get(key, ()) if heading not in vague]
    if not (vague and surer):
        return list(wanted)
    doubt = f"{vague[0].text!r} may be a size on the sky, so the line's width is taken from {surer[0].text!r}"
    warn(NoteKind.DOUBTFUL_COLUMN, f"{listed.name}: {doubt}; --column width=HEADING settles it.")
    return others if found["width"] == vague else list(wanted)


def _add_galactic(table: Table, listed: TextTable) -> None:
    is_b1950 = stated_frames.is_b1950(table, listed)
    table["glon"], table["glat"] = equatorial.galactic_of(table, is_b1950)
    equinoxes = np.unique(np.where(is_b1950, stated_frames.B1950, stated_frames.J2000))
    if not table.meta["headings"]["ra"].unit:
        table.meta["columns_taken"] += "; ra in deg, or h:m:s"
    table.meta["columns_taken"] += f"; equinox {' and '.join(equinoxes)}"


def _bring_to_the_lsr(table: Table, listed: TextTable) -> None:
    frame = stated_frames.velocity_frame(table, listed)
    shift_kms = to_lsr_kms(frame, table["glon"].data, table["glat"].data)
    shifts_kms = shift_kms[np.isfinite(shift_kms)]
    if shifts_kms.any():
        table["velocity"] += shift_kms
        said = f"in the {frame} frame, moved to the LSR by {shifts_kms.min():+.1f} to {shifts_kms.max():+.1f} km/s"
    else:
        said = "taken as LSR"
    table.meta["columns_taken"] += f"; velocities {said}"
    table.meta[FRAME_KEY] = "LSRK"


def _as_written(table: Table, key: str) -> np.ndarray:
    """Velocities in the table's own unit."""
    return table[key].data * factor_between("km/s", table.meta["headings"][key].unit)


def _are_placeholders(table: Table, key: str) -> np.ndarray:
    """Such as -999. Only in a velocity can one pass for a value."""
    if key != VELOCITY.key:
        return np.zeros(len(table), bool)
    written = _as_written(table, key)
    return are_nines(written) & (abs(written).round() >= LEAST_PLACEHOLDER_VELOCITY)


def _fault(table: Table, key: str, row: int, least: float, most: float) -> str:
    value = table[key][row]
    cause = "is missing" if np.isnan(value) else f"is {value:g}, not from {least:g} to {most:g}; is its unit right?"
    if _are_placeholders(table, key)[row]:
        cause = f"is {_as_written(table, key)[row]:g}, which stands for no value"
    return f"{table.meta['source']}: {table['place'][row]}: the {key} {cause}"


def _check_places(table: Table) -> None:
    """A bad value costs its row. If most of a column is out of range, so may the rest be, and the list is refused."""
    for key, (least, most) in PLACE_LIMITS.items():
        is_placeholder = _are_placeholders(table, key)
        is_odd = ((table[key] < least) | (table[key] > most)) & ~is_placeholder
        is_bad = is_odd | is_placeholder | np.isnan(table[key])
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
