"""T_U by equations 1 and 2: the Gaussian-weighted mean of T_OFF over a feature's shell.

The tricks. The sums are linear in the shell, so a shell arrives one block at a time, and a feature as
large as the cube needs no more memory than a fleck. On the sky, a Gaussian is the product of two that
are narrower by sqrt(2), summed over nodes 0.75 sigma apart: a shell voxel adds to 8 x 8 nodes and a
target reads 8 x 8, whatever the width. Nodes are anchored to the middle of the map, not to a block.
Along velocity the weights are exact.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from hisadask.config import ExtractionConfig
from hisadask.finders.extraction.labels import group
from hisadask.kernels.jit import kernel
from hisadask.kernels.lanes import fma, load, store, total, zeros
from hisadask.sampling import FWHM_PER_SIGMA, Sampling

NODES = 8
NODE_SPACING_SIGMAS = 0.75
VELOCITY_REACH_SIGMAS = 6.0
USUAL_NODES = 2**16
LEAST_WEIGHT = 1e-4
"""Below this sum of weights the shell lies in the kernel's cut-off tail, and the kernel is doubled."""


class ShellPart(NamedTuple):
    """Part of the shells: feature ``f`` has rows ``bounds[f, 0]:bounds[f, 1]``."""

    bounds: np.ndarray
    where: np.ndarray
    t_off: np.ndarray


class ShellNodes(NamedTuple):
    """Part of one feature's shell, already summed: ``grid`` is (channel, node row, 2, node column), from ``corner``.

    Nodes are counted from the one at the middle of the map.
    """

    feature: int
    corner: tuple[int, ...]
    grid: np.ndarray


def kernel_sigmas(longest: np.ndarray, config: ExtractionConfig, sampling: Sampling) -> np.ndarray:
    """Dispersions of equation 2 in voxels along (velocity, y, x), from each feature's longest rows."""
    low = sampling.channels(config.min_fwhm_kms), *sampling.pixels(config.min_fwhm_arcmin)
    high = sampling.channels(config.max_fwhm_kms), *sampling.pixels(config.max_fwhm_arcmin)
    return np.clip(config.fwhm_per_run * longest, low, high) / FWHM_PER_SIGMA


def interpolate(
    where: np.ndarray,
    feature: np.ndarray,
    sigmas: np.ndarray,
    shape: tuple[int, int, int],
    shell_within: Callable[[float, float, bool], Iterable[ShellPart | ShellNodes]],
) -> np.ndarray:
    """T_U at voxels (channel, y, x), given in raster order; NaN where the feature has no shell at all.

    ``shell_within(reach_y, reach_x, is_first)`` yields, once each, at least the shell voxels that many pixels away.
    Nodes serve only the first time, before any kernel is doubled.
    """
    t_u, pending = np.full(len(where), np.nan, np.float32), np.arange(len(where))
    first_sigmas = sigmas
    while len(pending):
        order, starts = group(feature[pending], len(sigmas))
        pending, widths = pending[order], sigmas[np.diff(starts) > 0]
        targets, sums = where.take(pending, axis=0), np.zeros((len(pending), 2))
        reach_y, reach_x = NODES * np.maximum(1, NODE_SPACING_SIGMAS * widths[:, 1:].max(axis=0))
        for part in shell_within(reach_y, reach_x, sigmas is first_sigmas):
            if isinstance(part, ShellPart):
                _add_shells(part, sigmas, _Targets(starts, targets, sums), shape)
            elif (own := slice(*starts[part.feature : part.feature + 2])).stop > own.start:
                _add_nodes(part, sigmas[part.feature], targets[own], shape, sums[own])
        found = sums[:, 1] >= LEAST_WEIGHT
        t_u[pending[found]] = sums[found, 0] / sums[found, 1]
        pending = pending[~found]
        if len(pending):
            pending = pending[(sigmas[feature[pending]] < shape).any(axis=1)]
        sigmas = np.minimum(2 * sigmas, shape)
    return t_u


class _Targets(NamedTuple):
    """Feature ``f`` has rows ``starts[f]:starts[f + 1]`` of ``where`` (voxel, 3) and of ``sums`` (voxel, 2)."""

    starts: np.ndarray
    where: np.ndarray
    sums: np.ndarray


