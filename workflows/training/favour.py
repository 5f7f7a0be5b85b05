"""How much each absorbed voxel counts in the fine network's training, by the size of its cloud.

A small cloud on its own has few voxels, and would teach next to nothing. Large clouds are planted far more often than
they occur, so that there are enough to learn from; at full weight, any large dip would come to pass for one.
"""

import numpy as np
from scipy import ndimage

TRUE_K = 1.0
"""A voxel that is at least this deep counts as absorption."""
COMPACT_K, COMPACT_PIXELS, COMPACT_SHARE, MOST_FAVOUR = 4.0, 15, 0.6, 4.0
LARGE_PIXELS = 25


def favour_by_size(depth_k: np.ndarray, planted_k: np.ndarray, large_worth: float) -> np.ndarray:
    """A factor for each voxel of cubes (velocity, y, x) of all the true depth, and of the planted part of it."""
    compact = np.clip(COMPACT_SHARE / np.maximum(_filling(depth_k, COMPACT_PIXELS), 1e-3), 1, MOST_FAVOUR)
    large = np.float32(large_worth) ** np.square(_filling(planted_k, LARGE_PIXELS))
    is_planted = (depth_k >= TRUE_K) & (planted_k > depth_k / 2)
    return np.where(depth_k >= COMPACT_K, compact, np.float32(1)) * np.where(is_planted, large, np.float32(1))


def _filling(depth_k: np.ndarray, pixels: int) -> np.ndarray:
    """The share of a box round each pixel that absorbs."""
    return ndimage.uniform_filter((depth_k >= TRUE_K).astype(np.float32), (1, pixels, pixels))
