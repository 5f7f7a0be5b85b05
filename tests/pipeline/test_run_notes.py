"""A run stores the kind of each note, and rating it again replaces notes by their kinds."""

import numpy as np

from hisadask.io.released_notes import upgraded
from hisadask.io.stored_notes import stored_notes
from hisadask.note_kinds import Note, NoteKind
from hisadask.pipeline.summary import RunNotes
from tests.clouds import search


def test_a_run_stores_the_kinds_that_its_sentences_had_in_earlier_releases(tmp_path):
    cube = np.random.default_rng(0).normal(10, 1, (12, 40, 40))
    summary = search(tmp_path, cube).hisa.summary
    assert {"faint_cube", "narrow_band", "small_map"} <= set(summary["kinds"].values())
    assert upgraded(summary | {"kinds": {}})["kinds"] == summary["kinds"]


def test_a_revision_drops_the_notes_on_ratings_whatever_their_words():
    of_the_cube = Note(NoteKind.BASELINE, "The baseline may bias f_true.")
    summary = stored_notes(
        warnings=[of_the_cube, Note(NoteKind.BEYOND_TRAINING, "This cube is odd.")],
        remarks=[Note(NoteKind.UNCHECKED_CONTINUUM, "There was no map.")],
    )
    assert RunNotes.surviving_revision(summary) == RunNotes([of_the_cube], [])
