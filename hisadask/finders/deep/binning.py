"""The network's own grid: about 1.8 pixels to a beam and channels of about 0.8 km/s, in the CGPS direction.

A cube gets there by means over whole numbers of its voxels, and verdicts come back by linear interpolation.
"""

from dataclasses import dataclass

import numpy as np

from hisadask.finders.deep.layers import SKY_STEP, VELOCITY_STEP
from hisadask.kernels.jit import kernel
from hisadask.kernels.lanes import keep_rolled
from hisadask.sampling import Sampling

BEAM_PIXELS, CHANNEL_KMS = 1.8, 0.82


@dataclass(frozen=True)
class Binning:
    """How a cube of one shape maps to the network's grid. Axes are (velocity, y, x)."""

    cube_shape: tuple[int, ...]
    sampling: Sampling

    @property
    def factors(self) -> tuple[int, ...]:
        """The cube's voxels in one of the network's, along each axis.

        >>> Binning((272, 1024, 1024), Sampling()).factors
        (1, 2, 2)
        """
        across = (beam / BEAM_PIXELS for beam in self.sampling.pixels(self.sampling.beam_arcmin))
        return tuple(max(1, round(ratio)) for ratio in (self.sampling.channels(CHANNEL_KMS), *across))

    @property
    def channel_kms(self) -> float:
        """The width of the network's channels."""
        return self.factors[0] * self.sampling.channel_kms

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the network's grid, which is filled out with blanks to whole voxels of its lowest level."""
        steps = np.array([VELOCITY_STEP, SKY_STEP, SKY_STEP])
        return tuple((-(-np.array(self.cube_shape) // (steps * self.factors)) * steps).tolist())

    def source(self, box: tuple[slice, ...]) -> tuple[slice, ...]:
        """The part of the cube that a box of the network's grid covers. It may reach beyond the cube."""
        parts = []
        for part, factor, length, flipped in zip(
            box, self.factors, self.cube_shape, self.sampling.flipped, strict=True
        ):
            start, stop = part.start * factor, part.stop * factor
            parts.append(slice(length - stop, length - start) if flipped else slice(start, stop))
        return tuple(parts)

    def binned(self, source: np.ndarray) -> np.ndarray:
        """A box of the network's grid, from its ``source`` in the cube's own direction."""
        out = np.empty(np.array(source.shape) // self.factors, np.float32)
        lines = np.empty((2, source.shape[2]), np.float32)
        _block_means(np.ascontiguousarray(source[self.sampling.turn], np.float32), self.factors, lines, out)
        return out

    def places(self, axis: int, part: slice) -> np.ndarray:
        """Where some of the cube's voxels lie along one axis of the network's grid."""
        index, factor, length = np.arange(part.start, part.stop), self.factors[axis], self.cube_shape[axis]
        turned = length - 1 - index if self.sampling.flipped[axis] else index
        return np.clip((turned + 0.5) / factor - 0.5, 0, -(-length // factor) - 1)

    def around(self, region: tuple[slice, ...]) -> tuple[tuple[slice, ...], list[np.ndarray]]:
        """The box of the network's grid that a region of the cube draws on, and its voxels' places in that box."""
        places = [self.places(axis, part) for axis, part in enumerate(region)]
        box = tuple(slice(int(along.min()), int(np.ceil(along.max())) + 1) for along in places)
        return box, [along - part.start for along, part in zip(places, box, strict=True)]


def interpolated(box: np.ndarray, places: list[np.ndarray], where: np.ndarray) -> np.ndarray:
    """The finite values of a box of the network's grid at voxels (channel, y, x) of the region ``around`` it."""
    out = np.empty(len(where), np.float32)
    _trilinear(np.ascontiguousarray(box, np.float32), places[0], places[1], places[2], where.astype(np.int32), out)
    return out


def near(marked: np.ndarray, places: list[np.ndarray]) -> np.ndarray:
    """The voxels (channel, y, x) of a region, in raster order, that draw on any ``marked`` voxel of its box."""
    for axis, along in enumerate(places):
        marked = marked.take(along.astype(int), axis) | marked.take(np.ceil(along).astype(int), axis)
    return np.column_stack(np.unravel_index(np.flatnonzero(marked), marked.shape))


@kernel
def _block_means(cube: np.ndarray, factors: tuple[int, ...], lines: np.ndarray, out: np.ndarray) -> None:
    """out[k, y, x] = the mean of the finite voxels of its block of ``cube``; NaN if there is none."""
    (depth, height, width), sums, counts = factors, lines[0], lines[1]
    for k in range(out.shape[0]):
        for y in range(out.shape[1]):
            for x in range(len(sums)):
                sums[x] = counts[x] = 0
            for channel in range(k * depth, (k + 1) * depth):
                for row in range(y * height, (y + 1) * height):
                    line = cube[channel, row]
                    for x in range(len(line)):
                        finite = line[x] == line[x]
                        sums[x] += line[x] if finite else np.float32(0)
                        counts[x] += np.float32(finite)
            for x in range(out.shape[2]):
                total = count = np.float32(0)
                for column in range(np.uint64(x * width), np.uint64((x + 1) * width)):
                    keep_rolled()
                    total, count = total + sums[column], count + counts[column]
                out[k, y, x] = total / count


@kernel
def _trilinear(
    box: np.ndarray, along_v: np.ndarray, along_y: np.ndarray, along_x: np.ndarray, where: np.ndarray, out: np.ndarray
) -> None:
    """out[voxel] = sum(w box) / sum(w) over the finite ones of the 8 corners round its place."""
    for voxel in range(len(where)):
        v, y, x = along_v[where[voxel, 0]], along_y[where[voxel, 1]], along_x[where[voxel, 2]]
        total = weights = 0.0
        for k in range(int(v), int(np.ceil(v)) + 1):
            for row in range(int(y), int(np.ceil(y)) + 1):
                for column in range(int(x), int(np.ceil(x)) + 1):
                    value = box[k, row, column]
                    if value == value:
                        weight = (1 - abs(v - k)) * (1 - abs(y - row)) * (1 - abs(x - column))
                        total, weights = total + weight * value, weights + weight
        out[voxel] = total / weights
