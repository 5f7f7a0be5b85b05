"""The noise of spectra (section 2.2) and of channel maps (section 2.3).

Both are the lowest of three rms values over equal thirds. Emission is taken out first by the second
difference ``O(k) - (O(k - lag) + O(k + lag)) / 2``, at a lag past most of the noise's correlation;
what correlation remains is divided out.
"""

import math
from typing import NamedTuple

import numpy as np

from hisadask.config import SpatialConfig, SpectralConfig
from hisadask.jit import kernel
from hisadask.lanes import fma, if_number, load, store
from hisadask.sampling import Sampling
from hisadask.search.filters import WIDE, widened

LEAST_NOISE_K = 1e-4
"""Stands in for the zero noise of an ideal model, which could not be divided by."""

EMPTY_SIGMAS = 3.0
"""A third whose mean is under this many sigma is empty."""

LEAST_STRIP_SAMPLES = 8


def correlation(lag: np.ndarray | float, fwhm: float) -> np.ndarray:
    """Correlation at ``lag`` of white noise smoothed by a Gaussian of that FWHM."""
    return np.exp(-2 * math.log(2) * (np.asarray(lag) / max(fwhm, 1e-6)) ** 2)


def difference_lag(fwhm: float) -> tuple[int, float]:
    """The lag of the second difference, and that difference's variance for unit noise."""
    lag = max(1, math.ceil(1.25 * fwhm - 1e-6))
    return lag, float(1.5 - 2 * correlation(lag, fwhm) + 0.5 * correlation(2 * lag, fwhm))


def box_noise_ratio(config: SpatialConfig, sampling: Sampling) -> float:
    """sigma_sm / sigma_obs for noise that is correlated over the beam.

    >>> round(box_noise_ratio(SpatialConfig(), Sampling()), 2)
    0.3
    """
    variance = 1.0
    for box, fwhm in zip(sampling.box(config.box_arcmin), sampling.pixels(sampling.beam_arcmin), strict=True):
        variance *= correlation(np.subtract.outer(np.arange(box), np.arange(box)), fwhm).mean()
    return math.sqrt(variance)


class SpectralNoise(NamedTuple):
    """Maps (y, x) that describe the spectra of a cube."""

    sigma_obs: np.ndarray
    """NaN where none can be measured."""
    stop: np.ndarray
    """The sigma_pos at which the CLEAN stops; NaN for a sight line that is dropped."""
    absorbs_continuum: np.ndarray


def spectral_noise(cube: np.ndarray, config: SpectralConfig, sampling: Sampling) -> SpectralNoise:
    """Measure each spectrum of a (velocity, y, x) cube.

    Emission raises the noise, so an empty third is quieter than the channels that can hold HISA, and a
    filled one is not. Each case has its own factor on the level at which the CLEAN stops.
    """
    lag, variance = difference_lag(config.noise_fwhm_channels)
    wide = widened(cube[sampling.turn[0]])
    totals = np.zeros((3, 3, *wide.shape[1:]), np.float32)
    _add_spectral_differences(wide, lag, *totals)
    sums, counts, brightness = totals[..., : cube.shape[2]]
    sigma = _lowest_third(sums / variance, counts, 1)
    has_empty_third = (brightness < EMPTY_SIGMAS * sigma * counts).any(axis=0)
    stop = sigma * config.noise_scale * np.where(has_empty_third, config.empty_band_scale, config.filled_band_scale)
    absorbs = np.fmin.reduce(cube, axis=0) < -np.maximum(config.continuum_sigmas * sigma, config.continuum_floor_k)
    return SpectralNoise(sigma, np.where(absorbs, np.nan, stop).astype(np.float32), absorbs)


def noise_cell_edges(length: int, cell_pixels: float) -> np.ndarray:
    """Edges of the equal cells, of about ``cell_pixels``, that fill an axis."""
    cells = max(1, round(length / max(cell_pixels, 9)))
    return np.arange(cells + 1) * length // cells


