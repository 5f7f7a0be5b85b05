"""A result's cubes and maps averaged in square cells, so that a wide box takes no more memory than a small one.

The trick: the sky is read in blocks, across any seams, and each block is kept only as the means of its cells. Places
that lie near each other, on the sky and in velocity, then share one read.
"""

from collections import OrderedDict
from dataclasses import replace
from itertools import product

import numpy as np

from hisadask.io.store.layout import SLAB, TILE, shape_of
from hisadask.results.patches.boxes import read_box
from hisadask.results.patches.placement import Region, overlap, within
from hisadask.results.patches.view import View

FOUND = "found_in_pass"
"""Its cells hold the share of their pixels in which the search found HISA, selected or not."""
LARGEST_CELL = TILE
KEPT_BYTES = 200_000_000


class CellReader:
    """Reads boxes of cells from a view's grid. A cell's side is a power of two, in pixels."""

    def __init__(self, view: View) -> None:
        self.view = replace(view, chosen=None, clouds=None)
        self._blocks: OrderedDict[tuple[str, int, tuple[int, ...]], np.ndarray] = OrderedDict()
        self._bytes = 0

    def read(self, name: str, side: int, region: Region) -> np.ndarray:
        """A box of channels and cells, or of a map's cells. It is NaN where under half of a cell was observed."""
        out = np.full(shape_of(region), np.nan, np.float32)
        lengths = (SLAB, TILE // side, TILE // side)[-len(region) :]
        whole = zip(self.view.grid.shape[-len(region) :], (SLAB, TILE, TILE)[-len(region) :], strict=True)
        along_axes = [
            range(max(0, part.start // length), min(-(-size // block), -(-part.stop // length)))
            for part, length, (size, block) in zip(region, lengths, whole, strict=True)
        ]
        for index in product(*along_axes):
            held = _box_of(index, lengths)
            shared = overlap(held, region)
            out[within(shared, region)] = self._block(name, side, index)[within(shared, held)]
        return out

    def _block(self, name: str, side: int, index: tuple[int, ...]) -> np.ndarray:
        key = name, side, index
        if key in self._blocks:
            self._blocks.move_to_end(key)
            return self._blocks[key]
        if side == 1:
            block = self._pixels(name, index)
        else:
            block = _halved(self._pixels(name, index) if side == 2 else self._block(name, side // 2, index))
        self._blocks[key] = block
        self._bytes += block.nbytes
        while self._bytes > KEPT_BYTES:
            self._bytes -= self._blocks.popitem(last=False)[1].nbytes
        return block

    def _pixels(self, name: str, index: tuple[int, ...]) -> np.ndarray:
        region = _box_of(index, (SLAB, TILE, TILE)[-len(index) :])
        on_grid = overlap(region, tuple(slice(0, length) for length in self.view.grid.shape[-len(index) :]))
        values = read_box(self.view, name, on_grid)
        values = (values > 0).astype(np.float32) if name == FOUND else values
        if on_grid == region:
            return values
        block = np.full(shape_of(region), np.nan, np.float32)
        block[within(on_grid, region)] = values
        return block


def _box_of(index: tuple[int, ...], lengths: tuple[int, ...]) -> Region:
    return tuple(slice(at * length, (at + 1) * length) for at, length in zip(index, lengths, strict=True))


def _halved(values: np.ndarray) -> np.ndarray:
    """The means of two by two pixels, of which two must be known."""
    means = _sums_of_four(values) / 4
    if not np.isnan(means).any():
        return means
    is_known = np.isfinite(values)
    counts = _sums_of_four(is_known.view(np.uint8))
    return _sums_of_four(np.where(is_known, values, 0)) / np.where(counts >= 2, counts, np.float32(np.nan))


def _sums_of_four(values: np.ndarray) -> np.ndarray:
    rows = values[..., ::2, :] + values[..., 1::2, :]
    return rows[..., ::2] + rows[..., 1::2]
