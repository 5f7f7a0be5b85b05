"""The cubes that make up a result, and the voxels that each of them owns. A single cube owns all its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hisadask.io.reading.grid import Grid
from hisadask.io.store.chunks import ChunkedArray
from hisadask.io.store.layout import shape_of
from hisadask.results.patches.ownership import UNOBSERVED, Claims, band_safety
from hisadask.results.patches.placement import Region, is_empty, overlap, placement, resampled
from hisadask.results.patches.readers import CubeReader


@dataclass(frozen=True, eq=False)
class Mosaics:
    """Cubes by their place in the survey, and the grid that covers them all."""

    cubes: Mapping[int, CubeReader]
    grid: Grid
    labels: Mapping[int, np.ndarray] | None = None
    """For each mosaic of a merged survey, the survey's label for each of its own; 0 for one with no row."""
    owner_map: ChunkedArray | None = None
    """A merged survey's map ``mosaic``, which spares working it out again."""
    ties_by_middle: bool = True

    @classmethod
    def of_one(cls, cube: CubeReader) -> "Mosaics":
        """A single cube."""
        return cls({0: cube}, cube.grid)

    @cached_property
    def boxes(self) -> dict[int, Region]:
        """The part of the whole map that each mosaic reaches."""
        return {
            key: placement(cube.grid.sky, self.grid.sky).box(*cube.layout.channels(0)[1:])
            for key, cube in self.cubes.items()
        }

    def near(self, grid: Grid, rows: slice, columns: slice) -> list[int]:
        """The mosaics that may reach a box of any grid."""
        box = placement(grid.sky, self.grid.sky).box(rows, columns)
        return [key for key, reached in self.boxes.items() if not is_empty(overlap(box, reached))]

    def owner_at(self, glon: float, glat: float, velocity: float) -> int | None:
        """The mosaic that owns a voxel; if none has searched it, one that covers it; None if none does."""
        y, x = np.nan_to_num(np.rint(self.grid.sky.pixel(glon, glat)), nan=-9).astype(int)
        keys = self.near(self.grid, slice(y, y + 1), slice(x, x + 1))
        if len(self.cubes) == 1:
            return next(iter(keys), None)
        claims = Claims({key: self.cubes[key] for key in keys}, np.array([glon]), np.array([glat]), self.ties_by_middle)
        (key,) = claims.owners(np.zeros(1, int), np.array([velocity]))
        if key == UNOBSERVED:  # a continuum source drops its sight lines from the search, but they were observed
            return next(key for key, claim in claims.by_mosaic.items() if claim.channels(np.array([velocity]))[0] >= 0)
        return int(key) if key >= 0 else None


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
    def cubes(self) -> dict[int, CubeReader]:
        """The mosaics that may reach the box, this one included."""
        keys = {self.key, *self.mosaics.near(self.grid, *self.box)}
        return {key: self.mosaics.cubes[key] for key in sorted(keys)}

    @property
    def is_contested(self) -> bool:
        """Whether any other mosaic may."""
        return len(self.cubes) > 1

    @cached_property
    def claims(self) -> Claims:
        """The claims on the box's sight lines."""
        return Claims(self.cubes, *self.grid.sky.galactic(*np.mgrid[self.box]), self.mosaics.ties_by_middle)

    @cached_property
    def usual_owner(self) -> np.ndarray:
        """(y, x): the owner of each sight line as a whole, or -1."""
        owner = np.full(shape_of(self.box), -1, np.int32)
        stored, whole = self.mosaics.owner_map, self.mosaics.grid
        if stored and placement(self.grid.sky, whole.sky).shift:
            return resampled(stored.read, whole, self.grid, self.box, owner)
        return np.maximum(self.claims.owners(np.arange(owner.size)), -1).reshape(owner.shape)

    def owned(self, channels: slice, wanted: np.ndarray) -> np.ndarray:
        """Those of the ``wanted`` voxels (channel, y, x) that it owns. It must have observed them all."""
        if not self.is_contested or not wanted.any():
            return wanted
        velocity = self.grid.velocity.take(np.r_[channels], mode="clip")
        safety = {key: band_safety(cube, velocity) for key, cube in self.cubes.items()}
        is_in_doubt = np.zeros(wanted.shape, bool)
        for key, cube in self.cubes.items():
            if key == self.key:
                continue
            if (differs := safety[key] != safety[self.key]).any():
                is_in_doubt[differs] |= self._covered_by(cube)
            if not is_empty(part := _bounds(wanted & (self.usual_owner == key))):
                region = tuple(
                    slice(whole.start + side.start, whole.start + side.stop)
                    for whole, side in zip((channels, *self.box), part, strict=True)
                )
                theirs = np.full(wanted[part].shape, np.nan, np.float32)
                resampled(partial(cube.read, "t_obs"), cube.grid, self.grid, region, theirs)
                is_in_doubt[part] |= np.isnan(theirs) & (self.usual_owner[part[1:]] == key)

        owned, is_in_doubt = wanted & (self.usual_owner == self.key), is_in_doubt & wanted
        if is_in_doubt.any():
            channel, line = np.nonzero(is_in_doubt.reshape(len(wanted), -1))
            owned[is_in_doubt] = self.claims.owners(line, velocity[channel]) == self.key
        return owned

    def _covered_by(self, cube: CubeReader) -> np.ndarray:
        covered = np.zeros(self.usual_owner.shape, bool)
        return resampled(lambda box: np.ones(shape_of(box), bool), cube.grid, self.grid, self.box, covered)


def _bounds(mask: np.ndarray) -> Region:
    """The least box that holds a mask (channel, y, x)."""
    on_sky = np.asarray(mask.any(axis=0))
    held = map(np.flatnonzero, (mask.any(axis=(1, 2)), on_sky.any(axis=1), on_sky.any(axis=0)))
    return tuple(slice(int(along[0]), int(along[-1]) + 1) if len(along) else slice(0, 0) for along in held)
