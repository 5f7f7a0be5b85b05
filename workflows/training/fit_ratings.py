"""Fit hisadask/finders/deep/ratings.json: what the network's log odds mean for each method's voxels and features.

Run it after the network is retrained, or the paper's method changed. It resumes from FOLDER, so give it a new one
then. Its seeds are used by no test and no validation, and it sees no real data and no sky of cloudlets.
"""

import argparse
import json
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy import optimize
from scipy.special import expit, logit

from hisadask import Config, Model, write_model
from hisadask.finders.deep.ratings import CALIBRATIONS, KNOTS, Calibration, beams_of, calibration, feature_terms
from hisadask.sampling import Sampling
from workflows.checks.known_skies import UNRATED, KnownSky

FIRST_SEED, SHAPE, METHODS = 20_000, (72, 192, 192), ("paper", "deep")
KINDS = {"physical": 5, "physical+null": 1, "fluid": 3, "fluid+null": 1, "cgps+turbulent+pucks": 2, "paper": 1}
KINDS |= {"cgps+pucks": 1, "synthesis+peak+pucks": 1, "profiles": 3}
"""How many models of each. ``profiles`` are pucks on emission that is built from the rows of a physical null sky."""
STEEPEST = 2.5
"""Of a feature's log odds against its voxels'. The deep method's lie close together, but a user's threshold may not."""


def skies(folder: Path) -> Iterator[tuple[str, KnownSky]]:
    """Each model, with its kind."""
    if not (rows := folder / "rows.fits").exists():
        write_model(rows, Model(FIRST_SEED - 1, (72, 32, 768)).of_kind("physical+null"), truth=False)
    for seed, kind in enumerate((kind for kind, count in KINDS.items() for _ in range(count)), FIRST_SEED):
        model = Model(seed, SHAPE).of_kind("synthesis+pucks" if kind == "profiles" else kind)
        model = replace(model, profiles=str(rows.resolve())) if kind == "profiles" else model
        yield kind, KnownSky(folder / str(seed), model if model.has_gas else replace(model, median_k=85))


def found_voxels(sky: KnownSky, method: str) -> np.ndarray:
    """(3, voxel): the log odds, the label and the truth of what a method finds, but for what the screening rates."""
    if not (saved := sky.folder / f"{method}.npy").exists():
        result = sky.result(method, Config().updated({"method": method}))
        found = sky.matched(result).found
        is_sound = result.faults.values[result.delta_t.values < 0] == 0
        shipped = logit(np.clip(found["f_true"].astype(float), 1e-7, 1 - 1e-7))
        log_odds = np.interp(shipped, calibration(method).voxel, KNOTS)
        np.save(saved, np.array([log_odds, found["label"], found["true_delta_t"] < 0])[:, is_sound])
    return np.load(saved)


def logistic(terms: np.ndarray, true: np.ndarray, weight: np.ndarray, start: np.ndarray, bounds: list) -> np.ndarray:
    """The weights of a logistic regression, held lightly to where they ``start``."""

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        odds, pull = terms @ values, 1e-5 * (values - start)
        entropy = np.average(np.logaddexp(0, odds) - true * odds, weights=weight)
        return entropy + pull @ (values - start) / 2, terms.T @ (weight * (expit(odds) - true)) / weight.sum() + pull

    return optimize.minimize(loss, start, jac=True, bounds=bounds, options={"ftol": 1e-12, "gtol": 1e-8}).x


def balanced(counts: list[int], kinds: list[str]) -> np.ndarray:
    """A kind counts as the square root of its items, so that neither the richest nor the poorest decides."""
    totals = {kind: sum(count for count, other in zip(counts, kinds, strict=True) if other == kind) for kind in kinds}
    return np.repeat([max(1, totals[kind]) ** -0.5 for kind in kinds], counts)


def features_of(voxels: np.ndarray, rating: Calibration) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each feature's mean f_true, its size in beams, and whether it is true."""
    log_odds, label, true = voxels
    sums = np.array([np.bincount(label.astype(int), each, 1) for each in (None, rating.f_true(log_odds), true)])
    size, rated, true = sums[:, sums[0] > 0]
    return rated / size, beams_of(size, Sampling()), true >= size / 2


def fit(models: list[np.ndarray], kinds: list[str]) -> Calibration:
    """One method's calibration."""
    log_odds, _, true = np.concatenate(models, axis=1)
    ramps = [np.clip(log_odds, low, high) - low for low, high in pairwise(KNOTS)]
    start, rising = np.array([KNOTS[0], *np.ones(len(ramps))]), [(None, None)] + [(0.1, None)] * len(ramps)
    weight = balanced([model.shape[1] for model in models], kinds)
    first, *slopes = logistic(np.column_stack([np.ones_like(true), *ramps]), true, weight, start, rising)
    voxel = Calibration(tuple(np.cumsum([first, *(slopes * np.diff(KNOTS))]).round(3).tolist()), ())

    features = [features_of(model, voxel) for model in models]
    reliability, beams, is_true = map(np.concatenate, zip(*features, strict=True))
    weight = balanced([len(each[0]) for each in features], kinds)
    bounds = [(None, None), (0.1, STEEPEST), (None, None), (0, None)]
    feature = logistic(feature_terms(reliability, beams), is_true, weight, np.array([0.0, 1, 0, 0]), bounds)
    return replace(voxel, feature=tuple(feature.round(3).tolist()))


def main() -> None:
    """Run what is missing, and print the fit."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--install", action="store_true", help="write the fit into the package")
    parser.add_argument("--prepare", action="store_true", help="do only what needs no network")
    given = parser.parse_args()
    if given.prepare:
        for _, sky in skies(given.folder):
            sky.result("paper", UNRATED)
        return

    known = list(skies(given.folder))
    kinds = [kind for kind, _ in known]
    fitted = {method: vars(fit([found_voxels(sky, method) for _, sky in known], kinds)) for method in METHODS}
    print(text := json.dumps(fitted))
    if given.install:
        CALIBRATIONS.write_text(text + "\n")


if __name__ == "__main__":
    main()
