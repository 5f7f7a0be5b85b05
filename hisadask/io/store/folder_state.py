"""What tells, without reading them, that the files of a store which has no seal are still the same."""

import hashlib
import os
from typing import NamedTuple

from hisadask.io.store import files


class FolderState(NamedTuple):
    """A digest of the names, sizes and times of the files below a path. Behind a URL, only its top level is seen."""

    path: str
    digest: str

    @classmethod
    def of(cls, path: str) -> "FolderState":
        """As it is now."""
        listed = sorted(files.modified_times(path).items()) if files.is_url(path) else _local_files(path)
        return cls(path, hashlib.sha256(repr(listed).encode()).hexdigest())

    def still_holds(self) -> bool:
        """Whether no file has been written, added or removed since."""
        try:
            return self == FolderState.of(self.path)
        except OSError:
            return False


def _local_files(path: str) -> list[tuple[str, int, int]]:
    below = [os.path.join(folder, name) for folder, _, names in os.walk(path) for name in names]
    statuses = {name: os.stat(name) for name in sorted(below or [path])}
    return [(name, status.st_size, status.st_mtime_ns) for name, status in statuses.items()]
