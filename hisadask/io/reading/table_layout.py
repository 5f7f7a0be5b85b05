"""Where a table's heading is, which rows are its body, and what units stand apart from the heading."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from hisadask.errors import HisaError, warn
from hisadask.io.reading import aligned_text
from hisadask.io.reading.cell_numbers import PLAIN, as_digits, decimal_marks
from hisadask.io.reading.headings import (
    UNITS,
    ColumnSpec,
    Heading,
    bare_name,
    candidates,
    factor_between,
    headed_as,
    words_of,
)
from hisadask.io.reading.table_files import TextTable
from hisadask.io.reading.text_rows import SPACES, TextRow
from hisadask.note_kinds import NoteKind

MOST_ROWS_ABOVE, MOST_TITLES = 1000, 200
SUMMARY_ROW = re.compile(r"(grand |sub-?)?(totals?|sum|mean|average|median)\s*:?", re.IGNORECASE)


class Layout(NamedTuple):
    """A table's heading, the cells of it that may be each column, and the rows, each as wide as the heading."""

    heading: list[str]
    candidates: dict[str, list[Heading]]
    rows: list[TextRow]


def heading_row(table: TextTable, wanted: Sequence[ColumnSpec]) -> int | None:
    """The first row that names all the required columns. Titles and notes may stand above it."""
    in_comment = None
    for start, row in enumerate(_top(table)):
        found = candidates(_as_heading(table, row).cells, wanted, table.named)
        if found and all(column.key in found for column in wanted if column.is_required):
            if not row.is_comment:
                return start
            in_comment = start
    return in_comment


def has_heading(table: TextTable, heading: str) -> bool:
    """Whether a user's word heads some column."""
    return any(headed_as(heading, _as_heading(table, row).cells) for row in _top(table))


def layout_of(table: TextTable, wanted: Sequence[ColumnSpec]) -> Layout:
    """Refuses a table that lacks a required column."""
    if (start := heading_row(table, wanted)) is None:
        raise _lacking(table, wanted)
    heading = _as_heading(table, table.rows[start])
    below = [row for row in table.rows[start + 1 :] if not row.is_rule and row.cells != table.rows[start].cells]
    is_aligned = table.delimiter == SPACES
    if table.delimiter == "\t" and aligned_text.is_padded_with_tabs(heading, [r for r in below if not r.is_comment]):
        heading, *below = map(aligned_text.without_padding, (heading, *below))
        is_aligned = True
    found = candidates(heading.cells, wanted, table.named)
    numeric = [cell.position for column in wanted if column.unit is not None for cell in found.get(column.key, ())]

    with_units = [cell.position for column in wanted if column.has_unit for cell in found.get(column.key, ())]
    comments_above = [row for row in table.rows[max(0, start - 1) : start] if row.is_comment]
    units_row = next((row for row in (*below[:2], *comments_above) if _holds_units(row, with_units)), None)
    below = [row for row in below if units_row is None or row.cells != units_row.cells]
    _warn_of_commented(table, below, len(heading.cells), numeric)
    rows = _without_totals(table, [row for row in below if not row.is_comment])
    starts = aligned_text.column_starts(heading, rows) if is_aligned else None
    stated = _units_in(table, units_row, heading, rows, is_aligned) if units_row else {}
    found = {key: [_with_unit(table, cell, stated) for cell in cells] for key, cells in found.items()}

    width = len(heading.cells)
    if is_aligned:
        placed = [aligned_text.placed(row, starts, width) or _if_only_text(row, width, numeric) for row in rows]
    else:
        placed = [_filled_out(row, width) for row in rows]
    return Layout(heading.cells, found, _whole_rows(table, rows, placed, width))


def body_of(table: TextTable, heading: int, width: int) -> list[TextRow]:
    """The rows after a heading of numbers, filled out to its width, without comments, rules and rows of totals."""
    rows = _without_totals(table, [row for row in table.rows[heading + 1 :] if not (row.is_comment or row.is_rule)])
    if table.delimiter == SPACES:
        starts = aligned_text.column_starts(table.rows[heading], rows)
        return _whole_rows(table, rows, [aligned_text.placed(row, starts, width) for row in rows], width)
    return _whole_rows(table, rows, [_filled_out(row, width) for row in rows], width)


