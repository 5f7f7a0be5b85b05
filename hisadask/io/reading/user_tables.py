"""The one reader of users' tables. It finds columns by name and unit, says which it took, and names what it cannot use.

``table_files`` turns any form into rows of text, ``table_layout`` finds the heading and the body, ``headings`` says
what a heading means, and ``cell_numbers`` what a cell does.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from astropy.table import Table

from hisadask.config import suggest
from hisadask.errors import HisaError, warn
from hisadask.io.reading.cell_numbers import LEAST_PLACEHOLDER_VELOCITY, NumberReader, are_nines, as_text
from hisadask.io.reading.headings import (
    NO_UNIT,
    ColumnSpec,
    Heading,
    bare_name,
    factor_between,
    unit_in_brackets,
    words_of,
)
from hisadask.io.reading.table_files import TextTable, text_table
from hisadask.io.reading.table_layout import Layout, body_of, has_heading, heading_row, layout_of
from hisadask.note_kinds import NoteKind

__all__ = [
    "ColumnSpec",
    "body_of",
    "check_keys",
    "columns_of",
    "has_columns",
    "number_in",
    "read_columns",
    "tell_columns",
    "telling",
]

GREATEST = {"deg": 720.0, "arcmin": 999.0, "km/s": 999.0, "pc": 1e5, "K": 999.0}
"""A reading of ``5.400`` or ``5,400`` that exceeds these is not the one that was meant."""
MAY_HAVE_PLACEHOLDERS = ("km/s", "pc", "arcmin")
MOST_COLUMNS_TO_HINT_AT = 20
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


class UnusableColumn(HisaError):
    """The message is the cause, without the file."""


@contextmanager
def telling(listener: Callable[[str], None]) -> Iterator[None]:
    """Meanwhile, each table that is read says which column was taken for what."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def read_columns(source: Any, wanted: Sequence[ColumnSpec]) -> Table:
    """The wanted columns that a table has, as text or as numbers in their units, with NaN for a cell that has none.

    The column ``place`` says where each row stood. ``meta`` is the file's own, with its ``source``, the ``headings``
    that were taken by key, and those in words as ``columns_taken``.

    >>> wanted = ColumnSpec("name"), ColumnSpec("distance", ("d",), "pc")
    >>> table = read_columns({"Name": ["a"], "D (kpc)": [2.5]}, wanted)
    >>> table["distance"].tolist(), table.meta["columns_taken"]
    ([2500.0], "name from 'Name'; distance from 'D' in kpc")
    """
    table = columns_of(text_table(source), wanted)
    tell_columns(table)
    return table


def tell_columns(table: Table) -> None:
    """Say which were taken, to whoever listens."""
    if listener := _listener.get():
        listener(f"{table.meta['source']}: {table.meta['columns_taken']}.")


def columns_of(table: TextTable, wanted: Sequence[ColumnSpec]) -> Table:
    """As ``read_columns``, for a caller that has more to say of them before it tells."""
    layout = layout_of(table, wanted)
    columns: dict[str, np.ndarray] = {}
    taken: dict[str, Heading] = {}
    for column in wanted:
        if column.key in table.named and column.key not in layout.candidates:
            raise HisaError(f"{table.name}: no column is headed {table.named[column.key]!r}")
        if column.key not in layout.candidates:
            continue
        try:
            heading = _heading_of(column, layout, taken, column.key in table.named)
            _check_given_unit(heading, table.named.get(column.key, ""))
            columns[column.key] = _values(table, layout, column, heading)
            taken[column.key] = heading
        except UnusableColumn as cause:
            if column.is_required or column.key in table.named:
                raise HisaError(f"{table.name}: {cause}") from None
            warn(NoteKind.UNREAD_COLUMN, f"{table.name}: the {column.key} is not read: {cause}.")
    _warn_of_unread(table.name, layout, wanted)
    _warn_of_likelier(table, layout, wanted, taken)

    in_words = _in_words(taken, table.code_page)
    columns["place"] = np.array([row.place for row in layout.rows], str)
    return Table(columns, meta=table.meta | {"source": table.name, "headings": taken, "columns_taken": in_words})


def has_columns(table: TextTable, wanted: Sequence[ColumnSpec]) -> bool:
    """Whether some row heads all the required columns."""
    return heading_row(table, wanted) is not None


def number_in(name: str, place: str, cell: str) -> float:
    """The number in a cell of a grid of brightnesses, in which each must have one or be blank."""
    number = NumberReader(TextTable(name, [], {}), [cell], GREATEST["K"]).number(cell, place)
    if number is None:
        raise HisaError(f"{name}: {place}: {cell!r} is no number")
    return number


def check_keys(table: TextTable, wanted: Iterable[ColumnSpec]) -> None:
    """Refuse a column that the user named, if its key means nothing here or its heading is not there."""
    keys = list(dict.fromkeys(column.key for column in wanted))
    for key, heading in table.named.items():
        if key not in keys:
            raise HisaError(f"{table.name}: {key!r} is no key of a column.{suggest(key, keys)} Use {', '.join(keys)}")
        if not has_heading(table, heading):
            raise HisaError(f"{table.name}: no column is headed {heading!r}")


