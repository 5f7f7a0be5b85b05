"""Splitting features into clouds at their saddles, on the sky and in velocity.

Each voxel goes down the smoothed delta_t, from face to face, to a minimum. Those that reach the same minimum make a
*basin*. A block lists its basins, the saddles between them, and the voxels on its border. One small reduction then
joins the blocks, and merges each basin that is too shallow or too small into its neighbour. So a feature never has to
fit in one task, and the clouds do not depend on how the cube is cut.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hisadask.errors import HisaError
from hisadask.finders.extraction.seams import components
from hisadask.kernels.jit import kernel
from hisadask.sampling import FWHM_PER_SIGMA, Sampling

SMOOTHING_BEAMS, SMOOTHING_KMS, REACH_SIGMAS = 1.2, 0.8, 2.2
LEAST_SIZE = 30.0
"""The default ``min_npix``, in square beams times km/s."""
STEPS = np.array([(-1, 0, 0), (0, -1, 0), (0, 0, -1), (0, 0, 1), (0, 1, 0), (1, 0, 0)])
"""To the six neighbours, in raster order. Of two voxels that are equally deep, the earlier counts as deeper."""


@dataclass(frozen=True)
class Splitting:
    """A cloud has ``min_npix`` voxels, and lies ``min_delta`` K and ``contrast`` of its depth below its saddle."""

    min_delta: float
    min_npix: int
    contrast: float

    def __post_init__(self) -> None:
        if not (self.min_delta >= 0 and self.min_npix >= 1 and 0 <= self.contrast < 1):
            raise HisaError("clouds need a min_delta of 0 K or more, a min_npix of 1 or more, and a contrast of 0 to 1")


class Basins(NamedTuple):
    """Those of one block. Depths are positive, in K. A *key* numbers the whole result's voxels in raster order."""

    parent: np.ndarray
    depth: np.ndarray
    n_voxels: np.ndarray
    first_key: np.ndarray
    saddles: np.ndarray
    """(saddle, 2): pairs of basins that touch."""
    saddle_depth: np.ndarray
    exit_basin: np.ndarray
    """With the rest, one entry for each face that leads out of the block."""
    exit_key: np.ndarray
    exit_beyond_key: np.ndarray
    exit_depth: np.ndarray
    exit_is_steepest: np.ndarray


class Block(NamedTuple):
    """Boxes that reach ``smoothing_reach`` + 1 beyond the voxels that are ``inside`` the block."""

    delta_t: np.ndarray
    label: np.ndarray
    inside: np.ndarray


def default_min_npix(sampling: Sampling) -> int:
    """The voxels of a cloud that is about four beams across."""
    return math.ceil(LEAST_SIZE * math.prod(sampling.pixels(sampling.beam_arcmin)) / sampling.channel_kms)


def smoothing_reach(sampling: Sampling) -> np.ndarray:
    """How many voxels the smoothing reads to each side, along (velocity, y, x)."""
    return (REACH_SIGMAS * _sigmas(sampling)).astype(int)


def find_basins(
    block: Block, where: np.ndarray, parent: np.ndarray, keys_of: Callable[[np.ndarray], np.ndarray], sampling: Sampling
) -> tuple[np.ndarray, Basins]:
    """The basin of each voxel at ``where`` (voxel, 3), in raster order, and the block's basins.

    ``parent`` is each voxel's feature. ``keys_of`` gives the keys of any places in the boxes.
    """
    strides = np.array([block.label[0].size, block.label.shape[2], 1])
    index, rows = where @ strides, np.arange(len(where))
    beside = index[:, None] + STEPS @ strides
    is_inside = block.inside.ravel()[beside]
    is_joined = block.label.ravel()[beside] == block.label.ravel()[index, None]
    is_joined &= block.delta_t.ravel()[beside] < 0

    depths = np.zeros(block.label.size, np.float32)
    needed = np.concatenate([index, beside[is_joined & ~is_inside]])
    _smooth(block.delta_t.ravel(), needed, *_taps(sampling, strides), depths)
    depth, depth_beside = depths[index], np.where(is_joined, depths[beside], -np.inf)

    steepest = depth_beside.argmax(axis=1)
    next_depth = depth_beside[rows, steepest]
    descends = (next_depth > depth) | ((next_depth == depth) & (steepest < 3))
    stays = descends & is_inside[rows, steepest]
    count, basin = components(len(rows), rows[stays], np.searchsorted(index, beside[rows, steepest][stays]))

    voxel, face = np.nonzero((is_joined & is_inside)[:, 3:])
    other = np.searchsorted(index, beside[voxel, face + 3])
    saddles, saddle_depth = _deepest_saddles(basin[voxel], basin[other], np.minimum(depth[voxel], depth[other]))

    keys, (voxel, face) = keys_of(where), np.nonzero(~is_inside)
    is_steepest = descends[voxel] & (steepest[voxel] == face)
    return basin, Basins(
        parent=_reduced(np.maximum, basin, parent, count),
        depth=_reduced(np.maximum, basin, depth, count),
        n_voxels=np.bincount(basin, minlength=count),
        first_key=_reduced(np.minimum, basin, keys, count),
        saddles=saddles,
        saddle_depth=saddle_depth,
        exit_basin=basin[voxel],
        exit_key=keys[voxel],
        exit_beyond_key=keys_of(where[voxel] + STEPS[face]),
        exit_depth=depth[voxel],
        exit_is_steepest=is_steepest,
    )


