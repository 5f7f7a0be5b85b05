"""Taking turns at a small file on disk, which processes and threads read, change and write."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from filelock import FileLock, Timeout

from hisadask.errors import HisaError

POLL_SECONDS = 0.01


@contextmanager
def exclusive(lock_path: str, guarded: str, patience_seconds: float) -> Iterator[None]:
    """Wait for the turn at ``guarded``. The lock dies with its process, and is open to all who share the folder."""
    os.makedirs(os.path.dirname(lock_path), exist_ok=True)
    try:
        turn = FileLock(lock_path, mode=0o666).acquire(patience_seconds, POLL_SECONDS)
    except Timeout:
        raise HisaError(f"{guarded}: another program is still writing here; try again when it has ended") from None
    with turn:
        yield
