"""The noise of a channel map in cells of 20' (section 2.3): the lowest of three rms values over equal thirds.

Emission is taken out first by the second difference ``O(x) - (O(x - lag) + O(x + lag)) / 2``, at a lag past most
of the noise's correlation; what correlation remains is divided out.
"""

import numpy as np

from hisadask.config import SpatialConfig
from hisadask.finders.search.correlation import Correlation, difference_lag
from hisadask.finders.search.cube_noise import LEAST_NOISE_K
from hisadask.finders.search.filters import WIDE, widened
from hisadask.kernels.jit import kernel
from hisadask.kernels.lanes import fma, if_number, load, store
from hisadask.sampling import Sampling

LEAST_STRIP_SAMPLES, LEAST_VARIANCE = 8, 0.05


def noise_cell_edges(length: int, cell_pixels: float) -> np.ndarray:
    """Edges of the equal cells, of about ``cell_pixels``, that fill an axis."""
    cells = max(1, round(length / max(cell_pixels, 9)))
    return np.arange(cells + 1) * length // cells


def map_noise(image: np.ndarray, config: SpatialConfig, sampling: Sampling, correlation: Correlation) -> np.ndarray:
    """sigma_obs of each cell of a channel map; a cell with too few pixels takes the map's median."""
    edges_y, edges_x = map(noise_cell_edges, image.shape, sampling.pixels(config.noise_cell_arcmin))
    lag_y, lag_x = map(difference_lag, sampling.pixels(sampling.beam_arcmin))
    variance_y = max(LEAST_VARIANCE, correlation.y.difference_variance(lag_y))
    variance_x = max(LEAST_VARIANCE, correlation.x.difference_variance(lag_x))
    strips = np.append(edges_y[:-1, None] + np.diff(edges_y)[:, None] * np.arange(3) // 3, edges_y[-1])
    wide = widened(image)
    columns = np.zeros((2, len(strips) - 1, wide.shape[1]), np.float32)
    line = np.full(wide.shape[1] + 2 * lag_x, np.nan, np.float32)
    _add_map_differences(wide, strips, lag_y, lag_x, 1 / variance_y, 1 / variance_x, line, columns[0], columns[1])
    cells = np.add.reduceat(columns, edges_x[:-1], axis=2).reshape(2, len(edges_y) - 1, 3, -1)
    sigma = lowest_third(cells[0].swapaxes(0, 1), cells[1].swapaxes(0, 1), LEAST_STRIP_SAMPLES)
    known = np.isfinite(sigma)
    return sigma if known.all() or not known.any() else np.where(known, sigma, np.median(sigma[known]))


def lowest_third(sums: np.ndarray, counts: np.ndarray, least: int) -> np.ndarray:
    """The least rms among (third, ...) sums of squares that have ``least`` samples or more."""
    # A third that is mostly blank would often be the lowest by chance.
    usable = counts >= np.maximum(least, counts.max(axis=0) / 2)
    variance = np.where(usable, sums / np.maximum(counts, 1), np.nan)
    return np.maximum(np.sqrt(np.fmin.reduce(variance, axis=0)), LEAST_NOISE_K).astype(np.float32)


@kernel
def _add_map_differences(
    image: np.ndarray,
    strips: np.ndarray,
    lag_y: int,
    lag_x: int,
    scale_y: float,
    scale_x: float,
    line: np.ndarray,
    sums: np.ndarray,
    counts: np.ndarray,
) -> None:
    """sums[strip, x] += scale (second difference)^2 along x and y, and counts[strip, x] their number."""
    ny, nx = image.shape
    for strip in range(len(strips) - 1):
        for y in range(strips[strip], strips[strip + 1]):
            for x in range(0, nx, WIDE):
                store(line, x + lag_x, load(image, y * nx + x, WIDE))
            for x in range(0, nx, WIDE):
                at, to = y * nx + x, strip * nx + x
                pixel = load(image, at, WIDE)
                along = fma(load(line, x, WIDE) + load(line, x + 2 * lag_x, WIDE), -0.5, pixel)
                square, count = if_number(along, along * along * scale_x, 0), if_number(along, 1, 0)
                if lag_y <= y < ny - lag_y:
                    up = fma(load(image, at - lag_y * nx, WIDE) + load(image, at + lag_y * nx, WIDE), -0.5, pixel)
                    square, count = square + if_number(up, up * up * scale_y, 0), count + if_number(up, 1, 0)
                store(sums, to, load(sums, to, WIDE) + square)
                store(counts, to, load(counts, to, WIDE) + count)
