"""What the benchmarks share: the hard sky, the yardstick, and a watched run of the command line."""

import contextlib
import os
import subprocess
import sys
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import psutil
from scipy import ndimage

import hisadask

MOSAIC, ROOT = (272, 1024, 1024), Path(__file__).parents[2]


def checked_out(commit: str, folder: Path) -> Path:
    """A folder with the package as it was at a commit, made once."""
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", commit, "hisadask"], cwd=ROOT)
        folder.mkdir(parents=True)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
    return folder


def hard_sky(shape: tuple[int, int, int], seed: int = 1) -> "hisadask.Model":
    """Over a third of the voxels above 70 K, the paper's density of pucks, and a union mask that percolates."""
    return replace(hisadask.Model(seed, shape).of_kind("cgps+turbulent"), median_k=85.0)


def model_file(path: Path, shape: tuple[int, int, int]) -> Path:
    """A hard sky, made once."""
    return path if path.exists() else hisadask.write_model(path, hard_sky(shape), truth=False)


def yardstick(path: Path) -> float:
    """Seconds that ``scipy.ndimage.gaussian_filter(cube, 2)`` takes on the float32 cube."""
    cube = np.nan_to_num(hisadask.open_cube(path).values)
    start = time.perf_counter()
    ndimage.gaussian_filter(cube, 2)
    return time.perf_counter() - start


@dataclass
class Watched:
    """Elapsed seconds, and peaks in bytes. The client's process holds the scheduler too."""

    seconds: float = 0.0
    client_bytes: int = 0
    worker_bytes: int = 0
    disk_bytes: int = 0
    core_seconds: float = 0.0
    """Of all its processes, as last sampled. Unlike the elapsed time, it hardly depends on other jobs."""


def watched(verb: str, source: Path, output: Path, *options: str | int) -> Watched:
    """Run a command from start to exit, as a user would, sampling memory and disk."""
    command = [sys.executable, "-m", "hisadask", verb, source, "-o", output, "--overwrite", *options]
    seen, start = Watched(), time.perf_counter()
    spent: dict[int, float] = {}
    with psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as run:
        while run.poll() is None:
            with contextlib.suppress(psutil.Error, OSError):
                seen.client_bytes = max(seen.client_bytes, run.memory_info().rss)
                seen.worker_bytes = max(
                    [seen.worker_bytes, *(each.memory_info().rss for each in run.children(recursive=True))]
                )
                spent |= {each.pid: sum(each.cpu_times()[:2]) for each in (run, *run.children(recursive=True))}
                if verb == "run":
                    seen.disk_bytes = max(seen.disk_bytes, folder_bytes(output))
            with contextlib.suppress(psutil.TimeoutExpired):
                run.wait(0.5)
    if run.returncode:
        raise RuntimeError(f"{command} failed")
    seen.seconds, seen.core_seconds = time.perf_counter() - start, sum(spent.values())
    if verb in ("run", "survey"):
        seen.worker_bytes = max(seen.worker_bytes, *(int(each["peak_bytes"]) for each in costs(output).values()))
    return seen


def costs(output: Path) -> dict[str, Counter[str]]:
    """For each kind of task, over all cubes in a folder: number, seconds, bytes and peak memory."""
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    for store in (each for each in output.glob("*.zarr") if each.stem != "survey"):
        for stage in hisadask.open_result(store).hisa.summary["timings"]:
            for name, cost in stage["costs"].items():
                peak = max(totals[name]["peak_bytes"], cost["peak_bytes"])
                totals[name].update(cost)
                totals[name]["peak_bytes"] = peak
    return totals


def folder_bytes(folder: Path) -> int:
    """The size of all files in a folder."""
    return sum(os.path.getsize(os.path.join(parent, name)) for parent, _, names in os.walk(folder) for name in names)
