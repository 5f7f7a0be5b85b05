"""From the network's log odds to the rating of a voxel, and from those to the rating of a feature.

``ratings.json`` holds a calibration for each method. ``python -m workflows.fit_ratings`` fits them on model skies.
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
DOUBTFUL, PRIOR_FEATURES = (0.005, 0.9), 10
RICHEST = 2.0
"""In log odds. A cut on size or p_real makes a catalogue seem richer than its sky, so no more is believed."""


@dataclass(frozen=True)
class Calibration:
    """One method's log odds of being true at each of the ``KNOTS``, and the weights of ``feature_terms``."""

    voxel: tuple[float, ...]
    feature: tuple[float, ...]
    sky: tuple[float, ...] = ()
    """Those of ``richness_terms``."""

    def f_true(self, log_odds: np.ndarray) -> np.ndarray:
        """The chance that voxels which the method found are true. NaN stands for a channel too faint to be judged."""
        return expit(np.interp(np.nan_to_num(log_odds, nan=KNOTS[0]), KNOTS, self.voxel)).astype(np.float32)

    def p_real(self, reliability: np.ndarray, beams: np.ndarray) -> np.ndarray:
        """The chance that at least half of a feature's voxels are true, from their mean f_true and its size."""
        return expit(feature_terms(reliability, beams) @ self.feature)

    def richness(self, p_real: np.ndarray) -> float:
        """How much higher than their p_real says are the log odds of the features of one catalogue.

        p_real is calibrated on rich and poor skies together. But where faint absorption is everywhere, even a fleck of
        noise mostly lies on some; and the network then gives all flecks higher odds, which is how such a sky is known.
        """
        return float(np.clip(richness_terms(p_real) @ self.sky, -RICHEST, RICHEST))


def feature_terms(reliability: np.ndarray, beams: np.ndarray) -> np.ndarray:
    """(feature, 4). The errors of a large feature's voxels average out, so its mean rating counts for more."""
    odds, size = logit(np.clip(reliability, 1e-3, 1 - 1e-3)), np.log1p(np.minimum(beams, 300))
    return np.column_stack([np.ones_like(odds), odds, size, odds * size])


def richness_terms(p_real: np.ndarray) -> np.ndarray:
    """What a catalogue tells of its sky: the mean log odds of its doubtful features, and 1; less if those are few."""
    log_odds = logit(p_real[(p_real > DOUBTFUL[0]) & (p_real < DOUBTFUL[1])])
    return np.array([log_odds.sum(), len(log_odds)]) / (len(log_odds) + PRIOR_FEATURES)


def beams_of(n_voxels: np.ndarray, sampling: Sampling) -> np.ndarray:
    """A size in square beams times km/s."""
    return n_voxels * (sampling.channel_kms / np.prod(sampling.pixels(sampling.beam_arcmin)))


@cache
def calibration(method: str) -> Calibration:
    """The shipped calibration of ``paper`` or ``deep``."""
    fitted = json.loads(CALIBRATIONS.read_text())[method]
    return Calibration(tuple(fitted["voxel"]), tuple(fitted["feature"]), tuple(fitted["sky"]))
