"""The emission of the training skies, and the absorption that their own gas makes, before the beam.

Every statistic is drawn from a wide range, since a network is sure of whatever its training skies have in common.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import ndimage

from hisadask.sampling import FWHM_PER_SIGMA, Sampling
from hisadask.validation.skies.fields import Turbulence, log_uniform
from hisadask.validation.skies.fluid import Arms, BoxView, stack_arms, views_of
from hisadask.validation.skies.physical import Gas, GasMaps, Layers, Transfer
from hisadask.validation.skies.simulation import Box, Run, simulate

SHAPE = (48, 80, 80)
STREAM = 2005
"""Part of every training seed, and of no model's, so that no test sky or simulation is ever trained on."""
RUNS = ((0.6, 2.0, 3.0), (0.42, 2.3, 2.4), (0.8, 1.5, 3.6), (0.6, 2.4, 3.8))
"""The cell in pc, the density in atoms a cm3 and the stirring in km/s of each simulation."""
VIEW_CHANNELS_KMS = (0.6, 0.82, 1.3)
"""The simulations are viewed in only these channels. A sky's own width then stretches its velocities a little."""


def fluid_gas(rng: np.random.Generator, sampling: Sampling, seed: int, absorbing: bool) -> GasMaps:
    """One or two arms of simulated boxes, as cubes. Or their null twin."""
    channel_kms = min(VIEW_CHANNELS_KMS, key=lambda width: abs(np.log(width / sampling.channel_kms)))
    band_kms, views = SHAPE[0] * channel_kms, _views(seed, channel_kms)
    if rng.uniform() < 0.6:  # one simulation alone
        views = views[rng.integers(len(RUNS)) :: len(RUNS)]
    count = 2 if rng.uniform() < band_kms / 70 else 1
    centres_kms = band_kms * (0.1 + 0.8 * (rng.permutation(count) + rng.uniform(0.3, 0.7, count)) / count)
    cell_beams = log_uniform(rng, 0.6, 1.3)
    arms = Arms(
        tuple(centres_kms),
        tuple(rng.uniform(85, 125, count)),
        scatter_kms=(1.0, 5.5),
        cell_beams=(0.8 * cell_beams, 1.2 * cell_beams),
        thinning=log_uniform(rng, 0.45, 1.5),
    )
    viewed = Sampling(sampling.pixel_y_arcmin, sampling.pixel_x_arcmin, channel_kms, sampling.beam_arcmin)
    return _cubes(stack_arms(rng, views, arms, SHAPE[1:], viewed), channel_kms, absorbing)


@cache
def _boxes(seed: int) -> list[Box]:
    """Each snapshot of each of the ``RUNS``."""
    return [box for number, run in enumerate(RUNS) for box in simulate(Run((STREAM, seed, number, 1), 64, *run))]


@cache
def _views(seed: int, channel_kms: float) -> list[Callable[[], BoxView]]:
    """Views of the ``RUNS`` in turn."""
    views = views_of(_boxes(seed), channel_kms)
    in_run = len(views) // len(RUNS)
    return [view for first in range(in_run) for view in views[first::in_run]]


def _cubes(gas: Transfer, channel_kms: float, absorbing: bool) -> GasMaps:
    return GasMaps(*np.stack([gas.channel(k * channel_kms, absorbing=absorbing) for k in range(SHAPE[0])], axis=1))


def layered_gas(
    rng: np.random.Generator, sampling: Sampling, absorbing: bool, shape: tuple[int, ...] = SHAPE[1:]
) -> GasMaps:
    """A stretch of a physical sky, whose every statistic is drawn from a wide range. Or its null twin."""
    band_kms = SHAPE[0] * sampling.channel_kms
    arms = int(np.clip(round(band_kms / rng.uniform(12, 36)), 1, 5))
    gas = Gas(
        layers=(4 * arms, min(60, 20 * arms)),
        arms=(arms, arms),
        arm_sigma_kms=(1.5, 6.0),
        peak_k=(75.0, 150.0),
        index=(-3.7, -2.7),
        outer_arcmin=log_uniform(rng, 80, 800),
        warm_sigma_kms=(rng.uniform(1.3, 3), rng.uniform(4, 9)),
        warm_contrast=log_uniform(rng, 0.1, 0.6),
        warm_centroid_kms=log_uniform(rng, 0.7, 3.5),
        cold_share=rng.uniform(0.2, 1),
        spin_k=(rng.uniform(15, 40), rng.uniform(90, 200)),
        cold_sigma_kms=(0.6, 2.4),
        cold_tau=(0.07, rng.uniform(0.5, 1.8)),
        tau_index=rng.uniform(0, 2),
        cold_contrast=rng.uniform(0.3, 1.3),
        cold_cover=(0.02, rng.uniform(0.15, 0.65)),
        cold_centroid_kms=log_uniform(rng, 0.4, 2.5),
        cold_outer_arcmin=log_uniform(rng, 20, 220),
    )
    layers = Layers(rng, gas, shape, sampling, (0.05 * band_kms, 0.95 * band_kms))
    return _cubes(layers, sampling.channel_kms, absorbing)


