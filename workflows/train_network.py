"""Train the network of --method deep on the seeded skies of hisadask/skies/training.py.

It needs hisadask[training]. It resumes from FOLDER, and writes FOLDER/weights.npz as it goes.
"""

import argparse
import math
import shutil
import time
from functools import lru_cache, reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from hisadask.deep import inputs
from hisadask.deep.layers import LAYERS, LEAK, POOLING
from hisadask.skies.training import SHAPE, training_sky

STEPS, STEPS_A_SKY, SKIES_IN_USE = 7750, 2, 160
SMALL, MIDDLE, LARGE = (12, (20, 32, 32)), (6, (24, 48, 48)), (3, (36, 64, 64))
BATCHES = ((SMALL, SMALL, SMALL, MIDDLE), (SMALL, MIDDLE, MIDDLE, LARGE), (MIDDLE, LARGE, MIDDLE, (2, (32, 88, 88))))
"""The number and the shape of the crops, in turn, for each third of the training. Skies differ so much that many
small crops teach fastest; large ones then teach the lowest level a world without edges."""
TRUE_K, DEEPER_K, DEPTH_WEIGHT = 1.0, (4.0, 10.0), 0.2
"""Two more outputs, used only in training, say whether a voxel is deeper than these. They have far less noise."""
MATRIX_RATE, OTHER_RATE, DECAY, WARM_UP = 0.008, 0.004, 0.04, 50
Size = tuple[int, int, int]
SHIPPED = Path(__file__).parents[1] / "hisadask/deep/weights.npz"


class UNet(nn.Module):
    """hisadask/deep/layers.py in torch."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleDict()
        for layer in LAYERS:
            size, padding = (layer.depth, 3, 3), (layer.depth // 2, 1, 1)
            convolution = nn.Conv3d(layer.features_in, layer.features_out, size, padding=padding)
            nn.init.kaiming_normal_(convolution.weight, nonlinearity="relu")
            self.layers[layer.name] = convolution
        self.head = nn.Linear(LAYERS[-1].features_out, 2 + len(DEEPER_K))
        nn.init.normal_(self.head.weight, std=0.15)
        self.head.bias.data = torch.tensor([-1.5, 0.5, -2.5, -3.5])

    def forward(self, maps: torch.Tensor) -> torch.Tensor:
        """From (crop, velocity, y, x, input) to (crop, velocity, y, x, output)."""
        features, level, outputs = maps, 0, dict[str, torch.Tensor]()
        for layer in LAYERS:
            if layer.level > level:
                features = _Pooled.apply(features, POOLING[level])
            elif layer.level < level:
                features = _Joined.apply(outputs[layer.skip], features, POOLING[layer.level])
            convolved = functional.leaky_relu_(self.layers[layer.name](features.permute(0, 4, 1, 2, 3)), LEAK)
            features = outputs[layer.name] = convolved.permute(0, 2, 3, 4, 1)
            level = layer.level
        return self.head(features)

    def arrays(self) -> dict[str, np.ndarray]:
        """The weights as inference takes them: (velocity, y, x, in, out)."""
        arrays = {"head": self.head.weight[:2].T, "head_bias": self.head.bias[:2]}
        for name, layer in self.layers.items():
            arrays |= {name: layer.get_parameter("weight").permute(2, 3, 4, 1, 0)}
            arrays |= {f"{name}_bias": layer.get_parameter("bias")}
        return {name: each.detach().contiguous().numpy() for name, each in arrays.items()}


def _blocks(features: torch.Tensor, size: Size) -> torch.Tensor:
    """A view (crop, velocity, within, y, within, x, within, feature)."""
    return features.unflatten(3, (-1, size[2])).unflatten(2, (-1, size[1])).unflatten(1, (-1, size[0]))


def _block_sums(features: torch.Tensor, size: Size) -> torch.Tensor:
    blocks = _blocks(features, size)
    first, second, *rest = (blocks[:, :, k, :, y, :, x] for k, y, x in np.ndindex(size))
    return reduce(torch.Tensor.add_, rest, first + second)


class _Pooled(torch.autograd.Function):
    """Block means. Sums of slices are several times quicker than torch's own 3-D pooling."""

    @staticmethod
    def forward(context: Any, features: torch.Tensor, size: Size) -> torch.Tensor:
        context.size, context.shape = size, features.shape
        return _block_sums(features, size).div_(math.prod(size))

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None]:
        spread = gradient.new_empty(context.shape)
        _blocks(spread, context.size).copy_((gradient / math.prod(context.size))[:, :, None, :, None, :, None])
        return spread, None


class _Joined(torch.autograd.Function):
    """A skip plus the repeated features of the level below."""

    @staticmethod
    def forward(context: Any, skip: torch.Tensor, lower: torch.Tensor, size: Size) -> torch.Tensor:
        context.size = size
        return (_blocks(skip, size) + lower[:, :, None, :, None, :, None]).reshape(skip.shape)

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, None]:
        return gradient, _block_sums(gradient, context.size), None


class Lesson(NamedTuple):
    """A sky's inputs, the true depth in K, and how much each voxel counts."""

    maps: np.ndarray
    depth_k: np.ndarray
    weight: np.ndarray


