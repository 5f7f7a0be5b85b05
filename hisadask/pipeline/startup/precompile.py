"""On a machine's first run, compiling the kernels side by side.

numba compiles one kernel at a time in a process, and keeps each on disk for all others. So the families of kernels
wait in a pipe, a byte each, from which helper processes and this one take the next. Whatever they miss is compiled on
its first call.
"""

import contextlib
import gc
import os
import subprocess
import sys
import threading
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Self

from hisadask.config import Config
from hisadask.kernels.kernel_cache import KernelCache, compiler_tag, kernel_modules, sources_digest
from hisadask.pipeline.startup.kernel_samples import SAMPLE_CALLS, needed_by
from hisadask.pipeline.startup.processor import processor
from hisadask.processes import same_imports, usable_cores

if TYPE_CHECKING:
    from hisadask.cluster.scheduling.board import Board

MOST_HELPERS = 4


class Precompiler:
    """Starts helpers on the families that a run needs and the cache lacks. Leaving the context stops them."""

    def __init__(self, config: Config) -> None:
        cold = [list(SAMPLE_CALLS).index(name) for name in needed_by(config) if _is_worth_compiling(name)]
        self._queue, entrance = os.pipe()
        self._helpers: list[subprocess.Popen[bytes]] = []
        if count := min(MOST_HELPERS, usable_cores() - 1, len(cold)):
            os.write(entrance, bytes(cold))
        os.close(entrance)

        command, quiet = [sys.executable, "-m", __name__], subprocess.DEVNULL
        with contextlib.suppress(OSError):  # then this process compiles them all
            for _ in range(count):
                helper = subprocess.Popen(
                    command, stdin=self._queue, stdout=quiet, stderr=quiet, env=os.environ | same_imports()
                )
                self._helpers.append(helper)

    @property
    def is_busy(self) -> bool:
        """Whether a helper is at work."""
        return any(helper.poll() is None for helper in self._helpers)

    def finish(self, board: "Board") -> None:
        """If there is work left, say so, take a share of it, and wait for the rest."""
        from hisadask.cluster.scheduling.batch import while_publishing  # the helpers start sooner without these
        from hisadask.cluster.scheduling.runner import Runner

        if self.is_busy:
            board.log("Compiling the kernels, which only a first run does.")
            waiting = Runner()
            while_publishing(partial(self._share_work, waiting.halt), waiting, board)

    def _share_work(self, halt: threading.Event) -> None:
        while not halt.is_set() and _compile_next(self._queue):
            pass
        while self.is_busy and not halt.wait(0.02):
            pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for helper in self._helpers:
            helper.terminate()
            helper.wait()
        os.close(self._queue)


def _compile_next(queue: int) -> bool:
    """Returns whether there was a family left."""
    if not (ticket := os.read(queue, 1)):
        return False
    name = list(SAMPLE_CALLS)[ticket[0]]
    SAMPLE_CALLS[name]()
    if mark := _mark(name):
        with contextlib.suppress(OSError):
            mark.write_bytes(_sources())
    return True


def _is_worth_compiling(name: str) -> bool:
    """Whether there is a cache, and it lacks a family as the sources now stand."""
    if (mark := _mark(name)) is None:
        return False
    try:
        return mark.read_bytes() != _sources()
    except OSError:
        return True


def _mark(name: str) -> Path | None:
    """A file that says from which sources a family was last compiled for this machine; None if there is no cache."""
    try:
        return Path(KernelCache(processor).cache_path, f"{name}-{compiler_tag(processor())}.nbi")
    except (RuntimeError, OSError):
        return None


@cache
def _sources() -> bytes:
    return sources_digest(kernel_modules())


if __name__ == "__main__":
    gc.disable()  # compiling makes many objects and little garbage
    while _compile_next(sys.stdin.fileno()):
        pass
    os._exit(0)  # taking the compiler apart would keep the run waiting
