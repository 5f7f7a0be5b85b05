"""The workers on which a finished result is selected, measured and mapped, and what is shown of their progress."""

import math
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import xarray as xr
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TaskID

from hisadask.api.execution import Compute, bring_up
from hisadask.cluster.definition import Definition
from hisadask.cluster.scheduling.batch import while_publishing
from hisadask.cluster.scheduling.board import Board
from hisadask.cluster.scheduling.runner import DaskRunner
from hisadask.io.store import files
from hisadask.results.patches.computing import Workers, using

THREADS_UP_TO_VOXELS = 400_000_000
"""For a result of up to this size, starting processes takes longer than they would save."""
QUIET_SECONDS = 2.0
WORK = "science"
CloudsLike = bool | Mapping[str, Any] | None


def compute_for(client: Any, workers: int | None, cluster: files.Location | None, progress: bool) -> Compute:
    """From the arguments of a function. The command line gives a ``Compute`` of its own as the client."""
    return client if isinstance(client, Compute) else Compute.in_python(client, workers, cluster, progress)


@contextmanager
def chosen_on(
    compute: Compute, results: Sequence[xr.Dataset], select: Mapping[str, Any] | None, clouds: CloudsLike
) -> Iterator[list[xr.Dataset]]:
    """The results, split into clouds if that is asked for and then selected; meanwhile on these workers."""
    with workers_for(compute, results):
        if clouds is not False and clouds is not None:
            results = [data.hisa.clouds(**({} if clouds is True else clouds)) for data in results]
        yield [data.hisa.select(**(select or {})) for data in results]


@contextmanager
def workers_for(compute: Compute, results: Sequence[xr.Dataset]) -> Iterator[None]:
    """Meanwhile, the patches of results are read on these workers."""
    voxels = sum(math.prod(data.attrs["grid_shape"]) for data in results)
    is_small = compute.definition == Definition() and voxels <= THREADS_UP_TO_VOXELS
    with ExitStack() as stack:
        display = stack.enter_context(_Display(compute.progress))
        if compute.is_here and (is_small or not compute.processes):
            stack.enter_context(using(Workers(None, compute.definition.workers, display.report)))
        else:
            stack.enter_context(using(_on_cluster(compute, results, voxels, display, stack)))
        yield


def _on_cluster(
    compute: Compute, results: Sequence[xr.Dataset], voxels: int, display: "_Display", stack: ExitStack
) -> Workers:
    """A batch cluster's jobs are tended through a board, as in a run."""
    board = Board(None, WORK, [display.log] if compute.client is None else [])
    board.add(WORK, voxels)
    runner = DaskRunner(bring_up(compute, board, stack))
    stores = tuple(data.encoding["source"] for data in results if "source" in data.encoding)
    while_publishing(lambda: runner.check_workers(stores), runner, board)

    def report(step: str, done: int, tasks: int) -> None:
        board.update(WORK, state="running", stage=step, done=done, tasks=tasks)
        board.publish()
        display.report(step, done, tasks)

    return Workers(runner.client, None, report)


class _Display:
    """On standard error: a bar for a terminal, and else a line as each tenth is done. A quick step shows nothing."""

    def __init__(self, is_shown: bool) -> None:
        self._console = Console(stderr=True, highlight=False, force_jupyter=False, quiet=not is_shown)
        columns = *Progress.get_default_columns()[:2], MofNCompleteColumn()
        self._bars = Progress(*columns, console=self._console, transient=True, disable=not sys.stderr.isatty())
        self._bar: TaskID | None = None
        self._step, self._shown, self._done = "", 0.0, 0

    def __enter__(self) -> "_Display":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bars.stop()

    def log(self, snapshot: dict) -> None:
        for line, _ in snapshot["events"]:
            self._console.print(line, markup=False, soft_wrap=True)

    def report(self, step: str, done: int, tasks: int) -> None:
        now, words = time.monotonic(), step.replace("_", " ").capitalize()
        if step != self._step or done < self._done:
            self._step, self._shown, self._done = step, now, 0
        if not self._bars.disable:
            if self._bar is None:
                self._bars.start()
                self._bar = self._bars.add_task(words)
            self._bars.update(self._bar, description=words, completed=done, total=tasks)
        elif now - self._shown > QUIET_SECONDS and done >= self._done + tasks / 10:
            self._console.print(f"{words}: {done} of {tasks} tasks", markup=False)
            self._shown, self._done = now, done
