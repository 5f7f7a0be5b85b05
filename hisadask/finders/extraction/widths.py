"""The line width and the angular width of each HISA voxel (section 3.3.1)."""

import numpy as np

from hisadask.finders.extraction.labels import group
from hisadask.kernels.jit import kernel
from hisadask.sampling import Sampling


def line_widths(channel: np.ndarray, sight_line: np.ndarray, delta_t: np.ndarray, sampling: Sampling) -> np.ndarray:
    """delta_v in km/s of HISA voxels, given in raster order with a number for each sight line.

    It is the distance between the interpolated half-maximum points on each side of the deepest channel
    of a contiguous group. Beyond the group delta_t is 0.

    >>> line_widths(np.arange(3), np.zeros(3), np.array([-5.0, -10, -5]), Sampling(channel_kms=1)).tolist()
    [2.0, 2.0, 2.0]
    """
    order, _ = group(sight_line, int(sight_line.max(initial=0)) + 1)
    order = order[::-1] if sampling.flipped[0] else order  # so that a tie for the deepest falls alike
    key = sight_line[order].astype(np.int64) * 2**17 + channel[order]
    widths, out = np.empty(len(order), np.float32), np.empty(len(order), np.float32)
    _half_maximum_widths(key, -delta_t[order].astype(np.float64), sampling.channel_kms, widths)
    out[order] = widths
    return out


def angular_widths(mask: np.ndarray, sampling: Sampling) -> np.ndarray:
    """delta_theta in arcmin on a channel map of HISA flags; 0 off HISA.

    Each HISA pixel writes twice its distance to the nearest other pixel, out to that distance, and the
    largest value stays. Beyond the map there is no HISA.
    """
    widths, pixels = np.zeros(mask.shape, np.float32), np.flatnonzero(mask)
    widths.ravel()[pixels] = angular_widths_at(pixels, mask.shape, sampling)
    return widths


def angular_widths_at(pixels: np.ndarray, shape: tuple[int, ...], sampling: Sampling) -> np.ndarray:
    """The same at the HISA pixels alone, which are given by their rising flat indices in a map."""
    radius, out = np.zeros((2, shape[0] + 2, shape[1] + 2), np.float32)
    y, x = (each + 1 for each in np.divmod(pixels, shape[1]))
    _edge_distances(y, x, sampling.pixel_y_arcmin, sampling.pixel_x_arcmin, out, radius)
    _paint_circles(y, x, sampling.pixel_y_arcmin, sampling.pixel_x_arcmin, radius, out)
    return 2 * out[y, x]


@kernel
def _half_maximum_widths(key: np.ndarray, depth: np.ndarray, channel_kms: float, out: np.ndarray) -> None:
    """delta_v = v(depth falls to half, above) - v(the same, below). All are (voxel); keys 1 apart are neighbours."""
    start = 0
    while start < len(key):
        stop, peak = start + 1, start
        while stop < len(key) and abs(key[stop] - key[stop - 1]) == 1:
            peak = stop if depth[stop] > depth[peak] else peak
            stop += 1
        half, width = depth[peak] / 2, 0.0
        for side in (-1, 1):
            inner = peak
            while start <= inner + side < stop and depth[inner + side] > half:
                inner += side
            outer = depth[inner + side] if start <= inner + side < stop else 0.0
            width += abs(inner - peak) + (depth[inner] - half) / (depth[inner] - outer)
        for entry in range(start, stop):
            out[entry] = width * channel_kms
        start = stop


@kernel
def _edge_distances(
    ys: np.ndarray, xs: np.ndarray, size_y: float, size_x: float, along: np.ndarray, radius: np.ndarray
) -> None:
    """theta_off. ``along`` is room for the distance, in pixels, to the end of each pixel's own run."""
    for entry in range(len(ys)):
        along[ys[entry], xs[entry]] = along[ys[entry], xs[entry] - 1] + 1
    for entry in range(len(ys) - 1, -1, -1):
        y, x = ys[entry], xs[entry]
        along[y, x] = min(along[y, x], along[y, x + 1] + 1)
    for entry in range(len(ys)):
        y, x, step = ys[entry], np.uint64(xs[entry]), 1
        best = (along[y, x] * size_x) ** 2
        while (step * size_y) ** 2 < best and step <= min(y, len(along) - 1 - y):
            nearest = min(along[np.uint64(y - step), x], along[np.uint64(y + step), x])
            best, step = min(best, (nearest * size_x) ** 2 + (step * size_y) ** 2), step + 1
        radius[y, x] = np.sqrt(best)
    for entry in range(len(ys)):
        along[ys[entry], xs[entry]] = 0


@kernel
def _paint_circles(
    ys: np.ndarray, xs: np.ndarray, size_y: float, size_x: float, radius: np.ndarray, out: np.ndarray
) -> None:
    """The trick: a circle paints only the sliver that its largest larger neighbour leaves uncovered."""
    aspect, slack = (size_y / size_x) ** 2, (1 + 1e-6) / size_x  # the slack keeps pixels that lie on the rim
    for entry in range(len(ys)):
        y, x = ys[entry], xs[entry]
        own, larger, at_y, at_x = radius[y, x], radius[y, x], y, x
        for near_y in range(y - 1, y + 2):
            for near_x in range(x - 1, x + 2):
                value = radius[np.uint64(near_y), np.uint64(near_x)]
                if value > larger:
                    larger, at_y, at_x = value, near_y, near_x
        square, covering = (own * slack) ** 2, (larger * slack) ** 2 if larger > own else -1.0
        reach = int(np.sqrt(square / aspect))
        for row in range(y - reach, y + reach + 1):
            half = int(np.sqrt(max(0.0, square - aspect * (row - y) ** 2)))
            left_end = right_start = x + half + 1
            rest = covering - aspect * (row - at_y) ** 2
            if rest >= 0:
                covered = int(np.sqrt(rest))
                left_end, right_start = min(left_end, at_x - covered), max(x - half, at_x + covered + 1)
            for column in range(x - half, left_end):
                out[np.uint64(row), np.uint64(column)] = max(out[np.uint64(row), np.uint64(column)], own)
            for column in range(right_start, x + half + 1):
                out[np.uint64(row), np.uint64(column)] = max(out[np.uint64(row), np.uint64(column)], own)
