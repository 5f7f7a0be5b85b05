import numpy as np
from scipy.interpolate import RegularGridInterpolator

from hisadask.measurement.catalog import names
from hisadask.measurement.reliability import rate

RNG = np.random.default_rng(0)
AXES = tuple(np.cumsum(RNG.uniform(0.5, 2, count)) for count in (4, 5, 3, 6))
TABLE = RNG.uniform(size=(4, 5, 3, 6))


def test_rating_is_linear_interpolation_and_nan_outside():
    points = tuple(RNG.uniform(axis[0] - 0.2, axis[-1] + 0.2, 500) for axis in AXES)
    expected = RegularGridInterpolator(AXES, TABLE, bounds_error=False)(np.column_stack(points))
    assert np.isnan(expected).any()
    np.testing.assert_allclose(rate(AXES, TABLE, points), expected, atol=1e-5)


def test_an_empty_bin_gives_no_number():
    table = TABLE.copy()
    table[:2] = np.nan
    rated = rate(AXES, table, (AXES[0][[0, 1, 2]], *(np.full(3, axis[1]) for axis in AXES[1:])))
    assert np.isnan(rated).tolist() == [True, True, False]


def test_names_are_unique_and_never_minus_zero():
    made = names(np.full(800, 359.999), np.full(800, -0.001), np.full(800, -0.2))
    assert len(set(made)) == 800 and made[0] == "HDSA 000.00+0.00+00"
