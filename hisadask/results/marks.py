"""The file of marks: a CSV table that is only added to.

Each row holds the whole verdict and note of one feature or cloud. Of the rows with one name and kind, that with the
highest ``entry`` counts, so a spreadsheet may sort them. A table without that column, such as a released file, may name
each row only once.
"""

import csv
import io
import os
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from hisadask.errors import HisaError, refuse_newer_format, warn
from hisadask.io.reading.cell_numbers import NO_VALUE
from hisadask.io.reading.positions import NAME
from hisadask.io.reading.table_files import HeadedPath
from hisadask.io.reading.table_layout import SUMMARY_ROW
from hisadask.io.reading.user_tables import ColumnSpec, read_columns
from hisadask.io.store import files
from hisadask.io.store.exclusive import exclusive
from hisadask.note_kinds import NoteKind
from hisadask.results.names import plain_name

GOOD, DOUBTFUL, ARTEFACT = VERDICTS = "good", "doubtful", "artefact"
FEATURE, CLOUD = "feature", "cloud"
FORMAT_VERSION = 2
"""Format 1 has neither of the columns ``entry`` and ``marks_format``."""
PATIENCE_SECONDS = 30
JUST_AFTER = 1e-3
"""What a row with no entry adds to the entry of its namesake above."""
WANTED = (
    NAME,
    ColumnSpec("verdict", ("mark", "vetting")),
    ColumnSpec("note", ("notes", "comment", "comments", "remark", "vetting_note"), is_required=False),
    ColumnSpec("kind", is_required=False),
    *(ColumnSpec(key, (), unit, False, unit) for key, unit in (("glon", "deg"), ("glat", "deg"), ("velocity", "km/s"))),
    *(ColumnSpec(key, (), "", False, "1") for key in ("n_voxels", "entry", "marks_format")),
)
HEADING = [column.key for column in WANTED]
NEEDS_APOSTROPHE = re.compile(r"'*[-=+@#\t\r]")
"""Text that would be taken for a formula or a comment, or for text that is guarded against that."""


class Mark(NamedTuple):
    """A verdict and a note. The place is that of one voxel of the feature or the cloud; NaN if it is not known."""

    name: str
    verdict: str
    note: str = ""
    kind: str = ""
    glon: float = np.nan
    glat: float = np.nan
    velocity: float = np.nan
    n_voxels: float = np.nan

    @property
    def key(self) -> tuple[str, str]:
        """What the rows about one feature or cloud have in common."""
        return plain_name(self.name), self.kind


class Change(NamedTuple):
    """A mark as it was, and as it was saved."""

    before: Mark
    after: Mark


class _Entry(NamedTuple):
    number: float
    mark: Mark
    where: str = ""


class _Sheet(NamedTuple):
    """A file that is laid out as we write it, so that rows can be added. It may have further columns."""

    text: str
    heading: list[str]
    delimiter: str


def read_marks(source: Any) -> list[Mark]:
    """The marks that count now, of a table or its file. One with no verdict has not been judged.

    One whose verdict is not known counts as doubtful, and its note says what was written. If most are, the column
    means something else, and the table is refused.
    """
    entries = _latest(_entries(source)).values()
    judged = [entry for entry in entries if entry.mark.verdict]
    if unknown := [entry for entry in judged if entry.mark.verdict not in VERDICTS]:
        cause = f"{unknown[0].where}: the verdict {unknown[0].mark.verdict!r} is not {GOOD}, {DOUBTFUL} or {ARTEFACT}"
        if 2 * len(unknown) > len(judged):
            raise HisaError(cause)
        warn(NoteKind.UNKNOWN_VERDICTS, f"{cause}; such marks ({len(unknown)} of {len(judged)}) count as {DOUBTFUL}.")
    return [_with_known_verdict(entry.mark) for entry in entries]


def _with_known_verdict(mark: Mark) -> Mark:
    if mark.verdict in ("", *VERDICTS):
        return mark
    return mark._replace(verdict=DOUBTFUL, note=f"Marked {mark.verdict!r}. {mark.note}".strip())


def save_mark(path: str, mark: Mark, only: Sequence[str] = ("verdict", "note")) -> Change:
    """Add a mark to a file. Of its verdict and its note, what is not in ``only`` stays as the file has it by now."""

    def changed(before: Mark) -> Mark:
        note = mark.note if "note" in only else before.note
        if "verdict" in only:
            return mark._replace(note=note)
        judged = before if before.verdict else mark  # a verdict keeps the size and the place that it was given for
        return judged._replace(verdict=before.verdict, note=note, kind=mark.kind)

    return _add(path, mark, changed)


def undo(path: str, change: Change) -> Change:
    """Add a row that takes a change back. Whatever somebody else has changed since then stays."""

    def restored(now: Mark) -> Mark:
        judged = change.before if now.verdict == change.after.verdict else now
        note = change.before.note if now.note == change.after.note else now.note
        return judged._replace(note=note, kind=now.kind)

    return _add(path, change.after, restored)


