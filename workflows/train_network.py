"""Train two networks for --method deep, from scratch, on the seeded skies of hisadask/skies/training.py.

One network learns from all the families at a steady rate. Two copies of it then go on, each with its own mix of the
families, while the rate falls to 0. It needs hisadask[training]. It resumes from FOLDER, and writes weights.npz there.
At its default length the pair finds less than the shipped network does; see docs/deep.md.
"""

import argparse
import shutil
import time
from copy import deepcopy
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from hisadask.deep import inputs
from workflows.torch_network import DEEPER_K, UNet
from workflows.training_batches import batch

SHARED_STEPS, OWN_STEPS = 4900, 1500
SHARED_MIX = {"layered": 0.32, "fluid": 0.3, "profiles": 0.2, "smooth": 0.18}
OWN_MIXES = (
    {"layered": 0.32, "fluid": 0.42, "profiles": 0.1, "smooth": 0.16},
    {"layered": 0.34, "fluid": 0.16, "profiles": 0.32, "smooth": 0.18},
)
SMALL, MIDDLE, LARGE = (6, (16, 32, 32)), (3, (20, 48, 48)), (2, (28, 64, 64))
SHARED_CROPS, OWN_CROPS = [SMALL, SMALL, MIDDLE], [MIDDLE, SMALL, MIDDLE, LARGE]
"""The number and the shape of the crops, in turn. Skies differ so much that many small crops teach fastest; large
ones then teach the lowest level a world without edges."""
TRUE_K, DEPTH_WEIGHT = 1.0, 0.25
MATRIX_RATE, OTHER_RATE, MOMENTUM, DECAY, WARM_UP = 0.006, 0.003, 0.93, 0.04, 50
SHIPPED = Path(__file__).parents[1] / "hisadask/deep/weights.npz"


def losses(network: UNet, maps: torch.Tensor, depth_k: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
    """Cross entropy of the chance, and Poisson deviance of the depth where there is absorption.

    The second is least at the mean depth *given* absorption, so doubt about a cloud does not shrink its depth.
    """
    log_odds, log_depth, *deeper = network(maps).unbind(-1)
    true = (depth_k >= TRUE_K).float()
    entropy = functional.binary_cross_entropy_with_logits(log_odds, true, weight)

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

    def __init__(self) -> None:
        self.network = UNet().to(memory_format=torch.channels_last_3d)  # type: ignore[call-overload]
        self._kernels = [weights for weights in self.network.parameters() if weights.ndim == 5]
        others = [weights for weights in self.network.parameters() if weights.ndim < 5]
        self._adam = torch.optim.Adam(others, betas=(0.9, 0.99))
        self._momenta = [torch.zeros_like(weights) for weights in self._kernels]

    def learn(self, crops: list[torch.Tensor], rate: float) -> np.ndarray:
        """One step, at a share of the full rate. Returns the losses."""
        self.network.zero_grad()
        loss = losses(self.network, *crops)
        loss.sum().backward()
        nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
        self._adam.param_groups[0]["lr"] = OTHER_RATE * rate
        self._adam.step()
        with torch.no_grad():
            for weights, momentum in zip(self._kernels, self._momenta, strict=True):
                momentum.mul_(MOMENTUM).add_(weights.grad)
                weights.mul_(1 - MATRIX_RATE * rate * DECAY)
                weights.sub_(orthogonalised(weights.grad + MOMENTUM * momentum), alpha=MATRIX_RATE * rate)
        return loss.detach().numpy()


def train(folder: Path, seed: int, shared_steps: int, own_steps: int) -> None:
    """Train, from the checkpoint in ``folder`` if there is one. Until the copies part, the steps may be changed."""
    torch.manual_seed(seed)
    learners, first, recipe = [Learner()], 0, (seed, shared_steps, own_steps)
    if (checkpoint := folder / "checkpoint.pt").exists():
        learners, first, begun = torch.load(checkpoint, weights_only=False)
        if begun[0] != seed or (begun != recipe and first > min(shared_steps, begun[1])):
            raise SystemExit("{} was begun with --seed {} --steps {} --own-steps {}".format(folder, *begun))

    recent, last = [], shared_steps + own_steps
    for step in range(first, last):
        if step == shared_steps:
            learners = [deepcopy(learners[0]) for _ in OWN_MIXES]
        if step < shared_steps:
            mixes, crops, rate = [SHARED_MIX], SHARED_CROPS, min(1, (step + 1) / WARM_UP)
        else:
            mixes, crops, rate = list(OWN_MIXES), OWN_CROPS, (last - step) / own_steps
        for number, (learner, mix) in enumerate(zip(learners, mixes, strict=True)):
            rng = np.random.default_rng((seed, step, number))
            recent.append(learner.learn(batch(rng, seed, step, crops[step % len(crops)], mix), rate))

        if (step + 1) % 100 == 0 or step + 1 == last:
            torch.save((learners, step + 1, recipe), folder / "partial.pt")
            (folder / "partial.pt").replace(checkpoint)
            print(f"step {step + 1}: losses {np.mean(recent, 0).round(4)}, {time.process_time():.0f} s", flush=True)
            recent = []
    arrays = [learner.network.arrays() for learner in learners]
    stacked = {name: np.stack([own[name] for own in arrays]) for name in arrays[0]}
    np.savez(folder / "weights.npz", allow_pickle=False, **stacked)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=SHARED_STEPS, help="before the copies part")
    parser.add_argument("--own-steps", type=int, default=OWN_STEPS, help="of each copy after that")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--install", action="store_true", help="copy the weights into the package")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(given.threads)
    torch.set_flush_denormal(True)
    train(given.folder, given.seed, given.steps, given.own_steps)
    if given.install:
        shutil.copy(given.folder / "weights.npz", SHIPPED)
