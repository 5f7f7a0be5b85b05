"""Writing products into a user's folder, each file with a record of what it was made from."""

import hashlib
import json
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from astropy.table import Table

from hisadask.errors import HisaError
from hisadask.io.store import files
from hisadask.io.store.catalog import write_ecsv
from hisadask.io.store.mixed_files import warn_of_unlike
from hisadask.io.store.output_folder import OutputFolder, Overwrite, PlannedFile
from hisadask.io.store.output_record import Origin, read_record
from hisadask.io.store.results import SURVEY_STEM
from hisadask.results.catalog import catalog_of
from hisadask.results.patches.sealed import seal_of
from hisadask.results.selection import selection_in_words
from hisadask.results.settling import provenance_of
from hisadask.results.stored import config_of, selections_of
from hisadask.version import __version__

Writers = Mapping[str, Callable[..., object]]
"""For the end of each file's name, what writes it to a path."""


@dataclass(frozen=True)
class Product:
    """Files that are made together. ``choices`` tells in words, by subject, all they depend on beyond the Dataset.

    One without writers stands for files that these choices no longer give, so that the old ones go.
    """

    name: str
    writers: Writers
    choices: Mapping[str, str] = field(default_factory=dict)
    follows_selection: bool = True

    @classmethod
    def of_table(cls, name: str, writers: Writers, table: Table, follows_selection: bool = True) -> "Product":
        """One whose files show a table that is already made."""
        return cls(name, writers, {name: f"{len(table):,} rows [{digest_of(table)}]"}, follows_selection)


def write_all(
    data: xr.Dataset, products: Sequence[Product], output: files.Location, overwrite: Overwrite
) -> list[Path]:
    """Write ``<stem>_<ending>`` for each writer. The same call resumes, and does nothing once all is written."""
    if files.is_url(str(output)):
        raise HisaError(f"{output}: this writes to a folder on disk")
    if files.is_file(str(output)):
        raise HisaError(f"{output}: the output must be a folder, and this is a file")
    stem, result, selection = _stem_of(data), _result_in_words(data), _selection_in_words(data)
    version_and_attributes = _version_and_attributes(data)
    planned: dict[str, PlannedFile] = {}
    origins = []
    for product in products:
        choices = {"result": result, **product.choices}
        if product.follows_selection:
            choices["selection"] = selection
        origin = Origin(product.name, choices, _digest([choices, version_and_attributes]))
        origins.append(origin)
        planned |= {f"{stem}_{ending}": PlannedFile(write, origin) for ending, write in product.writers.items()}
    OutputFolder(Path(output), stem).write(planned, origins, overwrite)
    return [Path(output, name) for name in planned]


def warn_if_beside_others(data: xr.Dataset, path: Path) -> None:
    """For a file of a user's own naming, such as a report: of exports beside it that show other rows."""
    if record := read_record(path.parent, _stem_of(data)):
        origin = Origin(path.name, {"result": _result_in_words(data), "selection": _selection_in_words(data)}, "")
        warn_of_unlike(path.parent, _stem_of(data), record, [origin])


def write_table(path: Path, table: Table) -> None:
    """A table as ECSV."""
    write_ecsv(str(path), table)


def digest_of(table: Table) -> str:
    """A few digits that change with any cell, unit or note of a table."""
    digest = hashlib.sha256(_digest(dict(table.meta)).encode())
    for name, column in table.columns.items():
        values = np.asarray(column)
        digest.update(f"{name} {column.unit}".encode())
        digest.update(repr(values.tolist()).encode() if values.dtype.hasobject else values.tobytes())
        digest.update(np.ma.getmaskarray(column).tobytes())
    return digest.hexdigest()[:12]


def _stem_of(data: xr.Dataset) -> str:
    return SURVEY_STEM if data.attrs["kind"] == "survey" else data.attrs["name"]


def _result_in_words(data: xr.Dataset) -> str:
    edited = ", edited" if provenance_of(data).is_edited else ""
    return f"{data.attrs['name']} by the {config_of(data).method} method{edited} [{seal_of(data.attrs)}]"


def _selection_in_words(data: xr.Dataset) -> str:
    """The digest tells apart what words do not, such as two files of marks with the same counts."""
    chosen = selection_in_words(selections_of(data))
    split = f"clouds with {data.attrs['clouds']}; " if "clouds" in data.attrs else ""
    return f"{split}{chosen} [{digest_of(catalog_of(data, 1))}]"


def _version_and_attributes(data: xr.Dataset) -> Any:
    """Nothing vouches for the voxels of an edited Dataset or of a copy, so its files are never taken as up to date."""
    record = provenance_of(data)
    if record.is_edited or record.copy_state or not record.store:
        return uuid.uuid4().hex
    return [__version__, data.attrs, {name: variable.attrs for name, variable in data.variables.items()}]


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=_plain).encode()).hexdigest()[:24]


def _plain(value: Any) -> Any:
    return value.tolist() if type(value) is np.ndarray else str(value)
