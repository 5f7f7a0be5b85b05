"""Telling whether a sealed store is still what was written.

The group ``seal`` holds the CRC-32 of every chunk, the form of every array, and a copy of the root's attributes.
xarray may rewrite a chunk in other bytes, or drop one that holds only the fill value, and change no number. So in a
store that it has written to, a chunk that fails is decoded and encoded again our way before it is called damaged.
"""

import json
import math
import zlib
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from hisadask.errors import HisaError
from hisadask.store import files
from hisadask.store.chunks import ChunkedArray

SEAL = "seal"
SYNCING_THREADS = 16
REMEDY = "hisadask verify lists all that is wrong, and the command that made the store makes it again"


class Damaged(HisaError):
    """A store no longer holds what was written."""


def array_metadata(store: str) -> dict[str, Any]:
    """The ``zarr.json`` of each of our arrays and groups in a store, by its path there."""
    members: dict[str, Any] = {}
    for name in set(files.names_in(store)) - {SEAL}:
        # Our chunks' keys have dots, which tells our arrays from any that the user has added.
        if (metadata := files.read_json(f"{store}/{name}/zarr.json")) and "/" not in str(
            metadata.get("chunk_key_encoding")
        ):
            members[name] = metadata
            for inner in files.names_in(f"{store}/{name}") if metadata["node_type"] == "group" else ():
                if nested := files.read_json(f"{store}/{name}/{inner}/zarr.json"):
                    members[f"{name}/{inner}"] = nested
    return dict(sorted(members.items()))


def chunk_keys(name: str, metadata: Mapping[str, Any]) -> Iterator[str]:
    """The paths in the store of all an array's chunks."""
    if metadata["node_type"] == "array":
        sizes = metadata["chunk_grid"]["configuration"]["chunk_shape"]
        for index in np.ndindex(
            *(math.ceil(length / size) for length, size in zip(metadata["shape"], sizes, strict=True))
        ):
            yield f"{name}/c.{'.'.join(map(str, index))}"


def checksum_chunks(store: str, keys: Iterable[str], known: Mapping[str, int] | None = None) -> dict[str, int]:
    """The CRC-32 of some chunks, once each is safely on disk. Those that are ``known`` are not read."""
    sums = {}
    for key in keys:
        try:
            if known and key in known and files.exists(f"{store}/{key}"):
                sums[key] = known[key]
            else:
                sums[key] = zlib.crc32(files.read(f"{store}/{key}"))
        except FileNotFoundError:
            raise HisaError(f"{store}/{key}: this chunk is missing; start again with --overwrite") from None
    _sync_all(f"{store}/{key}" for key in sums)
    return sums


def sync_array(path: str) -> None:
    """Put a finished array on the disk now, so that sealing need not wait for it."""
    if not files.is_url(path):
        _sync_all(f"{path}/{name}" for name in files.names_in(path))


def _sync_all(paths: Iterable[str]) -> None:
    with ThreadPoolExecutor(SYNCING_THREADS) as pool:  # the file system then commits many files at once
        list(pool.map(files.sync, paths))


@dataclass(frozen=True)
class Manifest:
    """What a store should hold. One of format 1 has no ``checksums``; its chunks can only be checked for form."""

    store: str
    attributes: dict[str, Any]
    members: dict[str, Any]
    checksums: dict[str, int] | None
    is_rewritten: bool = False
    """Whether another program has written the root since, and so perhaps chunks too."""

    def root(self) -> dict[str, Any]:
        """The root ``zarr.json`` as it was sealed."""
        consolidated = {"kind": "inline", "must_understand": False, "metadata": self.members}
        return {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": self.attributes,
            "consolidated_metadata": consolidated,
        }

    def write(self, staging: str | None) -> None:
        """Write the group ``seal``."""
        text = json.dumps({"attributes": self.attributes, "members": self.members, "checksums": self.checksums})
        group = {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": {"manifest": text, "crc32": zlib.crc32(text.encode())},
        }
        files.make_folder(f"{self.store}/{SEAL}")
        files.write_json(f"{self.store}/{SEAL}/zarr.json", group, staging)

    @classmethod
    def read(cls, store: str) -> "Manifest | None":
        """That of a store of format 2; None if it has no seal."""
        try:
            if (group := files.read_json(f"{store}/{SEAL}/zarr.json")) is None:
                return None
            text = group["attributes"]["manifest"]
            if zlib.crc32(text.encode()) == group["attributes"]["crc32"]:
                return cls(store, **json.loads(text))
        except (HisaError, KeyError, TypeError, AttributeError):
            pass
        raise Damaged(f"{store}/{SEAL}/zarr.json: the list of checksums is damaged; {REMEDY}")

    def fault_in(self, key: str, data: bytes | None) -> str:
        """What is wrong with the bytes of a chunk, which are None if it is missing; empty if nothing is."""
        name, _, index = key.rpartition("/c.")
        if name not in self.members:  # the user's own variable, or metadata
            return ""
        expected = None if self.checksums is None else self.checksums.get(key)
        if data is not None and expected is not None and zlib.crc32(data) == expected:
            return ""
        if expected is not None and not self.is_rewritten:
            return "is missing" if data is None else "has changed"
        array = ChunkedArray.of_metadata(f"{self.store}/{name}", self.members[name])
        try:
            chunk = np.full(array.chunks, array.fill_value, array.dtype) if data is None else array.decode(data)
        except (ValueError, RuntimeError, MemoryError, SystemError):
            return "is damaged"
        if expected is None:
            return "is missing" * (data is None)
        corner = np.multiply([int(each) for each in index.split(".")], array.chunks)
        within = chunk[tuple(slice(0, length) for length in np.subtract(array.shape, corner))]
        return "" if zlib.crc32(array.encode(within)) == expected else "is missing" if data is None else "has changed"

    def check(self, key: str, data: bytes | None) -> None:
        """Refuse a chunk that is not as it was sealed."""
        if fault := self.fault_in(key, data):
            raise Damaged(f"{self.store}/{key} {fault}; {REMEDY}")

    def faults(self) -> Iterator[str]:
        """A phrase for each file that is not as it was sealed. It reads the whole store."""
        for name, metadata in self.members.items():
            try:
                now = files.read_json(f"{self.store}/{name}/zarr.json")
            except HisaError:
                now = {}
            if not isinstance(now, dict) or form_of(now) != form_of(metadata):
                yield f"{name}/zarr.json {'is missing' if now is None else 'has changed'}"
            for key in chunk_keys(name, metadata):
                if fault := self.fault_in(key, files.read_if_there(f"{self.store}/{key}")):
                    yield f"{key} {fault}"


def form_of(metadata: Mapping[str, Any]) -> list[Any]:
    """The part of a member's metadata that its numbers depend on."""
    codecs = [codec.get("name") for codec in metadata.get("codecs", ())]
    scaling = [metadata.get("attributes", {}).get(key) for key in ("scale_factor", "add_offset")]
    return [
        codecs,
        scaling,
        *(metadata.get(key) for key in ("node_type", "shape", "data_type", "chunk_grid", "fill_value")),
    ]
