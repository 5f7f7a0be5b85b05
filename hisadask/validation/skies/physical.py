"""Two-phase turbulent gas, with radiative transfer.

Light passes through layers from far to near. The warm gas of a layer is thin, and adds its emission. Its cold gas
does ``T += (T_s - T) (1 - exp(-tau))``: it emits where it is warmer than what lies behind it, and absorbs
elsewhere. The true absorption is the sum of the negative changes, each dimmed by the cold gas in front.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from hisadask.finders.search.filters import gaussian_taps
from hisadask.sampling import Sampling
from hisadask.validation.skies.fields import Turbulence, log_uniform
from hisadask.validation.skies.portable import blurred, exp

LINE_REACH_SIGMAS = 4.0


@dataclass(frozen=True)
class Gas:
    """The statistics of a sky. Each pair is the range from which a sky, an arm or a layer draws its value.

    The defaults give the line shapes and the roughness of a real CGPS slice (docs/validation.md).
    """

    layers: tuple[int, int] = (20, 60)
    arms: tuple[int, int] = (2, 5)
    arm_sigma_kms: tuple[float, float] = (2.0, 4.5)
    """The scatter of the layers' velocities within an arm."""
    peak_k: tuple[float, float] = (90.0, 125.0)
    """Mean peak of the warm gas in the brightest arm. The others have from 0.45 of that."""
    index: tuple[float, float] = (-3.4, -3.0)
    outer_arcmin: float = 400.0
    warm_sigma_kms: tuple[float, float] = (2.0, 8.0)
    warm_contrast: float = 0.22
    """The rms of the logarithm of a warm layer's column."""
    warm_centroid_kms: float = 1.6
    cold_share: float = 0.6
    """The share of the layers that hold cold gas."""
    spin_k: tuple[float, float] = (25.0, 170.0)
    cold_sigma_kms: tuple[float, float] = (0.8, 2.0)
    cold_tau: tuple[float, float] = (0.1, 0.7)
    """Typical optical depth inside a patch of 50 K or less."""
    tau_index: float = 1.5
    """Warmer patches are thinner, by (50 K / T_s) to this power."""
    cold_contrast: float = 0.6
    cold_cover: tuple[float, float] = (0.05, 0.4)
    """The share of the sky that a layer's cold patches cover."""
    cold_centroid_kms: float = 1.0
    cold_outer_arcmin: float = 70.0


class GasMaps(NamedTuple):
    """One channel: the brightness and the true delta_t in K, and 1 - exp(-tau) of the whole sight line."""

    brightness: np.ndarray
    delta_t: np.ndarray
    stopped: np.ndarray


class Transfer(Protocol):
    """Gas that light can be passed through."""

    beyond_edge: str
    """How its maps go on, as scipy.ndimage names it."""

    def channel(self, velocity_kms: float, *, absorbing: bool = True) -> GasMaps:
        """One channel before the beam."""


class _Line(NamedTuple):
    """A Gaussian line on each sight line: its height and its centre are maps (y, x)."""

    height: np.ndarray
    centre_kms: np.ndarray
    sigma_kms: float
    reach_kms: tuple[float, float]

    @classmethod
    def of(cls, height: np.ndarray, centre_kms: np.ndarray, sigma_kms: float, channel_kms: float) -> "_Line":
        """The line as averaged over a channel, which widens it and keeps its area."""
        widened = float(np.hypot(sigma_kms, channel_kms / np.sqrt(12)))
        reach = LINE_REACH_SIGMAS * widened
        limits = float(centre_kms.min() - reach), float(centre_kms.max() + reach)
        return cls((height * (sigma_kms / widened)).astype(np.float32), centre_kms.astype(np.float32), widened, limits)

    def reaches(self, velocity: float) -> bool:
        return self.reach_kms[0] < velocity < self.reach_kms[1]

    def at(self, velocity: float) -> np.ndarray:
        exponent = np.square(self.centre_kms - np.float32(velocity))
        exponent *= np.float32(-0.5 / self.sigma_kms**2)
        return self.height * exp(exponent)


class _Layer(NamedTuple):
    warm_k: _Line
    cold_tau: _Line | None
    spin_k: float


