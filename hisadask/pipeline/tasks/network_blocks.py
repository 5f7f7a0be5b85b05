"""Cutting the networks' grids into blocks, and reading a block with its halo."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hisadask.finders.deep.binning import Binning, block_means
from hisadask.finders.deep.inputs import CONTEXT_PIXELS
from hisadask.finders.deep.layers import SKY_STEP
from hisadask.finders.deep.network import HALO, channel_reach
from hisadask.io.store.layout import Region, shape_of

CHUNK_CHANNELS, BLOCK_PIXELS, STRIP_ROWS = 16, (64, 256), 32
BRIGHT_REACH_KMS = 4.0
"""Channels further than this from any voxel that reaches the cut on T_U are not judged."""
Reader = Callable[..., np.ndarray]
"""Gives a region of a cube, with NaN where that reaches beyond it."""


class Block(NamedTuple):
    """Some rows and columns of a grid, and the same with their halo."""

    core: tuple[slice, slice]
    around: tuple[slice, slice]

    @classmethod
    def of(cls, rows: slice, columns: slice, shape: Sequence[int]) -> "Block":
        """The least one that holds some pixels of a grid of this shape."""
        core = [
            slice(part.start // SKY_STEP * SKY_STEP, -(-part.stop // SKY_STEP) * SKY_STEP) for part in (rows, columns)
        ]
        sides = zip(core, shape[1:], strict=True)
        around = [slice(max(0, part.start - HALO), min(side, part.stop + HALO)) for part, side in sides]
        return cls((core[0], core[1]), (around[0], around[1]))

    @property
    def core_within(self) -> tuple[slice, slice]:
        """The core, counted from the halo's corner."""
        pairs = zip(self.core, self.around, strict=True)
        rows, columns = (slice(part.start - whole.start, part.stop - whole.start) for part, whole in pairs)
        return rows, columns


def block_shape(shape: Sequence[int], side: int) -> tuple[int, int]:
    """That of even blocks of about this side, in a grid of some shape."""
    side = -(-int(np.clip(side, *BLOCK_PIXELS)) // SKY_STEP) * SKY_STEP
    height, width = (math.ceil(length / math.ceil(length / side) / SKY_STEP) * SKY_STEP for length in shape[1:3])
    return height, width


def blocks_in(shape: Sequence[int], side: int) -> list[Block]:
    """All of a grid."""
    (_, ny, nx), (height, width) = shape, block_shape(shape, side)
    corners = ((y, x) for y in range(0, ny, height) for x in range(0, nx, width))
    return [Block.of(slice(y, min(ny, y + height)), slice(x, min(nx, x + width)), shape) for y, x in corners]


def slabs_in(binning: Binning) -> list[slice]:
    """The networks' channels, a chunk at a time."""
    return [
        slice(start, min(binning.shape[0], start + CHUNK_CHANNELS))
        for start in range(0, binning.shape[0], CHUNK_CHANNELS)
    ]


def wanted_channels(binning: Binning, is_bright: Sequence[bool]) -> list[int]:
    """The networks' channels that are near one of the cube's bright ones."""
    places = binning.places(0, slice(0, len(is_bright)))[np.array(is_bright, bool)]
    distance = abs(np.arange(binning.shape[0])[:, None] - places).min(axis=1, initial=np.inf)
    return np.flatnonzero(distance <= max(1.0, BRIGHT_REACH_KMS / binning.channel_kms)).tolist()


def channels_affecting(binning: Binning, channels: Sequence[int]) -> list[int]:
    """Those that can affect a network's verdict on any of some channels."""
    distance = abs(np.arange(binning.shape[0])[:, None] - np.array(channels, float)).min(axis=1, initial=np.inf)
    return np.flatnonzero(distance <= channel_reach(binning.channel_kms)).tolist()


def read_binned(binning: Binning, box: tuple[slice, slice], read: Reader, needed: Sequence[int]) -> np.ndarray:
    """A box of the fine grid. Chunks that hold none of the ``needed`` channels are left blank."""
    cube = np.empty((binning.shape[0], *shape_of(box)), np.float32)
    for slab in slabs_in(binning):
        is_needed = any(slab.start <= channel < slab.stop for channel in needed)
        cube[slab] = binning.binned(read(binning.source((slab, *box)))) if is_needed else np.nan
    return cube


def read_coarse(binning: Binning, region: Region, read: Reader) -> np.ndarray:
    """A region of the coarse grid, from a strip of the cube at a time."""
    channels, rows, columns = region
    cube = np.empty(shape_of(region), np.float32)
    along_x = slice(columns.start * CONTEXT_PIXELS, columns.stop * CONTEXT_PIXELS)
    for first in range(rows.start, rows.stop, STRIP_ROWS):
        last = min(rows.stop, first + STRIP_ROWS)
        fine = binning.binned(
            read(binning.source((channels, slice(first * CONTEXT_PIXELS, last * CONTEXT_PIXELS), along_x)))
        )
        cube[:, first - rows.start : last - rows.start] = block_means(fine, (1, CONTEXT_PIXELS, CONTEXT_PIXELS))
    return cube
