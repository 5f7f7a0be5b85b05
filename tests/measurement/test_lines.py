import numpy as np
from scipy import ndimage

from tests.soft_clouds import LONG, ROUND, SHAPE, with_labels


def test_the_noise_that_chose_the_voxels_does_not_deepen_a_faint_line(soft):
    noise = ndimage.gaussian_filter(np.random.default_rng(1).standard_normal(SHAPE), (0.7, 1, 1), mode="wrap")
    is_cloud = np.maximum(ROUND.taus, LONG.taus) > 0.5
    observed = np.float32(-9 * ndimage.gaussian_filter1d(1.0 * is_cloud, 0.7, axis=0) + 5 * noise / noise.std())
    seen = ndimage.gaussian_filter(observed, (0.5, 0.7, 0.7))
    found = with_labels(soft, (is_cloud & (seen < -7)) * np.where(ROUND.taus > LONG.taus, 1, 2))
    cubes = {"t_obs": 105 + observed, "delta_t": np.where(found.label > 0, seen, np.float32(0))}
    found = found.assign({name: found[name].copy(data=values) for name, values in cubes.items()})
    unaware, aware = (
        found.assign(bright_noise_map=0 * found.bright_noise_map + noise_k).hisa.catalog() for noise_k in (0.1, 5)
    )
    assert (abs(aware["line_depth"] + 8.5) < 0.65 * abs(unaware["line_depth"] + 8.5)).all()


def test_a_row_with_no_sound_fit_has_a_velocity_error_that_covers_a_line(result):
    rows = result.hisa.catalog(1)
    unfitted = rows[~rows["line_fitted"]]
    assert len(unfitted) > 0
    assert unfitted["velocity_error"].min() > 0.5
