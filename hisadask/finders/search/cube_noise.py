"""The noise of a whole cube: by channel, by position and by brightness.

Each map gives the mean absolute second difference across the sky in cells of about a beam. That takes out the
emission and any baseline, and a cloud's edge counts only linearly. The cells are summed over the channels as
integers, so the order of the slabs cannot change a bit.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hisadask.finders.search.correlation import Correlation, difference_lag, measure_correlation
from hisadask.finders.search.filters import WIDE, widened
from hisadask.kernels.jit import kernel
from hisadask.kernels.lanes import if_greater, if_number, load, store
from hisadask.sampling import FWHM_PER_SIGMA, Sampling

LEAST_NOISE_K = 1e-4
"""Stands in for the zero noise of an ideal model, which could not be divided by."""
BRIGHT_RAMP_K = (30.0, 70.0)
"""A cell's weight in the noise of the bright channels rises from nearly 0 to 1 between these."""
FAINT_WEIGHT, QUANTUM, BIN_QUANTUM = 1e-4, 2.0**-26, 2.0**-14
BIN_K, BINS = 20.0, 10
BLOCK_CELLS, SMOOTH_BEAMS, BOX_VOXELS = 8, 4.0, 3_000_000


class ChannelFacts(NamedTuple):
    """One map: its finite voxels, those as bright as the final cut, and in K what is None if it is blank."""

    finite: int
    bright: int
    peak_k: float | None = None
    difference_k: float | None = None
    """The usual absolute second difference, which ``CubeNoise`` turns into an rms."""
    levels_k: tuple[float, float, float] | None = None
    """The 10th, 50th and 90th percentiles of the brightness of blocks of about 10 beams."""


class NoiseSums(NamedTuple):
    """Integer sums over channels. The first two are (2, cell row, cell column): a sum, and its weight."""

    bright: np.ndarray
    relative: np.ndarray
    """Of the differences over those usual in their channel."""
    by_brightness: np.ndarray
    """(3, bin): differences, their number, and their brightness."""


@dataclass(frozen=True)
class CubeNoise:
    """What the searches know of the noise. All is rms in K."""

    correlation: Correlation
    channel_k: np.ndarray
    level_k: np.ndarray
    """The median brightness of each channel."""
    quiet_map_k: np.ndarray
    """(y, x), in the quietest third of the band."""
    bright_map_k: np.ndarray
    """(y, x), in the channels that can hold HISA."""
    by_brightness: list[tuple[float, float]]
    """Pairs of brightness and noise."""
    least_quiet_k: float
    """The 10th percentile of the quiet noise over the whole map."""
    has_data: np.ndarray | None = None
    """(y, x), to the nearest cell."""

    def within(self, rows: slice, columns: slice) -> "CubeNoise":
        """The noise of some sight lines."""
        return replace(self, quiet_map_k=self.quiet_map_k[rows, columns], bright_map_k=self.bright_map_k[rows, columns])


