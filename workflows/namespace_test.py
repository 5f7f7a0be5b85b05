"""Run a survey over TLS on workers in three network namespaces of this machine, and cut one off midway.

It needs root and iproute2. The scheduler has a fourth namespace, so nothing listens outside them.
"""

import argparse
import os
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

from distributed import Security

import hisadask
from workflows.kill_test import digest

SCHEDULER = "tls://10.77.0.1:8786"


def ip(*arguments: str) -> None:
    """Call iproute2."""
    subprocess.run(["ip", *arguments], check=True)


def make_network(stack: ExitStack) -> list[str]:
    """Four namespaces, joined by a bridge in the first."""
    names = [f"hisadask-{os.getpid()}-{number}" for number in range(4)]
    for name in names:
        ip("netns", "add", name)
        stack.callback(ip, "netns", "delete", name)
        ip("-n", name, "link", "set", "lo", "up")
    ip("-n", names[0], "link", "add", "wire", "type", "bridge")
    for number, name in enumerate(names):
        if number:
            ip("-n", names[0], "link", "add", f"to{number}", "type", "veth", "peer", "wire", "netns", name)
            ip("-n", names[0], "link", "set", f"to{number}", "master", "wire", "up")
        ip("-n", name, "address", "add", f"10.77.0.{number + 1}/24", "dev", "wire")
        ip("-n", name, "link", "set", "wire", "up")
    return names


def main(folder: Path) -> None:
    """The survey must end as an undisturbed one does."""
    hisadask.write_model_survey(folder / "in", hisadask.Model(1, (64, 128, 128)).of_kind("physical"), (1, 4), 24)
    survey = ["hisadask", "survey", str(folder / "in"), "--tile", "48", "-o"]
    subprocess.run([sys.executable, "-m", *survey, folder / "undisturbed"], check=True, stdout=subprocess.DEVNULL)

    keys, cert, key = Security.temporary().get_tls_config_for_role("client"), folder / "cert.pem", folder / "key.pem"
    cert.write_text(keys["cert"])
    key.write_text(keys["key"])
    tls = ["--tls-ca-file", str(cert), "--tls-cert", str(cert), "--tls-key", str(key)]
    definition = (
        f'kind = "scheduler"\naddress = "{SCHEDULER}"\n[tls]\nca_file = "{cert}"\ncert = "{cert}"\nkey = "{key}"\n'
    )
    (folder / "cluster.toml").write_text(definition)

    with ExitStack() as stack:
        names = make_network(stack)

        def start(name: str, *command: str) -> subprocess.Popen[str]:
            inside = ["ip", "netns", "exec", name, sys.executable, "-m", *command]
            environment = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "20s"}
            process = subprocess.Popen(
                inside, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, env=environment
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        start(names[0], "dask", "scheduler", "--host", "10.77.0.1", "--dashboard-address", "127.0.0.1:0", *tls)
        options = ["--no-nanny", "--no-dashboard", "--nthreads", "1", *tls]
        workers = [
            start(names[n], "dask", "worker", SCHEDULER, "--host", f"10.77.0.{n + 1}", *options) for n in (1, 2, 3)
        ]
        time.sleep(10)
        run = start(names[0], *survey, str(folder / "out"), "--cluster", str(folder / "cluster.toml"))
        for line in run.stdout or ():
            print(line, end="", flush=True)
            if "finished:" in line and workers[0].poll() is None:
                ip("-n", names[0], "link", "set", "to1", "down")  # first, so that no goodbye gets through
                workers[0].kill()
                workers[0].wait()
        if run.wait() or digest(folder / "out") != digest(folder / "undisturbed"):
            raise SystemExit("the survey failed, or differs from the undisturbed one")
    print("Identical to the undisturbed survey.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new scratch folder")
    main(parser.parse_args().folder.resolve())
