"""What the network is shown of a cube: eight maps for each channel of its own grid.

Absorption is narrow in velocity and small on the sky, so the cube is high-passed along each, and both ways. The
last is measured against the *roughness*: the wide-area rms of its own positive part, which holds the noise and the
structure of the emission, and little of the absorption. That makes one network serve quiet and noisy cubes.

The trick: wide-area means are taken over cells of 8 x 8 pixels and interpolated, so they cost a few operations a
pixel. A block that begins on a cell gets the same bits as the whole map.
"""

import math
from collections.abc import Sequence

import numpy as np

from hisadask.kernels.jit import kernel, subroutine
from hisadask.kernels.lanes import aligned, if_number, keep_rolled, load, store, zeros
from hisadask.sampling import FWHM_PER_SIGMA

CELL = 8
WIDE = 32
"""Pixels in a vector; a cell holds a whole number of them."""
INPUTS = 8
REACH = 6 * CELL
"""How many pixels away a voxel can affect an input: two wide-area means, one after the other."""
VELOCITY_FWHM_KMS = 10.0
LEAST_ROUGHNESS_K = 0.03
ROUGHNESS = 5
"""The input that holds log(roughness / 2 K)."""


def velocity_taps(channel_kms: float) -> np.ndarray:
    """Weights of the mean along velocity, out to 2 sigma."""
    sigma = VELOCITY_FWHM_KMS / FWHM_PER_SIGMA / channel_kms
    reach = math.ceil(2 * sigma)
    return np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2).astype(np.float32)


def input_maps(cube: np.ndarray, channel: int, channel_kms: float) -> np.ndarray:
    """The inputs (y, x, 8) of one channel; all are 0 at a blank.

    ``cube`` is (velocity, y, x) in K on the network's grid, a whole number of cells wide and high.
    """
    inputs = np.empty((*cube.shape[1:], INPUTS), np.float32)
    write_inputs(cube, channel, channel_kms, (slice(0, cube.shape[1]), slice(0, cube.shape[2])), inputs, 0)
    return inputs


def write_inputs(
    cube: np.ndarray, channel: int, channel_kms: float, crop: tuple[slice, ...], out: np.ndarray, rim: int
) -> None:
    """Write a ``crop`` of the same into ``out``, from its pixel (rim, rim)."""
    cube = np.ascontiguousarray(cube, np.float32)
    image = cube[channel]
    along_velocity = aligned(image.shape, None)
    _high_pass_velocity(cube, channel, velocity_taps(channel_kms), aligned((64 * WIDE,)), along_velocity)
    across_sky = image - wide_mean(image)
    both_ways = along_velocity - wide_mean(along_velocity)

    roughness = np.sqrt(2 * wide_mean(np.square(np.maximum(both_ways, 0))) + np.float32(LEAST_ROUGHNESS_K**2))
    grain = np.sqrt(np.fmax(wide_mean(_squared_curvature(along_velocity)), 0) + np.float32(LEAST_ROUGHNESS_K**2))

    maps = image, along_velocity, across_sky, both_ways, roughness, grain
    _compress(
        maps, (crop[0].start, crop[0].stop, crop[1].start, crop[1].stop), 2 * math.log(channel_kms / 0.82), rim, out
    )


def roughness_k(inputs: np.ndarray) -> np.ndarray:
    """The roughness that some inputs (..., 8) hold, which is also the unit of the network's depths."""
    return 2 * np.exp(inputs[..., ROUGHNESS])


def wide_mean(image: np.ndarray) -> np.ndarray:
    """The mean of the finite pixels within about 10 pixels of each."""
    out, (rows, columns) = np.empty_like(image), np.floor_divide(image.shape, CELL)
    cells, means = np.zeros((2, rows + 6, columns + 6)), np.empty((rows + 3, columns + 2), np.float32)
    _wide_mean(image, cells, means, out)
    return out


def _squared_curvature(image: np.ndarray) -> np.ndarray:
    """The square of each pixel less the mean of its four neighbours: mostly noise."""
    out = np.full_like(image, np.nan)
    around = (image[:-2, 1:-1] + image[2:, 1:-1]) + (image[1:-1, :-2] + image[1:-1, 2:])
    out[1:-1, 1:-1] = np.square(image[1:-1, 1:-1] - around / 4)
    return out


