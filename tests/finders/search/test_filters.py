import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from hisadask.finders.search.bands import whole_tiles
from hisadask.finders.search.filters import MapFilter, box_means, smooth_and_cull, widened
from tests.reference.spectral import FWHM, box_mean

SHAPES, SIDES = st.tuples(st.integers(1, 40), st.integers(1, 70)), st.sampled_from([1, 3, 7, 15, 45])


@given(st.integers(0, 10**6), SHAPES, SIDES, SIDES, st.sampled_from([0, 0.002, 0.3]))
def test_box_means_of_maps_whose_blanks_differ(seed, shape, height, length, share):
    rng = np.random.default_rng(seed)
    maps = rng.normal(80, 9, (3, *shape)).astype(np.float32)
    maps[1][rng.uniform(size=shape) < share] = np.nan
    wide, top = widened(maps), int(rng.integers(shape[0]))
    means = np.empty((3, whole_tiles(shape[0] - top), wide.shape[2]), np.float32)
    box_means(wide, MapFilter.box(height, length, wide.shape[2]), top, means)
    expected = [box_mean(image, (height, length))[top:] for image in maps]
    np.testing.assert_allclose(means[:, : shape[0] - top, : shape[1]], expected, rtol=1e-5)


@given(st.integers(0, 10**6), SHAPES, st.floats(0.5, 12), st.floats(0.5, 12))
def test_smoothing_is_scipys(seed, shape, fwhm_y, fwhm_x):
    maps = np.random.default_rng(seed).uniform(1, 9, (2, *shape)).astype(np.float32)
    wide = widened(maps, 0)
    smoothed = np.empty_like(wide)
    smooth_and_cull(wide, wide, MapFilter.gaussian(fwhm_y, fwhm_x, wide.shape[2]), 0.0, smoothed)
    expected = ndimage.gaussian_filter(maps, (0, fwhm_y / FWHM, fwhm_x / FWHM), mode="constant")
    np.testing.assert_allclose(smoothed[:, :, : shape[1]], expected, rtol=1e-5)
