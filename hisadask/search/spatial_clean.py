"""The CLEAN loop of section 2.3.

The tricks: S is a box mean, so every second pixel of it says all there is to say; and the 20' kernel
goes through the nodes of ``bands``. U is kept as its node values, from which it follows at every pixel.
The steps along y are fused with the clip and with the update, so a loop reads the map only twice.
"""

from typing import NamedTuple

import numpy as np

from hisadask.jit import kernel
from hisadask.lanes import any_greater, fma, if_greater, if_number, load, store, total, zeros
from hisadask.search.bands import Resampler, combine_rows, resample, transpose
from hisadask.search.filters import WIDE


class MapRules(NamedTuple):
    """The loop's parameters. ``sigma_sm`` is in units of the local sigma_obs."""

    peak_rank: int
    clip: float
    gain: float
    stop_fraction: float
    max_iterations: int
    sigma_sm: float


@kernel
def clean_map(
    smoothed: np.ndarray,
    sigma_obs: np.ndarray,
    rules: MapRules,
    down: Resampler,
    up: Resampler,
    room: np.ndarray,
    nodes: np.ndarray,
) -> tuple[float, int]:
    """CLEAN the samples of S. Returns sigma_pos, in units of the local sigma_obs, and the number of loops.

    U is left as the Gaussian sum of ``nodes[0]`` over that of ``nodes[1]``; the divisor renormalises the
    kernel at edges and blanks. ``room`` is four arrays like ``smoothed``, and ``nodes[2]`` is room too.
    """
    residual, scale, weight, work = room[0], room[1], room[2], room[3]
    components, support, step = nodes[0], nodes[1], nodes[2]
    for at in range(0, smoothed.size, WIDE):
        store(work, at, if_number(load(smoothed, at, WIDE), 1, 0))
    resample(work, down, support)
    resample(support, up, work)
    top = np.zeros(rules.peak_rank, np.float32)
    for at in range(0, smoothed.size, WIDE):
        value = load(smoothed, at, WIDE)
        store(residual, at, if_number(value, value, 0))
        store(scale, at, if_number(value, -rules.gain / load(work, at, WIDE), 0))
        store(weight, at, if_number(value, 1 / load(sigma_obs, at, WIDE), 0))
        if any_greater(value, top[-1]):
            _rank(residual, at, top)
    for at in range(0, components.size, WIDE):
        store(components, at, zeros(components, WIDE))

    floor, sigma_pos, loops = rules.stop_fraction * top[0], np.nan, 0
    while loops < rules.max_iterations and top[-1] >= floor and top[-1] > 0:  # steps 1 and 5
        _clip_to_nodes(residual, rules.clip * top[-1], up.second.weights, up.second.starts, down.between)  # step 2
        transpose(down.between, down.turned)  # step 3
        combine_rows(down.turned, down.second.weights, down.second.starts, step)
        for at in range(0, components.size, WIDE):
            store(components, at, fma(load(step, at, WIDE), rules.gain, load(components, at, WIDE)))
        combine_rows(step, up.first.weights, up.first.starts, up.between)
        transpose(up.between, up.turned)
        sigma_pos = _subtract(up.turned, up.second.weights, up.second.starts, scale, weight, residual, top)  # step 4
        loops += 1
        if sigma_pos < rules.sigma_sm:
            break
    return sigma_pos, loops


@kernel
def _clip_to_nodes(
    residual: np.ndarray, level: float, weights: np.ndarray, starts: np.ndarray, out: np.ndarray
) -> None:
    """out[starts[y] + t, x] = sum over y of weights[y, t] R[y, x], for the R above ``level``."""
    width = residual.shape[1]
    for at in range(0, out.size, WIDE):
        store(out, at, zeros(out, WIDE))
    for row in range(len(residual)):
        for x in range(0, width, WIDE):
            value = load(residual, row * width + x, WIDE)
            if any_greater(value, level):
                value, at = if_greater(value, level, value, 0), starts[row] * width + x
                for tap in range(weights.shape[1]):
                    store(out, at, fma(value, weights[row, tap], load(out, at, WIDE)))
                    at += width


@kernel
def _subtract(
    nodes: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    scale: np.ndarray,
    weight: np.ndarray,
    residual: np.ndarray,
    top: np.ndarray,
) -> float:
    """R[y, x] += scale[y, x] sum over t of weights[y, t] nodes[starts[y] + t, x], where ``scale`` is negative.

    ``top`` gets R's highest values. Returns sigma_pos, the rms of ``weight`` R over the positive R.
    """
    width, least = residual.shape[1], np.float32(0)
    for place in range(len(top)):
        top[place] = 0
    squares = positives = zeros(residual, WIDE)
    for row in range(len(residual)):
        for x in range(0, width, WIDE):
            correction, at = zeros(residual, WIDE), starts[row] * width + x
            for tap in range(weights.shape[1]):
                correction = fma(load(nodes, at, WIDE), weights[row, tap], correction)
                at += width
            at = row * width + x
            value = fma(correction, load(scale, at, WIDE), load(residual, at, WIDE))
            store(residual, at, value)
            weighted = value * load(weight, at, WIDE)
            squares = if_greater(value, 0, fma(weighted, weighted, squares), squares)
            positives = if_greater(value, 0, positives + 1, positives)
            if any_greater(value, least):
                _rank(residual, at, top)
                least = top[-1]
    return np.sqrt(total(squares) / max(1.0, total(positives)))


@kernel
def _rank(image: np.ndarray, at: int, top: np.ndarray) -> None:
    """Merge one vector of ``image`` into the falling list of highest values."""
    row, column = divmod(at, image.shape[1])
    for x in range(column, column + WIDE):
        value, place = image[row, x], len(top) - 1
        if value > top[place]:
            while place > 0 and top[place - 1] < value:
                top[place] = top[place - 1]
                place -= 1
            top[place] = value
