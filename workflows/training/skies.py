"""The skies of the training recipe. They are made on the network's own grid, and no real data enter them.

These decide what a network takes for absorption, so they are broad in all that is *not* absorption: arms with gaps
between them, narrow emission, holes in thick emission, dips that span the map, turbulence, continuum, artefacts,
uneven noise and blanks. Every kind of emission comes with cold clouds of all sizes, and without them.
"""

import math
from typing import NamedTuple

import numpy as np

from hisadask.finders.deep.training_range import NOISE_K
from hisadask.sampling import Sampling
from hisadask.validation.skies.artefacts import FORMS, CleanSky, draw_artefacts
from hisadask.validation.skies.cloud_shapes import ColdCloud
from hisadask.validation.skies.continuum import NeutralGas, draw_continuum
from hisadask.validation.skies.fields import log_uniform
from hisadask.validation.skies.physical import GasMaps
from workflows.training import emission, planting, telescope
from workflows.training.emission import STREAM, Shape

WIDE_SHAPE = (48, 256, 256)
"""About 140 beams across, as 512 pixels of the CGPS are."""
SPOILT_SHARE = 0.06
"""Of the skies, so many have continuum sources, and so many have artefacts. More teach a doubt of all deep clouds."""
ROW_SHAPE = (16, 128)
"""The strip of sky from which a row of profiles is taken."""
NULL_TWIN_SHARE = 0.25
"""Of the skies of gas, so many have only the emission of their own cold gas. They may still get clouds."""
THICK_CONTRAST = {"thick": (0.04, 0.28), "holes": (0.22, 0.6)}
"""The rougher skies get fewer clouds. A network then asks more of a dip there, which keeps false voxels as rare."""


class Family(NamedTuple):
    """The shares of a family's skies that get each thing, and the range of the pucks' density."""

    clouds: float
    pucks: float
    puck_density: tuple[float, float] = (0.5, 6.0)
    quiet: float = 0.2
    turbulence: float = 0.1
    bright_blobs: float = 0.1
    large_worth: float = 0.22
    """How much a voxel of a large planted cloud counts. Least where the emission's own holes look most like one."""


FAMILIES = {
    "layered": Family(clouds=0.55, pucks=0.2),  # two-phase gas of random fields
    "fluid": Family(clouds=0.4, pucks=0.2, large_worth=0.1),  # simulated gas
    "profiles": Family(0.65, 0.55, (1.0, 40.0), bright_blobs=0.25, large_worth=0.1),  # rows of line profiles
    "smooth": Family(0.65, 0.55, (1.0, 40.0), quiet=0.4, turbulence=0.4, bright_blobs=0.25),  # sums of a few lines
    "thick": Family(clouds=1.0, pucks=0.2, turbulence=0.0),  # thick emission with clouds in it
    "holes": Family(clouds=0.2, pucks=0.0, turbulence=0.0),  # rough thick emission, mostly with no absorption
    "lone": Family(1.0, 0.6, (1.0, 8.0), turbulence=0.15),  # small clouds on plain emission
}


class Example(NamedTuple):
    """Cubes (velocity, y, x) in K: as observed, without noise or absorption, and the true delta_t."""

    t_obs: np.ndarray
    t_u: np.ndarray
    delta_t: np.ndarray
    planted_k: np.ndarray
    """The part of delta_t that is of clouds and pucks, before the beam."""
    sampling: Sampling
    clouds: list[ColdCloud]
    """Those that were planted, but for the pucks. Their sizes are in beams."""

    @property
    def channel_kms(self) -> float:
        """The width of its channels."""
        return self.sampling.channel_kms


