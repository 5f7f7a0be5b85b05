import numpy as np
import pytest

from hisadask import Config, Model, Sampling
from hisadask.finders.search.correlation import Correlation
from hisadask.finders.search.spatial import MapSearch
from hisadask.validation.skies.sky import Sky
from tests.helpers import overlap
from tests.reference import spatial as reference
from tests.reference.spectral import box_mean

CONFIG, SAMPLING = Config().spatial, Sampling()


@pytest.fixture(scope="module")
def maps():
    maps = np.concatenate(
        [Sky(Model(seed, (36, 200, 230), pucks=150).of_kind("weighted")).cubes().t_obs[8:32:4] for seed in (1, 2)]
    )
    maps[::2, :30, :50] = np.nan
    return maps


def traces(maps, config=CONFIG, sampling=SAMPLING):
    search = MapSearch(maps.shape[1:], config, sampling)
    return [search.trace(image, search.noise(image)) for image in maps]


@pytest.mark.parametrize("kind", ["weighted", "cgps+turbulent"])
def test_flags_from_every_second_pixel_agree_with_the_literal_steps(kind):
    maps = Sky(Model(3, (32, 400, 430)).of_kind(kind)).cubes().t_obs[14:26:2]
    maps[::2, :60, :90] = np.nan
    literal = np.array([reference.search(image, image, CONFIG, SAMPLING) for image in maps])
    assert overlap(np.array([each.flags for each in traces(maps)]), literal) >= 0.98


@pytest.mark.parametrize("changes", [{}, {"max_iterations": 9}, {"noise_scale": 1e-3, "stop_fraction": 0.2}])
def test_on_every_pixel_the_clean_is_the_literal_one(maps, changes):
    config, sampling = CONFIG.model_copy(update=changes), Sampling(0.3, 0.4)
    for image, trace in zip(maps[:2], traces(maps[:2], config, sampling), strict=True):
        sigma = reference.noise(image, config, sampling)
        u, sigma_pos, loops = reference.clean(box_mean(image, sampling.box(4.5)), sigma, config, sampling)
        np.testing.assert_allclose(trace.sigma_obs, sigma, rtol=1e-4)
        assert trace.iterations == loops
        assert np.sqrt(np.nanmean((trace.unabsorbed - u) ** 2)) < 0.02
        np.testing.assert_allclose(trace.sigma_pos, sigma_pos, rtol=0.01)


def test_the_noise_map_follows_the_weight():
    sky = Sky(Model(4, (8, 400, 400), pucks=0, weighted=True))
    image = sky.cubes().t_obs[4]
    ratio = traces(image[None])[0].sigma_obs * np.sqrt(sky.weight) / 6
    assert 0.9 < ratio.mean() < 1.0 and ratio.std() < 0.07
    noise = (image - sky.background(4)) * np.sqrt(sky.weight)
    assert box_mean(noise, 15).std() / noise.std() == pytest.approx(
        Correlation.assumed(SAMPLING).box_ratio((15, 15)), rel=0.12
    )


def test_skipping_faint_maps_changes_no_flag(maps):
    search = MapSearch(maps.shape[1:], CONFIG, SAMPLING)
    for scale in (0.1, 0.25, 0.3, 0.4, 1):
        image = maps[0] * np.float32(scale)
        assert np.array_equal(
            search.flag(image, search.noise(image)).copy(), search.trace(image, search.noise(image)).flags
        )


@pytest.mark.parametrize("fill", [np.nan, 0, 100, -5])
def test_featureless_maps_give_no_flags(fill):
    image = np.full((60, 70), fill, np.float32)
    image[:20, :33] = np.nan
    search = MapSearch(image.shape, CONFIG, SAMPLING)
    assert not search.flag(image, search.noise(image)).any()