def wandering_profile(rng: np.random.Generator, sampling: Sampling) -> np.ndarray:
    """A plateau, a peak or a ragged sum of lines, whose parts drift in height and velocity across the map.

    Some have narrow gaps that span the map. Nothing in a cube tells those from a lack of gas.
    """
    velocity = np.arange(SHAPE[0], dtype=np.float32)[:, None, None] * np.float32(sampling.channel_kms)
    band_kms = float(velocity.max())
    field = Turbulence(SHAPE[1:], sampling, rng.uniform(-5, -2.9), log_uniform(rng, 30, 400))
    contrast, drift_kms = log_uniform(rng, 0.01, 0.4), log_uniform(rng, 0.1, 2.5)
    shared_kms = velocity - np.float32(log_uniform(rng, 0.05, 2.5)) * field.draw(rng)

    def line(fwhm_kms: float, drift: float) -> np.ndarray:
        centre = np.float32(rng.uniform(0.1, 0.9) * band_kms) + np.float32(drift) * field.draw(rng)
        exponent = np.square(shared_kms - centre) * np.float32(-0.5 * (FWHM_PER_SIGMA / fwhm_kms) ** 2)
        return np.exp(np.maximum(exponent, np.float32(-30)))

    narrowest_kms = log_uniform(rng, 2.5, 20)
    cube = np.zeros(SHAPE, np.float32)
    for _ in range(int(log_uniform(rng, 1, 14))):
        fwhm_kms = log_uniform(rng, narrowest_kms, 30)
        height = np.float32(rng.uniform(0.3, 1) * fwhm_kms**0.7) * np.exp(np.float32(contrast) * field.draw(rng))
        cube += height * line(fwhm_kms, drift_kms)
    cube /= cube.mean(axis=(1, 2)).max()
    if rng.uniform() < 0.35:
        cube += np.float32(log_uniform(rng, 0.5, 6))
    elif rng.uniform() < 0.4:  # an opaque line has a flat top and steep sides
        cube = -np.expm1(np.float32(-rng.uniform(0.5, 4)) * cube)
    for _ in range(int(rng.integers(1, 3)) if rng.uniform() < 0.3 else 0):
        depth = np.float32(rng.uniform(0.05, 0.45)) * (1 + np.float32(contrast / 2) * field.draw(rng))
        cube *= 1 - depth * line(log_uniform(rng, 1.5, 8), drift_kms / 4)
    return cube * np.float32(rng.uniform(75, 150) / cube.mean(axis=(1, 2)).max())


def folded(rng: np.random.Generator, sampling: Sampling, emission: np.ndarray) -> np.ndarray:
    """One row of spectra, made ragged and spread over the map along a random field.

    That makes holes and rims with sharp edges, whose outlines are the same in every channel.
    """
    row = emission[:, rng.integers(emission.shape[1])]
    row = ndimage.gaussian_filter1d(np.hstack([row, row[:, ::-1], row]), rng.uniform(0.5, 5), axis=1)
    for widths_kms, strongest in (((1.0, 3.0), 0.05), ((2.0, 9.0), 0.1)):
        sigmas = sampling.channels(rng.uniform(*widths_kms)) / FWHM_PER_SIGMA, rng.uniform(3, 12)
        ripples = ndimage.gaussian_filter(rng.standard_normal(row.shape), sigmas, mode="wrap")
        ripples, skew = ripples / ripples.std(), rng.uniform(0.01, 0.5)
        row = row * np.exp(-rng.uniform(0, strongest) * np.expm1(skew * ripples) / skew)

    field = Turbulence(SHAPE[1:], sampling, rng.uniform(-4.6, -3.4), log_uniform(rng, 50, 200) * sampling.beam_arcmin)
    place = rng.uniform(0, row.shape[1]) + log_uniform(rng, 10, 55) * field.draw(rng)
    channel = np.arange(SHAPE[0])[:, None, None] + sampling.channels(rng.uniform(0, 1.5)) * field.draw(rng)
    spread = ndimage.map_coordinates(row, np.broadcast_arrays(channel, place), np.float32, order=1, mode="mirror")
    spread *= np.exp(np.float32(rng.uniform(0, 0.08)) * field.draw(rng))
    return spread * np.float32(rng.uniform(85, 135) / spread.mean(axis=(1, 2)).max())
