"""The CLEAN loop of section 2.2, on 16 spectra side by side.

The trick: the spectra of S in a patch of 4 x 4 pixels are nearly alike, so they clip in the same few channels and stop
at about the same loop. Only channels where some lane clips are convolved, into a tile of sums that stays in
registers. A finished lane adds exact zeros, so no spectrum depends on those beside it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hisadask.config import SpectralConfig
from hisadask.finders.search.filters import gaussian_taps
from hisadask.kernels.jit import inlined, kernel
from hisadask.kernels.lanes import (
    LANES,
    ROWS,
    add_outer,
    aligned,
    any_greater,
    fma,
    greater_of,
    if_above,
    if_greater,
    if_number,
    keep_rolled,
    load,
    root,
    store,
    tile_of,
    zeros,
)
from hisadask.sampling import Sampling

PATCH = 4
"""The side of the square of sight lines that fill the lanes."""
BLOCK = 8
"""The channels that share their statistics."""


class CleanRules(NamedTuple):
    """The loop's parameters. ``taps`` is the kernel with ``ROWS`` zeros on each side."""

    taps: np.ndarray
    clip: float
    gain: float
    stop_fraction: float
    max_iterations: int
    counted_from_k: float
    """sigma_pos is taken over the channels where S is above this."""
    converges: bool
    """Whether only the share of the peak ends the loop. sigma_pos is then ``noise_scale`` times that of O - U."""
    noise_scale: float

    @classmethod
    def of(cls, config: SpectralConfig, sampling: Sampling) -> "CleanRules":
        taps = np.pad(gaussian_taps(sampling.channels(config.clean_fwhm_kms)), ROWS)
        # Empty channels would dilute sigma_pos, and so make the search depend on how many of them a file has.
        counted_from_k = config.t_crit_k if config.measures_noise else -np.inf
        return cls(
            taps,
            config.clip,
            config.gain,
            config.stop_fraction,
            config.max_iterations,
            counted_from_k,
            config.rule == "converged",
            config.noise_scale,
        )


class Cleaned(NamedTuple):
    """What the CLEAN made of some patches: spectra as (patch, channel, lane), and numbers as (patch, lane)."""

    smoothed: np.ndarray
    residual: np.ndarray
    """R = S - U, and 0 at blanks."""
    sigma_pos: np.ndarray
    """NaN where the spectrum was not searched."""
    iterations: np.ndarray

    @classmethod
    def empty(cls, patches: int, channels: int) -> "Cleaned":
        return cls._make([*aligned((2, patches, channels, LANES)), *aligned((2, patches, LANES))])


class CleanedSpectra(NamedTuple):
    """The spectra in hand, as (channel, lane), and room to work. They end in blanks, where R is 0."""

    smoothed: np.ndarray
    residual: np.ndarray
    scale: np.ndarray
    """-gain over the kernel's weight in finite channels; 0 at a blank."""
    counts_above: np.ndarray
    """0 in the channels that enter sigma_pos, and infinite in the others."""
    correction: np.ndarray
    """The clipped R, for only the channels in ``clipped``."""
    sigma_obs: np.ndarray
    blocks: np.ndarray
    """For each block of channels: the highest R, and the squares and the number of positive R."""
    clipped: np.ndarray
    clipped_before: np.ndarray
    """How many of those lie before each channel. It reaches half a kernel beyond both ends."""

    @classmethod
    def empty(cls, channels: int, rules: CleanRules) -> "CleanedSpectra":
        blocks = math.ceil(channels / BLOCK)
        rows = blocks * BLOCK + ROWS
        lists = np.zeros(rows, np.int64), np.zeros(rows + len(rules.taps), np.int32)
        room = *aligned((4, rows, LANES)), aligned((LANES,)), aligned((blocks, 3, LANES)), *lists
        return cls(aligned((blocks * BLOCK, LANES), np.nan), *room)


