"""The family of skies that the network is trained on. They are made on its own grid, and no real data enter them.

The family decides what the network takes for absorption, so it is broad in all that is *not* absorption: arms with
gaps between them, narrow emission, dips that span the map, turbulence, uneven noise and blanks.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from hisadask.deep.training_range import BEAM_ARCMIN, BEAM_PIXELS, CHANNEL_KMS, NOISE_K
from hisadask.sampling import FWHM_PER_SIGMA, Sampling
from hisadask.skies.backgrounds import beam_amplitude, synthesis_amplitude
from hisadask.skies.fields import Turbulence, spatial_frequency
from hisadask.skies.physical import Gas, Layers

SHAPE = (56, 96, 96)
STREAM = 2005
"""Part of every training seed, and of no model's, so that no test sky is ever trained on."""


class Example(NamedTuple):
    """Cubes (velocity, y, x) in K: as observed, without noise or absorption, and the true delta_t."""

    t_obs: np.ndarray
    t_u: np.ndarray
    delta_t: np.ndarray
    channel_kms: float


def training_sky(seed: int, number: int) -> Example:
    """One sky of the family."""
    rng = np.random.default_rng((STREAM, seed, number))
    beam_arcmin = 1.0 if rng.uniform() < 0.4 else _log_uniform(rng, *BEAM_ARCMIN)
    pixel_y, pixel_x = beam_arcmin / _log_uniform(rng, *BEAM_PIXELS) * rng.uniform(0.92, 1.08, 2)
    channel_kms = 0.82 if rng.uniform() < 0.3 else _log_uniform(rng, *CHANNEL_KMS)
    sampling = Sampling(pixel_y, pixel_x, channel_kms, beam_arcmin)
    noise_k = rng.uniform(1.5, 6.0) if rng.uniform() < 0.7 else _log_uniform(rng, *NOISE_K)
    velocity = np.arange(SHAPE[0], dtype=np.float32)[:, None, None] * np.float32(channel_kms)

    is_layered = rng.uniform() < 0.5
    if is_layered:
        brightness, delta_t = _layered_gas(rng, sampling, absorbing=rng.uniform() < 0.85)
        clouds = int(rng.integers(1, 12)) if rng.uniform() < 0.25 else 0
    else:
        brightness, delta_t = _wandering_profile(rng, sampling, velocity), np.zeros(SHAPE, np.float32)
        if rng.uniform() < 0.55:
            brightness = _folded(
                rng, sampling, brightness if rng.uniform() < 0.5 else _layered_gas(rng, sampling, absorbing=False)[0]
            )
        clouds = int(_log_uniform(rng, 3, 70)) if rng.uniform() < 0.85 else 0
    if rng.uniform() < (0.15 if is_layered else 0.25):
        brightness += _added_turbulence(rng, sampling) * np.clip(brightness / 70, 0, 1)
    if rng.uniform() < 0.25:
        brightness += _clouds(rng, int(rng.integers(2, 20)), brightness, sampling, 25.0)
    if rng.uniform() < 0.5:
        gain = _slopes(rng)
        brightness, delta_t = brightness * gain, delta_t * gain
    deepest_k = 50.0 if noise_k > 1 or rng.uniform() < 0.5 else 12.0
    absorbed = np.minimum(_clouds(rng, clouds, brightness, sampling, deepest_k), 0.8 * np.maximum(brightness, 0))

    response = rng.uniform(0, 2.0) if rng.uniform() < 0.7 else 0.0
    sigmas = np.array([response, *sampling.pixels(beam_arcmin)]) / FWHM_PER_SIGMA
    brightness = ndimage.gaussian_filter(brightness - absorbed, sigmas, mode="nearest", truncate=3)
    delta_t = ndimage.gaussian_filter(delta_t - absorbed, sigmas, mode="nearest", truncate=3)
    t_obs = brightness + _noise(rng, sampling, noise_k, brightness)
    if rng.uniform() < 0.25:
        _blank(rng, sampling, t_obs)
    return Example(t_obs, brightness - delta_t, delta_t, channel_kms)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _layered_gas(rng: np.random.Generator, sampling: Sampling, absorbing: bool) -> tuple[np.ndarray, np.ndarray]:
    """A stretch of a physical sky, whose every statistic is drawn from a wide range. Or its null twin."""
    band_kms = SHAPE[0] * sampling.channel_kms
    arms = int(np.clip(round(band_kms / rng.uniform(12, 36)), 1, 5))
    gas = Gas(
        layers=(4 * arms, min(60, 20 * arms)),
        arms=(arms, arms),
        arm_sigma_kms=(1.5, 6.0),
        peak_k=(75.0, 150.0),
        index=(-3.7, -2.7),
        outer_arcmin=_log_uniform(rng, 80, 800),
        warm_sigma_kms=(rng.uniform(1.3, 3), rng.uniform(4, 9)),
        warm_contrast=_log_uniform(rng, 0.1, 0.6),
        warm_centroid_kms=_log_uniform(rng, 0.7, 3.5),
        cold_share=rng.uniform(0.2, 1),
        spin_k=(rng.uniform(15, 40), rng.uniform(90, 200)),
        cold_sigma_kms=(0.6, 2.4),
        cold_tau=(0.07, rng.uniform(0.5, 1.8)),
        tau_index=rng.uniform(0, 2),
        cold_contrast=rng.uniform(0.3, 1.3),
        cold_cover=(0.02, rng.uniform(0.15, 0.65)),
        cold_centroid_kms=_log_uniform(rng, 0.4, 2.5),
        cold_outer_arcmin=_log_uniform(rng, 20, 220),
    )
    layers = Layers(rng, gas, SHAPE[1:], sampling, (0.05 * band_kms, 0.95 * band_kms))
    maps = [layers.channel(k * sampling.channel_kms, absorbing=absorbing) for k in range(SHAPE[0])]
    brightness, delta_t = np.stack(maps, axis=1)
    return brightness, delta_t


