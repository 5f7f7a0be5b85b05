"""Connected pieces of the mask in one block (section 2.4.1). Voxels connect through faces.

The trick: the mask becomes runs along x, and union-find works on the runs. They are several times
fewer than the voxels, and are also what the seams and shells need.
"""

from typing import NamedTuple

import numpy as np

from hisadask.finders.extraction import bits
from hisadask.kernels.jit import kernel


class Pieces(NamedTuple):
    """The pieces of a block, numbered from 0 in raster order of their first voxel."""

    runs: np.ndarray
    """(channel, y, first x, last x + 1) of each run, in raster order."""
    run_piece: np.ndarray
    longest: np.ndarray
    """Each piece's longest row of voxels along (velocity, y, x)."""
    first: np.ndarray
    """Each piece's first voxel, as (channel, y, x)."""


def label_block(words: np.ndarray) -> Pieces:
    """Find the pieces of a (velocity, y, x) block, whose mask is ``bits.packed``.

    >>> label_block(bits.packed(np.array([[[1, 1, 0, 1], [0, 1, 0, 0]]], bool))).longest.tolist()
    [[1, 2, 2], [1, 1, 1]]
    """
    runs, row_start = bits.runs_of(words)
    run_piece, first_run = np.arange(len(runs), dtype=np.int32), np.empty(len(runs), np.int32)
    count = _connect(runs, row_start, words.shape[1], run_piece, first_run)
    longest = np.zeros((count, 3), np.int32)
    _measure(runs, run_piece, np.zeros((4, words.shape[1], words.shape[2] * bits.WORD), np.int32), longest)
    return Pieces(runs, run_piece, longest, runs[first_run[:count], :3])


def voxels_of(pieces: Pieces, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Position (channel, y, x) and piece of each voxel of ``chosen``, a packed subset of the mask, in raster order."""
    runs, _ = bits.runs_of(chosen)
    holder = np.searchsorted(_raster_keys(pieces.runs), _raster_keys(runs), "right") - 1
    return bits.voxels_of_runs(runs), np.repeat(pieces.run_piece[holder], runs[:, 3] - runs[:, 2])


def _raster_keys(runs: np.ndarray) -> np.ndarray:
    return (runs[:, 0].astype(np.int64) << 16 | runs[:, 1]) << 16 | runs[:, 2]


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
