"""Running a stage's tasks: on a Dask cluster, or in this process."""

import contextlib
import errno
import operator
import os
import pkgutil
import queue
import socket
import sys
import threading
import time
import uuid
import warnings
from asyncio import CancelledError
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed, wait
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

from hisadask.errors import HisaError
from hisadask.io.store import files
from hisadask.processes import usable_cores
from hisadask.version import __version__

RESUME = "give the same command again to resume"
LOST = f"the scheduler was lost; {RESUME}"
GATHER_SECONDS, MOST_THREADS = 0.25, 4


class Task(NamedTuple):
    """A call."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    name: str = ""

    @property
    def title(self) -> str:
        """What the dashboard calls it."""
        return self.name or self.function.__name__

    def sharing(self, shared: Any) -> "Task":
        """With one more argument, in front, unless that is None."""
        return self if shared is None else self._replace(arguments=(shared, *self.arguments))


class Outcome(NamedTuple):
    """A task's value and what it cost."""

    value: Any
    seconds: float
    bytes_read: int
    bytes_written: int
    peak_bytes: int


class Halted(HisaError):
    """The whole run must stop, not just one mosaic."""


def perform(task: Task, version: str = __version__, visible: tuple[str, ...] = ()) -> Outcome:
    """Run a task, once it is clear that this worker has the client's version and sees its paths."""
    if version != __version__:
        raise Halted(f"the worker on {socket.gethostname()} has hisadask {__version__}, and the client has {version}")
    for path in visible:
        if not files.exists(path):
            raise Halted(
                f"the worker on {socket.gethostname()} cannot see {path}; "
                "input and output must be on storage that every worker sees under the same path"
            )
    start, read, written = time.perf_counter(), files.TRAFFIC.read, files.TRAFFIC.written
    value = task.function(*task.arguments)
    return Outcome(
        value, time.perf_counter() - start, files.TRAFFIC.read - read, files.TRAFFIC.written - written, peak_bytes()
    )


def peak_bytes() -> int:
    """The most memory that this process has held."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/self/status") as status:
        return 1024 * int(next(line for line in status if line.startswith("VmHWM")).split()[1])
    if sys.platform == "win32":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def explained(error: OSError) -> HisaError:
    """An error of the operating system in the user's terms."""
    cause = f"{os.fsdecode(error.filename)}: {error.strerror}" if error.filename else str(error)
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return Halted(f"{cause}; free some space, then {RESUME}")
    return HisaError(cause)


def usual_threads() -> int:
    """How many threads of this process work where no cluster is asked for."""
    return min(MOST_THREADS, usable_cores())


class Runner:
    """Runs tasks one after another in this process."""

    def __init__(self) -> None:
        self.halt = threading.Event()

    def threads(self) -> int:
        """How many tasks can run at once."""
        return 1

    def departed(self) -> list[str]:
        """The workers that ``threads`` has found gone since this was last asked."""
        return []

    def memory(self) -> float:
        """The bytes that each running task may use."""
        return float("inf")

    def run(
        self, tasks: Sequence[Task], visible: tuple[str, ...] = (), priority: int = 0, shared: Any = None
    ) -> Iterator[tuple[int, Outcome]]:
        """Each task's position and outcome, as it finishes. A worker is sent what the tasks share only once."""
        for position, task in enumerate(tasks):
            if self.halt.is_set():
                raise Halted("stopped")
            yield position, perform(task.sharing(shared))


class ThreadRunner(Runner):
    """Runs tasks in threads of this process, for work that would be done before a cluster had started."""

    def __init__(self, pool: ThreadPoolExecutor, threads: int) -> None:
        super().__init__()
        self._pool, self._threads = pool, threads

    def threads(self) -> int:
        return self._threads

    def run(
        self, tasks: Sequence[Task], visible: tuple[str, ...] = (), priority: int = 0, shared: Any = None
    ) -> Iterator[tuple[int, Outcome]]:
        positions = {self._pool.submit(perform, task.sharing(shared)): at for at, task in enumerate(tasks)}
        try:
            for future in as_completed(positions):
                if self.halt.is_set():
                    raise Halted("stopped")
                yield positions[future], future.result()
        finally:
            wait([future for future in positions if not future.cancel()])