class MapMeter:
    """Measures maps of one shape, and adds them to its ``sums``. They are turned to the CGPS direction first."""

    def __init__(self, shape: tuple[int, ...], sampling: Sampling, bright_k: float) -> None:
        self._turn, self._bright_k = sampling.turn[1:], bright_k
        self._lags = [difference_lag(beam) for beam in sampling.pixels(sampling.beam_arcmin)]
        self._cell = _cell_of(sampling)
        self._cells = tuple(-(-length // side) for length, side in zip(shape, self._cell, strict=True))
        by_cell = np.zeros((2, 2, *self._cells), np.int64)
        self.sums = NoiseSums(by_cell[0], by_cell[1], np.zeros((3, BINS), np.int64))

    def add(self, image: np.ndarray) -> ChannelFacts:
        """Measure one map in K."""
        wide = widened(image[self._turn])
        strips = np.zeros((4, self._cells[0], wide.shape[1]), np.float32)
        _add_differences(
            wide,
            self._cell[0],
            self._lags[0],
            self._lags[1],
            np.full(wide.shape[1] + 2 * self._lags[1], np.nan, np.float32),
            strips,
        )
        cells = np.zeros((4, *self._cells))
        _add_columns(strips, self._cell[1], cells)
        if not (finite := int(cells[3].sum())):
            return ChannelFacts(0, 0)

        blocks = cells
        for axis in (1, 2):
            blocks = np.add.reduceat(blocks, np.arange(0, cells.shape[axis], BLOCK_CELLS), axis)
        difference, level = (_full_blocks(*pair) for pair in (blocks[:2], blocks[2:]))
        usual = float(np.median(difference)) if len(difference) else None
        _accumulate(cells, blocks[2] / np.maximum(blocks[3], 1), usual or np.inf, *self.sums)

        low, middle, high = np.percentile(level, [10, 50, 90]).tolist()
        peak = float(np.fmax.reduce(image, axis=None))
        return ChannelFacts(finite, int(np.count_nonzero(image >= self._bright_k)), peak, usual, (low, middle, high))


def combine_noise(
    facts: Sequence[ChannelFacts],
    parts: Iterable[NoiseSums],
    shape: tuple[int, int, int],
    sampling: Sampling,
    read_box: Callable[[slice, slice], np.ndarray],
) -> CubeNoise:
    """The noise, from the measured maps. ``read_box(rows, columns)`` gives all channels of part of the cube."""
    totals = reduce(lambda first, second: NoiseSums(*map(np.add, first, second)), parts)
    sums = NoiseSums(*(total * quantum for total, quantum in zip(totals, (QUANTUM, QUANTUM, BIN_QUANTUM), strict=True)))
    box = read_box(*_fullest_box(sums.relative[1], shape, sampling))
    correlation = measure_correlation(np.ascontiguousarray(box[sampling.turn]), sampling)

    lag_y, lag_x = map(difference_lag, sampling.pixels(sampling.beam_arcmin))
    spreads = math.sqrt(correlation.y.difference_variance(lag_y)), math.sqrt(correlation.x.difference_variance(lag_x))
    rms_per_difference = math.sqrt(math.pi / 2) / max(0.2, sum(spreads) / 2)

    channel_k = rms_per_difference * np.array([channel.difference_k for channel in facts], float)
    level_k = np.array([channel.levels_k[1] if channel.levels_k else np.nan for channel in facts])
    quiet_k = quietest_third(channel_k) or LEAST_NOISE_K
    quiet_map_k = quiet_k * _smooth_map(sums.relative, shape, sampling, 1.0)
    bright_map_k = rms_per_difference * _smooth_map(sums.bright, shape, sampling, 0.0)

    difference, count, brightness = sums.by_brightness[:, sums.by_brightness[1] > max(1000, 1e-4 * math.prod(shape))]
    curve = np.column_stack([brightness / count, rms_per_difference * difference / count])
    quiet_map_k, bright_map_k = np.maximum([quiet_map_k, bright_map_k], LEAST_NOISE_K).astype(np.float32)
    cell_y, cell_x = _cell_of(sampling)
    has_data = (sums.bright[1] > 0).repeat(cell_y, 0).repeat(cell_x, 1)[: shape[1], : shape[2]][sampling.turn[1:]]
    least_quiet_k = float(np.percentile(quiet_map_k[has_data], 10)) if has_data.any() else quiet_k
    by_brightness = [(level, rms) for level, rms in curve.tolist()]
    return CubeNoise(correlation, channel_k, level_k, quiet_map_k, bright_map_k, by_brightness, least_quiet_k, has_data)


def measure_noise(cube: np.ndarray, sampling: Sampling) -> CubeNoise:
    """The noise of a (velocity, y, x) cube in memory."""
    meter = MapMeter(cube.shape[1:], sampling, np.inf)
    facts = [meter.add(image) for image in cube]
    return combine_noise(facts, [meter.sums], cube.shape, sampling, lambda rows, columns: cube[:, rows, columns])


def quietest_third(channel_k: np.ndarray) -> float | None:
    """The lowest of the median noises of three equal parts of the band."""
    thirds = np.array_split(channel_k[np.isfinite(channel_k)], 3)
    return min((float(np.median(third)) for third in thirds if len(third)), default=None)


def channel_excess(channel_k: np.ndarray) -> np.ndarray:
    """Each channel's noise over the median of the 7 round it; 1 where either is unknown."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(channel_k, 3, constant_values=np.nan), 7)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nan_to_num(channel_k / np.maximum(np.nanmedian(around, axis=1), LEAST_NOISE_K), nan=1.0)


def _cell_of(sampling: Sampling) -> tuple[int, int]:
    along_y, along_x = sampling.pixels(1.2 * sampling.beam_arcmin)
    return max(2, round(along_y)), max(2, round(along_x))


def _full_blocks(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The means of the blocks that are at least half as full as the fullest."""
    full = counts > counts.max() / 2
    return sums[full] / counts[full]


def _fullest_box(counts: np.ndarray, shape: tuple[int, int, int], sampling: Sampling) -> tuple[slice, slice]:
    """Rows and columns of the box that holds most data; of those nearly as full, the nearest to the middle."""
    rows = min(
        shape[1], max(32, math.isqrt(BOX_VOXELS // shape[0]), round(sampling.pixels(12 * sampling.beam_arcmin)[0]))
    )
    sides = rows, min(shape[2], max(rows, BOX_VOXELS // shape[0] // rows))
    cell = _cell_of(sampling)
    held = ndimage.uniform_filter(
        counts, [-(-side // each) for side, each in zip(sides, cell, strict=True)], mode="constant"
    )
    candidates = np.argwhere(held >= 0.9 * held.max())
    middle = candidates[np.square(candidates - (np.array(held.shape) - 1) / 2).sum(axis=1).argmin()]

    box = []
    for centre, side, length, flipped in zip(
        (middle + 0.5) * cell, sides, shape[1:], sampling.flipped[1:], strict=True
    ):
        start = int(np.clip(centre - side // 2, 0, length - side))
        box.append(slice(length - start - side, length - start) if flipped else slice(start, start + side))
    return box[0], box[1]


def _smooth_map(sums: np.ndarray, shape: tuple[int, int, int], sampling: Sampling, unknown: float) -> np.ndarray:
    """A sum over its weight, both smoothed over a few beams, at every pixel and in the cube's own direction."""
    cell = _cell_of(sampling)
    sigmas = np.divide(sampling.pixels(SMOOTH_BEAMS * sampling.beam_arcmin), cell) / FWHM_PER_SIGMA
    total, weight = (ndimage.gaussian_filter(each, sigmas, mode="constant") for each in sums)
    known = weight > 0
    image = np.full(total.shape, np.median(total[known] / weight[known]) if known.any() else unknown, np.float32)
    image[known] = total[known] / weight[known]

    for length, side in zip(shape[1:], cell, strict=True):
        place = np.clip((np.arange(length) + 0.5) / side - 0.5, 0, len(image) - 1)
        below = place.astype(int)
        above, share = np.minimum(below + 1, len(image) - 1), (place - below).astype(np.float32)[:, None]
        image = (image[below] + share * (image[above] - image[below])).T
    return image[sampling.turn[1:]]


@kernel
def _add_differences(
    image: np.ndarray, cell_y: int, lag_y: int, lag_x: int, line: np.ndarray, strips: np.ndarray
) -> None:
    """strips[:, y // cell_y, x] += (|second differences| along x and y, their number, T, 1), where finite.

    ``line`` is room for a row, with ``lag_x`` blanks on each side.
    """
    (ny, nx), size = image.shape, strips[0].size
    for y in range(ny):
        for x in range(0, nx, WIDE):
            store(line, x + lag_x, load(image, y * nx + x, WIDE))
        for x in range(0, nx, WIDE):
            at, to = y * nx + x, y // cell_y * nx + x
            pixel = load(image, at, WIDE)
            along = pixel - (load(line, x, WIDE) + load(line, x + 2 * lag_x, WIDE)) * 0.5
            total, count = if_number(along, if_greater(along, 0, along, 0 - along), 0), if_number(along, 1, 0)
            if lag_y <= y < ny - lag_y:
                up = pixel - (load(image, at - lag_y * nx, WIDE) + load(image, at + lag_y * nx, WIDE)) * 0.5
                total, count = total + if_number(up, if_greater(up, 0, up, 0 - up), 0), count + if_number(up, 1, 0)
            store(strips, to, load(strips, to, WIDE) + total)
            store(strips, size + to, load(strips, size + to, WIDE) + count)
            store(strips, 2 * size + to, load(strips, 2 * size + to, WIDE) + if_number(pixel, pixel, 0))
            store(strips, 3 * size + to, load(strips, 3 * size + to, WIDE) + if_number(pixel, 1, 0))


@kernel
def _add_columns(strips: np.ndarray, cell_x: int, cells: np.ndarray) -> None:
    """cells[i, row, x // cell_x] += strips[i, row, x]."""
    for i in range(len(cells)):
        for row in range(cells.shape[1]):
            for column in range(cells.shape[2]):
                total = 0.0
                for x in range(np.uint64(column * cell_x), np.uint64(min(strips.shape[2], (column + 1) * cell_x))):
                    total += strips[i, row, x]
                cells[i, row, column] = total


@kernel
def _accumulate(
    cells: np.ndarray,
    levels: np.ndarray,
    usual: float,
    bright: np.ndarray,
    relative: np.ndarray,
    by_brightness: np.ndarray,
) -> None:
    """Add one map's cells (4, row, column) to the ``NoiseSums``. A wild cell counts as 10 times the usual.

    The brightness is that of the cell's block, in ``levels``: a cell's own would be high where its noise is.
    """
    for row in range(cells.shape[1]):
        for column in range(cells.shape[2]):
            count = cells[1, row, column]
            if count > 0:
                difference = min(cells[0, row, column], 10 * usual * count, 1e3 * count)
                level = min(max(levels[row // BLOCK_CELLS, column // BLOCK_CELLS], -BIN_K), BIN_K * BINS)
                ramp = (level - BRIGHT_RAMP_K[0]) / (BRIGHT_RAMP_K[1] - BRIGHT_RAMP_K[0])
                weight = min(max(ramp, FAINT_WEIGHT), 1.0)
                bright[0, row, column] += np.int64(weight * difference / QUANTUM)
                bright[1, row, column] += np.int64(weight * count / QUANTUM)
                if usual < np.inf:
                    relative[0, row, column] += np.int64(difference / usual / QUANTUM)
                    relative[1, row, column] += np.int64(count / QUANTUM)
                place = min(max(int(level / BIN_K + 0.5), 0), BINS - 1)
                by_brightness[0, place] += np.int64(difference / BIN_QUANTUM)
                by_brightness[1, place] += np.int64(count / BIN_QUANTUM)
                by_brightness[2, place] += np.int64(level * count / BIN_QUANTUM)
