"""The score of a network on skies that it never learns from, and the rule that ends its training."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from workflows.training.batches import Lesson, Library
from workflows.training.favour import TRUE_K
from workflows.training.learner import losses, outputs_of
from workflows.training.torch_network import UNet

SKIES, CROPS = 200, (1, (40, 56, 56))
DEEP_K, TRUE_SHARES = 10.0, (0.85, 0.9, 0.93, 0.95, 0.97)
PATIENCE, LEAST_RISE = 3, 0.002
"""Training ends once the mean score of so many checks is less than this above that of as many before them."""


class Check(NamedTuple):
    """The score is the share of the voxels below -10 K that are found, at the thresholds that give the
    ``TRUE_SHARES``, on average."""

    step: int
    loss: float
    score: float


def held_out(library: Library, path: Path) -> list[Lesson]:
    """Crops of each of the validation skies, which are kept in a file."""
    if not path.exists():
        crops = [[cube.half() for cube in library.crops_of(number, CROPS)] for number in range(SKIES)]
        torch.save(crops, unfinished := path.with_suffix(".partial"))
        unfinished.replace(path)
    return [Lesson(*cubes) for cubes in torch.load(path)]


@torch.no_grad()
def checked(network: UNet, lessons: Sequence[Lesson], step: int) -> Check:
    """Only voxels on a fully bright background are scored, and those of large clouds count as little as in training."""
    total, odds, depths, counts = 0.0, [], [], []
    for lesson in (Lesson(*(cube.float() for cube in halved)) for halved in lessons):
        outputs = outputs_of(network, lesson.maps, torch.ones(len(lesson.maps), 3, 2))
        total += float(losses(outputs, lesson).sum())
        is_scored = (lesson.weight >= 1) & ((outputs[..., 0] > -1.5) | (lesson.depth_k >= DEEP_K))
        odds.append(outputs[..., 0][is_scored])
        depths.append(lesson.depth_k[is_scored])
        counts.append(lesson.favour[is_scored].clamp(max=1))
    surest_first = torch.cat(odds).argsort(descending=True, stable=True)
    depth_k, count = (torch.cat(parts)[surest_first].double().numpy() for parts in (depths, counts))
    true_share = np.cumsum(count * (depth_k >= TRUE_K)) / np.cumsum(count)
    deep_found = np.append(0, np.cumsum(count * (depth_k >= DEEP_K)))
    kept = [np.flatnonzero(true_share >= share).max(initial=-1) + 1 for share in TRUE_SHARES]
    found = deep_found[kept].mean() / deep_found[-1]
    return Check(step, total / len(lessons), float(found))


def last_steady_step(curve: Sequence[Check]) -> int | None:
    """The step of the check at which the score had stopped rising; None if it has not. See ``PATIENCE``."""
    scores = [check.score for check in curve]
    for count in range(2 * PATIENCE, len(curve) + 1):
        earlier, recent = np.reshape(scores[count - 2 * PATIENCE : count], (2, PATIENCE)).mean(axis=1)
        if recent < earlier + LEAST_RISE:
            return curve[count - 1].step
    return None
