"""Where the voxels of one grid lie on another: the nearest, which on grids that line up is a shift."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from hisadask.io.reading.grid import Grid
from hisadask.io.reading.sky_axes import SkyGrid

Region = tuple[slice, ...]
ALIGNED = 0.05
"""Grids line up if their pixels and channels agree to this share of one."""


@dataclass(frozen=True)
class Placement:
    """From the pixels of ``source`` to the nearest of ``target``, which may lie beyond its map."""

    source: SkyGrid
    target: SkyGrid

    @cached_property
    def shift(self) -> tuple[int, int] | None:
        """What is added to (y, x), if that is all there is to do."""
        if self.source.cards == self.target.cards:
            return 0, 0
        ny, nx = self.source.shape
        y, x = (axis.ravel() for axis in np.meshgrid([0, 1, ny // 2, ny], [0, 1, nx // 2, nx]))
        shifts = np.array(self.target.pixel(*self.source.galactic(y, x))) - [y, x]
        whole = shifts[:, :1].round()
        return (int(whole[0, 0]), int(whole[1, 0])) if (abs(shifts - whole) < ALIGNED).all() else None

    def pixels(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of any pixels; -1 for one that has no place there."""
        if self.shift or not np.size(y):
            along_y, along_x = self.shift or (0, 0)
            return y + along_y, x + along_x
        places = np.nan_to_num(np.rint(self.target.pixel(*self.source.galactic(y, x))), nan=-1).astype(np.int64)
        return places[0], places[1]

    def box(self, rows: slice, columns: slice) -> tuple[slice, slice]:
        """The part of the target's map that a box of the source touches. It may be empty."""
        if self.shift:
            y, x = self.pixels(np.array([rows.start, rows.stop - 1]), np.array([columns.start, columns.stop - 1]))
        else:
            edges = (np.linspace(side.start - 1, side.stop, 17) for side in (rows, columns))
            places = np.array(self.target.pixel(*self.source.galactic(*np.meshgrid(*edges, indexing="ij"))))
            known = places[:, np.isfinite(places).all(axis=0)]
            if not known.size:
                return slice(0, 0), slice(0, 0)
            y, x = np.array([np.floor(known.min(axis=1)) - 1, np.ceil(known.max(axis=1)) + 1], int).T
        along_y, along_x = (
            slice(*np.clip([first, last + 1], 0, length).tolist())
            for (first, last), length in zip((y, x), self.target.shape, strict=True)
        )
        return along_y, along_x


@lru_cache(4096)
def placement(source: SkyGrid, target: SkyGrid) -> Placement:
    """One for each pair of grids, since finding out whether they line up takes a millisecond."""
    return Placement(source, target)


def nearest_channels(source: Grid, target: Grid, channels: np.ndarray) -> np.ndarray:
    """The target's channel for each of the source's, or of the first beyond its ends; -1 beyond the target's band."""
    nearest = np.rint(target.channel_of(source.velocity_and_beyond))
    nearest = np.where((nearest >= 0) & (nearest < target.channels), nearest, -1).astype(np.int64)
    is_known = (channels >= -1) & (channels <= source.channels)
    return np.where(is_known, nearest.take(channels + 1, mode="clip"), -1)


def is_empty(region: Region) -> bool:
    """Whether a box holds nothing."""
    return any(side.stop <= side.start for side in region)


def overlap(one: Region, other: Region) -> Region:
    """What two boxes share."""
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True))


def within(part: Region, whole: Region) -> Region:
    """The index of a part in the array of a box that holds it."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(part, whole, strict=True))


def resampled(
    read: Callable[[Region], np.ndarray], source: Grid, target: Grid, region: Region, out: np.ndarray
) -> np.ndarray:
    """Put the source's nearest values into ``out``, the array of a box of the target's map or cube.

    ``read`` is asked for one box inside the source. What the source does not reach is left as it is.
    """
    back, on_sky = placement(target.sky, source.sky), region[-2:]
    box = back.box(*on_sky)
    if is_empty(box):
        return out
    layers: tuple[slice | np.ndarray, ...] = ()
    if len(region) == 2:
        values = read(box)
    else:
        channels = nearest_channels(target, source, np.r_[region[0]])
        if not len(reached := np.flatnonzero(channels >= 0)):
            return out
        layers, channels = (slice(reached[0], reached[-1] + 1),), channels[reached]
        values = read((slice(int(channels.min()), int(channels.max()) + 1), *box))
        if (np.diff(channels) != 1).any():
            values = values[channels - channels.min()]

    if back.shift:
        covered = tuple(slice(side.start - step, side.stop - step) for side, step in zip(box, back.shift, strict=True))
        out[*layers, *within(covered, on_sky)] = values
    else:
        y, x = back.pixels(*np.mgrid[on_sky])
        rows, columns = np.nonzero((y >= box[0].start) & (y < box[0].stop) & (x >= box[1].start) & (x < box[1].stop))
        out[*layers, rows, columns] = values[..., y[rows, columns] - box[0].start, x[rows, columns] - box[1].start]
    return out
