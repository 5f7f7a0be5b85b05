"""Dips that a continuum source could explain.

Gas that absorbs a share a = 1 - exp(-tau) leaves a dip of a times the source's excess over its surroundings, and of
the source's shape. So a is fitted round each dip, as the slope of the channel map against the excess.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hisadask.finders.screening.cells import BLOCK_CELLS, AbsorbingCells, binned, smoothed

WIDEST_BLOCKS = 13
FIT_CELLS, SLOPE_SIGMAS, LEAST_EXCESS_K = 9, 2.0, 2.0
BELOW_ZERO_SIGMAS, MOST_SOURCES, WIDEST_CORE_CELLS = 4.0, 500, 20


class Core(NamedTuple):
    """A patch that goes far below zero, as no cloud can: its deepest cell, the channel of that, and its radius."""

    channel: int
    y: int
    x: int
    radius_cells: float

    def box(self) -> tuple[slice, slice]:
        """The cells round it, out to beyond its source's rim."""
        reach = int(self.reach_cells) + 3
        return slice(max(0, self.y - reach), self.y + reach + 1), slice(max(0, self.x - reach), self.x + reach + 1)

    @property
    def reach_cells(self) -> float:
        """How far its source's rim may reach."""
        return 2.2 * self.radius_cells + 2


def excess_of(continuum_k: np.ndarray) -> np.ndarray:
    """A map of cells less its even part, which is what no source narrower than about 40 beams can raise."""
    blocks = binned(continuum_k)
    lowest = ndimage.minimum_filter(np.nan_to_num(blocks, nan=np.inf), WIDEST_BLOCKS, mode="nearest")
    floor = ndimage.maximum_filter(np.where(np.isfinite(lowest), lowest, -np.inf), WIDEST_BLOCKS, mode="nearest")
    floor = smoothed(np.where(np.isfinite(blocks), floor, np.nan), 3)
    y, x = np.indices(continuum_k.shape) // BLOCK_CELLS
    return np.nan_to_num(continuum_k - floor[y, x]).clip(min=0).astype(np.float32)


def cores_of(lowest_k: np.ndarray, lowest_channel: np.ndarray, noise_k: np.ndarray) -> list[Core]:
    """The deepest cores, from maps of each sight line's lowest brightness and of where that lies."""
    label, count = ndimage.label(lowest_k < -np.maximum(BELOW_ZERO_SIGMAS * noise_k, 5.0), np.ones((3, 3)))
    if not count:
        return []
    radii = np.sqrt(np.bincount(label.ravel())[1:] / np.pi)
    places = ndimage.minimum_position(np.nan_to_num(lowest_k), label, np.arange(1, count + 1))
    cores = [Core(lowest_channel[y, x], y, x, radius) for (y, x), radius in zip(places, radii, strict=True)]
    compact = [core for core in cores if core.radius_cells <= WIDEST_CORE_CELLS]
    return sorted(compact, key=lambda core: lowest_k[core.y, core.x])[:MOST_SOURCES]


def shadow_of(core: Core, image: np.ndarray) -> np.ndarray:
    """The depth in a core's ``box`` of the map of its channel. It is a lower limit to the source's excess."""
    box = core.box()
    y, x = np.indices(image[box].shape)
    is_near = np.hypot(y + box[0].start - core.y, x + box[1].start - core.x) <= core.reach_cells
    around = image[box][~is_near & np.isfinite(image[box])]
    level_k = np.median(around) if around.size else 0.0
    return np.where(is_near, np.nan_to_num(level_k - image[box]), 0).clip(min=0)


def continuum_depth(cube: np.ndarray, dips: AbsorbingCells, excess_k: np.ndarray, noise_k: np.ndarray) -> np.ndarray:
    """How deep a dip the sources could make at each of the ``dips`` of a cube of cells."""
    nearby_k = ndimage.maximum_filter(excess_k, 3)[dips.y, dips.x]  # either method blurs a dip by about a beam
    rows = np.flatnonzero(nearby_k > np.maximum(LEAST_EXCESS_K, dips.depth_k / 3))
    depth_k = np.zeros(len(nearby_k))
    for first in range(0, len(rows), 2**14):
        some = rows[first : first + 2**14]
        share = _most_absorbed(cube, excess_k, dips.channel[some], dips.y[some], dips.x[some], noise_k)
        depth_k[some] = share * nearby_k[some]
    return depth_k


def _most_absorbed(
    cube: np.ndarray, excess_k: np.ndarray, channel: np.ndarray, y: np.ndarray, x: np.ndarray, noise_k: np.ndarray
) -> np.ndarray:
    """The greatest share a that the cells round each of some allow. It is 1 where the excess has no shape to fit."""
    step_y, step_x = np.indices((FIT_CELLS, FIT_CELLS)).reshape(2, 1, -1) - FIT_CELLS // 2
    rows = (y[:, None] + step_y).clip(0, cube.shape[1] - 1)
    columns = (x[:, None] + step_x).clip(0, cube.shape[2] - 1)
    brightness, excess = cube[channel[:, None], rows, columns], excess_k[rows, columns]
    is_known = np.isfinite(brightness)
    mean = excess.sum(axis=1, where=is_known) / np.maximum(is_known.sum(axis=1), 1)
    shape = np.where(is_known, excess - mean[:, None], 0)
    power = np.square(shape).sum(axis=1) + 1e-6
    slope = -(shape * brightness).sum(axis=1, where=is_known) / power
    return np.clip(slope + SLOPE_SIGMAS * noise_k[y, x] / np.sqrt(power), 0, 1)
