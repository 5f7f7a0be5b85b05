"""The CLEAN loop of section 2.2, on 16 spectra side by side.

The trick: neighbouring spectra of S are nearly alike, so they clip in the same few channels and stop
at about the same loop. Only channels where some lane clips are convolved, into eight sums that stay in
registers. A finished lane adds exact zeros, so no spectrum depends on those beside it.
"""

from typing import Any, NamedTuple

import numpy as np

from hisadask.config import SpectralConfig
from hisadask.jit import kernel
from hisadask.lanes import any_greater, fma, if_greater, if_number, load, root, store, zeros
from hisadask.sampling import Sampling
from hisadask.search.filters import aligned, gaussian_taps

LANES = 16
BLOCK = 8


class CleanRules(NamedTuple):
    """The loop's parameters. ``taps`` is the kernel with ``BLOCK`` zeros on each side."""

    taps: np.ndarray
    clip: float
    gain: float
    stop_fraction: float
    max_iterations: int
    counted_from_k: float
    """sigma_pos is taken over the channels where S is above this."""

    @classmethod
    def of(cls, config: SpectralConfig, sampling: Sampling) -> "CleanRules":
        taps = np.pad(gaussian_taps(sampling.channels(config.clean_fwhm_kms)), BLOCK)
        # Empty channels would dilute sigma_pos, and so make the search depend on how many of them a file has.
        counted_from_k = config.t_crit_k if config.rule == "measured" else -np.inf
        return cls(taps, config.clip, config.gain, config.stop_fraction, config.max_iterations, counted_from_k)


