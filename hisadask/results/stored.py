"""What a Dataset still knows of the store that it came from, and whether its cubes are still those of the store."""

from __future__ import annotations

import base64
import zlib
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Column, Table

from hisadask.config import Config
from hisadask.errors import HisaError
from hisadask.io.reading.grid import Grid
from hisadask.io.reading.resolution import survey_resolution_kms
from hisadask.io.store import files
from hisadask.io.store.catalog import read_table_group
from hisadask.io.store.checksums import Manifest
from hisadask.io.store.results import INTACT_KEY, Output, manifest_of
from hisadask.io.store.variables import SPARSE_CUBES
from hisadask.measurement import flags
from hisadask.measurement.catalog import ADDED_COLUMNS
from hisadask.measurement.statistics import BLANK, CUT, EDGE
from hisadask.pipeline.scratch.job import finished_job
from hisadask.results.patches.arrays import DatasetArrays
from hisadask.results.patches.mosaics import Mosaics
from hisadask.results.patches.view import Source, View

if TYPE_CHECKING:  # a run from the command line starts sooner without it
    import xarray as xr

FLAGS_KEY = "feature_flags"
VIEW_KEY, CATALOG_KEY, UNBOUNDED_KEY = "hisa_view", "hisa_catalog", "hisa_unbounded"
FEATURES_KEY = "hisa_features"
"""In the ``encoding`` of a survey, a selection or clouds. xarray keeps that through slicing, and writes none of it."""
TOUCHES = {"touches_edge": EDGE, "touches_blank": BLANK, "touches_t_crit": CUT}


def config_of(data: xr.Dataset) -> Config:
    """The parameters that made a result."""
    return Config.stored(data.attrs["config"])


def has_table(data: xr.Dataset, name: str) -> bool:
    """Whether the Dataset knows a store that holds this table. A copy that xarray made holds none."""
    source = data.encoding.get("source")
    return isinstance(source, str) and (files.exists(f"{source}/{name}/zarr.json") or bool(manifest_of(source)))


def stored_table(data: xr.Dataset, name: str) -> Table:
    """A table in the store that a Dataset was opened from."""
    if not has_table(data, name):
        raise HisaError(f"this Dataset no longer knows its store; take the {name} from what open_result returned")
    manifest = _manifest(data.encoding["source"], data.attrs)
    table = read_table_group(f"{data.encoding['source']}/{name}", manifest=manifest)
    if name == "catalog" and "p_real" not in table.colnames:  # written before features were rated
        table["p_real"] = Column(
            np.full(len(table), np.nan, np.float32), description="Not rated; hisadask rate gives it"
        )
    if name == "catalog" and "flags" not in table.colnames:
        table["flags"] = Column(flags.in_words(flags.truncations(table)), description=ADDED_COLUMNS["flags"][2])
    return table


def known_catalog(data: xr.Dataset) -> Table | None:
    """A copy of the catalogue that a Dataset had when it was opened, selected or split; None for a copy of it."""
    if CATALOG_KEY in data.encoding:
        return data.encoding[CATALOG_KEY].copy()
    return stored_table(data, "catalog") if has_table(data, "catalog") else None


def is_intact(data: xr.Dataset) -> bool:
    """Whether the cubes are known to be those that it was opened, selected or split with.

    Dask gives an array a new name when anything is done to it.
    """
    if "delta_t" not in data:
        return True
    names = {
        name: getattr(data[name].data, "name", "") for name in ("t_obs", "continuum", *SPARSE_CUBES) if name in data
    }
    if INTACT_KEY in data.encoding:
        return names.items() <= data.encoding[INTACT_KEY].items()
    return VIEW_KEY not in data.encoding and all(key.startswith("open_dataset") for key in names.values())


def view_of(data: xr.Dataset) -> View:
    """How to read a Dataset's voxels: from its stores if it is intact, and else through its own arrays."""
    known = data.encoding.get(VIEW_KEY)
    if known is None and data.attrs["kind"] == "cube" and has_table(data, "catalog"):
        opener = partial(_open_cube, files.resolve(data.encoding["source"]), dict(data.attrs))
        grid = Grid.of_attributes(data.attrs)
        known = View(Source(opener), grid, grid.sampling())
    if known is not None and "delta_t" in data and is_intact(data):
        return known
    return View.of_one(DatasetArrays.of(data), known)


def unbounded(data: xr.Dataset) -> xr.Dataset:
    """For a selection by region or velocity: the whole result, with just the other cuts."""
    return data.encoding.get(UNBOUNDED_KEY, data) if is_intact(data) else data


def resolution_kms(data: xr.Dataset) -> float | None:
    """The FWHM of the spectrometer's response, if a parameter or the survey gives it."""
    of_survey = data.attrs.get("resolution_kms") or survey_resolution_kms(data.attrs.get("fits_header", ""))
    return config_of(data).catalog.resolution_kms or of_survey


def _manifest(store: str, attributes: dict[Any, Any]) -> Manifest | None:
    manifest = manifest_of(store)
    if manifest and manifest.attributes.get("summary") != attributes["summary"]:
        raise HisaError(f"{manifest.store} has been made again since this Dataset was opened; open it again")
    return manifest


def _open_cube(store: str, attributes: dict[Any, Any]) -> Mosaics:
    if _manifest(store, attributes) and (output := Output.of_store(store)).store == store:
        return Mosaics.of_one(finished_job(output, attributes))
    from hisadask.io.store.checked import open_store

    return Mosaics.of_one(DatasetArrays.of(open_store(store)))


def packed_by_label(labels: np.ndarray, values: np.ndarray | int) -> str:
    """A small number for each of some labels, as text for an attribute."""
    by_label = np.zeros(np.max(labels, initial=0) + 2, np.uint8)
    by_label[labels] = values
    return base64.b64encode(zlib.compress(by_label.tobytes())).decode()


def packed_flags(catalog: Table) -> str:
    """The ``touches_`` flags of a catalogue, which the cubes alone do not tell, for the attribute ``feature_flags``."""
    return packed_by_label(
        np.asarray(catalog["label"]), np.sum([catalog[name] * bit for name, bit in TOUCHES.items()], axis=0)
    )


def unpacked_at(text: str, labels: np.ndarray) -> np.ndarray:
    """The numbers that ``packed_by_label`` gave to some labels; 0 for any other."""
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8).take(labels, mode="clip")
