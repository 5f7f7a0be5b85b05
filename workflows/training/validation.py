"""The score of a network on skies that it never learns from, and the rule that ends its training."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from workflows.training.batches import TRUE_K, Lesson, Library
from workflows.training.learner import losses, outputs_of
from workflows.training.torch_network import UNet

SKIES, CROPS = 100, (1, (32, 64, 64))
DEEP_K, TRUE_SHARE = 10.0, 0.97
PATIENCE, LEAST_RISE = 4, 0.002
"""Training ends once so many checks in a row have raised the best score by less than this."""


class Check(NamedTuple):
    """The score is the share of the voxels below -10 K that are found, at the threshold where 0.97 of all are true."""

    step: int
    loss: float
    score: float


def held_out(library: Library) -> list[Lesson]:
    """Crops of each of the validation skies."""
    return [library.crops_of(number, CROPS) for number in range(SKIES)]


@torch.no_grad()
def checked(network: UNet, lessons: Sequence[Lesson], step: int) -> Check:
    """Only voxels that count fully are scored."""
    total, odds, depths = 0.0, [], []
    for lesson in lessons:
        outputs = outputs_of(network, lesson.maps, torch.ones(len(lesson.maps), 3, 2))
        total += float(losses(outputs, lesson).sum())
        is_scored = (lesson.weight >= 1) & ((outputs[..., 0] > -1) | (lesson.depth_k >= DEEP_K))
        odds.append(outputs[..., 0][is_scored])
        depths.append(lesson.depth_k[is_scored])
    depth_k = torch.cat(depths)[torch.cat(odds).argsort(descending=True, stable=True)].numpy()
    true_share = np.cumsum(depth_k >= TRUE_K) / np.arange(1, len(depth_k) + 1)
    kept = np.flatnonzero(true_share >= TRUE_SHARE).max(initial=-1) + 1
    return Check(step, total / len(lessons), float(np.sum(depth_k[:kept] >= DEEP_K) / np.sum(depth_k >= DEEP_K)))


def has_stopped_rising(curve: Sequence[Check]) -> bool:
    """See ``PATIENCE``."""
    scores = [check.score for check in curve]
    return len(scores) > PATIENCE and max(scores[-PATIENCE:]) < max(scores[:-PATIENCE]) + LEAST_RISE
