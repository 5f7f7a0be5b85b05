import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import psutil
import pytest

import hisadask
from hisadask import HisaError
from hisadask.cluster import page as hisa_page
from hisadask.cluster.connect import connect
from hisadask.cluster.definition import Definition
from hisadask.cluster.scheduling.board import Board, read_status
from hisadask.cluster.scheduling.runner import DaskRunner, Task, perform
from tests.helpers import COMMAND, ROOT, SMALL, assert_same_result, command
from workflows import kill_test


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_for(condition, seconds=120):
    deadline = time.time() + seconds
    while not (value := condition()):
        assert time.time() < deadline
        time.sleep(0.05)
    return value


@contextmanager
def hand_started(*scheduler_flags, worker_flags=(), protocol="tcp"):
    port, dask = free_port(), [sys.executable, "-m", "dask"]
    address, quiet = f"{protocol}://127.0.0.1:{port}", {"stderr": subprocess.DEVNULL}
    scheduler = subprocess.Popen(
        [
            *dask,
            "scheduler",
            "--host",
            "127.0.0.1",
            "--port",
            str(port),
            "--dashboard-address",
            "127.0.0.1:0",
            *scheduler_flags,
        ],
        **quiet,
    )
    worker = subprocess.Popen(
        [
            *dask,
            "worker",
            address,
            "--host",
            "127.0.0.1",
            "--no-nanny",
            "--no-dashboard",
            "--nthreads",
            "1",
            *worker_flags,
        ],
        **quiet,
    )
    try:
        yield address, scheduler
    finally:
        for process in (worker, scheduler):
            process.kill()
            process.wait()


