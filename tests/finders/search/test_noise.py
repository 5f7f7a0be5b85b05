import numpy as np
import pytest

from hisadask import Model, Sampling
from hisadask.finders.search.cube_noise import measure_noise
from hisadask.validation.skies.sky import Sky
from tests.helpers import DATA, needs_real_data


@pytest.mark.parametrize("kind", ["paper", "cgps", "cgps+turbulent"])
def test_noise_is_measured_by_brightness_under_the_emission(kind):
    model = Model(5, (96, 128, 128)).of_kind(kind)
    noise = measure_noise(Sky(model).cubes().t_obs, Sampling())
    level, rms = np.transpose(noise.by_brightness)
    np.testing.assert_allclose(rms, model.noise_k * (1 + model.noise_growth * level / 100), rtol=0.12)
    np.testing.assert_allclose(noise.correlation.x.values[:4], [0.88, 0.6, 0.32, 0.13], atol=0.04)
    np.testing.assert_allclose(noise.correlation.velocity.values[:2], [0.57, 0.12], atol=0.04)


@pytest.mark.parametrize("true_beam", [0.1, 2.0])
def test_a_wrong_beam_does_not_mislead_it(true_beam):
    cube = Sky(Model(5, (48, 160, 160), Sampling(beam_arcmin=true_beam), pucks=0)).cubes().t_obs
    assert np.median(measure_noise(cube, Sampling()).channel_k) == pytest.approx(6, rel=0.1)


@needs_real_data
def test_the_real_slice_gives_its_published_noise():
    table = np.genfromtxt(DATA / "cgps_lv_slice.csv", delimiter=",", dtype=np.float32)
    cube = table[1:, 1:].T[:, None]
    inner = measure_noise(cube[:, :, table[1:, 0] > 143], Sampling())
    np.testing.assert_allclose(inner.correlation.velocity.values[:3], [0.61, 0.15, 0.04], atol=0.035)
    np.testing.assert_allclose(inner.correlation.x.values[:4], [0.82, 0.43, 0.07, -0.07], atol=0.025)
    assert np.median(inner.quiet_map_k) == pytest.approx(3.0, rel=0.1)
    assert np.interp(74, *np.transpose(inner.by_brightness)) == pytest.approx(1.7 * 3.0, rel=0.1)
    assert measure_noise(cube, Sampling()).quiet_map_k[0, :40].mean() == pytest.approx(9.6, rel=0.1)
