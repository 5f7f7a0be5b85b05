"""Writing a set of files into a user's folder: all of them, or none if one is in the way."""

from collections.abc import Callable, Mapping
from pathlib import Path

import xarray as xr
from astropy.table import Table

from hisadask.errors import HisaError
from hisadask.io.store import files
from hisadask.io.store.catalog import write_ecsv
from hisadask.io.store.results import SURVEY_STEM

Writers = Mapping[str, Callable[[Path], object]]
"""For the end of each file's name, what writes it."""


def write_all(data: xr.Dataset, writers: Writers, output: files.Location, overwrite: bool) -> list[Path]:
    """Write ``<stem>_<ending>`` for each writer."""
    if files.is_url(str(output)):
        raise HisaError(f"{output}: this writes to a folder on disk")
    stem = SURVEY_STEM if data.attrs["kind"] == "survey" else data.attrs["name"]
    paths = {Path(output, f"{stem}_{ending}"): write for ending, write in writers.items()}
    if not overwrite and (taken := next((path for path in paths if path.exists()), None)):
        raise HisaError(f"{taken} exists; choose another folder, or replace it with --overwrite")
    Path(output).mkdir(parents=True, exist_ok=True)
    for path, write in paths.items():
        write(path)
    return list(paths)


def write_table(path: Path, table: Table) -> None:
    """A table as ECSV."""
    write_ecsv(str(path), table)
