"""Each feature's line: the mean observed spectrum of its deeper sight lines, fitted by a Gaussian on a parabola.

The fit takes the observed brightness alone, so an error in T_U does not enter it. A sight line counts by the square of
its integrated absorption and is centred on its own velocity. What the faint rim still dilutes is put back as for a
uniform disk. The sums add up across columns and mosaics.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import chndtr

from hisadask.features.statistics import Partial, Voxels
from hisadask.jit import kernel
from hisadask.sampling import FWHM_PER_SIGMA, Sampling

SAMPLES = 41
"""Of a mean spectrum, about 0.6 km/s or one channel apart."""
WINDOW_FWHM, WINDOW_KMS, LEAST_BEAMS, STEPS = 1.6, 1.5, 1.5, 10
AREA_PER_FWHM2, CORRELATED_CHANNELS = math.pi / (2 * math.log(2)), 2.3
"""Noise that is smoothed by a Gaussian is correlated over this many square FWHM; and over this many channels."""


class Lines(NamedTuple):
    """For each feature, in K, km/s and square arcmin. ``is_fitted`` is false where a moment stands in."""

    depth: np.ndarray
    depth_error: np.ndarray
    fwhm: np.ndarray
    fwhm_error: np.ndarray
    t_u: np.ndarray
    area: np.ndarray
    is_fitted: np.ndarray


def sample_kms(sampling: Sampling) -> float:
    """The step of the mean spectra."""
    return sampling.channel_kms * max(1, round(sampling.channels(0.6)))


def line_reach(sampling: Sampling) -> int:
    """How many channels from a feature's voxels its mean spectrum reads."""
    return math.ceil(SAMPLES // 2 * sampling.channels(sample_kms(sampling))) + 1


def rough_noise_k(t_obs: np.ndarray, sampling: Sampling) -> float:
    """The noise of a block that has no map of it, from second differences two beams apart in the brightest map."""
    image, lag = (
        t_obs[np.nansum(t_obs, axis=(1, 2)).argmax()],
        max(1, round(sampling.pixels(2 * sampling.beam_arcmin)[1])),
    )
    differences = abs(image[:, : -2 * lag] - 2 * image[:, lag:-lag] + image[:, 2 * lag :])
    known = differences[np.isfinite(differences)]
    return float(1.4826 * np.median(known) / math.sqrt(6)) if known.size else math.nan


def line_sums(
    voxels: Voxels, t_obs: np.ndarray, noise_k: np.ndarray, origin: tuple[int, ...], sampling: Sampling, step_kms: float
) -> Partial:
    """The sums of a block's features, by rising label. ``t_obs`` and the map ``noise_k`` begin at ``origin``."""
    feature = np.cumsum(np.bincount(voxels.label, minlength=1) > 0)[voxels.label] - 1
    pixel = (voxels.y.astype(np.int64) - origin[1]) * t_obs.shape[2] + (voxels.x.astype(np.int64) - origin[2])
    pairs, first, pair = np.unique(feature * noise_k.size + pixel, return_index=True, return_inverse=True)
    feature, pixel = np.divmod(pairs, noise_k.size)
    depth = np.bincount(pair, voxels.depth)
    centre = np.bincount(pair, voxels.depth * voxels.channel) / depth

    integral, area, count = depth * sampling.channel_kms, voxels.pixel_arcmin2[first], feature.max(initial=-1) + 1
    sums = {f"line_power_{power}": np.bincount(feature, area * integral**power, count) for power in (2, 3, 4)}
    sums["line_noise"] = np.bincount(feature, area * integral**2 * noise_k.ravel()[pixel], count)
    offsets = (np.arange(SAMPLES) - SAMPLES // 2) * sampling.channels(step_kms) * (-1 if sampling.flipped[0] else 1)
    stack = stacked(t_obs, pixel, np.rint(centre) - origin[0], feature, area * integral**2, offsets)
    return sums | {"line_spectrum": stack[0], "line_cover": stack[1]}


def stacked(
    t_obs: np.ndarray,
    pixel: np.ndarray,
    centre: np.ndarray,
    feature: np.ndarray,
    weight: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    """Weighted sums of the spectra of some pixels, and of their weights, as (2, feature, offset from the centre)."""
    stack = np.zeros((2, feature.max(initial=-1) + 1, len(offsets)))
    spectra = np.ascontiguousarray(t_obs, np.float32).reshape(len(t_obs), -1)
    _stack(spectra, pixel, centre, feature, weight, offsets, stack)
    return stack


def fit_lines(sums: Partial, sampling: Sampling) -> Lines:
    """Fit the features that cover a beam or two. For the rest, and where the fit fails, moments stand in."""
    delta_v, weights = sums["depth_delta_v"] / sums["depth"], sums["line_power_2"]
    deep_integral = sums["line_power_3"] / weights
    area, beam_area = sums["depth_area"] / deep_integral, sampling.beam_arcmin**2
    kept_share = np.interp(area / beam_area, *_rim_dilution())
    independent = np.maximum(1, weights**2 / sums["line_power_4"] / (AREA_PER_FWHM2 * beam_area))
    noise_k = sums["line_noise"] / weights / np.sqrt(independent)

    depth = deep_integral / (1.064 * delta_v)
    fitted = np.array([depth, delta_v, sums["t_u"] / sums["n_voxels"], np.hypot(noise_k, 0.3 * depth), 0.4 * delta_v])
    is_fitted, chosen = np.zeros(len(depth), bool), np.flatnonzero(area >= LEAST_BEAMS * beam_area)
    if len(chosen):
        cover = sums["line_cover"][chosen]
        spectra = np.where(
            cover > 0.5 * weights[chosen, None], sums["line_spectrum"][chosen] / np.maximum(cover, 1e-30), np.nan
        )
        values, good = _fit(spectra, depth[chosen], delta_v[chosen], noise_k[chosen], sample_kms(sampling))
        fitted[:, chosen[good]], is_fitted[chosen[good]] = values[:, good], True
    depth, fwhm, t_u, depth_error, fwhm_error = fitted
    return Lines(-depth / kept_share, depth_error / kept_share, fwhm, fwhm_error, t_u, area * kept_share, is_fitted)


@cache
def _rim_dilution() -> tuple[np.ndarray, np.ndarray]:
    """For uniform disks of 2 to 100 beams: the area that the weights give, and the share of the depth that is kept."""
    radius, sigma = np.geomspace(1, 50, 24)[:, None], 1 / FWHM_PER_SIGMA
    ring = (radius + 2) * (np.arange(600) + 0.5) / 600
    depth = chndtr((radius / sigma) ** 2, 2, (ring / sigma) ** 2)
    share = (ring * depth**3).sum(axis=1) / (ring * depth**2).sum(axis=1)
    return np.pi * radius[:, 0] ** 2 / share, share


def _fit(
    spectra: np.ndarray, depth: np.ndarray, fwhm: np.ndarray, noise_k: np.ndarray, step_kms: float
) -> tuple[np.ndarray, np.ndarray]:
    """Damped Gauss-Newton steps on T(v) = a + b v + c v^2 - A exp(-(v - v0)^2 / 2 sigma^2), for all at once.

    Returns (A, FWHM, T_U, the errors of the first two) as (5, feature), and which fits are sound.
    """
    velocity = (np.arange(SAMPLES) - SAMPLES // 2) * step_kms
    window = np.maximum(WINDOW_FWHM * fwhm + WINDOW_KMS, 4 * step_kms)[:, None]
    weight = np.clip((window - abs(velocity)) / step_kms + 1, 0, 1) * np.isfinite(spectra)
    observed, powers = np.nan_to_num(spectra), (velocity / window)[..., None] ** np.arange(3)
    amplitude, centre, log_sigma = depth.copy(), np.zeros(len(depth)), np.log(fwhm / FWHM_PER_SIGMA)
    for _ in range(STEPS):
        sigma = np.exp(log_sigma)[:, None]
        offset = (velocity - centre[:, None]) / sigma
        line = np.exp(-0.5 * offset**2)
        slopes = -amplitude[:, None] * line * offset
        design = np.concatenate([np.stack([-line, slopes / sigma, slopes * offset], axis=-1), powers], axis=-1)
        weighted = (design * weight[..., None]).swapaxes(1, 2)
        covariance = np.linalg.inv(weighted @ design + 1e-6 * np.eye(6))
        solution = (covariance @ (weighted @ observed[..., None]))[..., 0]
        amplitude = np.maximum(solution[:, 0], 0.1 * depth)
        centre += np.clip(0.8 * solution[:, 1], -step_kms / 2, step_kms / 2)
        log_sigma += np.clip(0.8 * solution[:, 2], -0.2, 0.2)

    residual, samples = observed - (design @ solution[..., None])[..., 0], weight.sum(axis=1)
    scatter_k = np.sqrt((weight * residual**2).sum(axis=1) / np.maximum(1, samples - 6))
    error_k, width = (
        np.maximum(noise_k * math.sqrt(CORRELATED_CHANNELS / 1.5), scatter_k),
        np.exp(log_sigma) * FWHM_PER_SIGMA,
    )
    t_u = (solution[:, 3:] * (centre[:, None] / window) ** np.arange(3)).sum(axis=1)
    depth_error, width_error = (
        error_k * np.sqrt(abs(covariance[:, 0, 0])),
        error_k * np.sqrt(abs(covariance[:, 2, 2])) * width,
    )
    has_settled = (abs(solution[:, 2]) < 0.02) & (samples >= 7) & (abs(centre) < fwhm)
    is_sound = has_settled & (width < 1.2 * window[:, 0]) & (width > 0.7 * step_kms) & (amplitude > 2 * depth_error)
    return np.array([amplitude, width, t_u, depth_error, width_error]), is_sound


@kernel
def _stack(
    spectra: np.ndarray,
    pixel: np.ndarray,
    centre: np.ndarray,
    feature: np.ndarray,
    weight: np.ndarray,
    offsets: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[:, feature, s] += weight (T, 1), with T = spectra[centre + offsets[s], pixel] where that is finite."""
    for pair in range(len(pixel)):
        for sample in range(len(offsets)):
            channel = int(np.floor(centre[pair] + offsets[sample] + 0.5))
            if 0 <= channel < len(spectra) and not np.isnan(spectra[channel, pixel[pair]]):
                out[0, feature[pair], sample] += weight[pair] * spectra[channel, pixel[pair]]
                out[1, feature[pair], sample] += weight[pair]
