"""Local workers that start at once, as forks of a server that imported their modules while the client did its own."""

import contextlib
import multiprocessing
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

from hisadask.cluster.definition import WORKER_ENVIRONMENT
from hisadask.processes import deaf_to_ctrl_c, environment_restored, same_imports


@contextmanager
def fork_server(modules: list[str]) -> Iterator[bool]:
    """Run one, and say whether it runs. A process has only one, so this is for the command line and not for Python."""
    if sys.platform != "linux":  # elsewhere the libraries do not survive a fork
        yield False
        return
    from multiprocessing import forkserver

    multiprocessing.set_forkserver_preload(modules)
    variables = WORKER_ENVIRONMENT | same_imports()
    with environment_restored(variables), deaf_to_ctrl_c(True):
        os.environ.update(variables)
        before = set(psutil.Process().children())
        with contextlib.suppress(OSError):  # a deep temporary folder leaves its socket no name
            forkserver.ensure_running()
        servers = set(psutil.Process().children()) - before
    try:
        yield bool(servers)
    finally:
        for server in servers:  # it may still be importing
            with contextlib.suppress(psutil.NoSuchProcess):
                server.kill()


@contextmanager
def forking_workers() -> Iterator[None]:
    """Meanwhile, Dask takes its local workers from the running ``fork_server``."""
    import dask
    from distributed import utils

    vars(utils)["_forkserver_preload_set"] = True  # or Dask imports pandas, for a server that already runs
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        yield
