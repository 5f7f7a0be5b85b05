"""Marks that a user gave to rows by eye, in a plain table, and what they do to a catalogue.

A mark names its row, and also a voxel of it. A new run may move a feature's centre and so change its name; the mark
then goes to the row of about the same size that holds that voxel.
"""

import csv
import io
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from astropy.table import Table

from hisadask.errors import HisaError, warn
from hisadask.io.reading.positions import NAME
from hisadask.io.reading.user_tables import ColumnSpec, read_columns
from hisadask.io.store import files
from hisadask.io.store.results import Output
from hisadask.measurement import flags
from hisadask.measurement.columns import CATALOG, OF_VETTING
from hisadask.note_kinds import NoteKind
from hisadask.results.catalog import catalog_of
from hisadask.results.names import plain_name, rows_named
from hisadask.results.patches.boxes import read_box
from hisadask.results.settling import provenance_of, store_of, view_of

GOOD, DOUBTFUL, ARTEFACT = VERDICTS = "good", "doubtful", "artefact"
SIZE_FACTOR = 3.0
WANTED = (
    NAME,
    ColumnSpec("verdict", ("mark", "vetting")),
    ColumnSpec("note", ("notes", "comment", "comments", "remark"), is_required=False),
    ColumnSpec("kind", is_required=False),
    *(ColumnSpec(key, (), unit, False, unit) for key, unit in (("glon", "deg"), ("glat", "deg"), ("velocity", "km/s"))),
    ColumnSpec("n_voxels", (), "", False, "1"),
)


class Mark(NamedTuple):
    """A row of the file. The place is that of one voxel of the feature or the cloud; NaN if it is not known."""

    name: str
    verdict: str
    note: str = ""
    kind: str = ""
    glon: float = np.nan
    glat: float = np.nan
    velocity: float = np.nan
    n_voxels: float = np.nan


def usual_file(data: xr.Dataset) -> str | None:
    """``<stem>_vetting.csv``, beside the store; None if the Dataset knows none."""
    if (store := store_of(data)) is None or files.is_url(store):
        return None
    output = Output.of_store(files.resolve(store))
    return f"{output.folder}/{output.stem}_vetting.csv"


def kind_of(data: xr.Dataset) -> str:
    """What its rows are."""
    return "cloud" if "clouds" in data.attrs else "feature"


def read_marks(source: Any) -> list[Mark]:
    """Those of a table or its file. A row with no verdict is one that has not been looked at."""
    table, marks, seen = read_columns(source, WANTED), [], dict[tuple[str, str], str]()
    for row in table:
        verdict = str(row["verdict"]).lower().replace("artifact", ARTEFACT)
        where = f"{table.meta['source']}: {row['place']}"
        if verdict and verdict not in VERDICTS:
            raise HisaError(f"{where}: the verdict {verdict!r} is not {', '.join(VERDICTS[:2])} or {ARTEFACT}")
        cells: dict[str, Any] = {name: row[name].item() for name in Mark._fields if name in table.colnames}
        mark = Mark(**cells)._replace(verdict=verdict)
        if seen.setdefault((plain_name(mark.name), mark.kind), row["place"]) != row["place"]:
            raise HisaError(f"{where} has the same name as {seen[plain_name(mark.name), mark.kind]}")
        marks.append(mark)
    return marks


def save_mark(path: str, mark: Mark, replaces: Mark | None = None) -> list[Mark]:
    """Add a mark to a file, and return all its marks. One with other columns or comments is first copied aside."""
    marks = read_marks(path) if files.exists(path) else []
    if files.exists(path) and (edited := bytes(files.read(path))) != _as_csv(marks):
        files.write(next(name for n in count(1) if not files.exists(name := f"{path}.{n}.bak")), [edited])
    gone = {(plain_name(old.name), kind) for old in (mark, replaces) if old for kind in (old.kind, "")}
    marks = [*(old for old in marks if (plain_name(old.name), old.kind) not in gone), mark]
    files.write(path, [_as_csv(marks)])
    files.sync(path)
    return marks


