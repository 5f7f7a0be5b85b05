"""Sight lines that are dim at every velocity: zeros that were smoothed into the data, or continuum behind all the gas.

The emission is cut into parts along velocity. A cloud darkens one or two of them, and these faults darken them all.
"""

import numpy as np
from scipy import ndimage

from hisadask.finders.screening.cells import scatter, under_a_tent

PARTS, LEAST_SPAN_KMS = 6, 12.0
SURROUNDINGS_CELLS, ROUNDS = 11, 2
LEAST_SIGMAS, RIM_SIGMAS, LEAST_SHARE = 4.5, 2.0, 0.04
NEARLY_EMPTY = 0.3
LEAST_SPREAD = 0.004
"""Added to the variance of the places that a plane is fitted to, so that a few in a row cannot tilt it."""


def parts_of(level_k: np.ndarray, channel_kms: float) -> np.ndarray:
    """Each channel's part, such that all hold equal emission; -1 if it is faint, or if one cloud could fill them."""
    is_used = level_k > max(5.0, 0.15 * np.nan_to_num(level_k).max())
    if is_used.sum() < max(PARTS, LEAST_SPAN_KMS / channel_kms):
        return np.full(len(level_k), -1)
    emission = np.where(is_used, level_k, 0)
    if PARTS * emission.max() > emission.sum():  # so bright a channel could leave a part empty
        emission = 1.0 * is_used
    middle = (np.cumsum(emission) - emission / 2) / emission.sum()
    return np.where(is_used, (PARTS * middle).astype(int), -1)


def lost_share(gains: np.ndarray) -> np.ndarray:
    """(y, x): the share of its brightness that a sight line lacks in all parts but one; 0 unless it stands out.

    ``gains`` (part, y, x) is the brightness over that of the median sight line.
    """
    is_dim = (gains < NEARLY_EMPTY).all(axis=0)
    for _ in range(ROUNDS):  # what is found to be dim is left out of the surroundings, which then show more of it
        is_left_out = ndimage.binary_dilation(is_dim)
        around = _planes_through(gains, np.isfinite(gains).all(axis=0) & ~is_left_out)
        losses = np.nan_to_num(1 - gains / np.where(around > 0.1, around, np.nan))
        loss = np.where(np.isfinite(gains).all(axis=0), np.sort(losses, axis=0)[1], np.nan)
        if not len(usual := loss[np.isfinite(loss) & ~is_left_out]):
            return np.zeros(loss.shape, np.float32)
        loss, sigma = loss - np.median(usual), scatter(usual)
        is_core = loss > max(LEAST_SIGMAS * sigma, LEAST_SHARE)
        is_dim = is_core | (ndimage.binary_dilation(is_core, iterations=2) & (loss > RIM_SIGMAS * sigma))
        if not is_dim.any():
            break
    return ndimage.maximum_filter(np.where(is_dim, loss, 0), 3).astype(np.float32)


def _planes_through(gains: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """At each cell, the plane that fits the used cells round it. Unlike their mean, it holds at the edge of a slope."""
    y, x = np.indices(is_used.shape) / SURROUNDINGS_CELLS
    weight = under_a_tent(is_used.astype(float), SURROUNDINGS_CELLS)
    weight[weight < 1e-3] = np.nan

    def mean(values: np.ndarray) -> np.ndarray:
        return under_a_tent(np.where(is_used, values, 0.0).astype(float), SURROUNDINGS_CELLS) / weight

    mean_y, mean_x = mean(y), mean(x)
    yy, xx = mean(y * y) - mean_y**2 + LEAST_SPREAD, mean(x * x) - mean_x**2 + LEAST_SPREAD
    yx = mean(y * x) - mean_y * mean_x
    lever_y = (xx * (y - mean_y) - yx * (x - mean_x)) / (yy * xx - yx**2)
    lever_x = (yy * (x - mean_x) - yx * (y - mean_y)) / (yy * xx - yx**2)
    level = mean(gains)
    return level + lever_y * (mean(gains * y) - level * mean_y) + lever_x * (mean(gains * x) - level * mean_x)
