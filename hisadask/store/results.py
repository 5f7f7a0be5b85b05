"""The result store: where things lie in an output folder, sealing a store, and opening one.

The root ``zarr.json`` is written last. Until then no reader takes the folder for a Zarr group.
"""

import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hisadask.errors import HisaError
from hisadask.store import files
from hisadask.store.chunks import ChunkedArray
from hisadask.store.variables import VARIABLES
from hisadask.version import __version__

FORMAT_VERSION = 1
FORMAT_KEY = "hisadask_format"
SURVEY_STEM = "survey"


@dataclass(frozen=True)
class Output:
    """The paths that belong to one cube, or to the survey, in an output folder."""

    folder: str
    stem: str

    @classmethod
    def of_store(cls, path: str) -> "Output":
        """The output whose store is at ``path``."""
        return cls(path.rpartition("/")[0], files.name_of(path).removesuffix(".zarr"))

    @property
    def store(self) -> str:
        """The result."""
        return f"{self.folder}/{self.stem}.zarr"

    @property
    def catalog(self) -> str:
        """The catalogue."""
        return f"{self.folder}/{self.stem}_catalog.ecsv"

    @property
    def work(self) -> str:
        """Scratch data, there only while the result is unfinished."""
        return f"{self.folder}/{self.stem}.work"


def state_folder(folder: str) -> str:
    """Where locks and progress are kept."""
    return f"{folder}/.hisadask"


def write_array(
    path: str,
    dimensions: tuple[str, ...],
    values: np.ndarray,
    attributes: Mapping[str, Any],
    staging: str,
    chunks: Mapping[str, int] | None = None,
) -> None:
    """Write a small array whole. xarray wants all arrays of a store cut alike, by ``chunks`` for each dimension."""
    sizes = {} if chunks is None or dimensions == (files.name_of(path),) else chunks  # an index is read whole
    cut = tuple(sizes.get(name, max(1, length)) for name, length in zip(dimensions, values.shape, strict=True))
    array = ChunkedArray(path, values.shape, cut, values.dtype.name, "noshuffle", staging)
    array.create(dimensions, attributes)
    array.write(tuple(slice(0, length) for length in values.shape), values)


def seal(store: str, kind: str, attributes: Mapping[str, Any], staging: str | None = None) -> None:
    """Declare a store finished, by writing its root, with consolidated metadata, in one step."""
    members: dict[str, Any] = {}
    for name in files.names_in(store):
        if metadata := files.read_json(f"{store}/{name}/zarr.json"):
            members[name] = metadata
            for inner in files.names_in(f"{store}/{name}") if metadata["node_type"] == "group" else ():
                if nested := files.read_json(f"{store}/{name}/{inner}/zarr.json"):
                    members[f"{name}/{inner}"] = nested
    root = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": {FORMAT_KEY: FORMAT_VERSION, "hisadask_version": __version__, "kind": kind, **attributes},
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": members},
    }
    files.write_json(f"{store}/zarr.json", root, staging)


def sealed_attributes(store: str) -> dict[str, Any] | None:
    """The attributes of a finished store of ours; None for anything else."""
    root = files.read_json(f"{store}/zarr.json")
    attributes = root.get("attributes", {}) if isinstance(root, dict) else {}
    if FORMAT_KEY not in attributes:
        return None
    if attributes[FORMAT_KEY] > FORMAT_VERSION:
        raise HisaError(
            f"{store}: format {attributes[FORMAT_KEY]} is newer than this hisadask reads ({FORMAT_VERSION}); "
            "upgrade hisadask"
        )
    return attributes


def stores_in(folder: str) -> list[str]:
    """The finished results of cubes in a folder."""
    paths = (f"{folder}/{name}" for name in files.names_in(folder) if name.endswith(".zarr"))
    return [path for path in paths if (sealed_attributes(path) or {}).get("kind") == "cube"]


def open_store(path: files.Location, kind: str = "cube") -> Any:
    """A finished store as a lazy Dataset. That of a cube gains ``t_u``."""
    import xarray as xr

    store = files.resolve(path)
    attributes = sealed_attributes(store)
    if attributes is None:
        if files.exists(Output.of_store(store).work):
            raise HisaError(f"{path}: this result is unfinished; give the same command again to resume it")
        if not files.exists(store):
            raise HisaError(f"{path}: no such result")
        inside = [files.name_of(each) for each in stores_in(store)]
        raise HisaError(f"{path}: not a hisadask result" + (f"; it holds {', '.join(inside[:3])}" if inside else ""))
    if attributes["kind"] != kind:
        raise HisaError(f"{path}: this is the store of a {attributes['kind']}, not of a {kind}")
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        data = xr.open_zarr(store, mask_and_scale=False, decode_timedelta=False)
    data = data.assign_coords(
        {
            name: each.variable.compute(scheduler="synchronous")
            for name, each in data.coords.items()
            if each.ndim == 1 and each.chunks
        }
    )
    data.encoding["source"] = store
    return with_unabsorbed(data)


def with_unabsorbed(data: Any) -> Any:
    """The Dataset with a lazy ``t_u``, if it has the cubes for one."""
    if "t_u" in data or not {"t_obs", "delta_t"} <= set(data):
        return data
    return data.assign(t_u=(data.t_obs - data.delta_t).drop_attrs(deep=False).assign_attrs(VARIABLES["t_u"].attributes))


def summary_of(data: Any) -> dict[str, Any]:
    """What a run recorded about itself: counts, notes, noise and timings."""
    return json.loads(data.attrs["summary"])
