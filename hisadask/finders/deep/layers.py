"""The shape of the network, which training and inference both follow: a 3-D U-Net with added skips."""

from typing import NamedTuple

from hisadask.finders.deep.inputs import INPUTS

POOLING = ((1, 2, 2), (2, 2, 2), (2, 2, 2))
"""From each level to the next, along (velocity, y, x). Lines are few channels wide, so the sky is pooled first."""
VELOCITY_STEP, SKY_STEP = 4, 8
"""The size of a voxel of the lowest level."""
LEAK = 0.1
"""The slope of the activation below 0, without which whole layers die in training."""


class Layer(NamedTuple):
    """A convolution over 3 x 3 pixels and ``depth`` channels, and a leaky ReLU.

    It reads the layer before it. That is averaged if it lies a level higher. If it lies a level lower, it is
    repeated, and added to the layer named ``skip``.
    """

    name: str
    level: int
    features_in: int
    features_out: int
    depth: int = 3
    skip: str = ""


LAYERS = (
    Layer("down0", 0, INPUTS, 16),
    Layer("down1a", 1, 16, 16),
    Layer("down1b", 1, 16, 16),
    Layer("down2a", 2, 16, 32),
    Layer("down2b", 2, 32, 32),
    Layer("bottom_a", 3, 32, 64),
    Layer("bottom_b", 3, 64, 32),
    Layer("up2a", 2, 32, 32, skip="down2b"),
    Layer("up2b", 2, 32, 16),
    Layer("up1", 1, 16, 16, skip="down1b"),
    Layer("up0", 0, 16, 16, depth=1, skip="down0"),
)
"""A last linear map, ``head``, gives the log odds of absorption and log(depth / roughness)."""
