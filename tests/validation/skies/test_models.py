from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage, stats

import hisadask
from hisadask import Absorber, HisaError, Model, Sampling
from hisadask.validation.skies.absorbers import Absorption
from hisadask.validation.skies.backgrounds import draw_components
from hisadask.validation.skies.sky import Sky


def inverse_square(low, high):
    return lambda x: (1 / low - 1 / x) / (1 / low - 1 / high)


def assert_drawn_from(values, cdf):
    assert stats.kstest(values, cdf).pvalue > 1e-3


@pytest.mark.parametrize("seed", [0, 1])
def test_pucks_have_the_papers_number_and_distributions(seed):
    sky = Sky(Model(seed))
    assert len(sky.absorbers) == 2048
    assert_drawn_from([each.diameter_arcmin for each in sky.absorbers], inverse_square(0.1, 60))
    assert_drawn_from([each.fwhm_kms for each in sky.absorbers], stats.loguniform(0.355, 16).cdf)
    assert_drawn_from([each.depth_k for each in sky.absorbers], stats.uniform(1, 39).cdf)
    assert np.median([sky.background(k)[::4, ::4] for k in range(128)]) == pytest.approx(70, abs=2.5)


def test_emission_components_have_the_papers_distributions():
    size, width, peak = draw_components(np.random.default_rng(0), 4096)
    assert_drawn_from(size, inverse_square(20, 120))
    assert_drawn_from(width, stats.loguniform(8, 20).cdf)
    assert (peak >= 1).all() and (peak <= np.maximum(1, size**2 * width / 120**2) + 1e-9).all() and peak.max() > 5


def test_absorbers_do_not_touch():
    number = Sky(Model(2, (64, 200, 200), pucks=300, filaments=4)).cubes().absorber
    groups, count = ndimage.label(number > 0, np.ones((3, 3, 3)))
    index = np.arange(1, count + 1)
    assert count > 280 and np.array_equal(
        ndimage.minimum(number, groups, index), ndimage.maximum(number, groups, index)
    )


def test_a_puck_is_a_disk_through_the_beam_with_a_gaussian_line():
    painter = Absorption([Absorber(20, 30, 30, 6, 4, 25)], (61, 61), Sampling())
    cube = np.array([painter.channel(k)[0] for k in range(41)])
    assert cube[20, 30, 30] == pytest.approx(-25, rel=0.02) and cube[20, 30, 40] / cube[20, 30, 30] == pytest.approx(
        0.47, abs=0.02
    )
    assert cube.sum() * 0.09 * 0.82446 == pytest.approx(-25 * np.pi * 9 * 4 * 1.0645, rel=0.005)


def residual(model):
    sky = Sky(replace(model, pucks=0))
    background = np.array([sky.background(k) for k in range(model.shape[0])])
    return sky.cubes().t_obs - background, background, sky


def test_noise_is_6_k_and_correlated_over_the_beam_and_1_6_channels():
    noise, _, _ = residual(Model(1, (48, 128, 128)))
    assert noise.std() == pytest.approx(6, rel=0.02)
    for axis, fwhm in enumerate((1.6, 10 / 3, 10 / 3)):
        assert np.mean(noise * np.roll(noise, 1, axis)) / 36 == pytest.approx(0.25 ** (1 / fwhm**2), abs=0.04)


def test_cgps_noise_rises_with_brightness_and_falls_with_weight():
    noise, background, sky = residual(Model(1, (128, 128, 256)).of_kind("cgps+weighted"))
    assert background[:35].max() < 1 and sky.weight.min() < 0.45 and sky.weight.max() > 0.99
    scaled = noise * np.sqrt(sky.weight)
    assert scaled[:35].std() == pytest.approx(3, rel=0.03) and scaled[abs(background - 100) < 5].std() == pytest.approx(
        6, rel=0.05
    )


def test_turbulence_has_its_strength():
    smooth, rough = (residual(Model(1, (64, 256, 256)).of_kind(kind))[1] for kind in ("paper", "turbulent"))
    assert (rough - smooth).std() == pytest.approx(8, rel=0.2)


def test_files_are_seeded_cgps_style_and_hold_the_truth(tmp_path):
    model = Model(7, (16, 40, 48), pucks=20)
    a, b, c = (
        hisadask.write_model(tmp_path / f"{name}.fits", replace(model, seed=seed))
        for name, seed in zip("abc", (7, 7, 8), strict=True)
    )
    assert a.read_bytes() == b.read_bytes() != c.read_bytes()
    assert (fits.getval(a, "BITPIX"), fits.getval(a, "NAXIS"), fits.getval(a, "CTYPE3")) == (16, 4, "VELO-LSR")
    cubes = Sky(model).cubes()
    np.testing.assert_allclose(hisadask.open_cube(a), cubes.t_obs, atol=0.0051)
    np.testing.assert_array_equal(fits.getdata(tmp_path / "a_truth.fits")[0], cubes.delta_t)
    with pytest.raises(HisaError, match="exists"):
        hisadask.write_model(a, model)
