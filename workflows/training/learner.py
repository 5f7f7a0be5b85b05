"""How a network learns: its losses and its optimisers."""

import copy
import sys
from functools import cache
from pathlib import Path
from typing import cast

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from hisadask.finders.deep import inputs
from hisadask.finders.deep.network import Weights
from workflows.training.batches import Lesson
from workflows.training.favour import TRUE_K
from workflows.training.torch_network import DEEPER_K, UNet

DEPTH_WEIGHT = 0.25
WORTH_AT_0_K, WORTH_A_K, MOST_WORTH = 0.5, 0.17, 3.5
"""How much a missed voxel counts beside a false one. Faint absorption cannot be seen, and would drown the rest."""
FAIR_AT_K = 8.0
"""That worth raises the odds. They are lowered again at the end, so that those of a voxel this deep are fair."""
MATRIX_RATE, OTHER_RATE, MOMENTUM, DECAY = 0.0036, 0.0018, 0.93, 0.03
AVERAGED_STEPS = 400
"""The weights that are scored and kept are a running mean over about so many steps."""


@cache
def has_bfloat16() -> bool:
    """Whether the processor multiplies 16-bit floats itself. Elsewhere they are slower than 32-bit ones."""
    return "avx512_bf16" in Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else False


def worth_of(depth_k: torch.Tensor) -> torch.Tensor:
    """That of a true voxel."""
    return (WORTH_AT_0_K + WORTH_A_K * depth_k).clamp(max=MOST_WORTH)


def outputs_of(network: UNet, maps: torch.Tensor, goes_on: torch.Tensor | None) -> torch.Tensor:
    """In 16 bits where that is quicker."""
    with torch.autocast("cpu", torch.bfloat16, enabled=has_bfloat16()):
        return network(maps, goes_on).float()


def losses(outputs: torch.Tensor, lesson: Lesson) -> torch.Tensor:
    """Cross entropy of the chance, and Poisson deviance of the depth where there is absorption.

    The second is least at the mean depth *given* absorption, so doubt about a cloud does not shrink its depth.
    """
    maps, depth_k, weight = lesson.maps, lesson.depth_k, lesson.weight * lesson.favour
    log_odds, log_depth, *deeper = outputs.unbind(-1)
    true = (depth_k >= TRUE_K).float()
    worth = 1 + true * (worth_of(depth_k) - 1)
    entropy = functional.binary_cross_entropy_with_logits(log_odds, true, weight * worth)

    at = torch.nonzero((true * weight).ravel())[:, 0]
    roughness_k = 2 * maps[..., inputs.ROUGHNESS].ravel()[at].exp()
    log_k = (log_depth.ravel()[at] + roughness_k.log()).clamp(max=6)
    wanted_k = depth_k.ravel()[at]
    deviance = log_k.exp() - wanted_k - wanted_k * (log_k - wanted_k.log())
    deviance = deviance * (2 / roughness_k).sqrt().clamp(max=2.5)  # or the faint clouds of quiet skies would not count
    auxiliary = [
        functional.binary_cross_entropy_with_logits(odds, (depth_k >= level).float(), weight)
        for odds, level in zip(deeper, DEEPER_K, strict=True)
    ]
    return torch.stack([entropy, *auxiliary, DEPTH_WEIGHT * (deviance * weight.ravel()[at]).sum() / weight.numel()])


def orthogonalised(gradient: torch.Tensor) -> torch.Tensor:
    """The Muon step: a layer's gradient with its singular values brought near 1 by Newton-Schulz iteration."""
    matrix = gradient.reshape(len(gradient), -1)
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (-4.775 * gram + 2.0315 * gram @ gram) @ matrix
    return matrix.reshape(gradient.shape)


class Learner:
    """A network with its optimisers: Muon for the convolutions, and Adam for the rest."""

    def __init__(self, inputs: int, start: Weights | None = None) -> None:
        self.network = UNet(inputs)
        if start is not None:
            self.network.start_from(start)
        self.network.to(memory_format=torch.channels_last_3d)  # type: ignore[call-overload]
        self.averaged = copy.deepcopy(self.network).requires_grad_(False)
        self._kernels = [weights for weights in self.network.parameters() if weights.ndim == 5]
        others = [weights for weights in self.network.parameters() if weights.ndim < 5]
        self._adam = torch.optim.Adam(others, betas=(0.9, 0.99))
        self._momenta = [torch.zeros_like(weights) for weights in self._kernels]

    def learn(self, lesson: Lesson, goes_on: torch.Tensor | None, rate: float) -> np.ndarray:
        """One step, at a share of the full rate. Returns the losses."""
        self.network.zero_grad()
        loss = losses(outputs_of(self.network, lesson.maps, goes_on), lesson)
        loss.sum().backward()
        nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
        self._adam.param_groups[0]["lr"] = OTHER_RATE * rate
        self._adam.step()
        with torch.no_grad():
            for weights, momentum in zip(self._kernels, self._momenta, strict=True):
                gradient = cast(torch.Tensor, weights.grad)
                momentum.mul_(MOMENTUM).add_(gradient)
                weights.mul_(1 - MATRIX_RATE * rate * DECAY)
                weights.sub_(orthogonalised(gradient + MOMENTUM * momentum), alpha=MATRIX_RATE * rate)
            for mean, weights in zip(self.averaged.parameters(), self.network.parameters(), strict=True):
                mean.lerp_(weights, 1 / AVERAGED_STEPS)
        return loss.detach().numpy()

    def weights(self) -> dict[str, np.ndarray]:
        """The averaged ones as inference takes them, with fair odds."""
        arrays = {name: values.copy() for name, values in self.averaged.arrays().items()}
        arrays["head_bias"][0] -= np.log(worth_of(torch.tensor(FAIR_AT_K)).item())
        return arrays

    def state(self) -> tuple:
        """All that a checkpoint needs."""
        return self.network.state_dict(), self.averaged.state_dict(), self._adam.state_dict(), self._momenta

    def restore(self, state: tuple) -> None:
        """Go on from a ``state``."""
        self.network.load_state_dict(state[0])
        self.averaged.load_state_dict(state[1])
        self._adam.load_state_dict(state[2])
        self._momenta = state[3]
