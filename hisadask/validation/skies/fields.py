"""Gaussian random maps for model skies."""

import math

import numpy as np
from scipy import fft

from hisadask.sampling import Sampling


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """A draw whose logarithm is uniform."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def offsets_arcmin(shape: tuple[int, ...], sampling: Sampling, centre: np.ndarray, turn_rad: float) -> np.ndarray:
    """(2, y, x): each pixel's offset from the ``centre`` (y, x), along a direction and across it."""
    y = (np.arange(shape[0])[:, None] - centre[0]) * sampling.pixel_y_arcmin
    x = (np.arange(shape[1]) - centre[1]) * sampling.pixel_x_arcmin
    cosine, sine = math.cos(turn_rad), math.sin(turn_rad)
    return np.array([x * cosine + y * sine, y * cosine - x * sine], np.float32)


def spatial_frequency(shape: tuple[int, ...], sampling: Sampling) -> np.ndarray:
    """Cycles per arcmin at each point of a map's full Fourier plane."""
    along_y = fft.fftfreq(shape[0], sampling.pixel_y_arcmin)
    along_x = fft.fftfreq(shape[1], sampling.pixel_x_arcmin)
    return np.hypot(along_y[:, None], along_x)


class Turbulence:
    """Maps cut from a boundless field of unit variance, with power (k^2 + 1 / outer^2)^(index / 2).

    The strength of small structure therefore does not depend on the size of the map. The variance of the
    scales that the map cannot hold goes into its mean.
    """

    def __init__(self, shape: tuple[int, ...], sampling: Sampling, index: float, outer_arcmin: float) -> None:
        area_arcmin2 = shape[0] * shape[1] * sampling.pixel_y_arcmin * sampling.pixel_x_arcmin
        whole_plane = 2 * np.pi * outer_arcmin ** (-index - 2) / (-index - 2)
        power = np.float_power(spatial_frequency(shape, sampling) ** 2 + outer_arcmin**-2, index / 2)
        variance = power / (area_arcmin2 * whole_plane)
        variance[0, 0] = 0
        variance[0, 0] = max(0.0, 1 - variance.sum())

        self._shape = shape
        self._transfer = np.sqrt(variance[:, : shape[1] // 2 + 1] * variance.size).astype(np.float32)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """One map (y, x)."""
        white = rng.standard_normal(self._shape, np.float32)
        return fft.irfft2(fft.rfft2(white) * self._transfer, self._shape)
