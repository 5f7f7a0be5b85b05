"""Where the CLEAN of each spectrum stops, and which sight lines are dropped as continuum absorption (section 2.2).

There are four rules. By default the CLEAN runs until it converges, as in the paper's example. ``measured`` stops it by
the measured noise of the bright channels. ``paper`` is the rule as printed. The last serves parameter files that give
the channel correlation or a factor for a kind of band.
"""

import warnings
from typing import NamedTuple

import numpy as np

from hisadask.config import SpectralConfig
from hisadask.finders.search.correlation import Along
from hisadask.finders.search.cube_noise import LEAST_NOISE_K, CubeNoise, channel_excess
from hisadask.finders.search.noise import lowest_third
from hisadask.sampling import Sampling

STOP_SHARE = 0.765
"""Of the noise in the bright channels. It balances completeness and reliability on the paper's models."""
USUAL_BOX_RATIO = 0.56
"""The noise of S over that of O on those models. Where the box lowers it less, the stop rises in step."""
EVEN_NOISE, UNEVEN_POWER = 1.15, 0.2
"""Noise up to this factor above that of a map's quietest parts counts as even. Beyond it the fixed cuts in K hold
back fewer false voxels, so the stop rises a little faster than the noise."""

EMPTY_SIGMAS = 3.0


class SpectralNoise(NamedTuple):
    """Maps (y, x) that describe the spectra of a cube."""

    sigma_obs: np.ndarray
    """NaN where none can be measured."""
    stop: np.ndarray
    """The sigma_pos at which the CLEAN stops; NaN for a sight line that is dropped. If the CLEAN converges, this is the
    factor on its share of the peak, which is above 1 in the noisy parts of a map."""
    absorbs_continuum: np.ndarray
    cull_scale: np.ndarray
    """The factor on the cull. It is above 1 in the noisy parts of a map, where a fleck would otherwise spread far."""


def spectral_noise(
    cube: np.ndarray, noise: CubeNoise | None, config: SpectralConfig, sampling: Sampling
) -> SpectralNoise:
    """Judge each spectrum of a (velocity, y, x) block. The maps of ``noise`` are those of the block."""
    lowest, cull_scale = np.fmin.reduce(cube, axis=0), np.ones(cube.shape[1:], np.float32)
    # A map under 3 beams wide shows no noise across the sky, and then each spectrum has to serve.
    if config.measures_noise and noise is not None and (noise.channel_k > LEAST_NOISE_K).any():
        sigma = np.where(np.isnan(lowest), np.float32("nan"), noise.bright_map_k)
        absorbs = _absorbs_continuum(cube, lowest, noise, config)
        cull_scale = np.fmax(1, noise.quiet_map_k / np.float32(EVEN_NOISE * noise.least_quiet_k))
        box_ratio = noise.correlation.box_ratio(sampling.box(config.box_arcmin))
        stop = STOP_SHARE * max(1.0, box_ratio / USUAL_BOX_RATIO) * sigma * cull_scale**UNEVEN_POWER
    elif config.rule == "paper":
        stop = sigma = _plain_rms(cube[sampling.turn[0]])
        absorbs = lowest < -config.continuum_sigmas * sigma
    else:
        sigma, stop = _by_band(cube[sampling.turn[0]], config)
        absorbs = lowest < -np.maximum(config.continuum_sigmas * sigma, config.continuum_floor_k)
    stop = cull_scale if config.rule == "converged" else config.noise_scale * stop
    is_dropped = absorbs | np.isnan(sigma)
    return SpectralNoise(sigma, np.where(is_dropped, np.nan, stop).astype(np.float32), absorbs, cull_scale)


def _absorbs_continuum(cube: np.ndarray, lowest: np.ndarray, noise: CubeNoise, config: SpectralConfig) -> np.ndarray:
    """Whether a channel lies far below zero: by its own noise, and beyond any negative baseline."""
    limit = config.continuum_sigmas * noise.quiet_map_k
    absorbs = lowest < -np.maximum(limit, config.continuum_floor_k)
    spectra = cube[:, absorbs] - np.fmin(noise.level_k, 0)[:, None]
    if spectra.size:
        ordered, finite = np.sort(spectra, axis=0), np.isfinite(spectra).sum(axis=0)
        quartile = ordered[finite // 4, np.arange(len(finite))]
        baseline = np.minimum(quartile + 0.7 * noise.quiet_map_k[absorbs], 0)
        limits = np.maximum(1, channel_excess(noise.channel_k))[:, None] * limit[absorbs]
        absorbs[absorbs] = (spectra - baseline < -np.maximum(limits, config.continuum_floor_k)).any(axis=0)
    return absorbs


def _thirds(cube: np.ndarray) -> list[np.ndarray]:
    return np.split(cube, [-(-len(cube) // 3), -(-2 * len(cube) // 3)])


def _plain_rms(cube: np.ndarray) -> np.ndarray:
    """The lowest of the rms values, about their means, of three equal thirds of each spectrum."""
    counts = np.array([np.isfinite(third).sum(axis=0) for third in _thirds(cube)])
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        variances = np.array([np.nanvar(third.astype(float), axis=0) for third in _thirds(cube)])
    return lowest_third(variances * counts, counts, 2)


def _by_band(cube: np.ndarray, config: SpectralConfig) -> tuple[np.ndarray, np.ndarray]:
    """sigma_obs from second differences in the quietest third, and that times the factor for its kind of band."""
    along = Along.gaussian(config.noise_fwhm_channels)
    lag = len(along.values) // 2
    difference = np.full_like(cube, np.nan)
    difference[lag:-lag] = cube[lag:-lag] - (cube[: -2 * lag] + cube[2 * lag :]) / 2

    def totals(values: np.ndarray) -> np.ndarray:
        return np.array(
            [third.sum(axis=0, dtype=float) for third in _thirds(np.where(np.isnan(difference), 0, values))]
        )

    counts = totals(np.ones(1, np.float32))
    sigma = lowest_third(totals(difference**2) / max(along.difference_variance(lag), LEAST_NOISE_K), counts, 1)
    has_empty_third = (totals(cube) < EMPTY_SIGMAS * sigma * counts).any(axis=0)
    return sigma, sigma * np.where(has_empty_third, config.empty_band_scale, config.filled_band_scale)
