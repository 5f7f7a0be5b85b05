"""How a cube is cut into tasks, and what that costs in memory and disk.

A *column* is a spatial tile with all its channels. A *slab* is a few whole channel maps. A Zarr chunk
is where one of each meet, so either kind of task owns whole chunks.
"""

import math
from dataclasses import dataclass

import numpy as np

from hisadask.errors import HisaError
from hisadask.io.store.variables import CUBE

Region = tuple[slice, slice, slice]

TILE, SLAB, LEAST_TILE = 256, 16, 32
TASK_VOXELS = 24_000_000
BYTES_PER_TASK_VOXEL = 40
"""Peak memory of a task for each of its voxels, halo included, on a mask that percolates."""
BYTES_PER_MAP_PIXEL, NETWORK_BYTES_PER_PIXEL = 60, 3000
WORKER_BYTES = 400_000_000
"""A worker with its libraries loaded and nothing to do."""
RESULT_BYTES_PER_VOXEL, SCRATCH_BYTES_PER_VOXEL = 1.5, 4.0
"""The first is without ``t_obs``."""


@dataclass(frozen=True)
class Layout:
    """A cube's shape, the side of a tile in pixels, and the depth of a slab in channels."""

    shape: tuple[int, int, int]
    tile: int
    slab: int

    @classmethod
    def choose(
        cls, shape: tuple[int, int, int], tile: int | None = None, slab: int | None = None, memory: float = math.inf
    ) -> "Layout":
        """Even tiles and slabs that suit a worker thread with ``memory`` bytes, unless they are given."""
        for name, value in (("tile", tile), ("slab", slab)):
            if value is not None and value < 1:
                raise HisaError(f"{name} must be at least 1, not {value}")
        voxels = min(TASK_VOXELS, max(0, memory - WORKER_BYTES) / (1.25 * BYTES_PER_TASK_VOXEL))
        side = max(shape[1:])
        most_tile = max(LEAST_TILE, int(math.sqrt(voxels / shape[0])))
        most_slab = max(1, int(voxels / (shape[1] * shape[2])))
        # Where memory makes one of them small, the other grows, since each chunk is a file and costs time as such.
        usual_tile = int(TILE * math.sqrt(max(1, SLAB / most_slab)))
        usual_slab = int(SLAB * max(1, TILE / most_tile) ** 2)
        tile = tile or _even(side, min(usual_tile, most_tile))
        slab = slab or _even(shape[0], min(usual_slab, most_slab))
        return cls(shape, min(tile, side), min(slab, shape[0]))

    @property
    def chunks(self) -> tuple[int, int, int]:
        """The shape of a Zarr chunk."""
        return self.slab, min(self.tile, self.shape[1]), min(self.tile, self.shape[2])

    @property
    def chunk_sizes(self) -> dict[str, int]:
        """The same, by dimension."""
        return dict(zip(CUBE, self.chunks, strict=True))

    @property
    def tiles(self) -> tuple[int, int]:
        """The number of tiles along (y, x)."""
        return -(-self.shape[1] // self.tile), -(-self.shape[2] // self.tile)

    @property
    def columns(self) -> range:
        """The columns' numbers, in raster order."""
        return range(math.prod(self.tiles))

    @property
    def slabs(self) -> range:
        """The slabs' numbers."""
        return range(-(-self.shape[0] // self.slab))

    def column(self, number: int, halo: tuple[int, int] = (0, 0)) -> Region:
        """A column's voxels. With a halo, the region may reach beyond the cube."""
        rows, columns = (
            slice(index * self.tile - reach, min(length, (index + 1) * self.tile) + reach)
            for index, length, reach in zip(divmod(number, self.tiles[1]), self.shape[1:], halo, strict=True)
        )
        return slice(0, self.shape[0]), rows, columns

    def band(self, number: int, channels: np.ndarray, reach: int) -> Region:
        """A column's voxels from the first of some channels to the last, and ``reach`` channels further."""
        first, last = (int(channels.min()), int(channels.max())) if len(channels) else (0, -reach)
        return slice(max(0, first - reach), min(self.shape[0], last + reach + 1)), *self.column(number)[1:]

    def channels(self, number: int) -> Region:
        """A slab's voxels."""
        start = number * self.slab
        return (slice(start, min(self.shape[0], start + self.slab)), slice(0, self.shape[1]), slice(0, self.shape[2]))

    def columns_in(self, region: tuple[slice, ...]) -> list[int]:
        """The columns that overlap a region."""
        rows, columns = (
            range(max(0, each.start) // self.tile, -(-min(length, each.stop) // self.tile))
            for each, length in zip(region[1:], self.shape[1:], strict=True)
        )
        return [row * self.tiles[1] + column for row in rows for column in columns]

    def neighbour(self, number: int, axis: int, direction: int) -> int | None:
        """The column across one face, along axis 1 (y) or 2 (x); None at the edge of the map."""
        place = list(divmod(number, self.tiles[1]))
        place[axis - 1] += direction
        return place[0] * self.tiles[1] + place[1] if 0 <= place[axis - 1] < self.tiles[axis - 1] else None

    def worker_bytes(self, halo: tuple[int, int]) -> int:
        """An estimate of the most memory that a worker with one thread needs."""
        (nv, ny, nx), (_, rows, columns) = self.shape, self.chunks
        column = nv * (rows + 2 * halo[0]) * (columns + 2 * halo[1]) * BYTES_PER_TASK_VOXEL
        network = min(rows + 96, ny) * min(columns + 96, nx) * (NETWORK_BYTES_PER_PIXEL + 12 * nv)
        return WORKER_BYTES + max(column, network, ny * nx * (BYTES_PER_MAP_PIXEL + 12 * self.slab))


def disk_bytes(shape: tuple[int, ...], in_16_bits: bool = False) -> tuple[int, int]:
    """Estimates of the size of the result, and of the scratch data at their largest."""
    voxels, t_obs_bytes = math.prod(shape), 2 if in_16_bits else 4
    return int(voxels * (t_obs_bytes + RESULT_BYTES_PER_VOXEL)), int(voxels * SCRATCH_BYTES_PER_VOXEL)


def shape_of(region: tuple[slice, ...]) -> tuple[int, ...]:
    """A region's shape."""
    return tuple(each.stop - each.start for each in region)


def corner_of(region: tuple[slice, ...]) -> tuple[int, ...]:
    """A region's first voxel."""
    return tuple(each.start for each in region)


def _even(length: int, most: int) -> int:
    return -(-length // -(-length // most))