def _top(table: TextTable) -> list[TextRow]:
    """The rows among which the heading may be. VizieR describes each column in a comment above it."""
    plain = [index for index, row in enumerate(table.rows[:MOST_ROWS_ABOVE]) if not row.is_comment]
    return table.rows[: plain[MOST_TITLES] if len(plain) > MOST_TITLES else MOST_ROWS_ABOVE]


def _as_heading(table: TextTable, row: TextRow) -> TextRow:
    return aligned_text.with_units_joined(row) if table.delimiter == SPACES else row


def _lacking(table: TextTable, wanted: Sequence[ColumnSpec]) -> HisaError:
    rows = sorted(_top(table), key=lambda row: row.is_comment)
    nearest = max((row.cells for row in rows), key=lambda cells: len(candidates(cells, wanted, {})), default=[])
    needed = ", ".join(column.in_words for column in wanted if column.is_required)
    found = ", ".join(cell[:40] for cell in nearest[:20]) or "no heading"
    return HisaError(f"{table.name}: wanted the columns {needed}; found {found}. --column KEY=HEADING names any other")


def _holds_units(row: TextRow, with_units: list[int]) -> bool:
    """A row has a unit where a number belongs. A comment has little else than units."""
    if any(PLAIN.fullmatch(as_digits(cell)) for cell in row.cells):
        return False
    cells = _unit_words(row) if len(row.cells) == 1 or row.is_comment else row.cells
    known = [position for position, cell in enumerate(cells) if words_of(cell) in UNITS]
    if not row.is_comment:
        if known and all(at in known or not cell or cell[0] in "([" for at, cell in enumerate(cells)):
            return True
        is_short = len(cells) <= max(with_units, default=-1) or "/" in cells
        return bool(set(known) & set(with_units)) or (is_short and 2 * len(known) >= len(cells))
    words = [cell for cell in cells if words_of(cell) not in ("", "unit", "units")]
    parsed = [word for word in words if factor_between(_unit_named(word), _unit_named(word))]
    return bool(with_units and known) and "in" not in words and 2 * len(parsed) >= len(words)


def _unit_words(row: TextRow) -> list[str]:
    """Parted by spaces, but for those in ``km / s`` and ``km s-1``."""
    return re.sub(r" ?/ ?", "/", re.sub(r"m s\^?-1", "m/s", " ".join(row.cells))).split()


def _units_in(
    table: TextTable, row: TextRow, heading: TextRow, rows: list[TextRow], is_aligned: bool
) -> dict[int, str]:
    """By position. A comment may part its units by spaces, and begin with the word ``units``."""
    cells, width = row.cells, len(heading.cells)
    if (is_aligned and "" not in cells) or (row.is_comment and len(cells) == 1):
        cells = _unit_words(row)
        if words_of(cells[0]) in ("unit", "units") and len(cells) != width:
            cells = cells[1:]
        with_numbers = [at for at, cell in enumerate(rows[0].cells if rows else ()) if PLAIN.fullmatch(as_digits(cell))]
        if len(cells) != width and len(cells) == len(with_numbers) and len(rows[0].cells) == width:
            return dict(zip(with_numbers, map(_unit_named, cells), strict=True))
        if len(cells) != width:
            starts = aligned_text.column_starts(heading, [row, *rows]) if is_aligned else None
            cells = aligned_text.placed(row, starts, width) or []
        if not cells and row.is_comment and not all(words_of(cell) in (*UNITS, "") for cell in row.cells[1:]):
            return {}
        if not cells:
            raise HisaError(f"{table.name}: {row.place} has units, but not one for each column; write - for none")
    return dict(enumerate(map(_unit_named, cells)))


def _unit_named(cell: str) -> str:
    return UNITS.get(words_of(cell), cell.strip("()[]")) if words_of(cell) or "%" in cell else ""


