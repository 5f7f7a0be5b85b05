"""What a telescope does to a training sky: its sampling, its beam, its noise and its blanks."""

import numpy as np
from scipy import fft, ndimage

from hisadask.finders.deep.training_range import BEAM_ARCMIN, BEAM_PIXELS, CHANNEL_KMS
from hisadask.sampling import FWHM_PER_SIGMA, Sampling
from hisadask.validation.skies.backgrounds import beam_amplitude, synthesis_amplitude
from hisadask.validation.skies.fields import Turbulence, log_uniform, spatial_frequency


def draw_sampling(rng: np.random.Generator, thinning: int) -> Sampling:
    """A beam, and the pixels and channels of the network's own grid, or pixels so many times as wide."""
    beam_arcmin = 1.0 if rng.uniform() < 0.4 else log_uniform(rng, *BEAM_ARCMIN)
    beam_pixels = rng.uniform(1.55, 1.9) if rng.uniform() < 0.4 else log_uniform(rng, *BEAM_PIXELS)
    pixel_y, pixel_x = thinning * beam_arcmin / beam_pixels * rng.uniform(0.92, 1.08, 2)
    channel_kms = 0.82 if rng.uniform() < 0.4 else log_uniform(rng, *CHANNEL_KMS)
    return Sampling(float(pixel_y), float(pixel_x), channel_kms, beam_arcmin)


def in_beams(sampling: Sampling) -> Sampling:
    """The same grid, on which an arcminute stands for a beam. The network knows no other angle."""
    beam = sampling.beam_arcmin
    return Sampling(sampling.pixel_y_arcmin / beam, sampling.pixel_x_arcmin / beam, sampling.channel_kms, 1.0)


def along_velocity(cube: np.ndarray, fwhm_channels: float, mode: str) -> np.ndarray:
    """A cube smoothed by a Gaussian."""
    return (_smoothing(len(cube), fwhm_channels, mode) @ cube.reshape(len(cube), -1)).reshape(cube.shape)


def through_beam(cube: np.ndarray, sampling: Sampling, response_channels: float) -> np.ndarray:
    """A cube smoothed by the beam and by the channels' response."""
    beam_y, beam_x = sampling.pixels(sampling.beam_arcmin)
    smoothed = _smoothing(cube.shape[1], beam_y, "nearest") @ cube @ _smoothing(cube.shape[2], beam_x, "nearest").T
    return along_velocity(smoothed, response_channels, "nearest")


def _smoothing(length: int, fwhm: float, mode: str) -> np.ndarray:
    """The matrix of a Gaussian filter. On axes this short, a product with it is faster than the filter."""
    return ndimage.gaussian_filter(np.eye(length, dtype=np.float32), (fwhm / FWHM_PER_SIGMA, 0), mode=mode)


def draw_noise(rng: np.random.Generator, sampling: Sampling, noise_k: float, brightness: np.ndarray) -> np.ndarray:
    """Noise with any correlation up to a beam and 3 channels, which may vary by brightness, place and channel."""
    shape = brightness.shape
    amplitude = synthesis_amplitude if rng.uniform() < 0.5 else beam_amplitude
    width_arcmin = sampling.beam_arcmin * (rng.uniform(0.85, 1.25) if rng.uniform() < 0.8 else rng.uniform(0.1, 0.85))
    transfer = amplitude(width_arcmin)(spatial_frequency(shape[1:], sampling))[:, : shape[2] // 2 + 1]
    noise = fft.irfft2(fft.rfft2(rng.standard_normal(shape, np.float32)) * transfer.astype(np.float32), shape[1:])
    fwhm_channels = rng.choice([0.1, rng.uniform(1.3, 1.9), rng.uniform(1.3, 1.9), rng.uniform(0.5, 3)])
    noise = along_velocity(noise, fwhm_channels, "wrap")
    noise *= noise_k / noise.std()

    growth = rng.uniform(0.5, 1.2) if rng.uniform() < 0.6 else 0.0
    noise *= (1 + np.float32(growth / 100) * np.maximum(brightness, 0)) / np.float32(1 + 0.3 * growth)
    if rng.uniform() < 0.3:
        gain = Turbulence(shape[1:], sampling, -6, 100 * sampling.beam_arcmin).draw(rng)
        noise *= np.exp(np.float32(rng.uniform(0.1, 0.5)) * (gain - gain.mean()))
    if rng.uniform() < 0.1:
        noise[rng.integers(shape[0])] *= rng.uniform(1.5, 4)
    return noise


def blank(rng: np.random.Generator, sampling: Sampling, t_obs: np.ndarray) -> None:
    """Blank some of: ragged patches of sky, a few channels, an end of the band, and scattered voxels."""
    if rng.uniform() < 0.6:
        field = Turbulence(t_obs.shape[1:], sampling, rng.uniform(-6, -3), 60 * sampling.beam_arcmin).draw(rng)
        t_obs[:, field > np.quantile(field, rng.uniform(0.6, 0.98))] = np.nan
    if rng.uniform() < 0.55:
        t_obs[rng.integers(t_obs.shape[0], size=rng.integers(1, 4))] = np.nan
    if rng.uniform() < 0.3:
        t_obs[: rng.integers(4, 20)] = np.nan
    if rng.uniform() < 0.2:
        t_obs[rng.random(t_obs.shape, np.float32) < 0.01] = np.nan
