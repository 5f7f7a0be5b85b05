"""Bringing up a cluster under lock, and executing planned work on it."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from hisadask.cluster.connect import connect
from hisadask.cluster.definition import Definition, read_definition
from hisadask.cluster.progress import Display, Relay, dashboard_lines
from hisadask.config import validated
from hisadask.errors import HisaError
from hisadask.pipeline.batch import Batch, announce, run_batch
from hisadask.scheduling.batch import while_publishing
from hisadask.scheduling.board import Board
from hisadask.scheduling.runner import DaskRunner, Runner, explained
from hisadask.store import files
from hisadask.store.lock import Locks
from hisadask.store.results import SURVEY_STEM, state_folder
from hisadask.survey.merging import check_survey, is_merged, merge_survey


@dataclass(frozen=True)
class Compute:
    """Where work runs: on a given client, or else on the defined cluster; and what is shown of it."""

    client: Any = None
    definition: Definition = Definition()
    processes: bool = True
    progress: bool = True
    in_flight: int | None = None
    performance_report: files.Location | None = None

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
def working(
    folder: str,
    stems: Sequence[str],
    compute: Compute,
    inputs: tuple[str, ...] = (),
    batch: Batch | None = None,
    idle: bool = False,
) -> Iterator[tuple[Runner, Board]]:
    """Lock the outputs and, unless the run is ``idle``, bring up the cluster and check its workers."""
    with ExitStack() as stack:
        stack.enter_context(Locks(folder, list(stems)))
        relay, state = Relay(), "interrupted"
        board = Board(folder, stems[0], [relay, *([stack.enter_context(Display())] if compute.progress else [])])
        try:
            if batch:
                announce(batch, board)
                board.publish()
            runner = Runner()
            if not idle:
                client = relay.client = compute.client or stack.enter_context(
                    connect(compute.definition, processes=compute.processes)
                )
                for line in dashboard_lines(client, compute.client is None and compute.definition.kind != "scheduler"):
                    board.log(line)
                runner = dask_runner = DaskRunner(client)
                if not runner.threads():
                    board.log("Waiting for the first worker.")
                visible = (f"{state_folder(folder)}/{stems[0]}.lease", *inputs)
                while_publishing(lambda: dask_runner.check_workers(visible), runner, board)
                if compute.performance_report:
                    stack.enter_context(_performance_report(client, compute.performance_report))
            yield runner, board
            state = "failed" if batch and batch.failures else "finished"
        except OSError as error:
            board.log(f"Stopped: {explained(error)}")
            raise explained(error) from error
        except BaseException as error:
            board.log(f"Stopped: {error if isinstance(error, Exception) else 'interrupted'}")
            raise
        finally:
            board.publish(state)


def execute(batch: Batch, compute: Compute, *, survey: bool = False) -> dict[str, Any] | None:
    """Run a planned batch, and merge it if it is a ``survey``. Returns the survey's summary."""
    if survey:
        check_survey(batch)
    stems = [SURVEY_STEM] * survey + list(batch.states)
    idle = set(batch.states.values()) == {"finished"} and (not survey or is_merged(batch))
    with working(batch.folder, stems, compute, batch.inputs, batch, idle) as (runner, board):
        # Another run may have changed the outputs between the plan and the lock.
        batch.states = {plan.output.stem: plan.state() for plan in batch.plans}
        run_batch(batch, runner, board, compute.in_flight)
        if survey and batch.summaries:
            return while_publishing(lambda: merge_survey(batch, runner, board), runner, board)
    return None


@contextmanager
def _performance_report(client: Any, path: files.Location) -> Iterator[None]:
    from distributed import performance_report

    logging.getLogger("bokeh").setLevel(logging.ERROR)
    with client.as_current(), performance_report(os.fspath(path), mode="inline"):
        yield
