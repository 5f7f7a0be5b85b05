"""A warning has a kind, and points at the user's own line."""

import pickle

import pytest

from hisadask import HisaWarning
from hisadask.note_kinds import NoteKind
from hisadask.pipeline.startup.processor import warn_of_slow_network


def test_a_warning_is_made_from_its_text_alone():
    warning = HisaWarning("Take care.")
    assert str(warning) == "Take care."
    assert warning.kind == "other"


def test_a_pickled_warning_keeps_its_text_and_kind():
    warning = pickle.loads(pickle.dumps(HisaWarning("Take care.", kind=NoteKind.BASELINE)))
    assert str(warning) == "Take care."
    assert warning.kind == "baseline"


def test_a_warning_is_raised_at_the_line_that_called_the_package():
    with pytest.warns(HisaWarning) as caught:
        warn_of_slow_network.__wrapped__()
    assert caught[0].filename == __file__
    assert caught[0].message.kind == "slow_processor"
