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
import zlib
from functools import cache
from pathlib import Path
from typing import Any, Self, cast

import numba
from llvmlite.binding import get_host_cpu_name

from hisadask.config import Config
from hisadask.jit import kernel
from hisadask.processes import same_imports, usable_cores
from hisadask.startup.kernel_samples import REHEARSALS, needed_by

MOST_HELPERS = 4


class Warming:
    """Starts helpers on the families that a run needs and the cache lacks. Leaving the context stops them."""

    def __init__(self, config: Config) -> None:
        marks = {name: _mark(name) for name in needed_by(config)}
        cold = [list(REHEARSALS).index(name) for name, mark in marks.items() if mark and not mark.exists()]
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

    def finish(self, halt: threading.Event) -> None:
        """Take a share of the work, and wait for the rest."""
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
    name = list(REHEARSALS)[ticket[0]]
    REHEARSALS[name]()
    if mark := _mark(name):
        with contextlib.suppress(OSError):
            mark.touch()
    return True


def _mark(name: str) -> Path | None:
    """A file that can stand for some kernels in the cache; None if there is no cache.

    Its name follows the source, numba, Python and the processor. It ends as numba's files do, so it goes with them.
    """
    folder = cast(Any, kernel(_mark)).stats.cache_path
    return Path(folder, f"{name}-{_stamp()}.nbi") if folder else None


@cache
def _stamp() -> str:
    sources = sorted(path.stat().st_mtime for path in Path(__file__).parents[1].rglob("*.py"))
    processor = numba.config.CPU_NAME or get_host_cpu_name(), numba.config.CPU_FEATURES
    return f"{zlib.crc32(repr((sources, numba.__version__, sys.version, processor)).encode()):08x}"


if __name__ == "__main__":
    gc.disable()  # compiling makes many objects and little garbage
    while _compile_next(sys.stdin.fileno()):
        pass
    os._exit(0)  # taking the compiler apart would keep the run waiting
