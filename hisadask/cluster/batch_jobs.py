"""Workers as Slurm, PBS or SGE jobs, through dask-jobqueue."""

import shlex
import shutil
import sys
from contextlib import ExitStack, suppress
from typing import Any

import dask
from distributed import Security, Status

from hisadask.cluster.definition import BATCH_SYSTEMS, WORKER_EXPORTS, Definition
from hisadask.errors import HisaError


def batch_options(definition: Definition) -> dict[str, Any]:
    """What dask-jobqueue needs in order to write a job script.

    A worker retires a little before its job's wall time, and the adaptive cluster submits another.
    """
    workers, seconds = definition.workers or 1, definition.walltime_seconds
    margin = min(300, seconds // 5)
    memory = dask.utils.parse_bytes(definition.memory or "2GB") * workers
    options = {
        "name": "hisadask",
        "job_name": "hisadask",
        "cores": workers,
        "processes": workers,
        "memory": f"{memory}B",
        "walltime": definition.walltime
        if definition.kind == "slurm"
        else f"{seconds // 3600:02d}{definition.walltime[-6:]}",
        "queue": definition.queue,
        "project" if definition.kind == "sge" else "account": definition.account,
        "python": shlex.quote(definition.python or sys.executable),
        "log_directory": definition.log_directory,
        "job_extra_directives": definition.directives,
        "job_script_prologue": [*definition.prologue, *(f"export {each}" for each in WORKER_EXPORTS)],
        "worker_extra_args": [
            "--lifetime",
            f"{seconds - margin}s",
            "--lifetime-stagger",
            f"{margin // 3}s",
            *definition.worker_flags,
        ],
    }
    if definition.kind == "sge":
        options["resource_spec"] = f"h_vmem={memory // 2**20}M"
    return options


def start_batch(definition: Definition, security: Security | None, protocol: str, stack: ExitStack) -> Any:
    """An adaptive cluster, once the batch system has accepted its first job."""
    try:
        import dask_jobqueue
    except ImportError:
        raise HisaError(f"a {definition.kind} cluster needs dask-jobqueue, in hisadask[cluster]") from None
    kind = getattr(dask_jobqueue, BATCH_SYSTEMS[definition.kind])
    if not shutil.which(kind.job_cls.submit_command):
        raise HisaError(
            f"{kind.job_cls.submit_command} is not on the PATH; run this where {definition.kind} jobs are submitted"
        )
    options = batch_options(definition)
    scheduler = {"host": definition.host, "dashboard_address": definition.dashboard}
    refusals = []

    class Job(kind.job_cls):  # type: ignore[name-defined]
        """dask-jobqueue only logs a refused job, and the run would wait for ever."""

        async def start(self) -> None:
            try:
                await super().start()
            except RuntimeError as error:
                self.status = Status.failed
                refusals.append(str(error).partition("stderr:")[2].strip() or str(error))
                raise

    cluster = stack.enter_context(
        kind(**options, job_cls=Job, protocol=protocol, security=security, scheduler_options=scheduler)
    )
    cluster.scale(jobs=1)
    with suppress(RuntimeError):
        cluster.sync(cluster._correct_state)
    if refusals:
        raise HisaError(f"{definition.kind} refused the job: {refusals[0]}")
    cluster.adapt(minimum_jobs=max(1, definition.min_jobs), maximum_jobs=definition.max_jobs, wait_count=30)
    return cluster
