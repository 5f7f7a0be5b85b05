"""Bringing up a cluster under lock, and executing planned work on it."""

import logging
import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from hisadask.cluster.batch_jobs import BatchSystem
from hisadask.cluster.definition import BATCH_SYSTEMS, Definition, read_definition
from hisadask.cluster.fleet import Fleet
from hisadask.cluster.progress import Display, Relay, dashboard_lines
from hisadask.cluster.scheduling.batch import while_publishing
from hisadask.cluster.scheduling.board import Board
from hisadask.cluster.scheduling.runner import DaskRunner, Halted, Runner, ThreadRunner, explained, usual_threads
from hisadask.config import validated
from hisadask.errors import HisaError
from hisadask.io.store import files
from hisadask.io.store.lock import Locks
from hisadask.io.store.results import SURVEY_STEM, state_folder
from hisadask.kernels.jit import require_compiler
from hisadask.pipeline.batch import Batch, announce, plan_batch, run_batch
from hisadask.pipeline.planning.plan import Options, Request
from hisadask.pipeline.startup.early_start import SMALL_VOXELS, EarlyStart
from hisadask.pipeline.startup.fork_server import forking_workers
from hisadask.pipeline.startup.kernel_samples import uses_network
from hisadask.pipeline.startup.precompile import Precompiler
from hisadask.pipeline.startup.processor import lacks_fma, warn_of_slow_network
from hisadask.pipeline.survey.merging import Survey, merge_survey


@dataclass(frozen=True)
class Compute:
    """Where work runs: on a given client, or else on the defined cluster; and what is shown of it."""

    client: Any = None
    definition: Definition = Definition()
    processes: bool = True
    progress: bool = True
    verbose: bool = False
    in_flight: int | None = None
    performance_report: files.Location | None = None
    early_start: EarlyStart = field(default_factory=EarlyStart)

    @property
    def is_here(self) -> bool:
        """Whether the workers are started on this machine."""
        return self.client is None and self.definition.kind == "local"

    def needs_no_cluster(self, batch: Batch) -> bool:
        """Whether no cluster was asked for, and the cubes are too small for one to pay."""
        is_open = self.client is None and self.definition == Definition() and not self.performance_report
        return is_open and 0 < sum(math.prod(plan.cube.grid.shape) for plan in batch.plans) <= SMALL_VOXELS

    @classmethod
    def of(
        cls,
        workers: int | None = None,
        scheduler: str | None = None,
        cluster: files.Location | None = None,
        **rest: Any,
    ) -> "Compute":
        """From the options that users give, of which at most one may name the cluster."""
        if sum(each is not None for each in (workers, scheduler, cluster, rest.get("client"))) > 1:
            raise HisaError("give just one of workers, scheduler, cluster and client")
        report = rest.get("performance_report")
        if report and not os.path.isdir(os.path.dirname(os.path.abspath(report))):
            raise HisaError(f"{report}: its folder does not exist")
        if cluster is not None:
            return cls(definition=read_definition(cluster), **rest)
        chosen = {"kind": "scheduler", "address": scheduler} if scheduler is not None else {"workers": workers}
        return cls(definition=validated(Definition, chosen, "the cluster"), **rest)

    @classmethod
    def in_python(cls, client: Any, workers: int | None, cluster: files.Location | None, progress: bool) -> "Compute":
        """As ``of``, but an open Dask client is used, and local workers are threads, which need no main guard."""
        from distributed import default_client

        if client is None and workers is None and cluster is None:
            try:
                client = default_client()
            except ValueError:
                client = None
        return cls.of(workers, None, cluster, client=client, processes=cluster is not None, progress=progress)


