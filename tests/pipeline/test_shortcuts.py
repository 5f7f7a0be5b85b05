"""What a run leaves out for speed must not show in its result."""

import numpy as np
import pytest

import hisadask
from hisadask import Absorber, Config, Model, Sampling
from hisadask.finders.extraction.in_memory import extract_cube
from hisadask.finders.search import spectral
from hisadask.finders.search.cube_noise import measure_noise
from hisadask.finders.search.spatial import MapSearch
from hisadask.finders.search.spectral_stop import spectral_noise
from hisadask.io.store.layout import TASK_VOXELS, Layout
from tests.helpers import run_here

FEW_FLECKS = Config().updated({"spectral.noise_rule": "measured"})


def plain_passes(t_obs, config, sampling):
    """delta_t when every pass searches every spectrum and every map."""
    noise = measure_noise(t_obs, sampling)
    judged = spectral_noise(t_obs, noise, config.spectral, sampling)
    search = MapSearch(t_obs.shape[1:], config.spatial, sampling, noise.correlation)
    (by_spectra, by_maps), delta_t = np.zeros((2, *t_obs.shape), bool), np.zeros_like(t_obs)
    for _ in range(config.passes):
        by_spectra |= spectral.flag_spectra(t_obs - delta_t, judged, config.spectral, sampling)
        for flags, image, t_u in zip(by_maps, t_obs, t_obs - delta_t, strict=True):
            flags |= search.flag(t_u, search.noise(image))
        delta_t = extract_cube(t_obs, by_spectra, by_maps, None, config.extraction, sampling)
    return delta_t


def test_later_passes_search_few_spectra_and_miss_nothing(tmp_path, monkeypatch):
    model = Model(2, (40, 100, 140), pucks=0, planted=(Absorber(20, 45, 50, 16, 2.5, 22),), median_k=100)
    path, searched, detect = (
        hisadask.write_model(tmp_path / "a.fits", model.of_kind("cgps")),
        [],
        spectral.detect_spectra,
    )
    with monkeypatch.context() as patch:
        patch.setattr(
            spectral,
            "detect_spectra",
            lambda cube, stop, *rest: searched.append(np.isfinite(stop).sum()) or detect(cube, stop, *rest),
        )
        result = run_here(path, tmp_path, FEW_FLECKS, tile=50)
    assert sum(searched[:6]) == 100 * 140 and 0 < sum(searched[6:]) < 100 * 140
    assert min(result.hisa.summary["voxels_by_pass"]) > 0
    np.testing.assert_allclose(result.delta_t, plain_passes(result.t_obs.values, FEW_FLECKS, Sampling()), atol=2e-5)


def test_rating_only_what_was_found_gives_the_ratings_of_the_whole_network(model_file, result, tmp_path, client):
    unrated = run_here(model_file, tmp_path, {"rating.source": "none"})
    rated = hisadask.rate(
        unrated.encoding["source"], settings={"rating.source": "network"}, client=client, progress=False
    )
    np.testing.assert_array_equal(rated.f_true, result.f_true)


@pytest.mark.parametrize("shape", [(272, 1024, 1024), (32, 4096, 4096), (2048, 256, 256), (2048, 1024, 1024)])
def test_chunks_stay_large_and_tasks_small_for_any_shape(shape):
    layout = Layout.choose(shape)
    assert 2**17 < np.prod(layout.chunks) <= 2**20
    assert max(shape[0] * layout.tile**2, layout.slab * shape[1] * shape[2]) <= TASK_VOXELS
