"""The small model that most tests share, and ways to run it."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import hisadask
from hisadask import Absorber, Model
from hisadask.api.options import as_config
from hisadask.cluster.scheduling.board import Board
from hisadask.cluster.scheduling.runner import Runner
from hisadask.io.store.variables import HISA_CUBES
from hisadask.pipeline.batch import announce, plan_batch, run_batch
from hisadask.pipeline.planning.plan import Options, Request
from hisadask.validation.skies.sky import Sky

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
needs_real_data = pytest.mark.skipif(not DATA.exists(), reason="../shared/data is absent")

PUCKS = (Absorber(30, 46, 47, 7, 2.5, 36), Absorber(37, 20, 70, 4, 2.0, 34), Absorber(25, 62, 20, 4, 2.2, 38))
SMALL = Model(3, (56, 80, 96), planted=PUCKS, median_k=105).of_kind("cgps")
COMMAND = [sys.executable, "-m", "hisadask"]


def run_here(source, folder, config=None, weight=None, continuum=None, runner=None, rms=None, **options):
    """Run the whole pipeline without a cluster."""
    batch = plan_batch([Request(source, weight, continuum, rms=rms)], folder, Options(as_config(config), **options))
    board = Board(batch.folder, "test")
    announce(batch, board)
    run_batch(batch, runner or Runner(), board)
    for failure in batch.failures.values():
        raise failure
    return hisadask.open_result(batch.plans[0].output.store)


def command(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=200, **options)


def invoke(*arguments):
    """A command that must succeed, in this process. Returns what it printed."""
    from typer.testing import CliRunner

    from hisadask.cli.main import app

    outcome = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    return outcome.output


def assert_same_result(a, b):
    for name in ("t_obs", *HISA_CUBES):
        np.testing.assert_array_equal(a[name].values, b[name].values, err_msg=name)
    assert a.hisa.catalog()["name"].tolist() == b.hisa.catalog()["name"].tolist()


def overlap(a, b):
    assert a.any()
    return (a & b).sum() / (a | b).sum()


def real_header(name):
    return fits.Header.fromtextfile(DATA / "headers" / name)


def clean_header(shape, **changes):
    """A standard header for a (velocity, y, x) cube; None removes a card."""
    cards = {"CTYPE1": "GLON-CAR", "CRVAL1": 120.75, "CRPIX1": shape[2] // 2 + 1.0, "CDELT1": -0.005, "CUNIT1": "deg"}
    cards |= {"CTYPE2": "GLAT-CAR", "CRVAL2": 0.0, "CRPIX2": shape[1] // 2 + 1.0, "CDELT2": 0.005, "CUNIT2": "deg"}
    cards |= {"CTYPE3": "VRAD", "CRVAL3": -40.0, "CRPIX3": shape[0] // 2 + 1.0, "CDELT3": -0.82446, "CUNIT3": "km/s"}
    cards |= {"BUNIT": "K", "BMAJ": 1 / 60, "BMIN": 1 / 60, "BPA": 0.0, "RESTFRQ": 1420405751.77, "SPECSYS": "LSRK"}
    return fits.Header({key: value for key, value in (cards | changes).items() if value is not None})


def write_fits(path, data, header=None, **changes):
    fits.writeto(
        path, data, header or clean_header((1, 1, *data.shape)[-3:], **changes), overwrite=True, output_verify="ignore"
    )
    return path


def with_an_empty_third(model):
    """A model's cube behind half as many channels of its noise alone, which the paper's printed rule needs."""
    empty = replace(model, seed=model.seed + 1, pucks=0, planted=(), median_k=1e-6)
    return np.concatenate([Sky(empty).cubes().t_obs[: model.shape[0] // 2], Sky(model).cubes().t_obs])