def _add(given_path: str, subject: Mark, changed: Callable[[Mark], Mark]) -> Change:
    path = os.path.realpath(given_path)
    folder, name = os.path.split(path)
    if not os.path.isdir(folder):
        raise HisaError(f"{given_path}: its folder does not exist")
    with exclusive(os.path.join(folder, f".{name}.lock"), given_path, PATIENCE_SECONDS):
        entries = _entries(path) if os.path.exists(path) and os.path.getsize(path) else []
        latest = {key: entry.mark for key, entry in _latest(entries).items()}
        by_hand = latest.get(subject._replace(kind="").key, subject._replace(verdict="", note=""))
        before = latest.get(subject.key, by_hand)
        after = changed(before)
        if len(after.name) + len(after.note) >= csv.field_size_limit():
            raise HisaError(f"{given_path}: a note of {len(after.note):,} characters is too long for a table")

        new = _Entry(1 + int(max((entry.number for entry in entries), default=0)), after)
        sheet = _sheet_in(path)
        if sheet and ("entry" in sheet.heading or subject.key not in latest):
            _append(path, sheet, new)
        else:
            in_order = sorted(entries, key=lambda entry: entry.number)
            _lay_out_anew(path, [*(entry.mark for entry in in_order), after])
    return Change(before, after)


def _latest(entries: list[_Entry]) -> dict[tuple[str, str], _Entry]:
    return {entry.mark.key: entry for entry in sorted(entries, key=lambda entry: entry.number)}


def _entries(source: Any) -> list[_Entry]:
    """A row that was added by hand takes what it lacks from its namesake. With no number, it follows those above it."""
    entries: list[_Entry] = []
    earlier: dict[tuple[str, str], dict[float, tuple[str, Mark]]] = {}
    rows = [(where, cells, _mark_of(where, cells)) for where, cells in _rows(source)]
    saved = [_Entry(cells["entry"], mark) for _, cells, mark in rows if mark.kind and cells.get("entry", 0) > 0]
    last_saved = {plain_name(entry.mark.name): entry.mark for entry in sorted(saved, key=lambda entry: entry.number)}
    for where, cells, mark in rows:
        number = cells.get("entry", 0.0)
        if not mark.kind and np.isnan(mark.n_voxels) and (namesake := last_saved.get(plain_name(mark.name))):
            mark = namesake._replace(verdict=mark.verdict, note=mark.note or namesake.note)
        namesakes = earlier.setdefault(mark.key, {})
        if np.isnan(number):
            number = max(namesakes, default=0) + JUST_AFTER
        place, other = namesakes.setdefault(number, (cells["place"], mark))
        if place != cells["place"] and "entry" not in cells:
            raise HisaError(f"{where} has the same name as {place}")
        if (other.verdict, other.note) != (mark.verdict, mark.note):
            raise HisaError(f"{where} has the same name and entry as {place}; give the one that counts a higher entry")
        entries.append(_Entry(number, mark, where))
    return entries


def _mark_of(where: str, cells: dict[str, Any]) -> Mark:
    refuse_newer_format(where, cells.get("marks_format", 1), FORMAT_VERSION)
    verdict = cells["verdict"].strip().lower().replace("artifact", ARTEFACT)
    if verdict not in VERDICTS:  # it stays as it was written, should the file be laid out anew
        verdict = cells["verdict"].strip()
    if verdict and not plain_name(cells["name"]):
        raise HisaError(f"{where} has a verdict and no name")
    mark = Mark(**{field: cells[field] for field in Mark._fields if field in cells})
    if mark.n_voxels < 1 or mark.n_voxels % 1 > 0:
        raise HisaError(f"{where}: {mark.n_voxels:g} is no number of voxels; write it without a thousands mark")
    kind = mark.kind.strip().lower()
    if kind not in ("", FEATURE, CLOUD) and "entry" in cells:
        raise HisaError(f"{where}: the kind {mark.kind!r} is not {FEATURE} or {CLOUD}")
    return mark._replace(verdict=verdict, kind=kind if kind in (FEATURE, CLOUD) else "")


