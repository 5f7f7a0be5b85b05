"""The shell of a feature: the unflagged, finite voxels that share a face with it. They give T_OFF."""

from typing import NamedTuple

import numpy as np

from hisadask.jit import kernel

FREE, FLAGGED, TAKEN = 0, 1, 2


class Shells(NamedTuple):
    """Feature ``f`` has rows ``starts[f]:starts[f + 1]``. ``where`` is (channel, y, x) in the whole cube."""

    starts: np.ndarray
    where: np.ndarray
    t_off: np.ndarray


def find_shells(t_obs: np.ndarray, runs: np.ndarray, starts: np.ndarray, origin: tuple[int, int]) -> Shells:
    """The shell voxels that lie in one block, whose corner is at ``origin`` (y, x).

    ``runs`` are grouped by feature, and include the feature's voxels just outside the block. Each shell
    voxel is thus listed once for each feature that it borders, and by one block only.
    """
    room = int(4 * (runs[:, 3] - runs[:, 2]).sum()) + 2 * len(runs) + 1
    shells = Shells(np.zeros(len(starts), np.int64), np.empty((room, 3), np.uint16), np.empty(room, np.float32))
    state = np.isnan(t_obs).view(np.uint8)
    _find(np.ascontiguousarray(t_obs, np.float32), state, runs, starts, origin[0], origin[1], *shells)
    return Shells(shells.starts, shells.where[: shells.starts[-1]], shells.t_off[: shells.starts[-1]])


@kernel
def _find(
    t_obs: np.ndarray,
    state: np.ndarray,
    runs: np.ndarray,
    starts: np.ndarray,
    y0: int,
    x0: int,
    shell_starts: np.ndarray,
    where: np.ndarray,
    t_off: np.ndarray,
) -> None:
    """shell = dilate(feature) - flagged - blank, feature by feature.

    ``t_obs`` and ``state`` are (velocity, y, x), and ``starts`` (feature + 1) gives rows of ``runs`` (run, 4). It
    fills ``shell_starts`` (feature + 1), ``where`` (shell voxel, 3) and ``t_off``.
    """
    nv, ny, nx = state.shape
    count = np.uint64(0)
    for feature in range(len(starts) - 1):
        # A flagged neighbour is part of the same feature, so other features need no marks.
        for run in range(starts[feature], starts[feature + 1]):
            k, y = runs[run, 0], runs[run, 1]
            if 0 <= y < ny:
                for x in range(max(0, runs[run, 2]), min(nx, runs[run, 3])):
                    state[np.uint64(k), np.uint64(y), np.uint64(x)] = FLAGGED
        first = count
        for run in range(starts[feature], starts[feature + 1]):
            for dk, dy, dx in ((0, 0, 1), (0, -1, 0), (0, 1, 0), (-1, 0, 0), (1, 0, 0)):
                k, y = runs[run, 0] + dk, runs[run, 1] + dy
                if not (0 <= k < nv and 0 <= y < ny):
                    continue
                uk, uy = np.uint64(k), np.uint64(y)
                for ux in range(np.uint64(max(0, runs[run, 2] - dx)), np.uint64(min(nx, runs[run, 3] + dx))):
                    if state[uk, uy, ux] == FREE:
                        state[uk, uy, ux] = TAKEN
                        where[count, 0], where[count, 1], where[count, 2] = k, y + y0, np.int64(ux) + x0
                        t_off[count] = t_obs[uk, uy, ux]
                        count += np.uint64(1)
        for entry in range(first, count):
            state[where[entry, 0], np.uint64(where[entry, 1] - y0), np.uint64(where[entry, 2] - x0)] = FREE
        shell_starts[feature + 1] = count