class Spectra(NamedTuple):
    """The spectra in hand, as (channel, lane), and room to work. R is 0 at blanks."""

    observed: np.ndarray
    smoothed: np.ndarray
    residual: np.ndarray
    scale: np.ndarray
    correction: np.ndarray
    detected: np.ndarray
    counts_above: np.ndarray
    """0 in the channels that enter sigma_pos, and infinite in the others."""
    sigma_obs: np.ndarray
    sigma_pos: np.ndarray
    iterations: np.ndarray
    blocks: np.ndarray
    """For each block of channels: the highest R, and the squares and the number of positive R."""
    sums: np.ndarray
    clipped: np.ndarray

    @classmethod
    def empty(cls, channels: int) -> "Spectra":
        blocks = -(-channels // BLOCK)
        room = aligned((blocks, 3, LANES)), aligned((BLOCK, LANES)), np.zeros(blocks * BLOCK, np.int64)
        return cls._make([*aligned((7, blocks * BLOCK, LANES), np.nan), *aligned((3, LANES), np.nan), *room])


@kernel
def clean_spectra(spectra: Spectra, rules: CleanRules) -> None:
    """From S and sigma_obs, find R = S - U, sigma_pos and the number of loops of each lane."""
    residual, scale, correction, clipped = (spectra.residual, spectra.scale, spectra.correction, spectra.clipped)
    smoothed, blocks, sums, taps = spectra.smoothed, spectra.blocks, spectra.sums, rules.taps
    rows, counts_above = len(residual), spectra.counts_above
    none, stale, fresh = np.int64(0), np.bool_(True), np.bool_(False)  # literals would each compile a copy

    # The kernel is renormalised at the ends of the band and at blanks.
    for k in range(rows):
        store(correction, k * LANES, if_number(load(smoothed, k * LANES, LANES), 1, 0))
        store(residual, k * LANES, zeros(residual, LANES))
        store(scale, k * LANES, zeros(residual, LANES) + 1)
        clipped[k] = k
    _correct(correction, clipped, rows, taps, scale, sums, residual, counts_above, blocks, stale)
    for at in range(0, rows * LANES, LANES):
        value = load(smoothed, at, LANES)
        store(scale, at, if_number(value, -rules.gain / load(residual, at, LANES), 0))
        store(residual, at, if_number(value, value, 0))
        store(counts_above, at, if_greater(value, rules.counted_from_k, 0, np.inf))
    r_max, _ = _correct(correction, clipped, none, taps, scale, sums, residual, counts_above, blocks, stale)

    floor, sigma_obs = r_max * rules.stop_fraction, load(spectra.sigma_obs, 0, LANES)
    running = if_number(sigma_obs, if_greater(r_max, 0, 1, 0), 0)
    iterations = zeros(residual, LANES)
    sigma_pos = iterations + np.nan
    for _loop in range(rules.max_iterations):
        running = if_greater(floor, r_max, 0, running)  # step 1
        if not any_greater(running, 0):
            break
        level, count = if_greater(running, 0, r_max * rules.clip, np.inf), none
        for block in range(len(blocks)):  # step 2
            if any_greater(load(blocks, block * 3 * LANES, LANES), level):
                for k in range(block * BLOCK, (block + 1) * BLOCK):
                    value = load(residual, k * LANES, LANES)
                    store(correction, count * LANES, if_greater(value, level, value, 0))
                    clipped[np.uint64(count)] = k
                    count += any_greater(value, level)
        r_max, rms = _correct(
            correction, clipped, count, taps, scale, sums, residual, counts_above, blocks, fresh
        )  # 3 and 4
        sigma_pos, iterations = if_greater(running, 0, rms, sigma_pos), iterations + running
        running = if_greater(sigma_obs, sigma_pos, 0, running)
    store(spectra.sigma_pos, 0, sigma_pos)
    store(spectra.iterations, 0, iterations)


@kernel
def _correct(
    values: np.ndarray,
    channels: np.ndarray,
    count: int | np.int64,
    taps: np.ndarray,
    scale: np.ndarray,
    sums: np.ndarray,
    residual: np.ndarray,
    counts_above: np.ndarray,
    blocks: np.ndarray,
    stale: np.bool_,
) -> tuple[Any, Any]:
    """Add to R ``scale`` times the convolution of ``values``, which lie in ``channels[:count]``.

    All are (channel, lane). Returns R_max and sigma_pos.
    A block out of reach keeps its statistics, unless they are ``stale``.
    """
    centre = len(taps) // 2
    reach, first, last = centre - BLOCK, np.uint64(0), np.uint64(0)
    one, end = np.uint64(1), np.uint64(count)
    r_max = all_squares = all_positives = zeros(residual, LANES)
    for block in range(len(blocks)):
        k, held = block * BLOCK, block * 3 * LANES
        while first < end and channels[first] < k - reach:
            first += one
        while last < end and channels[last] < k + BLOCK + reach:
            last += one
        if first < last or stale:
            a = b = c = d = e = f = g = h = highest = squares = positives = zeros(residual, LANES)
            for entry in range(first, last):
                value, tap = load(values, np.int64(entry) * LANES, LANES), centre + k - channels[entry]
                a, b = fma(value, taps[np.uint64(tap)], a), fma(value, taps[np.uint64(tap + 1)], b)
                c, d = fma(value, taps[np.uint64(tap + 2)], c), fma(value, taps[np.uint64(tap + 3)], d)
                e, f = fma(value, taps[np.uint64(tap + 4)], e), fma(value, taps[np.uint64(tap + 5)], f)
                g, h = fma(value, taps[np.uint64(tap + 6)], g), fma(value, taps[np.uint64(tap + 7)], h)
            store(sums, 0, a)
            store(sums, LANES, b)
            store(sums, 2 * LANES, c)
            store(sums, 3 * LANES, d)
            store(sums, 4 * LANES, e)
            store(sums, 5 * LANES, f)
            store(sums, 6 * LANES, g)
            store(sums, 7 * LANES, h)
            for row in range(BLOCK):
                at = (k + row) * LANES
                r = fma(load(sums, row * LANES, LANES), load(scale, at, LANES), load(residual, at, LANES))
                store(residual, at, r)
                highest = if_greater(r, highest, r, highest)
                least = load(counts_above, at, LANES)
                squares = if_greater(r, least, fma(r, r, squares), squares)
                positives = if_greater(r, least, positives + 1, positives)
            store(blocks, held, highest)
            store(blocks, held + LANES, squares)
            store(blocks, held + 2 * LANES, positives)
        highest = load(blocks, held, LANES)
        r_max = if_greater(highest, r_max, highest, r_max)
        all_squares = all_squares + load(blocks, held + LANES, LANES)
        all_positives = all_positives + load(blocks, held + 2 * LANES, LANES)
    return r_max, if_greater(all_positives, 0, root(all_squares / all_positives), 0)
