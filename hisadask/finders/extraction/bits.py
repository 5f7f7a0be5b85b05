"""Masks as bits. A row along x is a few 64-bit *words*: its first pixel is the lowest bit, and zeros follow its end.

They take an eighth of the room of booleans, and a stretch with no flags costs next to nothing.
"""

import math

import numpy as np

from hisadask.kernels.jit import kernel
from hisadask.kernels.lanes import lowest_bit

WORD = 64


def words_in(width: int) -> int:
    """The words that a row of ``width`` pixels takes."""
    return math.ceil(width / WORD)


def packed(mask: np.ndarray, words: int | None = None) -> np.ndarray:
    """A boolean mask (..., x) as that many ``words`` to a row, by default as few as hold it.

    >>> packed(np.array([[True, False, True]])).tolist()
    [[5]]
    """
    octets = np.packbits(mask, axis=-1, bitorder="little")
    out = np.zeros((*mask.shape[:-1], words or words_in(mask.shape[-1])), np.uint64)
    out.view(np.uint8)[..., : octets.shape[-1]] = octets
    return out


def count(words: np.ndarray) -> int:
    """The number of flags."""
    return int(np.bitwise_count(words).sum(dtype=np.int64))


def runs_of(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The runs along x of a (channel, y, word) mask, and where each row starts among them.

    A run is (channel, y, first x, last x + 1). They are in raster order.
    """
    runs = np.empty((count(words), 4), np.int32)  # only the part that is filled takes memory
    row_start = np.zeros(words.shape[0] * words.shape[1] + 1, np.int64)
    _find_runs(np.ascontiguousarray(words), runs, row_start)
    return runs[: row_start[-1]], row_start


def voxels_of_runs(runs: np.ndarray) -> np.ndarray:
    """(channel, y, x) of each voxel of some runs."""
    lengths = runs[:, 3] - runs[:, 2]
    where = np.repeat(runs[:, :3].astype(np.uint16), lengths, axis=0)
    where[:, 2] += (np.arange(len(where)) - np.repeat(np.cumsum(lengths) - lengths, lengths)).astype(np.uint16)
    return where


@kernel
def _find_runs(words: np.ndarray, runs: np.ndarray, row_start: np.ndarray) -> None:
    """A run begins or ends wherever a bit differs from the one before it."""
    nv, ny, width = words.shape
    one, edges = np.uint64(1), np.uint64(0)
    for k in range(nv):
        for y in range(ny):
            carry = np.uint64(0)
            for place in range(width + 1):
                word = words[k, y, place] if place < width else np.uint64(0)
                changes, carry = word ^ (word << one | carry), word >> np.uint64(WORD - 1)
                while changes:
                    run = edges >> one
                    runs[run, 0], runs[run, 1] = k, y
                    runs[run, np.uint64(2) + (edges & one)] = place * WORD + lowest_bit(changes)
                    changes, edges = changes & (changes - one), edges + one
            row_start[k * ny + y + 1] = edges >> one
