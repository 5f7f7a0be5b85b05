"""Parts of a map that are far noisier than the rest, such as a rim that was corrected for the primary beam."""

import numpy as np

from hisadask.screening.cells import Dips

QUIET_PERCENTILE, NOISY_RATIO = 10, 1.5
SURE_SIGMAS, FAINT_SIGMAS = 5.0, 1.5
NOISE_OF_A_MEAN = 0.55
"""That of the dip below, in units of a pixel's: nine cells hold about five independent beams."""


def noisy_cells(noise_k: np.ndarray, has_data: np.ndarray) -> np.ndarray:
    """(y, x): the cells whose noise is well above that of the quiet part of the map."""
    if not has_data.any():
        return has_data
    return noise_k > NOISY_RATIO * max(np.percentile(noise_k[has_data], QUIET_PERCENTILE), 0.5)


def could_be_noise(cube: np.ndarray, dips: Dips, noise_k: np.ndarray, is_noisy: np.ndarray, apart: int) -> np.ndarray:
    """Which dips lie in noisy cells, and do not stand clear of that noise over 3 by 3 cells."""
    rows = np.flatnonzero(is_noisy[dips.y, dips.x])
    step_y, step_x = np.indices((3, 3)).reshape(2, 1, -1) - 1
    channel = dips.channel[rows, None]
    y = (dips.y[rows, None] + step_y).clip(0, cube.shape[1] - 1)
    x = (dips.x[rows, None] + step_x).clip(0, cube.shape[2] - 1)
    depth_k = (cube[channel - apart, y, x] + cube[channel + apart, y, x]) / 2 - cube[channel, y, x]
    is_sure = depth_k.mean(axis=1) > SURE_SIGMAS * NOISE_OF_A_MEAN * noise_k[y, x].max(axis=1)
    doubted = np.zeros(len(dips.channel), bool)
    doubted[rows] = ~is_sure
    return doubted


def in_faint_patches(cube: np.ndarray, dips: Dips, noise_k: np.ndarray, apart: int) -> np.ndarray:
    """Which dips belong to a patch that the cube itself shows to be no deeper than its noise can be."""
    before, at, after = (cube[dips.channel + step, dips.y, dips.x] for step in (-apart, 0, apart))
    weight, sigma_k = dips.weights(), noise_k[dips.y, dips.x]
    depth_k = np.bincount(
        dips.patch, weight * np.nan_to_num((np.fmin(before, after) + np.fmax(before, after)) / 2 - at)
    )
    error_k = np.sqrt(np.bincount(dips.patch, np.square(weight * sigma_k)))
    return (depth_k < FAINT_SIGMAS * np.bincount(dips.patch, weight * sigma_k) + 2 * error_k)[dips.patch]
