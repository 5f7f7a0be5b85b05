"""What is planted in the emission of a training sky: cold clouds of every size, and the paper's pucks and their kin.

Sizes are in beams, which is how the network sees them.
"""

import math
from dataclasses import replace

import numpy as np

from hisadask.sampling import FWHM_PER_SIGMA, Sampling
from hisadask.validation.skies.cloud_population import CloudPopulation, draw_clouds
from hisadask.validation.skies.cloud_shapes import ColdCloud
from hisadask.validation.skies.cloud_transfer import CloudyGas, GivenGas
from hisadask.validation.skies.fields import Turbulence, log_uniform
from hisadask.validation.skies.physical import GasMaps
from workflows.training.emission import cubes_of
from workflows.training.telescope import in_beams

PUCK_PIXELS = 80 * 80
"""Numbers of pucks are for a map of this area."""
PLAIN_SHARE = 0.45
"""Of the clouds. Without these, a network knows a cloud only by its ragged edge and its motions."""


def clouds_of_all_sizes(rng: np.random.Generator, is_quiet: bool) -> list[CloudPopulation]:
    """A population of every size, and mostly larger ones too, since a sky has room for few of those."""
    any_size = CloudPopulation(
        tau=(0.03, 0.6) if is_quiet and rng.uniform() < 0.4 else (0.15, 3.0),
        spin_k=(10.0, rng.uniform(45, 80)),
        fwhm_kms=(0.9, 9.0),
        bare_share=rng.uniform(0.2, 0.9),
        filling=log_uniform(rng, 0.02, 0.3),
        apart=rng.uniform() < 0.5,
    )
    large = replace(any_size, size_arcmin=(log_uniform(rng, 8, 50), 120.0), fwhm_kms=(1.3, 8.0))
    catalogued = replace(any_size, size_arcmin=(7.0, 70.0), fwhm_kms=(1.6, 10.0), peaked=True, tau=(0.35, 2.0))
    few = replace(any_size, filling=any_size.filling / 4)
    return [
        [any_size],
        [any_size, replace(large, filling=log_uniform(rng, 0.03, 0.2))],
        [few, replace(catalogued, filling=log_uniform(rng, 0.04, 0.25))],
    ][rng.choice(3, p=(0.2, 0.35, 0.45))]


def lone_clouds(rng: np.random.Generator) -> list[CloudPopulation]:
    """Small clouds with nothing near them."""
    size_beams = 1.3, rng.uniform(2.5, 4)
    return [CloudPopulation(size_beams, tau=(0.3, 3.0), bare_share=0.8, filling=log_uniform(rng, 0.02, 0.25))]


def with_clouds(
    rng: np.random.Generator, gas: GasMaps, populations: list[CloudPopulation], sampling: Sampling, warm_spin_k: float
) -> tuple[GasMaps, list[ColdCloud]]:
    """Cubes of gas with clouds in it, and those clouds."""
    (channels, *shape), grid = gas.brightness.shape, in_beams(sampling)
    spectrum_k = gas.brightness.mean(axis=(1, 2))
    clouds = [cloud for each in populations for cloud in draw_clouds(rng, each, spectrum_k, tuple(shape), grid)]
    clouds = [_plainer(rng, cloud) if rng.uniform() < PLAIN_SHARE else cloud for cloud in clouds]
    given = GivenGas(lambda k: GasMaps(*(cube[k] for cube in gas)), channels, grid.channel_kms)
    return cubes_of(CloudyGas(given, clouds, tuple(shape), grid, warm_spin_k), channels, grid.channel_kms), clouds


def _plainer(rng: np.random.Generator, cloud: ColdCloud) -> ColdCloud:
    """A Gaussian, with its clumps but little else that gives it away."""
    form, left = cloud.form, rng.uniform(0, 0.5)
    form = replace(form, flatness=2.0, veined=False, ragged=left * form.ragged)
    form = replace(form, gradient_kms=left * form.gradient_kms, turbulence_kms=left * form.turbulence_kms)
    return replace(cloud, form=form)


