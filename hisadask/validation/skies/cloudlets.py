"""A sky of separate puffs of gas. It is kept out of all training and tuning, to test the finders on the unseen.

It has no random field and no fluid. Warm puffs gather in clusters. Cold ones are strung along wandering strands, round
the walls of expanding shells, and in loose flocks. Light passes through slabs of them, as in physical.py.
"""

import math
from typing import NamedTuple

import numpy as np

from hisadask.sampling import Sampling
from hisadask.validation.skies.fields import log_uniform
from hisadask.validation.skies.physical import GasMaps
from hisadask.validation.skies.portable import exp, product

SLABS_IN_ARM, MARGIN_ARCMIN, REACH_SIGMAS = 8, 30.0, 4.0
ARCMIN2_PER_CLUSTER, PUFFS_IN_CLUSTER, ARCMIN2_PER_COLD_CLOUD = 90.0, 12, 170.0
WARM_SIGMA_ARCMIN, WARM_SIGMA_KMS, SPIN_K, COLD_TAU = (1.5, 14.0), (2.0, 7.0), (30.0, 150.0), (0.1, 1.2)


class Puffs(NamedTuple):
    """Round Gaussians with Gaussian lines. ``height`` is in K if they are warm, and else an optical depth."""

    y_arcmin: np.ndarray
    x_arcmin: np.ndarray
    sigma_arcmin: np.ndarray
    velocity_kms: np.ndarray
    sigma_kms: np.ndarray
    height: np.ndarray
    spin_k: np.ndarray

    @classmethod
    def of(cls, *columns: np.ndarray | float) -> "Puffs":
        return cls(*np.broadcast_arrays(*columns))

    @classmethod
    def joined(cls, parts: list["Puffs"]) -> "Puffs":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def line(self, velocity_kms: float, channel_kms: float) -> np.ndarray:
        """Each one's height in a channel."""
        widened = np.hypot(self.sigma_kms, channel_kms / math.sqrt(12))
        return self.height * self.sigma_kms / widened * _bell((velocity_kms - self.velocity_kms) / widened)


