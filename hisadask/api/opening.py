"""Opening inputs and results."""

import os
from typing import Any

import xarray as xr

import hisadask.accessor  # noqa: F401 (registers ds.hisa)
from hisadask.api.options import ConfigLike, CubeLike, ResultLike, as_config
from hisadask.errors import HisaError, warn
from hisadask.io.reading.cube import read_cube
from hisadask.io.store import files
from hisadask.io.store.results import SURVEY_STEM, Output, sealed_attributes, stores_in, unfinished_in
from hisadask.note_kinds import NoteKind
from hisadask.pipeline.planning.inspection import Inspection, inspect
from hisadask.pipeline.planning.plan import Options, Request
from hisadask.results.opening import open_dataset


def open_cube(path: CubeLike, *, config: ConfigLike = None) -> xr.DataArray:
    """Read any input as a run would.

    Parameters
    ----------
    path
        A FITS file, a Zarr store, an xarray object or a SpectralCube.
    config
        Parameters, of which the ``input`` section says what to read.

    Returns
    -------
    A lazy DataArray in K on (velocity, y, x), with NaN at blanks.

    Examples
    --------
    >>> hisadask.open_cube("cube.fits").shape
    (32, 36, 40)
    """
    cube = read_cube(path, as_config(config).input)
    for note in cube.notes.warnings:
        warn(note.kind, f"{cube.notes.name}: {note}")
    return cube.to_xarray()


def inspect_cube(
    path: CubeLike,
    *,
    config: ConfigLike = None,
    weight: files.Location | None = None,
    rms: files.Location | None = None,
    continuum: files.Location | None = None,
) -> Inspection:
    """Say what is understood of a cube, how noisy it is, and what a run needs.

    Parameters
    ----------
    path
        A FITS file, a Zarr store, an xarray object or a SpectralCube.
    config
        The parameters: a Config, a TOML file, or a mapping such as ``{"spectral.gain": 0.1}``.
    weight, rms, continuum
        The maps that a run would be given.

    Returns
    -------
    What ``hisadask inspect`` shows. Print it to read it.

    Examples
    --------
    >>> hisadask.inspect_cube("cube.fits").sampling.beam_arcmin
    1.0
    """
    return inspect(Request(path, weight, continuum, rms=rms), Options(as_config(config)))


def open_result(path: files.Location) -> xr.Dataset:
    """Open a finished result.

    Parameters
    ----------
    path
        A ``<stem>.zarr`` store.

    Returns
    -------
    A lazy Dataset with ``t_u`` and the ``hisa`` accessor.

    Examples
    --------
    >>> hisadask.open_result("result/cube.zarr").delta_t.attrs["units"]
    'K'
    """
    return open_dataset(path)


def open_survey(folder: files.Location) -> xr.Dataset:
    """Open a merged survey.

    Parameters
    ----------
    folder
        The output folder of ``survey``.

    Returns
    -------
    A lazy Dataset of its maps, and of its cubes on one grid. ``ds.hisa`` gives its catalogue and its mosaics.

    Examples
    --------
    >>> hisadask.open_survey("survey").integrated_absorption.dims
    ('y', 'x')
    """
    path = files.resolve(folder)
    inside = Output(path, SURVEY_STEM)
    is_folder = files.exists(inside.store) or files.exists(inside.work)
    return open_dataset(inside.store if is_folder else folder, "survey")


def open_all(source: ResultLike) -> list[xr.Dataset]:
    """A Dataset, a store, the survey in a folder, or else the results in it."""
    if isinstance(source, xr.Dataset):
        return [source]
    path = files.resolve(source)
    if sealed_attributes(Output(path, SURVEY_STEM).store):
        return [open_survey(path)]
    if stores := [] if files.is_file(path) else stores_in(path):
        if begun := unfinished_in(path):
            warn(NoteKind.UNFINISHED_FOLDER, f"{source} is unfinished: {', '.join(begun)} is left out.")
        return [open_result(each) for each in stores]
    return [open_dataset(source, kind="")]


def open_one(source: ResultLike) -> xr.Dataset:
    """The same, where only one will do."""
    first, *others = open_all(source)
    if others:
        raise HisaError(f"{source} holds {1 + len(others)} results and no survey; name one of its stores")
    return first


def look_swapped(result: Any, other: Any) -> bool:
    """Whether a file stands where a result belongs, and a result where that file does."""
    if not all(isinstance(path, str | os.PathLike) for path in (result, other)):
        return False
    first, second = files.resolve(result), files.resolve(other)
    is_folder = files.exists(second) and not files.is_file(second)
    is_result = is_folder and bool(sealed_attributes(second) or stores_in(second))
    return is_result and files.is_file(first) and not first.endswith(".zip")
