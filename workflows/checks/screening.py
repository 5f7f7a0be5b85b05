"""Measure what the screening removes, what it keeps, and what it costs. It makes the figures of docs/screening.md.

python -m workflows.checks.screening SCRATCH [--cases FOLDER] [--seeds N] [--first-seed N] [--time]
"""

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr
from astropy.io import fits
from astropy.table import Table

import hisadask
from hisadask import Model
from hisadask.api.options import as_config
from hisadask.cluster.scheduling.board import Board
from hisadask.cluster.scheduling.journal import Journal, Stage
from hisadask.cluster.scheduling.runner import Runner
from hisadask.pipeline.batch import announce, plan_batch, run_batch
from hisadask.pipeline.planning.plan import Options, Request
from hisadask.science.expected_false import RECOMMENDED_P_REAL
from hisadask.validation.skies.artefacts import FORMS
from hisadask.validation.skies.model_files import continuum_path, truth_path

METHODS = ("paper", "deep")
FAMILIES = ("cgps+pucks", "physical", "synthesis+pucks+filaments")
SHAPE, TIMED_SHAPE, MEDIAN_K = (64, 160, 160), (128, 512, 512), 85.0
SCREENING_STAGES = ("bin", "backdrop", "screen")


def searched(cube: Path, folder: Path, method: str, continuum: Path | None = None) -> xr.Dataset:
    """A run in this thread alone."""
    options = Options(as_config({"method": method}), overwrite=True)
    batch = plan_batch([Request(cube, continuum=continuum)], folder, options)
    board = Board(batch.folder, "check")
    announce(batch, board)
    run_batch(batch, Runner(), board)
    for failure in batch.failures.values():
        raise failure
    return hisadask.open_result(batch.plans[0].output.store)


def counts_of(result: xr.Dataset, is_true: np.ndarray) -> np.ndarray:
    """The true and the false reliable features, first as they would be with no screening, and then with it."""
    catalog, label = result.hisa.catalog(), result.label.values
    true_share = np.bincount(label.ravel(), is_true.ravel()) / np.maximum(np.bincount(label.ravel()), 1)
    counts = []
    for table in (unscreened(result), catalog):
        shares = true_share[table["label"][table["p_real"] >= RECOMMENDED_P_REAL]]
        counts += [np.sum(shares >= 0.5), np.sum(shares < 0.5)]
    return np.array(counts)


def unscreened(result: xr.Dataset) -> Table:
    """The catalogue that a result's own store gives when it is rated again and no fault is found."""
    if not result.faults.any():
        return result.hisa.catalog()
    store = result.encoding["source"]
    with (
        mock.patch(
            "hisadask.pipeline.tasks.screening.faults_of", lambda _, __, dips, *___: np.zeros(len(dips.y), np.uint8)
        ),
        mock.patch("hisadask.pipeline.revising.bad_channels", lambda *_: np.zeros(0, int)),
    ):
        return hisadask.rate(store, workers=1, progress=False).hisa.catalog()


def models(seeds: range) -> Iterator[tuple[str, Model]]:
    """For each seed, a clean sky and one with sources of each family, and one sky for each form of artefact."""
    for seed in seeds:
        streams = iter(range(100 * seed, 100 * seed + 100))
        for family in FAMILIES:
            for group, kind in (("clean", family), ("continuum", f"{family}+continuum")):
                yield group, Model(next(streams), SHAPE, median_k=MEDIAN_K).of_kind(kind)
        for number, form in enumerate(FORMS):
            model = Model(next(streams), SHAPE, median_k=MEDIAN_K).of_kind(FAMILIES[(number + seed) % len(FAMILIES)])
            yield "one artefact", replace(model, artefacts=(form,))
        model = Model(next(streams), SHAPE, median_k=MEDIAN_K)
        yield "all artefacts", model.of_kind(f"{FAMILIES[seed % len(FAMILIES)]}+artefacts")


def score(cubes: Iterator[tuple[str, Path, float]], scratch: Path) -> None:
    """Print the counts of some groups of cubes, each with the least depth that is true in it."""
    totals: dict[tuple[str, str], np.ndarray] = defaultdict(lambda: np.zeros(5, int))
    for group, cube, least_k in cubes:
        maps: dict[str, Path | None] = {group: None}
        if continuum_path(cube).exists():
            maps = {f"{group}, with the map": continuum_path(cube), f"{group}, no map": None}
        for name, continuum in maps.items():
            for method in METHODS:
                result = searched(cube, scratch / "results", method, continuum)
                truth = fits.getdata(truth_path(cube)) if truth_path(cube).exists() else np.zeros(result.label.shape)
                totals[name, method] += [1, *counts_of(result, truth < -least_k)]
    print("| Cubes | Method | Number | True, false before | True, false after |\n|---|---|---|---|---|")
    for (name, method), (number, *counts) in totals.items():
        print("| {} | {} | {} | {}, {} | {}, {} |".format(name, method, number, *counts), flush=True)


def time_stages(scratch: Path) -> None:
    """Print the processor time of the screening's stages, and of the others, in the second of two runs."""
    model = Model(1, TIMED_SHAPE).of_kind("physical+continuum")
    if not (cube := scratch / "timed.fits").exists():
        hisadask.write_model(cube, model, truth=False)
    warm_up = hisadask.write_model(scratch / "warm.fits", replace(model, shape=SHAPE), truth=False, overwrite=True)
    seconds: dict[str, float] = defaultdict(float)
    run_stage = Journal.run

    def timed(journal: Journal, stage: Stage) -> None:
        start = time.process_time()
        run_stage(journal, stage)
        seconds[stage.name] += time.process_time() - start

    for method in METHODS:
        searched(warm_up, scratch / "results", method)
        seconds.clear()
        with mock.patch.object(Journal, "run", timed):
            searched(cube, scratch / "results", method, continuum_path(cube))
        added = sum(seconds[name] for name in SCREENING_STAGES)
        rest = sum(seconds.values()) - added
        by_stage = ", ".join(f"{name} {seconds[name]:.2f}" for name in SCREENING_STAGES)
        print(f"{method}: {added:.2f} s ({by_stage}) added to {rest:.1f} s: {added / rest:.1%}", flush=True)


def main() -> None:
    """Read the command line, and measure what it asks for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--cases", type=Path, help="cubes with no HISA, each perhaps with a <stem>_continuum.fits")
    parser.add_argument("--seeds", type=int, default=2, help="sets of 15 models")
    parser.add_argument("--first-seed", type=int, default=50)
    parser.add_argument("--time", action="store_true", help="measure the cost")
    asked = parser.parse_args()
    asked.scratch.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", hisadask.HisaWarning)
    if asked.time:
        time_stages(asked.scratch)
    if asked.cases:
        paths = sorted(asked.cases.glob("*.fits"))
        score((("cases", path, 1.0) for path in paths if fits.getval(path, "NAXIS") > 2), asked.scratch)

    def written() -> Iterator[tuple[str, Path, float]]:
        for group, model in models(range(asked.first_seed, asked.first_seed + asked.seeds)):
            path = hisadask.write_model(asked.scratch / f"model_{model.seed}.fits", model, overwrite=True)
            yield group, path, model.least_true_k

    if asked.seeds:
        score(written(), asked.scratch)


if __name__ == "__main__":
    main()
