"""Starting a cluster, or joining one."""

import asyncio
import concurrent.futures
import logging
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import dask
from distributed import Client, LocalCluster, Security
from distributed.system import MEMORY_LIMIT

from hisadask.cluster import page
from hisadask.cluster.batch_jobs import job_class
from hisadask.cluster.definition import BATCH_SYSTEMS, WORKER_ENVIRONMENT, Definition
from hisadask.cluster.ssh import start_ssh_workers
from hisadask.cluster.tls import security_of
from hisadask.errors import HisaError
from hisadask.processes import deaf_to_ctrl_c, environment_restored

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
            # At Dask's own rates, its watching takes a tenth of a small machine.
            "distributed.worker.profile.interval": "250ms",
            "distributed.worker.profile.cycle": "5s",
            "distributed.worker.memory.monitor-interval": "1s",
            "distributed.admin.tick.interval": "500ms",
            "distributed.admin.system-monitor.interval": "2s",
        }
        stack.enter_context(dask.config.set(settings))
        stack.enter_context(environment_restored(WORKER_ENVIRONMENT))  # the nanny sets them in this process
        security = security_of(definition, stack)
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
            cluster.loop.asyncio_loop.set_exception_handler(_unless_closing)
            client = Client(cluster, security=security, set_as_default=False)
        stack.enter_context(client)
        if definition.kind == "ssh":
            start_ssh_workers(definition, client, stack)
        yield client


def _unless_closing(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """A closing cluster drops its connections, and asyncio would print each as an error that was never retrieved."""
    if not isinstance(context.get("exception"), OSError | asyncio.CancelledError | concurrent.futures.CancelledError):
        loop.default_exception_handler(context)


def _start(definition: Definition, security: Security | None, processes: bool, stack: ExitStack) -> Any:
    protocol = "tls://" if security else "tcp://"
    if definition.kind in BATCH_SYSTEMS:
        job_class(definition)
    workers = definition.most_threads() if definition.kind == "local" else 0
    threads = max(1, 1 if processes else workers)
    each = dask.utils.parse_bytes(definition.memory) if definition.memory else MEMORY_LIMIT // max(1, workers)
    start = partial(
        LocalCluster,
        n_workers=workers // threads,
        threads_per_worker=threads,
        processes=processes,
        memory_limit=each * threads,
        host="127.0.0.1" if definition.kind == "local" else definition.host,
        protocol=protocol,
        security=security,
        dashboard_address=definition.dashboard,
        worker_dashboard_address="127.0.0.1:0",
        local_directory=stack.enter_context(
            tempfile.TemporaryDirectory(prefix="hisadask-", ignore_cleanup_errors=True)
        ),
        silence_logs=logging.CRITICAL,
    )
    with deaf_to_ctrl_c(processes):
        return stack.enter_context(start())