def _heading_of(column: ColumnSpec, layout: Layout, taken: dict[str, Heading], is_named: bool) -> Heading:
    """With the unit that its numbers are in."""
    heading, *others = layout.candidates[column.key]
    if others:
        remedy = f"keep one, or name it with --column {column.key}=HEADING"
        raise UnusableColumn(f"the columns {heading.text!r} and {others[0].text!r} say the same; {remedy}")
    if column.unit is None:
        return heading
    measured = taken.get(column.in_unit_of)
    is_bare_error = words_of(heading.text) == "error" and not is_named
    if measured and is_bare_error and heading.position != measured.position + 1:
        raise UnusableColumn(f"{heading.text!r} does not follow {measured.text!r}, so it is another column's")
    if not (unit := heading.unit or (measured.unit if measured else column.default_unit)):
        remedy = f"head it {column.in_words}, or give --column '{column.key}={heading.text}[UNIT]'"
        raise UnusableColumn(f"{heading.text!r} has no unit; wanted the columns headed with one, so {remedy}")
    return heading._replace(unit=unit)


def _check_given_unit(heading: Heading, given: str) -> None:
    unit = unit_in_brackets(given)
    if unit not in ("", heading.unit) and factor_between(unit, heading.unit) != 1:
        raise UnusableColumn(f"{heading.text!r} is in {heading.unit}, but {given!r} was given; which is meant?")


def _values(table: TextTable, layout: Layout, column: ColumnSpec, heading: Heading) -> np.ndarray:
    cells = [row.cells[heading.position] for row in layout.rows]
    if column.unit is None:
        return np.array([as_text(cell) for cell in cells], str)
    if (factor := factor_between(heading.unit, column.unit)) is None:
        cause = f"the column {heading.text!r} is in {heading.unit}, which cannot be turned into {column.unit}"
        raise UnusableColumn(cause)
    reader = NumberReader(table, cells, GREATEST.get(column.unit, math.inf) / factor)
    numbers = [reader.number(cell, row.place) for cell, row in zip(cells, layout.rows, strict=True)]
    values = factor * np.array(numbers, float)
    if unreadable := [row for row, number in zip(layout.rows, numbers, strict=True) if number is None]:
        cause = f"{unreadable[0].place}: {unreadable[0].cells[heading.position][:40]!r} is no number"
        if np.isnan(values).all():
            raise UnusableColumn(f"{cause}; write plain numbers under {heading.text!r}")
        lost = f"{len(unreadable)} such cells under {heading.text!r} are taken as blank"
        warn(NoteKind.UNREAD_CELLS, f"{table.name}: {cause}; {lost}.")
    _warn_of_nines(table.name, layout, column, heading, np.array(numbers, float))
    return values


def _warn_of_nines(name: str, layout: Layout, column: ColumnSpec, heading: Heading, numbers: np.ndarray) -> None:
    """Of those that the quantity can be, as a velocity can be -99.9. Its reader drops the others."""
    if column.unit not in MAY_HAVE_PLACEHOLDERS:
        return
    is_possible = abs(numbers) < LEAST_PLACEHOLDER_VELOCITY if column.unit == "km/s" else numbers > 0
    if len(rows := np.flatnonzero(is_possible & are_nines(numbers))):
        cell = f"{layout.rows[rows[0]].place}: {numbers[rows[0]]:g} under {heading.text!r}"
        doubt = f"may stand for no value ({len(rows)} of {len(numbers)} rows); if so, leave the cell blank"
        warn(NoteKind.PLACEHOLDERS, f"{name}: {cell} {doubt}.")


def _in_words(taken: dict[str, Heading], code_page: str) -> str:
    phrases = []
    for key, heading in taken.items():
        unit = "" if heading.unit in ("", "1") else f" in {heading.unit}"
        phrases.append(f"{key} from {bare_name(heading.text)!r}{unit}")
    if code_page:
        phrases.append(f"text in {code_page}")
    return "; ".join(phrases)


def _unused(layout: Layout) -> list[str]:
    used = {heading.position for headings in layout.candidates.values() for heading in headings}
    return [cell for position, cell in enumerate(layout.heading) if position not in used]


def _warn_of_likelier(
    table: TextTable, layout: Layout, wanted: Sequence[ColumnSpec], taken: dict[str, Heading]
) -> None:
    """V may be a magnitude beside ``RV``, and D a diameter beside ``Dsun``."""
    for column in (column for column in wanted if column.key in taken and column.key not in table.named):
        text = taken[column.key].text
        others = [cell for cell in _unused(layout) if words_of(cell).startswith(column.likelier)]
        if others and len(words_of(text).partition("_")[0]) == 1 and not NO_UNIT.search(text.replace("_", " ")):
            doubt = f"{text!r} is taken as the {column.key}, and not {others[0]!r}"
            warn(NoteKind.DOUBTFUL_COLUMN, f"{table.name}: {doubt}; --column {column.key}=HEADING settles it.")


def _warn_of_unread(name: str, layout: Layout, wanted: Sequence[ColumnSpec]) -> None:
    """Of columns that look like one that is wanted and was not found."""
    for column in wanted:
        if column.key in layout.candidates or column.akin is None or len(layout.heading) >= MOST_COLUMNS_TO_HINT_AT:
            continue
        stem = column.key.rpartition("_")[2][:3] if "_" in column.key else column.key
        for cell in _unused(layout):
            if any(word.startswith((stem, *column.akin)) for word in words_of(cell).split("_")):
                remedy = f"if it is the {column.key}, head it {column.in_words}, or name it with --column"
                warn(NoteKind.UNREAD_COLUMN, f"{name}: the column {cell!r} is not read; {remedy}.")
