"""Running cubes and surveys."""

import logging
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from hisadask.cluster.connect import connect
from hisadask.cluster.definition import Definition, read_definition
from hisadask.cluster.progress import Display, Relay, dashboard_lines
from hisadask.config import Config, load_config, validated
from hisadask.errors import HisaError, HisaWarning
from hisadask.io import files
from hisadask.io.lock import Locks
from hisadask.io.store import SURVEY_STEM, Output, state_folder
from hisadask.pipeline.batch import Batch, announce, plan_batch, run_batch, while_publishing
from hisadask.pipeline.board import Board
from hisadask.pipeline.plan import Options, Request
from hisadask.pipeline.runner import DaskRunner, Runner, explained
from hisadask.pipeline.survey import check_survey, is_merged, merge_survey
from hisadask.pipeline.survey_list import list_mosaics

ConfigLike = Config | Mapping[str, Any] | files.Location | None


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
        cls, workers: int | None = None, scheduler: str | None = None, cluster: files.Location | None = None, **rest: Any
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


def as_config(config: ConfigLike) -> Config:
    """A Config from itself, a TOML file, or a mapping such as ``{"spectral.gain": 0.1}``."""
    if isinstance(config, Config):
        return config
    return Config().updated(config) if isinstance(config, Mapping) else load_config(config)


@contextmanager
def working(
    folder: str, stems: Sequence[str], compute: Compute, inputs: tuple[str, ...] = (), batch: Batch | None = None, idle: bool = False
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
                client = relay.client = compute.client or stack.enter_context(connect(compute.definition, processes=compute.processes))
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
            board.log(f"Stopped: {error or 'interrupted'}")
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


def run(
    cube: Any,
    output: files.Location,
    *,
    config: ConfigLike = None,
    client: Any = None,
    workers: int | None = None,
    cluster: files.Location | None = None,
    weight: files.Location | None = None,
    continuum: files.Location | None = None,
    reliability: files.Location | None = None,
    tile: int | None = None,
    slab: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Any:
    """Find the HISA in a cube, and return the result as ``open_result`` does.

    ``cube`` is a FITS file, a Zarr store, an xarray object or a SpectralCube. ``output`` is a folder,
    which gets ``<stem>.zarr`` and ``<stem>_catalog.ecsv``, or the path of the ``.zarr`` store itself.
    ``config`` is a Config, a TOML file or a mapping. The work runs on ``client``, on the cluster in the
    file ``cluster``, on the open Dask client, or else on ``workers`` local threads. The same call
    resumes an unfinished result, and returns a finished one at once.
    """
    from hisadask.api.opening import open_result

    folder, stem = files.resolve(output), None
    if folder.endswith(".zarr"):
        folder, stem = Output.of_store(folder).folder, Output.of_store(folder).stem
    compute = Compute.in_python(client, workers, cluster, progress)
    batch = plan_batch([Request(cube, weight, continuum, stem)], folder, Options(as_config(config), tile, slab, overwrite, reliability))
    execute(batch, compute)
    _report(batch)
    return open_result(batch.plans[0].output.store)


def survey(
    mosaics: files.Location | Sequence[Any],
    output: files.Location,
    *,
    config: ConfigLike = None,
    client: Any = None,
    workers: int | None = None,
    cluster: files.Location | None = None,
    reliability: files.Location | None = None,
    tile: int | None = None,
    slab: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Any:
    """Run a folder, TOML list or sequence of mosaics, merge them, and return what ``open_survey`` does.

    The options are those of ``run``. If a mosaic fails, the rest are finished and merged, and then
    HisaError is raised.
    """
    from hisadask.api.opening import open_survey

    requests = list_mosaics(mosaics) if isinstance(mosaics, str | os.PathLike) else [Request(each) for each in mosaics]
    compute = Compute.in_python(client, workers, cluster, progress)
    batch = plan_batch(requests, output, Options(as_config(config), tile, slab, overwrite, reliability), survey=True)
    merged = execute(batch, compute, survey=True)
    _report(batch, merged["warnings"] if merged else [])
    return open_survey(output)


def _report(batch: Batch, more: Sequence[str] = ()) -> None:
    for line in [f"{stem}: {each}" for stem, summary in batch.summaries.items() for each in summary["warnings"]] + list(more):
        warnings.warn(line, HisaWarning, stacklevel=3)
    failures = list(batch.failures.values())
    if len(failures) == 1:
        raise failures[0]
    if failures:
        raise HisaError("\n".join(f"{stem}: {error}" for stem, error in batch.failures.items())) from failures[0]


@contextmanager
def _performance_report(client: Any, path: files.Location) -> Iterator[None]:
    from distributed import performance_report

    logging.getLogger("bokeh").setLevel(logging.ERROR)
    with client.as_current(), performance_report(os.fspath(path), mode="inline"):
        yield