def pucks(
    rng: np.random.Generator,
    density: float,
    brightness: np.ndarray,
    sampling: Sampling,
    deepest_k: float,
    widest: float,
) -> np.ndarray:
    """Disks, filaments and ragged or soft blobs with Gaussian lines, as a positive cube in K.

    There are ``density`` of them in ``PUCK_PIXELS``, and ``widest`` is the greatest radius in pixels.
    """
    (channels, *shape), cube = brightness.shape, np.zeros_like(brightness)
    ragged = Turbulence(tuple(shape), sampling, -3.2, 20 * sampling.beam_arcmin).draw(rng)
    bright = np.maximum(brightness.mean(axis=(1, 2), dtype=float), 1) ** 3
    for _ in range(math.ceil(density * math.prod(shape) / PUCK_PIXELS)):
        is_wide = widest > 9 and rng.uniform() < 0.12
        radius = log_uniform(rng, 8, widest) if is_wide else log_uniform(rng, 0.5, min(9, widest))
        is_irregular = rng.uniform() < 0.4
        length = log_uniform(rng, 3, 50) if widest > 9 and radius < 8 and rng.uniform() < 0.2 else 0.0
        box, footprint, along = _footprint(rng, ragged, radius, length, is_irregular)

        centre = rng.choice(channels, p=bright / bright.sum()) + rng.uniform(-0.5, 0.5)
        drift = sampling.channels(rng.normal(0, 0.7)) if is_irregular else 0.0
        sigma = sampling.channels(log_uniform(rng, 0.7, 11)) / FWHM_PER_SIGMA
        widened = math.hypot(sigma, 12**-0.5)
        near = np.flatnonzero(abs(np.arange(channels) - centre) < 4 * widened + 2 * abs(drift))
        rows, columns = np.nonzero(footprint)
        offset = (near[:, None] - centre).astype(np.float32) - np.float32(drift) * along[rows, columns]
        line = np.exp(np.maximum(np.square(offset) * np.float32(-0.5 / widened**2), -30))
        if is_irregular:
            tau = log_uniform(rng, 0.2, 3)
            line = np.expm1(-tau * line) / math.expm1(-tau)
        depth_k = rng.uniform(0.04, 1) * deepest_k * sigma / widened
        cube[near[0] : near[-1] + 1, box[0], box[1]][:, rows, columns] += depth_k * footprint[rows, columns] * line
    return cube


def _footprint(
    rng: np.random.Generator, ragged: np.ndarray, radius: float, length: float, is_irregular: bool
) -> tuple[tuple[slice, ...], np.ndarray, np.ndarray]:
    """A puck's box, its relative depth there, and each pixel's place along it, from -1 to 1 at its ends."""
    raggedness = rng.uniform(0, 0.5) if is_irregular else 0.0
    edge = rng.uniform(1, 1.5 * radius + 1) if is_irregular else 1.0
    middle, angle = rng.uniform(0, ragged.shape).tolist(), rng.uniform(0, np.pi)
    reach = length + (radius + edge / 2) * math.exp(2.5 * raggedness) + 1
    box = tuple(
        slice(max(0, int(at - reach)), min(side, int(at + reach) + 1))
        for at, side in zip(middle, ragged.shape, strict=True)
    )
    dy, dx = (index.astype(np.float32) - at for index, at in zip(np.ogrid[box], middle, strict=True))
    along, across = dy * math.sin(angle) + dx * math.cos(angle), dy * math.cos(angle) - dx * math.sin(angle)
    distance = np.hypot(np.maximum(abs(along) - length, 0), across)
    distance *= np.exp(raggedness * np.maximum(ragged[box], -2.5))
    return box, np.clip((radius - distance) / edge + 0.5, 0, 1), along / (radius + length)
