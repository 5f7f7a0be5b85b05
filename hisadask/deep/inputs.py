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

from hisadask.jit import kernel
from hisadask.sampling import FWHM_PER_SIGMA

CELL = 8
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
    image = cube[channel]
    along_velocity = np.empty_like(image)
    _high_pass_velocity(cube, channel, velocity_taps(channel_kms), along_velocity)
    across_sky = image - wide_mean(image)
    both_ways = along_velocity - wide_mean(along_velocity)

    roughness = np.sqrt(2 * wide_mean(np.square(np.maximum(both_ways, 0))) + np.float32(LEAST_ROUGHNESS_K**2))
    grain = np.sqrt(np.nan_to_num(wide_mean(_squared_curvature(along_velocity))) + np.float32(LEAST_ROUGHNESS_K**2))

    inputs = np.zeros((*image.shape, INPUTS), np.float32)
    _compress(
        (image, along_velocity, across_sky, both_ways, roughness, grain), 2 * math.log(channel_kms / 0.82), inputs
    )
    return inputs


def roughness_k(inputs: np.ndarray) -> np.ndarray:
    """The roughness that some inputs (..., 8) hold, which is also the unit of the network's depths."""
    return 2 * np.exp(inputs[..., ROUGHNESS])


def wide_mean(image: np.ndarray) -> np.ndarray:
    """The mean of the finite pixels within about 10 pixels of each."""
    out = np.empty_like(image)
    _wide_mean(image, out)
    return out


def _squared_curvature(image: np.ndarray) -> np.ndarray:
    """The square of each pixel less the mean of its four neighbours: mostly noise."""
    out = np.full_like(image, np.nan)
    around = (image[:-2, 1:-1] + image[2:, 1:-1]) + (image[1:-1, :-2] + image[1:-1, 2:])
    out[1:-1, 1:-1] = np.square(image[1:-1, 1:-1] - around / 4)
    return out


@kernel
def _high_pass_velocity(cube: np.ndarray, channel: int, taps: np.ndarray, out: np.ndarray) -> None:
    """out[y, x] = T[k] - sum_j w[j - k] T[j] / sum_j w[j - k], over the finite channels j."""
    nv, ny, nx = cube.shape
    reach = len(taps) // 2
    sums, weights = np.empty(nx, np.float32), np.empty(nx, np.float32)
    for y in range(ny):
        sums[:] = 0
        weights[:] = 0
        for other in range(max(0, channel - reach), min(nv, channel + reach + 1)):
            tap, row = taps[other - channel + reach], cube[other, y]
            for x in range(nx):
                finite = row[x] == row[x]
                sums[x] += tap * row[x] if finite else np.float32(0)
                weights[x] += tap if finite else np.float32(0)
        for x in range(nx):
            out[y, x] = cube[channel, y, x] - sums[x] / weights[x]


@kernel
def _wide_mean(image: np.ndarray, out: np.ndarray) -> None:
    """Sum each cell, take a binomial mean over 5 x 5 cells, and interpolate between their centres."""
    ny, nx = image.shape
    rows, columns = ny // CELL, nx // CELL
    sums, counts = np.zeros((rows + 6, columns + 6)), np.zeros((rows + 6, columns + 6))
    for y in range(ny):
        for column in range(columns):
            value = count = np.float32(0)
            for x in range(column * CELL, (column + 1) * CELL):
                if image[y, x] == image[y, x]:
                    value, count = value + image[y, x], count + np.float32(1)
            sums[y // CELL + 3, column + 3] += value
            counts[y // CELL + 3, column + 3] += count

    binomial = (1.0, 4.0, 6.0, 4.0, 1.0)
    means = np.empty((rows + 2, columns + 2), np.float32)  # with one cell beyond the map on each side
    for row in range(rows + 2):
        for column in range(columns + 2):
            total = weight = 0.0
            for i in range(5):
                for j in range(5):
                    total += binomial[i] * binomial[j] * sums[row + i, column + j]
                    weight += binomial[i] * binomial[j] * counts[row + i, column + j]
            means[row, column] = total / weight

    line = np.empty(columns + 2, np.float32)
    for y in range(ny):
        row, step = divmod(y + CELL // 2, CELL)
        for column in range(columns + 2):
            line[column] = means[row, column] + np.float32((step + 0.5) / CELL) * (
                means[row + 1, column] - means[row, column]
            )
        for x in range(nx):
            column, step = divmod(x + CELL // 2, CELL)
            out[y, x] = line[column] + np.float32((step + 0.5) / CELL) * (line[column + 1] - line[column])


@kernel
def _compress(maps: Sequence[np.ndarray], channel_width: float, out: np.ndarray) -> None:
    """Bring the six maps (y, x) to numbers near 1, as out[y, x, input]."""
    image, along_velocity, across_sky, both_ways, roughness, grain = maps
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            if np.isnan(image[y, x]):
                continue
            out[y, x, 0] = 1
            out[y, x, 1] = (min(max(image[y, x], -20), 200) - 80) / 30
            out[y, x, 2] = _signed_log(along_velocity[y, x] * np.float32(0.25))
            out[y, x, 3] = _signed_log(across_sky[y, x] / roughness[y, x])
            out[y, x, 4] = _signed_log(both_ways[y, x] / roughness[y, x])
            out[y, x, ROUGHNESS] = np.log(roughness[y, x] * np.float32(0.5))
            out[y, x, 6] = np.log(grain[y, x] / roughness[y, x]) + 1
            out[y, x, 7] = channel_width


@kernel
def _signed_log(value: np.float32) -> np.float32:
    return np.copysign(np.log(np.float32(1) + abs(value)), value)
