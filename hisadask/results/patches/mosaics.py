"""The cubes that make up a result, and the voxels that each of them owns. A single cube owns all its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

import numpy as np

from hisadask.io.reading.grid import Grid
from hisadask.io.store.chunks import ChunkedArray
from hisadask.io.store.layout import shape_of
from hisadask.pipeline.scratch.job import Job
from hisadask.results.patches.arrays import Arrays
from hisadask.results.patches.ownership import SightLines, band_safety
from hisadask.results.patches.placement import Region, is_empty, overlap, placement, resampled


@dataclass(frozen=True, eq=False)
class Mosaics:
    """Cubes by their place in the survey, and the grid that covers them all."""

    arrays: Mapping[int, Arrays]
    grid: Grid
    labels: Mapping[int, np.ndarray] | None = None
    """For each mosaic of a merged survey, the survey's label for each of its own; 0 for one with no row."""
    owner_map: ChunkedArray | None = None
    """A merged survey's map ``mosaic``, which spares working it out again."""
    ties_by_middle: bool = True

    @classmethod
    def of_one(cls, arrays: Arrays) -> "Mosaics":
        """A single cube."""
        return cls({0: arrays}, arrays.grid)

    @cached_property
    def boxes(self) -> dict[int, Region]:
        """The part of the whole map that each mosaic reaches."""
        return {
            key: placement(cube.grid.sky, self.grid.sky).box(*cube.layout.channels(0)[1:])
            for key, cube in self.arrays.items()
        }

    def near(self, grid: Grid, rows: slice, columns: slice) -> list[int]:
        """The mosaics that may reach a box of any grid."""
        box = placement(grid.sky, self.grid.sky).box(rows, columns)
        return [key for key, reached in self.boxes.items() if not is_empty(overlap(box, reached))]


@dataclass(frozen=True, eq=False)
class Territory:
    """What mosaic ``key`` owns of a box of any grid's map.

    The trick: a voxel nearly always belongs to the owner of its whole sight line. Only where that mosaic is blank, or
    near the end of a band, is the rule of ``ownership`` applied voxel by voxel.
    """

    mosaics: Mosaics
    key: int
    grid: Grid
    box: Region

    @cached_property
    def jobs(self) -> dict[int, Job]:
        """The mosaics that may reach the box, this one included."""
        keys = {self.key, *self.mosaics.near(self.grid, *self.box)}
        return {key: cast(Job, self.mosaics.arrays[key]) for key in sorted(keys)}

    @property
    def is_contested(self) -> bool:
        """Whether any other mosaic may."""
        return len(self.jobs) > 1

    @cached_property
    def lines(self) -> SightLines:
        """The claims on the box's sight lines."""
        return SightLines(self.jobs, *self.grid.sky.galactic(*np.mgrid[self.box]), self.mosaics.ties_by_middle)

    @cached_property
    def usual_owner(self) -> np.ndarray:
        """(y, x): the owner of each sight line as a whole, or -1."""
        owner = np.full(shape_of(self.box), -1, np.int32)
        stored, whole = self.mosaics.owner_map, self.mosaics.grid
        if stored and placement(self.grid.sky, whole.sky).shift:
            return resampled(stored.read, whole, self.grid, self.box, owner)
        return np.maximum(self.lines.owners(np.arange(owner.size)), -1).reshape(owner.shape)

    def owned(self, channels: slice, wanted: np.ndarray) -> np.ndarray:
        """Those of the ``wanted`` voxels (channel, y, x) that it owns. It must have observed them all."""
        if not self.is_contested or not wanted.any():
            return wanted
        velocity = self.grid.velocity.take(np.r_[channels], mode="clip")
        safety = {key: band_safety(job, velocity) for key, job in self.jobs.items()}
        is_in_doubt = np.zeros(wanted.shape, bool)
        for key, job in self.jobs.items():
            if key == self.key:
                continue
            if (differs := safety[key] != safety[self.key]).any():
                is_in_doubt[differs] |= self._covered_by(job)
            if not is_empty(part := _bounds(wanted & (self.usual_owner == key))):
                region = tuple(
                    slice(whole.start + side.start, whole.start + side.stop)
                    for whole, side in zip((channels, *self.box), part, strict=True)
                )
                theirs = np.full(wanted[part].shape, np.nan, np.float32)
                resampled(partial(job.read, "t_obs"), job.grid, self.grid, region, theirs)
                is_in_doubt[part] |= np.isnan(theirs) & (self.usual_owner[part[1:]] == key)

        owned, is_in_doubt = wanted & (self.usual_owner == self.key), is_in_doubt & wanted
        if is_in_doubt.any():
            channel, line = np.nonzero(is_in_doubt.reshape(len(wanted), -1))
            owned[is_in_doubt] = self.lines.owners(line, velocity[channel]) == self.key
        return owned

    def _covered_by(self, job: Job) -> np.ndarray:
        covered = np.zeros(self.usual_owner.shape, bool)
        return resampled(lambda box: np.ones(shape_of(box), bool), job.grid, self.grid, self.box, covered)


def _bounds(mask: np.ndarray) -> Region:
    """The least box that holds a mask (channel, y, x)."""
    on_sky = np.asarray(mask.any(axis=0))
    held = map(np.flatnonzero, (mask.any(axis=(1, 2)), on_sky.any(axis=1), on_sky.any(axis=0)))
    return tuple(slice(int(along[0]), int(along[-1]) + 1) if len(along) else slice(0, 0) for along in held)
