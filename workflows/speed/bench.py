"""What the benchmarks share: the hard sky, and the one way in which a command is run and watched."""

import contextlib
import os
import shutil
import subprocess
import sys
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import psutil
from astropy.io import fits

import hisadask

ROOT = Path(__file__).parents[2]
MOSAIC, MOSAIC_STEP = (272, 1024, 1024), 800
"""The shape of a mosaic of the CGPS, and the pixels from one to the next."""
SEARCHES = ("run", "survey")
Shape = tuple[int, int, int]


@dataclass
class Watched:
    """Elapsed seconds, and peaks in bytes. The client's process holds the scheduler too."""

    seconds: float = 0.0
    client_bytes: int = 0
    worker_bytes: int = 0
    disk_bytes: int = 0
    core_seconds: float = 0.0
    """Of all its processes, as last sampled. Unlike the elapsed time, it hardly depends on other jobs."""
    task_seconds: float = 0.0
    """The part of a search's core-seconds that went into its cubes' tasks."""


@dataclass(frozen=True)
class Bench:
    """A scratch folder, and the options of ``workflows.benchmark``."""

    folder: Path
    package_folder: Path
    settings: tuple[str, ...]
    workers: int
    shrink: int
    mosaics: int
    reuses_survey: bool

    def shrunk(self, shape: Shape) -> Shape:
        """A shape with all its channels, and a smaller map if that was asked for."""
        return shape[0], shape[1] // self.shrink, shape[2] // self.shrink

    def model(self, name: str, shape: Shape) -> Path:
        """The file of a hard sky, made once."""
        path = self.folder / f"{name}.fits"
        return path if path.exists() else hisadask.write_model(path, hard_sky(shape), truth=False)

    def mosaic(self) -> Path:
        """The hard sky of a mosaic's size."""
        return self.model("mosaic", self.shrunk(MOSAIC))

    def place(self, number: int) -> dict[str, float]:
        """The cards that put a mosaic on a grid like that of the CGPS, which has two rows."""
        column, row = divmod(number, 2)
        step = MOSAIC_STEP // self.shrink
        return {"CRVAL1": 144.75, "CRPIX1": 513.0 - step * column, "CRPIX2": 713.0 - step * row}

    def copy_to_place(self, source: Path, copy: Path, number: int) -> None:
        """Repeat a mosaic at one of those places."""
        with fits.open(shutil.copy(source, copy), "update", do_not_scale_image_data=True) as file:
            file[0].header.update(self.place(number))

    def start(self, verb: str, source: Path, output: str, *options: object, **environment: str) -> psutil.Popen:
        """Begin a command afresh, as a user would. ``output`` lies in the scratch folder."""
        command = [sys.executable, "-m", "hisadask", verb, source, "-o", output, "--overwrite", *options]
        if not {"--workers", "--cluster"}.intersection(options):
            command += ["--workers", self.workers]
        if verb in SEARCHES:
            shutil.rmtree(self.folder / output, ignore_errors=True)
            command += [f"--set={setting}" for setting in self.settings]
        environment = os.environ | {"PYTHONPATH": str(self.package_folder)} | environment
        return psutil.Popen(list(map(str, command)), cwd=self.folder, env=environment, stdout=subprocess.DEVNULL)

    def run(self, verb: str, source: Path, output: str, *options: object, **environment: str) -> Watched:
        """Watch such a command until it exits."""
        seen, began = Watched(), time.perf_counter()
        spent: dict[int, float] = {}
        with self.start(verb, source, output, *options, **environment) as client:
            while client.poll() is None:
                with contextlib.suppress(psutil.Error, OSError):
                    children = client.children(recursive=True)
                    seen.client_bytes = max(seen.client_bytes, client.memory_info().rss)
                    seen.worker_bytes = max([seen.worker_bytes, *(child.memory_info().rss for child in children)])
                    spent |= {process.pid: sum(process.cpu_times()[:2]) for process in (client, *children)}
                    if verb == "run":
                        seen.disk_bytes = max(seen.disk_bytes, folder_bytes(self.folder / output))
                with contextlib.suppress(psutil.TimeoutExpired):
                    client.wait(0.25)
        if client.returncode:
            raise RuntimeError(f"{client.args} failed")
        seen.seconds = time.perf_counter() - began
        seen.core_seconds = sum(spent.values())
        for cost in costs(self.folder / output).values() if verb in SEARCHES else ():
            seen.worker_bytes = max(seen.worker_bytes, cost["peak_bytes"])
            seen.task_seconds += cost["seconds"]
        return seen


def checked_out(commit: str, folder: Path) -> Path:
    """A folder with the package as it was at a commit, made once."""
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", commit, "hisadask"], cwd=ROOT)
        folder.mkdir(parents=True)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
    return folder


def hard_sky(shape: Shape) -> "hisadask.Model":
    """Over a third of the voxels above 70 K, the paper's density of pucks, and a union mask that percolates."""
    return replace(hisadask.Model(1, shape).of_kind("cgps+turbulent"), median_k=85.0)


def costs(output: Path) -> dict[str, Counter[str]]:
    """For each kind of task, over all cubes in a folder: number, seconds, bytes and peak memory."""
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    for store in (path for path in output.glob("*.zarr") if path.stem != "survey"):
        for stage in hisadask.open_result(store).hisa.summary["timings"]:
            for name, cost in stage["costs"].items():
                peak = max(totals[name]["peak_bytes"], cost["peak_bytes"])
                totals[name].update(cost)
                totals[name]["peak_bytes"] = peak
    return totals


def folder_bytes(folder: Path) -> int:
    """The size of all files in a folder."""
    return sum(os.path.getsize(os.path.join(parent, name)) for parent, _, names in os.walk(folder) for name in names)
