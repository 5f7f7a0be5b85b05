"""What the marks that a user gave to rows by eye do to a catalogue."""

from pathlib import Path
from typing import Any

import xarray as xr
from astropy.table import Table

from hisadask.errors import HisaError, warn
from hisadask.io.store import files
from hisadask.io.store.results import Output
from hisadask.measurement import flags
from hisadask.measurement.columns import CATALOG, OF_VETTING
from hisadask.note_kinds import NoteKind
from hisadask.results.mark_placing import MarkPlacer, Placed, kind_of
from hisadask.results.marks import ARTEFACT, DOUBTFUL, GOOD, VERDICTS, WANTED, Mark, read_marks
from hisadask.results.settling import mosaic_stores, store_of
from hisadask.results.stored import selections_of

__all__ = [
    "ARTEFACT",
    "DOUBTFUL",
    "GOOD",
    "VERDICTS",
    "WANTED",
    "kind_of",
    "name_of",
    "usual_file",
    "vetted",
    "warn_if_unused",
]


def usual_file(data: xr.Dataset) -> str | None:
    """``<stem>_vetting.csv``, beside the store; None if the Dataset knows none."""
    store = store_of(data)
    return None if store is None or files.is_url(store) else _file_beside(store)


def vetted(data: xr.Dataset, catalog: Table, source: Any) -> Table:
    """The catalogue with the columns ``vetting`` and ``vetting_note``, and a flag on each doubtful row."""
    marks = read_marks(source)
    placed = MarkPlacer(data, catalog).place(marks)
    _warn_of_doubts(data, placed, sum(bool(mark.verdict) for mark in marks))
    table, labels, unmarked = catalog.copy(), catalog["label"].tolist(), Mark("", "")
    rows = [placed.by_label.get(label, unmarked) for label in labels]
    told = (f"{placed.reasons.get(label, '')} {mark.note}" for label, mark in zip(labels, rows, strict=True))
    notes = [" ".join(text.split()) for text in told]
    OF_VETTING.put(table, vetting=[mark.verdict for mark in rows], vetting_note=notes)
    CATALOG.put(table, flags=flags.renewed(table))
    return table


def warn_if_unused(data: xr.Dataset) -> None:
    """Of marks that lie beside a result's store, or beside those of its mosaics, if none were applied."""
    is_vetted = any("vetting" in limits for limits in selections_of(data))
    if is_vetted or (store := store_of(data)) is None:
        return
    stores = [store, *mosaic_stores(data).values()] if data.attrs["kind"] == "survey" else [store]
    for path in filter(files.is_file, (_file_beside(each) for each in stores if not files.is_url(each))):
        try:
            verdicts = [mark.verdict for mark in read_marks(path) if mark.verdict]
        except HisaError as error:
            warn(NoteKind.UNUSED_MARKS, f"Marks lie beside the store, but are not applied and cannot be read: {error}")
            continue
        if verdicts:
            counts = ", ".join(f"{verdicts.count(word)} {word}" for word in VERDICTS if word in verdicts)
            warn(NoteKind.UNUSED_MARKS, f"The marks in {path} ({counts}) are not applied; give that file as --vetting.")


def name_of(source: Any) -> str:
    """For a table's notes."""
    return Path(source).name if isinstance(source, str | Path) else "a table"


def _file_beside(store: str) -> str:
    output = Output.of_store(files.resolve(store))
    return f"{output.folder}/{output.stem}_vetting.csv"


def _warn_of_doubts(data: xr.Dataset, placed: Placed, verdict_count: int) -> None:
    kind = kind_of(data)
    if lost := [mark for mark in placed.lost if mark.verdict]:
        row = f"{kind} of the earlier selection" if "selection" in data.attrs else kind
        sentence = f"{len(lost)} of {verdict_count} marks, such as that of {lost[0].name}, belong to no {row}."
        warn(NoteKind.UNMATCHED_MARKS, sentence)
    if placed.disputed:
        warn(
            NoteKind.CONFLICTING_MARKS,
            f"Marks that disagree fall on {len(placed.disputed)} of the rows, such as {placed.disputed[0]}. "
            "Those are kept as doubtful; mark them again.",
        )
    if recut := [mark for mark in placed.recut if mark.verdict]:
        warn(
            NoteKind.RECUT_MARKS,
            f"{len(recut)} of {verdict_count} marks, such as that of {recut[0].name}, are of clouds that are now cut "
            "otherwise. Each goes only to the row that holds its deepest voxel, and removes none that is larger than "
            "what was marked; look at those rows and their neighbours again.",
        )
