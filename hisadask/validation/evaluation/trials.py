"""One task of an evaluation: make a model, search it with each parameter set, and keep only the counts."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from hisadask.cluster.scheduling.board import Board
from hisadask.cluster.scheduling.runner import Runner
from hisadask.config import Config
from hisadask.io.store.results import summary_of
from hisadask.io.store.tables import write_table
from hisadask.pipeline.mosaic import run_mosaic
from hisadask.pipeline.planning.plan import Options, Request, make_plan
from hisadask.results.opening import open_dataset
from hisadask.validation.evaluation import histograms, truth
from hisadask.validation.skies.model_files import continuum_path, write_model
from hisadask.validation.skies.sky import Model


def evaluate_model(model: Model, configs: Mapping[str, Config], reliability: str | None) -> None:
    """``configs`` gives the parameters for each file of counts. The cubes lie in the worker's temporary folder."""
    with tempfile.TemporaryDirectory(prefix="hisadask-") as folder:
        path = write_model(f"{folder}/MODEL_HI_line_image.fits", model)
        for counts, config in configs.items():
            result = search_model(path, config, reliability)
            save_counts(counts, result, truth.match_model(result, path))


def search_model(path: Path, config: Config, reliability: str | None = None) -> xr.Dataset:
    """Run a cube in this thread, into its own folder, with the continuum map that lies beside it."""
    request = Request(path, continuum=continuum_path(path) if continuum_path(path).exists() else None)
    plan = make_plan(request, str(path.parent), Options(config, overwrite=True, reliability=reliability))
    board = Board(plan.output.folder, "model")
    board.add(plan.output.stem)
    run_mosaic(plan, "new", Runner(), board)
    return open_dataset(plan.output.store)


def save_counts(path: str, result: Any, matched: truth.Matched) -> None:
    """Write the histograms and tallies of one result."""
    sums = {f"tally_{name}": np.atleast_1d(value) for name, value in truth.tally(matched).items()}
    summary = summary_of(result)
    noise = np.array([summary["noise"]["quiet_k"], summary["noise"]["bright_k"]], float)
    write_table(path, **histograms.count(matched), **sums, noise=noise, by_pass=np.array(summary["voxels_by_pass"]))
