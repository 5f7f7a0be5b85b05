"""Separable linear maps from a coarse grid to a fine one, as banded matrices.

A wide Gaussian is the product of two that are narrower by sqrt(2), and the sum between them needs only
a coarse grid of nodes. Going down to the nodes and up again costs some 20 operations a pixel whatever
the width, and gives the convolution at any position to a few parts in 100,000.

The fine grid is made a tile at a time. A *strip* is a column of tiles.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from hisadask.finders.search.filters import whole_vectors
from hisadask.kernels.jit import inlined, kernel, subroutine
from hisadask.kernels.lanes import LANES, ROWS, add_outer, aligned, load, store_tile, tile_of, zeros

NODE_SPACING_SIGMAS = 0.65
REACH_SIGMAS = 3.1


class Band(NamedTuple):
    """Output ``i`` is the sum of ``weights[i, t]`` times input ``starts[i] + t``."""

    weights: np.ndarray
    starts: np.ndarray


class GroupedBand(NamedTuple):
    """Output i of group g is the sum over t < counts[g] of ``weights[g, t, i]`` times input ``starts[g] + t``."""

    weights: np.ndarray
    starts: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, band: Band, size: int, groups: int) -> "GroupedBand":
        """Outputs beyond the band's own have no weights."""
        output, tap = np.nonzero(band.weights)
        group, source = output // size, band.starts[output] + tap
        starts, stops = np.full(groups, source.max()), np.zeros(groups, np.int64)
        np.minimum.at(starts, group, source)
        np.maximum.at(stops, group, source + 1)
        counts = np.maximum(0, stops - starts)
        weights = aligned((groups, int(counts.max()), size))
        weights[group, source - starts[group], output % size] = band.weights[output, tap]
        return cls(weights, starts, counts)


def gaussian_nodes(length: int, sigma: float) -> np.ndarray:
    """Node positions for an axis of ``length`` pixels, reaching past both ends."""
    spacing = NODE_SPACING_SIGMAS * sigma
    return (np.arange(int(np.ceil((length - 1) / spacing)) + 7) - 3) * spacing


def gaussian_band(outputs: np.ndarray, inputs: np.ndarray, sigma: float) -> Band:
    """Half of a Gaussian convolution of width ``sigma``, between two sets of rising positions."""
    reach = REACH_SIGMAS * sigma
    starts = np.searchsorted(inputs, outputs - reach)
    taps = max(1, int((np.searchsorted(inputs, outputs + reach, "right") - starts).max()))
    starts = np.minimum(starts, len(inputs) - taps)
    offset = inputs[starts[:, None] + np.arange(taps)] - outputs[:, None]
    return Band(np.where(abs(offset) <= reach, np.exp(-((offset / sigma) ** 2)), 0).astype(np.float32), starts)


def linear_band(outputs: np.ndarray, inputs: np.ndarray) -> Band:
    """Linear interpolation, constant beyond the ends."""
    if len(inputs) == 1:
        return Band(np.ones((len(outputs), 1), np.float32), np.zeros(len(outputs), np.int64))
    place = np.interp(outputs, inputs, np.arange(len(inputs)))
    starts = np.minimum(place.astype(np.int64), len(inputs) - 2)
    return Band(np.stack([1 - (place - starts), place - starts], axis=1).astype(np.float32), starts)


def whole_tiles(rows: int) -> int:
    """``rows`` rounded up to a whole number of tiles."""
    return math.ceil(rows / ROWS) * ROWS


class Resampler(NamedTuple):
    """Goes along x into ``between``, which is (strip, coarse row, lane), and then along y."""

    along_y: GroupedBand
    along_x: GroupedBand
    between: np.ndarray

    @classmethod
    def of(cls, bands: Iterable[Band], coarse_rows: int) -> "Resampler":
        """From the bands along (y, x)."""
        along_y, along_x = bands
        strips, tiles = whole_vectors(len(along_x.starts)) // LANES, whole_tiles(len(along_y.starts)) // ROWS
        between = aligned((strips, whole_tiles(coarse_rows), LANES))
        return cls(GroupedBand.of(along_y, ROWS, tiles), GroupedBand.of(along_x, LANES, strips), between)

    @property
    def shape(self) -> tuple[int, int]:
        """That of the fine grid, in whole tiles."""
        return len(self.along_y.starts) * ROWS, len(self.along_x.starts) * LANES


@kernel
def resample(coarse: np.ndarray, resampler: Resampler, out: np.ndarray) -> None:
    """Fill a fine map (y, x) from a coarse one. Both are a whole number of tiles high."""
    between, width = resampler.between, out.shape[1]
    for strip in range(len(between)):
        widen(coarse, resampler.along_x, strip, between[strip])
    for group in range(len(out) // ROWS):
        for strip in range(len(between)):
            tile = fine_tile(between[strip], resampler.along_y, group)
            store_tile(out, group * ROWS * width + strip * LANES, width, tile)


@subroutine
def widen(coarse: np.ndarray, along_x: GroupedBand, strip: int, out: np.ndarray) -> None:
    """out[row, lane] = the coarse row, interpolated to the pixels of one strip."""
    width, first = coarse.shape[1], strip * along_x.weights.shape[1]
    for top in range(0, len(coarse), ROWS):
        tile = tile_of(zeros(out, LANES))
        for tap in range(along_x.counts[strip]):
            weights = load(along_x.weights, (first + tap) * LANES, LANES)
            tile = add_outer(tile, coarse, top * width + along_x.starts[strip] + tap, width, weights)
        store_tile(out, top * LANES, LANES, tile)


@inlined
def fine_tile(widened_strip: np.ndarray, along_y: GroupedBand, group: int) -> Any:
    """One tile of a strip, from its coarse rows."""
    tile, first, start = tile_of(zeros(widened_strip, LANES)), group * along_y.weights.shape[1], along_y.starts[group]
    for tap in range(along_y.counts[group]):
        value = load(widened_strip, (start + tap) * LANES, LANES)
        tile = add_outer(tile, along_y.weights, (first + tap) * ROWS, 1, value)
    return tile
