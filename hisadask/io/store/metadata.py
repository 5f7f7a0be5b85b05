"""The ``zarr.json`` of a store's arrays: finding them, the chunks that they imply, and what in them matters."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hisadask.io.store import files

SEAL = "seal"
MEANINGFUL_KEYS = ("node_type", "shape", "data_type", "chunk_grid", "fill_value", "dimension_names")
MEANINGFUL_ATTRIBUTES = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned", "units")
NAN_AS_XARRAY_WRITES_IT = "AAAAAAAA+H8="


def is_ours(metadata: Mapping[str, Any]) -> bool:
    """Our chunks' keys have dots, which tells our arrays from any that the user has added."""
    return "/" not in str(metadata.get("chunk_key_encoding"))


def array_metadata(store: str) -> dict[str, Any]:
    """The ``zarr.json`` of each of our arrays and groups in a store, by its path there."""
    members: dict[str, Any] = {}
    for name in set(files.names_in(store)) - {SEAL}:
        if (metadata := files.read_json(f"{store}/{name}/zarr.json")) and is_ours(metadata):
            members[name] = metadata
            for inner in files.names_in(f"{store}/{name}") if metadata["node_type"] == "group" else ():
                if nested := files.read_json(f"{store}/{name}/{inner}/zarr.json"):
                    members[f"{name}/{inner}"] = nested
    return dict(sorted(members.items()))


def chunk_keys(name: str, metadata: Mapping[str, Any]) -> Iterator[str]:
    """The paths in the store of all an array's chunks."""
    if metadata["node_type"] == "array":
        sizes = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        counts = [math.ceil(length / size) for length, size in zip(metadata["shape"], sizes, strict=True)]
        for index in np.ndindex(*counts):
            yield f"{name}/c.{'.'.join(map(str, index))}"


def means_the_same(now: Any, sealed: Mapping[str, Any]) -> bool:
    """Whether a member's metadata still give its bytes the same meaning. xarray rewrites them in its own words."""
    try:
        return _meaning(now) == _meaning(sealed)
    except (AttributeError, TypeError):
        return False


def _meaning(metadata: Mapping[str, Any]) -> dict[str, Any]:
    meaning = {key: metadata.get(key) for key in MEANINGFUL_KEYS}
    meaning |= {key: metadata.get("attributes", {}).get(key) for key in MEANINGFUL_ATTRIBUTES}
    if meaning["_FillValue"] == NAN_AS_XARRAY_WRITES_IT:
        meaning["_FillValue"] = None

    codecs = metadata.get("codecs", ())
    meaning["codecs"] = [codec.get("name") for codec in codecs]
    meaning["chunk_key_encoding"] = metadata.get("chunk_key_encoding")
    if meaning["data_type"] not in ("bool", "int8", "uint8"):
        meaning["endian"] = [codec.get("configuration", {}).get("endian") for codec in codecs]
    return meaning
