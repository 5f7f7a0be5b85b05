"""Scratch tables: a few named arrays in one file, of which a task can read just the rows it needs."""

import json
import math
import mmap

import numpy as np

from hisadask.io.store import files

INDEX_BYTES = 8192
ALIGNMENT = 64


def write_table(path: str, **arrays: np.ndarray) -> None:
    """Write an index, then each array's bytes."""
    index, parts, offset = {}, [], INDEX_BYTES
    for name, array in arrays.items():
        index[name] = array.dtype.str, array.shape, offset
        padding = -array.nbytes % ALIGNMENT
        parts += [np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, bytes(padding)]
        offset += array.nbytes + padding
    head = json.dumps(index).encode().ljust(INDEX_BYTES)
    if len(head) > INDEX_BYTES:
        raise ValueError(f"too many arrays for one table: {list(arrays)}")
    files.write(path, [head, *parts])


class Table:
    """An open table. A local file is mapped copy-on-write, so only the rows in use are read."""

    def __init__(self, path: str) -> None:
        self._path, self._mapped = path, None
        self._index = json.loads(files.read(path, 0, INDEX_BYTES))
        if not files.is_url(path):
            with open(path, "rb") as file:
                self._mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.rows(name, 0, self._index[name][1][0])

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in self._index:
            raise AttributeError(name)
        return self.__dict__.setdefault(name, self[name])

    def arrays(self) -> dict[str, np.ndarray]:
        """Every array, by name."""
        return {name: self[name] for name in self._index}

    def rows(self, name: str, start: int, stop: int) -> np.ndarray:
        """Rows ``start:stop`` of an array."""
        dtype, shape, offset = self._index[name]
        row = math.prod(shape[1:]) * np.dtype(dtype).itemsize
        low, high = offset + int(start) * row, offset + int(stop) * row
        files.TRAFFIC.read += 0 if self._mapped is None else high - low
        data = (
            bytearray(files.read(self._path, low, high)) if self._mapped is None else memoryview(self._mapped)[low:high]
        )
        return np.frombuffer(data, dtype).reshape(stop - start, *shape[1:])
