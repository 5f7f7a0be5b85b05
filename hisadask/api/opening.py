"""Opening inputs and results."""

import warnings
from typing import Any

import hisadask.accessor  # noqa: F401 (registers ds.hisa)
from hisadask.api.options import ConfigLike, as_config
from hisadask.errors import HisaWarning
from hisadask.io import files
from hisadask.io.cube import read_cube
from hisadask.io.store import SURVEY_STEM, Output, open_store


def open_cube(path: Any, *, config: ConfigLike = None) -> Any:
    """Any input that ``run`` takes, as a lazy DataArray in K on (velocity, y, x)."""
    cube = read_cube(path, as_config(config).input)
    for line in cube.notes.warnings:
        warnings.warn(f"{cube.notes.name}: {line}", HisaWarning, stacklevel=2)
    return cube.to_xarray()


def inspect_cube(
    path: Any,
    *,
    config: ConfigLike = None,
    weight: files.Location | None = None,
    continuum: files.Location | None = None,
) -> Any:
    """What would be understood of a cube, its noise, and what a run needs. Print the value to read it."""
    from hisadask.pipeline.inspection import inspect
    from hisadask.pipeline.plan import Options, Request

    return inspect(Request(path, weight, continuum), Options(as_config(config)))


def open_result(path: files.Location) -> Any:
    """A finished ``<stem>.zarr`` as a lazy Dataset, with ``t_u`` and the ``hisa`` accessor."""
    return open_store(path)


def open_survey(folder: files.Location) -> Any:
    """A survey's maps as a lazy Dataset. ``ds.hisa`` gives its catalogue and its mosaics."""
    path = files.resolve(folder)
    return open_store(path if path.endswith(f"/{SURVEY_STEM}.zarr") else Output(path, SURVEY_STEM).store, "survey")
