import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from hisadask import Sampling
from hisadask.finders.extraction.widths import angular_widths, line_widths
from tests.reference import widths as reference


def widths_of(delta_t, sampling):
    k, y, x = at = np.nonzero(delta_t)
    out = np.zeros(delta_t.shape)
    out[at] = line_widths(k, y * delta_t.shape[2] + x, delta_t[at], sampling)
    return out


@pytest.mark.parametrize("fwhm", [2.5, 4.0, 8.0])
def test_a_gaussian_line_has_its_fwhm(fwhm):
    line = -30 * 0.5 ** ((2 * (np.arange(60) - 30) * 0.82446 / fwhm) ** 2)
    assert widths_of(np.where(line < -1, line, 0)[:, None, None], Sampling())[30, 0, 0] == pytest.approx(fwhm, abs=0.06)


def test_one_channel_is_one_channel_wide():
    assert widths_of(np.array([-7.0, 0, -3])[:, None, None], Sampling(channel_kms=0.5)).ravel().tolist() == [
        0.5,
        0,
        0.5,
    ]


def test_a_disk_has_its_diameter_and_a_bar_its_width():
    y, x = np.indices((90, 120))
    disk, bar = np.hypot(y - 30, x - 30) < 20, (abs(y - 70) < 4) & (abs(x - 60) < 50)
    widths = angular_widths(disk | bar, Sampling())
    np.testing.assert_allclose(widths[disk], 12)
    np.testing.assert_allclose(widths[67:74, 20:100], 2.4)
    assert not widths[~disk & ~bar].any()


@given(st.integers(0, 10**6), st.floats(0, 4), st.floats(-1.5, 0.7), st.sampled_from([0.3, 0.2996, 0.45, 0.1]))
def test_both_widths_are_the_literal_ones(seed, smooth, level, size_x):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(37, 45)), smooth)
    mask, sampling = field > level * field.std(), Sampling(0.3, size_x)
    np.testing.assert_allclose(angular_widths(mask, sampling), reference.angular_widths(mask, sampling), rtol=1e-6)
    delta_t = (-abs(field) * mask).reshape(37, 5, 9)
    np.testing.assert_allclose(widths_of(delta_t, sampling), reference.line_widths(delta_t, sampling), rtol=1e-6)