class Cloudlets:
    """Arms of puffs, from far to near, each with the mean peak that is given for it."""

    beyond_edge = "nearest"

    def __init__(
        self,
        rng: np.random.Generator,
        centres_kms: tuple[float, ...],
        peaks_k: tuple[float, ...],
        shape: tuple[int, ...],
        sampling: Sampling,
    ) -> None:
        self._rng, self._shape, self._channel_kms = rng, shape, sampling.channel_kms
        self._axes = np.arange(shape[0]) * sampling.pixel_y_arcmin, np.arange(shape[1]) * sampling.pixel_x_arcmin
        self._sides = np.array([axis[-1] for axis in self._axes]) + 2 * MARGIN_ARCMIN
        area_in_slab = float(self._sides.prod()) / SLABS_IN_ARM
        self._slabs: list[tuple[Puffs, Puffs]] = []
        for centre_kms, peak_k in zip(centres_kms, peaks_k, strict=True):
            clusters, clouds = (
                math.ceil(area_in_slab / area) for area in (ARCMIN2_PER_CLUSTER, ARCMIN2_PER_COLD_CLOUD)
            )
            warm = [Puffs.joined([self._cluster(centre_kms) for _ in range(clusters)]) for _ in range(SLABS_IN_ARM)]
            arm = Puffs.joined(warm)
            cover = 2 * math.pi * arm.sigma_arcmin**2 / self._sides.prod()
            scale = peak_k / (arm.line(centre_kms, self._channel_kms) * cover).sum()
            for puffs in warm:
                cold = Puffs.joined([self._cold_cloud(centre_kms) for _ in range(clouds)])
                self._slabs.append((puffs._replace(height=scale * puffs.height), cold))

    def channel(self, velocity_kms: float, *, absorbing: bool = True) -> GasMaps:
        """One channel before the beam. Without ``absorbing`` this is the null twin."""
        brightness, delta_t = np.zeros((2, *self._shape), np.float32)
        all_passed = np.ones(self._shape, np.float32)
        for warm, cold in self._slabs:
            brightness += self._painted(warm, warm.line(velocity_kms, self._channel_kms))
            if (line := cold.line(velocity_kms, self._channel_kms)).any():
                tau = self._painted(cold, line)
                spin_k, passed = self._painted(cold, line * cold.spin_k) / np.maximum(tau, 1e-12), exp(-tau)
                change = (spin_k - brightness) * (1 - passed)
                absorbed = np.minimum(change, 0) if absorbing else np.float32(0)
                brightness += np.maximum(change, 0) + absorbed
                delta_t, all_passed = delta_t * passed + absorbed, all_passed * passed
        return GasMaps(brightness, delta_t, 1 - all_passed)

    def _painted(self, puffs: Puffs, heights: np.ndarray) -> np.ndarray:
        seen = np.flatnonzero(heights)
        along_y, along_x = (
            _bell(((axis - centres[seen, None]) / puffs.sigma_arcmin[seen, None]).astype(np.float32))
            for axis, centres in zip(self._axes, (puffs.y_arcmin, puffs.x_arcmin), strict=True)
        )
        return product(along_y.T * heights[seen], along_x)

    def _cluster(self, centre_kms: float) -> Puffs:
        rng, (y, x) = self._rng, self._rng.uniform(0, self._sides) - MARGIN_ARCMIN
        sigma = np.array([log_uniform(rng, *WARM_SIGMA_ARCMIN) for _ in range(PUFFS_IN_CLUSTER)])
        dy, dx = rng.normal(0, 10, (2, PUFFS_IN_CLUSTER))
        velocity = rng.normal(centre_kms, 3.5) + rng.normal(0, 0.1) * dx + rng.normal(0, 1.5, PUFFS_IN_CLUSTER)
        sigma_kms, height = rng.uniform(*WARM_SIGMA_KMS, PUFFS_IN_CLUSTER), rng.uniform(0.3, 1, PUFFS_IN_CLUSTER)
        return Puffs.of(y + dy, x + dx, sigma, velocity, sigma_kms, height, np.inf)

    def _cold_cloud(self, centre_kms: float) -> Puffs:
        rng, (y, x) = self._rng, self._rng.uniform(0, self._sides) - MARGIN_ARCMIN
        form, count, size = rng.integers(3), int(rng.integers(6, 30)), log_uniform(rng, 0.5, 2.5)
        if form == 0:  # a strand
            heading = rng.uniform(0, 2 * math.pi) + np.cumsum(rng.normal(0, 0.3, count))
            dy, dx = np.cumsum(1.5 * size * _directions(heading), axis=1)
            drift_kms = np.cumsum(rng.normal(0, 0.25, count))
        elif form == 1:  # part of a shell's wall, which moves along the sight line the faster the nearer the middle
            radius = size * rng.uniform(4, 10)
            angle = rng.uniform(0, 2 * math.pi) + 1.5 * size / radius * np.arange(count)
            toward = np.clip(rng.uniform(-0.5, 0.5) + rng.normal(0, 0.15, count), -1, 1)
            dy, dx = radius * np.sqrt(1 - toward**2) * _directions(angle)
            drift_kms = rng.uniform(2, 6) * toward
        else:  # a flock
            dy, dx = rng.normal(0, 2.5 * size, (2, count))
            drift_kms = rng.normal(0, 0.7, count)
        spin_k = log_uniform(rng, *SPIN_K)
        tau = log_uniform(rng, *COLD_TAU) * min(1, 50 / spin_k) * rng.uniform(0.2, 0.8, count)
        velocity, sigma_kms = (
            rng.normal(centre_kms, 4) + drift_kms,
            math.sqrt(0.008254 * spin_k + rng.uniform(0.1, 1.5)),
        )
        return Puffs.of(y + dy, x + dx, size * rng.uniform(0.7, 1.3, count), velocity, sigma_kms, tau, spin_k)


def _directions(angles_rad: np.ndarray) -> np.ndarray:
    return np.array([(math.sin(angle), math.cos(angle)) for angle in angles_rad]).T


def _bell(offset: np.ndarray) -> np.ndarray:
    return np.where(abs(offset) < REACH_SIGMAS, exp(-0.5 * offset**2), 0)
