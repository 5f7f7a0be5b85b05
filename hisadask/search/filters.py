"""Box means and Gaussian smoothing of channel maps.

Every output is a plain sum in a fixed order, never a running sum, so its bits do not depend on where
a tile begins. Maps are float32, and as wide as a whole number of vectors.
"""

import numpy as np

from hisadask.jit import kernel
from hisadask.lanes import fma, if_number, load, store, zeros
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


def aligned(shape: tuple[int, ...], fill: float = 0) -> np.ndarray:
    """A float32 array that starts on a cache line; a vector that straddles two costs double."""
    size = int(np.prod(shape))
    room = np.full(size + 16, fill, np.float32) if fill else np.zeros(size + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][:size].reshape(shape)


def gaussian_taps(fwhm: float) -> np.ndarray:
    """A Gaussian of unit area, out to 4 sigma."""
    sigma = fwhm / FWHM_PER_SIGMA
    reach = int(4 * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2) if reach else np.ones(1)
    return (taps / taps.sum()).astype(np.float32)


@kernel
def box_mean(image: np.ndarray, box_y: int, box_x: int, out: np.ndarray) -> None:
    """S: the mean of the finite pixels in a box round each finite pixel; NaN elsewhere. Both are (y, x)."""
    ny, nx = image.shape
    sums, counts = np.zeros(nx + box_x, np.float32), np.zeros(nx + box_x, np.float32)
    for y in range(ny):
        for x in range(0, nx, WIDE):
            value = count = zeros(image, WIDE)
            for row in range(max(0, y - box_y // 2), min(ny, y + box_y // 2 + 1)):
                pixel = load(image, row * nx + x, WIDE)
                value, count = if_number(pixel, value + pixel, value), if_number(pixel, count + 1, count)
            store(sums, x + box_x // 2, value)
            store(counts, x + box_x // 2, count)
        for x in range(0, nx, WIDE):
            value = count = zeros(image, WIDE)
            for column in range(x, x + box_x):
                value, count = value + load(sums, column, WIDE), count + load(counts, column, WIDE)
            store(out, y * nx + x, if_number(load(image, y * nx + x, WIDE), value / count, np.nan))


@kernel
def smooth_and_cull(
    amplitude: np.ndarray, image: np.ndarray, taps_y: np.ndarray, taps_x: np.ndarray, cull: float, out: np.ndarray
) -> None:
    """out = G * amplitude where that reaches ``cull`` and ``image`` is finite, else 0. All are maps (y, x).

    A boolean ``out`` gets the flags. Blanks and the world beyond the map count as no absorption.
    One row at a time stays in cache.
    """
    ny, nx = amplitude.shape
    reach_y, reach_x = len(taps_y) // 2, len(taps_x) // 2
    line, smoothed = np.zeros(nx + len(taps_x), np.float32), np.zeros(nx, np.float32)
    least = np.float32(cull)
    for y in range(ny):
        for x in range(0, nx, WIDE):
            value = zeros(amplitude, WIDE)
            for row in range(max(0, y - reach_y), min(ny, y + reach_y + 1)):
                value = fma(load(amplitude, row * nx + x, WIDE), taps_y[np.uint64(row - y + reach_y)], value)
            store(line, x + reach_x, value)
        for x in range(0, nx, WIDE):
            value = zeros(amplitude, WIDE)
            for tap in range(len(taps_x)):
                value = fma(load(line, x + tap, WIDE), taps_x[tap], value)
            store(smoothed, x, if_number(load(image, y * nx + x, WIDE), value, 0))
        for x in range(nx):
            out[y, x] = smoothed[x] if smoothed[x] >= least else np.float32(0)
