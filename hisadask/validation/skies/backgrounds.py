"""Model emission and noise (section 3.2.2), made one channel at a time."""

from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline

from hisadask.finders.search.filters import gaussian_taps
from hisadask.sampling import FWHM_PER_SIGMA, Sampling
from hisadask.validation.skies.absorbers import power_law
from hisadask.validation.skies.fields import spatial_frequency
from hisadask.validation.skies.portable import exp, product

COMPONENT_FWHM_ARCMIN, COMPONENT_FWHM_KMS, COMPONENT_PEAK_K = (20.0, 120.0), (8.0, 20.0), (1.0, 20.0)
FIELD_SPACING_ARCMIN = 112.0


def draw_components(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Angular FWHM (arcmin), line FWHM (km/s) and peak (K, before rescaling) of emission components.

    The printed upper limit of the peak, 20 K x V / V_max, is below the lower one for most components.
    Here the peak is drawn between 1 K and the larger of 1 K and that limit.
    """
    size, width = (power_law(rng, COMPONENT_FWHM_ARCMIN, -2, count), power_law(rng, COMPONENT_FWHM_KMS, -1, count))
    volume = (size / COMPONENT_FWHM_ARCMIN[1]) ** 2 * width / COMPONENT_FWHM_KMS[1]
    highest_k = np.maximum(COMPONENT_PEAK_K[0], COMPONENT_PEAK_K[1] * volume)
    return size, width, np.float_power(highest_k, rng.uniform(size=count))


class Emission:
    """A sum of Gaussian components, computed every 4' and interpolated."""

    def __init__(
        self,
        rng: np.random.Generator,
        count: int,
        shape: tuple[int, int, int],
        sampling: Sampling,
        envelope: np.ndarray,
        median_k: float,
    ) -> None:
        size, width, peak = draw_components(rng, count)
        centres = rng.uniform(-0.5, np.array(shape) - 0.5, (count, 3))
        sigma_v = sampling.channels(1) * width / FWHM_PER_SIGMA
        profiles, self._splines = [], []
        for axis, per_arcmin in enumerate(sampling.pixels(1), 1):
            nodes = np.linspace(-0.5, shape[axis] - 0.5, max(4, min(shape[axis], int(shape[axis] / per_arcmin / 4))))
            offset = (nodes - centres[:, axis, None]) / (per_arcmin * size[:, None] / FWHM_PER_SIGMA)
            profiles.append((exp(-0.5 * offset**2) * (abs(offset) < 6)).astype(np.float32))
            spline = CubicSpline(nodes, np.eye(len(nodes)))(np.arange(shape[axis]))
            self._splines.append(np.where(abs(spline) > 1e-9, spline, 0).astype(np.float32))
        self._coarse = np.empty((shape[0], profiles[0].shape[1], profiles[1].shape[1]), np.float32)
        for k in range(shape[0]):
            offset = (k - centres[:, 0]) / sigma_v
            near = np.flatnonzero(abs(offset) < 5)
            heights = (peak[near] * exp(-0.5 * offset[near] ** 2)).astype(np.float32)
            self._coarse[k] = product(profiles[0][near].T * heights, profiles[1][near])
        self._coarse *= (median_k / np.median(self._coarse[envelope > 0.5]) * envelope)[:, None, None]

    def channel(self, k: int) -> np.ndarray:
        """Brightness in K."""
        return product(self._splines[0], product(self._coarse[k], self._splines[1].T))


class RandomField:
    """A Gaussian random field of unit variance, with a given spatial spectrum and correlation in velocity.

    Each channel's white noise has a seed of its own, so any channel can be made first.
    """

    def __init__(
        self,
        seed: tuple[int, ...],
        shape: tuple[int, ...],
        amplitude: Callable[[np.ndarray], np.ndarray],
        fwhm_channels: float,
        sampling: Sampling,
    ) -> None:
        """``amplitude`` maps spatial frequency, in cycles per arcmin, to Fourier amplitude."""
        self._seed, self._shape = seed, shape
        transfer = amplitude(spatial_frequency(shape, sampling))
        transfer = transfer[:, : shape[1] // 2 + 1] / np.sqrt(np.mean(transfer**2))
        self._transfer = np.where(transfer > 1e-9, transfer, 0).astype(np.float32)
        taps = gaussian_taps(fwhm_channels)
        self._taps = taps / np.sqrt((taps**2).sum())
        self._white: dict[int, np.ndarray] = {}

    def channel(self, k: int) -> np.ndarray:
        """One map of the field."""
        self._white = {
            j: self._white[j]
            if j in self._white
            else np.random.default_rng((*self._seed, j)).standard_normal(self._shape, np.float32)
            for j in range(k, k + len(self._taps))
        }
        mixed = sum(tap * white for tap, white in zip(self._taps, self._white.values(), strict=True))
        return fft.irfft2(fft.rfft2(mixed) * self._transfer, self._shape)


def beam_amplitude(beam_arcmin: float) -> Callable[[np.ndarray], np.ndarray]:
    """The Fourier amplitude of a Gaussian beam."""
    return lambda frequency: exp(-2 * (np.pi * frequency * beam_arcmin / FWHM_PER_SIGMA) ** 2)


def synthesis_amplitude(beam_arcmin: float) -> Callable[[np.ndarray], np.ndarray]:
    """The Fourier amplitude of an interferometer's noise: flat, out to its longest baseline."""
    return lambda frequency: 1 / np.sqrt(1 + np.float_power(frequency * beam_arcmin / 0.6, 12))


def turbulent_amplitude(beam_arcmin: float) -> Callable[[np.ndarray], np.ndarray]:
    """A power spectrum of index -3, flat beyond 2 degrees, seen through the beam."""
    return lambda frequency: np.float_power(frequency**2 + 120.0**-2, -0.75) * beam_amplitude(beam_arcmin)(frequency)


def mosaic_weight(shape: tuple[int, ...], sampling: Sampling) -> np.ndarray:
    """Weights of a hexagonal mosaic: 1 at field centres, down to 0.39 between them."""
    y, x = (np.arange(shape[0])[:, None] * sampling.pixel_y_arcmin, np.arange(shape[1]) * sampling.pixel_x_arcmin)
    wavenumber = 4 * np.pi / (np.sqrt(3) * FIELD_SPACING_ARCMIN)
    waves = sum(np.cos(wavenumber * (y * np.cos(turn) + x * np.sin(turn))) for turn in np.arange(3) * 2 * np.pi / 3)
    return np.asarray(0.39 + 0.61 * (waves + 1.5) / 4.5, np.float32)
