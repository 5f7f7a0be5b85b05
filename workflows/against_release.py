"""The table of docs/performance.md: this checkout beside the first release, in one run on an idle machine."""

import argparse
import math
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from workflows.speed.timing import MOSAIC, ROOT, checked_out, costs, folder_bytes, model_file, yardstick

RELEASE = "8682725"
RUNS = {"no ratings": ["--set", "rating.source=none"], "default": [], "deep": ["--method", "deep"]}
SHAPES = {"2,048 channels": (2048, 256, 256), "4096 x 4096": (32, 4096, 4096)}


class Bench:
    """Runs either version in a scratch folder. Each keeps its compiled kernels there."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.output = folder, folder / "out"
        self._sources = {"release": checked_out(RELEASE, folder / "release"), "now": ROOT}

    def cache(self, version: str) -> Path:
        """The folder of its kernels."""
        return self.folder / f"kernels-{version}-{os.environ.get('NUMBA_CPU_NAME', 'native')}"

    def warm(self, version: str, *options: str) -> None:
        """Compile every kernel, on a sky that has a wide feature and seams."""
        self.seconds(version, model_file(self.folder / "wide.fits", (48, 256, 256)), "--tile", "128", *options)

    def seconds(self, version: str, cube: Path, *options: str) -> float:
        """From the command's start to its exit."""
        shutil.rmtree(self.output, ignore_errors=True)
        environment = os.environ | {
            "PYTHONPATH": str(self._sources[version]),
            "NUMBA_CACHE_DIR": str(self.cache(version)),
        }
        command, start = (
            [sys.executable, "-m", "hisadask", "run", str(cube), "-o", str(self.output)],
            time.perf_counter(),
        )
        subprocess.run([*command, *options], env=environment, cwd=self.folder, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - start


def small(bench: Bench) -> None:
    """A first run, and the best of three later ones."""
    cube = model_file(bench.folder / "small.fits", (96, 160, 160))
    for version in ("release", "now"):
        shutil.rmtree(bench.cache(version), ignore_errors=True)
        first, *later = (bench.seconds(version, cube) for _ in range(4))
        print(f"{version}: first {first:.1f} s, later {min(later):.1f} s", flush=True)


def mosaic(bench: Bench) -> None:
    """The hard mosaic, in all and by task."""
    cube = model_file(bench.folder / "mosaic.fits", MOSAIC)
    print(f"yardstick {(stick := yardstick(cube)):.1f} s")
    for version, name, options in [("release", "", []), *(("now", *run) for run in RUNS.items())]:
        bench.warm(version, *options)
        seconds, by_task = bench.seconds(version, cube, "--workers", "2", *options), costs(bench.output)
        read, peak = (
            sum(each["bytes_read"] for each in by_task.values()),
            max(each["peak_bytes"] for each in by_task.values()),
        )
        print(
            f"{version} {name}: {seconds:.1f} s = {seconds / stick:.2f} yardsticks; read {read / 1e9:.1f} GB; ", end=""
        )
        print(f"result {folder_bytes(bench.output) / 1e9:.2f} GB; worker {peak / 1e9:.2f} GB")
        print(
            "  "
            + ", ".join(
                f"{task} {each['seconds']:.1f} s {each['bytes_read'] / 1e9:.2f} GB" for task, each in by_task.items()
            ),
            flush=True,
        )


def shapes(bench: Bench) -> None:
    """The time for each voxel of a mosaic and of two extreme shapes, without ratings."""
    versions = {"release": [], "now": RUNS["no ratings"]}
    for version, options in versions.items():
        bench.warm(version, *options)
    for name, shape in ({"mosaic": MOSAIC} | SHAPES).items():
        cube = model_file(bench.folder / f"{'mosaic' if shape == MOSAIC else shape[0]}.fits", shape)
        for version, options in versions.items():
            seconds = bench.seconds(version, cube, "--workers", "2", *options)
            print(f"{name}, {version}: {seconds / math.prod(shape) * 1e9:.0f} ns a voxel", flush=True)
            print("  " + ", ".join(f"{task} {each['seconds']:.1f} s" for task, each in costs(bench.output).items()))


if __name__ == "__main__":
    parts = {each.__name__: each for each in (small, mosaic, shapes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a scratch folder with 15 GB free; models in it are used again")
    parser.add_argument("names", nargs="+", choices=list(parts))
    given = parser.parse_args()
    for chosen in given.names:
        parts[chosen](Bench(given.folder.resolve()))
