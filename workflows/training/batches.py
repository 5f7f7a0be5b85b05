"""Crops of the training skies, as a network is shown them. A step's batch depends only on its seed and number."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from hisadask.finders.deep import inputs
from hisadask.finders.deep.context import coarse, context_of
from hisadask.finders.deep.network import Weights
from workflows.training.courses import Course, Crops
from workflows.training.favour import favour_by_size
from workflows.training.skies import FAMILIES, training_sky

CHANNELS, SKIES_A_STREAM = 48, 1_000_000
CELL, BOTH_WAYS = 4, 4


class Lesson(NamedTuple):
    """Inputs, the true depth in K, and how much each voxel counts: of one sky, or of a batch of crops."""

    maps: torch.Tensor
    depth_k: torch.Tensor
    weight: torch.Tensor
    """By the brightness behind it."""
    favour: torch.Tensor
    """By the size of its cloud."""


class Library:
    """The skies of one course. Those of the fine network need the weights that give their context."""

    def __init__(self, course: Course, seed: int, context_weights: Weights | None, is_held_out: bool = False) -> None:
        self.course, self._context_weights = course, context_weights
        self._stream = 4 * seed + 2 * course.stream + int(is_held_out)
        self._in_use: dict[int, tuple[Lesson, np.ndarray]] = {}

    def batch(self, step: int) -> Lesson:
        """Mirrored crops of skies from a window that slides along them. A larger sky gives more."""
        rng, first = np.random.default_rng((self._stream, step)), int(step / self.course.steps_a_sky)
        window = range(first, first + self.course.skies_in_use)
        self._in_use = {number: lesson for number, lesson in self._in_use.items() if number in window}
        sides = np.array([self._family_and_side(number)[1] for number in window])
        count, size = self.course.crops_at(step)
        return _stacked([self._crop(rng, number, size) for number in rng.choice(window, count, p=sides / sides.sum())])

    def crops_of(self, number: int, crops: Crops) -> Lesson:
        """Some crops of one sky, which is then forgotten."""
        rng, (count, size) = np.random.default_rng((self._stream, number, 1)), crops
        cut = _stacked([self._crop(rng, number, size) for _ in range(count)])
        self._in_use.clear()
        return cut

    def _crop(self, rng: np.random.Generator, number: int, size: tuple[int, int, int]) -> Lesson:
        """One that is larger than its sky is filled out with blanks."""
        if number not in self._in_use:
            self._in_use[number] = self._make_lesson(int(number))
        sky, worth = self._in_use[number]
        centre = CELL * np.array(np.unravel_index(rng.choice(worth.size, p=worth.ravel()), worth.shape))
        last = np.maximum(0, np.subtract(sky.weight.shape, size))
        first = np.clip(centre + rng.integers(CELL, size=3) - np.floor_divide(size, 2), 0, last)
        box = tuple(slice(start, start + length) for start, length in zip(first, size, strict=True))
        mirrored, turned = np.flatnonzero(rng.integers(2, size=3)).tolist(), int(rng.integers(1, 3))
        cubes = []
        for part in (cube[box] for cube in sky):
            cubes.append(torch.zeros((*size, *part.shape[3:])))
            cubes[-1][:, : part.shape[1], : part.shape[2]] = part
        return Lesson(*(cube.flip(mirrored).swapaxes(1, turned) for cube in cubes))

    def _family_and_side(self, number: int) -> tuple[str, int]:
        return _drawn(tuple(self.course.mix.items()), self.course.sides, self._stream, number)

    def _make_lesson(self, number: int) -> tuple[Lesson, np.ndarray]:
        """One sky, whose voxels count from 40 K and fully from 70 K; and the chance that a crop is cut round each cell.

        Crops go to bright places with dips, true or not. The choice sees no truth, so it does not bias the odds.
        """
        (family, side), seed = self._family_and_side(number), SKIES_A_STREAM * self._stream + number
        simulations = SKIES_A_STREAM * self._stream + int(number / self.course.skies_a_simulation)
        thinning = 2 if side >= self.course.thinned_from else 1
        sky = training_sky(family, seed, (CHANNELS, side // thinning, side // thinning), simulations, thinning)
        if self._context_weights is None:
            t_obs, t_u, delta_t = (coarse(cube, inputs.CONTEXT_PIXELS // thinning) for cube in sky[:3])
            context, favour = None, np.ones_like(t_obs)
        else:
            t_obs, t_u, delta_t = sky.t_obs, sky.t_u, sky.delta_t
            context = context_of(coarse(t_obs), sky.channel_kms, range(CHANNELS), self._context_weights)
            favour = favour_by_size(-delta_t, -sky.planted_k, FAMILIES[family].large_worth)
        maps = np.stack([inputs.input_maps(t_obs, channel, sky.channel_kms, context) for channel in range(CHANNELS)])
        weight = np.where(np.isfinite(t_obs), np.clip((t_u - 40) / 30, 0, 1) ** 2, 0)

        def cell_means(cube: np.ndarray) -> np.ndarray:
            return cube.reshape([size for length in cube.shape for size in (length // CELL, CELL)]).mean(axis=(1, 3, 5))

        worth = cell_means(weight).astype(float) ** 3 * (0.15 + cell_means(maps[..., BOTH_WAYS] < -1)) + 1e-9
        cubes = (torch.from_numpy(cube).half() for cube in (maps, -np.nan_to_num(delta_t), weight, favour))
        return Lesson(*cubes), worth / worth.sum()


@lru_cache(8192)
def _drawn(mix: tuple[tuple[str, float], ...], sides: tuple[int, ...], stream: int, number: int) -> tuple[str, int]:
    rng, (families, shares) = np.random.default_rng((stream, number, 2)), zip(*mix, strict=True)
    return str(rng.choice(families, p=shares)), int(rng.choice(sides))


def _stacked(crops: list[Lesson]) -> Lesson:
    return Lesson(*(torch.stack(cubes) for cubes in zip(*crops, strict=True)))