def marks_by_label(data: xr.Dataset, catalog: Table, marks: list[Mark]) -> tuple[dict[int, Mark], list[Mark]]:
    """The mark of each row of a catalogue that has one, and the marks that found no row.

    A cloud takes its feature's mark, unless it has its own.
    """
    found, lost = _on_rows(data, catalog, [mark for mark in marks if mark.kind in ("", kind_of(data))])
    others = [mark for mark in marks if mark.kind not in ("", kind_of(data))]
    if (features := provenance_of(data).features) is None or "parent" not in catalog.colnames:
        whole, unused = _on_rows(data, catalog, [mark._replace(glon=np.nan) for mark in others])
        return whole | found, lost + unused
    of_parents, lost = _on_rows(features, catalog_of(features, 1), others + lost)
    pairs = zip(catalog["label"].tolist(), catalog["parent"].tolist(), strict=True)
    return {label: of_parents[parent] for label, parent in pairs if parent in of_parents} | found, lost


def vetted(data: xr.Dataset, catalog: Table, source: Any) -> Table:
    """The catalogue with the columns ``vetting`` and ``vetting_note``, and a flag on each doubtful row."""
    marks = [mark for mark in read_marks(source) if mark.verdict]
    found, lost = marks_by_label(data, catalog, marks)
    if lost:
        row = f"{kind_of(data)} of the earlier selection" if "selection" in data.attrs else kind_of(data)
        sentence = f"{len(lost)} of {len(marks)} marks, such as that of {lost[0].name}, belong to no {row}."
        warn(NoteKind.UNMATCHED_MARKS, sentence)
    table, rows = catalog.copy(), [found.get(label, Mark("", "")) for label in catalog["label"].tolist()]
    notes = [" ".join(mark.note.split()) for mark in rows]
    OF_VETTING.put(table, vetting=[mark.verdict for mark in rows], vetting_note=notes)
    CATALOG.put(table, flags=flags.renewed(table))
    return table


def name_of(source: Any) -> str:
    """For a table's notes."""
    return Path(source).name if isinstance(source, str | Path) else "a table"


def _on_rows(data: xr.Dataset, catalog: Table, marks: list[Mark]) -> tuple[dict[int, Mark], list[Mark]]:
    listed = Table({"name": [mark.name for mark in marks], "place": [""] * len(marks)}, dtype=(str, str))
    named, moved, lost = {}, {}, []
    for mark, row in zip(marks, rows_named(catalog, listed, must_differ=False), strict=True):
        if row >= 0 and _may_be(mark, catalog[row]) and _lies_within(mark, catalog[row]):
            named[int(catalog["label"][row])] = mark
        elif (holder := _holder(data, catalog, mark)) is not None and _may_be(mark, holder):
            moved[int(holder["label"])] = mark
        else:
            lost.append(mark)
    return moved | named, lost


def _may_be(mark: Mark, row: Any) -> bool:
    return not abs(np.log(row["n_voxels"] / mark.n_voxels)) > np.log(SIZE_FACTOR)


def _lies_within(mark: Mark, row: Any) -> bool:
    """Rows that share a name are told apart by a letter, which a new run may give to another."""
    if np.isnan(mark.glon + mark.glat + mark.velocity):
        return True
    along = (mark.glon - row["glon_min"] + 0.01) % 360 <= (row["glon_max"] - row["glon_min"]) % 360 + 0.02
    across = row["glat_min"] - 0.01 <= mark.glat <= row["glat_max"] + 0.01
    return bool(along and across and row["velocity_min"] - 1 <= mark.velocity <= row["velocity_max"] + 1)


def _holder(data: xr.Dataset, catalog: Table, mark: Mark) -> Any:
    """The row that holds a mark's voxel; None if none does."""
    if np.isnan(mark.glon + mark.glat + mark.velocity):
        return None
    view = view_of(data)
    place = np.rint([view.grid.channel_of(np.array(mark.velocity)), *view.grid.sky.pixel(mark.glon, mark.glat)])
    if not ((place >= 0) & (place < view.grid.shape)).all():
        return None
    label = read_box(view, "label", tuple(slice(int(index), int(index) + 1) for index in place)).item()
    rows = np.flatnonzero(catalog["label"] == label)
    return catalog[rows[0]] if len(rows) else None


def _as_csv(marks: list[Mark]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows([Mark._fields, *([_cell(value) for value in mark] for mark in marks)])
    return text.getvalue().encode()


def _cell(value: str | float) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe, which the reader takes off."""
    if isinstance(value, str):
        return f"'{value}" if value.startswith(tuple("=+-@")) else value
    return "" if np.isnan(value) else f"{value:.10g}"
