"""The CLEAN loop of section 2.3.

The tricks: S is a box mean, so every second pixel of it says all there is to say; and the 20' kernel
goes through the nodes of ``bands``. U is kept as its node values, from which it follows at every pixel.
"""

from typing import NamedTuple

import numpy as np

from hisadask.jit import kernel
from hisadask.lanes import any_greater, fma, if_greater, if_number, load, store, total, zeros
from hisadask.search.bands import Resampler, resample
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
        level = rules.clip * top[-1]
        for at in range(0, smoothed.size, WIDE):  # step 2
            value = load(residual, at, WIDE)
            store(work, at, if_greater(value, level, value, 0))
        resample(work, down, step)  # step 3
        resample(step, up, work)
        for at in range(0, components.size, WIDE):
            store(components, at, fma(load(step, at, WIDE), rules.gain, load(components, at, WIDE)))

        for place in range(len(top)):
            top[place] = 0
        squares = positives = zeros(residual, WIDE)
        for at in range(0, smoothed.size, WIDE):  # step 4
            value = fma(load(work, at, WIDE), load(scale, at, WIDE), load(residual, at, WIDE))
            store(residual, at, value)
            weighted = value * load(weight, at, WIDE)
            squares = if_greater(value, 0, fma(weighted, weighted, squares), squares)
            positives = if_greater(value, 0, positives + 1, positives)
            if any_greater(value, top[-1]):
                _rank(residual, at, top)
        sigma_pos, loops = np.sqrt(total(squares) / max(1.0, total(positives))), loops + 1
        if sigma_pos < rules.sigma_sm:
            break
    return sigma_pos, loops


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
