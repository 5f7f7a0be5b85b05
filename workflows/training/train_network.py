"""Train two networks for --method deep, from scratch, on the seeded skies of skies.py.

They learn side by side, each from its own skies and its own mix of the families. It needs hisadask[training]. It
resumes from FOLDER, and writes weights.npz there.
"""

import argparse
import multiprocessing
import shutil
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from hisadask.finders.deep import inputs
from workflows.training.batches import batch, favour_of_compact
from workflows.training.torch_network import DEEPER_K, UNet

STEPS = 14_000
MIXES = (
    {"layered": 0.42, "fluid": 0.18, "profiles": 0.13, "smooth": 0.27},
    {"layered": 0.34, "fluid": 0.38, "profiles": 0.07, "smooth": 0.21},
)
"""Each family's share, for each network."""
SMALL, MIDDLE, LARGE, WHOLE = (10, (20, 32, 32)), (4, (24, 48, 48)), (2, (32, 64, 64)), (2, (28, 80, 80))
CROPS = ((SMALL, SMALL, SMALL, MIDDLE), (SMALL, MIDDLE, MIDDLE, LARGE), (MIDDLE, LARGE, MIDDLE, WHOLE))
"""The number and the shape of the crops, in turn, for each third of the training. Skies differ so much that many small
crops teach fastest; large ones then teach the lowest level a world without edges."""
GOING_ON = 0.85
"""After the first third, the share of the crops' faces that are not shown as edges of a cube."""
TRUE_K, DEPTH_WEIGHT = 1.0, 0.25
WORTH_AT_0_K, WORTH_A_K, MOST_WORTH = 0.7, 0.125, 2.5
"""How much a missed voxel counts beside a false one. Faint absorption cannot be seen, and would drown the rest."""
FAIR_AT_K = 8.0
"""That worth raises the odds. They are lowered again at the end, so that those of a voxel this deep are fair."""
MATRIX_RATE, OTHER_RATE, MOMENTUM, DECAY, WARM_UP = 0.006, 0.003, 0.93, 0.03, 50
FALLING = 0.75
"""The share of the steps over which the rate falls."""
FINISHING, FINISHING_RATE = 0.08, 0.2
"""Then come this share more, from this share of the rate down to 0 again, in which compact clouds count for more."""
SHIPPED = Path(__file__).parents[2] / "hisadask/finders/deep/weights.npz"


def losses(
    network: UNet, maps: torch.Tensor, depth_k: torch.Tensor, weight: torch.Tensor, goes_on: torch.Tensor | None = None
) -> torch.Tensor:
    """Cross entropy of the chance, and Poisson deviance of the depth where there is absorption.

    The second is least at the mean depth *given* absorption, so doubt about a cloud does not shrink its depth.
    """
    with torch.autocast("cpu", torch.bfloat16, enabled=torch.cpu.get_capabilities().get("avx512_bf16", False)):
        log_odds, log_depth, *deeper = network(maps, goes_on).float().unbind(-1)
    true = (depth_k >= TRUE_K).float()
    worth = 1 + true * ((WORTH_AT_0_K + WORTH_A_K * depth_k).clamp(max=MOST_WORTH) - 1)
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

    def state(self) -> tuple:
        """All that a checkpoint needs."""
        return self.network.state_dict(), self._adam.state_dict(), self._momenta

    def restore(self, state: tuple) -> None:
        """Go on from a ``state``."""
        self.network.load_state_dict(state[0])
        self._adam.load_state_dict(state[1])
        self._momenta = state[2]


def train(folder: Path, seed: int, steps: int, threads: int, number: int) -> dict[str, np.ndarray]:
    """The weights of one network. It goes on from its checkpoint, if there is one."""
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)
    torch.manual_seed(len(MIXES) * seed + number)
    learner, first, recent = Learner(), 0, []
    if (checkpoint := folder / f"network-{number}.pt").exists():
        state, first, begun = torch.load(checkpoint)
        if begun != (seed, steps):
            raise SystemExit("{} was begun with --seed {} --steps {}".format(folder, *begun))
        learner.restore(state)

    last = steps + round(FINISHING * steps)
    for step in range(first, last):
        rng, crops = np.random.default_rng((seed, step, number)), CROPS[min(2, 3 * step // steps)][step % 4]
        cubes = batch(rng, len(MIXES) * seed + number, step, crops, MIXES[number])
        rate = min(1, (step + 1) / WARM_UP, (steps - step) / (FALLING * steps))
        if step >= steps:
            cubes[2] *= favour_of_compact(cubes[1])
            rate = FINISHING_RATE * min((step + 1 - steps) / WARM_UP, (last - step) / (last - steps))
        if 3 * step >= steps:
            cubes.append(torch.from_numpy(rng.uniform(size=(crops[0], 3, 2)) < GOING_ON))
        recent.append(learner.learn(cubes, rate))
        if (step + 1) % 200 == 0 or step + 1 in (steps, last):
            torch.save((learner.state(), step + 1, (seed, steps)), unfinished := checkpoint.with_suffix(".partial"))
            unfinished.replace(checkpoint)
            means, recent = np.mean(recent, 0).round(4), []
            print(f"network {number}, step {step + 1}: losses {means}, {time.process_time():.0f} s", flush=True)
    return learner.network.arrays()


def main() -> None:
    """Train what is missing, and stack the networks' weights."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--threads", type=int, default=1, help="for each network")
    parser.add_argument("--install", action="store_true", help="copy the weights into the package")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(len(MIXES), multiprocessing.get_context("spawn")) as pool:
        arrays = list(pool.map(partial(train, given.folder, given.seed, given.steps, given.threads), range(len(MIXES))))
    stacked = {name: np.stack([own[name] for own in arrays]) for name in arrays[0]}
    stacked["head_bias"][:, 0] -= np.log(WORTH_AT_0_K + WORTH_A_K * FAIR_AT_K)
    np.savez(given.folder / "weights.npz", allow_pickle=False, **stacked)
    if given.install:
        shutil.copy(given.folder / "weights.npz", SHIPPED)


if __name__ == "__main__":
    main()
