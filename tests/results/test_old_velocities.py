import warnings

import numpy as np
import pytest

import hisadask
from hisadask import HisaWarning
from hisadask.io.reading import spectral_axis
from hisadask.io.reading.rest_frequency import HI_HZ, RestFrequency
from hisadask.note_kinds import NoteKind
from tests.helpers import run_here, write_fits

CONFIG = {"input.rest_frequency_mhz": HI_HZ / 1e6, "method": "deep"}
NOISE = np.random.default_rng(0).normal(50, 3, (16, 32, 32)).astype(np.float32)


def kinds_on_opening(store):
    with warnings.catch_warnings(record=True, action="always") as caught:
        hisadask.open_result(store)
    return [each.message.kind for each in caught if each.category is HisaWarning]


@pytest.mark.parametrize(
    ("stated_hz", "is_old", "kinds"),
    [(1420e6, True, [NoteKind.OLD_VELOCITIES]), (1420e6, False, []), (HI_HZ, True, [])],
)
def test_velocities_that_were_left_uncorrected_are_warned_of(tmp_path, monkeypatch, stated_hz, is_old, kinds):
    path = write_fits(tmp_path / "cube.fits", NOISE, RESTFRQ=stated_hz)
    with monkeypatch.context() as patch:
        if is_old:  # releases took the given line, and moved no velocity
            patch.setattr(spectral_axis, "read_rest_frequency", lambda *_, **__: RestFrequency(HI_HZ, HI_HZ))
        store = run_here(path, tmp_path, CONFIG).encoding["source"]
    assert kinds_on_opening(store) == kinds
