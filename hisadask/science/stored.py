"""What a Dataset still knows of the store that it came from, and whether its cubes are still those of the store."""

from __future__ import annotations

import base64
import zlib
from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Column, Table

from hisadask.config import Config
from hisadask.errors import HisaError
from hisadask.features.statistics import BLANK, CUT, EDGE
from hisadask.store import files
from hisadask.store.catalog import read_table_group
from hisadask.store.results import manifest_of

if TYPE_CHECKING:  # a run from the command line starts sooner without it
    import xarray as xr

INTACT_KEY, FLAGS_KEY, SELECTED_KEY = "intact_as", "feature_flags", "selected_labels"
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
    manifest = manifest_of(data.encoding["source"])
    if manifest and manifest.attributes.get("summary") != data.attrs["summary"]:
        raise HisaError(f"{manifest.store} has been made again since this Dataset was opened; open it again")
    table = read_table_group(f"{data.encoding['source']}/{name}", manifest=manifest)
    if name == "catalog" and "p_real" not in table.colnames:  # written before features were rated
        table["p_real"] = Column(
            np.full(len(table), np.nan, np.float32), description="Not rated; hisadask rate gives it"
        )
    return table


def is_intact(data: xr.Dataset) -> bool:
    """Whether the cubes are known to hold just the features that they were opened or selected with, and all of each."""
    if "delta_t" not in data:
        return True
    if data.delta_t.chunks is None:
        return False
    names = [data[name].data.name for name in ("delta_t", "label") if name in data and data[name].chunks]
    return all(name.startswith("open_dataset") or name in data.attrs.get(INTACT_KEY, "") for name in names)


def mark_intact(data: xr.Dataset) -> xr.Dataset:
    """Note that the cubes are intact as they now are. Dask gives an array a new name when anything is done to it."""
    names = (data[name].data.name for name in ("delta_t", "label") if data[name].chunks)
    return data.assign_attrs({INTACT_KEY: " ".join(names)})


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