def map_noise(image: np.ndarray, config: SpatialConfig, sampling: Sampling) -> np.ndarray:
    """sigma_obs of each cell of a channel map; a cell with too few pixels takes the map's median."""
    edges_y, edges_x = map(noise_cell_edges, image.shape, sampling.pixels(config.noise_cell_arcmin))
    (lag_y, variance_y), (lag_x, variance_x) = map(difference_lag, sampling.pixels(sampling.beam_arcmin))
    strips = np.append(edges_y[:-1, None] + np.diff(edges_y)[:, None] * np.arange(3) // 3, edges_y[-1])
    wide = widened(image)
    columns = np.zeros((2, len(strips) - 1, wide.shape[1]), np.float32)
    _add_map_differences(wide, strips, lag_y, lag_x, 1 / variance_y, 1 / variance_x, columns[0], columns[1])
    cells = np.add.reduceat(columns, edges_x[:-1], axis=2).reshape(2, len(edges_y) - 1, 3, -1)
    sigma = _lowest_third(cells[0].swapaxes(0, 1), cells[1].swapaxes(0, 1), LEAST_STRIP_SAMPLES)
    known = np.isfinite(sigma)
    return sigma if known.all() or not known.any() else np.where(known, sigma, np.median(sigma[known]))


def _lowest_third(sums: np.ndarray, counts: np.ndarray, least: int) -> np.ndarray:
    # A third that is mostly blank would often be the lowest by chance.
    usable = counts >= np.maximum(least, counts.max(axis=0) / 2)
    variance = np.where(usable, sums / np.maximum(counts, 1), np.nan)
    return np.maximum(np.sqrt(np.fmin.reduce(variance, axis=0)), LEAST_NOISE_K).astype(np.float32)


@kernel
def _add_spectral_differences(
    cube: np.ndarray, lag: int, sums: np.ndarray, counts: np.ndarray, brightness: np.ndarray
) -> None:
    nv, area = cube.shape[0], cube.shape[1] * cube.shape[2]
    for start in range(0, area, 1024):  # few enough pixels for the sums and 2 lags of channels to stay in cache
        for k in range(lag, nv - lag):
            for pixel in range(start, min(area, start + 1024), WIDE):
                at, third = k * area + pixel, 3 * k // nv * area + pixel
                sides = load(cube, at - lag * area, WIDE) + load(cube, at + lag * area, WIDE)
                difference = fma(sides, -0.5, load(cube, at, WIDE))
                store(sums, third, load(sums, third, WIDE) + if_number(difference, difference * difference, 0))
                store(brightness, third, load(brightness, third, WIDE) + if_number(difference, load(cube, at, WIDE), 0))
                store(counts, third, load(counts, third, WIDE) + if_number(difference, 1, 0))


@kernel
def _add_map_differences(
    image: np.ndarray,
    strips: np.ndarray,
    lag_y: int,
    lag_x: int,
    scale_y: float,
    scale_x: float,
    sums: np.ndarray,
    counts: np.ndarray,
) -> None:
    ny, nx = image.shape
    line = np.full(nx + 2 * lag_x, np.nan, np.float32)
    for strip in range(len(strips) - 1):
        for y in range(strips[strip], strips[strip + 1]):
            for x in range(0, nx, WIDE):
                store(line, x + lag_x, load(image, y * nx + x, WIDE))
            for x in range(0, nx, WIDE):
                at, to = y * nx + x, strip * nx + x
                pixel = load(image, at, WIDE)
                along = fma(load(line, x, WIDE) + load(line, x + 2 * lag_x, WIDE), -0.5, pixel)
                square, count = if_number(along, along * along * scale_x, 0), if_number(along, 1, 0)
                if lag_y <= y < ny - lag_y:
                    up = fma(load(image, at - lag_y * nx, WIDE) + load(image, at + lag_y * nx, WIDE), -0.5, pixel)
                    square, count = square + if_number(up, up * up * scale_y, 0), count + if_number(up, 1, 0)
                store(sums, to, load(sums, to, WIDE) + square)
                store(counts, to, load(counts, to, WIDE) + count)