def training_sky(family: str, seed: int, shape: Shape = WIDE_SHAPE, simulations: int = 0, thinning: int = 1) -> Example:
    """One sky of one of the ``FAMILIES``.

    Fluid skies with the same number for ``simulations`` share four of those, which each process runs once. Pixels
    are ``thinning`` times as wide as the network's.
    """
    rng, shares = np.random.default_rng((STREAM, seed, list(FAMILIES).index(family), 2)), FAMILIES[family]
    sampling = telescope.draw_sampling(rng, thinning)
    is_quiet = rng.uniform() < shares.quiet
    gas, warm_spin_k = _gas(rng, family, shape, sampling, simulations)
    _roughen(rng, shares, gas, sampling)

    of_the_gas_k = gas.delta_t
    clouds: list[ColdCloud] = []
    if rng.uniform() < shares.clouds:
        populations = planting.lone_clouds(rng) if family == "lone" else planting.clouds_of_all_sizes(rng, is_quiet)
        gas, clouds = planting.with_clouds(rng, gas, populations, sampling, warm_spin_k)
    brightness, delta_t, stopped = gas
    if rng.uniform() < shares.pucks:
        deepest_k = 14.0 if is_quiet and rng.uniform() < 0.6 else 50.0
        widest = 1.5 * max(sampling.pixels(sampling.beam_arcmin)) if family == "lone" else 36.0
        absorbed = planting.pucks(rng, log_uniform(rng, *shares.puck_density), brightness, sampling, deepest_k, widest)
        absorbed = np.minimum(absorbed, 0.8 * np.maximum(brightness, 0))
        brightness, delta_t = brightness - absorbed, delta_t - absorbed
    planted_k = delta_t - of_the_gas_k

    response = rng.uniform(0, 2.0) if rng.uniform() < 0.7 else 0.0
    brightness = telescope.through_beam(brightness, sampling, response)
    delta_t = telescope.through_beam(delta_t, sampling, response)
    noise_k = log_uniform(rng, NOISE_K[0], 1.5) if is_quiet else log_uniform(rng, 1.5, NOISE_K[1])
    noise = telescope.draw_noise(rng, sampling, noise_k, brightness)
    t_obs, spectrum_k = brightness + noise, brightness.mean(axis=(1, 2), dtype=float)
    if rng.uniform() < SPOILT_SHARE:
        if family in ("profiles", "smooth", "lone"):
            neutral = NeutralGas(rng, spectrum_k, shape[1:], sampling)
            stopped = 1 - (1 - stopped) * [1 - neutral.stopped(k, image) for k, image in enumerate(brightness)]
        sources_k = draw_continuum(rng, shape[1:], sampling).with_sidelobes_k
        t_obs -= (sources_k - np.median(sources_k)) * telescope.through_beam(stopped, sampling, response)
    if rng.uniform() < SPOILT_SHARE:
        forms = rng.choice(list(FORMS), rng.integers(1, 4), replace=False)
        spoil = draw_artefacts(CleanSky(rng, shape[1:], sampling, spectrum_k), forms)
        t_obs = np.array([spoil(k, t_obs[k], noise[k]) for k in range(shape[0])], np.float32)
    if rng.uniform() < 0.22:
        telescope.blank(rng, sampling, t_obs)
    return Example(t_obs, brightness - delta_t, delta_t, planted_k, sampling, clouds)


def _gas(
    rng: np.random.Generator, family: str, shape: Shape, sampling: Sampling, simulations: int
) -> tuple[GasMaps, float]:
    """Cubes before the beam, and the spin temperature of the gas that shines; infinite if that is thin."""
    absorbing = rng.uniform() >= NULL_TWIN_SHARE
    if family == "layered":
        return emission.layered_gas(rng, shape, sampling, absorbing), math.inf
    if family == "fluid":
        return emission.fluid_gas(rng, shape, sampling, simulations, absorbing), math.inf
    if family in THICK_CONTRAST:
        thick = emission.thick_gas(rng, shape, sampling, THICK_CONTRAST[family])
        return emission.cubes_of(thick, shape[0], sampling.channel_kms), thick.spin_k

    if family == "profiles":
        brightness = emission.folded(rng, shape, sampling, _row_of_profiles(rng, shape[0], sampling))
    elif family == "smooth":
        brightness = emission.wandering_profile(rng, shape, sampling)
    else:
        brightness = emission.plain_emission(rng, shape, sampling)
    return GasMaps(brightness, np.zeros_like(brightness), np.zeros_like(brightness)), math.inf


def _row_of_profiles(rng: np.random.Generator, channels: int, sampling: Sampling) -> np.ndarray:
    if rng.uniform() < 0.7:
        return emission.layered_gas(rng, (channels, *ROW_SHAPE), sampling, absorbing=False).brightness
    return emission.wandering_profile(rng, (channels, *ROW_SHAPE), sampling)


def _roughen(rng: np.random.Generator, shares: Family, gas: GasMaps, sampling: Sampling) -> None:
    """Add turbulence, blobs of narrow emission and slopes, in place."""
    brightness, delta_t, _ = gas
    if rng.uniform() < shares.turbulence:
        brightness += emission.added_turbulence(rng, brightness.shape, sampling) * np.clip(brightness / 70, 0, 1)
    if rng.uniform() < shares.bright_blobs:
        brightness += planting.pucks(rng, log_uniform(rng, 1, 14), brightness, sampling, 25.0, 36.0)
    if rng.uniform() < 0.5:
        gain = emission.slopes(rng, brightness.shape)
        brightness *= gain
        delta_t *= gain
