"""Each feature's sight lines: its voxels, summed along velocity."""

from typing import NamedTuple

import numpy as np


class SightLines(NamedTuple):
    """An entry for each feature on each pixel, by rising label. Depths are positive."""

    label: np.ndarray
    y: np.ndarray
    x: np.ndarray
    channel: np.ndarray
    """The mean, weighted by depth."""
    integral: np.ndarray
    """In K km/s."""
    peak_k: np.ndarray
    voxel: np.ndarray
    """The row of one of its voxels."""

    def take(self, chosen: np.ndarray) -> "SightLines":
        """Some of the entries."""
        return SightLines(*(field[chosen] for field in self))


def sight_lines_of(
    label: np.ndarray, where: np.ndarray, delta_t: np.ndarray, channel_kms: float
) -> tuple[SightLines, np.ndarray]:
    """The sight lines of voxels at ``where`` (voxel, 3), and the entry of each voxel.

    >>> where = np.array([[4, 0, 7], [5, 0, 7]])
    >>> lines, _ = sight_lines_of(np.array([3, 3]), where, np.array([-10.0, -30.0]), 0.5)
    >>> lines.channel.tolist(), lines.integral.tolist(), lines.peak_k.tolist()
    ([4.75], [20.0], [30.0])
    """
    channel, y, x = where.astype(np.int64).T
    _, voxel, entry = np.unique(label.astype(np.int64) << 32 | y << 16 | x, return_index=True, return_inverse=True)
    depth = -delta_t.astype(np.float64)
    total, peak = np.bincount(entry, depth), np.zeros(len(voxel))
    np.maximum.at(peak, entry, depth)
    centre = np.bincount(entry, depth * channel) / total
    return SightLines(label[voxel], y[voxel], x[voxel], centre, total * channel_kms, peak, voxel), entry
