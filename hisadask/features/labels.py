"""Connected pieces of the mask in one block (section 2.4.1). Voxels connect through faces.

The trick: the mask becomes runs along x, and union-find works on the runs. They are several times
fewer than the voxels, and are also what the seams and shells need.
"""

from typing import NamedTuple

import numpy as np

from hisadask.jit import kernel


class Pieces(NamedTuple):
    """The pieces of a block, numbered from 0 in raster order of their first voxel."""

    runs: np.ndarray
    """(channel, y, first x, last x + 1) of each run, in raster order."""
    run_piece: np.ndarray
    longest: np.ndarray
    """Each piece's longest row of voxels along (velocity, y, x)."""
    first: np.ndarray
    """Each piece's first voxel, as (channel, y, x)."""


def label_block(mask: np.ndarray) -> Pieces:
    """Find the pieces of a boolean (velocity, y, x) block.

    >>> label_block(np.array([[[1, 1, 0, 1], [0, 1, 0, 0]]], bool)).longest.tolist()
    [[1, 2, 2], [1, 1, 1]]
    """
    mask = np.ascontiguousarray(mask, bool)
    runs = np.empty((np.count_nonzero(mask), 4), np.int32)  # only the part that is filled takes memory
    row_start = np.zeros(mask.shape[0] * mask.shape[1] + 1, np.int64)
    runs = runs[: _find_runs(mask.view(np.uint8), runs, row_start)]
    run_piece, first_run = np.arange(len(runs), dtype=np.int32), np.empty(len(runs), np.int32)
    count = _connect(runs, row_start, mask.shape[1], run_piece, first_run)
    longest, counters = np.zeros((count, 3), np.int32), np.zeros((4, *mask.shape[1:]), np.int32)
    _measure(runs, run_piece, counters, longest)
    return Pieces(runs, run_piece, longest, runs[first_run[:count], :3])


def voxels_of(pieces: Pieces, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Position (channel, y, x) and piece of each voxel of ``chosen``, a subset of the mask, in raster order."""
    count = np.count_nonzero(chosen)
    where, piece = np.empty((count + 1, 3), np.uint16), np.empty(count + 1, np.int32)
    _collect(pieces.runs, pieces.run_piece, np.ascontiguousarray(chosen, bool).view(np.uint8), where, piece)
    return where[:count], piece[:count]


def group(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The stable order that sorts ``keys``, dropping negative ones, and where each key starts in it."""
    starts = np.zeros(count + 2, np.int64)
    order = np.empty(len(keys), np.int64)
    _counting_sort(np.ascontiguousarray(keys, np.int32), starts, order)
    return order[: starts[count]], starts[: count + 1]


@kernel
def _counting_sort(keys: np.ndarray, starts: np.ndarray, order: np.ndarray) -> None:
    """keys[order] rises, and key k fills order[starts[k]:starts[k + 1]]."""
    for key in keys:
        if key >= 0:
            starts[key + 2] += 1
    for key in range(2, len(starts)):
        starts[key] += starts[key - 1]
    for entry in range(len(keys)):
        if keys[entry] >= 0:
            order[starts[keys[entry] + 1]] = entry
            starts[keys[entry] + 1] += 1


@kernel
def _find_runs(mask: np.ndarray, runs: np.ndarray, row_start: np.ndarray) -> int:
    """List the runs (run, 4) of a mask (velocity, y, x), and where each of its rows starts among them."""
    nv, ny, nx = mask.shape
    edges, count = np.empty(nx + 2, np.int32), 0
    for k in range(nv):
        for y in range(ny):
            found, before = np.uint64(0), np.uint8(0)
            for x in range(nx):  # no branch, so a noisy mask costs no mispredictions
                edges[found] = x
                found += np.uint64(mask[k, y, x] ^ before)
                before = mask[k, y, x]
            edges[found] = nx
            for edge in range(0, np.int64(found), 2):
                runs[count, 0], runs[count, 1], runs[count, 2], runs[count, 3] = (k, y, edges[edge], edges[edge + 1])
                count += 1
            row_start[k * ny + y + 1] = count
    return count


@kernel
def _connect(runs: np.ndarray, row_start: np.ndarray, ny: int, parent: np.ndarray, first_run: np.ndarray) -> int:
    """Turn ``parent`` into piece numbers. A root is always the earliest run of its tree."""
    for row in range(len(row_start) - 1):
        for other in (row - 1 if row % ny else -1, row - ny):
            if other < 0:
                continue
            a, b = row_start[row], row_start[other]
            while a < row_start[row + 1] and b < row_start[other + 1]:
                if runs[a, 2] < runs[b, 3] and runs[b, 2] < runs[a, 3]:
                    p, q = np.int64(a), np.int64(b)
                    while parent[p] != p:
                        parent[p] = parent[parent[p]]
                        p = parent[p]
                    while parent[q] != q:
                        parent[q] = parent[parent[q]]
                        q = parent[q]
                    parent[max(p, q)] = min(p, q)
                ends_first = runs[a, 3] < runs[b, 3]
                a, b = a + ends_first, b + 1 - ends_first
    count = 0
    for run in range(len(parent)):
        if parent[run] == run:
            parent[run], first_run[count] = count, run
            count += 1
        else:
            parent[run] = parent[parent[run]]
    return count


@kernel
def _measure(runs: np.ndarray, run_piece: np.ndarray, counters: np.ndarray, longest: np.ndarray) -> None:
    """For each axis, ``counters`` hold the length of the row so far and where it would go on."""
    ny = counters.shape[1]
    for run in range(len(runs)):
        k, y, piece = runs[run, 0], np.uint64(runs[run, 1]), run_piece[run]
        row, along_v, along_y = k * (ny + 1) + runs[run, 1], 0, 0
        for x in range(np.uint64(runs[run, 2]), np.uint64(runs[run, 3])):
            length_v = 1 + counters[0, y, x] * (counters[1, y, x] == k)
            length_y = 1 + counters[2, 0, x] * (counters[3, 0, x] == row)
            counters[0, y, x], counters[1, y, x], counters[2, 0, x], counters[3, 0, x] = (
                length_v,
                k + 1,
                length_y,
                row + 1,
            )
            along_v, along_y = max(along_v, length_v), max(along_y, length_y)
        longest[piece, 0], longest[piece, 1] = (max(longest[piece, 0], along_v), max(longest[piece, 1], along_y))
        longest[piece, 2] = max(longest[piece, 2], runs[run, 3] - runs[run, 2])


@kernel
def _collect(runs: np.ndarray, run_piece: np.ndarray, chosen: np.ndarray, where: np.ndarray, piece: np.ndarray) -> None:
    """List the voxels of the runs (run, 4) that are set in ``chosen`` (velocity, y, x), with their pieces."""
    count = np.uint64(0)
    for run in range(len(runs)):
        k, y = np.uint64(runs[run, 0]), np.uint64(runs[run, 1])
        for x in range(np.uint64(runs[run, 2]), np.uint64(runs[run, 3])):
            where[count, 0], where[count, 1], where[count, 2], piece[count] = k, y, x, run_piece[run]
            count += np.uint64(chosen[k, y, x])
