"""Crops of the training skies, as the networks are shown them. A step's batch depends only on its seed and number."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from hisadask.finders.deep import inputs
from workflows.training.emission import SHAPE
from workflows.training.skies import FAMILIES, family_of, training_sky

STEPS_A_SKY, SKIES_IN_USE = 4, 240
CELL, BOTH_WAYS = 4, 4
TRUE_K = 1.0
"""A voxel that is at least this deep counts as absorption."""
COMPACT_K, COMPACT_PIXELS, COMPACT_SHARE, MOST_FAVOUR = 4.0, 15, 0.6, 6.0
Crops = tuple[int, tuple[int, int, int]]
"""The number and the shape of a batch's crops."""


class Lesson(NamedTuple):
    """A sky's inputs, the true depth in K, and how much each voxel counts."""

    maps: np.ndarray
    depth_k: np.ndarray
    weight: np.ndarray


@lru_cache(SKIES_IN_USE + 40)
def lesson(seed: int, number: int) -> tuple[Lesson, np.ndarray]:
    """One sky, whose voxels count from 40 K and fully from 70 K; and the chance that a crop is cut round each cell.

    Crops go to bright places with dips, true or not. The choice sees no truth, so it does not bias the network's odds.
    """
    sky = training_sky(seed, number)
    maps = np.stack([inputs.input_maps(sky.t_obs, k, sky.channel_kms) for k in range(SHAPE[0])])
    weight = np.clip((sky.t_u - 40) / 30, 0, 1) ** 2 * np.isfinite(sky.t_obs)

    def cell_means(cube: np.ndarray) -> np.ndarray:
        return cube.reshape([size for length in SHAPE for size in (length // CELL, CELL)]).mean(axis=(1, 3, 5))

    worth = cell_means(weight).astype(float) ** 3 * (0.15 + cell_means(maps[..., BOTH_WAYS] < -1)) + 1e-9
    return Lesson(maps, -sky.delta_t, weight.astype(np.float32)), worth / worth.sum()


def batch(rng: np.random.Generator, seed: int, step: int, crops: Crops, mix: Mapping[str, float]) -> list[torch.Tensor]:
    """Mirrored crops of skies from a window that slides along them. ``mix`` gives each family's share."""
    (count, size), window = crops, range(step // STEPS_A_SKY, step // STEPS_A_SKY + SKIES_IN_USE)
    chances = np.array([mix[family_of(number)] / FAMILIES.count(family_of(number)) for number in window])
    cut = []
    for number in rng.choice(window, count, p=chances / chances.sum()):
        sky, worth = lesson(seed, int(number))
        centre = CELL * np.array(np.unravel_index(rng.choice(worth.size, p=worth.ravel()), worth.shape))
        first = np.clip(centre + rng.integers(CELL, size=3) - np.floor_divide(size, 2), 0, np.subtract(SHAPE, size))
        box = tuple(slice(start, start + length) for start, length in zip(first, size, strict=True))
        mirrored, turned = tuple(np.flatnonzero(rng.integers(2, size=3)).tolist()), int(rng.integers(1, 3))
        cut.append([np.flip(cube[box], mirrored).swapaxes(1, turned) for cube in sky])
    return [torch.from_numpy(np.ascontiguousarray(np.stack(cubes))) for cubes in zip(*cut, strict=True)]


def favour_of_compact(depth_k: torch.Tensor) -> torch.Tensor:
    """A factor on each voxel's weight. A small cloud on its own has few voxels, and would teach next to nothing."""
    absorbs = (depth_k.numpy() >= TRUE_K).astype(np.float32)
    share = ndimage.uniform_filter(absorbs, (1, 1, COMPACT_PIXELS, COMPACT_PIXELS))
    favour = np.clip(COMPACT_SHARE / np.maximum(share, 1e-3), 1, MOST_FAVOUR)
    return torch.from_numpy(np.where(depth_k.numpy() >= COMPACT_K, favour, np.float32(1)))
