"""Cold clouds in model skies, and the list of their truth."""

import math
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import hisadask
from hisadask import HisaError, Model, Sampling
from hisadask.validation.skies.cloud_population import LIKE_THE_GRS, CloudPopulation, draw_clouds
from hisadask.validation.skies.cloud_shapes import CloudForm, ColdCloud
from hisadask.validation.skies.cloud_transfer import CloudyGas, GivenGas
from hisadask.validation.skies.model_files import clouds_path, read_truth, truth_path
from hisadask.validation.skies.physical import GasMaps
from hisadask.validation.skies.sky import Sky
from tests.helpers import invoke

SHAPE, SAMPLING = (121, 121), Sampling(0.5, 0.5, 0.1)
CLOUD = ColdCloud(200, 60, 60, major_arcmin=12, minor_arcmin=6, angle_rad=0, fwhm_kms=3, tau=1, spin_k=40)


def seen(clouds, emission_k=100.0, warm_spin_k=math.inf, channel=200):
    nothing = np.zeros(SHAPE, np.float32)
    gas = GivenGas(lambda k: GasMaps(nothing + np.float32(emission_k), nothing, nothing), 400, SAMPLING.channel_kms)
    return CloudyGas(gas, clouds, SHAPE, SAMPLING, warm_spin_k).channel(channel * SAMPLING.channel_kms)


def through(behind_k, tau, spin_k):
    return behind_k * math.exp(-tau) + spin_k * (1 - math.exp(-tau))


@pytest.mark.parametrize("p", [1.0, 0.6])
def test_a_cloud_in_thin_gas_absorbs_as_the_papers_equation_says(p):
    maps = seen([replace(CLOUD, p=p)])
    assert maps.delta_t[60, 60] == pytest.approx((40 - p * 100) * (1 - math.exp(-1)), rel=1e-3)
    np.testing.assert_allclose(maps.brightness - maps.delta_t, 100, atol=1e-4)


def test_two_clouds_in_thick_gas_are_like_five_slabs_in_a_row():
    emission_k = through(0, 1.5, 130)
    far, near = (through(0, behind, 130) * math.exp(behind - 1.5) / emission_k for behind in (0.9, 1.3))
    clouds = [replace(CLOUD, p=near, spin_k=20), replace(CLOUD, p=far)]
    expected_k = 0
    for tau, spin_k in ((0.9, 130), (1, 40), (0.4, 130), (1, 20), (0.2, 130)):
        expected_k = through(expected_k, tau, spin_k)
    assert seen(clouds, emission_k, 130).brightness[60, 60] == pytest.approx(expected_k, rel=1e-3)


def test_a_cloud_before_faint_gas_shines_and_is_no_absorption():
    maps = seen([CLOUD], emission_k=10)
    assert maps.brightness[60, 60] == pytest.approx(through(10, 1, 40), rel=1e-3)
    assert not maps.delta_t.any()


@pytest.mark.parametrize("flatness", [1.5, 2, 8])
def test_sizes_and_the_width_are_fwhms(flatness):
    cloud = replace(CLOUD, form=CloudForm(flatness))
    tau = -np.log1p(-seen([cloud]).stopped)
    assert tau[60, 72] == pytest.approx(0.5, abs=0.01)
    assert tau[66, 60] == pytest.approx(0.5, abs=0.01)
    assert -np.log1p(-seen([cloud], channel=215).stopped[60, 60]) == pytest.approx(0.5, abs=0.01)


def test_no_cloud_is_cut_by_its_own_box():
    population, shape = CloudPopulation((1.5, 8.0)), (600, 600)
    clouds = draw_clouds(np.random.default_rng(0), population, np.ones(4), shape, Sampling(0.5, 0.5))
    assert len(clouds) > 40
    for cloud in clouds:
        tau = replace(cloud, y=300, x=300).maps(shape, Sampling(0.5, 0.5)).tau
        assert not tau[[0, -1]].any()
        assert not tau[:, [0, -1]].any()


