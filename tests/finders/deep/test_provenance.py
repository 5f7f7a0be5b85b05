"""A result names its network, and nothing mixes two."""

import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from astropy.table import Table

import hisadask
from hisadask import Absorber, HisaError, Model
from hisadask.finders.deep import provenance
from tests.helpers import run_here
from tests.pipeline.test_deep import DEEP, Recording

MODEL = Model(3, (32, 40, 40), pucks=0, planted=(Absorber(16, 20, 20, 5, 2.5, 35),), peak_fwhm_kms=25, noise_k=3)
pytestmark = pytest.mark.filterwarnings("ignore::hisadask.HisaWarning")
QUIETLY = {"workers": 1, "progress": False}


@contextmanager
def an_earlier_network():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(provenance, "shipped_network", lambda: "earlier")
        yield


@pytest.fixture
def cubes(tmp_path):
    return hisadask.write_model_survey(tmp_path / "cubes", MODEL, (1, 2), 8)


def test_a_survey_refuses_two_networks_until_the_older_result_is_rated_again(cubes, tmp_path):
    with an_earlier_network():
        hisadask.survey(cubes[:1], tmp_path / "out", **QUIETLY)
    (store,) = (tmp_path / "out").glob("MODEL*.zarr")
    assert hisadask.open_result(store).hisa.summary["network"] == "earlier"
    shutil.copytree(tmp_path / "out", tmp_path / "grown")
    for given, folder in ((cubes, "out"), (cubes[1:], "grown")):
        with pytest.raises(HisaError, match=r"01A.*network earlier.*hisadask rate"):
            hisadask.survey(given, tmp_path / folder, **QUIETLY)
    assert hisadask.rate(store, **QUIETLY).hisa.summary["network"] == provenance.shipped_network()
    assert len(hisadask.survey(cubes, tmp_path / "out", **QUIETLY).hisa.catalog())


def test_voxels_that_an_earlier_network_found_keep_its_ratings(cubes, tmp_path):
    with an_earlier_network():
        f_true = run_here(cubes[0], tmp_path, DEEP).f_true.values
    rated = run_here(cubes[0], tmp_path, DEEP | {"catalog.min_voxels": 5}, runner=(runner := Recording()))
    assert "run_network" not in runner.names and rated.hisa.summary["network"] == "earlier"
    assert f_true.any() and np.array_equal(rated.f_true, f_true)
    assert "earlier network" in rated.hisa.explain(float(rated.glon[20]), float(rated.glat[20]), -40).verdict


def test_a_run_that_another_network_began_starts_again(cubes, tmp_path):
    with an_earlier_network(), pytest.raises(HisaError, match="stopped"):
        run_here(cubes[0], tmp_path, DEEP, runner=Recording("detect"))
    result = run_here(cubes[0], tmp_path, DEEP, runner=(runner := Recording()))
    assert Table.read(next(tmp_path.glob("*_catalog.ecsv"))).meta["network"] == provenance.shipped_network()
    assert "run_network" in runner.names and result.hisa.summary["network"] == provenance.shipped_network()
