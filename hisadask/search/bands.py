"""Separable linear maps between grids, as banded matrices.

A wide Gaussian is the product of two that are narrower by sqrt(2), and the sum between them needs only
a coarse grid of nodes. Going down to the nodes and up again costs some 20 operations a pixel whatever
the width, and gives the convolution at any position to a few parts in 100,000.
"""

from typing import NamedTuple

import numpy as np

from hisadask.jit import kernel
from hisadask.lanes import fma, load, store, zeros
from hisadask.search.filters import WIDE, aligned, whole_vectors

NODE_SPACING_SIGMAS = 0.65
REACH_SIGMAS = 3.1


class Band(NamedTuple):
    """Output ``i`` is the sum of ``weights[i, t]`` times input ``starts[i] + t``."""

    weights: np.ndarray
    starts: np.ndarray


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


class Resampler(NamedTuple):
    """Applies ``first`` down the rows, transposes, and applies ``second``; the output is transposed."""

    first: Band
    second: Band
    between: np.ndarray
    turned: np.ndarray

    @classmethod
    def of(cls, first: Band, second: Band, columns: int) -> "Resampler":
        """``columns`` is the length of the input's second axis."""
        rows = len(first.starts)
        between = aligned((rows, whole_vectors(columns)))
        return cls(first, second, between, aligned((columns, whole_vectors(rows))))

    def output(self) -> np.ndarray:
        """An array to hold the result."""
        return aligned((len(self.second.starts), self.turned.shape[1]))


@kernel
def resample(image: np.ndarray, resampler: Resampler, out: np.ndarray) -> None:
    """Apply the resampler to a map that is a whole number of vectors wide."""
    combine_rows(image, resampler.first.weights, resampler.first.starts, resampler.between)
    transpose(resampler.between, resampler.turned)
    combine_rows(resampler.turned, resampler.second.weights, resampler.second.starts, out)


@kernel
def transpose(image: np.ndarray, out: np.ndarray) -> None:
    """Transpose, leaving alone the columns that only fill out a vector. Blocks of 8 x 8 stay in cache."""
    rows, columns = np.uint64(len(image)), np.uint64(len(out))
    eight = np.uint64(8)
    for top in range(np.uint64(0), rows, eight):
        for left in range(np.uint64(0), columns, eight):
            for column in range(left, min(columns, left + eight)):
                for row in range(top, min(rows, top + eight)):
                    out[column, row] = image[row, column]


@kernel
def combine_rows(image: np.ndarray, weights: np.ndarray, starts: np.ndarray, out: np.ndarray) -> None:
    """out[row, x] = sum over t of weights[row, t] image[starts[row] + t, x]."""
    width = image.shape[1]
    paired = width - width % (2 * WIDE)
    for row in range(len(starts)):
        for x in range(0, paired, 2 * WIDE):  # four registers of sums hide the latency of each
            left = right = zeros(image, WIDE)
            for tap in range(weights.shape[1]):
                at = (starts[row] + tap) * width + x
                left = fma(load(image, at, WIDE), weights[row, tap], left)
                right = fma(load(image, at + WIDE, WIDE), weights[row, tap], right)
            store(out, row * width + x, left)
            store(out, row * width + x + WIDE, right)
        if paired < width:
            left = zeros(image, WIDE)
            for tap in range(weights.shape[1]):
                left = fma(load(image, (starts[row] + tap) * width + paired, WIDE), weights[row, tap], left)
            store(out, row * width + paired, left)
