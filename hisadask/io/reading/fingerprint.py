"""Telling whether an input is the one that a result was made from."""

import hashlib
import os
from functools import lru_cache
from typing import Any

import numpy as np

from hisadask.io.reading.cube import Cube
from hisadask.io.store.reliability import ReliabilityTable

Fingerprint = dict[str, Any]


def file_stamp(path: str) -> Fingerprint:
    """What can be known of a file without reading it."""
    status = os.stat(path)
    return {"name": os.path.basename(path), "bytes": status.st_size, "modified_ns": status.st_mtime_ns}


def file_digest(path: str) -> str:
    """SHA-256 of a file. It is read again only if it has changed."""
    status = os.stat(path)
    return _digest(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@lru_cache(256)
def _digest(path: str, *_stamp: int) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def array_digest(*arrays: np.ndarray) -> str:
    """SHA-256 of arrays' bytes."""
    return hashlib.sha256(b"".join(np.ascontiguousarray(each).tobytes() for each in arrays)).hexdigest()


def table_digest(table: ReliabilityTable | None) -> str | None:
    """SHA-256 of a reliability table's numbers, if there is one."""
    return array_digest(table.f_true, *table.axes) if table else None


def cube_digest(cube: Cube) -> str:
    """SHA-256 of the grid and the values of a cube that is not a file, read a slab at a time."""
    digest = hashlib.sha256(cube.grid.header().tostring().encode())
    nv, depth = cube.grid.channels, cube.slab_depth
    for start in range(0, nv, depth):
        digest.update(np.nan_to_num(cube.planes.read(start, min(nv, start + depth)), nan=np.inf).data)
    return digest.hexdigest()


def same_input(stored: Fingerprint, now: Fingerprint, path: str) -> bool:
    """Whether the content is the same. A file is read only if its time has changed and its size has not."""
    if "bytes" not in now or "bytes" not in stored:
        return stored.get("sha256") == now.get("sha256")
    if stored["bytes"] != now["bytes"]:
        return False
    return stored["modified_ns"] == now["modified_ns"] or stored.get("sha256") == file_digest(path)
