"""The network's kernels, on one channel at a time.

A *plane* is (y + 2, x + 2 + PIXELS, feature) with a rim of zeros, so a convolution needs no test for edges. The trick:
the sums of 6 pixels by 16 features stay in registers while the weights stream past. Each is added in one fixed order,
so its bits depend neither on the block nor on the processor's vector width.
"""

import numpy as np

from hisadask.finders.deep.layers import LEAK
from hisadask.kernels.jit import kernel
from hisadask.kernels.lanes import LANES, ROWS, add_outer, aligned, if_greater, load, store, tile_of, total, zeros

PIXELS, FEATURES = ROWS, LANES
Window = tuple[int, int, int, int]
"""The first and the stop row, then the same for columns, counted without the rim."""


def empty_plane(shape: tuple[int, int], features: int) -> np.ndarray:
    """A plane of zeros."""
    return aligned((shape[0] + 2, shape[1] + 2 + PIXELS, features))


def inside(plane: np.ndarray) -> np.ndarray:
    """The view without the rim."""
    return plane[1:-1, 1 : -1 - PIXELS]


def packed(weights: np.ndarray) -> np.ndarray:
    """Weights (velocity, y, x, in, out) in the order that ``convolve`` reads them: (out // 16, ..., in, 16)."""
    ordered = np.moveaxis(weights.reshape(*weights.shape[:-1], -1, FEATURES), -2, 0)
    out = aligned(ordered.shape)
    out[:] = ordered
    return out


@kernel
def convolve(
    planes: tuple[np.ndarray, np.ndarray, np.ndarray],
    weights: np.ndarray,
    bias: np.ndarray,
    window: Window,
    needed: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[y, x, o] = leaky ReLU(bias[o] + sum of weights[k, j, i, n, o] planes[k][y + j - 1, x + i - 1, n]).

    Weights that are one channel deep take the middle plane. A pixel that is not ``needed`` may keep what it held.
    """
    width, count_in, count_out = out.shape[1], planes[0].shape[2], out.shape[2]
    depth = weights.shape[1]
    for y in range(window[0], window[1]):
        for group in range(count_out // FEATURES):
            x = window[2]
            while x < window[3]:
                if not needed[np.uint64(y), np.uint64(x)]:
                    x += 1
                    continue
                tile, tap = tile_of(load(bias, group * FEATURES, FEATURES)), group * depth * 9 * count_in * FEATURES
                for k in range(depth):
                    source = planes[k + 1 - depth // 2]
                    for row in range(y, y + 3):
                        first = (row * width + x) * count_in
                        for at in range(first, first + 3 * count_in):
                            tile = add_outer(tile, source, at, count_in, load(weights, tap, FEATURES))
                            tap += FEATURES
                to = ((y + 1) * width + x + 1) * count_out + group * FEATURES
                for sums in tile:
                    store(out, to, if_greater(sums, 0, sums, sums * LEAK))
                    to += count_out
                x += PIXELS
        beyond = ((y + 1) * width + window[3] + 1) * count_out
        for at in range(beyond, beyond + PIXELS * count_out, FEATURES):  # the last tile may have overrun the window
            store(out, at, zeros(out, FEATURES))


@kernel
def pool(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    """out[y, x] = the mean of the 2 x 2 pixels from (2 y, 2 x) of both planes, which may be the same one."""
    count, width = out.shape[2], first.shape[1]
    for y in range(out.shape[0] - 2):
        for x in range(out.shape[1] - 2 - PIXELS):
            for feature in range(0, count, FEATURES):
                top = ((2 * y + 1) * width + 2 * x + 1) * count + feature
                bottom = top + width * count
                near = load(first, top, FEATURES) + load(first, top + count, FEATURES)
                near = near + (load(first, bottom, FEATURES) + load(first, bottom + count, FEATURES))
                far = load(second, top, FEATURES) + load(second, top + count, FEATURES)
                far = far + (load(second, bottom, FEATURES) + load(second, bottom + count, FEATURES))
                store(out, ((y + 1) * out.shape[1] + x + 1) * count + feature, (near + far) * 0.125)


@kernel
def join(skip: np.ndarray, lower: np.ndarray, window: Window, out: np.ndarray) -> None:
    """out[y, x] = skip[y, x] + lower[y // 2, x // 2]."""
    count = out.shape[2]
    for y in range(window[0], window[1]):
        for x in range(window[2], window[3]):
            at, below = ((y + 1) * out.shape[1] + x + 1) * count, ((y // 2 + 1) * lower.shape[1] + x // 2 + 1) * count
            for feature in range(0, count, FEATURES):
                store(out, at + feature, load(skip, at + feature, FEATURES) + load(lower, below + feature, FEATURES))


@kernel
def project(plane: np.ndarray, weights: np.ndarray, bias: np.ndarray, window: Window, out: np.ndarray) -> None:
    """out[o, y, x] = bias[o] + sum over the 16 features n of weights[o, n] plane[y, x, n], from the window's corner."""
    for y in range(window[0], window[1]):
        for x in range(window[2], window[3]):
            features = load(plane, ((y + 1) * plane.shape[1] + x + 1) * FEATURES, FEATURES)
            for output in range(len(out)):
                weighted = total(features * load(weights, output * FEATURES, FEATURES))
                out[output, y - window[0], x - window[2]] = bias[output] + weighted
