"""A port of its own for the Dask operator of Kubernetes, so that the dashboard can stay on loopback.

The operator retires workers by a request to the service's port ``http-dashboard``, and fails if nothing answers.
A scheduler that is started with ``--preload hisadask.cluster.operator_api`` answers that request, and the two by which
the operator scales and culls a cluster, at ``HISADASK_OPERATOR_ADDRESS``. It serves nothing else there.
"""

import os
from typing import Any

from distributed.http.scheduler import api
from tornado.web import Application

from hisadask.errors import HisaError

ADDRESS_VARIABLE, USUAL_ADDRESS = "HISADASK_OPERATOR_ADDRESS", "127.0.0.1:8788"
PATHS = ("/api/v1/retire_workers", "/api/v1/adaptive_target", "/api/v1/check_idle")


def dask_setup(scheduler: Any) -> None:
    """Begin to listen. An address with no host, such as ``:8788``, means every interface."""
    address = os.environ.get(ADDRESS_VARIABLE, USUAL_ADDRESS)
    host, colon, port = address.rpartition(":")
    if not colon or not port.isdecimal():
        raise HisaError(f"{ADDRESS_VARIABLE} must be HOST:PORT, such as {USUAL_ADDRESS}, not {address!r}")
    routes = [(path, handler, {"dask_server": scheduler}) for path, handler, _ in api.routes if path in PATHS]
    scheduler.hisa_operator_server = Application(list(routes)).listen(int(port), host.strip("[]"))


def dask_teardown(scheduler: Any) -> None:
    """Free the port."""
    if server := getattr(scheduler, "hisa_operator_server", None):
        server.stop()