def test_a_wide_sky_has_clouds_of_every_octave_whose_lines_their_temperature_allows():
    clouds = draw_clouds(np.random.default_rng(1), CloudPopulation(), np.ones(100), (512, 512), Sampling(0.5, 0.5))
    assert np.histogram([cloud.size_arcmin for cloud in clouds], [1.5, 4, 8, 16, 32, 64, 120])[0].all()
    assert all(1 <= cloud.fwhm_kms <= 8 for cloud in clouds)
    assert all(cloud.spin_k <= 22 * cloud.fwhm_kms**2 for cloud in clouds)
    assert np.mean([cloud.p == 1 for cloud in clouds]) == pytest.approx(0.5, abs=0.1)


def test_grs_clouds_have_the_surveys_sizes_and_widths():
    clouds = draw_clouds(np.random.default_rng(2), LIKE_THE_GRS, np.ones(150), (600, 600), Sampling(0.5, 0.5))
    sizes, widths = [cloud.size_arcmin for cloud in clouds], [cloud.fwhm_kms for cloud in clouds]
    np.testing.assert_allclose(np.percentile(sizes, [16, 50, 84]), [13.1, 19.2, 26.1], rtol=0.12)
    np.testing.assert_allclose(np.percentile(widths, [16, 50, 84]), [2.27, 3.42, 4.88], rtol=0.12)


@pytest.mark.parametrize("kind", ["thick", "physical+null", "cgps+null"])
def test_clouds_change_a_sky_by_their_truth_where_they_absorb(kind):
    model = replace(Model(4, (40, 64, 64)).of_kind(kind), noise_k=0)
    plain, cloudy = Sky(model).cubes(), Sky(model.of_kind("clouds")).cubes()
    absorbed = cloudy.delta_t < -3
    assert absorbed.any()
    assert np.median(abs(cloudy.t_obs - plain.t_obs - cloudy.delta_t)[absorbed]) < 1


def test_the_list_has_a_clouds_place_direction_and_whole_mass(tmp_path, monkeypatch):
    form = CloudForm(ragged=0.1, clumpy=0.3, gradient_kms=1, turbulence_kms=0.5)
    thin = ColdCloud(12, 55, 70, 12, 4, angle_rad=0.5, fwhm_kms=3, tau=0.01, spin_k=30, form=form)
    monkeypatch.setattr("hisadask.validation.skies.sky.draw_clouds", lambda *_: [thin, replace(thin, y=0, tau=1e-6)])
    path = hisadask.write_model(tmp_path / "a.fits", Model(5, (32, 128, 160), peak_fwhm_kms=1e4).of_kind("clouds"))
    row, at_edge = Table.read(clouds_path(path))
    assert at_edge["is_cut"]
    assert not row["is_cut"]

    tau = fits.getdata(truth_path(path))[0].astype(float) / (30 - 110)
    atoms = 1.823e18 * 30 * tau.sum() * 0.82446 * (0.3 * 0.29089 * 3.0857e18) ** 2
    assert row["mass_at_1_kpc"] == pytest.approx(atoms * 1.6735e-24 / 1.9884e33, rel=0.02)

    cube = hisadask.open_cube(path)
    velocity, glat, glon = (cube[name].broadcast_like(cube).values.ravel() for name in ("velocity", "glat", "glon"))
    assert np.average(velocity, weights=tau.ravel()) == pytest.approx(row["velocity"], abs=0.3)
    assert np.average(glon, weights=tau.ravel()) == pytest.approx(row["glon"], abs=0.015)
    assert np.average(glat, weights=tau.ravel()) == pytest.approx(row["glat"], abs=0.015)
    north, east = np.linalg.eigh(np.cov(glat, glon, aweights=tau.ravel()))[1][:, 1]
    assert (math.degrees(math.atan2(east, north)) - row["angle_deg"] + 90) % 180 == pytest.approx(90, abs=8)


def test_the_command_writes_clouds_and_a_recipe_that_can_be_read_back(tmp_path):
    printed = invoke("model", "-o", tmp_path / "a.fits", "--kind", "holes+grs", "--size", 64, 48, 24)
    assert "a_true_clouds.ecsv" in printed
    assert read_truth(tmp_path / "a.fits")[0] == Model(0, (24, 48, 64)).of_kind("holes+grs")


@pytest.mark.parametrize("change", [{"size_arcmin": (8, 2)}, {"tau": (0, 1)}, {"p": (0.5, 2)}, {"filling": 0}])
def test_an_impossible_population_is_refused(change):
    with pytest.raises(HisaError, match=next(iter(change))):
        CloudPopulation(**change)
