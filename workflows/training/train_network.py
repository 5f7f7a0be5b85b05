"""Train two networks for --method deep, from scratch, on the seeded skies of skies.py.

They learn side by side, each from its own skies and its own mix of the families. It needs hisadask[training]. It
resumes from FOLDER, and writes weights.npz there.
"""

import argparse
import multiprocessing
import shutil
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from hisadask.finders.deep import inputs
from workflows.training.batches import TRUE_K, batch, favour_of_compact
from workflows.training.schedule import GOING_ON, all_steps, schedule
from workflows.training.torch_network import DEEPER_K, UNet

STEPS = 14_000
MIXES = (
    {"layered": 0.42, "fluid": 0.18, "profiles": 0.13, "smooth": 0.27},
    {"layered": 0.34, "fluid": 0.38, "profiles": 0.07, "smooth": 0.21},
)
"""Each family's share, for each network."""
DEPTH_WEIGHT = 0.25
WORTH_AT_0_K, WORTH_A_K, MOST_WORTH = 0.7, 0.125, 2.5
"""How much a missed voxel counts beside a false one. Faint absorption cannot be seen, and would drown the rest."""
FAIR_AT_K = 8.0
"""That worth raises the odds. They are lowered again at the end, so that those of a voxel this deep are fair."""
MATRIX_RATE, OTHER_RATE, MOMENTUM, DECAY = 0.006, 0.003, 0.93, 0.03
SHIPPED = Path(__file__).parents[2] / "hisadask/finders/deep/weights.npz"


@cache
def has_bfloat16() -> bool:
    """Whether the processor multiplies 16-bit floats itself. Elsewhere they are slower than 32-bit ones."""
    return "avx512_bf16" in Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else False


def worth_of(depth_k: torch.Tensor) -> torch.Tensor:
    """That of a true voxel."""
    return (WORTH_AT_0_K + WORTH_A_K * depth_k).clamp(max=MOST_WORTH)


def losses(
    network: UNet, maps: torch.Tensor, depth_k: torch.Tensor, weight: torch.Tensor, goes_on: torch.Tensor | None = None
) -> torch.Tensor:
    """Cross entropy of the chance, and Poisson deviance of the depth where there is absorption.

    The second is least at the mean depth *given* absorption, so doubt about a cloud does not shrink its depth.
    """
    with torch.autocast("cpu", torch.bfloat16, enabled=has_bfloat16()):
        log_odds, log_depth, *deeper = network(maps, goes_on).float().unbind(-1)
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

    last = all_steps(steps)
    for step in range(first, last):
        plan = schedule(step, steps)
        rng = np.random.default_rng((seed, step, number))
        cubes = batch(rng, len(MIXES) * seed + number, step, plan.crops, MIXES[number])
        if plan.favours_compact:
            cubes[2] *= favour_of_compact(cubes[1])
        if plan.hides_edges:
            cubes.append(torch.from_numpy(rng.uniform(size=(plan.crops[0], 3, 2)) < GOING_ON))
        recent.append(learner.learn(cubes, plan.rate))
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
    stacked["head_bias"][:, 0] -= np.log(worth_of(torch.tensor(FAIR_AT_K, dtype=torch.float64)).item())
    np.savez(given.folder / "weights.npz", allow_pickle=False, **stacked)
    if given.install:
        shutil.copy(given.folder / "weights.npz", SHIPPED)


if __name__ == "__main__":
    main()
