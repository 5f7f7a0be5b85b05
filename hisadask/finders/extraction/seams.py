"""Joining the pieces of neighbouring blocks into features.

A block is a spatial tile with all its channels, so seams lie only across y and x. Only the flagged
voxels on a block's four faces take part.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hisadask.finders.extraction import bits
from hisadask.finders.extraction.labels import Pieces

SIDES = ((1, -1), (1, 1), (2, -1), (2, 1))
"""The faces of a block, as (axis, direction)."""

CHANNEL, ALONG, PIECE, DEPTH = range(4)
"""Columns of a face: where a voxel lies on it, its piece, and the length of its row into the block."""


def face_of(words: np.ndarray, width: int, pieces: Pieces, axis: int, direction: int) -> np.ndarray:
    """The flagged voxels on one face of a block, in raster order. Its mask is packed, and ``width`` pixels wide."""
    runs, piece = pieces.runs, pieces.run_piece
    if axis == 2:
        on = np.flatnonzero(runs[:, 2] == 0 if direction < 0 else runs[:, 3] == width)
        return np.column_stack([runs[on, 0], runs[on, 1], piece[on], runs[on, 3] - runs[on, 2]])
    on = np.flatnonzero(runs[:, 1] == (0 if direction < 0 else words.shape[1] - 1))
    lengths = runs[on, 3] - runs[on, 2]

    # Follow each voxel's row into the block, and keep only its last voxel.
    unbroken = np.bitwise_and.accumulate(words if direction < 0 else words[:, ::-1], axis=1)
    unbroken[:, :-1] &= ~unbroken[:, 1:]
    channel, y, x = bits.voxels_of_runs(bits.runs_of(unbroken)[0]).T
    order = np.lexsort((x, channel))
    return np.column_stack([channel[order], x[order], np.repeat(piece[on], lengths), y[order] + 1]).astype(np.int32)


@dataclass(frozen=True)
class Joined:
    """The features that touch a seam, and which pieces make them."""

    pieces: list[np.ndarray]
    """For each block, in raster order, its pieces that lie on a seam, rising."""
    features: list[np.ndarray]
    """The feature of each of those pieces."""
    crossing: np.ndarray
    """Each feature's longest row, along (velocity, y, x), among those that reach a seam."""


def components(count: int, a: np.ndarray, b: np.ndarray) -> tuple[int, np.ndarray]:
    """The number of connected groups among ``count`` nodes linked in pairs, and each node's group."""
    links = coo_array((np.ones(len(a), bool), (a, b)), shape=(count, count))
    return connected_components(links, directed=False) if count else (0, np.zeros(0, np.int32))


def join(blocks: tuple[int, int], tile: int, read_face: Callable[[int, int, int], np.ndarray]) -> Joined:
    """Join a grid of blocks, two faces at a time. ``read_face`` takes a block's number, axis and direction."""
    grid = np.arange(blocks[0] * blocks[1]).reshape(blocks)
    seen, links, rows = [np.zeros(0, np.int64)], [np.zeros((2, 0), np.int64)], []
    for axis, lines in ((1, grid.T), (2, grid)):
        for line in lines.tolist():
            behind = np.zeros(0, np.int64), np.zeros(0, np.int32)  # rows that came in across the last seam
            for low, high in pairwise(line):
                faces = read_face(low, axis, 1), read_face(high, axis, -1)
                places = [face[:, CHANNEL].astype(np.int64) << 16 | face[:, ALONG] for face in faces]
                keys = [np.int64(block) << 32 | face[:, PIECE] for block, face in zip((low, high), faces, strict=True)]
                length = faces[0][:, DEPTH].copy()
                _, here, there = np.intersect1d(places[0], behind[0], assume_unique=True, return_indices=True)
                length[here] = np.where(length[here] == tile, behind[1][there], length[here])
                met, a, b = np.intersect1d(places[0], places[1], assume_unique=True, return_indices=True)
                behind = met, length[a] + faces[1][b, DEPTH]
                order = np.lexsort((-behind[1], keys[1][b], keys[0][a]))
                pairs = np.stack([keys[0][a], keys[1][b]])[:, order]
                new = np.diff(pairs, axis=1, prepend=-1).any(axis=0)
                seen += [np.unique(each) for each in keys]
                links.append(pairs[:, new])
                rows.append((axis, pairs[0, new], behind[1][order][new]))
    nodes = np.unique(np.concatenate(seen))
    count, feature = components(len(nodes), *np.searchsorted(nodes, np.concatenate(links, axis=1)))
    crossing = np.zeros((count, 3), np.int32)
    for axis, key, length in rows:
        np.maximum.at(crossing[:, axis], feature[np.searchsorted(nodes, key)], length)
    cuts = np.searchsorted(nodes >> 32, np.arange(1, grid.size))
    return Joined(np.split(nodes & 0xFFFFFFFF, cuts), np.split(feature, cuts), crossing)


def number_features(firsts: list[np.ndarray], joined: Joined) -> list[np.ndarray]:
    """Labels, from 1 in raster order, of each block's pieces, given the raster index of their first voxels."""
    earliest = np.full(len(joined.crossing), np.iinfo(np.int64).max)
    for first, pieces, features in zip(firsts, joined.pieces, joined.features, strict=True):
        np.minimum.at(earliest, features, first[pieces])
    firsts = [first.copy() for first in firsts]
    for first, pieces, features in zip(firsts, joined.pieces, joined.features, strict=True):
        first[pieces] = earliest[features]
    ranked = np.unique(np.concatenate(firsts))
    return [(np.searchsorted(ranked, first) + 1).astype(np.int32) for first in firsts]


def runs_beyond(face: np.ndarray, axis: int, position: int) -> np.ndarray:
    """A neighbour's face as runs of one voxel, at ``position`` along ``axis`` just outside a block."""
    outside = np.full(len(face), position, np.int32)
    y, x = (outside, face[:, ALONG]) if axis == 1 else (face[:, ALONG], outside)
    return np.column_stack([face[:, CHANNEL], y, x, x + 1])
