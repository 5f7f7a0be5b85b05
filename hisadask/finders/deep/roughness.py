"""How rough a cube's bright emission is. Its holes look like clouds, so ratings hold only up to a limit."""

import math
from typing import NamedTuple

import numpy as np

RATED_UP_TO_K = 4.5
"""The ``of_emission_k`` up to which the ratings held on models."""
NOISE_LEFT = 0.55
"""The share of noise of a beam's size that is left on the coarse grid."""


class Roughness(NamedTuple):
    """Sums over some bright voxels of log(roughness in K) on the fine grid and on the coarse one, and their number."""

    log_sum: float = 0.0
    wide_log_sum: float = 0.0
    voxels: int = 0

    @classmethod
    def of(cls, fine_k: np.ndarray, wide_k: np.ndarray) -> "Roughness":
        """From the two roughnesses of each voxel."""
        return cls(float(np.log(fine_k).sum(dtype=float)), float(np.log(wide_k).sum(dtype=float)), len(fine_k))

    @classmethod
    def total(cls, parts: list["Roughness"]) -> "Roughness":
        """That of the voxels of all the parts."""
        return cls(*(sum(column) for column in zip(cls(), *parts, strict=True)))

    @property
    def typical_k(self) -> float:
        """The geometric mean on the fine grid, which holds the noise."""
        return math.exp(self.log_sum / self.voxels)

    @property
    def of_emission_k(self) -> float:
        """The same on the coarse grid, less the noise: the rms of structure of about 2-40 beams and under 10 km/s."""
        wide_k = math.exp(self.wide_log_sum / self.voxels)
        return math.sqrt(max(0, wide_k**2 - (NOISE_LEFT * self.typical_k) ** 2))
