"""The shell of a feature: the unflagged, finite voxels that share a face with it. They give T_OFF.

The trick: a feature is dilated as bits, a run at a time, and only the words that this has touched are then read.
"""

from typing import NamedTuple

import numpy as np

from hisadask.finders.extraction.bits import WORD, words_in
from hisadask.kernels.jit import kernel, subroutine
from hisadask.kernels.lanes import item, lowest_bit

FACES = ((0, 0, 1), (0, -1, 0), (0, 1, 0), (-1, 0, 0), (1, 0, 0))
"""The rows round a run, as steps along velocity and y, and how far each reaches beyond its ends."""


class Shells(NamedTuple):
    """Feature ``f`` has rows ``starts[f]:starts[f + 1]``. ``where`` is (channel, y, x) in the whole cube."""

    starts: np.ndarray
    where: np.ndarray
    t_off: np.ndarray


class _Masks(NamedTuple):
    """Flat packed masks of the block, and a list of the words of the second that are not 0."""

    flagged: np.ndarray
    dilated: np.ndarray
    touched: np.ndarray


def find_shells(t_obs: np.ndarray, runs: np.ndarray, starts: np.ndarray, origin: tuple[int, int]) -> Shells:
    """The shell voxels that lie in one block, whose corner is at ``origin`` (y, x).

    ``runs`` are grouped by feature, and include the feature's voxels just outside the block. Each shell
    voxel is thus listed once for each feature that it borders, and by one block only.
    """
    room = int(4 * (runs[:, 3] - runs[:, 2]).sum()) + 2 * len(runs) + 1
    shells = Shells(np.zeros(len(starts), np.int64), np.empty((room, 3), np.uint16), np.empty(room, np.float32))
    flagged, dilated = np.zeros((2, t_obs.shape[0] * t_obs.shape[1] * words_in(t_obs.shape[2])), np.uint64)
    masks = _Masks(flagged, dilated, np.empty(len(dilated) + 1, np.int64))
    _find(np.ascontiguousarray(t_obs, np.float32), masks, runs, starts, origin, shells)
    return Shells(shells.starts, shells.where[: shells.starts[-1]], shells.t_off[: shells.starts[-1]])


@kernel
def _find(
    t_obs: np.ndarray, masks: _Masks, runs: np.ndarray, starts: np.ndarray, origin: tuple[int, int], shells: Shells
) -> None:
    """shell = dilate(feature) - flagged - blank, feature by feature.

    ``t_obs`` is (velocity, y, x), and ``starts`` (feature + 1) gives rows of ``runs`` (run, 4).
    """
    (nv, ny, nx), where, count = t_obs.shape, shells.where, np.uint64(0)
    width = len(masks.flagged) // (nv * ny)
    for feature in range(len(starts) - 1):
        touched = np.uint64(0)
        for run in range(starts[feature], starts[feature + 1]):
            for dk, dy, dx in FACES:
                k, y = runs[run, 0] + dk, runs[run, 1] + dy
                first, stop = max(0, runs[run, 2] - dx), min(nx, runs[run, 3] + dx)
                if 0 <= k < nv and 0 <= y < ny and first < stop:
                    for place in range(first // WORD, (stop - 1) // WORD + 1):
                        at = np.uint64((k * ny + y) * width + place)
                        masks.touched[touched] = at
                        touched += np.uint64(masks.dilated[at] == 0)
                        masks.dilated[at] |= _bits_between(first - place * WORD, stop - place * WORD)
                        if dx:  # a flagged neighbour is part of the same feature, so earlier marks may stay
                            masks.flagged[at] |= _bits_between(runs[run, 2] - place * WORD, runs[run, 3] - place * WORD)

        for entry in range(touched):
            at = np.uint64(masks.touched[entry])
            shell, masks.dilated[at] = masks.dilated[at] & ~masks.flagged[at], 0
            row, left = at // np.uint64(width), np.int64(at % np.uint64(width)) * WORD
            k, y = np.int64(row // np.uint64(ny)), np.int64(row % np.uint64(ny))
            while shell:
                x = left + lowest_bit(shell)
                value = item(t_obs, np.int64(row) * nx + x)
                where[count, 0], where[count, 1], where[count, 2] = k, y + origin[0], x + origin[1]
                shells.t_off[count] = value
                shell, count = shell & (shell - np.uint64(1)), count + np.uint64(not np.isnan(value))
        shells.starts[feature + 1] = count


@subroutine
def _bits_between(first: int, stop: int) -> np.uint64:
    """A word with the bits ``first:stop`` set. Either may lie outside it."""
    every = ~np.uint64(0)
    bits = every << np.uint64(max(0, first)) & every >> np.uint64(max(0, WORD - stop))
    return bits if first < WORD and stop > 0 else np.uint64(0)