@kernel
def _high_pass_velocity(cube: np.ndarray, channel: int, taps: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out[y, x] = T[k] - sum_j w[j - k] T[j] / sum_j w[j - k], over the finite channels j."""
    reach = len(taps) // 2
    for first in range(0, out.size, len(weights)):  # a stretch of sums stays in cache while the channels stream past
        count = min(len(weights), out.size - first)
        for x in range(0, count, WIDE):
            store(out, first + x, zeros(out, WIDE))
            store(weights, x, zeros(out, WIDE))
        for other in range(max(0, channel - reach), min(len(cube), channel + reach + 1)):
            tap = taps[other - channel + reach]
            for x in range(0, count, WIDE):
                value = load(cube, other * out.size + first + x, WIDE)
                store(out, first + x, load(out, first + x, WIDE) + if_number(value, value * tap, 0))
                store(weights, x, load(weights, x, WIDE) + if_number(value, tap, 0))
        for x in range(0, count, WIDE):
            mean = load(out, first + x, WIDE) / load(weights, x, WIDE)
            store(out, first + x, load(cube, channel * out.size + first + x, WIDE) - mean)


@kernel
def _wide_mean(image: np.ndarray, cells: np.ndarray, means: np.ndarray, out: np.ndarray) -> None:
    """Sum each cell, take a binomial mean over 5 x 5 cells, and interpolate between their centres.

    ``cells`` is zeros, with three beyond the map on each side. ``means`` has one beyond it, and a spare row.
    """
    (ny, nx), sums, counts, line = image.shape, cells[0], cells[1], means[-1]
    rows, columns = ny // CELL, nx // CELL
    for y in range(ny):
        for column in range(columns):
            value = count = np.float32(0)
            for x in range(column * CELL, (column + 1) * CELL):
                if image[y, x] == image[y, x]:
                    value, count = value + image[y, x], count + np.float32(1)
            sums[y // CELL + 3, column + 3] += value
            counts[y // CELL + 3, column + 3] += count

    binomial = (1.0, 4.0, 6.0, 4.0, 1.0)
    for row in range(rows + 2):
        for column in range(columns + 2):
            total = weight = 0.0
            for i in range(5):
                keep_rolled()
                for j in range(5):
                    total += binomial[i] * binomial[j] * sums[row + i, column + j]
                    weight += binomial[i] * binomial[j] * counts[row + i, column + j]
            means[row, column] = total / weight

    for y in range(ny):
        row, step = divmod(y + CELL // 2, CELL)
        for column in range(columns + 2):
            line[column] = means[row, column] + np.float32((step + 0.5) / CELL) * (
                means[row + 1, column] - means[row, column]
            )
        for column in range(columns):
            for x in range(CELL):
                left, step = column + (x + CELL // 2) // CELL, (x + CELL // 2) % CELL
                out[y, column * CELL + x] = line[left] + np.float32((step + 0.5) / CELL) * (line[left + 1] - line[left])


@kernel
def _compress(
    maps: Sequence[np.ndarray], crop: tuple[int, int, int, int], channel_width: float, rim: int, out: np.ndarray
) -> None:
    """Bring a ``crop`` (top, bottom, left, right) of the six maps to numbers near 1, as out[y, x, input]."""
    (image, along_velocity, across_sky, both_ways, roughness, grain), (top, bottom, left, right) = maps, crop
    for row in range(bottom - top):
        for column in range(right - left):
            at, inputs = (
                (np.uint64(top + row), np.uint64(left + column)),
                out[np.uint64(rim + row), np.uint64(rim + column)],
            )
            if np.isnan(image[at]):
                store(inputs, 0, zeros(inputs, INPUTS))
                continue
            inputs[0] = 1
            inputs[1] = (min(max(image[at], -20), 200) - 80) / 30
            inputs[2] = _signed_log(along_velocity[at] * np.float32(0.25))
            inputs[3] = _signed_log(across_sky[at] / roughness[at])
            inputs[4] = _signed_log(both_ways[at] / roughness[at])
            inputs[ROUGHNESS] = np.log(roughness[at] * np.float32(0.5))
            inputs[6] = np.log(grain[at] / roughness[at]) + 1
            inputs[7] = channel_width


@subroutine
def _signed_log(value: np.float32) -> np.float32:
    return np.copysign(np.log(np.float32(1) + abs(value)), value)