def _rows(source: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """Where each row stands, and its cells. Nothing is guessed of our own layout, so any text comes back as it was."""
    names_columns = isinstance(source, HeadedPath) and bool(source.columns)
    if isinstance(source, str | os.PathLike) and not names_columns:
        path = os.fspath(source)
        _refuse_a_sorted_heading(path)
        if sheet := _sheet_in(path):
            yield from ((f"{path}: {cells['place']}", cells) for cells in _rows_of_sheet(path, sheet))
            return
    table = read_columns(source, WANTED)
    for values in zip(*(column.tolist() for column in table.itercols()), strict=True):
        cells = dict(zip(table.colnames, values, strict=True))
        yield f"{table.meta['source']}: {cells['place']}", cells


def _refuse_a_sorted_heading(path: str) -> None:
    """Rows above a heading would pass for a preamble."""
    with suppress(OSError), open(path, encoding="utf-8-sig", errors="replace") as file:
        has_marks_above = False
        for line in (line for line in file if not line.startswith("#")):
            cells = {cell.strip().strip('"').lower() for cell in re.split("[,;\t]", line)}
            if cells >= {"name", "verdict"}:
                if has_marks_above:
                    raise HisaError(
                        f"{path}: marks stand above the heading, as after a sort; move the heading to the top"
                    )
                return
            has_marks_above |= not cells.isdisjoint(VERDICTS)


def _sheet_in(path: str) -> _Sheet | None:
    with suppress(OSError, UnicodeDecodeError), open(path, encoding="utf-8-sig", newline="") as file:
        first_line = file.readline(4096)
        for delimiter in ",;\t":
            heading = next(csv.reader([first_line], delimiter=delimiter), [])
            is_ours = all(heading.count(field) == 1 for field in Mark._fields)
            if is_ours and all(cell in HEADING or cell.strip().lower() not in HEADING for cell in heading):
                return _Sheet(first_line + file.read(), heading, delimiter)
    return None


def _rows_of_sheet(path: str, sheet: _Sheet) -> Iterator[dict[str, Any]]:
    text = io.StringIO(sheet.text.rstrip("\x1a"), newline="")
    reader, place = csv.reader(text, delimiter=sheet.delimiter, strict=True), "line 1"
    try:
        for row in reader:
            if _holds_a_mark(sheet.heading, row):
                yield _cells_of(path, place, sheet, row)
            place = f"line {reader.line_num + 1}"
    except csv.Error as error:
        raise HisaError(f"{path}: {place}: {error}; is a quotation mark left open?") from None


def _holds_a_mark(heading: list[str], row: list[str]) -> bool:
    """Unlike a heading, a comment, or a row that is empty, gives the units or sums up the others."""
    if not row or row == heading or row[0].lstrip().startswith("#"):
        return False
    cells = {key: cell.strip() for key, cell in zip(heading, row, strict=False)}
    is_named = bool(cells.get("name")) and not SUMMARY_ROW.fullmatch(cells["name"])
    return is_named or any(cells.get(key) for key in ("verdict", "note", "kind"))


def _cells_of(path: str, place: str, sheet: _Sheet, row: list[str]) -> dict[str, Any]:
    if "".join(row[len(sheet.heading) :]).strip():
        raise HisaError(f"{path}: {place} has more cells than the heading; put quotes round one with a comma")
    given = dict.fromkeys(sheet.heading, "") | dict(zip(sheet.heading, row, strict=False))
    cells: dict[str, Any] = {"place": place}
    for column in (column for column in WANTED if column.key in given):
        text = given[column.key]
        if column.unit is None:
            cells[column.key] = text.removeprefix("'") if NEEDS_APOSTROPHE.match(text) else text
        else:  # where commas do not divide the cells, a spreadsheet may have written decimal ones
            cells[column.key] = _number_in(path, place, text if sheet.delimiter == "," else text.replace(",", "."))
    return cells


def _number_in(path: str, place: str, cell: str) -> float:
    """NaN for an empty cell."""
    text = cell.strip().removeprefix("'").replace("\N{MINUS SIGN}", "-")
    if text.lower() in NO_VALUE:
        return np.nan
    with suppress(ValueError):
        if not np.isinf(number := float(text)):
            return number
    raise HisaError(f"{path}: {place}: {cell!r} is no number; write plain numbers, with a decimal point")


def _append(path: str, sheet: _Sheet, entry: _Entry) -> None:
    line_end = b"" if sheet.text.endswith(("\n", "\r")) else b"\r\n"
    line = line_end + _as_csv([_row_of(entry, sheet.heading)], sheet.delimiter)
    size = os.path.getsize(path)
    try:
        with open(path, "ab") as file:
            file.write(line)
    except OSError:
        with suppress(OSError):  # a full disk must not leave half a row
            os.truncate(path, size)
        raise
    files.sync(path)


def _lay_out_anew(path: str, marks: list[Mark]) -> None:
    """A file that is there is first copied aside, since it may hold more than marks."""
    rows = [_row_of(_Entry(number, mark), HEADING) for number, mark in enumerate(marks, 1)]
    with files.replacing(path) as partial:
        partial.write_bytes(_as_csv([HEADING, *rows], ","))
        files.sync(str(partial))
        if os.path.exists(path):
            with open(path, "ab"):  # a file that is read-only stays as it is
                shutil.copymode(path, partial)
            if os.path.getsize(path):
                shutil.copy(path, next(name for n in count(1) if not files.exists(name := f"{path}.{n}.bak")))
    files.sync(os.path.dirname(path))


def _row_of(entry: _Entry, heading: list[str]) -> list[str]:
    values = entry.mark._asdict() | {"entry": entry.number, "marks_format": FORMAT_VERSION}
    return [_cell(values.get(key, "")) for key in heading]


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return f"'{value}" if NEEDS_APOSTROPHE.match(value) else value
    return "" if np.isnan(value) else f"{value:.10g}"


def _as_csv(rows: list[list[str]], delimiter: str) -> bytes:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows)
    return text.getvalue().encode(errors="backslashreplace")
