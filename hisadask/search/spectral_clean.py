"""The CLEAN loop of section 2.2, on 16 spectra side by side.

The trick: neighbouring spectra of S are nearly alike, so they clip in the same few channels and stop
at about the same loop. Only channels where some lane clips are convolved, into eight sums that stay in
registers. A finished lane adds exact zeros, so no spectrum depends on those beside it.
"""

from typing import NamedTuple

import numpy as np

from hisadask.config import SpectralConfig
from hisadask.jit import kernel
from hisadask.lanes import any_greater, fma, if_greater, if_number, load, root, store, zeros
from hisadask.sampling import Sampling
from hisadask.search.filters import gaussian_taps

LANES = 16
BLOCK = 8
FOUR_CHANNELS = 4 * LANES


class CleanRules(NamedTuple):
    """The loop's parameters. ``taps`` is the kernel with ``BLOCK`` zeros on each side."""

    taps: np.ndarray
    clip: float
    gain: float
    stop_fraction: float
    max_iterations: int

    @classmethod
    def of(cls, config: SpectralConfig, sampling: Sampling) -> "CleanRules":
        taps = np.pad(gaussian_taps(sampling.channels(config.clean_fwhm_kms)), BLOCK)
        return cls(taps, config.clip, config.gain, config.stop_fraction, config.max_iterations)


class Spectra(NamedTuple):
    """The spectra in hand, as (channel, lane), and room to work. R is 0 at blanks."""

    observed: np.ndarray
    smoothed: np.ndarray
    residual: np.ndarray
    scale: np.ndarray
    correction: np.ndarray
    blurred: np.ndarray
    sigma_obs: np.ndarray
    sigma_pos: np.ndarray
    iterations: np.ndarray
    partial: np.ndarray
    clipped: np.ndarray

    @classmethod
    def empty(cls, channels: int) -> "Spectra":
        rows = -(-channels // BLOCK) * BLOCK
        room = np.full((6 * rows + 16) * LANES, np.nan, np.float32)
        room = room[-room.ctypes.data % 64 // 4 :]  # a vector that straddles cache lines costs double
        big, small = room[: 6 * rows * LANES].reshape(6, rows, LANES), room[6 * rows * LANES :][: 15 * LANES]
        lane = small.reshape(15, LANES)
        return cls(*big, lane[0], lane[1], lane[2], lane[3:], np.zeros(rows, np.int64))  # type: ignore[call-arg]


@kernel
def clean_spectra(spectra: Spectra, rules: CleanRules) -> None:
    """From S and sigma_obs, find R = S - U, sigma_pos and the number of loops of each lane."""
    residual, scale, correction, clipped = spectra.residual, spectra.scale, spectra.correction, spectra.clipped
    smoothed, blurred, partial, taps = spectra.smoothed, spectra.blurred, spectra.partial, rules.taps
    rows = len(residual)

    # The kernel is renormalised at the ends of the band and at blanks.
    for k in range(rows):
        value = load(smoothed, k * LANES, LANES)
        store(residual, k * LANES, if_number(value, value, 0))
        store(correction, k * LANES, if_number(value, 1, 0))
        clipped[k] = k
    _convolve(correction, clipped, rows, taps, blurred)
    r_max = zeros(residual, LANES)
    for at in range(0, rows * LANES, LANES):
        value = load(smoothed, at, LANES)
        store(scale, at, if_number(value, -rules.gain / load(blurred, at, LANES), 0))
        r_max = if_greater(value, r_max, value, r_max)

    floor, sigma_obs = r_max * rules.stop_fraction, load(spectra.sigma_obs, 0, LANES)
    running = if_number(sigma_obs, if_greater(r_max, 0, 1, 0), 0)
    iterations = zeros(residual, LANES)
    sigma_pos = iterations + np.nan
    for _ in range(rules.max_iterations):
        running = if_greater(floor, r_max, 0, running)  # step 1
        if not any_greater(running, 0):
            break
        level, count = if_greater(running, 0, r_max * rules.clip, np.inf), 0
        for k in range(rows):  # step 2
            value = load(residual, k * LANES, LANES)
            store(correction, count * LANES, if_greater(value, level, value, 0))
            clipped[np.uint64(count)] = k
            count += any_greater(value, level)
        _convolve(correction, clipped, count, taps, blurred)  # step 3

        highest = squares = positives = zeros(residual, FOUR_CHANNELS)
        for at in range(0, rows * LANES, FOUR_CHANNELS):  # step 4
            r = fma(load(blurred, at, FOUR_CHANNELS), load(scale, at, FOUR_CHANNELS), load(residual, at, FOUR_CHANNELS))
            store(residual, at, r)
            highest = if_greater(r, highest, r, highest)
            squares = if_greater(r, 0, fma(r, r, squares), squares)
            positives = if_greater(r, 0, positives + 1, positives)
        store(partial, 0, highest)
        store(partial, FOUR_CHANNELS, squares)
        store(partial, 2 * FOUR_CHANNELS, positives)
        r_max = square = positive = zeros(residual, LANES)
        for at in range(0, FOUR_CHANNELS, LANES):
            value = load(partial, at, LANES)
            r_max = if_greater(value, r_max, value, r_max)
            square = square + load(partial, at + FOUR_CHANNELS, LANES)
            positive = positive + load(partial, at + 2 * FOUR_CHANNELS, LANES)
        sigma_pos = if_greater(running, 0, if_greater(positive, 0, root(square / positive), 0), sigma_pos)
        iterations = iterations + running
        running = if_greater(sigma_obs, sigma_pos, 0, running)
    store(spectra.sigma_pos, 0, sigma_pos)
    store(spectra.iterations, 0, iterations)


@kernel
def _convolve(values: np.ndarray, channels: np.ndarray, count: int, taps: np.ndarray, out: np.ndarray) -> None:
    """Convolve spectra that are zero except in ``channels[:count]``, where they are ``values``."""
    centre = len(taps) // 2
    reach, first, last = centre - BLOCK, np.uint64(0), np.uint64(0)
    one, end = np.uint64(1), np.uint64(count)
    for k in range(0, len(out), BLOCK):
        while first < end and channels[first] < k - reach:
            first += one
        while last < end and channels[last] < k + BLOCK + reach:
            last += one
        a = b = c = d = e = f = g = h = zeros(out, LANES)
        for entry in range(first, last):
            value, tap = load(values, np.int64(entry) * LANES, LANES), centre + k - channels[entry]
            a, b = fma(value, taps[np.uint64(tap)], a), fma(value, taps[np.uint64(tap + 1)], b)
            c, d = fma(value, taps[np.uint64(tap + 2)], c), fma(value, taps[np.uint64(tap + 3)], d)
            e, f = fma(value, taps[np.uint64(tap + 4)], e), fma(value, taps[np.uint64(tap + 5)], f)
            g, h = fma(value, taps[np.uint64(tap + 6)], g), fma(value, taps[np.uint64(tap + 7)], h)
        store(out, k * LANES, a)
        store(out, (k + 1) * LANES, b)
        store(out, (k + 2) * LANES, c)
        store(out, (k + 3) * LANES, d)
        store(out, (k + 4) * LANES, e)
        store(out, (k + 5) * LANES, f)
        store(out, (k + 6) * LANES, g)
        store(out, (k + 7) * LANES, h)