@contextmanager
def locked_cluster(
    folder: str,
    stems: Sequence[str],
    compute: Compute,
    inputs: tuple[str, ...] = (),
    batch: Batch | None = None,
    idle: bool = False,
) -> Iterator[tuple[Runner, Board]]:
    """Lock the outputs and, unless the run is ``idle``, bring up the cluster and check its workers."""
    if not idle:
        require_compiler()
    with ExitStack() as stack:
        locks = stack.enter_context(Locks(folder, list(stems)))
        relay, state, cause = Relay(), "interrupted", ""
        display = [stack.enter_context(Display(compute.verbose))] if compute.progress else []
        board = Board(folder, stems[0], [relay, *display])
        try:
            runner = Runner()
            if not idle and batch and batch.plans and compute.is_here:
                config = batch.plans[0].options.config
                (compute.early_start.precompiler or stack.enter_context(Precompiler(config))).finish(board)
            if not idle and batch and compute.needs_no_cluster(batch):
                threads = usual_threads()
                runner = ThreadRunner(stack.enter_context(ThreadPoolExecutor(threads, "task")), threads)
            elif not idle:
                relay.client = bring_up(compute, board, stack)
                runner = DaskRunner(relay.client)
            runner.halt = locks.halt
            if batch:
                announce(batch, board)
            if isinstance(runner, DaskRunner):
                if not runner.threads():
                    board.log("Waiting for the first worker.")
                visible = (f"{state_folder(folder)}/{stems[0]}.lease", *inputs)
                while_publishing(partial(runner.check_workers, visible), runner, board)
                if compute.performance_report:
                    stack.enter_context(_performance_report(relay.client, compute.performance_report))
            if not idle:
                _check_processors(batch, None if compute.is_here else relay.client)
            yield runner, board
            if locks.lost:
                raise HisaError(locks.lost)
            state = "failed" if batch and batch.failures else "finished"
        except BaseException as error:
            failure = explained(error) if isinstance(error, OSError) else HisaError(locks.lost) if locks.lost else error
            if isinstance(failure, Exception):
                cause = str(failure)
                state = "interrupted" if isinstance(failure, Halted) or locks.lost else "failed"
            board.log(f"Stopped: {cause or 'interrupted'}", detail=True)
            if failure is error:
                raise
            raise failure from error
        finally:
            board.publish(state, cause)
            relay.linger()


def _check_processors(batch: Batch | None, other_machines: Any) -> None:
    """Warn if the network may run where it crawls: on this machine, or on the workers of a client."""
    if batch and not any(uses_network(plan.options.config) for plan in batch.plans):
        return
    answers = other_machines.run(lacks_fma, on_error="ignore").values() if other_machines else [lacks_fma()]
    if any(answers):
        warn_of_slow_network()


def bring_up(compute: Compute, board: Board, stack: ExitStack) -> Any:
    """The client. A batch cluster's jobs are tended whenever the board is published."""
    from hisadask.cluster.connect import connect

    if compute.early_start.forks:
        stack.enter_context(forking_workers())
    client = compute.client or stack.enter_context(connect(compute.definition, processes=compute.processes))
    for line in dashboard_lines(client, compute.client is None and compute.definition.kind != "scheduler"):
        board.log(line)
    if compute.client is None and compute.definition.kind in BATCH_SYSTEMS:
        system = BatchSystem(
            compute.definition, client.security if compute.definition.tls else None, client.scheduler.address
        )
        workers = client.cluster.scheduler.workers
        fleet = Fleet(compute.definition, system, lambda: [worker.name for worker in list(workers.values())], board.log)
        stack.callback(fleet.close)
        board.watch(fleet)
    return client


def execute(batch: Batch, compute: Compute, survey: Survey | None = None) -> dict[str, Any] | None:
    """Run a planned batch, and merge it if it is part of a ``survey``. Returns the survey's summary."""
    stems = [SURVEY_STEM, *batch.states] if survey else list(batch.states)
    idle = set(batch.states.values()) <= {"finished"} and (not survey or survey.is_merged())
    with locked_cluster(batch.folder, stems, compute, batch.inputs, batch, idle) as (runner, board):
        # Another run may have changed the outputs between the plan and the lock.
        batch.states = {plan.output.stem: plan.state() for plan in batch.plans}
        if survey:
            board.update_merge()
        for name in (name for name in (survey.finished if survey else ()) if name not in batch.states):
            board.add(name)
            board.update(name, state="finished", fraction=1.0)
        run_batch(batch, runner, board, compute.in_flight)
        if survey and survey.stores:
            return while_publishing(lambda: merge_survey(survey, runner, board), runner, board)
    return None


def plan_survey(
    requests: Sequence[Request], stores: Sequence[str], output: files.Location, options: Options, keep: bool
) -> Survey:
    """Check a survey's cubes, its finished mosaics and its output."""
    return Survey.of(plan_batch(requests, output, options, survey=True, alone=bool(stores)), stores, keep)


@contextmanager
def _performance_report(client: Any, path: files.Location) -> Iterator[None]:
    from distributed import performance_report

    logging.getLogger("bokeh").setLevel(logging.ERROR)
    with client.as_current(), performance_report(os.fspath(path), mode="inline"):
        yield
