"""What the limits in docs/performance.md rest on: bandwidth, CLEAN loops, and that the union mask percolates."""

import sys
import time
from pathlib import Path

import numpy as np

import hisadask
from hisadask.finders.extraction.bits import packed
from hisadask.finders.extraction.labels import label_block
from hisadask.finders.search import spectral
from hisadask.finders.search.cube_noise import measure_noise
from hisadask.finders.search.spatial import MapSearch
from hisadask.finders.search.spectral_stop import spectral_noise
from workflows.speed.timing import MOSAIC, model_file

if __name__ == "__main__":
    cube = hisadask.open_cube(model_file(Path(sys.argv[1], "mosaic.fits"), MOSAIC)).values
    config, sampling, copy = hisadask.Config(), hisadask.Sampling(), cube.copy()
    start = time.perf_counter()
    copy[:] = cube
    print(f"one core copies {cube.nbytes / (time.perf_counter() - start) / 1e9:.1f} GB/s")

    noise = spectral_noise(cube, measure_noise(cube, sampling), config.spectral, sampling)
    stop, search = noise.stop, MapSearch(MOSAIC[1:], config.spatial, sampling)
    places = np.random.default_rng(0).integers(0, MOSAIC[1] - 7, (100, 2))
    traces = [
        spectral.trace_spectrum(cube[:, y : y + 7, x : x + 7], 3, 3, stop[y + 3, x + 3], config.spectral, sampling)
        for y, x in places
    ]
    print(f"{np.mean([each.iterations for each in traces]):.0f} loops a spectrum")
    print(f"{np.mean([search.trace(image, search.noise(image)).iterations for image in cube[::8]]):.0f} loops a map")

    union = spectral.flag_spectra(cube, noise, config.spectral, sampling)
    for flags, image in zip(union, cube, strict=True):
        flags |= search.flag(image, search.noise(image))
    pieces = label_block(packed(union))
    sizes = np.bincount(pieces.run_piece, pieces.runs[:, 3] - pieces.runs[:, 2])
    print(
        f"pass 1: the union holds {union.mean():.0%} of the voxels in {len(sizes):,} features; "
        f"the largest has {sizes.max() / sizes.sum():.0%}"
    )
