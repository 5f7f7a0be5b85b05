"""The training skies. Those of fluid gas are left out, since their simulations take 20 s."""

import numpy as np
import pytest

from workflows.training.skies import FAMILIES, training_sky

SHAPE = (48, 64, 72)


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "fluid"])
def test_training_skies_are_seeded_and_differ(family):
    first, again, other = (training_sky(family, seed, SHAPE) for seed in (2, 2, 3))
    np.testing.assert_array_equal(first.t_obs, again.t_obs)
    assert not np.allclose(first.t_u, other.t_u)
    assert first.delta_t.max() <= 0
    assert {(cube.shape, cube.dtype.name) for cube in first[:3]} == {(SHAPE, "float32")}


def test_holes_are_rough_and_absorb_only_where_clouds_are_planted():
    skies = [training_sky("holes", seed, SHAPE) for seed in range(6)]
    assert [bool(sky.delta_t.any()) for sky in skies] == [bool(sky.clouds) for sky in skies]
    assert sum(not sky.clouds for sky in skies) >= 3
    assert np.mean([sky.t_u[24].std() for sky in skies]) > 7


@pytest.mark.parametrize("family", ["layered", "profiles", "smooth", "thick"])
def test_every_kind_of_emission_gets_small_and_large_clouds(family):
    sizes = [cloud.size_arcmin for seed in range(12) for cloud in training_sky(family, seed, SHAPE).clouds]
    assert min(sizes) < 4
    assert max(sizes) > 15


def test_lone_clouds_are_small_and_fill_little():
    skies = [training_sky("lone", seed, SHAPE) for seed in range(6)]
    assert max(cloud.size_arcmin for sky in skies for cloud in sky.clouds) <= 4
    assert 0 < np.mean([sky.delta_t < -10 for sky in skies]) < 0.02