class Layers:
    """One sky's gas, from far to near. ``band_kms`` is the range of velocity that its arms lie in."""

    beyond_edge = "wrap"

    def __init__(
        self,
        rng: np.random.Generator,
        gas: Gas,
        shape: tuple[int, ...],
        sampling: Sampling,
        band_kms: tuple[float, float],
    ) -> None:
        self._shape, self._rng, self._gas, self._channel_kms = shape, rng, gas, sampling.channel_kms
        index = rng.uniform(*gas.index)
        self._warm_field = Turbulence(shape, sampling, index, gas.outer_arcmin)
        self._cold_field = Turbulence(shape, sampling, index, gas.cold_outer_arcmin)

        arms = int(rng.integers(*gas.arms, endpoint=True))
        layers_in_arm = max(1, int(rng.integers(*gas.layers, endpoint=True)) // arms)
        slots = rng.permutation(arms) + rng.uniform(0.25, 0.75, arms)
        centres_kms = band_kms[0] + slots / arms * (band_kms[1] - band_kms[0])
        shares = rng.uniform(0.45, 1, arms)
        peaks_k = rng.uniform(*gas.peak_k) * shares / shares.max()

        means_kms = centres_kms[:, None] + rng.uniform(*gas.arm_sigma_kms, (arms, 1)) * rng.normal(
            size=(arms, layers_in_arm)
        )
        sigmas_kms = rng.uniform(*gas.warm_sigma_kms, means_kms.shape)
        heights_k = self._heights(means_kms, sigmas_kms, peaks_k)
        self._layers = list(map(self._draw_layer, means_kms.ravel(), sigmas_kms.ravel(), heights_k.ravel()))

    def channel(self, velocity_kms: float, *, absorbing: bool = True) -> GasMaps:
        """One channel before the beam.

        Without ``absorbing`` this is the null twin: it drops the negative changes, and keeps the cold emission.
        """
        brightness, delta_t = np.zeros((2, *self._shape), np.float32)
        all_passed = np.ones(self._shape, np.float32)
        for warm_k, cold_tau, spin_k in self._layers:
            if warm_k.reaches(velocity_kms):
                brightness += warm_k.at(velocity_kms)
            if cold_tau is None or not cold_tau.reaches(velocity_kms):
                continue
            passed = exp(-cold_tau.at(velocity_kms))
            all_passed *= passed
            change = (np.float32(spin_k) - brightness) * (1 - passed)
            if absorbing:
                brightness += change
                delta_t = delta_t * passed + np.minimum(change, 0)
            else:
                brightness += np.maximum(change, 0)
        return GasMaps(brightness, delta_t, 1 - all_passed)

    def absorbing_k(self, velocity_kms: float) -> np.ndarray:
        """T_s tau in one channel, summed over the cold gas that is colder than what lies behind it."""
        brightness, absorbing = np.zeros((2, *self._shape), np.float32)
        for warm_k, cold_tau, spin_k in self._layers:
            if warm_k.reaches(velocity_kms):
                brightness += warm_k.at(velocity_kms)
            if cold_tau is not None and cold_tau.reaches(velocity_kms):
                tau = cold_tau.at(velocity_kms)
                absorbing += np.where(brightness > spin_k, spin_k * tau, 0)
                brightness += (np.float32(spin_k) - brightness) * (1 - exp(-tau))
        return absorbing

    def _heights(self, means_kms: np.ndarray, sigmas_kms: np.ndarray, peaks_k: np.ndarray) -> np.ndarray:
        """Heights (arm, layer) with which each arm has its mean peak, and arms that overlap exceed none."""
        velocity = np.linspace(means_kms.min(), means_kms.max(), 200)
        spread_kms = np.hypot(sigmas_kms, self._gas.warm_centroid_kms)[..., None]
        lines = sigmas_kms[..., None] / spread_kms * exp(-0.5 * ((velocity - means_kms[..., None]) / spread_kms) ** 2)
        heights = self._rng.lognormal(0, 0.4, means_kms.shape)
        heights *= (peaks_k / (heights[..., None] * lines).sum(axis=1).max(axis=1))[:, None]
        return heights * peaks_k.max() / (heights[..., None] * lines).sum(axis=(0, 1)).max()

    def _draw_layer(self, mean_kms: float, sigma_kms: float, height_k: float) -> _Layer:
        rng, gas = self._rng, self._gas
        column = exp(gas.warm_contrast * self._warm_field.draw(rng) - gas.warm_contrast**2 / 2)
        centre_kms = mean_kms + gas.warm_centroid_kms * self._warm_field.draw(rng)
        warm_k = _Line.of(height_k * column, centre_kms, sigma_kms, self._channel_kms)
        if rng.uniform() >= gas.cold_share:
            return _Layer(warm_k, None, 0.0)

        # A lognormal column, less its value at the edge of a patch.
        above_edge = self._cold_field.draw(rng) + float(ndtri(rng.uniform(*gas.cold_cover)))
        patches = (exp(gas.cold_contrast * np.maximum(above_edge, 0)) - 1) / math.expm1(gas.cold_contrast / 2)
        spin_k = log_uniform(rng, *gas.spin_k)
        tau = log_uniform(rng, *gas.cold_tau) * min(1.0, 50 / spin_k) ** gas.tau_index * patches
        centre_kms = mean_kms + rng.normal(0, 1.5) + gas.cold_centroid_kms * self._cold_field.draw(rng)
        cold_tau = _Line.of(tau, centre_kms, rng.uniform(*gas.cold_sigma_kms), self._channel_kms)
        return _Layer(warm_k, cold_tau, spin_k)


class ObservedGas:
    """Gas through the beam and the channel response, made one channel at a time."""

    def __init__(self, gas: Transfer, sampling: Sampling, response_channels: float, absorbing: bool) -> None:
        beam = 0, *sampling.pixels(sampling.beam_arcmin)
        self._taps = gaussian_taps(response_channels)

        @lru_cache(len(self._taps))
        def through_beam(k: int) -> np.ndarray:
            return blurred(np.array(gas.channel(k * sampling.channel_kms, absorbing=absorbing)), beam, gas.beyond_edge)

        self._through_beam = through_beam

    def channel(self, k: int) -> GasMaps:
        """The maps of one channel, without noise."""
        first = k - len(self._taps) // 2
        return GasMaps(*np.sum([tap * self._through_beam(j) for j, tap in enumerate(self._taps, first)], axis=0))
