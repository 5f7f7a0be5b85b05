"""Preparing finished results once, for all that is then made of them: the workers, the clouds and the selection."""

import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import xarray as xr

from hisadask.api.execution import Compute, bring_up
from hisadask.cluster.definition import Definition
from hisadask.cluster.progress import Display
from hisadask.cluster.scheduling.batch import while_publishing
from hisadask.cluster.scheduling.board import Board
from hisadask.cluster.scheduling.runner import DaskRunner, Runner, ThreadRunner, usual_threads
from hisadask.cluster.scheduling.steps import StepRunner
from hisadask.errors import HisaError
from hisadask.io.store import files
from hisadask.results.patches.computing import using
from hisadask.results.settling import store_of
from hisadask.results.surveys import outdated_because

THREADS_UP_TO_VOXELS = 400_000_000
"""For a result of up to this size, starting processes takes longer than they would save."""
WORK = "science"
CloudsLike = bool | Mapping[str, Any] | None


@dataclass(frozen=True)
class Preparation:
    """Who does the work, whether features are split into clouds, and which rows are then chosen."""

    compute: Compute
    select: Mapping[str, Any] | None = None
    clouds: CloudsLike = False

    @contextmanager
    def of(self, *results: xr.Dataset) -> Iterator[list[xr.Dataset]]:
        """The results, settled, split and selected. Meanwhile their patches are read on the workers."""
        for data in results:
            _check_up_to_date(data)
        with ExitStack() as stack:
            stack.enter_context(using(_steps(self.compute, results, stack)))
            yield [self._split(data).hisa.select(**(self.select or {})) for data in results]

    def _split(self, data: xr.Dataset) -> xr.Dataset:
        if isinstance(self.clouds, Mapping):
            return data.hisa.clouds(**self.clouds)
        return data.hisa.clouds() if self.clouds else data


def compute_for(client: Any, workers: int | None, cluster: files.Location | None, progress: bool) -> Compute:
    """From the arguments of a function. The command line gives a ``Compute`` of its own as the client."""
    return client if isinstance(client, Compute) else Compute.in_python(client, workers, cluster, progress)


def _check_up_to_date(data: xr.Dataset) -> None:
    """A survey's rows are stored with it, so they could be written without a look at its mosaics."""
    store = store_of(data)
    if data.attrs.get("kind") == "survey" and store and (cause := outdated_because(store, data.attrs)):
        raise HisaError(f"{store}: {cause}")


def _steps(compute: Compute, results: Sequence[xr.Dataset], stack: ExitStack) -> StepRunner:
    """As in a run, a board shows the progress and tends a batch cluster's jobs."""
    board = Board(None, WORK, [stack.enter_context(Display(stderr=True))] if compute.progress else [])
    board.add(WORK)
    voxels = sum(math.prod(data.attrs["grid_shape"]) for data in results)
    is_small = compute.definition == Definition() and voxels <= THREADS_UP_TO_VOXELS
    runner: Runner
    if compute.is_here and (is_small or not compute.processes):
        threads = compute.definition.workers or usual_threads()
        runner = ThreadRunner(stack.enter_context(ThreadPoolExecutor(threads, "task")), threads)
    else:
        runner = on_cluster = DaskRunner(bring_up(compute, board, stack))
        stores = tuple(filter(None, map(store_of, results)))
        while_publishing(lambda: on_cluster.check_workers(stores), runner, board)
    return StepRunner(runner, board, WORK)
