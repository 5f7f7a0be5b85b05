from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from hisadask import HisaError, Model, Sampling
from hisadask.validation.skies.sky import Sky
from hisadask.validation.skies.thick import ThickGas, ThickStatistics


def test_the_optical_depth_is_lognormal_and_the_brightness_has_holes_rather_than_peaks():
    statistics = ThickStatistics((0.4, 0.4), tau=(2.0, 2.0), swell=0)
    gas = ThickGas(np.random.default_rng(0), statistics, 100, (128, 128), Sampling(1, 1), (-100, 300))
    brightness = np.array([gas.channel(velocity).brightness for velocity in np.arange(0, 200, 1.7)])
    log_tau = np.log(-np.log1p(-brightness / gas.spin_k))
    assert np.median(brightness) == pytest.approx(100, rel=0.02)
    assert log_tau.std() == pytest.approx(0.4, rel=0.1)
    assert stats.skew(brightness.ravel()) < -0.4


def test_holes_are_rougher_than_thick_emission_and_neither_absorbs():
    model = Model(1, (48, 96, 96), Sampling(0.5, 0.5))
    thick, holes = (Sky(replace(model.of_kind(kind), noise_k=0)).cubes() for kind in ("thick", "holes"))
    assert holes.t_obs[12:36].std(axis=(1, 2)).mean() > 1.4 * thick.t_obs[12:36].std(axis=(1, 2)).mean()
    assert not thick.delta_t.any()
    assert not holes.delta_t.any()


def test_thick_emission_does_not_join_another():
    with pytest.raises(HisaError, match="not several"):
        Model().of_kind("physical+thick")
