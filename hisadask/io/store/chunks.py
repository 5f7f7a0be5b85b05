"""Zarr arrays as the tasks use them.

Any Zarr 3 reader opens them. They are read and written here, for four reasons: a halo takes a sliver
of a mapped chunk instead of decoding all of it; a chunk appears whole or not at all; every chunk is
written, so a missing one is an error, not zeros; and a small array costs next to nothing.
"""

import itertools
import mmap
import sys
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from numcodecs import Blosc, blosc

from hisadask.errors import HisaError
from hisadask.io.store import files
from hisadask.io.store.scaled_integers import Steps

Region = tuple[slice, ...]
LEVEL = 5
blosc.use_threads = False


@dataclass(frozen=True)
class ChunkedArray:
    """Where an array lies and how it is cut. ``staging`` is a folder for half-written chunks."""

    path: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str
    packing: Literal["none", "noshuffle", "bitshuffle"]
    staging: str | None = None
    check: Callable[[str, bytes | None], None] | None = None
    """Is shown the path and the bytes of each chunk that is read, and may refuse them. A missing one has None."""
    steps: Steps | None = None
    """If the chunks hold codes, what ``read`` and ``write`` turn them into and from."""

    @classmethod
    def of_metadata(cls, path: str, metadata: Mapping[str, Any]) -> "ChunkedArray":
        """The array that ``create`` described."""
        shape, chunks = tuple(metadata["shape"]), tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        packing = metadata["codecs"][-1].get("configuration", {}).get("shuffle", "none")
        steps = Steps.of_attributes(metadata.get("attributes", {}))
        return cls(path, shape, chunks, metadata["data_type"], packing, steps=steps)

    @property
    def fill_value(self) -> float:
        """What Zarr reads where a chunk is missing."""
        return self.steps.blank if self.steps else np.nan if np.dtype(self.dtype).kind == "f" else 0

    def create(self, dimensions: tuple[str, ...], attributes: Mapping[str, Any] | None = None) -> None:
        """Write the metadata."""
        dtype = np.dtype(self.dtype)
        codecs: list[dict[str, Any]] = [{"name": "bytes", "configuration": {"endian": sys.byteorder}}]
        if self.packing != "none":
            settings = {"cname": "lz4", "clevel": LEVEL, "shuffle": self.packing, "typesize": dtype.itemsize}
            codecs.append({"name": "blosc", "configuration": settings | {"blocksize": 0}})
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": dtype.name,
            "codecs": codecs,
        }
        metadata["chunk_grid"] = {"name": "regular", "configuration": {"chunk_shape": self.chunks}}
        metadata["chunk_key_encoding"] = {"name": "default", "configuration": {"separator": "."}}
        metadata["fill_value"] = {"f": "NaN", "b": False}.get(dtype.kind, self.fill_value)
        metadata |= {
            "dimension_names": dimensions,
            "attributes": dict(attributes or {}) | (self.steps.attributes if self.steps else {}),
        }
        files.make_folder(self.path)
        files.write_json(f"{self.path}/zarr.json", metadata, self.staging)

    def read(self, region: Region, out: np.ndarray | None = None) -> np.ndarray:
        """A region, perhaps into the corner of ``out``. What lies beyond the array is NaN, or 0 for integers."""
        if out is None:
            out = np.empty([each.stop - each.start for each in region], np.float32 if self.steps else self.dtype)
        for axis, (each, length) in enumerate(zip(region, self.shape, strict=True)):
            for beyond in (slice(max(0, -each.start)), slice(max(0, length - each.start), None)):
                out[(slice(None),) * axis + (beyond,)] = np.nan if out.dtype.kind == "f" else 0
        for key, in_chunk, in_region in self._overlaps(region):
            chunk = self._chunk(key)
            if self.steps:
                self.steps.fill(out, in_region, chunk, in_chunk)
            else:
                out[in_region] = chunk[in_chunk]
            is_mapped = self.packing == "none" and not files.is_url(key) and not self.check
            files.TRAFFIC.read += chunk[in_chunk].nbytes * is_mapped
        return out

    def is_known_empty(self, region: Region) -> bool:
        """Whether all chunks that a region touches have the bytes that zeros are written as. Nothing is unpacked."""
        empty = _empty_chunk(self.chunks, self.dtype, self.packing)
        for key, _, _ in self._overlaps(region):
            if files.read_if_there(key) != empty:
                return False
            if self.check:
                self.check(key, empty)
        return True

    def write(self, region: Region, values: np.ndarray, checksums: dict[str, int] | None = None) -> None:
        """Write a region that is made of whole chunks. Their CRC-32 go into ``checksums``, by path in the store."""
        for each, size, length in zip(region, self.chunks, self.shape, strict=True):
            if each.start % size or (each.stop % size and each.stop != length):
                raise ValueError(f"{region} cuts a chunk of {self.path}")
        for key, _, in_region in self._overlaps(region):
            chunk = self.steps.codes(values[in_region]) if self.steps else values[in_region]
            files.write(key, [data := self.encode(chunk)], self.staging)
            if checksums is not None:
                checksums["/".join(key.split("/")[-2:])] = zlib.crc32(data)

    def write_sparse(self, region: Region, where: np.ndarray, values: np.ndarray) -> None:
        """Write a region that is one chunk wide on all but the first axis, and 0 but at some voxels.

        ``where`` (voxel, axis) is counted in the whole array, and rises along the first axis.
        """
        chunk = np.zeros(self.chunks, self.dtype)
        bounds = np.searchsorted(where[:, 0], [*range(region[0].start, region[0].stop, self.chunks[0]), region[0].stop])
        index = np.ravel_multi_index(tuple(where.T), self.chunks, mode="wrap")
        for (key, _, _), (low, high) in zip(self._overlaps(region), itertools.pairwise(bounds), strict=True):
            if low == high:
                data = _empty_chunk(self.chunks, self.dtype, self.packing)
            else:
                chunk.ravel()[index[low:high]] = values[low:high]
                data = bytes(self.encode(chunk))
                chunk.ravel()[index[low:high]] = 0
            files.write(key, [data], self.staging)

    def encode(self, chunk: np.ndarray) -> Any:
        """A chunk's bytes. One at an edge is filled out with zeros."""
        if chunk.shape != self.chunks:
            chunk = np.pad(chunk, [(0, full - part) for full, part in zip(self.chunks, chunk.shape, strict=True)])
        chunk = np.ascontiguousarray(chunk, self.dtype)
        if self.packing == "none":
            return chunk.reshape(-1).view(np.uint8).data
        return Blosc("lz4", LEVEL, Blosc.BITSHUFFLE if self.packing == "bitshuffle" else Blosc.NOSHUFFLE).encode(chunk)

    def decode(self, data: Any) -> np.ndarray:
        """The chunk that some bytes hold."""
        if self.packing != "none":
            # Blosc trusts its header, and would read past the end of a truncated file.
            size, _, packed_size = np.frombuffer(data, "<u4", 3, 4)
            if packed_size != len(data) or size != np.prod(self.chunks) * np.dtype(self.dtype).itemsize:
                raise ValueError("the sizes in its header are wrong")
            data = blosc.decompress(data)
        return np.frombuffer(data, self.dtype).reshape(self.chunks)

    def _chunk(self, key: str) -> np.ndarray:
        try:
            if self.check:
                self.check(key, data := files.read_if_there(key))
                return np.full(self.chunks, self.fill_value, self.dtype) if data is None else self.decode(data)
            if self.packing != "none" or files.is_url(key):
                return self.decode(files.read(key))
            with open(key, "rb") as file:
                return self.decode(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        except (FileNotFoundError, ValueError, RuntimeError):
            raise HisaError(f"{key}: this chunk is missing or damaged; start again with --overwrite") from None

    def _overlaps(self, region: Region) -> Iterator[tuple[str, Region, Region]]:
        axes = []
        for each, size, length in zip(region, self.chunks, self.shape, strict=True):
            low, high, parts = max(0, each.start), min(length, each.stop), []
            for index in range(low // size, -(-high // size) if high > low else 0):
                start, stop = max(low, index * size), min(high, (index + 1) * size)
                inner = slice(start - index * size, stop - index * size)
                parts.append((str(index), inner, slice(start - each.start, stop - each.start)))
            axes.append(parts)
        for parts_of_chunk in itertools.product(*axes):
            indices, in_chunk, in_region = zip(*parts_of_chunk, strict=True)
            yield f"{self.path}/c.{'.'.join(indices)}", in_chunk, in_region


@lru_cache(16)
def _empty_chunk(chunks: tuple[int, ...], dtype: str, packing: Any) -> bytes:
    return bytes(ChunkedArray("", chunks, chunks, dtype, packing).encode(np.zeros(chunks, dtype)))
