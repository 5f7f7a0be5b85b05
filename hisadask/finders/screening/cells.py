"""The grid on which a cube is screened: cells of about a beam, which hold a tenth of its numbers and all its detail."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hisadask.sampling import Sampling

BLOCK_CELLS = 3
"""The side of a *block*, for what is far wider than the beam."""


class AbsorbingCells(NamedTuple):
    """The cells that hold HISA, by rising channel, with the number and the mean depth (above 0) of their voxels."""

    channel: np.ndarray
    y: np.ndarray
    x: np.ndarray
    voxels: np.ndarray
    depth_k: np.ndarray
    patch: np.ndarray
    """A number from 0, which the dips that touch in one map share."""

    def weights(self) -> np.ndarray:
        """Each one's weight in a mean over its patch. The deepest count most."""
        weight = np.square(self.depth_k) * self.voxels
        return weight / np.bincount(self.patch, weight)[self.patch]

    def in_channels(self, first: int, last: int) -> slice:
        """The rows of those from one channel to another, both included."""
        return slice(*np.searchsorted(self.channel, [first, last + 1]))


@dataclass(frozen=True)
class Cells:
    """The cells of maps of ``pixels`` (y, x). They run in the CGPS direction, whichever way the cube does."""

    pixels: tuple[int, ...]
    sampling: Sampling

    @property
    def side(self) -> tuple[int, int]:
        """A cell's pixels along (y, x)."""
        along_y, along_x = self.sampling.pixels(self.sampling.beam_arcmin)
        return max(1, round(along_y)), max(1, round(along_x))

    @property
    def shape(self) -> tuple[int, int]:
        """That of a map of cells."""
        return -(-self.pixels[0] // self.side[0]), -(-self.pixels[1] // self.side[1])

    def binned(self, maps: np.ndarray) -> np.ndarray:
        """The mean in each cell of maps (..., y, x)."""
        _, along_y, along_x = self.sampling.turn
        return binned(maps[..., along_y, along_x], self.side)

    def dips(self, where: np.ndarray, delta_t: np.ndarray) -> tuple[AbsorbingCells, np.ndarray]:
        """The dips that voxels at ``where`` (voxel, 3) make, and the row among them of each voxel."""
        index = where[:, 0].astype(np.int64)
        for axis in range(2):
            pixel = where[:, axis + 1].astype(np.int64)
            turned = self.pixels[axis] - 1 - pixel if self.sampling.flipped[axis + 1] else pixel
            index = index * self.shape[axis] + turned // self.side[axis]
        cells, row, voxels = np.unique(index, return_inverse=True, return_counts=True)
        channel, in_map = np.divmod(cells, self.shape[0] * self.shape[1])
        y, x = np.divmod(in_map, self.shape[1])
        dips = AbsorbingCells(channel, y, x, voxels, np.bincount(row, -delta_t) / voxels, np.zeros(len(cells), int))
        count = 0
        for number in np.unique(channel):
            rows, is_dip = dips.in_channels(number, number), np.zeros(self.shape, bool)
            is_dip[y[rows], x[rows]] = True
            label, found = ndimage.label(is_dip)
            dips.patch[rows] = count + label[y[rows], x[rows]] - 1
            count += found
        return dips, row


def binned(maps: np.ndarray, side: tuple[int, int] = (BLOCK_CELLS, BLOCK_CELLS)) -> np.ndarray:
    """Means over boxes of maps (..., y, x), without their blanks; NaN where a box has nothing else.

    >>> binned(np.array([[1.0, 3.0, 5.0], [np.nan, 2.0, 7.0]]), (2, 2)).tolist()
    [[2.0, 6.0]]
    """
    sums = _box_sums(maps, side)
    if not np.isnan(sums).any():
        return sums / _box_sums(np.ones(maps.shape[-2:], np.float32), side)
    is_known = np.isfinite(maps)
    counts = _box_sums(is_known, side)
    return _box_sums(np.where(is_known, maps, 0), side) / np.where(counts > 0, counts, np.nan)


def smoothed(image: np.ndarray, width: int) -> np.ndarray:
    """The mean of what is not blank under a tent whose FWHM is ``width`` (odd); NaN if there is nothing."""
    is_known = np.isfinite(image)
    weight = under_a_tent(is_known.astype(float), width)
    return under_a_tent(np.where(is_known, image, 0).astype(float), width) / np.where(weight > 1e-6, weight, np.nan)


def under_a_tent(maps: np.ndarray, width: int) -> np.ndarray:
    """Maps (..., y, x) convolved with a tent whose FWHM is ``width`` (odd), with 0 beyond them."""
    box = (1,) * (maps.ndim - 2) + (width, width)
    return ndimage.uniform_filter(ndimage.uniform_filter(maps, box, mode="constant"), box, mode="constant")


def scatter(values: np.ndarray) -> float:
    """The standard deviation that the median deviation implies; NaN if all are blank."""
    known = values[np.isfinite(values)]
    return 1.4826 * float(np.median(abs(known - np.median(known)))) if known.size else np.nan


def _box_sums(maps: np.ndarray, side: tuple[int, int]) -> np.ndarray:
    rows = maps[..., :: side[0], :].astype(np.float32)
    for first in range(1, side[0]):
        part = maps[..., first :: side[0], :]
        rows[..., : part.shape[-2], :] += part
    boxes = rows[..., :: side[1]].copy()
    for first in range(1, side[1]):
        part = rows[..., first :: side[1]]
        boxes[..., : part.shape[-1]] += part
    return boxes
