"""Telling whether a sealed store is still what was written.

The group ``seal`` holds the CRC-32 of every chunk, the form of every array, and a copy of the root's attributes.
xarray may rewrite a chunk in other bytes, or drop one that holds only the fill value, and change no number. So in a
store that it has written to, a chunk that fails is decoded and encoded again our way before it is called damaged.
"""

import itertools
import json
import zlib
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hisadask.errors import HisaError
from hisadask.io.store import files
from hisadask.io.store.chunks import ChunkedArray
from hisadask.io.store.metadata import SEAL, chunk_keys, is_ours, means_the_same

FILE_THREADS = 16
REMEDY = "hisadask verify lists all that is wrong, and the command that made the store makes it again"


class Damaged(HisaError):
    """A store no longer holds what was written."""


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
    with ThreadPoolExecutor(FILE_THREADS) as pool:  # the file system then commits many files at once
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

    def array(self, name: str) -> ChunkedArray:
        """A member, whose chunks are checked as they are read."""
        return replace(ChunkedArray.of_metadata(f"{self.store}/{name}", self.members[name]), check=self.check)

    def fault_in(self, key: str, data: bytes | None) -> str:
        """What is wrong with the bytes of a chunk, which are None if it is missing; empty if nothing is."""
        name, _, index = key.rpartition("/c.")
        if name not in self.members:  # the user's own variable, or metadata
            return ""
        expected = (self.checksums or {}).get(key)
        if expected is None:
            return _fault_of_form(self.array(name), data)
        if data is not None and zlib.crc32(data) == expected:
            return ""
        if self.is_rewritten and _checksum_of_numbers(self.array(name), index, data) == expected:
            return ""
        return "is missing" if data is None else "has changed"

    def check(self, path: str, data: bytes | None) -> None:
        """Refuse a chunk that is not as it was sealed. Its path may be whole, or from the store."""
        key = path.removeprefix(f"{self.store}/")
        if fault := self.fault_in(key, data):
            raise Damaged(f"{self.store}/{key} {fault}; {REMEDY}")

    def check_array(self, name: str) -> None:
        """Refuse a member if any of its chunks is not as it was sealed."""
        for key in chunk_keys(name, self.members[name]) if name in self.members else ():
            self.check(key, files.read_if_there(f"{self.store}/{key}"))

    def faults(self) -> Iterator[str]:
        """A phrase for each file that is not as it was sealed. It reads the whole store."""
        yield from self._metadata_faults()
        for name, metadata in self.members.items():
            yield from self._chunk_faults(chunk_keys(name, metadata))

    def refuse_changes(self) -> None:
        """A quick check of the metadata, and of those chunks that are missing or no older than the seal."""
        for fault in itertools.chain(self._metadata_faults(), self._chunk_faults(self._touched_chunks())):
            raise Damaged(f"{self.store}/{fault}; {REMEDY}")

    def _touched_chunks(self) -> Iterator[str]:
        if self.checksums is None:
            return
        sealed_at = files.modified_times(f"{self.store}/{SEAL}").get("zarr.json", 0.0)
        for name, metadata in self.members.items():
            if "/" not in name:  # a table is checked whole when it is read
                times = files.modified_times(f"{self.store}/{name}")
                keys = chunk_keys(name, metadata)
                yield from (key for key in keys if times.get(files.name_of(key), sealed_at) >= sealed_at)

    def _chunk_faults(self, keys: Iterable[str]) -> Iterator[str]:
        for key in keys:
            if fault := self.fault_in(key, files.read_if_there(f"{self.store}/{key}")):
                yield f"{key} {fault}"

    def _metadata_faults(self) -> Iterator[str]:
        ours = {name: metadata for name, metadata in self.members.items() if is_ours(metadata)}
        listed = (files.read_json(f"{self.store}/zarr.json").get("consolidated_metadata") or {}).get("metadata")
        if listed and not all(means_the_same(listed.get(name), ours[name]) for name in ours if "/" not in name):
            yield "zarr.json has changed"
        with ThreadPoolExecutor(FILE_THREADS if files.is_url(self.store) else 1) as pool:
            yield from filter(None, list(pool.map(self._metadata_fault, ours)))

    def _metadata_fault(self, name: str) -> str:
        try:
            now = files.read_json(f"{self.store}/{name}/zarr.json")
        except HisaError:
            return f"{name}/zarr.json has changed"
        if now is None:
            return f"{name}/zarr.json is missing"
        return "" if means_the_same(now, self.members[name]) else f"{name}/zarr.json has changed"


def _fault_of_form(array: ChunkedArray, data: bytes | None) -> str:
    """All that can be told of a chunk that has no checksum."""
    if data is None:
        return "is missing"
    return "is damaged" if _decoded(array, data) is None else ""


def _checksum_of_numbers(array: ChunkedArray, index: str, data: bytes | None) -> int | None:
    """The CRC-32 that a chunk would have if we had written its numbers; None if it holds none."""
    chunk = np.full(array.chunks, array.fill_value, array.dtype) if data is None else _decoded(array, data)
    if chunk is None:
        return None
    corner = np.multiply([int(each) for each in index.split(".")], array.chunks)
    within = chunk[tuple(slice(0, length) for length in np.subtract(array.shape, corner))]
    return zlib.crc32(array.encode(within))


def _decoded(array: ChunkedArray, data: bytes) -> np.ndarray | None:
    try:
        return array.decode(data)
    except (ValueError, RuntimeError, MemoryError, SystemError):
        return None
