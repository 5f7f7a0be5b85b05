"""Kill a survey, or an export, at random moments, and check that it always ends in the undisturbed result."""

import argparse
import hashlib
import multiprocessing
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil

import hisadask

VICTIMS = ("worker", "everything", "Ctrl-C", "silent worker")
"""The last is frozen, so that, like a host that is cut off, it neither answers nor closes its connections."""
SILENT_SECONDS = 15
"""After so long, rather than Dask's five minutes, the scheduler gives such a worker up."""
FIRST_T_SPIN = 30


def digest(folder: Path) -> dict[str, str]:
    """A hash of every chunk and catalogue in an output folder; scratch data would show too."""
    paths = [path for path in folder.rglob("*") if path.is_file() and path.parent.name != ".hisadask"]
    kept = [path for path in paths if path.name not in ("zarr.json", "hisadask.log")]
    return {str(path.relative_to(folder)): hashlib.sha256(path.read_bytes()).hexdigest() for path in kept}


def start(folder: Path, name: str, method: str) -> subprocess.Popen[str]:
    """Start the survey, and return once its workers are up or it has ended."""
    command = [sys.executable, "-m", "hisadask", "survey", str(folder / "in"), "-o", str(folder / name)]
    run = subprocess.Popen(
        [*command, "--workers", "2", "--tile", "48", "--method", method],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | {"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": f"{SILENT_SECONDS}s"},
        start_new_session=True,
    )
    next((line for line in run.stdout or () if line.startswith("HISA page")), None)
    return run


def finish(run: subprocess.Popen[str], status: int = 0) -> None:
    """Wait for a run, which must end with this status."""
    output, _ = run.communicate(timeout=120)
    if run.returncode != status:
        raise RuntimeError(f"the run ended with status {run.returncode}, not {status}:\n{output}")


def survive(
    folder: Path, kills: int, seed: int, shape: tuple[int, int, int], mosaics: tuple[int, int], method: str = "paper"
) -> list[str]:
    """Each kill hits a run of its own. Returns what was killed each time."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it, and so would the runs
    hisadask.write_model_survey(
        folder / "in", hisadask.Model(seed, shape, median_k=95).of_kind("cgps+turbulent"), mosaics, 24
    )
    run = start(folder, "undisturbed", method)
    began = time.perf_counter()
    finish(run)
    span = time.perf_counter() - began
    expected = digest(folder / "undisturbed")
    rng = random.Random(seed)
    done: list[str] = []
    for attempt in range(4 * kills):
        name, victim, moment = f"killed-{attempt}", VICTIMS[len(done) % len(VICTIMS)], rng.uniform(0, span)
        run = start(folder, name, method)
        time.sleep(moment)
        workers = [
            each
            for server in psutil.Process(run.pid).children()
            for each in server.children()  # they are forks of a server
            if each.status() != "zombie"
        ]
        if not workers or (folder / name / "survey.zarr" / "zarr.json").exists():  # too late to be a test
            finish(run)
            span = moment
            continue
        if victim == "worker":
            rng.choice(workers).kill()
        elif victim == "silent worker":
            rng.choice(workers).suspend()
        else:
            os.killpg(run.pid, signal.SIGKILL if victim == "everything" else signal.SIGINT)
            finish(run, -signal.SIGKILL if victim == "everything" else 130)
            run = start(folder, name, method)
        finish(run)
        if (found := digest(folder / name)) != expected:
            raise RuntimeError(
                f"after killing {victim}, these differ: {sorted(set(found.items()) ^ set(expected.items()))[:6]}"
            )
        done.append(victim)
        print(f"{len(done)}: {victim} at {moment:.1f} s: identical", flush=True)
        if len(done) == kills:
            break
    return done


def export(store: str, folder: Path, t_spin: float) -> None:
    """Every product, with gas, in place of what is there."""
    gas = {"distance_pc": 2000, "t_spin": t_spin}
    hisadask.export(store, folder, gas=gas, overwrite=t_spin != FIRST_T_SPIN, progress=False)


def survive_exports(store: str, folder: Path, kills: int, seed: int) -> list[str]:
    """Kill exports into a new folder and over other assumptions, in turn. Returns what each kill left in sight."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["hisadask.api.publishing"])  # so that no kill is spent on the imports
    spins, expected, span = (FIRST_T_SPIN, FIRST_T_SPIN + 20), {}, 0.0
    for t_spin in spins:
        run = context.Process(target=export, args=(store, folder / f"undisturbed-{t_spin}", t_spin))
        run.start()
        began = time.perf_counter()
        run.join()
        span = time.perf_counter() - began
        if run.exitcode:
            raise RuntimeError(f"the undisturbed export ended with status {run.exitcode}")
        expected[t_spin] = digest(folder / f"undisturbed-{t_spin}")

    rng, left, output = random.Random(seed), list[str](), folder / "killed"
    while len(left) < kills:
        t_spin, moment = spins[len(left) % 2], rng.uniform(0, span)
        shutil.rmtree(output, ignore_errors=True)
        if t_spin != FIRST_T_SPIN:
            shutil.copytree(folder / f"undisturbed-{FIRST_T_SPIN}", output)
        run = context.Process(target=export, args=(store, output, t_spin))
        run.start()
        run.join(moment)
        run.kill()
        run.join()
        if run.exitcode != -signal.SIGKILL:  # too late to be a test
            span = moment
            continue
        in_sight = {name: sha256 for name, sha256 in digest(output).items() if not name.startswith(".hisadask")}
        if not any(in_sight.items() <= whole.items() for whole in expected.values()):
            raise RuntimeError(f"a kill at {moment:.2f} s left old and new files together in {output}")
        staged = len(list(output.glob(".hisadask/*.staged/*/*")))
        export(store, output, t_spin)
        if digest(output) != expected[t_spin]:
            raise RuntimeError(f"after a kill at {moment:.2f} s, {output} differs from the undisturbed export")
        left.append(f"{len(in_sight)} files in sight and {staged} staged")
        print(f"{len(left)}: export at {moment:.2f} s, with {left[-1]}: identical", flush=True)
    return left


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new scratch folder")
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", default="paper", choices=("paper", "deep"))
    parser.add_argument("--small", action="store_true", help="two small mosaics rather than three")
    parser.add_argument("--export", metavar="STORE", help="kill exports of this result, rather than a survey")
    given = parser.parse_args()
    if given.export:
        survive_exports(given.export, given.folder, given.kills, given.seed)
        sys.exit(0)
    shape, mosaics = ((40, 64, 64), (1, 2)) if given.small else ((64, 128, 128), (1, 3))
    sys.exit(len(survive(given.folder, given.kills, given.seed, shape, mosaics, given.method)) != given.kills)