def test_the_page_is_live_during_a_run_and_everything_binds_loopback(page, tmp_path):
    hisadask.write_model_survey(tmp_path / "in", SMALL, (1, 3), 20)
    (tmp_path / "in" / "<b>bad.fits").write_text("no")
    arguments = [
        "survey",
        tmp_path / "in",
        "-o",
        tmp_path / "out",
        "--workers",
        "1",
        "--tile",
        "40",
        "--performance-report",
        tmp_path / "p.html",
    ]
    with subprocess.Popen([*COMMAND, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        page.goto(next(line for line in run.stdout if line.startswith("HISA page: ")).split()[-1])
        page.wait_for_selector("polygon.running", state="attached")
        family = [psutil.Process(run.pid), *psutil.Process(run.pid).children(recursive=True)]
        listening = {
            each.laddr.ip for process in family for each in process.net_connections() if each.status == "LISTEN"
        }
        assert "running" in command("status", tmp_path / "out").stdout
        page.wait_for_selector("polygon.finished", state="attached", timeout=120_000)
        assert (
            page.locator("polygon").count() == 3
            and "<b>bad failed" in page.inner_text("p.error >> nth=0")
            and not page.errors
        )
        page.wait_for_selector("svg image", state="attached")
        _, errors = run.communicate()
    assert listening == {"127.0.0.1"} and run.returncode == 1 and "1 of 4 cubes failed" in errors
    assert (
        "spectral_search" in (tmp_path / "p.html").read_text()
        and "pass 3 search" in (tmp_path / "out/hisadask.log").read_text()
    )
    states = [each["state"] for each in json.loads(command("status", tmp_path / "out", "--json").stdout)["mosaics"]]
    assert states == ["finished"] * 3 + ["failed"]


def test_a_dead_run_shows_as_interrupted(tmp_path):
    (tmp_path / ".hisadask").mkdir()
    snapshots = []
    board = Board(str(tmp_path), "a", [snapshots.append])
    board.add("a", 10, [[359.5, 0], [0.5, 0], [0.5, 1]], 3)
    board.update("a", worked=True, state="running", stage="search", fraction=0.5)
    board.publish()
    assert read_status(tmp_path)["state"] == "running" and "0.5°" in hisa_page.render(snapshots)
    (tmp_path / ".hisadask/a.status").write_text(
        json.dumps(snapshots[0] | {"process": snapshots[0]["process"] | {"born": 0}})
    )
    assert read_status(tmp_path)["mosaics"][0]["state"] == "interrupted"


def test_a_lost_scheduler_stops_the_run_and_another_resumes_it(result, model_file, tmp_path):
    arguments = ["run", model_file, "-o", tmp_path, "--tile", "32", "--scheduler"]
    with (
        hand_started() as (address, scheduler),
        subprocess.Popen(
            [*COMMAND, *arguments, address], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        ) as run,
    ):
        assert next(line for line in run.stdout if "HISA page" in line).startswith("No HISA page")
        wait_for((tmp_path / "small.work/pass-2").exists)
        scheduler.kill()
        _, errors = run.communicate(timeout=120)
    assert run.returncode == 1 and "scheduler was lost" in errors and "Traceback" not in errors
    with hand_started("--preload", "hisadask.cluster.page") as (address, _):
        again = command(*arguments, address)
    assert "/hisa\n" in again.stdout and "pass 1 search" not in again.stdout
    assert_same_result(hisadask.open_result(tmp_path / "small.zarr"), result)


def test_kills_at_random_moments_lose_nothing(tmp_path):
    assert kill_test.survive(tmp_path, kills=3, seed=1, shape=(40, 64, 64), mosaics=(1, 2)) == [
        "worker",
        "everything",
        "Ctrl-C",
    ]


def test_workers_without_the_paths_or_the_version_are_refused(client, tmp_path):
    with pytest.raises(HisaError, match=r"cannot see .*elsewhere"):
        DaskRunner(client).check_workers((str(tmp_path / "elsewhere"),))
    with pytest.raises(HisaError, match=r"and the client has 0\.0\.1"):
        perform(Task(os.getpid, ()), "0.0.1")


def test_tls_runs_and_keeps_strangers_out(result, model_file, tmp_path):
    from distributed import Client, Security

    keys = Security.temporary()
    for name, text in (("cert", keys.tls_client_cert), ("key", keys.tls_client_key)):
        (tmp_path / name).write_text(text)
    tls = {"ca_file": str(tmp_path / "cert"), "cert": str(tmp_path / "cert"), "key": str(tmp_path / "key")}
    with connect(Definition(workers=1, tls=tls, dashboard="127.0.0.1:0"), processes=False) as client:
        assert client.scheduler.address.startswith("tls://127.0.0.1:")
        with pytest.raises(OSError):
            Client(client.scheduler.address, security=Security.temporary(), timeout=1, set_as_default=False)
        (tmp_path / "c.toml").write_text(
            f'kind = "scheduler"\naddress = "{client.scheduler.address}"\n[tls]\n'
            + "".join(f'{k} = "{v}"\n' for k, v in tls.items())
        )
        assert_same_result(hisadask.run(model_file, tmp_path, cluster=tmp_path / "c.toml", progress=False), result)


@pytest.mark.skipif(not os.environ.get("HISADASK_TEST_SLURM"), reason="make test-slurm starts a Slurm and runs this")
def test_a_real_slurm(result, model_file, tmp_path):
    definition = shutil.copy(ROOT / "deploy/slurm-one-machine.toml", tmp_path)
    done = command("run", model_file, "-o", tmp_path, "--cluster", definition, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert_same_result(hisadask.open_result(tmp_path / "small.zarr"), result)
    wait_for(lambda: not subprocess.check_output(["squeue", "-h"]))
    (tmp_path / "bad.toml").write_text('kind = "slurm"\nqueue = "nowhere"')
    refused = command("run", model_file, "-o", tmp_path / "bad", "--cluster", tmp_path / "bad.toml", cwd=tmp_path)
    assert (
        refused.returncode == 1 and "invalid partition" in refused.stderr.lower() and "Traceback" not in refused.stderr
    )


def test_a_run_that_succeeds_ends_green(model_file, page, tmp_path):
    arguments = ["run", model_file, "-o", tmp_path, "--workers", "1"]
    with subprocess.Popen([*COMMAND, *arguments], stdout=subprocess.PIPE, text=True) as run:
        page.goto(next(line for line in run.stdout if line.startswith("HISA page: ")).split()[-1])
        run.communicate()
    page.wait_for_event("requestfailed")
    page.wait_for_timeout(200)
    assert page.is_visible("#done") and not page.is_visible("#lost")
