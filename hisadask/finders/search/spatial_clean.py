"""The CLEAN loop of section 2.3.

The tricks. S is a box mean, so every second pixel of it says all there is to say; and the 20' kernel goes through the
nodes of ``bands``. U is kept as its node values, from which it follows at every pixel. R is kept strip by strip, with
each tile's peak, so the clip visits only the tiles that reach its level. R only falls, so a tile with no positive R
is left alone for good. And sigma_pos is summed in full only when a cheap lower bound says that the loop may stop.
"""

import math
from typing import NamedTuple

import numpy as np

from hisadask.finders.search.bands import Resampler, fine_tile, resample, widen
from hisadask.kernels.jit import kernel, subroutine
from hisadask.kernels.lanes import (
    LANES,
    ROWS,
    add_outer,
    aligned,
    any_greater,
    fma,
    greater_of,
    highest,
    if_above,
    if_greater,
    if_number,
    item,
    keep_rolled,
    load,
    load_tile,
    prefetch_tile,
    store,
    store_tile,
    total,
    zeros,
)

TILE = ROWS * LANES
AHEAD = 6 * TILE
ROUNDING = 1.01
"""The bound on sigma_pos is believed only if it clears the stop by this factor."""


class MapRules(NamedTuple):
    """The loop's parameters. ``sigma_sm`` is in units of the local sigma_obs."""

    clip: float
    gain: float
    stop_fraction: float
    max_iterations: int
    sigma_sm: float


