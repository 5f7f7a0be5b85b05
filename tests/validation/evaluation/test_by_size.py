from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from hisadask import Model, Sampling
from hisadask.validation.evaluation import by_size
from hisadask.validation.skies.cloud_population import CloudPopulation
from hisadask.validation.skies.sky import Sky

MODEL = Model(2, (40, 160, 160), Sampling(0.5, 0.5)).of_kind("thick")


@pytest.fixture
def scores_of(monkeypatch):
    """The scores of a result that has nothing but these labels."""

    def scores(sky, label):
        monkeypatch.setattr(by_size, "summary_of", lambda result: {"features": int(label.max())})
        result = xr.Dataset({"label": (("velocity", "y", "x"), label)})
        return by_size.scores_by_size(by_size.tally_by_size(result, sky))

    return scores


def test_every_deep_voxel_counts_once_and_a_perfect_search_scores_1(scores_of):
    sky = Sky(MODEL.of_kind("clouds"))
    delta_t = sky.cubes().delta_t
    scores = scores_of(sky, ndimage.label(delta_t <= -5)[0])
    assert scores["n_below_10k"].sum() == pytest.approx(np.sum(delta_t <= -10), rel=0.002)
    assert scores["n_clouds"].sum() == len(sky.clouds)
    assert np.nanmin(scores["found_below_10k"]) == 1
    assert np.nanmin(scores["true_share"]) == 1


def test_what_is_missed_or_spilt_lowers_the_scores_of_its_own_octave(scores_of):
    sky = Sky(replace(MODEL, clouds=CloudPopulation((8.5, 15.0), tau=(1.0, 2.0), bare_share=1)))
    delta_t = sky.cubes().delta_t
    label = np.zeros(delta_t.shape, np.int32)
    label[:, :80] = 1
    scores = scores_of(sky, label)
    (row,) = scores[scores["n_below_10k"] > 0]
    assert row["size_arcmin"] == "8-16"
    assert row["found_below_10k"] == pytest.approx(label[delta_t <= -10].mean(), abs=0.002)
    assert row["true_share"] == pytest.approx(np.mean(delta_t[:, :80] <= -1))


def test_what_the_skys_own_gas_absorbs_belongs_to_no_cloud(scores_of):
    too_thin = CloudPopulation(tau=(1e-3, 1e-3))
    sky = Sky(replace(MODEL, thick=None, physical=True, clouds=too_thin))
    delta_t = sky.cubes().delta_t
    assert delta_t.min() < -10
    assert scores_of(sky, np.zeros(delta_t.shape, np.int32))["n_below_10k"].sum() == 0
