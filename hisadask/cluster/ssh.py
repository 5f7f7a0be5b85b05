"""Workers started over SSH."""

import shlex
import subprocess
import sys
import tempfile
from contextlib import ExitStack

from distributed import Client

from hisadask.cluster.definition import WORKER_EXPORTS, Definition
from hisadask.errors import HisaError


def start_ssh_workers(definition: Definition, client: Client, stack: ExitStack) -> None:
    """Start workers with the system's ssh, so that its configuration and keys apply. They end with the scheduler."""
    command = [definition.python or sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address]
    command += ["--nworkers", str(definition.workers or 1), "--nthreads", "1", "--death-timeout", "60"]
    command += ["--memory-limit", definition.memory or "auto", *definition.worker_flags]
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
    script = "; ".join([*definition.prologue, shlex.join(["exec", "env", *WORKER_EXPORTS, *command])])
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
