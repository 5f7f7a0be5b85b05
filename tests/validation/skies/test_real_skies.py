from dataclasses import replace

import numpy as np
import pytest

from hisadask import HisaError, Model, Sampling
from hisadask.finders.search.cube_noise import measure_noise
from hisadask.validation.evaluation.realism import roughness
from hisadask.validation.skies.physical import Gas, Layers
from hisadask.validation.skies.profiles import read_profiles
from hisadask.validation.skies.sky import Sky
from tests.helpers import DATA, needs_real_data, write_fits

PHYSICAL = Model(1, (96, 64, 256)).of_kind("physical")
VELOCITY = np.arange(-40.0, 40)
LINE = 120 * np.exp(-0.5 * (VELOCITY / 9) ** 2)
RNG = np.random.default_rng(0)


def test_one_cold_layer_obeys_the_transfer_equation():
    gas = Gas(layers=(1, 1), arms=(1, 1), cold_share=1, spin_k=(40, 40), cold_cover=(0.9, 0.9))
    layers = Layers(np.random.default_rng(3), gas, (16, 16), Sampling(), (0, 0))
    ((warm, cold, _),) = layers._layers
    velocity = float(cold.centre_kms.mean())
    behind, tau = warm.at(velocity), cold.at(velocity)
    brightness, delta_t, _ = layers.channel(velocity)
    np.testing.assert_allclose(brightness, behind * np.exp(-tau) + 40 * (1 - np.exp(-tau)), rtol=1e-5)
    np.testing.assert_allclose(delta_t, np.minimum(brightness - behind, 0), atol=1e-4)
    assert delta_t.min() < -1 and np.array_equal(
        layers.channel(velocity, absorbing=False)[0], np.maximum(behind, brightness)
    )


def test_a_null_twin_is_the_same_sky_without_its_absorption():
    sky, twin = Sky(PHYSICAL).cubes(), Sky(PHYSICAL.of_kind("null")).cubes()
    assert sky.delta_t.min() < -20 and not twin.delta_t.any()
    untouched = sky.delta_t == 0
    np.testing.assert_allclose(twin.t_obs[untouched], sky.t_obs[untouched], atol=1e-3)


def test_physical_skies_have_the_real_noise_and_about_the_real_roughness():
    cubes = [Sky(replace(PHYSICAL, seed=seed)).cubes().t_obs for seed in range(4)]
    np.testing.assert_allclose(
        measure_noise(cubes[0], Sampling()).correlation.x.values[:4], [0.82, 0.43, 0.07, -0.07], atol=0.04
    )
    np.testing.assert_allclose(np.mean([roughness(cube, Sampling()) for cube in cubes], axis=0), [2.8, 1.7], rtol=0.25)


@pytest.mark.parametrize("form", ["rows", "columns", "cube"])
def test_a_sky_takes_its_line_shape_from_the_profiles(tmp_path, form):
    path = tmp_path / "profiles.csv"
    if form == "rows":
        np.savetxt(path, [[0, *VELOCITY]] + [[place, *LINE] for place in range(30)], delimiter=",")
    elif form == "columns":
        path.write_text(
            "source;v;t\r\n" + "".join(f"a;{v};{t}\r\n" for v, t in zip(VELOCITY, LINE, strict=True)), "utf-16"
        )
    else:
        path = write_fits(tmp_path / "a.fits", np.tile(LINE[:, None, None], (1, 8, 30)), CDELT3=1.0)
    sky = Sky(Model(0, (64, 32, 32), profiles=str(path)))
    spectrum = np.array([sky.background(k)[9, 9] for k in range(64)])
    assert spectrum.max() == pytest.approx(120, rel=0.15)
    assert spectrum.sum() * 0.82446 / spectrum.max() == pytest.approx(LINE.sum() / 120, rel=0.03)


@pytest.mark.parametrize(
    ("text", "message"), [("", "heading"), ("s;v;t\na;1x5;3\n", "line 2.*no number"), ("s,t,v\na,1,2\n", "velocity")]
)
def test_a_bad_table_of_profiles_is_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(HisaError, match=message):
        read_profiles(str(tmp_path / "a.csv"), RNG)


@needs_real_data
def test_the_real_profiles_are_read():
    assert read_profiles(str(DATA / "arecibo_spectra.csv"), RNG).spectra.shape[0] == 42
    real = read_profiles(str(DATA / "cgps_lv_slice.csv"), RNG)
    np.testing.assert_allclose(roughness(real.spectra.T[:, None, 161:], Sampling()), [2.8, 1.7], atol=0.1)
