"""Notes are stored with their kinds and grouped by them, and those of released stores are given theirs."""

import json

import pytest

from hisadask.io.stored_notes import grouped_warnings, notes_in, stored_notes
from hisadask.note_kinds import Note, NoteKind


def summary_with(*warnings):
    return json.loads(json.dumps(stored_notes(warnings=warnings)))


def test_notes_are_stored_as_plain_sentences_and_read_back():
    notes = [Note(NoteKind.BASELINE, "It is high."), Note(NoteKind.NO_BEAM, "The baseline is not zero.")]
    summary = summary_with(*notes)
    assert summary["warnings"] == ["It is high.", "The baseline is not zero."]
    assert notes_in(summary, "warnings") == notes


def test_warnings_are_grouped_by_kind_whatever_their_words():
    summaries = {
        "a": summary_with(Note(NoteKind.BASELINE, "It is high.")),
        "b": summary_with(Note(NoteKind.BASELINE, "Zero lies low.")),
        "c": summary_with(Note(NoteKind.UNEVEN_NOISE, "It is high.")),
    }
    assert grouped_warnings(summaries) == [
        Note(NoteKind.BASELINE, "a (and b): It is high."),
        Note(NoteKind.UNEVEN_NOISE, "c: It is high."),
    ]


def test_many_cubes_with_one_kind_are_counted():
    summaries = dict.fromkeys("abcd", summary_with(Note(NoteKind.BASELINE, "It is high.")))
    assert grouped_warnings(summaries) == [Note(NoteKind.BASELINE, "a (and 3 more): It is high.")]


@pytest.mark.parametrize(
    ("sentence", "kind"),
    [
        ("There is no BMAJ; noise is taken as correlated over 3.3 pixels (see input.beam_arcmin).", "no_beam"),
        ("12 voxels lie where the reliability table is empty; their f_true is NaN.", "unrated_voxels"),
        ("f_true is NaN: no shipped reliability table suits this cube (none is installed).", "no_suitable_table"),
        ("a (and b): 9 voxels were dropped: their features border no usable voxel to give T_U.", "no_shell"),
    ],
)
def test_a_released_sentence_is_given_its_kind(sentence, kind):
    assert notes_in({"warnings": [sentence]}, "warnings") == [Note(NoteKind(kind), sentence)]


def test_a_released_warning_is_grouped_with_a_new_one_of_its_kind():
    summaries = {
        "old": {"warnings": ["Every voxel of the cube is blank."]},
        "new": summary_with(Note(NoteKind.BLANK_CUBE, "All is blank.")),
    }
    assert [note.sentence for note in grouped_warnings(summaries)] == [
        "old (and new): Every voxel of the cube is blank."
    ]


def test_warnings_of_unknown_kinds_are_all_kept():
    summaries = {"a": {"warnings": ["One."]}, "b": {"warnings": ["Two."], "kinds": {"Two.": "of_a_later_release"}}}
    assert grouped_warnings(summaries) == [Note(NoteKind.OTHER, "a: One."), Note(NoteKind.OTHER, "b: Two.")]
