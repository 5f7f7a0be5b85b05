"""Starting a cluster, or joining one."""

import logging
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
from distributed import Client, LocalCluster, Security, Status
from distributed.system import MEMORY_LIMIT

from hisadask.cluster import page
from hisadask.cluster.definition import BATCH_SYSTEMS, WORKER_ENVIRONMENT, Definition
from hisadask.errors import HisaError

CONNECT_SECONDS = 10


@contextmanager
def connect(definition: Definition, *, processes: bool = True) -> Iterator[Client]:
    """A client of the cluster. What was started here is stopped afterwards.

    Without ``processes``, local workers are threads of this process.
    """
    with ExitStack() as stack:
        settings = {
            "distributed.scheduler.allowed-failures": 10,
            "distributed.nanny.pre-spawn-environ": WORKER_ENVIRONMENT,
            # Tasks hold no Dask data, so there is nothing to spill, and a paused worker would never resume.
            **{f"distributed.worker.memory.{step}": False for step in ("target", "spill", "pause")},
            "distributed.admin.system-monitor.gil.enabled": False,
            "distributed.worker.profile.interval": "100ms",
        }
        stack.enter_context(dask.config.set(settings))
        stack.enter_context(_environment_restored())
        security = _security(definition)
        if definition.kind == "scheduler":
            try:
                client = Client(definition.address, security=security, timeout=CONNECT_SECONDS, set_as_default=False)
            except (OSError, TypeError, ValueError, RuntimeError) as error:
                raise HisaError(f"cannot reach the scheduler at {definition.address}: {error}") from None
        else:
            with warnings.catch_warnings(
                action="ignore", category=UserWarning
            ):  # a taken port falls back to a free one
                cluster = _start(definition, security, processes, stack)
            page.dask_setup(cluster.scheduler)
            client = Client(cluster, set_as_default=False)
        stack.enter_context(client)
        if definition.kind == "ssh":
            _start_ssh_workers(definition, client, stack)
        yield client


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
        "job_script_prologue": [*definition.prologue, *(f"export {each}" for each in _worker_exports())],
        "worker_extra_args": [
            "--lifetime",
            f"{seconds - margin}s",
            "--lifetime-stagger",
            f"{margin // 3}s",
            *_worker_flags(definition),
        ],
    }
    if definition.kind == "sge":
        options["resource_spec"] = f"h_vmem={memory // 2**20}M"
    return options


def _worker_exports() -> list[str]:
    memory = {f"DASK_DISTRIBUTED__WORKER__MEMORY__{step}": "False" for step in ("TARGET", "SPILL", "PAUSE")}
    return [f"{key}={value}" for key, value in (WORKER_ENVIRONMENT | memory).items()]


def _worker_flags(definition: Definition) -> list[str]:
    alone = ["--host", "127.0.0.1"] if definition.host in ("127.0.0.1", "localhost") else []
    return ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", *alone]


def _security(definition: Definition) -> Security | None:
    tls = definition.tls
    if tls is None:
        return None
    if not tls.cert:
        try:
            return Security.temporary()
        except ImportError:
            raise HisaError("temporary TLS certificates need the cryptography package, in hisadask[cluster]") from None
    ca_file, cert, key = (os.path.abspath(os.path.expanduser(str(each))) for each in (tls.ca_file, tls.cert, tls.key))
    roles = {
        f"tls_{role}_{part}": path
        for role in ("client", "scheduler", "worker")
        for part, path in (("cert", cert), ("key", key))
    }
    return Security(require_encryption=True, tls_ca_file=ca_file, **roles)


def _start(definition: Definition, security: Security | None, processes: bool, stack: ExitStack) -> Any:
    protocol = "tls://" if security else "tcp://"
    if definition.kind in BATCH_SYSTEMS:
        return _start_batch(definition, security, protocol, stack)
    workers = 0 if definition.kind == "ssh" else definition.most_threads()
    threads = max(1, 1 if processes else workers)
    each = dask.utils.parse_bytes(definition.memory) if definition.memory else MEMORY_LIMIT // max(1, workers)
    cluster = LocalCluster(
        n_workers=workers // threads,
        threads_per_worker=threads,
        processes=processes,
        memory_limit=each * threads,
        host=definition.host if definition.kind == "ssh" else "127.0.0.1",
        protocol=protocol,
        security=security,
        dashboard_address=definition.dashboard,
        worker_dashboard_address="127.0.0.1:0",
        local_directory=stack.enter_context(
            tempfile.TemporaryDirectory(prefix="hisadask-", ignore_cleanup_errors=True)
        ),
        silence_logs=logging.CRITICAL,
    )
    return stack.enter_context(cluster)


def _start_batch(definition: Definition, security: Security | None, protocol: str, stack: ExitStack) -> Any:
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
    if security and not (definition.tls and definition.tls.cert):  # the workers read the temporary keys here
        options["shared_temp_directory"] = stack.enter_context(
            tempfile.TemporaryDirectory(prefix=".hisadask-tls-", dir=".")
        )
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


def _start_ssh_workers(definition: Definition, client: Client, stack: ExitStack) -> None:
    """Start workers with the system's ssh, so that its configuration and keys apply. They end with the scheduler."""
    command = [definition.python or sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address]
    command += ["--nworkers", str(definition.workers or 1), "--nthreads", "1", "--death-timeout", "60"]
    command += ["--memory-limit", definition.memory or "auto", *_worker_flags(definition)]
    if definition.tls:
        keys = client.security
        command += [
            "--tls-ca-file",
            keys.tls_ca_file,
            "--tls-cert",
            keys.tls_worker_cert,
            "--tls-key",
            keys.tls_worker_key,
        ]
    script = "; ".join([*definition.prologue, shlex.join(["exec", "env", *_worker_exports(), *command])])
    started = {}
    for number, host in enumerate(definition.hosts):
        log = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115 (the stack closes it)
        call = ["ssh", "-o", "BatchMode=yes", *definition.ssh_options, host, script]
        started[number] = host, subprocess.Popen(call, stdin=subprocess.DEVNULL, stdout=log, stderr=log), log
        stack.callback(started[number][1].terminate)
    while True:
        try:
            client.wait_for_workers(len(started) * (definition.workers or 1), timeout=1)
            return
        except TimeoutError:
            for host, process, log in started.values():
                if process.poll() is not None:
                    log.seek(0)
                    last = log.read().decode(errors="replace").strip().splitlines()[-1:]
                    raise HisaError(f"the workers on {host} did not start: {''.join(last)}") from None


@contextmanager
def _environment_restored() -> Iterator[None]:
    """The nanny sets its workers' variables in this process."""
    before = {key: os.environ.get(key) for key in WORKER_ENVIRONMENT}
    try:
        yield
    finally:
        for key, value in before.items():
            os.environ.pop(key, None) if value is None else os.environ.update({key: value})
