"""Where a table's heading is, which rows are its body, and what units stand apart from the heading."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from hisadask.errors import HisaError, warn
from hisadask.io.reading import aligned_text
from hisadask.io.reading.cell_numbers import PLAIN, as_digits, decimal_marks
from hisadask.io.reading.comment_units import as_name, names_of, unit_in_comments, with_units_as_words
from hisadask.io.reading.headings import (
    NO_UNIT,
    UNITS,
    ColumnSpec,
    Heading,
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


def headings_in(table: TextTable, wanted: Sequence[ColumnSpec]) -> dict[str, list[Heading]]:
    """The cells of the heading that may be each column; none if a required one is lacking."""
    if (start := heading_row(table, wanted)) is None:
        return {}
    return candidates(_as_heading(table, table.rows[start]).cells, wanted, table.named)


def layout_of(table: TextTable, wanted: Sequence[ColumnSpec]) -> Layout:
    """Refuses a table that lacks a required column. Each guess has a function of its own, with an example."""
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

    comment_above = [row for row in table.rows[max(0, start - 1) : start] if row.is_comment]
    subheadings = _subheadings(below, comment_above, with_units)
    below = [row for row in below if all(row.cells != subheading.cells for subheading in subheadings)]
    _warn_of_commented(table, below, len(heading.cells), numeric)
    rows = _without_totals(table, [row for row in below if not row.is_comment])
    beneath = [_by_position(table, row, heading, rows, is_aligned) for row in subheadings]
    found = {key: [_with_row_unit(table, cell, beneath) for cell in cells] for key, cells in found.items()}
    found = _with_comment_units(table, wanted, found, heading)

    width = len(heading.cells)
    if is_aligned:
        starts = aligned_text.column_starts(heading, rows)
        placed = [aligned_text.placed(row, starts, width) or _if_only_text(row, width, numeric) for row in rows]
    else:
        _warn_of_short(table, rows, width, numeric)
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


def _subheadings(below: list[TextRow], comment_above: list[TextRow], with_units: list[int]) -> list[TextRow]:
    """The row of units, and any that holds only frames and equinoxes."""
    of_frames = [row for row in below[:2] if _holds_only_frames(row)]
    of_units = [row for row in (*below[:2], *comment_above) if row not in of_frames and _holds_units(row, with_units)]
    return of_units[:1] + of_frames


def _holds_only_frames(row: TextRow) -> bool:
    """As ``,(B1950),(B1950),LSR`` does."""
    filled = [cell.strip("()[]") for cell in row.cells if cell]
    return not row.is_comment and all(NO_UNIT.fullmatch(cell) and not PLAIN.fullmatch(cell) for cell in filled)


def _holds_units(row: TextRow, with_units: list[int]) -> bool:
    """``with_units`` are the positions of the wanted columns that have one."""
    if any(PLAIN.fullmatch(as_digits(cell)) for cell in row.cells):
        return False
    if row.is_comment:
        return bool(with_units) and _is_comment_of_units(row)
    cells = _unit_words(row) if len(row.cells) == 1 else row.cells
    known = {position for position, cell in enumerate(cells) if _unit_named(cell) in UNITS.values()}
    others = [cell for position, cell in enumerate(cells) if cell and position not in known]
    has_only_units = bool(known) and all(cell[0] in "([" for cell in others)  # ,deg,deg,(Msun)
    has_unit_for_number = bool(known & set(with_units))  # text,kpc,none
    is_short = len(cells) <= max(with_units, default=-1) or "/" in cells
    is_short_and_of_units = is_short and 2 * len(known) >= len(cells)  # deg km / s, where spaces hide the blanks
    return has_only_units or has_unit_for_number or is_short_and_of_units


def _is_comment_of_units(row: TextRow) -> bool:
    """``# units: - kpc pc`` is; ``# errors in pc`` and ``# from K Jones`` are prose."""
    words = [word for word in _unit_words(row) if words_of(word) not in ("", "unit", "units")]
    parsed = [word for word in words if factor_between(_unit_named(word), _unit_named(word))]
    has_known_unit = any(words_of(word) in UNITS for word in words)
    return has_known_unit and "in" not in words and 2 * len(parsed) >= len(words)