class MapRoom(NamedTuple):
    """The arrays of the CLEAN. U is the Gaussian sum of ``components`` over that of ``support``."""

    smoothed: np.ndarray
    """The samples (y, x) of S, filled out with blanks to whole tiles."""
    sigma_obs: np.ndarray
    residual: np.ndarray
    """(strip, y, lane); 0 at a blank."""
    scale: np.ndarray
    """Likewise: -gain over the kernel's weight in finite pixels, which renormalises it at edges and blanks."""
    peaks: np.ndarray
    """(strip, tile): the highest R, or 0."""
    least_weights: np.ndarray
    """(strip, tile, lane): the least 1 / sigma_obs^2."""
    components: np.ndarray
    """(node row, node column), as are the next two."""
    support: np.ndarray
    step: np.ndarray
    to_nodes: np.ndarray
    """(strip, lane, node): the weights along x, from the strip's first node."""
    top: np.ndarray
    """The M highest R, falling."""

    @classmethod
    def of(cls, gaussian: Resampler, node_columns: int, peak_rank: int) -> "MapRoom":
        (height, width), (strips, node_rows, _) = gaussian.shape, gaussian.between.shape
        taps = gaussian.along_x.weights.shape[1]
        to_nodes = aligned((strips, LANES, math.ceil(taps / LANES) * LANES))
        to_nodes[:, :, :taps] = gaussian.along_x.weights.swapaxes(1, 2)
        samples, by_strip = aligned((2, height, width), np.nan), aligned((2, strips, height, LANES))
        by_tile = aligned((strips, height // ROWS)), aligned((strips, height // ROWS, LANES))
        nodes = aligned((3, node_rows, (node_columns // LANES + 2) * LANES))
        return cls._make([*samples, *by_strip, *by_tile, *nodes, to_nodes, np.zeros(peak_rank, np.float32)])


def renormalise(room: MapRoom, gaussian: Resampler, is_finite: np.ndarray, gain: float) -> None:
    """Make ``support`` and ``scale`` for samples with these blanks. It overwrites the samples of S."""
    # One loop that takes all of a map of ones leaves its nodes as the components.
    room.smoothed[:] = is_finite
    clean_map(room._replace(top=room.top[:1]), gaussian, MapRules(0.0, 1.0, 0.0, 1, 0.0))
    room.support[:] = room.components

    weight = aligned(gaussian.shape)
    resample(room.support, gaussian, weight)
    scale = np.divide(np.float32(-gain), weight, out=np.zeros_like(weight), where=is_finite)
    room.scale[:] = scale.reshape(len(scale), -1, LANES).swapaxes(0, 1)


@kernel
def clean_map(room: MapRoom, gaussian: Resampler, rules: MapRules) -> tuple[float, int]:
    """CLEAN the samples of S. Returns sigma_pos, in units of the local sigma_obs, and the number of loops."""
    _begin(room)
    _rank(room.peaks, room.residual, room.top)

    floor, sigma_pos, loops = rules.stop_fraction * room.top[0], np.nan, 0
    positives, is_current = float(room.residual.size), True
    while loops < rules.max_iterations and room.top[-1] >= floor and room.top[-1] > 0:  # steps 1 and 5
        _clip_to_nodes(room, gaussian, np.float32(rules.clip * room.top[-1]))  # steps 2 and 3
        for at in range(0, room.step.size, LANES):
            store(room.components, at, fma(load(room.step, at, LANES), rules.gain, load(room.components, at, LANES)))
        least_squares = _subtract(room, gaussian)  # step 4
        _rank(room.peaks, room.residual, room.top)
        loops += 1

        # The positive R can only become fewer, so their last count serves for the bound.
        is_current = least_squares <= positives * (ROUNDING * rules.sigma_sm) ** 2
        if is_current:
            sigma_pos, positives = _sigma_pos(room.residual, room.sigma_obs)
            if sigma_pos < rules.sigma_sm:
                break
    return sigma_pos if is_current else _sigma_pos(room.residual, room.sigma_obs)[0], loops


@subroutine
def _begin(room: MapRoom) -> None:
    """R = S, and U = 0."""
    strips, height, _ = room.residual.shape
    for group in range(height // ROWS):
        for strip in range(strips):
            peak = most_sigma = zeros(room.residual, LANES)
            for y in range(group * ROWS, (group + 1) * ROWS):
                value = load(room.smoothed, (y * strips + strip) * LANES, LANES)
                sigma = if_number(value, load(room.sigma_obs, (y * strips + strip) * LANES, LANES), 0)
                store(room.residual, (strip * height + y) * LANES, if_number(value, value, 0))
                peak, most_sigma = (
                    if_greater(value, peak, value, peak),
                    if_greater(sigma, most_sigma, sigma, most_sigma),
                )
            room.peaks[strip, group] = highest(peak)
            weight = if_greater(most_sigma, 0, 1 / (most_sigma * most_sigma), 0)
            store(room.least_weights, (strip * (height // ROWS) + group) * LANES, weight)
    for at in range(0, room.components.size, LANES):
        store(room.components, at, zeros(room.components, LANES))


@subroutine
def _clip_to_nodes(room: MapRoom, gaussian: Resampler, level: np.float32) -> None:
    """step[node row, node column] = sum of w_y w_x R[y, x] over the R above ``level``."""
    along_y, between, step = gaussian.along_y, gaussian.between[0], room.step
    (strips, groups), width = room.peaks.shape, step.shape[1]
    for at in range(0, step.size, LANES):
        store(step, at, zeros(step, LANES))
    for strip in range(strips):
        for at in range(0, between.size, LANES):
            store(between, at, zeros(between, LANES))
        for group in range(groups):
            if room.peaks[strip, group] > level:
                first, at = (strip * groups + group) * TILE, along_y.starts[group] * LANES
                tile, weight = load_tile(room.residual, first, LANES), group * along_y.weights.shape[1] * ROWS
                prefetch_tile(room.residual, first + AHEAD, LANES)
                for _tap in range(along_y.counts[group]):
                    keep_rolled()
                    sums = load(between, at, LANES)
                    for value in tile:
                        sums = fma(if_above(value, level, value), item(along_y.weights, weight), sums)
                        weight += 1
                    store(between, at, sums)
                    at += LANES
        for top in range(0, len(step), ROWS):
            peak = zeros(between, LANES)
            for value in load_tile(between, top * LANES, LANES):
                peak = greater_of(value, peak)
            if any_greater(peak, 0):
                for node in range(0, gaussian.along_x.counts[strip], LANES):
                    at = top * width + gaussian.along_x.starts[strip] + node
                    tile = load_tile(step, at, width)
                    for lane in range(room.to_nodes.shape[1]):
                        weights = load(room.to_nodes, (strip * LANES + lane) * room.to_nodes.shape[2] + node, LANES)
                        tile = add_outer(tile, between, top * LANES + lane, LANES, weights)
                    store_tile(step, at, width, tile)


@subroutine
def _subtract(room: MapRoom, gaussian: Resampler) -> float:
    """R += scale (the Gaussian sum of ``step``). Returns a lower bound on the sum of (R / sigma_obs)^2 over R > 0."""
    residual, between, (strips, groups), least_squares = room.residual, gaussian.between[0], room.peaks.shape, 0.0
    for strip in range(strips - 1, -1, -1):  # against the clip, so that each begins with what the other left in cache
        widen(room.step, gaussian.along_x, strip, between)
        in_strip = zeros(residual, LANES)
        for group in range(groups):
            if room.peaks[strip, group] > 0:
                at = (strip * groups + group) * TILE
                prefetch_tile(residual, at + AHEAD, LANES)
                prefetch_tile(room.scale, at + AHEAD, LANES)
                weight, peak = load(room.least_weights, at // ROWS, LANES), zeros(residual, LANES)
                squares = zeros(residual, LANES)
                for correction in fine_tile(between, gaussian.along_y, group):
                    value = greater_of(fma(correction, load(room.scale, at, LANES), load(residual, at, LANES)), 0)
                    store(residual, at, value)
                    peak, squares, at = greater_of(value, peak), fma(value, value, squares), at + LANES
                room.peaks[strip, group], in_strip = highest(peak), fma(squares, weight, in_strip)
        least_squares += total(in_strip)
    return least_squares


@subroutine
def _sigma_pos(residual: np.ndarray, sigma_obs: np.ndarray) -> tuple[float, float]:
    """The rms of R / sigma_obs over the positive R, and their number."""
    strips, height, _ = residual.shape
    squares = other_squares = positives = zeros(residual, LANES)
    for y in range(height):
        for strip in range(strips):
            value = load(residual, (strip * height + y) * LANES, LANES)
            weighted = if_greater(value, 0, value * (1 / load(sigma_obs, (y * strips + strip) * LANES, LANES)), 0)
            squares, other_squares = other_squares, fma(weighted, weighted, squares)  # two sums are in flight
            positives = positives + if_greater(value, 0, 1, 0)
    count = float(total(positives))
    return np.sqrt(total(squares + other_squares) / max(1.0, count)), count


@subroutine
def _rank(peaks: np.ndarray, residual: np.ndarray, top: np.ndarray) -> None:
    """Fill ``top``. The M highest R lie in the tiles of the M highest peaks."""
    for place in range(len(top)):
        top[place] = 0
    for strip in range(len(peaks)):
        _merge(peaks[strip], top)
    least = top[-1]
    for place in range(len(top)):
        top[place] = 0
    for strip in range(len(peaks)):
        for group in range(peaks.shape[1]):
            if peaks[strip, group] >= least and peaks[strip, group] > 0:
                for y in range(group * ROWS, (group + 1) * ROWS):
                    _merge(residual[strip, y], top)


@subroutine
def _merge(values: np.ndarray, top: np.ndarray) -> None:
    """Put ``values`` into the falling list of highest values."""
    least = top[-1]
    for entry in range(len(values)):
        keep_rolled()
        if values[entry] > least:
            place = len(top) - 1
            while place > 0 and top[place - 1] < values[entry]:
                top[place] = top[place - 1]
                place -= 1
            top[place] = values[entry]
            least = top[-1]
