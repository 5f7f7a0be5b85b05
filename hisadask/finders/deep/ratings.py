"""From the network's log odds to the rating of a voxel, and from those to the rating of a feature.

``ratings.json`` holds a calibration for each method. ``workflows.training.fit_ratings`` fits them on model skies.
"""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from scipy.special import expit, logit

from hisadask.sampling import Sampling

CALIBRATIONS = Path(__file__).with_name("ratings.json")
KNOTS = (-12.0, -5.0, -2.5, 0.0, 1.5, 3.0, 5.0, 12.0)


@dataclass(frozen=True)
class Calibration:
    """One method's log odds of being true at each of the ``KNOTS``, and the weights of ``feature_terms``."""

    voxel: tuple[float, ...]
    feature: tuple[float, ...]

    def f_true(self, log_odds: np.ndarray) -> np.ndarray:
        """The chance that voxels which the method found are true. NaN stands for a channel too faint to be judged."""
        return expit(np.interp(np.nan_to_num(log_odds, nan=KNOTS[0]), KNOTS, self.voxel)).astype(np.float32)

    def p_real(self, reliability: np.ndarray, beams: np.ndarray) -> np.ndarray:
        """The chance that at least half of a feature's voxels are true, from their mean f_true and its size."""
        return expit(feature_terms(reliability, beams) @ self.feature)


def feature_terms(reliability: np.ndarray, beams: np.ndarray) -> np.ndarray:
    """(feature, 4). The errors of a large feature's voxels average out, so its mean rating counts for more."""
    odds, size = logit(np.clip(reliability, 1e-3, 1 - 1e-3)), np.log1p(np.minimum(beams, 300))
    return np.column_stack([np.ones_like(odds), odds, size, odds * size])


def beams_of(n_voxels: np.ndarray, sampling: Sampling) -> np.ndarray:
    """A size in square beams times km/s."""
    return n_voxels * (sampling.channel_kms / np.prod(sampling.pixels(sampling.beam_arcmin)))


@cache
def calibration(method: str) -> Calibration:
    """The shipped calibration of ``paper`` or ``deep``."""
    fitted = json.loads(CALIBRATIONS.read_text())[method]
    return Calibration(tuple(fitted["voxel"]), tuple(fitted["feature"]))