@kernel
def clean_patches(
    smoothed: np.ndarray,
    stop: np.ndarray,
    corners: np.ndarray,
    rules: CleanRules,
    spectra: CleanedSpectra,
    out: Cleaned,
) -> None:
    """CLEAN the patches of S (velocity, y, x) whose ``corners`` are (patch, 2). See ``SpectralNoise.stop``."""
    nv, ny, nx = smoothed.shape
    for patch in range(len(corners)):
        for row in range(PATCH):
            at = (corners[patch, 0] + row) * nx + corners[patch, 1]
            store(spectra.sigma_obs, row * PATCH, load(stop, at, PATCH))
            for k in range(nv):
                store(spectra.smoothed, k * LANES + row * PATCH, load(smoothed, k * ny * nx + at, PATCH))
        _renormalise(spectra, rules)
        for at in range(0, spectra.smoothed.size, LANES):
            value = load(spectra.smoothed, at, LANES)
            store(spectra.residual, at, if_number(value, value, 0))
            store(spectra.counts_above, at, if_greater(value, rules.counted_from_k, 0, np.inf))
        r_max, _ = _statistics(spectra, rules.taps, np.int32(-1))

        floor, sigma_obs = r_max * rules.stop_fraction, load(spectra.sigma_obs, 0, LANES)
        if rules.converges:
            floor = floor * sigma_obs
        running = if_number(sigma_obs, if_greater(r_max, 0, 1, 0), 0)
        iterations = zeros(smoothed, LANES)
        sigma_pos = iterations + np.nan
        for _loop in range(rules.max_iterations):
            running = if_greater(floor, r_max, 0, running)  # step 1
            if not any_greater(running, 0):
                break
            _clip(spectra, rules.taps, if_greater(running, 0, r_max * rules.clip, np.inf))  # step 2
            _subtract(spectra, rules.taps)  # step 3
            r_max, rms = _statistics(spectra, rules.taps, np.int32(0))  # step 4
            sigma_pos, iterations = if_greater(running, 0, rms, sigma_pos), iterations + running
            if not rules.converges:
                running = if_greater(sigma_obs, sigma_pos, 0, running)

        store(out.sigma_pos, patch * LANES, sigma_pos)
        store(out.iterations, patch * LANES, iterations)
        for at in range(0, nv * LANES, LANES):
            store(out.smoothed, patch * nv * LANES + at, load(spectra.smoothed, at, LANES))
            store(out.residual, patch * nv * LANES + at, load(spectra.residual, at, LANES))


@kernel
def observed_sigma_pos(
    cube: np.ndarray, stop: np.ndarray, corners: np.ndarray, rules: CleanRules, cleaned: Cleaned
) -> None:
    """Make sigma_pos the rms of the positive O - U, for the patches of a cube of O that were searched.

    Where the map ``stop`` is above 1, the fixed cuts in K hold back less noise, so it is raised by stop ^ (1/4).
    """
    (nv, ny, nx), smoothed, residual = cube.shape, cleaned.smoothed, cleaned.residual
    for patch in range(len(corners)):
        for row in range(min(PATCH, ny - corners[patch, 0])):
            pixel = (corners[patch, 0] + row) * nx + corners[patch, 1]
            squares = positives = zeros(cube, PATCH)
            for k in range(nv):
                at = (patch * nv + k) * LANES + row * PATCH
                s = load(smoothed, at, PATCH)
                if any_greater(s, rules.counted_from_k):
                    excess = load(cube, k * ny * nx + pixel, PATCH) - s + load(residual, at, PATCH)
                    excess = if_greater(s, rules.counted_from_k, excess, 0)
                    squares = squares + if_greater(excess, 0, excess * excess, 0)
                    positives = positives + if_greater(excess, 0, 1, 0)
            at = patch * LANES + row * PATCH
            of_s = load(cleaned.sigma_pos, at, PATCH)  # NaN if not searched; it stands in if O nowhere exceeds U
            rms = if_greater(positives, 0, root(squares / positives), of_s)
            rms = rms * rules.noise_scale * root(root(load(stop, pixel, PATCH)))
            store(cleaned.sigma_pos, at, if_number(of_s, rms, np.nan))


