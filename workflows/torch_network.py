"""The network of hisadask/deep/layers.py in torch, for training."""

import math
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from hisadask.deep.layers import LAYERS, LEAK, POOLING

DEEPER_K = (4.0, 10.0)
"""Two more outputs, used only in training, say whether a voxel is deeper than these. They have far less noise."""
Size = tuple[int, int, int]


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
