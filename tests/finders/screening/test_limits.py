"""The screening says what it cannot test."""

import numpy as np

import hisadask
from hisadask.finders.screening.dimming import PARTS, parts_of
from hisadask.finders.screening.verdict import untested
from hisadask.note_kinds import NoteKind
from tests.helpers import write_fits


def test_one_dominant_channel_leaves_no_part_of_the_emission_empty():
    level_k = np.array([0, 25, 30, 30, 140, 30, 25, 25, 0], float)
    assert set(parts_of(level_k, 2.0).tolist()) == {-1, *range(PARTS)}


def test_wide_channels_and_narrow_emission_are_named():
    broad, narrow = np.full(40, 90.0), np.r_[np.zeros(15), np.full(8, 90.0), np.zeros(15)]
    assert untested(broad, 0.8) == []
    assert [note.kind for note in untested(broad, 1.5)] == [NoteKind.STEPS_UNTESTED]
    assert [note.kind for note in untested(narrow, 0.8)] == [NoteKind.DIMMING_UNTESTED]


def test_blanks_in_a_continuum_map_get_a_warning(tmp_path):
    cube = np.random.default_rng(0).normal(100, 3, (24, 40, 40)).astype(np.float32)
    continuum = np.full((40, 40), 5, np.float32)
    continuum[10:14, 10:15] = np.nan
    paths = write_fits(tmp_path / "cube.fits", cube), write_fits(tmp_path / "continuum.fits", continuum)
    assert any("20 blank pixels" in line for line in hisadask.inspect_cube(paths[0], continuum=paths[1]).warnings)