def _empty_tables(shape: tuple[int, int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Room for what ``_tabulate`` gives."""
    spread, gather = np.empty((2, 2, max(shape[1:]), NODES))
    return np.empty(spread.shape[:2], np.int64), spread, gather


class _Weights(NamedTuple):
    """For the pixels of a box: what ``_tabulate`` gives, and the place of its first node along (y, x)."""

    box: np.ndarray
    first: np.ndarray
    spread: np.ndarray
    gather: np.ndarray
    corner: tuple[int, ...]
    rows: int
    width: int

    @classmethod
    def of(cls, where: np.ndarray, sigma: np.ndarray, shape: tuple[int, int, int]) -> "_Weights":
        box, (first, spread, gather) = np.empty((3, 2), np.int64), _empty_tables(shape)
        _bounding_box(where, 0, len(where), box)
        rows, columns = (_tabulate(box, box, axis, shape[axis], sigma[axis], first, spread, gather) for axis in (1, 2))
        corner = np.floor((box[1:, 0] - (np.array(shape[1:]) - 1) / 2) / (NODE_SPACING_SIGMAS * sigma[1:]))
        return cls(box, first, spread, gather, tuple(corner.astype(int).tolist()), rows, -(-columns // 4) * 4)


def to_nodes(
    feature: int, where: np.ndarray, t_off: np.ndarray, sigma: np.ndarray, shape: tuple[int, int, int]
) -> ShellNodes:
    """Sum some shell voxels of a feature whose nodes lie more than a pixel apart."""
    weights = _Weights.of(where, sigma, shape)
    grid = np.zeros((weights.box[0, 1] - weights.box[0, 0] + 1, weights.rows, 2, weights.width))
    _spread(
        where,
        t_off,
        0,
        len(where),
        weights.box,
        weights.first,
        weights.spread,
        weights.width,
        grid[0].size,
        grid.ravel(),
    )
    return ShellNodes(feature, (int(weights.box[0, 0]), *weights.corner), grid)


def _add_nodes(
    nodes: ShellNodes, sigma: np.ndarray, targets: np.ndarray, shape: tuple[int, int, int], sums: np.ndarray
) -> None:
    """As ``_add_shells``, for one feature."""
    weights = _Weights.of(targets, sigma, shape)
    rows, columns = (
        np.arange(count) + weights.corner[axis] - nodes.corner[axis + 1] for axis, count in enumerate(weights[-2:])
    )
    padded = np.pad(nodes.grid, ((0, 0), (0, 1), (0, 0), (0, 1)))  # nodes that it lacks read the zeros at -1
    rows, columns = (
        np.where((each >= 0) & (each < nodes.grid.shape[axis]), each, -1) for each, axis in ((rows, 1), (columns, 3))
    )
    grid = padded[:, rows][..., columns].reshape(len(padded), -1)

    channels, starts = np.unique(targets[:, 0], return_index=True)
    offsets = channels.astype(int)[:, None] - (nodes.corner[0] + np.arange(len(grid)))
    along = np.exp(-0.5 * (offsets / sigma[0]) ** 2) * (abs(offsets) <= int(VELOCITY_REACH_SIGMAS * sigma[0]) + 1)
    for plane, start, stop in zip(along @ grid, starts, [*starts[1:], len(targets)], strict=True):
        _gather(plane, targets, start, stop, weights.box, weights.first, weights.gather, weights.width, sums)


def final_filters(
    t_obs: np.ndarray, t_u: np.ndarray, weight: np.ndarray | None, config: ExtractionConfig
) -> tuple[np.ndarray, np.ndarray]:
    """delta_t of some voxels, 0 where a filter of section 2.4.2 fails; and which failed only the cut on T_U."""
    absorbed = t_obs < t_u
    if weight is not None:
        absorbed &= weight >= np.float32(config.min_weight)
    kept = absorbed & (t_u >= config.t_crit_k)
    return np.where(kept, t_obs - t_u, np.float32(0)), absorbed & ~kept


def _add_shells(part: ShellPart, sigmas: np.ndarray, targets: _Targets, shape: tuple[int, int, int]) -> None:
    """Add to the numerator and denominator of equation 1, T_U = sum(w T_OFF) / sum(w), at each target.

    w = exp(-sum over the axes of (offset / sigma)^2 / 2), and ``sigmas`` is (feature, 3).
    """
    tables, boxes, feature, size = _empty_tables(shape), np.empty((2, 3, 2), np.int64), 0, USUAL_NODES
    while feature < len(sigmas):
        feature, size = _add_features(feature, part, sigmas, targets, shape, tables, boxes, np.empty(size))


@kernel
def _add_features(
    first_feature: int,
    part: ShellPart,
    sigmas: np.ndarray,
    to: _Targets,
    shape: tuple[int, int, int],
    tables: tuple[np.ndarray, np.ndarray, np.ndarray],
    boxes: np.ndarray,
    nodes: np.ndarray,
) -> tuple[int, int]:
    """Go on until a feature needs more room than ``nodes``. Returns that feature, and the room."""
    (bounds, where, t_off), (starts, targets, sums), (first, spread, gather) = part, to, tables
    (_, ny, nx), shell_box, target_box = shape, boxes[0], boxes[1]
    for f in range(first_feature, len(sigmas)):
        if bounds[f, 0] == bounds[f, 1] or starts[f] == starts[f + 1]:
            continue
        _bounding_box(where, bounds[f, 0], bounds[f, 1], shell_box)
        _bounding_box(targets, starts[f], starts[f + 1], target_box)
        reach_v, near = int(VELOCITY_REACH_SIGMAS * sigmas[f, 0]) + 1, True
        for axis in range(3):  # keep what is within reach of the other
            reach = int(NODES * max(1.0, NODE_SPACING_SIGMAS * sigmas[f, axis])) + 1 if axis else reach_v
            low = max(shell_box[axis, 0], target_box[axis, 0]) - reach
            high = min(shell_box[axis, 1], target_box[axis, 1]) + reach
            for box in (shell_box, target_box):
                box[axis, 0], box[axis, 1] = max(box[axis, 0], low), min(box[axis, 1], high)
                near &= box[axis, 0] <= box[axis, 1]
        if not near:
            continue
        rows = _tabulate(shell_box, target_box, np.int64(1), ny, sigmas[f, 1], first, spread, gather)
        width = -(-_tabulate(shell_box, target_box, np.int64(2), nx, sigmas[f, 2], first, spread, gather) // 4) * 4
        area = rows * 2 * width  # a row of nodes is its numerators, then its denominators
        size = (shell_box[0, 1] - shell_box[0, 0] + 1) * area
        if area + size > len(nodes):
            return f, area + size
        plane, grid = nodes, nodes[area:]
        for at in range(0, size, NODES):
            store(grid, at, zeros(grid, NODES))
        _spread(where, t_off, bounds[f, 0], bounds[f, 1], shell_box, first, spread, width, area, grid)

        start = starts[f]
        while start < starts[f + 1]:
            k, stop = np.int64(targets[start, 0]), start
            while stop < starts[f + 1] and targets[stop, 0] == k:
                stop += 1
            y_low, y_high = (max(targets[start, 1], target_box[1, 0]), min(targets[stop - 1, 1], target_box[1, 1]))
            if target_box[0, 0] <= k <= target_box[0, 1] and y_low <= y_high:
                low, high = first[0, y_low] * 2 * width, (first[0, y_high] + NODES) * 2 * width
                for at in range(low, high, NODES):
                    store(plane, at, zeros(plane, NODES))
                for j in range(max(shell_box[0, 0], k - reach_v), min(shell_box[0, 1], k + reach_v) + 1):
                    weight, base = np.exp(-0.5 * ((j - k) / sigmas[f, 0]) ** 2), (j - shell_box[0, 0]) * area
                    for at in range(low, high, NODES):
                        store(plane, at, fma(load(grid, base + at, NODES), weight, load(plane, at, NODES)))
                _gather(plane, targets, start, stop, target_box, first, gather, width, sums)
            start = stop
    return len(sigmas), 0


@kernel
def _bounding_box(where: np.ndarray, start: int, stop: int, box: np.ndarray) -> None:
    k0 = k1 = where[start, 0]
    y0 = y1 = where[start, 1]
    x0 = x1 = where[start, 2]
    for entry in range(np.uint64(start), np.uint64(stop)):
        k, y, x = where[entry, 0], where[entry, 1], where[entry, 2]
        k0, k1, y0, y1, x0, x1 = min(k0, k), max(k1, k), min(y0, y), max(y1, y), min(x0, x), max(x1, x)
    box[0, 0], box[0, 1], box[1, 0], box[1, 1], box[2, 0], box[2, 1] = k0, k1, y0, y1, x0, x1


@kernel
def _tabulate(
    shell_box: np.ndarray,
    target_box: np.ndarray,
    axis: int | np.int64,
    length: int,
    sigma: float,
    first: np.ndarray,
    spread: np.ndarray,
    gather: np.ndarray,
) -> int:
    """Each pixel's first node and weights along one sky axis. Returns the number of nodes."""
    low, high = min(shell_box[axis, 0], target_box[axis, 0]), max(shell_box[axis, 1], target_box[axis, 1])
    spacing = max(1.0, NODE_SPACING_SIGMAS * sigma)
    middle = (length - 1) / 2 if spacing > 1 else 0.0
    origin, unit_area = int(np.floor((low - middle) / spacing)), spacing / (sigma * np.sqrt(np.pi / 2))
    for pixel in range(low, high + 1):
        place = (pixel - middle) / spacing
        below = int(np.floor(place))
        first[axis - 1, pixel] = below - origin
        for node in range(NODES):
            offset = below + node - (NODES // 2 - 1) - place
            inside = abs(offset) < NODES // 2
            if sigma < 1:  # too narrow to split: the nodes are the pixels
                spread[axis - 1, pixel, node] = offset == 0
                gather[axis - 1, pixel, node] = inside * np.exp(-0.5 * (offset / sigma) ** 2)
            else:
                weight = inside * np.exp(-((offset * spacing / sigma) ** 2))
                spread[axis - 1, pixel, node], gather[axis - 1, pixel, node] = weight * unit_area, weight
    return first[axis - 1, high] + NODES


@kernel
def _spread(
    where: np.ndarray,
    t_off: np.ndarray,
    start: int,
    stop: int,
    box: np.ndarray,
    first: np.ndarray,
    weights: np.ndarray,
    width: int,
    area: int,
    grid: np.ndarray,
) -> None:
    """Add shell voxels to the nodes: grid[channel, node] += w_y w_x (T_OFF, 1).

    ``grid`` is flat (channel, node row, 2, width). Voxels of a row that share their nodes are summed in registers.
    """
    k0, k1, y0, y1, x0, x1 = box[0, 0], box[0, 1], box[1, 0], box[1, 1], box[2, 0], box[2, 1]
    entry, end, along_x = np.uint64(start), np.uint64(stop), weights.shape[1] * NODES
    while entry < end:
        k, y, x = where[entry, 0], where[entry, 1], where[entry, 2]
        if not (x0 <= x <= x1 and y0 <= y <= y1 and k0 <= k <= k1):
            entry += np.uint64(1)
            continue
        node = first[1, x]
        values = counts = zeros(grid, NODES)
        while True:
            weight = load(weights, along_x + x * NODES, NODES)
            values, counts = fma(weight, t_off[entry], values), counts + weight
            entry += np.uint64(1)
            if entry == end or where[entry, 1] != y or where[entry, 0] != k:
                break
            x = where[entry, 2]
            if not x0 <= x <= x1 or first[1, x] != node:
                break
        at = (k - k0) * area + first[0, y] * 2 * width + node
        for row in range(NODES):
            store(grid, at, fma(values, weights[0, y, row], load(grid, at, NODES)))
            store(grid, at + width, fma(counts, weights[0, y, row], load(grid, at + width, NODES)))
            at += 2 * width


@kernel
def _gather(
    plane: np.ndarray,
    targets: np.ndarray,
    start: int,
    stop: int,
    box: np.ndarray,
    first: np.ndarray,
    weights: np.ndarray,
    width: int,
    sums: np.ndarray,
) -> None:
    """sums[target] += sum over its 8 x 8 nodes of w_y w_x plane[node], for one channel's targets.

    ``plane`` is flat (node row, 2, width), ``first`` (axis, pixel), and ``weights`` (axis, pixel, 8).
    """
    y0, y1, x0, x1 = box[1, 0], box[1, 1], box[2, 0], box[2, 1]
    held_y, held_node, along_x = np.int64(-1), -1, weights.shape[1] * NODES
    values = counts = zeros(plane, NODES)
    for entry in range(np.uint64(start), np.uint64(stop)):
        y, x = targets[entry, 1], targets[entry, 2]
        if not (x0 <= x <= x1 and y0 <= y <= y1):
            continue
        if y != held_y or first[1, x] != held_node:
            held_y, held_node = np.int64(y), first[1, x]
            values = counts = zeros(plane, NODES)
            for row in range(NODES):
                at = (first[0, y] + row) * 2 * width + held_node
                values = fma(load(plane, at, NODES), weights[0, y, row], values)
                counts = fma(load(plane, at + width, NODES), weights[0, y, row], counts)
        weight = load(weights, along_x + x * NODES, NODES)
        sums[entry, 0] += total(values * weight)
        sums[entry, 1] += total(counts * weight)
