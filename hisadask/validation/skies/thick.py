"""Optically thick emission of one spin temperature, whose optical depth is lognormal. It holds no cold gas.

T = T_s (1 - exp(-tau)) saturates, so the peaks of tau hardly show and its troughs do. The emission is a bright
plateau with holes in it, which look much like absorption.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hisadask.sampling import FWHM_PER_SIGMA, Sampling
from hisadask.validation.skies.fields import Turbulence, log_uniform
from hisadask.validation.skies.physical import GasMaps
from hisadask.validation.skies.portable import exp

KNOT_SIGMAS, REACH_KNOTS = 1.2, 3
"""Random maps lie so far apart in velocity, and a channel mixes so many of them on each side."""


@dataclass(frozen=True)
class ThickStatistics:
    """Each pair is the range from which a sky draws its value."""

    contrast: tuple[float, float]
    """The rms of the logarithm of the optical depth."""
    tau: tuple[float, float] = (1.0, 2.5)
    index: tuple[float, float] = (-3.3, -2.8)
    outer_arcmin: tuple[float, float] = (120.0, 300.0)
    fwhm_kms: tuple[float, float] = (2.8, 5.0)
    """The width of the peaks and the holes."""
    edge_kms: tuple[float, float] = (1.2, 3.0)
    """The optical depth falls by e over this at each end of the band."""
    swell: float = 0.12
    """The rms of the logarithm of the mean optical depth, from one part of the band to another."""


class ThickGas:
    """Gas in the velocities ``band_kms``, whose typical brightness is ``plateau_k``."""

    beyond_edge = "wrap"

    def __init__(
        self,
        rng: np.random.Generator,
        statistics: ThickStatistics,
        plateau_k: float,
        shape: tuple[int, ...],
        sampling: Sampling,
        band_kms: tuple[float, float],
    ) -> None:
        self._tau = log_uniform(rng, *statistics.tau)
        self.spin_k = plateau_k / -math.expm1(-self._tau)
        self._contrast = rng.uniform(*statistics.contrast)
        self._band_kms, self._edges_kms = band_kms, rng.uniform(*statistics.edge_kms, 2)
        self._sigma_kms = log_uniform(rng, *statistics.fwhm_kms) / FWHM_PER_SIGMA
        self._swell, self._waves = statistics.swell, rng.uniform((0.1, 0), (0.5, 2 * math.pi), (2, 2))
        field = Turbulence(shape, sampling, rng.uniform(*statistics.index), log_uniform(rng, *statistics.outer_arcmin))
        seed = int(rng.integers(2**62))

        @lru_cache(2 * REACH_KNOTS + 2)
        def map_of(knot: int) -> np.ndarray:
            return field.draw(np.random.default_rng((seed, knot % 2**32)))

        self._map_of = map_of

    def channel(self, velocity_kms: float, *, absorbing: bool = True) -> GasMaps:
        """One channel before the beam. The gas is its own null twin."""
        place = velocity_kms / (KNOT_SIGMAS * self._sigma_kms)
        knots = round(place) + np.arange(-REACH_KNOTS, REACH_KNOTS + 1)
        weights = exp(-0.5 * np.square(KNOT_SIGMAS * (knots - place)))
        weights *= self._contrast / math.sqrt(np.square(weights).sum())
        log_tau = sum(np.float32(weight) * self._map_of(int(knot)) for knot, weight in zip(knots, weights, strict=True))
        stopped = 1 - exp(np.float32(-self._median_tau(velocity_kms)) * exp(log_tau))
        return GasMaps(np.float32(self.spin_k) * stopped, np.zeros_like(stopped), stopped)

    def _median_tau(self, velocity_kms: float) -> float:
        beyond = np.array([self._band_kms[0] - velocity_kms, velocity_kms - self._band_kms[1]]) / self._edges_kms
        swell = self._swell * sum(math.sin(per_kms * velocity_kms + phase) for per_kms, phase in self._waves)
        return self._tau * math.exp(swell) / float(np.prod(1 + exp(np.minimum(beyond, 50))))
