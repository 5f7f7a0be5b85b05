from dataclasses import replace

import numpy as np
import pytest

from hisadask import Absorber, Config, Model, Sampling
from hisadask.finders.search import spectral, spectral_stop
from hisadask.finders.search.cube_noise import measure_noise
from hisadask.finders.search.spectral_fit import dip_filter
from hisadask.validation.skies.sky import Sky
from tests.helpers import DATA, SMALL, needs_real_data, overlap, with_an_empty_third
from tests.reference import spectral as reference
from workflows.compare_stops import example_rows

CONFIG, SAMPLING = Config().spectral, Sampling()
PRINTED = CONFIG.model_copy(update={"noise_rule": "paper"})
MEASURED = CONFIG.model_copy(update={"noise_rule": "measured"})
BY_BAND = CONFIG.model_copy(update={"noise_fwhm_channels": 1.6, "empty_band_scale": 1.4, "filled_band_scale": 0.85})


@pytest.fixture(scope="module")
def cube():
    cube = Sky(SMALL).cubes().t_obs[:, 28:64, 28:69].copy()
    cube[:3] = cube[33, :5] = cube[:, -2:, :7] = np.nan
    return cube


def spectral_noise(cube, config, sampling):
    return spectral_stop.spectral_noise(cube, measure_noise(cube, sampling), config, sampling)


def flags_of(cube, config=CONFIG):
    return spectral.flag_spectra(cube, spectral_noise(cube, config, SAMPLING), config, SAMPLING)


@pytest.mark.parametrize("config", [CONFIG, MEASURED], ids=["converged", "measured"])
def test_flags_agree_with_the_literal_steps(cube, config):
    measured = spectral_noise(cube, config, SAMPLING)
    assert overlap(flags_of(cube, config), reference.search(cube, cube, config, SAMPLING, measured)) > 0.995


def test_by_default_the_clean_ends_as_in_the_papers_example():
    cube = Sky(Model(5, (128, 32, 32), median_k=100, pucks=0).of_kind("cgps")).cubes().t_obs
    stop = spectral_noise(cube, CONFIG, SAMPLING).stop
    traces = [spectral.trace_spectrum(cube, at, at, stop[at, at], CONFIG, SAMPLING) for at in range(4, 30, 3)]
    assert all((trace.smoothed - trace.unabsorbed).max() < 0.03 * trace.smoothed.max() for trace in traces)


@needs_real_data
def test_on_real_profiles_the_default_has_the_sigma_pos_of_the_papers_example():
    rule, converged, sigma_pos, _ = example_rows(DATA)[0]
    assert rule == CONFIG.rule and converged == "100%" and float(sigma_pos) == pytest.approx(3.6, abs=0.6)


@pytest.mark.parametrize(
    ("changes", "loops"),
    [({}, range(10, 200)), ({"max_iterations": 7}, [7]), ({"noise_scale": 1e-3, "stop_fraction": 0.2}, range(8, 60))],
    ids=["sigma_pos", "loop limit", "share of the peak"],
)
def test_each_stopping_rule_gives_the_literal_stages(cube, changes, loops):
    config = BY_BAND.model_copy(update=changes)
    for y, x in ((18, 19), (2, 30), (30, 3)):
        o, sigma = cube[:, y, x], spectral_noise(cube, config, SAMPLING).stop[y, x]
        trace = spectral.trace_spectrum(cube, y, x, sigma, config, SAMPLING)
        s = np.array([reference.box_mean(image, 7)[y, x] for image in cube])
        u, sigma_pos, count = reference.clean(s, reference.noise_by_band(o, config)[1], config, SAMPLING)
        assert trace.iterations == count and count in loops
        assert trace.sigma_pos == pytest.approx(sigma_pos, rel=1e-4)
        np.testing.assert_allclose(trace.unabsorbed, np.where(np.isnan(o), np.nan, u), atol=1e-3)
        np.testing.assert_allclose(trace.detected, reference.detect(o, s, u, sigma_pos, config, SAMPLING), atol=1e-3)


@pytest.mark.parametrize(
    ("spectrum", "value"), [([9, 5, 1, 5, 9], 1), ([9, 5, 1, 1, 1], 0.5), ([9, 7, 5, 3, 1], 0), ([1, 3, 5, 3, 1], 0)]
)
def test_dip_filter_gives_the_papers_values(spectrum, value):
    assert dip_filter(np.array(spectrum, np.float32), 2, 2) == value


@pytest.mark.parametrize(("kind", "expected"), [("paper", 0.88 * 6), ("cgps", 3.0)])
def test_noise_is_that_of_the_quietest_third_without_the_emission(kind, expected):
    cube = Sky(Model(5, (128, 64, 64)).of_kind(kind)).cubes().t_obs
    assert np.median(spectral_noise(cube, BY_BAND, SAMPLING).sigma_obs) == pytest.approx(expected, rel=0.05)


def test_the_printed_rule_agrees_with_the_literal_steps():
    cube = with_an_empty_third(replace(SMALL, shape=(56, 20, 24), planted=(Absorber(34, 10, 12, 3, 2.5, 36),)))
    cube[:3], cube[10, 2, 2] = np.nan, -25
    assert np.median(spectral_noise(cube, PRINTED, SAMPLING).stop) == pytest.approx(3, rel=0.15)
    assert overlap(flags_of(cube, PRINTED), reference.search(cube, cube, PRINTED, SAMPLING)) > 0.995


def test_a_spectrum_does_not_depend_on_its_lane(cube):
    reach = spectral.halo(CONFIG, SAMPLING)[1]
    for shift in (1, 5):
        assert np.array_equal(
            flags_of(cube[:, :, shift:], BY_BAND)[:, :, reach:], flags_of(cube, BY_BAND)[:, :, shift + reach :]
        )


def test_continuum_absorption_is_told_from_noise():
    cube = Sky(replace(SMALL, shape=(128, 8, 8), planted=())).cubes().t_obs
    cube[70, 3, 4] = -40
    assert np.argwhere(spectral_noise(cube, CONFIG, SAMPLING).absorbs_continuum).tolist() == [[3, 4]]


@needs_real_data
def test_l1544_dip_is_found_and_its_wing_rejected():
    velocity, cube = (
        np.loadtxt(DATA / "L1544_vel.txt"),
        np.loadtxt(DATA / "L1544_I_spec.txt", np.float32)[:, None, None],
    )
    sampling = Sampling(channel_kms=abs(velocity[1] - velocity[0]))
    sigma = spectral_noise(cube, CONFIG, sampling).stop
    trace = spectral.trace_spectrum(cube, 0, 0, sigma[0, 0], CONFIG, sampling)
    assert velocity[trace.detected.argmax()] == pytest.approx(6.92, abs=0.2)
    assert 15 < trace.detected.max() < 35
    assert not trace.detected[velocity > 10.5].any() and not trace.detected[velocity < 2.5].any()
    (wing,) = (each for each in trace.segments if velocity[each.last] <= 11.5 <= velocity[each.first])
    assert "accepted" not in wing.verdicts
    unfiltered = spectral.trace_spectrum(
        cube, 0, 0, sigma[0, 0], CONFIG.model_copy(update={"dip_threshold": 0}), sampling
    )
    assert unfiltered.detected[abs(velocity - 11.5).argmin()] > 0
