"""The skies of the training recipe. They are made on their own grid, and no real data enter them.

These decide what a network takes for absorption, so they are broad in all that is *not* absorption: arms with gaps
between them, narrow emission, dips that span the map, turbulence, continuum, artefacts, uneven noise and blanks.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from hisadask.finders.deep.training_range import BEAM_ARCMIN, BEAM_PIXELS, CHANNEL_KMS, NOISE_K
from hisadask.sampling import FWHM_PER_SIGMA, Sampling
from hisadask.validation.skies.artefacts import FORMS, CleanSky, draw_artefacts
from hisadask.validation.skies.backgrounds import beam_amplitude, synthesis_amplitude
from hisadask.validation.skies.continuum import NeutralGas, draw_continuum
from hisadask.validation.skies.fields import Turbulence, log_uniform, spatial_frequency
from hisadask.validation.skies.physical import GasMaps
from workflows.training.emission import SHAPE, STREAM, fluid_gas, folded, layered_gas, wandering_profile

FAMILIES = ("layered", "fluid", "profiles", "smooth", "layered", "fluid", "smooth", "layered", "fluid", "profiles")
"""The skies take these in turn: gas of random fields; simulated gas; rows of line profiles; and sums of a few lines."""
SPOILT_SHARE = 0.06
"""Of the skies, so many have continuum sources, and so many have artefacts. More teach a doubt of all deep clouds."""
ROW_SHAPE = (16, 128)
"""The strip of sky from which a row of profiles is taken."""


class Example(NamedTuple):
    """Cubes (velocity, y, x) in K: as observed, without noise or absorption, and the true delta_t."""

    t_obs: np.ndarray
    t_u: np.ndarray
    delta_t: np.ndarray
    channel_kms: float


def family_of(number: int) -> str:
    """The family of one sky."""
    return FAMILIES[number % len(FAMILIES)]


def training_sky(seed: int, number: int) -> Example:
    """One sky."""
    rng, family = np.random.default_rng((STREAM, seed, number)), family_of(number)
    sampling, has_gas = _sampling(rng), family in ("layered", "fluid")
    is_quiet = rng.uniform() < (0.4 if family == "smooth" else 0.2)
    noise_k = log_uniform(rng, NOISE_K[0], 1.5) if is_quiet else log_uniform(rng, 1.5, NOISE_K[1])
    brightness, delta_t, stopped = _gas(rng, sampling, family, seed)

    if rng.uniform() < (0.4 if family == "smooth" else 0.1):
        brightness += _added_turbulence(rng, sampling) * np.clip(brightness / 70, 0, 1)
    if rng.uniform() < (0.1 if has_gas else 0.25):
        brightness += _clouds(rng, int(rng.integers(2, 15)), brightness, sampling, 25.0)
    if rng.uniform() < 0.5:
        gain = _slopes(rng)
        brightness, delta_t = brightness * gain, delta_t * gain
    has_clouds = rng.uniform() < (0.2 if has_gas else 0.85)
    clouds = int(log_uniform(rng, *((1, 12) if has_gas else (3, 70)))) if has_clouds else 0
    deepest_k = 14.0 if is_quiet and rng.uniform() < 0.6 else 50.0
    absorbed = np.minimum(_clouds(rng, clouds, brightness, sampling, deepest_k), 0.8 * np.maximum(brightness, 0))

    response = rng.uniform(0, 2.0) if rng.uniform() < 0.7 else 0.0
    sigmas = np.array([response, *sampling.pixels(sampling.beam_arcmin)]) / FWHM_PER_SIGMA
    brightness = ndimage.gaussian_filter(brightness - absorbed, sigmas, mode="nearest", truncate=3)
    delta_t = ndimage.gaussian_filter(delta_t - absorbed, sigmas, mode="nearest", truncate=3)
    noise = _noise(rng, sampling, noise_k, brightness)
    t_obs, spectrum_k = brightness + noise, brightness.mean(axis=(1, 2), dtype=float)
    if rng.uniform() < SPOILT_SHARE:
        if not has_gas:
            neutral = NeutralGas(rng, spectrum_k, SHAPE[1:], sampling)
            stopped = np.array([neutral.stopped(k, image) for k, image in enumerate(brightness)])
        sources_k = draw_continuum(rng, SHAPE[1:], sampling).with_sidelobes_k
        t_obs -= (sources_k - np.median(sources_k)) * ndimage.gaussian_filter(stopped, sigmas, truncate=3)
    if rng.uniform() < SPOILT_SHARE:
        forms = rng.choice(list(FORMS), rng.integers(1, 4), replace=False)
        spoil = draw_artefacts(CleanSky(rng, SHAPE[1:], sampling, spectrum_k), forms)
        t_obs = np.array([spoil(k, t_obs[k], noise[k]) for k in range(SHAPE[0])], np.float32)
    if rng.uniform() < 0.22:
        _blank(rng, sampling, t_obs)
    return Example(t_obs, brightness - delta_t, delta_t, sampling.channel_kms)


def _sampling(rng: np.random.Generator) -> Sampling:
    beam_arcmin = 1.0 if rng.uniform() < 0.4 else log_uniform(rng, *BEAM_ARCMIN)
    beam_pixels = rng.uniform(1.55, 1.9) if rng.uniform() < 0.4 else log_uniform(rng, *BEAM_PIXELS)
    pixel_y, pixel_x = beam_arcmin / beam_pixels * rng.uniform(0.92, 1.08, 2)
    channel_kms = 0.82 if rng.uniform() < 0.4 else log_uniform(rng, *CHANNEL_KMS)
    return Sampling(float(pixel_y), float(pixel_x), channel_kms, beam_arcmin)


def _gas(rng: np.random.Generator, sampling: Sampling, family: str, seed: int) -> GasMaps:
    """Cubes before the beam. One sky of gas in eight is a null twin."""
    if family == "layered":
        return layered_gas(rng, sampling, absorbing=rng.uniform() < 7 / 8)
    if family == "fluid":
        return fluid_gas(rng, sampling, seed, absorbing=rng.uniform() < 7 / 8)
    if family == "profiles" and rng.uniform() < 0.7:
        brightness = layered_gas(rng, sampling, False, ROW_SHAPE).brightness
    else:
        brightness = wandering_profile(rng, sampling)
    if family == "profiles":
        brightness = folded(rng, sampling, brightness)
    return GasMaps(brightness, np.zeros_like(brightness), np.zeros_like(brightness))


def _slopes(rng: np.random.Generator) -> np.ndarray:
    """A smooth factor that does not wrap round the map as the turbulence does, so that emission slopes at its edges."""
    y, x = np.mgrid[-1 : 1 : SHAPE[1] * 1j, -1 : 1 : SHAPE[2] * 1j]
    weights = rng.uniform(0.05, 0.3) * rng.normal([0, 0, -0.6, -0.6], [1, 1, 0.6, 0.6])
    gain = np.exp(np.tensordot(weights, [y, x, y**2, x**2], 1))
    return (gain / np.percentile(gain, 70)).astype(np.float32)


def _added_turbulence(rng: np.random.Generator, sampling: Sampling) -> np.ndarray:
    """Structure with as many dips as peaks."""
    field = Turbulence(SHAPE[1:], sampling, rng.uniform(-4.6, -2.6), log_uniform(rng, 25, 300))
    maps = np.stack([field.draw(rng) for _ in range(SHAPE[0])])
    sigma = sampling.channels(log_uniform(rng, 2, 10)) / FWHM_PER_SIGMA
    smoothed = ndimage.gaussian_filter1d(maps, sigma, axis=0, mode="wrap")
    return smoothed * np.float32(log_uniform(rng, 2, 12) * np.sqrt(2 * np.sqrt(np.pi) * sigma))


def _clouds(
    rng: np.random.Generator, count: int, brightness: np.ndarray, sampling: Sampling, deepest_k: float
) -> np.ndarray:
    """Disks, filaments and ragged or soft blobs with Gaussian lines, as a positive cube in K."""
    cube = np.zeros(SHAPE, np.float32)
    if not count:
        return cube
    y, x = np.indices(SHAPE[1:], np.float32)
    ragged = Turbulence(SHAPE[1:], sampling, -3.2, 20 * sampling.beam_arcmin).draw(rng)
    bright = np.maximum(brightness.mean(axis=(1, 2), dtype=float), 1) ** 3
    for _ in range(count):
        radius = log_uniform(rng, 0.5, 9) if rng.uniform() < 0.88 else log_uniform(rng, 8, 36)
        length = log_uniform(rng, 3, 50) if radius < 8 and rng.uniform() < 0.2 else 0.0
        angle = rng.uniform(0, np.pi)
        dy, dx = y - rng.uniform(0, SHAPE[1]), x - rng.uniform(0, SHAPE[2])
        along, across = dy * np.sin(angle) + dx * np.cos(angle), dy * np.cos(angle) - dx * np.sin(angle)
        distance = np.hypot(np.maximum(abs(along) - length, 0), across)
        irregular = rng.uniform() < 0.4
        if irregular:
            distance *= np.exp(rng.uniform(0, 0.5) * ragged)
        edge = rng.uniform(1, 1.5 * radius + 1) if irregular else 1.0
        footprint = np.clip((radius - distance) / edge + 0.5, 0, 1)

        rows, columns = np.nonzero(footprint)
        centre = rng.choice(SHAPE[0], p=bright / bright.sum()) + rng.uniform(-0.5, 0.5)
        centre += irregular * sampling.channels(rng.normal(0, 0.7)) * along[rows, columns] / (radius + length)
        sigma = sampling.channels(log_uniform(rng, 0.7, 11)) / FWHM_PER_SIGMA
        widened = np.hypot(sigma, 12**-0.5)
        line = np.exp(np.maximum(-0.5 * ((np.arange(SHAPE[0])[:, None] - centre) / widened) ** 2, -30))
        if irregular:
            tau = log_uniform(rng, 0.2, 3)
            line = np.expm1(-tau * line) / np.expm1(-tau)
        cube[:, rows, columns] += rng.uniform(0.04, 1) * deepest_k * sigma / widened * footprint[rows, columns] * line
    return cube


def _noise(rng: np.random.Generator, sampling: Sampling, noise_k: float, brightness: np.ndarray) -> np.ndarray:
    """Noise with any correlation up to a beam and 3 channels, which may vary by brightness, place and channel."""
    amplitude = synthesis_amplitude if rng.uniform() < 0.5 else beam_amplitude
    width_arcmin = sampling.beam_arcmin * (rng.uniform(0.85, 1.25) if rng.uniform() < 0.8 else rng.uniform(0.1, 0.85))
    transfer = amplitude(width_arcmin)(spatial_frequency(SHAPE[1:], sampling))[:, : SHAPE[2] // 2 + 1]
    noise = fft.irfft2(fft.rfft2(rng.standard_normal(SHAPE, np.float32)) * transfer.astype(np.float32), SHAPE[1:])
    fwhm_channels = rng.choice([0.1, rng.uniform(1.3, 1.9), rng.uniform(1.3, 1.9), rng.uniform(0.5, 3)])
    noise = ndimage.gaussian_filter1d(noise, fwhm_channels / FWHM_PER_SIGMA, axis=0, mode="wrap")
    noise *= noise_k / noise.std()

    growth = rng.uniform(0.5, 1.2) if rng.uniform() < 0.6 else 0.0
    noise *= (1 + np.float32(growth / 100) * np.maximum(brightness, 0)) / np.float32(1 + 0.3 * growth)
    if rng.uniform() < 0.3:
        gain = Turbulence(SHAPE[1:], sampling, -6, 100 * sampling.beam_arcmin).draw(rng)
        noise *= np.exp(np.float32(rng.uniform(0.1, 0.5)) * (gain - gain.mean()))
    if rng.uniform() < 0.1:
        noise[rng.integers(SHAPE[0])] *= rng.uniform(1.5, 4)
    return noise


def _blank(rng: np.random.Generator, sampling: Sampling, t_obs: np.ndarray) -> None:
    """Blank some of: ragged patches of sky, a few channels, an end of the band, and scattered voxels."""
    if rng.uniform() < 0.6:
        field = Turbulence(SHAPE[1:], sampling, rng.uniform(-6, -3), 60 * sampling.beam_arcmin).draw(rng)
        t_obs[:, field > np.quantile(field, rng.uniform(0.6, 0.98))] = np.nan
    if rng.uniform() < 0.55:
        t_obs[rng.integers(SHAPE[0], size=rng.integers(1, 4))] = np.nan
    if rng.uniform() < 0.3:
        t_obs[: rng.integers(4, 20)] = np.nan
    if rng.uniform() < 0.2:
        t_obs[rng.uniform(size=SHAPE) < 0.01] = np.nan