def _with_unit(table: TextTable, heading: Heading, stated: dict[int, str]) -> Heading:
    unit = stated.get(heading.position, "")
    if unit and heading.unit and factor_between(unit, heading.unit) not in (None, 1):
        raise HisaError(f"{table.name}: {heading.text!r} is in {unit} by the row of units; which is meant?")
    return heading._replace(unit=heading.unit or unit or _unit_in_comments(table, heading.text))


def _unit_in_comments(table: TextTable, heading: str) -> str:
    """As in ``# distance in kpc``, or ``# 3 distance [kpc]``."""
    name = re.escape(bare_name(heading))
    if re.search(r"^e_|err", heading, re.IGNORECASE):
        name = f"(?:{name}|error|uncertaintie)"
    said = re.compile(rf"(?<!\w){name}s?(?:(?: is| are)? in |\s*[(\[:=]\s*)([^\s,;)\]]+)", re.IGNORECASE)
    comments = (row.text for row in table.rows[:MOST_ROWS_ABOVE] if row.is_comment)
    words = (words_of(word) for comment in comments for word in said.findall(comment))
    return next((UNITS[word] for word in words if word in UNITS), "")


def _warn_of_commented(table: TextTable, rows: list[TextRow], width: int, numeric: list[int]) -> None:
    """A name such as ``#2`` cannot be told from a row that was commented out."""

    def looks_like_data(cells: list[str]) -> bool:
        numbers = [as_digits(cells[position]) for position in numeric if position < len(cells)]
        return any(map(PLAIN.fullmatch, numbers)) if numbers else len(cells) == width > 1

    if commented := [row for row in rows if row.is_comment and len(row.cells) <= width and looks_like_data(row.cells)]:
        count = f"{len(commented)} rows that begin with #, such as {commented[0].place}, are taken as comments"
        warn(NoteKind.ROWS_LEFT_OUT, f"{table.name}: {count}; put quotes round a name that begins so.")


def _without_totals(table: TextTable, rows: list[TextRow]) -> list[TextRow]:
    kept = []
    for row in rows:
        if SUMMARY_ROW.fullmatch(next(cell for cell in row.cells if cell)):
            warn(NoteKind.ROWS_LEFT_OUT, f"{table.name}: {row.place} sums up the others, and is left out.")
        else:
            kept.append(row)
    return kept


def _filled_out(row: TextRow, width: int) -> list[str] | None:
    return row.cells + [""] * (width - len(row.cells)) if len(row.cells) <= width else None


def _if_only_text(row: TextRow, width: int, numeric: list[int]) -> list[str] | None:
    """A row that stops short of every number, as a mark with no note does, cannot have lost one."""
    return _filled_out(row, width) if len(row.cells) <= min(numeric, default=width) else None


def _whole_rows(table: TextTable, rows: list[TextRow], placed: list[list[str] | None], width: int) -> list[TextRow]:
    """Rows whose cells could not be placed are left out. If most could not, the rest are not to be trusted."""
    if broken := [row for row, cells in zip(rows, placed, strict=True) if cells is None]:
        if len(broken[0].cells) > width:
            cause = "has more cells than the heading; put quotes round a cell that holds the mark that parts them"
        else:
            cause = "has fewer cells than the heading, and is not lined up under it; write - in a blank cell"
        may_be_decimal = table.delimiter == "," and broken[0].cells[-1].isdecimal()
        has_decimal_commas = may_be_decimal and not decimal_marks(cell for row in rows for cell in row.cells)
        if has_decimal_commas or 2 * len(broken) > len(rows):
            raise HisaError(f"{table.name}: {broken[0].place} {cause}")
        count = f"{len(broken)} of {len(rows)} rows are left out"
        warn(NoteKind.ROWS_LEFT_OUT, f"{table.name}: {count}: {broken[0].place} {cause}.")
    return [row._replace(cells=cells) for row, cells in zip(rows, placed, strict=True) if cells is not None]
