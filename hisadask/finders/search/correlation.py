"""How a cube's noise is correlated, along velocity and across the sky.

The trick: noise is correlated along each axis independently, and emission is smooth along both. So a second
difference across the sky leaves the noise's own correlation along velocity, and one along velocity leaves that across
the sky. Baselines drop out of both.
"""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np

from hisadask.sampling import Sampling

USUAL_FWHM_CHANNELS = 1.6
CHANNEL_LAGS, LEAST_SAMPLES, DIGITS = 6, 400, 2


def gaussian_correlation(lag: np.ndarray | float, fwhm: float) -> np.ndarray:
    """Correlation at ``lag`` of white noise smoothed by a Gaussian of that FWHM."""
    return np.exp(-2 * math.log(2) * (np.asarray(lag) / max(fwhm, 1e-6)) ** 2)


def difference_lag(fwhm: float) -> int:
    """The lag of a second difference that reaches past most of the noise's correlation."""
    return max(1, math.ceil(1.25 * fwhm - 1e-6))


@dataclass(frozen=True)
class Along:
    """The correlation along one axis at lags of 1, 2, ... voxels; 0 beyond them."""

    values: tuple[float, ...]

    @classmethod
    def gaussian(cls, fwhm: float) -> "Along":
        """That of white noise smoothed by a Gaussian."""
        return cls(tuple(gaussian_correlation(np.arange(1, 2 * difference_lag(fwhm) + 1), fwhm).tolist()))

    def at(self, lag: int) -> float:
        """The correlation at one lag."""
        return self.values[lag - 1] if lag <= len(self.values) else 0.0

    @property
    def fwhm(self) -> float:
        """The Gaussian smoothing whose correlation falls through a half at the same lag.

        >>> round(Along.gaussian(3.3).fwhm, 2)
        3.3
        """
        exponents = np.sqrt(-np.log2(np.clip([1.0, *self.values, 0.0], 1e-6, 1)))  # linear in the lag for a Gaussian
        return math.sqrt(2) * float(np.interp(1, np.maximum.accumulate(exponents), np.arange(len(exponents))))

    def difference_variance(self, lag: int) -> float:
        """The variance of O(k) - (O(k - lag) + O(k + lag)) / 2 for unit noise."""
        return max(0.0, 1.5 - 2 * self.at(lag) + 0.5 * self.at(2 * lag))


@dataclass(frozen=True)
class Correlation:
    """The noise's correlation along each axis."""

    velocity: Along
    y: Along
    x: Along

    @classmethod
    def assumed(cls, sampling: Sampling) -> "Correlation":
        """Over the beam and 1.6 channels, as in the paper's models."""
        return cls(Along.gaussian(USUAL_FWHM_CHANNELS), *map(Along.gaussian, sampling.pixels(sampling.beam_arcmin)))

    def box_ratio(self, box: tuple[int, int]) -> float:
        """The noise of the mean of a box of pixels, over that of one pixel.

        >>> round(Correlation.assumed(Sampling()).box_ratio((15, 15)), 2)
        0.3
        """
        variance = 1.0
        for side, along in zip(box, (self.y, self.x), strict=True):
            variance *= gaussian_correlation(np.subtract.outer(np.arange(side), np.arange(side)), along.fwhm).mean()
        return math.sqrt(variance)


def measure_correlation(box: np.ndarray, sampling: Sampling) -> Correlation:
    """Measure a (velocity, y, x) part of a cube. What is too small or blank to measure is assumed.

    Each value is a median over the quietest third of the channels, so neither a bad channel nor a cloud moves it.
    """
    assumed, beam_y, beam_x = Correlation.assumed(sampling), *sampling.pixels(sampling.beam_arcmin)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of blank maps
        across_sky = _second_difference(box, 2, difference_lag(beam_x))
        across_sky = across_sky.reshape(len(box), across_sky.shape[1] * across_sky.shape[2])
        variance = _mean_products(across_sky, across_sky)
        if not (variance > 0).any():
            return assumed
        quiet = np.flatnonzero((variance > 0) & (variance <= np.quantile(variance[variance > 0], 0.35)))
        velocity = _along_velocity(across_sky, variance, quiet) or assumed.velocity

        along_velocity = _second_difference(box, 0, 2)[np.unique(np.clip(quiet, 2, len(box) - 3)) - 2]
        x, plateau = _along_rows(along_velocity, beam_x, 0.0)
        y, _ = _along_rows(along_velocity.swapaxes(1, 2), beam_y, plateau)
    measured = replace(assumed, velocity=velocity, x=x or assumed.x)
    return replace(measured, y=y or (x if x and round(beam_y / beam_x, 1) == 1 else assumed.y))


def _second_difference(cube: np.ndarray, axis: int, lag: int) -> np.ndarray:
    turned = cube.swapaxes(0, axis)
    return (turned[lag:-lag] - (turned[: -2 * lag] + turned[2 * lag :]) / 2).swapaxes(0, axis)


def _mean_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each channel, the mean of the finite products; NaN where there are few."""
    products = (first * second).reshape(len(first), math.prod(first.shape[1:]))
    counts = np.isfinite(products).sum(axis=1)
    return np.where(counts >= LEAST_SAMPLES, np.nansum(products, axis=1, dtype=float) / np.maximum(counts, 1), np.nan)


def _along_velocity(maps: np.ndarray, variance: np.ndarray, quiet: np.ndarray) -> Along | None:
    values = []
    for lag in range(1, CHANNEL_LAGS + 1):
        first = np.union1d(quiet, quiet - lag)
        first = first[(first >= 0) & (first + lag < len(maps))]
        covariance = _mean_products(maps[first], maps[first + lag])
        values.append(np.nanmedian(covariance / np.sqrt(variance[first] * variance[first + lag])))
    return _rounded(np.nan_to_num(values)) if np.isfinite(values[0]) else None


def _along_rows(maps: np.ndarray, beam_pixels: float, least_plateau: float) -> tuple[Along | None, float]:
    """1 - (mean square step at a lag) / (its plateau), along the last axis; and that plateau."""

    def mean_square_step(lag: int) -> np.ndarray:
        step = maps[..., lag:] - maps[..., :-lag]
        return _mean_products(step, step)

    along, width, plateau = None, beam_pixels, np.zeros(1)
    for _ in range(2):  # again further out, if the noise proves to be smoother than the beam
        far = 2 * difference_lag(width)
        reached = np.nanmean([mean_square_step(lag) for lag in (far - far // 6, far, far + far // 6 + 1)], axis=0)
        if not (reached > 0).any():
            flat = least_plateau > 0 and (reached == 0).any()
            return Along((1.0,) * far) if flat else along, 0.0
        plateau = reached
        along = _rounded([np.nanmedian(1 - mean_square_step(lag) / plateau) for lag in range(1, far + 1)])
        if along.fwhm < 1.25 * width:
            break
        width = 1.2 * along.fwhm
    return along, float(np.nanmedian(plateau))


def _rounded(values: list | np.ndarray) -> Along:
    return Along(tuple((np.round(values, DIGITS) + 0.0).tolist()))
