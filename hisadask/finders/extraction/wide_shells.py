"""The shell of a feature that spans many columns, summed once by each column rather than by all its neighbours."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from hisadask.finders.extraction.shells import Shells
from hisadask.finders.extraction.unabsorbed import ShellNodes, to_nodes

LEAST_VOXELS, LEAST_SIGMA = 3000, 6.0
"""With fewer shell voxels, or a kernel of fewer pixels, the nodes would take more room than the voxels."""


def summed(shells: Shells, sigmas: np.ndarray, shape: tuple[int, int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of the wide ones among the first features, as two flat arrays.

    A row of the first has a feature, the corner and the shape of its grid, and where that begins in the second.
    """
    counts, boxes, grids, filled = np.diff(shells.starts)[: len(sigmas)], [], [np.zeros(0)], 0
    for feature in np.flatnonzero((counts >= LEAST_VOXELS) & (sigmas[:, 1:] >= LEAST_SIGMA).all(axis=1)).tolist():
        own = slice(*shells.starts[feature : feature + 2])
        nodes = to_nodes(feature, shells.where[own], shells.t_off[own], sigmas[feature], shape)
        boxes.append([feature, *nodes.corner, *nodes.grid.shape, filled])
        grids.append(nodes.grid.ravel())
        filled += nodes.grid.size
    return np.array(boxes, np.int64).reshape(-1, 9), np.concatenate(grids)


def without(shells: Shells, features: np.ndarray) -> Shells:
    """The shells with no voxels for some features, which are given in rising order."""
    counts = np.diff(shells.starts)
    counts[features] = 0
    kept = list(map(slice, [0, *shells.starts[features + 1]], [*shells.starts[features], None]))
    where, t_off = (np.concatenate([voxels[part] for part in kept]) for voxels in (shells.where, shells.t_off))
    return Shells(np.concatenate([[0], np.cumsum(counts)]), where, t_off)


def nodes_in(box: Sequence[int], read: Callable[[int, int], np.ndarray]) -> ShellNodes:
    """The nodes of a row of ``summed``, given without its feature. ``read`` gives part of the second array."""
    corner, shape, start = tuple(box[:3]), box[3:7], box[7]
    return ShellNodes(-1, corner, read(start, start + math.prod(shape)).reshape(shape))


def joined(feature: int, parts: Sequence[ShellNodes]) -> ShellNodes:
    """The sum of several columns' nodes."""
    corners, sizes = np.array([part.corner for part in parts]), np.array([part.grid[:, :, 0].shape for part in parts])
    corner = corners.min(axis=0)
    channels, rows, columns = (corners + sizes).max(axis=0) - corner
    grid = np.zeros((channels, rows, 2, columns))
    for part, (k, y, x), (depth, height, width) in zip(parts, corners - corner, sizes, strict=True):
        grid[k : k + depth, y : y + height, :, x : x + width] += part.grid
    return ShellNodes(feature, tuple(corner.tolist()), grid)
