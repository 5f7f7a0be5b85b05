"""``--method deep``, and ratings by the network."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from scipy import ndimage

import hisadask
from hisadask import Absorber, HisaError, Model, Sampling
from hisadask.cluster.scheduling.runner import Runner
from hisadask.io.store.variables import HISA_CUBES
from tests import clouds
from tests.helpers import SMALL, assert_same_result, run_here, write_fits

DEEP = {"method": "deep"}


@pytest.fixture(scope="module")
def deep(model_file, tmp_path_factory):
    return run_here(model_file, tmp_path_factory.mktemp("deep"), DEEP)


def test_both_methods_write_the_same_variables_and_columns(deep, result, tmp_path):
    assert (
        set(deep.variables) == set(result.variables) and deep.hisa.catalog().colnames == result.hisa.catalog().colnames
    )
    hisa = deep.delta_t.values < 0
    assert np.array_equal(deep.label, ndimage.label(hisa)[0])
    assert all(np.array_equal(deep[name].values != 0, hisa) for name in HISA_CUBES)
    assert (deep.hisa.catalog(300)["p_real"] > 0.9).sum() >= 3 and not deep.hisa.summary["warnings"]
    assert hisadask.export(deep, tmp_path) and "network" in hisadask.report(deep, tmp_path / "a.html").read_text()


def test_the_cut_on_t_u_follows_the_background_and_punches_no_holes(tmp_path):
    cube = clouds.EMISSION * (0.5 + 0.25 * (clouds.Y > 40)) + clouds.ABSORPTION + clouds.noise()
    delta_t = clouds.search(tmp_path, cube, config=DEEP).delta_t.values
    on_76_k, on_51_k = ((clouds.ABSORPTION < -20) & side for side in (clouds.Y > 40, clouds.Y <= 40))
    assert (cube - clouds.ABSORPTION < 70)[on_76_k].mean() > 0.05
    assert (delta_t[on_76_k] < 0).mean() > 0.99 and not delta_t[on_51_k].any()


def test_chunks_and_the_direction_of_an_axis_never_show(tmp_path):
    path = hisadask.write_model(tmp_path / "a.fits", Model(4, (36, 70, 610), median_k=85).of_kind("physical"))
    whole = run_here(path, tmp_path / "whole", DEEP, tile=610)
    assert whole.label.any()
    assert_same_result(whole, run_here(path, tmp_path / "cut", DEEP, tile=67, slab=7))
    cards = {"CDELT1": 0.005, "CDELT2": -0.005, "CDELT3": 0.82446}
    flipped = run_here(write_fits(tmp_path / "b.fits", np.flip(whole.t_obs.values), **cards), tmp_path, DEEP)
    np.testing.assert_allclose(np.flip(flipped.delta_t.values), whole.delta_t, atol=1e-4)


def test_blanks_create_nothing(tmp_path):
    cube, (k, y, x) = clouds.EMISSION + clouds.noise(), (clouds.CHANNEL, clouds.Y, clouds.X)
    cube[(x < 8 + (5 * y + 3 * k) % 11) | (np.hypot(y - 60, x - 70) < 9) | (k == 45) | (k == 53) | (k > 64)] = np.nan
    result = clouds.search(tmp_path, cube, config=DEEP)
    assert not result.hisa.catalog()["touches_blank"].any() and not result.hisa.summary["reliable_features"]
    assert result.hisa.summary["hisa_voxels"] < 20


@pytest.mark.parametrize(
    ("beam", "channel", "noise", "depth"), [(1.0, 0.82, 0.1, 7), (0.67, 1.5, 8, 35), (4.0, 0.2, 0.3, 12)]
)
def test_it_works_in_beams_and_km_s(tmp_path, beam, channel, noise, depth):
    nv, cloud = round(40 / channel), {"diameter_arcmin": 7 * beam, "fwhm_kms": 3, "depth_k": depth}
    sampling, planted = Sampling(0.3 * beam, 0.3 * beam, channel, beam), (Absorber(nv // 2, 40, 40, **cloud),)
    model = Model(6, (nv, 80, 80), sampling, pucks=0, planted=planted, noise_k=noise, peak_fwhm_kms=30)
    path = hisadask.write_model(tmp_path / "a.fits", model)
    result = run_here(path, tmp_path, DEEP)
    assert "not trained" not in clouds.warnings_of(result)
    row, found = result.hisa.row(int(result.label[nv // 2, 40, 40])), float(result.delta_t[nv // 2, 40, 40])
    assert row["line_depth"] == pytest.approx(-depth, rel=0.3) and row["p_real"] > 0.9
    assert found == pytest.approx(-depth, rel=0.3) and len(result.hisa.catalog(200)) == 1


def test_a_cube_outside_the_training_range_is_warned_of(tmp_path):
    path = hisadask.write_model(tmp_path / "a.fits", replace(SMALL, sampling=Sampling(channel_kms=2.6), noise_k=14))
    for said in (clouds.warnings_of(run_here(path, tmp_path, DEEP)), str(hisadask.inspect_cube(path))):
        assert "not trained on a cube with channels of 2.6 km/s" in said and "noise of" in said


def test_an_explanation_gives_the_runs_own_numbers(deep):
    for k, y, x in ((30, 46, 47), (30, 3, 90), (2, 40, 40)):
        place = float(deep.glon[x]), float(deep.glat[y]), float(deep.velocity[k])
        explanation = deep.hisa.explain(*place)
        found = deep.delta_t.values[:, y, x] < 0
        np.testing.assert_allclose(-explanation.spectrum.depth_k[found], deep.delta_t.values[found, y, x], rtol=1e-5)
        assert (
            explanation.verdict.startswith("HISA")
            == found[k]
            == (explanation.chance >= deep.hisa.config.deep.min_chance)
        )
    assert len(deep.hisa.plot.why(*place).axes) > 4


@pytest.mark.parametrize("config", [{"spectral.noise_scale": 0.7}, {"extraction.t_crit_k": 50}, DEEP])
def test_bright_skies_and_changed_parameters_are_rated(tmp_path, config):
    result = run_here(hisadask.write_model(tmp_path / "a.fits", replace(SMALL, median_k=140)), tmp_path, config)
    summary, p_real = result.hisa.summary, result.hisa.catalog()["p_real"]
    assert np.isfinite(result.f_true).all() and result.f_true[30, 46, 47] > 0.9
    assert summary["expected_false_features"] == pytest.approx(np.sum(1 - p_real), abs=0.06)
    assert (
        summary["expected_false_range"][0] <= summary["expected_false_features"] <= summary["expected_false_range"][1]
    )
    assert summary["reliable_features"] == np.sum(p_real >= summary["recommended_min_p_real"])


class Recording(Runner):
    def __init__(self, fail_in=None):
        super().__init__()
        self.names, self.fail_in = set(), fail_in

    def run(self, tasks, *arguments):
        self.names |= {task.function.__name__ for task in tasks}
        if self.fail_in in self.names:
            raise HisaError("stopped")
        return super().run(tasks, *arguments)


def test_rating_again_needs_no_search_and_survives_a_stop(result, model_file, tmp_path):
    unrated = run_here(model_file, tmp_path, {"rating.source": "none", "catalog.min_voxels": 9}, tile=40)
    assert np.isnan(unrated.hisa.catalog()["p_real"]).all() and unrated.hisa.summary["expected_false_features"] is None
    with pytest.raises(HisaError, match="stopped"):
        run_here(model_file, tmp_path, runner=Recording("write_catalog"))
    with pytest.raises(HisaError, match="unfinished"):
        hisadask.open_result(tmp_path / "small.zarr")

    rated = run_here(model_file, tmp_path, runner=(runner := Recording()))
    assert not runner.names & {"ingest", "spectral_search", "spatial_search"}
    assert_same_result(result, rated)
    for name in ("p_real", "touches_edge", "touches_blank", "touches_t_crit"):
        np.testing.assert_allclose(Table.read(tmp_path / "small_catalog.ecsv")[name], result.hisa.catalog()[name], 1e-5)
    with pytest.raises(HisaError, match="needs a new run"):
        hisadask.rate(tmp_path / "small.zarr", settings={"spectral.gain": 0.1})
