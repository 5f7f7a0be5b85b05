"""The background on which the deep method's cut on T_U acts.

A voxel's own T_U keeps its noise and the error of its depth, and both are lowest in the darkest pixels of a cloud. A
cut on that would punch holes in just those. So the cut takes the mean over about 4 beams.
"""

import numpy as np
from scipy import ndimage
from scipy.special import expit

REACH = 3
"""In the network's pixels."""


def unabsorbed_k(image: np.ndarray, log_odds: np.ndarray, depth_k: np.ndarray) -> np.ndarray:
    """A map with the absorption that the network expects put back."""
    return image + expit(log_odds) * depth_k


def smoothed(maps: np.ndarray) -> np.ndarray:
    """The means of the finite pixels within ``REACH`` of each pixel of (channel, y, x), which loses that margin."""
    is_finite = np.isfinite(maps)
    sums = np.array([np.where(is_finite, maps, 0), is_finite], np.float32)
    for axis in (2, 3):  # each sum is in a fixed order, so that no bit depends on the block
        sums = ndimage.correlate1d(sums, np.ones(2 * REACH + 1), axis)
    total, count = sums[:, :, REACH:-REACH, REACH:-REACH]
    return total / np.maximum(count, 1)
