"""The paper's method gives the same clouds in narrow channels as in the CGPS's."""

import numpy as np
import pytest

import hisadask
from hisadask import Absorber, Model, Sampling
from hisadask.validation.skies.sky import Sky
from tests.helpers import assert_same_result, run_here, write_fits

UNRATED = {"rating.source": "none"}


@pytest.fixture(scope="module")
def cube():
    """Two clouds, 30 K deep and 2.5 km/s wide, in channels of 0.04 km/s."""
    planted = Absorber(400, 18, 18, 6, 2.5, 30), Absorber(430, 46, 48, 6, 2.5, 30)
    model = Model(1, (810, 64, 64), Sampling(channel_kms=0.04), 0, 0, planted, noise_k=12, peak_fwhm_kms=40)
    return Sky(model).cubes().t_obs


def search(folder, cube, channel_kms, config=UNRATED, **options):
    folder.mkdir(exist_ok=True)
    first = {"CRPIX3": 0.5, "CRVAL3": 0.0 if channel_kms < 0 else -len(cube) * channel_kms}
    return run_here(write_fits(folder / "cube.fits", cube, CDELT3=channel_kms, **first), folder, config, **options)


@pytest.fixture(scope="module")
def narrow(cube, tmp_path_factory):
    return search(tmp_path_factory.mktemp("narrow"), cube, -0.04)


@pytest.mark.parametrize("averaged", [3, 20])
def test_the_same_sky_gives_the_same_clouds(cube, narrow, tmp_path, averaged):
    wider = cube[: len(cube) // averaged * averaged].reshape(-1, averaged, 64, 64).mean(axis=1)
    fine = narrow.hisa.catalog(10_000)
    coarse = search(tmp_path, wider, -0.04 * averaged).hisa.catalog(10_000 // averaged)
    assert len(fine) == len(coarse) == 2
    np.testing.assert_allclose(fine["velocity"], coarse["velocity"], atol=0.1)
    for column in ("integrated_absorption", "area", "delta_v", "mean_delta_t", "mean_t_u"):
        np.testing.assert_allclose(fine[column], coarse[column], rtol=0.12, err_msg=column)
    np.testing.assert_allclose(fine["line_depth"], -30, rtol=0.2)
    np.testing.assert_allclose(fine["line_fwhm"], 2.5, rtol=0.2)


def test_chunks_blanks_and_the_direction_of_the_band_never_show(cube, narrow, tmp_path):
    assert_same_result(narrow, search(tmp_path / "cut", cube, -0.04, tile=23, slab=7))
    flipped = search(tmp_path / "flipped", cube[::-1], 0.04)
    np.testing.assert_allclose(flipped.delta_t[::-1], narrow.delta_t, atol=1e-3)

    holed = cube.copy()
    holed[403] = np.nan
    delta_t = search(tmp_path / "holed", holed, -0.04).delta_t.values
    assert not delta_t[403].any() and delta_t.sum() == pytest.approx(float(narrow.delta_t.sum()), rel=0.05)


def test_the_steps_and_an_explanation_average_as_a_run_does(cube, tmp_path):
    result = search(tmp_path, cube, -0.04, UNRATED | {"passes": 1})
    stepwise = hisadask.extract(hisadask.open_cube(tmp_path / "cube.fits"))
    np.testing.assert_allclose(stepwise.delta_t, result.delta_t, atol=0.05)

    place = float(result.glon[18]), float(result.glat[18]), float(result.velocity[400])
    explanation = result.hisa.explain(*place)
    assert explanation.spectral_flag and explanation.spatial_flag and explanation.verdict.startswith("HISA")
    assert explanation.spectral.detected.argmax() == pytest.approx(400, abs=25) and result.hisa.plot.why(*place).axes