def _wandering_profile(rng: np.random.Generator, sampling: Sampling, velocity: np.ndarray) -> np.ndarray:
    """A plateau, a peak or a ragged sum of lines, whose parts drift in height and velocity across the map.

    Some have narrow gaps that span the map. Nothing in a cube tells those from a lack of gas.
    """
    band_kms = float(velocity.max())
    field = Turbulence(SHAPE[1:], sampling, rng.uniform(-5, -2.9), _log_uniform(rng, 30, 400))
    contrast, drift_kms = _log_uniform(rng, 0.01, 0.4), _log_uniform(rng, 0.1, 2.5)
    shared_kms = velocity - np.float32(_log_uniform(rng, 0.05, 2.5)) * field.draw(rng)

    def line(fwhm_kms: float, drift: float) -> np.ndarray:
        centre = np.float32(rng.uniform(0.1, 0.9) * band_kms) + np.float32(drift) * field.draw(rng)
        exponent = np.square(shared_kms - centre) * np.float32(-0.5 * (FWHM_PER_SIGMA / fwhm_kms) ** 2)
        return np.exp(np.maximum(exponent, np.float32(-30)))

    narrowest_kms = _log_uniform(rng, 2.5, 20)
    cube = np.zeros(SHAPE, np.float32)
    for _ in range(int(_log_uniform(rng, 1, 14))):
        fwhm_kms = _log_uniform(rng, narrowest_kms, 30)
        height = np.float32(rng.uniform(0.3, 1) * fwhm_kms**0.7) * np.exp(np.float32(contrast) * field.draw(rng))
        cube += height * line(fwhm_kms, drift_kms)
    cube /= cube.mean(axis=(1, 2)).max()
    if rng.uniform() < 0.35:
        cube += np.float32(_log_uniform(rng, 0.5, 6))
    elif rng.uniform() < 0.4:  # an opaque line has a flat top and steep sides
        cube = -np.expm1(np.float32(-rng.uniform(0.5, 4)) * cube)
    for _ in range(int(rng.integers(1, 3)) if rng.uniform() < 0.3 else 0):
        depth = np.float32(rng.uniform(0.05, 0.45)) * (1 + np.float32(contrast / 2) * field.draw(rng))
        cube *= 1 - depth * line(_log_uniform(rng, 1.5, 8), drift_kms / 4)
    return cube * np.float32(rng.uniform(75, 150) / cube.mean(axis=(1, 2)).max())


