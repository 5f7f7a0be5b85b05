"""Work that the command line begins on other cores, before it imports what a run needs."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hisadask.config import Config
from hisadask.pipeline.startup.fork_server import fork_server

if TYPE_CHECKING:
    from hisadask.pipeline.startup.precompile import Precompiler

SMALL_VOXELS = 10_000_000
"""Up to this, a run starts no cluster unless one is asked for."""
WORKER_MODULES = ["distributed", "distributed.dashboard.worker", "hisadask.pipeline.startup.preload"]


@dataclass(frozen=True)
class EarlyStart:
    """The compiling that has begun, if any, and whether a server stands ready to fork workers."""

    precompiler: Precompiler | None = None
    forks: bool = False


@contextmanager
def early_start(config: Config, sources: Sequence[str], asks_for_workers: bool) -> Iterator[EarlyStart]:
    """For a run on this machine. The sizes of the files tell whether it is likely to want workers."""
    sizes = map(_bytes_at, sources)
    with ExitStack() as stack:
        forks = (asks_for_workers or sum(sizes) > 2 * SMALL_VOXELS) and stack.enter_context(fork_server(WORKER_MODULES))
        from hisadask.pipeline.startup.precompile import Precompiler

        yield EarlyStart(stack.enter_context(Precompiler(config)), forks)


def _bytes_at(path: str) -> int:
    """The size of a file, or of those in a folder. What is wrong with a path is reported later."""
    with suppress(OSError, ValueError):
        return sum(entry.stat().st_size for entry in os.scandir(path)) if os.path.isdir(path) else os.path.getsize(path)
    return 0
