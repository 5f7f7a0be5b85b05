"""The time and the memory of a search, against the size and the shape of its cube and the number of workers."""

import json
import math
import shutil
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
from astropy.io import fits
from scipy import ndimage

import hisadask
from workflows.speed.bench import MOSAIC, Bench, costs, folder_bytes

SHAPES = {
    "tenth": (272, 324, 324),
    "third": (272, 592, 592),
    "mosaic": MOSAIC,
    "deep": (2048, 256, 256),
    "wide": (32, 4096, 4096),
}
REPEATS = 5


def start(bench: Bench) -> None:
    """A small cube: a first run, which compiles, and later ones with workers that are forked or started afresh."""
    path = bench.model("small", (96, 160, 160))
    with TemporaryDirectory() as no_kernels:
        print(f"first run {bench.run('run', path, 'small', NUMBA_CACHE_DIR=no_kernels).seconds:.1f} s", flush=True)
    (bench.folder / "local.toml").write_text(f'kind = "local"\nworkers = {bench.workers}\n')
    ways = {"forked": (), "started afresh": ("--cluster", "local.toml")}  # a cluster file uses no fork server
    rounds = [{way: bench.run("run", path, "small", *options) for way, options in ways.items()} for _ in range(REPEATS)]
    for way in ways:
        seconds = median(runs[way].seconds for runs in rounds)
        core_seconds = median(runs[way].core_seconds for runs in rounds)
        print(f"workers {way}: {seconds:.1f} s, {core_seconds:.1f} core-seconds")


def mosaic(bench: Bench) -> None:
    """A full mosaic, in yardsticks and by task."""
    path, output = bench.mosaic(), bench.folder / "mosaic"
    before = _yardstick(path)
    run = bench.run("run", path, output.name)
    stick = min(before, _yardstick(path))
    summary = hisadask.open_result(output / "mosaic.zarr").hisa.summary
    print(f"{run.seconds:.1f} s = {run.seconds / stick:.2f} yardsticks of {stick:.1f} s")
    print(f"{run.core_seconds:.0f} core-seconds, of which {run.task_seconds:.0f} in tasks")
    print(f"outside stages {run.seconds - sum(stage['seconds'] for stage in summary['timings']):.1f} s")
    print(f"worker {run.worker_bytes / 1e9:.2f} GB, client {run.client_bytes / 1e9:.2f} GB")
    print(f"disk {run.disk_bytes / 1e9:.2f} GB at its peak, {folder_bytes(output) / 1e9:.2f} GB at the end")
    print({key: summary[key] for key in ("bright_voxels", "union_voxels", "hisa_voxels", "features", "voxels_by_pass")})
    print("| Task | Number | Core-seconds | Read (MB) | Written (MB) |\n|---|---|---|---|---|")
    for name, cost in costs(output).items():
        traffic = f"{cost['bytes_read'] / 1e6:,.0f} | {cost['bytes_written'] / 1e6:,.0f}"
        print(f"| `{name}` | {cost['tasks']} | {cost['seconds']:.1f} | {traffic} |")


def workers(bench: Bench) -> None:
    """A full mosaic on one worker and on all."""
    one = bench.run("run", bench.mosaic(), "mosaic", "--workers", 1).seconds
    many = bench.run("run", bench.mosaic(), "mosaic").seconds
    print(f"1 worker {one:.1f} s, {bench.workers} workers {many:.1f} s: {one / many:.2f} times as fast")


def scaling(bench: Bench) -> None:
    """Time for each voxel and worker memory, from a tenth of a mosaic to four, and on extreme shapes."""

    def print_row(name: str, voxels: int, verb: str, source: Path) -> None:
        run = bench.run(verb, source, "scaling")
        each = f"{run.seconds / voxels * 1e9:.0f} ns elapsed | {run.task_seconds / voxels * 1e9:.0f} ns in tasks"
        print(f"| {name} | {voxels / 1e6:.0f} M | {run.seconds:.1f} s | {each} | {run.worker_bytes / 1e9:.2f} GB |")

    for name, shape in SHAPES.items():
        print_row(name, math.prod(bench.shrunk(shape)), "run", bench.model(name, bench.shrunk(shape)))
    with TemporaryDirectory(dir=bench.folder) as four:
        for number in range(4):
            bench.copy_to_place(bench.mosaic(), Path(four, f"{number}.fits"), number)
        print_row("four", 4 * math.prod(bench.shrunk(MOSAIC)), "survey", Path(four))
    shutil.rmtree(bench.folder / "scaling")


def ingest(bench: Bench) -> None:
    """Peak memory of the first stage alone, for a mosaic and for a cube ten times as large."""
    header = fits.getheader(bench.mosaic())
    data = bench.mosaic().read_bytes()[len(header.tostring()) :][: 2 * math.prod(bench.shrunk(MOSAIC))]
    path, journal = bench.folder / "long.fits", bench.folder / "long/long.work/journal.json"
    for times in (1, 10):
        header["NAXIS3"] = times * MOSAIC[0]
        with open(path, "wb") as file:
            file.writelines([header.tostring().encode(), *[data] * times])
        with bench.start("run", path, "long") as run:
            while run.poll() is None and not (journal.exists() and "ingest" in _stages(journal)):
                time.sleep(0.1)
            run.terminate()
        stage = _stages(journal)["ingest"]
        print(f"{times} x: {stage['seconds']:.1f} s, worker peak {stage['costs']['ingest']['peak_bytes'] / 1e9:.2f} GB")
        shutil.rmtree(bench.folder / "long")
        path.unlink()


def _stages(journal: Path) -> dict[str, dict]:
    return json.loads(journal.read_text())["stages"]


def _yardstick(path: Path) -> float:
    """Seconds that ``scipy.ndimage.gaussian_filter(cube, 2)`` takes on the float32 cube."""
    cube = np.nan_to_num(hisadask.open_cube(path).values)
    began = time.perf_counter()
    ndimage.gaussian_filter(cube, 2)
    return time.perf_counter() - began