def _folded(rng: np.random.Generator, sampling: Sampling, emission: np.ndarray) -> np.ndarray:
    """One row of spectra, spread over the map along a random field. That makes holes and rims with sharp edges."""
    row = ndimage.gaussian_filter1d(emission[:, rng.integers(SHAPE[1])], rng.uniform(0.5, 4), axis=1)
    ripples = ndimage.gaussian_filter(rng.standard_normal(row.shape), (rng.uniform(0.6, 3), rng.uniform(3, 10)))
    row = row * (1 + rng.uniform(0, 0.06) * ripples / ripples.std())

    field = Turbulence(SHAPE[1:], sampling, rng.uniform(-4.6, -3.4), _log_uniform(rng, 50, 200))
    place = rng.uniform(0, SHAPE[2]) + _log_uniform(rng, 8, 45) * field.draw(rng)
    channel = np.arange(SHAPE[0])[:, None, None] + sampling.channels(rng.uniform(0, 1.5)) * field.draw(rng)
    spread = ndimage.map_coordinates(row, np.broadcast_arrays(channel, place), np.float32, order=1, mode="mirror")
    return spread * np.exp(np.float32(rng.uniform(0, 0.08)) * field.draw(rng))


def _slopes(rng: np.random.Generator) -> np.ndarray:
    """A smooth factor that does not wrap round the map as the turbulence does, so that emission slopes at its edges."""
    y, x = np.mgrid[-1 : 1 : SHAPE[1] * 1j, -1 : 1 : SHAPE[2] * 1j]
    weights = rng.uniform(0.05, 0.3) * rng.normal([0, 0, -0.6, -0.6], [1, 1, 0.6, 0.6])
    gain = np.exp(np.tensordot(weights, [y, x, y**2, x**2], 1))
    return (gain / np.percentile(gain, 70)).astype(np.float32)


def _added_turbulence(rng: np.random.Generator, sampling: Sampling) -> np.ndarray:
    """Structure with as many dips as peaks."""
    field = Turbulence(SHAPE[1:], sampling, rng.uniform(-4.6, -2.6), _log_uniform(rng, 25, 300))
    maps = np.stack([field.draw(rng) for _ in range(SHAPE[0])])
    sigma = sampling.channels(_log_uniform(rng, 2, 10)) / FWHM_PER_SIGMA
    smoothed = ndimage.gaussian_filter1d(maps, sigma, axis=0, mode="wrap")
    return smoothed * np.float32(_log_uniform(rng, 2, 12) * np.sqrt(2 * np.sqrt(np.pi) * sigma))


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
        radius = _log_uniform(rng, 0.5, 9) if rng.uniform() < 0.85 else _log_uniform(rng, 8, 45)
        length = _log_uniform(rng, 3, 50) if radius < 8 and rng.uniform() < 0.2 else 0.0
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
        sigma = sampling.channels(_log_uniform(rng, 0.7, 11)) / FWHM_PER_SIGMA
        widened = np.hypot(sigma, 12**-0.5)
        line = np.exp(np.maximum(-0.5 * ((np.arange(SHAPE[0])[:, None] - centre) / widened) ** 2, -30))
        if irregular:
            tau = _log_uniform(rng, 0.2, 3)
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
    if rng.uniform() < 0.4:
        t_obs[rng.integers(SHAPE[0], size=rng.integers(1, 4))] = np.nan
    if rng.uniform() < 0.3:
        t_obs[: rng.integers(4, 24)] = np.nan
    if rng.uniform() < 0.2:
        t_obs[rng.uniform(size=SHAPE) < 0.01] = np.nan
