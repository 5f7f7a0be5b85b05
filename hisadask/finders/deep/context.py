"""The wide look at a cube, which tells the fine network of clouds that are larger than its own reach.

The trick: the cube is averaged over 4 x 4 of the network's pixels, and a network of the same shape judges that. It
sees four times as far for a sixteenth of the work. Its verdict is only an input, so it blurs no edge.
"""

from collections.abc import Iterable

import numpy as np
from scipy.special import expit

from hisadask.finders.deep.binning import block_means
from hisadask.finders.deep.inputs import CONTEXT_MAPS, CONTEXT_PIXELS
from hisadask.finders.deep.layers import SKY_STEP
from hisadask.finders.deep.network import Weights, judge

MAPS, WIDE_ROUGHNESS = CONTEXT_MAPS + 1, CONTEXT_MAPS
"""A context holds the maps that the fine network is shown, and last the roughness on the coarse grid."""


def coarse_shape(shape: tuple[int, ...]) -> tuple[int, int, int]:
    """That of the coarse grid, which is filled out with blanks to whole voxels of the network's lowest level."""
    rows, columns = (-(-side // (CONTEXT_PIXELS * SKY_STEP)) * SKY_STEP for side in shape[1:])
    return shape[0], rows, columns


def on_coarse_grid(box: tuple[slice, slice]) -> tuple[slice, slice]:
    """The pixels under some rows and columns of the fine grid."""
    rows, columns = (slice(part.start // CONTEXT_PIXELS, part.stop // CONTEXT_PIXELS) for part in box)
    return rows, columns


def coarse(cube: np.ndarray, pixels: int = CONTEXT_PIXELS) -> np.ndarray:
    """A cube of the network's grid on the coarse one, whose pixels hold so many of its own along each side."""
    means = block_means(cube, (1, pixels, pixels))
    return np.pad(means, [(0, 0), *((0, -side % SKY_STEP) for side in means.shape[1:])], constant_values=np.nan)


def context_of(
    cube: np.ndarray,
    channel_kms: float,
    channels: Iterable[int],
    weights: Weights,
    core: tuple[slice, slice] | None = None,
) -> np.ndarray:
    """(channel, y, x, 4) for the ``core`` of a coarse cube: log odds, the expected absorption, T_U and roughness.

    Blanks, and all but the given channels, are NaN.
    """
    core = core or (slice(0, cube.shape[1]), slice(0, cube.shape[2]))
    context = np.full((*cube[:, *core].shape, MAPS), np.nan, np.float32)
    for channel, verdict in judge(cube, channel_kms, channels, weights, core):
        absorbed_k = expit(verdict.log_odds) * verdict.depth_k
        t_u_k = cube[channel][core] + absorbed_k
        context[channel] = np.stack([verdict.log_odds, absorbed_k, t_u_k, verdict.roughness_k], axis=-1)
    return context
