"""The network of hisadask/finders/deep/layers.py in torch, for training."""

import math
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from hisadask.finders.deep.layers import LAYERS, LEAK, POOLING

DEEPER_K = (4.0, 10.0)
"""Two more outputs, used only in training, say whether a voxel is deeper than these. They have far less noise."""
Size = tuple[int, int, int]


class UNet(nn.Module):
    """hisadask/finders/deep/layers.py in torch."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleDict()
        for layer in LAYERS:
            convolution = nn.Conv3d(layer.features_in, layer.features_out, (layer.depth, 3, 3))
            nn.init.kaiming_normal_(convolution.weight, nonlinearity="relu")
            self.layers[layer.name] = convolution
        self.head = nn.Linear(LAYERS[-1].features_out, 2 + len(DEEPER_K))
        nn.init.normal_(self.head.weight, std=0.15)
        self.head.bias.data = torch.tensor([-1.5, 0.5, -2.5, -3.5])

    def forward(self, maps: torch.Tensor, goes_on: torch.Tensor | None = None) -> torch.Tensor:
        """From (crop, velocity, y, x, input) to (crop, velocity, y, x, output).

        Beyond a cube lie zeros. ``goes_on`` (crop, axis, end) is 1 where a crop is instead to seem to go on.
        """
        features, level, outputs = maps, 0, dict[str, torch.Tensor]()
        for layer in LAYERS:
            if layer.level > level:
                features = _Pooled.apply(features, POOLING[level])
            elif layer.level < level:
                features = _Joined.apply(outputs[layer.skip], features, POOLING[layer.level])
            padding = layer.depth // 2, 1, 1
            if goes_on is not None:
                features, padding = _Continued.apply(features, goes_on, padding), (0, 0, 0)
            weight, bias = self.layers[layer.name].parameters()
            convolved = functional.conv3d(features.permute(0, 4, 1, 2, 3), weight, bias, padding=padding)
            features = outputs[layer.name] = functional.leaky_relu_(convolved, LEAK).permute(0, 2, 3, 4, 1)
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
    """A view (crop, velocity, within, y, within, x, feature)."""
    return features.unflatten(2, (-1, size[1])).unflatten(1, (-1, size[0]))


def _twice(features: torch.Tensor) -> torch.Tensor:
    """The matrix that repeats a pixel. A pixel's features do not fill a vector, so sums along x are quickest by it."""
    return torch.eye(features.shape[-1], dtype=features.dtype).repeat(1, 2)


def _block_sums(features: torch.Tensor, size: Size) -> torch.Tensor:
    first, *rest = (_blocks(features, size)[:, :, k, :, y] for k, y in np.ndindex(size[:2]))
    return sum(rest, first).unflatten(3, (-1, 2)).flatten(4) @ _twice(features).T


def _repeated(features: torch.Tensor) -> torch.Tensor:
    """Each pixel twice along x, in a shape that broadcasts against ``_blocks``."""
    return (features @ _twice(features)).unflatten(4, (2, -1)).flatten(3, 4)[:, :, None, :, None]


def _faces(padded: torch.Tensor, goes_on: torch.Tensor, padding: Size) -> list[tuple[torch.Tensor, ...]]:
    """Each face of the padding, the face within it, and the factor between them."""
    factors = goes_on.to(padded.dtype)[..., None, None, None]
    return [
        (padded.select(axis + 1, outer), padded.select(axis + 1, inner), factors[:, axis, end])
        for axis in range(3)
        for end, (outer, inner) in enumerate([(0, 1), (-1, -2)])
        if padding[axis]
    ]


def _within(padded: torch.Tensor, padding: Size) -> torch.Tensor:
    return padded[:, *(slice(1, -1) if width else slice(None) for width in padding)]


class _Continued(torch.autograd.Function):
    """Padding by one voxel, which repeats the crop's last where it goes on.

    Every voxel of a crop is within reach of its edge. With zeros there always, a network comes to lean on them, and
    the middle of a large map has none.
    """

    @staticmethod
    def forward(context: Any, features: torch.Tensor, goes_on: torch.Tensor, padding: Size) -> torch.Tensor:
        context.goes_on, context.padding = goes_on, padding
        padded = features.new_empty(np.add(features.shape, 2 * np.array([0, *padding, 0])).tolist())
        _within(padded, padding).copy_(features)
        for outer, inner, factor in _faces(padded, goes_on, padding):
            outer.copy_(inner * factor)
        return padded

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        for outer, inner, factor in reversed(_faces(gradient, context.goes_on, context.padding)):
            inner.addcmul_(outer, factor)
            outer.zero_()
        return _within(gradient, context.padding).contiguous(), None, None


class _Pooled(torch.autograd.Function):
    """Block means. Sums of slices are several times quicker than torch's own 3-D pooling."""

    @staticmethod
    def forward(context: Any, features: torch.Tensor, size: Size) -> torch.Tensor:
        context.size, context.shape = size, features.shape
        return _block_sums(features, size).div_(math.prod(size))

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None]:
        spread = gradient.new_empty(context.shape)
        _blocks(spread, context.size).copy_(_repeated(gradient / math.prod(context.size)))
        return spread, None


class _Joined(torch.autograd.Function):
    """A skip plus the repeated features of the level below."""

    @staticmethod
    def forward(context: Any, skip: torch.Tensor, lower: torch.Tensor, size: Size) -> torch.Tensor:
        context.size = size
        return (_blocks(skip, size) + _repeated(lower)).reshape(skip.shape)

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, None]:
        return gradient, _block_sums(gradient, context.size), None