@lru_cache(SKIES_IN_USE + 8)
def lesson(seed: int, number: int) -> Lesson:
    """One sky. Voxels count from 30 K, and fully from 70 K."""
    sky = training_sky(seed, number)
    maps = np.stack([inputs.input_maps(sky.t_obs, k, sky.channel_kms) for k in range(SHAPE[0])])
    weight = np.clip((sky.t_u - 30) / 40, 0, 1) ** 2 * np.isfinite(sky.t_obs)
    return Lesson(maps, -sky.delta_t, weight.astype(np.float32))


def batch(seed: int, step: int, steps: int) -> list[torch.Tensor]:
    """Mirrored crops round the bright channels of skies from a window that slides along the family."""
    rng = np.random.default_rng((seed, step))
    count, size = BATCHES[3 * step // steps][step % 4]
    crops = []
    for number in step // STEPS_A_SKY + rng.integers(SKIES_IN_USE, size=count):
        sky = lesson(seed, int(number))
        worth = (
            np.convolve(sky.weight[:, ::8, ::8].sum(axis=(1, 2), dtype=float) + 1e-3, np.ones(size[0]), "valid") ** 2
        )
        first = [int(rng.choice(len(worth), p=worth / worth.sum()))]
        room = SHAPE[1] - size[1]  # half the crops lie at an edge along each axis, where the inputs differ
        first += np.clip(rng.integers(-room // 2, room + room // 2 + 1, 2), 0, room).tolist()
        box = tuple(slice(start, start + length) for start, length in zip(first, size, strict=True))
        mirrored, turned = tuple(np.flatnonzero(rng.integers(2, size=3)).tolist()), int(rng.integers(1, 3))
        crops.append([np.flip(each[box], mirrored).swapaxes(1, turned) for each in sky])
    return [torch.from_numpy(np.ascontiguousarray(np.stack(each))) for each in zip(*crops, strict=True)]


def losses(network: UNet, maps: torch.Tensor, depth_k: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
    """Cross entropy of the chance, and Poisson deviance of the depth where there is absorption.

    The second is least at the mean depth *given* absorption, so doubt about a cloud does not shrink its depth.
    """
    log_odds, log_depth, *deeper = network(maps).unbind(-1)
    true = (depth_k >= TRUE_K).float()
    entropy = functional.binary_cross_entropy_with_logits(log_odds, true, weight)

    at = torch.nonzero((true * weight).ravel())[:, 0]
    log_k = (log_depth.ravel()[at] + maps[..., inputs.ROUGHNESS].ravel()[at] + np.log(2)).clamp(max=6)
    wanted_k = depth_k.ravel()[at]
    deviance = log_k.exp() - wanted_k - wanted_k * (log_k - wanted_k.log())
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


def train(folder: Path, seed: int, steps: int) -> None:
    """Train, from the checkpoint in ``folder`` if there is one. The rate falls to 0 over the last 60%."""
    torch.manual_seed(seed)
    network = UNet().to(memory_format=torch.channels_last_3d)  # type: ignore[call-overload]
    kernels = [each for each in network.parameters() if each.ndim == 5]
    optimiser = torch.optim.Adam([each for each in network.parameters() if each.ndim < 5], betas=(0.9, 0.99))
    momenta, first = [torch.zeros_like(each) for each in kernels], 0
    if (checkpoint := folder / "checkpoint.pt").exists():
        saved = torch.load(checkpoint)
        if (saved["seed"], saved["steps"]) != (seed, steps):
            raise SystemExit(f"{folder} was begun with --seed {saved['seed']} --steps {saved['steps']}")
        network.load_state_dict(saved["network"])
        optimiser.load_state_dict(saved["optimiser"])
        momenta, first = saved["momenta"], saved["step"]

    recent, start = [], time.perf_counter()
    for step in range(first, steps):
        share = min((step + 1) / WARM_UP, 1, (steps - step) / (0.6 * steps))
        network.zero_grad()
        loss = losses(network, *batch(seed, step, steps))
        loss.sum().backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.param_groups[0]["lr"] = OTHER_RATE * share
        optimiser.step()
        with torch.no_grad():
            for weights, momentum in zip(kernels, momenta, strict=True):
                momentum.mul_(0.9).add_(weights.grad)
                weights.mul_(1 - MATRIX_RATE * share * DECAY)
                weights.sub_(orthogonalised(weights.grad + 0.9 * momentum), alpha=MATRIX_RATE * share)

        recent.append(loss.detach().numpy())
        if (step + 1) % 100 == 0 or step + 1 == steps:
            state = {"network": network.state_dict(), "optimiser": optimiser.state_dict(), "momenta": momenta}
            torch.save(state | {"step": step + 1, "seed": seed, "steps": steps}, folder / "partial.pt")
            (folder / "partial.pt").replace(checkpoint)
            np.savez(folder / "weights.npz", allow_pickle=False, **network.arrays())
            print(
                f"step {step + 1}: losses {np.mean(recent, axis=0).round(4)}, {time.perf_counter() - start:.0f} s",
                flush=True,
            )
            recent = []


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--install", action="store_true", help="copy the weights into the package")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(given.threads)
    torch.set_flush_denormal(True)
    train(given.folder, given.seed, given.steps)
    if given.install:
        shutil.copy(given.folder / "weights.npz", SHIPPED)
