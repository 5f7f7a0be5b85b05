"""Fit hisadask/deep/ratings.json: what the network's log odds mean for each method's voxels and features.

Run it after the network is retrained, or the paper's method changed. It resumes from FOLDER. Its seeds are used by
no test and no validation, and it sees no real data.
"""

import argparse
import json
import tempfile
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy import optimize
from scipy.special import expit, logit

from hisadask import Config, Model, write_model
from hisadask.deep.ratings import CALIBRATIONS, KNOTS, Calibration, beams_of, calibration, feature_terms
from hisadask.evaluation.trials import search_model
from hisadask.evaluation.truth import match_model
from hisadask.sampling import Sampling

FIRST_SEED, SHAPE, METHODS = 20_000, (96, 224, 224), ("paper", "deep")
KINDS = {
    "physical": 10,
    "physical+null": 2,
    "cgps+turbulent": 4,
    "cgps+turbulent+pucks": 2,
    "paper": 3,
    "cgps+pucks": 2,
}
KINDS |= {"synthesis+peak+pucks": 2}


def collect(folder: Path) -> None:
    """For each model and method, save the found voxels' log odds, labels and truth."""
    kinds = [kind for kind, count in KINDS.items() for _ in range(count)]
    for seed, kind in enumerate(kinds, FIRST_SEED):
        if (saved := folder / f"{seed}.npz").exists():
            continue
        arrays = {}
        with tempfile.TemporaryDirectory() as scratch:
            model = Model(seed, SHAPE).of_kind(kind)
            path = write_model(f"{scratch}/model.fits", model if model.physical else replace(model, median_k=85))
            for method in METHODS:
                found = match_model(search_model(path, Config(method=method)), path).found  # type: ignore[arg-type]
                shipped = logit(np.clip(found["f_true"].astype(float), 1e-7, 1 - 1e-7))
                log_odds = np.interp(shipped, calibration(method).voxel, KNOTS)
                arrays[method] = np.array([log_odds, found["label"], found["true_delta_t"] < 0, found["is_clear"]])
        np.savez(saved, allow_pickle=False, kind=kind, **arrays)
        print(f"{kind}, seed {seed}", flush=True)


def logistic(terms: np.ndarray, true: np.ndarray, weight: np.ndarray, start: np.ndarray, bounds: list) -> np.ndarray:
    """The weights of a logistic regression, held lightly to where they ``start``."""

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        odds, pull = terms @ values, 1e-5 * (values - start)
        entropy = np.average(np.logaddexp(0, odds) - true * odds, weights=weight)
        return entropy + pull @ (values - start) / 2, terms.T @ (weight * (expit(odds) - true)) / weight.sum() + pull

    return optimize.minimize(loss, start, jac=True, bounds=bounds, options={"ftol": 1e-12, "gtol": 1e-8}).x


def fit(models: list[np.ndarray], kinds: list[str]) -> Calibration:
    """Each kind counts as the square root of its voxels, so that neither the richest nor the poorest decides."""

    def balanced(counts: list[int]) -> np.ndarray:
        totals = {
            kind: sum(count for count, other in zip(counts, kinds, strict=True) if other == kind) for kind in kinds
        }
        return np.repeat([max(1, totals[kind]) ** -0.5 for kind in kinds], counts)

    clear = [model[:, model[3] > 0] for model in models]
    log_odds, _, true, _ = np.concatenate(clear, axis=1)
    ramps = [np.clip(log_odds, low, high) - low for low, high in pairwise(KNOTS)]
    start, rising = np.array([KNOTS[0], *np.ones(len(ramps))]), [(None, None)] + [(0.1, None)] * len(ramps)
    weight = balanced([model.shape[1] for model in clear])
    first, *slopes = logistic(np.column_stack([np.ones_like(true), *ramps]), true, weight, start, rising)
    voxel = Calibration(tuple(np.cumsum([first, *(slopes * np.diff(KNOTS))]).round(3).tolist()), ())

    features = []
    for log_odds, label, true, is_clear in models:
        sums = np.array(
            [np.bincount(label.astype(int), each) for each in (None, voxel.f_true(log_odds), true, is_clear)]
        )
        features.append(sums[:, sums[3] > sums[0] / 2])
    size, rated, true, _ = np.concatenate(features, axis=1)
    terms, weight = (
        feature_terms(rated / size, beams_of(size, Sampling())),
        balanced([each.shape[1] for each in features]),
    )
    feature = logistic(
        terms, true >= size / 2, weight, np.array([0.0, 1, 0, 0]), [(None, None), (0.1, None), (None, None), (0, None)]
    )
    return replace(voxel, feature=tuple(feature.round(3).tolist()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--install", action="store_true", help="write the fit into the package")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    collect(given.folder)
    archives = [np.load(path) for path in sorted(given.folder.glob("*.npz"))]
    names = [str(archive["kind"]) for archive in archives]
    print(
        text := json.dumps({method: vars(fit([archive[method] for archive in archives], names)) for method in METHODS})
    )
    if given.install:
        CALIBRATIONS.write_text(text + "\n")
