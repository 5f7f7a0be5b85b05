"""Inputs that would give a wrong result in silence: each is put right, or warned of with a remedy that works."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hisadask
from hisadask import HisaError
from hisadask.finders.screening.noisy_parts import NOISY_RATIO
from tests import clouds
from tests.clouds import ABSORPTION, CHANNEL, EMISSION, RADIUS, X, false_voxels, search, warnings_of
from tests.helpers import overlap, write_fits

RESPONSE = np.exp(-0.85 * (RADIUS / RADIUS.max()) ** 2).astype(np.float32)


@pytest.fixture(scope="module")
def control(tmp_path_factory):
    return search(tmp_path_factory.mktemp("control"), clouds.control())


def test_a_clean_cube_raises_no_doubt(control):
    assert not warnings_of(control) and control.searched.all() and len(control.hisa.catalog(500)) == 2
    assert control.noise_map.mean() == pytest.approx(3, rel=0.05)
    assert control.bright_noise_map.mean() == pytest.approx(5.7, rel=0.05)


@pytest.mark.parametrize(
    "baseline", [15, -12, 10 - EMISSION / 14, CHANNEL / 6, (X - 60) / 5], ids=["up", "down", "continuum", "band", "sky"]
)
def test_a_baseline_is_warned_of_and_adds_few_false_voxels(control, tmp_path, baseline):
    result = search(tmp_path, clouds.control() + baseline)
    assert "baseline is not zero" in warnings_of(result) and result.searched.mean() > 0.999
    assert false_voxels(result) <= 1.3 * false_voxels(control)


@pytest.mark.parametrize("fwhm", [1, 2.5, 3])
def test_correlated_channels_are_measured_and_add_few_false_voxels(control, tmp_path, fwhm):
    result = search(tmp_path, EMISSION + ABSORPTION + clouds.noise(fwhm))
    noise = clouds.noise(fwhm)[:20]
    expected = (noise[1:] * noise[:-1]).mean() / noise.var()
    assert result.hisa.summary["noise"]["correlation"]["velocity"][0] == pytest.approx(expected, abs=0.03)
    assert false_voxels(result) <= 1.3 * false_voxels(control) and len(result.hisa.catalog(500)) == 2


@settings(max_examples=5)
@given(cut=st.integers(0, 22), gain=st.floats(1, 5), blank=st.integers(1, 4), unit=st.sampled_from(["K", "mK"]))
def test_harmless_changes_leave_the_result_alone(control, tmp_path_factory, cut, gain, blank, unit):
    cube = clouds.control()
    cube[cut] += (gain - 1) * clouds.noise()[cut]
    cube[-blank:] = np.nan
    result = search(tmp_path_factory.mktemp("changed"), cube[cut:] * (1000 if unit == "mK" else 1), {"BUNIT": unit})
    assert overlap(control.label.values[cut:] > 0, result.label.values > 0) > 0.97 and result.searched.all()
    assert result.delta_theta.max() == pytest.approx(float(control.delta_theta.max()), rel=0.05)


def test_outlying_channels_are_named_as_the_option_takes_them(tmp_path):
    cube = clouds.control()
    cube[4] *= 4
    cube[11] += 25
    config = {"input.velocity_range_kms": [-99, -4]}
    (listed,) = re.findall(r"--ignore-channels (\S+)", warnings_of(search(tmp_path / "a", cube, config=config)))
    assert listed == "5,12"
    assert not warnings_of(search(tmp_path / "b", cube, config=config | {"input.ignore_channels": listed}))


def test_a_noisy_rim_is_followed_and_warned_of_until_it_is_masked(control, tmp_path):
    gain = 1 + 3 * np.clip(RADIUS / 20 - 2, 0, 1)
    cube = EMISSION + ABSORPTION + clouds.noise() * gain
    result = search(tmp_path / "a", cube)
    assert "--weight or --rms" in warnings_of(result) and false_voxels(result) <= 1.3 * false_voxels(control)
    assert result.noise_map[60, 60] == pytest.approx(3, rel=0.1) and result.noise_map[9, 9] == pytest.approx(
        12, rel=0.1
    )

    rms = write_fits(tmp_path / "noise.fits", gain.astype(np.float32), BUNIT=None)
    masked = search(tmp_path / "b", cube, rms=rms)
    assert np.array_equal(masked.searched, gain**-2 >= 0.382)
    (warning,) = masked.hisa.summary["warnings"]  # the usual cut leaves noise of 1.6 times, which the screening doubts
    assert "(noisy part of the map)" in warning
    assert not masked.faults.values[:, RADIUS < 35].any()
    quiet = search(tmp_path / "quiet", cube, rms=rms, config={"extraction.min_weight": NOISY_RATIO**-2})
    assert not warnings_of(quiet)
    assert "Give it as --rms" in warnings_of(search(tmp_path / "c", cube, weight=rms))


@pytest.mark.parametrize(
    ("name", "values", "unit", "said"),
    [
        ("inverse_variance", RESPONSE**2 / 9, None, "divided by their peak"),
        ("hours", RESPONSE**2 * 4e4, "s", "divided by their peak"),
        ("noise", 0.3 / RESPONSE, "K", "taken as an rms map"),
        ("cube.pb", RESPONSE, None, "primary beam"),
        ("planes", np.stack([0 * RESPONSE] + [RESPONSE**2] * 11), None, "median of"),
    ],
)
def test_every_form_of_weight_gives_the_same_map(tmp_path, name, values, unit, said):
    result = search(tmp_path, clouds.control()[40:62], weight=write_fits(tmp_path / f"{name}.fits", values, BUNIT=unit))
    np.testing.assert_allclose(result.weight, RESPONSE**2, atol=1e-5)
    assert said in warnings_of(result) + " ".join(result.hisa.summary["assumptions"])


def test_sight_lines_that_were_not_searched_are_stored_and_blank_in_maps(tmp_path):
    cube = clouds.control()
    cube[30, 60, 60], cube[:, 100, 100] = -50, np.nan
    result = search(tmp_path, cube, tile=60)
    assert np.argwhere(~result.searched.values).tolist() == [[60, 60], [100, 100]]
    for maps in (result.hisa.maps(), result.isel(velocity=slice(40, 60)).hisa.maps()):
        assert np.array_equal(np.isnan(maps.integrated_absorption), ~result.searched)
    assert result.hisa.catalog(500)["touches_blank"].tolist() == [True, False]


@pytest.mark.parametrize(
    ("config", "named"),
    [
        ({"extraction.t_crit_k": 118}, "extraction.t_crit_k"),
        ({"spectral.cull_k": 99}, "the spectral search flagged no voxel"),
        ({"spatial.cull_k": 99}, "the spatial search flagged no voxel"),
        ({"catalog.min_voxels": 10**6}, "catalog.min_voxels"),
    ],
)
def test_an_empty_result_names_the_cut_that_emptied_it(tmp_path, config, named):
    result = search(tmp_path, clouds.control()[35:70, 30:90, 30:90], config=config)
    assert named in warnings_of(result) and not len(result.hisa.catalog())


def test_impossible_brightness_is_refused_and_the_remedy_works_in_the_same_folder(tmp_path):
    cube = clouds.control()[:, 30:90, 30:90] * 1000
    with pytest.raises(HisaError, match=r"which HI never does.*input.brightness_unit=mK"):
        search(tmp_path, cube)
    assert "will refuse" in str(hisadask.inspect_cube(tmp_path / "cube.fits"))
    assert search(tmp_path, cube, config={"input.brightness_unit": "mK"}).label.any()


def test_wild_voxels_are_blanked_or_warned_of(tmp_path):
    cube = clouds.control()[:, 30:90, 30:90]
    cube[50, 3, 3], cube[50, 9, 9] = -1e30, 9e3
    result = search(tmp_path, cube)
    assert np.isnan(result.t_obs[50, 3, 3]) and "peaks at 9e+03 K" in warnings_of(result)