def _unit_words(row: TextRow) -> list[str]:
    return with_units_as_words(" ".join(row.cells)).split()


def _by_position(
    table: TextTable, row: TextRow, heading: TextRow, rows: list[TextRow], is_aligned: bool
) -> dict[int, str]:
    """The cells of a row of units. Where spaces part them, those of columns with no unit may be missing."""
    is_parted_by_spaces = (is_aligned and "" not in row.cells) or (row.is_comment and len(row.cells) == 1)
    if not is_parted_by_spaces:
        return dict(enumerate(row.cells))
    words, width = _unit_words(row), len(heading.cells)
    if words_of(words[0]) in ("unit", "units") and len(words) != width:  # "units: - kpc pc"
        words = words[1:]
    if len(words) == width:  # "- kpc pc"
        return dict(enumerate(words))
    first = rows[0].cells if rows else []
    with_numbers = [position for position, cell in enumerate(first) if PLAIN.fullmatch(as_digits(cell))]
    if len(words) == len(with_numbers) and len(first) == width:  # "kpc pc" above "P 1.5 20"
        return dict(zip(with_numbers, words, strict=True))
    starts = aligned_text.column_starts(heading, [row, *rows]) if is_aligned else None
    if lined_up := aligned_text.placed(row, starts, width):  # "kpc" stands under "dist"
        return dict(enumerate(lined_up))
    if row.is_comment and not all(words_of(cell) in (*UNITS, "") for cell in row.cells[1:]):  # prose after all
        return {}
    raise HisaError(f"{table.name}: {row.place} has units, but not one for each column; write - for none")


def _unit_named(cell: str) -> str:
    """Without the frame in ``km/s (helio)``."""
    cell = NO_UNIT.sub("", cell).strip(" ,()[]")
    return UNITS.get(words_of(cell), cell) if words_of(cell) or "%" in cell else ""


def _with_row_unit(table: TextTable, heading: Heading, beneath: list[dict[int, str]]) -> Heading:
    cells = [row.get(heading.position, "") for row in beneath]
    unit = next(filter(None, map(_unit_named, cells)), "")
    if unit and heading.unit and factor_between(unit, heading.unit) not in (None, 1):
        raise HisaError(f"{table.name}: {heading.text!r} is in {unit} by the row of units; which is meant?")
    return heading._replace(unit=heading.unit or unit, beneath=" ".join(cells))


def _with_comment_units(
    table: TextTable, wanted: Sequence[ColumnSpec], found: dict[str, list[Heading]], heading: TextRow
) -> dict[str, list[Heading]]:
    """Comments serve only the columns that state no unit themselves. A heading that begins with # is none."""
    others = (comment for comment in table.comments if comment.split() != heading.text.split())
    table = table._replace(comments=tuple(others))
    claims = [(column, found[column.key][0]) for column in wanted if len(found.get(column.key, ())) == 1]
    known_names = set(map(as_name, heading.cells)).union(*(names_of(column, cell) for column, cell in claims))
    return found | {
        column.key: [cell._replace(unit=unit_in_comments(table, column, cell, known_names))]
        for column, cell in claims
        if column.has_unit and not cell.unit
    }


def _warn_of_short(table: TextTable, rows: list[TextRow], width: int, numeric: list[int]) -> None:
    """Where most rows are whole, a short one may have lost a cell from its middle. One that only lacks a note at its
    end has not, or that note would stand where a number belongs."""
    whole = [row for row in rows if row.width >= width]
    if not numeric or 2 * len(whole) <= len(rows):
        return
    ends_in_numbers = any(len(row.cells) == width and PLAIN.fullmatch(as_digits(row.cells[-1])) for row in whole)
    short = [
        row for row in rows if min(numeric) < row.width < width and (ends_in_numbers or len(row.cells) < row.width)
    ]
    if short:
        count = f"{len(short)} rows, such as {short[0].place}, have fewer cells than the heading"
        warn(NoteKind.SHORT_ROWS, f"{table.name}: {count}; the missing ones are taken to be the last.")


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
