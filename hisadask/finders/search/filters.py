"""Box means and Gaussian smoothing of channel maps.

Every output is a plain sum in a fixed order, never a running sum, so its bits do not depend on where
a tile begins. Maps are float32, and as wide as a whole number of vectors.
"""

from typing import Any, NamedTuple

import numpy as np

from hisadask.kernels.jit import inlined, kernel
from hisadask.kernels.lanes import (
    LANES,
    ROWS,
    add_outer,
    aligned,
    any_greater,
    fma,
    if_number,
    keep_rolled,
    load,
    prefetch_tile,
    store,
    store_tile,
    tile_of,
    zeros,
)
from hisadask.sampling import FWHM_PER_SIGMA

WIDE = 32
"""Pixels in a vector: two AVX-512 registers, so that two sums are in flight."""


def whole_vectors(count: int) -> int:
    """``count`` rounded up to a whole number of vectors."""
    return -(-count // WIDE) * WIDE


def widened(array: np.ndarray, fill: float = np.nan) -> np.ndarray:
    """``array`` as contiguous float32, its last axis filled to a whole number of vectors."""
    width = array.shape[-1]
    if width % WIDE == 0:
        return np.require(array, np.float32, ["C", "W"])
    wide = np.empty((*array.shape[:-1], whole_vectors(width)), np.float32)
    wide[..., :width], wide[..., width:] = array, fill
    return wide


def gaussian_taps(fwhm: float) -> np.ndarray:
    """A Gaussian of unit area, out to 4 sigma."""
    sigma = fwhm / FWHM_PER_SIGMA
    reach = int(4 * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2) if reach else np.ones(1)
    return (taps / taps.sum()).astype(np.float32)


class MapFilter(NamedTuple):
    """A separable filter for maps of one width, and room for a tile's height of rows between its two steps."""

    taps_y: np.ndarray
    """With ``ROWS`` zeros on each side."""
    taps_x: np.ndarray
    lines: np.ndarray
    """(3, row, x), with half a kernel of zeros on each side."""

    @classmethod
    def of(cls, taps_y: np.ndarray, taps_x: np.ndarray, width: int) -> "MapFilter":
        return cls(np.pad(taps_y, ROWS), taps_x, aligned((3, ROWS, width + whole_vectors(len(taps_x)))))

    @classmethod
    def box(cls, height: int, length: int, width: int) -> "MapFilter":
        """That of ``box_means``."""
        return cls.of(np.ones(height, np.float32), np.ones(length, np.float32), width)

    @classmethod
    def gaussian(cls, fwhm_y: float, fwhm_x: float, width: int) -> "MapFilter":
        """That of ``smooth_and_cull``."""
        return cls.of(gaussian_taps(fwhm_y), gaussian_taps(fwhm_x), width)


@kernel
def box_means(images: np.ndarray, box: MapFilter, first_row: int, out: np.ndarray) -> None:
    """S: the mean of the finite pixels in a box round each finite pixel; NaN elsewhere. Both are (map, y, x).

    ``out`` holds whole tiles of rows from ``first_row``. The trick: most tiles have the counts of the last, so these
    are seldom summed along x.
    """
    (maps, ny, nx), sums, counts, box_counts = images.shape, box.lines[0], box.lines[1], box.lines[2]
    reach_y, reach_x, width = len(box.taps_y) // 2 - ROWS, len(box.taps_x) // 2, sums.shape[1]
    tiles = out.shape[1] // ROWS
    for step in range(maps * tiles):
        image, means, top = images[step // tiles], out[step // tiles], first_row + step % tiles * ROWS
        first, stop, is_new = max(0, top - reach_y), min(ny, top + ROWS + reach_y), False
        ahead = ((step + 1) // tiles * ny + first_row + (step + 1) % tiles * ROWS + reach_y) * nx
        for x in range(0, nx, LANES):
            prefetch_tile(images, ahead + x, nx)
            prefetch_tile(images, ahead + x - ROWS * nx, nx)
            tile, blanks = tile_of(zeros(image, LANES)), False
            for y in range(first, stop):
                tile = add_outer(tile, box.taps_y, reach_y + ROWS + y - top, -1, load(image, y * nx + x, LANES))
            if any_greater(if_number(tile[0], 0, 1), 0):
                tile, blanks = tile_of(zeros(image, LANES)), True
                for y in range(first, stop):
                    pixel = load(image, y * nx + x, LANES)
                    tile = add_outer(tile, box.taps_y, reach_y + ROWS + y - top, -1, if_number(pixel, pixel, 0))
            store_tile(sums, x + reach_x, width, tile)

            if blanks or stop - first < ROWS + 2 * reach_y:
                tile = tile_of(zeros(image, LANES))
                for y in range(first, stop):
                    finite = if_number(load(image, y * nx + x, LANES), 1, 0)
                    tile = add_outer(tile, box.taps_y, reach_y + ROWS + y - top, -1, finite)
            else:
                tile = tile_of(zeros(image, LANES) + (2 * reach_y + 1))
            at, change = x + reach_x, zeros(image, LANES)
            for count in tile:
                difference = count - load(counts, at, LANES)
                change, at = fma(difference, difference, change), at + width
            if any_greater(change, 0):
                store_tile(counts, x + reach_x, width, tile)
                is_new = True

        for row in range(ROWS if is_new else 0):
            for x in range(0, nx, WIDE):
                store(box_counts, row * width + x, _along_x(counts, row * width + x, box.taps_x))
        for row in range(min(ROWS, ny - top)):
            for x in range(0, nx, WIDE):
                at = (top + row) * nx + x
                mean = _along_x(sums, row * width + x, box.taps_x) / load(box_counts, row * width + x, WIDE)
                store(means, at - first_row * nx, if_number(load(image, at, WIDE), mean, np.nan))


@inlined
def _along_x(lines: np.ndarray, at: int, taps: np.ndarray) -> Any:
    value = zeros(lines, WIDE)
    for tap in range(len(taps)):
        keep_rolled()
        value = fma(load(lines, at + tap, WIDE), taps[tap], value)
    return value


@kernel
def smooth_and_cull(amplitude: np.ndarray, images: np.ndarray, beam: MapFilter, cull: float, out: np.ndarray) -> None:
    """out = G * amplitude where that reaches ``cull`` and ``images`` is finite, else 0. All are (map, y, x).

    A boolean ``out`` gets the flags. Blanks and the world beyond the map count as no absorption.
    A few rows at a time stay in cache.
    """
    (count, ny, nx), sums, smoothed = images.shape, beam.lines[0], beam.lines[1, 0]
    reach_y, reach_x, width = len(beam.taps_y) // 2 - ROWS, len(beam.taps_x) // 2, sums.shape[1]
    least = np.float32(cull)
    for k in range(count):
        for top in range(0, ny, ROWS):
            for x in range(0, nx, LANES):
                tile = tile_of(zeros(amplitude, LANES))
                for y in range(max(0, top - reach_y), min(ny, top + ROWS + reach_y)):
                    value = load(amplitude, (k * ny + y) * nx + x, LANES)
                    tile = add_outer(tile, beam.taps_y, reach_y + ROWS + y - top, -1, value)
                store_tile(sums, x + reach_x, width, tile)
            for y in range(top, min(ny, top + ROWS)):
                for x in range(0, nx, WIDE):
                    value = _along_x(sums, (y - top) * width + x, beam.taps_x)
                    store(smoothed, x, if_number(load(images, (k * ny + y) * nx + x, WIDE), value, 0))
                row = out[k, np.uint64(y)]
                for x in range(nx):
                    row[x] = smoothed[x] if smoothed[x] >= least else np.float32(0)
