"""The kernels of the paper's method: what they gain on its literal steps, and what limits them."""

import time

import numpy as np

import hisadask
from hisadask.finders.extraction.bits import packed
from hisadask.finders.extraction.labels import label_block
from hisadask.finders.search import spectral
from hisadask.finders.search.cube_noise import measure_noise
from hisadask.finders.search.spatial import MapSearch
from hisadask.finders.search.spectral_stop import spectral_noise
from workflows.speed.bench import Bench

PRINTED_RULE = "spectral.noise_rule=paper"


def reference(bench: Bench) -> None:
    """One core against the literal steps of tests/reference, on the same cube."""
    from tests.reference import extraction

    path = bench.model("reference", (136, 128, 128))
    run = bench.run("run", path, "reference", "--workers", 1, "--set", PRINTED_RULE)
    delta_t = hisadask.open_result(bench.folder / "reference/reference.zarr").delta_t.values
    config = hisadask.load_config(settings=[PRINTED_RULE, *bench.settings])
    began = time.perf_counter()
    literal, _ = extraction.run(hisadask.open_cube(path).values, config, hisadask.Sampling())
    slow = time.perf_counter() - began
    print(f"literal {slow:.0f} s; tasks {run.task_seconds:.2f} s ({slow / run.task_seconds:.0f} times)")
    print(f"command line with start-up {run.seconds:.1f} s ({slow / run.seconds:.0f} times)")
    both, either = (literal < 0) & (delta_t < 0), (literal < 0) | (delta_t < 0)
    print(f"overlap {both.sum() / either.sum():.4f}; T_U {np.sqrt(np.mean((literal - delta_t)[both] ** 2)):.3f} K rms")


def limits(bench: Bench) -> None:
    """The bandwidth of one core, the number of CLEAN loops, and how far the union mask percolates."""
    cube = hisadask.open_cube(bench.mosaic()).values
    config, sampling, copy = hisadask.load_config(settings=bench.settings), hisadask.Sampling(), cube.copy()
    began = time.perf_counter()
    copy[:] = cube
    print(f"one core copies {cube.nbytes / (time.perf_counter() - began) / 1e9:.1f} GB/s")

    noise = spectral_noise(cube, measure_noise(cube, sampling), config.spectral, sampling)
    stop, search = noise.stop, MapSearch(cube.shape[1:], config.spatial, sampling)
    traces = [
        spectral.trace_spectrum(cube[:, y : y + 7, x : x + 7], 3, 3, stop[y + 3, x + 3], config.spectral, sampling)
        for y, x in np.random.default_rng(0).integers(0, cube.shape[1] - 7, (100, 2))
    ]
    print(f"{np.mean([trace.iterations for trace in traces]):.0f} loops a spectrum")
    print(f"{np.mean([search.trace(image, search.noise(image)).iterations for image in cube[::8]]):.0f} loops a map")

    union = spectral.flag_spectra(cube, noise, config.spectral, sampling)
    for flags, image in zip(union, cube, strict=True):
        flags |= search.flag(image, search.noise(image))
    pieces = label_block(packed(union))
    sizes = np.bincount(pieces.run_piece, pieces.runs[:, 3] - pieces.runs[:, 2])
    print(f"pass 1: the union holds {union.mean():.0%} of the voxels in {len(sizes):,} features")
    print(f"the largest has {sizes.max() / sizes.sum():.0%}")
