"""The one reader of users' tables. It finds columns by name and unit, and names whatever it cannot use."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from astropy import units
from astropy.table import Table

from hisadask.errors import HisaError, warn
from hisadask.io.reading.table_files import TextRow, TextTable, text_table
from hisadask.note_kinds import NoteKind

NO_VALUE = {"", "-", "--", "---", "...", "nan", "na", "n/a", "#n/a", "null", "none", "\N{EN DASH}", "\N{EM DASH}"}
SUMMARY_ROW = re.compile(r"(grand |sub-?)?(totals?|sum|mean|average|median)\s*:?", re.IGNORECASE)
SPELLINGS = {
    "km/s": ("kms", "km_s", "km_s_1", "kms_1", "kmps", "km_sec"),
    "m/s": ("ms", "m_s", "m_s_1", "ms_1", "mps"),
    "deg": ("deg", "degree", "degrees"),
    "arcmin": ("arcmin", "arcminutes"),
    "arcsec": ("arcsec", "arcseconds"),
    "rad": ("rad",),
    "pc": ("pc", "parsec", "parsecs"),
    "kpc": ("kpc",),
    "lyr": ("lyr", "ly"),
    "K": ("k", "kelvin"),
    "mK": ("mk",),
}
UNITS = {spelling: unit for unit, spellings in SPELLINGS.items() for spelling in spellings}


@dataclass(frozen=True)
class ColumnSpec:
    """A column: its key, the other names that it may have, and for numbers the unit that they are returned in."""

    key: str
    aliases: tuple[str, ...] = ()
    unit: str | None = None
    is_required: bool = True
    unstated: str = ""
    """If the heading has no unit: the unit that is taken, or the key of the column whose unit is. Empty refuses it."""
    akin: tuple[str, ...] = ()
    """Words of headings that may or may not mean it, and so get a warning."""

    @property
    def in_words(self) -> str:
        """How to head it."""
        return self.key if self.unit is None or self.unstated else f"{self.key}_{SPELLINGS[self.unit][0]}"


class _Found(NamedTuple):
    position: int
    heading: str
    unit: str


def read_columns(source: Any, wanted: Sequence[ColumnSpec]) -> Table:
    """The wanted columns that a table has, as text or as numbers in their units, with NaN for an empty cell.

    The column ``place`` says where each row stood, and ``meta`` is the file's own with its ``source``.

    >>> wanted = ColumnSpec("name"), ColumnSpec("distance", ("d",), "pc")
    >>> read_columns({"Name": ["a"], "D (kpc)": [2.5]}, wanted)["distance"].tolist()
    [2500.0]
    """
    table = source if isinstance(source, TextTable) else text_table(source)
    start, heading, found = _heading(table, wanted)
    rows = body_of(table, start, len(heading))
    if rows and (stated := _row_of_units(rows[0], found, wanted)):
        rows, found = rows[1:], stated
    rows = [row for row in rows if row.cells != heading]  # tables that were put end to end
    _warn_of_unread(table.name, heading, found, wanted)

    columns: dict[str, Any] = {}
    for column in (column for column in wanted if column.key in found):
        cells = [_plain(row.cells[found[column.key].position]) for row in rows]
        if column.unit is None:
            columns[column.key] = np.array(cells, str)
        else:
            values = [number_in(table.name, row.place, cell) for row, cell in zip(rows, cells, strict=True)]
            columns[column.key] = _factor(table.name, column, found) * np.array(values, float)
    columns["place"] = np.array([row.place for row in rows], str)
    return Table(columns, meta=table.meta | {"source": table.name})


def has_columns(table: TextTable, wanted: Sequence[ColumnSpec]) -> bool:
    """Whether some row heads all the required columns."""
    return any(_is_complete(_matches(row.cells, wanted), wanted) for row in table.rows[:200])


def body_of(table: TextTable, heading: int, width: int) -> list[TextRow]:
    """The rows after the heading, filled out to its width, without comments, rules and rows of totals."""
    rows = []
    for row in table.rows[heading + 1 :]:
        if row.is_comment or all(re.fullmatch(r"[-=_+: ]*", cell) for cell in row.cells):
            continue
        if SUMMARY_ROW.fullmatch(next(cell for cell in row.cells if cell)):
            warn(NoteKind.ROWS_LEFT_OUT, f"{table.name}: {row.place} sums up the others, and is left out.")
        elif len(row.cells) > width:
            raise HisaError(
                f"{table.name}: {row.place} has more cells than the heading; put quotes round one with a comma"
            )
        else:
            rows.append(row._replace(cells=row.cells + [""] * (width - len(row.cells))))
    return rows


def number_in(name: str, place: str, cell: str) -> float:
    """A cell's number; NaN if it has none."""
    text = _plain(cell).replace("\N{MINUS SIGN}", "-")
    if text.lower() in NO_VALUE:
        return np.nan
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text, re.ASCII):
        raise HisaError(f"{name}: {place}: {cell!r} is no number; write plain numbers, with a decimal point")
    return float(text)


