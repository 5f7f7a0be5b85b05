"""Warnings and remarks in a summary: lists of plain sentences, with the kind of each sentence under ``kinds``."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from hisadask.io.released_notes import upgraded
from hisadask.note_kinds import Note, NoteKind

MOST_NAMED = 2


def stored_notes(**lists: Sequence[Note]) -> dict[str, Any]:
    """The entries of a summary for its ``warnings`` and ``remarks``."""
    sentences = {key: [note.sentence for note in notes] for key, notes in lists.items()}
    kinds = {note.sentence: note.kind.value for notes in lists.values() for note in notes}
    return {**sentences, "kinds": kinds}


def notes_in(summary: Mapping[str, Any], key: Literal["warnings", "remarks"]) -> list[Note]:
    """One list of a summary of any release."""
    kinds = upgraded(summary)["kinds"]
    return [Note(NoteKind(kinds[sentence]), sentence) for sentence in summary.get(key, ())]


def grouped_warnings(summaries: Mapping[str, Mapping[str, Any]]) -> list[Note]:
    """Each kind of warning once, as the first cube has it, with the cubes that have it. Numbers may differ."""
    first: dict[str, Note] = {}
    cubes: dict[str, list[str]] = defaultdict(list)
    for name, summary in summaries.items():
        for note in notes_in(summary, "warnings"):
            group = note.sentence if note.kind is NoteKind.OTHER else note.kind
            first.setdefault(group, note)
            cubes[group].append(name)
    return [Note(note.kind, f"{_in_words(cubes[group])}: {note}") for group, note in first.items()]


def _in_words(cubes: list[str]) -> str:
    name, *others = cubes
    if not others:
        return name
    named = ", ".join(others) if len(others) <= MOST_NAMED else f"{len(others)} more"
    return f"{name} (and {named})"
