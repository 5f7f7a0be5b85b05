"""Faults reach the ratings, the rows and the summary, however a result is cut, rated or selected."""

import numpy as np
import pytest

import hisadask
from hisadask.finders.screening.faults import Fault
from hisadask.measurement.flags import is_artefact
from hisadask.pipeline.summary import UNCHECKED_CONTINUUM, flags_in_words
from hisadask.validation.skies.sky import Sky
from tests.helpers import SMALL, run_here, write_fits

Y, X = np.indices(SMALL.shape[1:])
SOURCE_K = (55 * 0.5 ** ((np.hypot(Y - 16, X - 22) / 8) ** 2)).astype(np.float32)
KEEPS_THE_CORE = {"catalog.max_continuum_k": 100}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, line = tmp_path_factory.mktemp("screening"), 0.5 ** ((np.arange(SMALL.shape[0]) - 33) / 1.5) ** 2
    cube = Sky(SMALL).cubes().t_obs - 0.8 * line[:, None, None] * SOURCE_K
    return write_fits(folder / "cube.fits", cube.astype(np.float32)), write_fits(folder / "map.fits", SOURCE_K)


@pytest.fixture(scope="module")
def screened(inputs):
    return run_here(inputs[0], inputs[0].parent / "out", KEEPS_THE_CORE, continuum=inputs[1])


def row_at(result, channel, y, x):
    return result.hisa.row(int(result.label[channel, y, x]))


def test_a_source_is_flagged_and_counted_and_a_cloud_stays_reliable(screened):
    source, cloud, summary = row_at(screened, 33, 16, 22), row_at(screened, 30, 46, 47), screened.hisa.summary
    assert "continuum source" in source["flags"] and source["p_real"] < 0.05 and source["reliability"] < 0.2
    assert cloud["p_real"] > 0.9 and not is_artefact([cloud["flags"]]).any()
    assert summary["artefact_features"] == is_artefact(screened.hisa.catalog()["flags"]).sum()
    assert "continuum source" in flags_in_words(summary) and UNCHECKED_CONTINUUM not in summary["remarks"]


def test_flags_follow_a_selection_a_slice_and_clouds(screened):
    assert not screened.hisa.select(min_p_real=0.9).faults[33, 16, 22]
    for result in (screened.isel(x=slice(0, 60)), screened.hisa.clouds()):
        source = row_at(result, 33, 16, 22)
        assert "continuum source" in source["flags"] and source["p_real"] < 0.05


def test_faults_depend_on_neither_the_chunks_nor_the_rater(inputs, screened, tmp_path):
    config = KEEPS_THE_CORE | {"rating.source": "none"}
    unrated = run_here(inputs[0], tmp_path, config, continuum=inputs[1], tile=40, slab=11)
    np.testing.assert_array_equal(unrated.faults, screened.faults)
    assert row_at(unrated, 33, 16, 22)["p_real"] < 0.05 and np.isnan(row_at(unrated, 30, 46, 47)["p_real"])

    rated = hisadask.rate(unrated.encoding["source"], workers=1, progress=False)
    np.testing.assert_array_equal(rated.faults, screened.faults)
    assert rated.hisa.summary["flags"] == screened.hisa.summary["flags"]


def with_a_bad_channel(folder, gain, method):
    cube = Sky(SMALL).cubes().t_obs
    cube[42] *= gain
    lax = {"method": method, "deep.min_chance": 0.02}  # or the networks would pass over the channel themselves
    return run_here(write_fits(folder / "cube.fits", cube), folder, lax)


@pytest.mark.parametrize("method", ["paper", "deep"])
def test_a_dim_channel_is_found_but_is_not_reliable_and_unchecked_continuum_is_said_once(tmp_path, method):
    result = with_a_bad_channel(tmp_path, 0.7, method)
    is_found = result.label[42].values > 0
    assert is_found.mean() > 0.5
    assert (result.faults[42].values[is_found] & Fault.CHANNEL.value).all()
    assert result.f_true[42].max() <= 0.05
    assert result.hisa.summary["remarks"].count(UNCHECKED_CONTINUUM) == 1


@pytest.mark.parametrize("method", ["paper", "deep"])
def test_a_dead_channel_gives_no_hisa_and_is_warned_of(tmp_path, method):
    """It has no dips for the spatial search, and the networks put too little of it back to pass the cut on T_U."""
    result = with_a_bad_channel(tmp_path, 0.01, method)
    assert result.label[30, 46, 47] > 0
    assert not result.label[42].any()
    assert "--ignore-channels 43 " in " ".join(result.hisa.summary["warnings"])