def _plain(cell: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running it."""
    return cell[1:] if re.match(r"'[-=+@]", cell) else cell.strip()


def _words(text: str) -> str:
    for sign, word in (("\N{DEGREE SIGN}", " deg"), ("\N{PRIME}", " arcmin"), ("⁻¹", "-1")):
        text = text.replace(sign, word)
    return "_".join(re.findall(r"[^\W_]+", text.lower()))


def _unit_after(heading: str, name: str) -> str | None:
    """The unit with which a heading follows a name; empty if it is just the name, and None if it is another."""
    words = _words(heading)
    if words == name and "%" not in heading:
        return ""
    if bracketed := re.fullmatch(r"(.*?)\s*[(\[](.*)[)\]]", heading):
        return UNITS.get(_words(bracketed[2]), bracketed[2]) if _words(bracketed[1]) == name else None
    return UNITS.get(words.removeprefix(f"{name}_").removeprefix("in_")) if words.startswith(f"{name}_") else None


def _matches(heading: list[str], wanted: Sequence[ColumnSpec]) -> dict[str, list[_Found]]:
    """For each column, the cells that bear the first of its names that any does."""
    matches = {}
    for column in wanted:
        for name in (column.key, *column.aliases):
            stated = ((position, cell, _unit_after(cell, name)) for position, cell in enumerate(heading))
            if found := [_Found(position, cell, unit) for position, cell, unit in stated if unit is not None]:
                matches[column.key] = found
                break
    return matches


def _is_complete(matches: dict[str, list[_Found]], wanted: Sequence[ColumnSpec]) -> bool:
    return bool(matches) and all(column.key in matches for column in wanted if column.is_required)


def _heading(table: TextTable, wanted: Sequence[ColumnSpec]) -> tuple[int, list[str], dict[str, _Found]]:
    """The first row that names all the required columns. Titles and notes may stand above it."""
    tried = [(start, row.cells, _matches(row.cells, wanted)) for start, row in enumerate(table.rows[:200])]
    for start, heading, matches in sorted(tried, key=lambda row: table.rows[row[0]].is_comment):
        if not _is_complete(matches, wanted):
            continue
        if twice := next((found for found in matches.values() if len(found) > 1), None):
            raise HisaError(
                f"{table.name}: the columns {twice[0].heading!r} and {twice[1].heading!r} say the same; keep one"
            )
        return start, heading, _without_stray_errors({key: found for key, (found,) in matches.items()}, wanted)
    nearest = max(tried, key=lambda row: len(row[2]), default=(0, [], {}))[1]
    needed = ", ".join(column.in_words for column in wanted if column.is_required)
    raise HisaError(f"{table.name}: wanted the columns {needed}; found {', '.join(nearest[:20]) or 'no heading'}")


def _without_stray_errors(found: dict[str, _Found], wanted: Sequence[ColumnSpec]) -> dict[str, _Found]:
    """A column that is headed just ``error`` is that of the column before it."""
    stray = [
        column.key
        for column in wanted
        if {column.key, column.unstated} <= found.keys()
        and _words(found[column.key].heading) == "error"
        and found[column.key].position != found[column.unstated].position + 1
    ]
    return {key: column for key, column in found.items() if key not in stray}


def _row_of_units(row: TextRow, found: dict[str, _Found], wanted: Sequence[ColumnSpec]) -> dict[str, _Found] | None:
    """The columns with the units that a row under the heading gives, as VizieR writes it; None if it gives none."""
    cells = {
        column.key: _words(row.cells[found[column.key].position])
        for column in wanted
        if column.unit is not None and column.key in found
    }
    if not any(cells.values()) or not all(cell in UNITS or not cell for cell in cells.values()):
        return None
    return found | {key: found[key]._replace(unit=UNITS[cell]) for key, cell in cells.items() if cell}


def _factor(name: str, column: ColumnSpec, found: dict[str, _Found]) -> float:
    _, heading, unit = found[column.key]
    unit = unit or (found[column.unstated].unit if column.unstated in found else column.unstated)
    if not unit:
        raise HisaError(f"{name}: {heading!r} has no unit; wanted the columns headed with one, as {column.in_words} is")
    try:
        return float(units.Unit(unit).to(column.unit))
    except (ValueError, units.UnitsError):
        raise HisaError(
            f"{name}: the column {heading!r} is in {unit}, which cannot be turned into {column.unit}"
        ) from None


def _warn_of_unread(name: str, heading: list[str], found: dict[str, _Found], wanted: Sequence[ColumnSpec]) -> None:
    """Of columns that look like one that is wanted and was not found."""
    used = {column.position for column in found.values()}
    for column in (column for column in wanted if column.key not in found):
        stem = column.key.rpartition("_")[2][:3] if "_" in column.key else column.key
        for cell in (cell for position, cell in enumerate(heading) if position not in used):
            if any(word.startswith((stem, *column.akin)) for word in _words(cell).split("_")) and len(heading) < 20:
                message = (
                    f"{name}: the column {cell!r} is not read; if it is the {column.key}, head it {column.in_words}."
                )
                warn(NoteKind.UNREAD_COLUMN, message)