def number_clouds(blocks: Sequence[Basins], splitting: Splitting) -> list[np.ndarray]:
    """The cloud of each block's basins, from 1 in raster order of the first voxel."""
    starts = np.cumsum([0, *(len(block.depth) for block in blocks)])
    renumbered = [
        block._replace(saddles=block.saddles + start, exit_basin=block.exit_basin + start)
        for block, start in zip(blocks, starts, strict=False)
    ]
    parts = Basins(*map(np.concatenate, zip(*renumbered, strict=True)))

    # Pair each face that leads out of a block with the voxel beyond it, if that is of the same feature.
    order = np.argsort(parts.exit_key)
    beyond = order[np.searchsorted(parts.exit_key[order], parts.exit_beyond_key).clip(max=max(0, len(order) - 1))]
    here, there = parts.exit_basin, parts.exit_basin[beyond]
    meets = (parts.exit_key[beyond] == parts.exit_beyond_key) & (parts.parent[here] == parts.parent[there])
    flows = meets & parts.exit_is_steepest
    count, basin = components(starts[-1], here[flows], there[flows])

    pairs = basin[np.concatenate([parts.saddles, np.column_stack([here, there])[meets]])]
    levels = np.concatenate([parts.saddle_depth, np.minimum(parts.exit_depth, parts.exit_depth[beyond])[meets]])
    saddles, levels = _deepest_saddles(pairs[:, 0], pairs[:, 1], levels)
    first_key = _reduced(np.minimum, basin, parts.first_key, count)
    order = np.lexsort((*np.sort(first_key[saddles], axis=1).T, -levels))

    root, sizes = np.arange(count), np.bincount(basin, parts.n_voxels, count)
    deepest = _reduced(np.maximum, basin, parts.depth, count)
    limits = float(splitting.min_delta), float(splitting.min_npix), float(splitting.contrast)
    _merge(saddles[order], levels[order], deepest, sizes, *limits, root)
    _, cloud = np.unique(_reduced(np.minimum, root, first_key, count)[root], return_inverse=True)
    return np.split((cloud[basin] + 1).astype(np.int32), starts[1:-1])


def _sigmas(sampling: Sampling) -> np.ndarray:
    widths = sampling.channels(SMOOTHING_KMS), *sampling.pixels(SMOOTHING_BEAMS * sampling.beam_arcmin)
    return np.array(widths) / FWHM_PER_SIGMA


def _taps(sampling: Sampling, strides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat offsets and the weights of the smoothing."""
    reach = smoothing_reach(sampling)
    steps = np.argwhere(np.ones(2 * reach + 1)) - reach
    weights = np.exp(-0.5 * np.sum((steps / _sigmas(sampling)) ** 2, axis=1))
    return steps @ strides, weights / weights.sum()


def _reduced(reduction: np.ufunc, groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The minimum or the maximum of each group."""
    out = np.zeros(count, values.dtype)
    out[groups] = values
    reduction.at(out, groups, values)
    return out


def _deepest_saddles(one: np.ndarray, other: np.ndarray, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of different basins once, with the deepest place at which they touch."""
    differ = one != other
    low, high = np.minimum(one, other)[differ].astype(np.int64), np.maximum(one, other)[differ]
    keys, pair = np.unique(low << 32 | high, return_inverse=True)
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF]), _reduced(np.maximum, pair, depth[differ], len(keys))


@kernel
def _smooth(delta_t: np.ndarray, index: np.ndarray, offsets: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out[i] = -sum(weights delta_t[i + offsets]), at the flat indices ``index`` alone. Blanks count as 0."""
    for voxel in index:
        total = 0.0
        for tap in range(len(offsets)):
            value = delta_t[voxel + offsets[tap]]
            if value < 0:
                total -= weights[tap] * value
        out[voxel] = total


@kernel
def _merge(
    saddles: np.ndarray,
    levels: np.ndarray,
    depth: np.ndarray,
    size: np.ndarray,
    min_delta: float,
    min_npix: float,
    contrast: float,
    root: np.ndarray,
) -> None:
    """Union-find over the saddles, deepest first. Two groups stay apart only if each is a cloud by itself."""
    for saddle in range(len(levels)):
        one, other = saddles[saddle, 0], saddles[saddle, 1]
        while root[one] != one:
            root[one] = root[root[one]]
            one = root[one]
        while root[other] != other:
            root[other] = root[root[other]]
            other = root[other]
        lesser = min(depth[one], depth[other])
        is_shallow = lesser - levels[saddle] < max(min_delta, contrast * lesser)
        if one != other and (is_shallow or min(size[one], size[other]) < min_npix):
            root[other] = one
            depth[one] = max(depth[one], depth[other])
            size[one] += size[other]
    for basin in range(len(root)):
        while root[root[basin]] != root[basin]:
            root[basin] = root[root[basin]]
