"""Parts of a map that are far noisier than the rest, such as a rim that was corrected for the primary beam."""

import numpy as np

from hisadask.finders.screening.cells import AbsorbingCells

QUIET_PERCENTILE, LEAST_NOISE_K, NOISY_RATIO = 10, 0.5, 1.35
SURE_SIGMAS = ((NOISY_RATIO, 2.3), (1.0, 5.5))
"""Ratios of the noise to that of the quiet part, and the significance that a dip needs at each."""
NOISE_OF_A_MEAN = 0.55
"""That of the dip below, in units of a pixel's: nine cells hold about five independent beams."""
FAINT_SIGMAS, FAINT_ERRORS = 1.2, 3.5
"""A faint patch is within so much of a pixel's noise, plus so many errors of its own mean."""


def noise_ratio(noise_k: np.ndarray, has_data: np.ndarray) -> np.ndarray:
    """(y, x): the noise over that of the quiet part of the map."""
    quiet_k = np.percentile(noise_k[has_data], QUIET_PERCENTILE) if has_data.any() else np.inf
    return noise_k / max(quiet_k, LEAST_NOISE_K)


def could_be_noise(
    cube: np.ndarray, dips: AbsorbingCells, noise_k: np.ndarray, ratio: np.ndarray, apart: int
) -> np.ndarray:
    """Which dips lie in noisy cells, and do not stand clear of that noise over 3 by 3 cells."""
    rows = np.flatnonzero(ratio[dips.y, dips.x] > NOISY_RATIO)
    step_y, step_x = np.indices((3, 3)).reshape(2, 1, -1) - 1
    y = (dips.y[rows, None] + step_y).clip(0, cube.shape[1] - 1)
    x = (dips.x[rows, None] + step_x).clip(0, cube.shape[2] - 1)
    depth_k = _seen_depth(cube, dips.channel[rows, None], y, x, apart).mean(axis=1)
    sigmas = np.interp(ratio[dips.y[rows], dips.x[rows]], *SURE_SIGMAS)
    is_doubted = np.zeros(len(dips.channel), bool)
    is_doubted[rows] = depth_k < sigmas * NOISE_OF_A_MEAN * noise_k[y, x].max(axis=1)
    return is_doubted


def in_faint_patches(contrast: np.ndarray, dips: AbsorbingCells, noise_k: np.ndarray, apart: int) -> np.ndarray:
    """Which dips belong to a patch that is no deeper than noise can be, whether as a narrow line or as a wide one.

    ``contrast`` is the cube less the median of each map.
    """
    weight, sigma_k = dips.weights(), noise_k[dips.y, dips.x]
    seen_k = (_seen_depth(contrast, dips.channel, dips.y, dips.x, step) for step in (apart, 2 * apart))
    depth_k = np.max([np.bincount(dips.patch, weight * depths) for depths in seen_k], axis=0)
    error_k = np.sqrt(np.bincount(dips.patch, np.square(weight * sigma_k)))
    return (depth_k < FAINT_SIGMAS * np.bincount(dips.patch, weight * sigma_k) + FAINT_ERRORS * error_k)[dips.patch]


def _seen_depth(cube: np.ndarray, channel: np.ndarray, y: np.ndarray, x: np.ndarray, apart: int) -> np.ndarray:
    """How far cells lie below the channels so far ``apart`` on either side; 0 at a blank."""
    before, after = cube[channel - apart, y, x], cube[channel + apart, y, x]
    return np.nan_to_num((np.fmin(before, after) + np.fmax(before, after)) / 2 - cube[channel, y, x])