class DaskRunner(Runner):
    """Runs tasks as Dask futures. They return only small values, so a lost worker loses no data."""

    def __init__(self, client: Any) -> None:
        super().__init__()
        self.client = client
        self._workers, self._departed = set[str](), list[str]()

    def check_workers(self, visible: tuple[str, ...]) -> None:
        """Refuse at once workers that lack this version or the paths; on an empty cluster, wait for one."""
        versions = self.client.run(pkgutil.resolve_name, "hisadask.version:__version__", on_error="return")
        for address, version in versions.items():
            if isinstance(version, ImportError | str) and version != __version__:
                has = f"hisadask {version}" if isinstance(version, str) else "no hisadask"
                raise Halted(f"the worker {address} has {has}, and the client has {__version__}")
        trial = Task(os.getpid, ())
        for outcome in self.client.run(perform, trial, __version__, visible, on_error="return").values():
            if isinstance(outcome, HisaError):
                raise outcome
        list(self.run([trial], visible))

    def threads(self) -> int:
        by_worker = self._ask(self.client.nthreads)
        self._departed += sorted(self._workers - set(by_worker))
        self._workers = set(by_worker)
        return sum(by_worker.values())

    def departed(self) -> list[str]:
        departed, self._departed = self._departed, []
        return departed

    def memory(self) -> float:
        workers = self._ask(self.client.scheduler_info)["workers"].values()
        return min(
            (each["memory_limit"] / each["nthreads"] for each in workers if each["memory_limit"]), default=float("inf")
        )

    def run(
        self, tasks: Sequence[Task], visible: tuple[str, ...] = (), priority: int = 0, shared: Any = None
    ) -> Iterator[tuple[int, Outcome]]:
        from dask.utils import key_split
        from distributed import KilledWorker

        finished, waiting = queue.SimpleQueue[Any](), {}
        try:
            options = {} if shared is None else {"shared": self._shared(shared)}
            for name, group in groupby(enumerate(tasks), lambda placed: placed[1].title):
                self._check()
                # Each task goes inside an object, or Dask would search its tuples for other tasks.
                calls = {position: _Call(task, __version__, visible) for position, task in group}
                token = uuid.uuid4().hex
                keys = [(f"{name}-{token}", position) for position in calls]
                futures = self.client.map(operator.call, list(calls.values()), key=keys, priority=priority, **options)
                for future in futures:
                    future.add_done_callback(finished.put)
                    waiting[future.key] = future
            while waiting:
                self._check()
                futures = _finished_soon(finished, len(waiting))
                for future, outcome in zip(futures, self._results(futures), strict=True):
                    waiting.pop(future.key).release()
                    yield future.key[1], outcome
        except KilledWorker as error:
            name = key_split(error.task)
            raise HisaError(
                f"workers died again and again in {name}; give them more memory, or lower --tile and --slab"
            ) from None
        except Exception as error:
            self._check()
            if type(error).__name__ in (
                "FutureCancelledError",
                "CancelledError",
                "CommClosedError",
                "ClosedClientError",
            ):
                raise Halted(LOST) from None
            raise
        finally:
            for future in waiting.values():
                future.release()

    def _shared(self, value: Any) -> Any:
        """As a task, which unlike scattered data outlives the worker that holds it."""
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # that the graph is large
            return self.client.submit(operator.call, _Shared(value), key=f"share-{uuid.uuid4().hex}")

    def _ask(self, question: Callable[[], Any]) -> Any:
        self._check()
        try:
            return question()
        except (OSError, CancelledError):
            raise Halted(LOST) from None

    def _results(self, futures: list[Any]) -> list[Outcome]:
        """A worker may die between finishing a task and handing over its value, so this too must be able to stop."""
        while futures:
            try:
                return self.client.sync(partial(self.client.gather, futures, asynchronous=True), callback_timeout=2)
            except TimeoutError:
                if any(future.status == "error" for future in futures):
                    raise
                self._check()
        return []

    def _check(self) -> None:
        if self.halt.is_set():
            raise Halted("stopped")
        if self.client.status != "running":
            raise Halted(LOST)


def _finished_soon(finished: "queue.SimpleQueue[Any]", most: int) -> list[Any]:
    """The futures that finish in a short while. Fetching their values together spares the scheduler."""
    futures, deadline = list[Any](), time.monotonic() + GATHER_SECONDS
    with contextlib.suppress(queue.Empty):
        while len(futures) < most:
            futures.append(finished.get(timeout=max(0, deadline - time.monotonic())))
    return futures


class _Shared:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> "_Shared":
        return self


class _Call:
    def __init__(self, task: Task, version: str, visible: tuple[str, ...]) -> None:
        self._task, self._version, self._visible = task, version, visible

    def __call__(self, shared: _Shared | None = None) -> Outcome:
        return perform(self._task.sharing(shared and shared.value), self._version, self._visible)