@inlined
def _renormalise(spectra: CleanedSpectra, rules: CleanRules) -> None:
    """Make ``scale`` for the ends of the band and the blanks, unless the last spectra had the same."""
    smoothed, scale, is_stale = spectra.smoothed, spectra.scale, False
    for at in range(0, smoothed.size, LANES):
        was_finite = if_greater(0, load(scale, at, LANES), 1, 0)
        is_stale |= any_greater(if_number(load(smoothed, at, LANES), 1 - was_finite, was_finite), 0)
    if is_stale:
        centre = len(rules.taps) // 2
        for k in range(len(smoothed)):
            weight = zeros(scale, LANES)
            for other in range(max(0, k - centre), min(len(smoothed), k + centre + 1)):
                tap = rules.taps[np.uint64(centre + k - other)]
                weight = weight + if_number(load(smoothed, other * LANES, LANES), tap, 0)
            store(scale, k * LANES, if_number(load(smoothed, k * LANES, LANES), -rules.gain / weight, 0))


@inlined
def _clip(spectra: CleanedSpectra, taps: np.ndarray, level: Any) -> None:
    """List the channels where any lane's R is above its ``level``, and keep those R as the correction."""
    count, before, reach = 0, spectra.clipped_before, len(taps) // 2 - ROWS
    for block in range(len(spectra.blocks)):
        if any_greater(load(spectra.blocks, block * 3 * LANES, LANES), level):
            for row in range(BLOCK):
                k = block * BLOCK + row
                spectra.clipped[np.uint64(count)], before[np.uint64(reach + k)] = k, count
                count += any_greater(load(spectra.residual, k * LANES, LANES), level)
        else:
            for row in range(BLOCK):
                before[np.uint64(reach + block * BLOCK + row)] = count
    for entry in range(count):
        value = load(spectra.residual, spectra.clipped[entry] * LANES, LANES)
        store(spectra.correction, entry * LANES, if_above(value, level, value))
    for beyond in range(np.uint64(reach + len(spectra.smoothed)), np.uint64(len(before))):
        before[beyond] = count


@inlined
def _subtract(spectra: CleanedSpectra, taps: np.ndarray) -> None:
    """R += scale (kernel * correction)."""
    residual, before, centre = spectra.residual, spectra.clipped_before, len(taps) // 2
    for k in range(0, len(spectra.smoothed), ROWS):
        entry, stop = np.int64(before[np.uint64(k)]), before[np.uint64(k + 2 * centre - ROWS)]
        if entry < stop:
            tile = tile_of(zeros(taps, LANES))
            while entry < stop:
                value = load(spectra.correction, entry * LANES, LANES)
                tile = add_outer(tile, taps, centre + k - spectra.clipped[np.uint64(entry)], 1, value)
                entry += 1
            at = k * LANES
            for sums in tile:
                store(residual, at, fma(sums, load(spectra.scale, at, LANES), load(residual, at, LANES)))
                at += LANES


@inlined
def _statistics(spectra: CleanedSpectra, taps: np.ndarray, too_few: np.int32) -> tuple[Any, Any]:
    """R_max and sigma_pos. A block with ``too_few`` clipped channels in reach keeps its part of them."""
    blocks, before, span = spectra.blocks, spectra.clipped_before, 2 * (len(taps) // 2 - ROWS) + BLOCK
    rows = len(spectra.smoothed) // len(blocks)  # BLOCK, which LLVM would unroll if it knew
    r_max = all_squares = all_positives = zeros(blocks, LANES)
    for block in range(len(blocks)):
        held = block * 3 * LANES
        if before[np.uint64(block * BLOCK + span)] - before[np.uint64(block * BLOCK)] > too_few:
            peak = squares = positives = zeros(blocks, LANES)
            for row in range(rows):
                keep_rolled()
                at = (block * BLOCK + row) * LANES
                r, least = load(spectra.residual, at, LANES), load(spectra.counts_above, at, LANES)
                counted = if_above(r, least, r)
                peak, squares = greater_of(r, peak), fma(counted, counted, squares)
                positives = positives + if_above(r, least, 1)
            store(blocks, held, peak)
            store(blocks, held + LANES, squares)
            store(blocks, held + 2 * LANES, positives)
        r_max = greater_of(load(blocks, held, LANES), r_max)
        all_squares = all_squares + load(blocks, held + LANES, LANES)
        all_positives = all_positives + load(blocks, held + 2 * LANES, LANES)
    return r_max, if_greater(all_positives, 0, root(all_squares / all_positives), 0)
