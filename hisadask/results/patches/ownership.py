"""Which mosaic each voxel of the sky belongs to.

Of the mosaics that observed it, the one with the highest weight there wins; then the one in which it lies furthest
from an edge, of the data on the sky or of the band; then the one whose middle is nearest; then the one listed first.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hisadask.io.store.variables import VARIABLES
from hisadask.results.patches.readers import CubeReader

TIES_KEY = "ties_by_middle"
"""In the summary of a survey that was merged by this rule."""
WEIGHT_STEPS = 20
"""Weights that differ by less than a step count as equal."""
SAFE_ARCMIN, SAFE_KMS = 20.0, 12.0
"""Further than this from an edge, the searches no longer feel it."""
BEYOND, UNOBSERVED = -1, -2
"""In place of an owner: no mosaic reaches the voxel, or none that does has searched it."""


class Standing(NamedTuple):
    """The maps that a mosaic's claims rest on. The distance to an edge is 0 where it was not searched."""

    weight_step: np.ndarray
    edge_arcmin: np.ndarray


@lru_cache(12)
def standing_of(cube: CubeReader) -> Standing:
    """That of a finished mosaic."""
    whole = cube.layout.channels(0)[1:]
    weight = cube.read("weight", whole) if cube.has("weight") else np.ones(cube.layout.shape[1:], np.float32)
    searched = cube.read("searched", whole) if cube.has("searched") else weight >= cube.config.extraction.min_weight
    sizes = cube.sampling.pixel_y_arcmin, cube.sampling.pixel_x_arcmin

    # A few dropped sight lines are no edge.
    footprint = ndimage.binary_closing(np.pad(searched, 3), iterations=2)
    edge_arcmin = ndimage.distance_transform_edt(footprint, sizes)[3:-3, 3:-3] * searched
    return Standing(np.rint(WEIGHT_STEPS * weight).astype(np.uint8), edge_arcmin.astype(np.float32))


@lru_cache(256)
def _safety_by_channel(cube: CubeReader) -> np.ndarray:
    channels = np.arange(cube.layout.shape[0])
    noise = cube.read("noise", (slice(0, len(channels)),))
    first, last = (channels[np.isfinite(noise)] if np.isfinite(noise).any() else channels)[[0, -1]]
    edge_kms = np.maximum(0, np.minimum(channels - first, last - channels)) * cube.sampling.channel_kms
    return np.minimum(edge_kms / SAFE_KMS, 1)


def band_safety(cube: CubeReader, velocity: np.ndarray) -> np.ndarray:
    """From 0 at an end of a mosaic's band to 1 well inside it; -1 beyond it."""
    channel = np.rint(cube.grid.channel_of(velocity))
    is_inside = (channel >= 0) & (channel < cube.grid.channels)
    return np.where(is_inside, _safety_by_channel(cube)[np.where(is_inside, channel, 0).astype(int)], -1)


class Claim(NamedTuple):
    """One mosaic's nearest pixel to each of some sight lines, whether it covers them, and its standing there."""

    cube: CubeReader
    y: np.ndarray
    x: np.ndarray
    covers: np.ndarray
    weight_step: np.ndarray
    edge_arcmin: np.ndarray

    def channels(self, velocity: np.ndarray) -> np.ndarray:
        """The nearest channels; -1 beyond the band."""
        nearest = np.rint(self.cube.grid.channel_of(velocity))
        return np.where((nearest >= 0) & (nearest < self.cube.grid.channels), nearest, -1).astype(np.int64)

    def nearness(self, line: np.ndarray) -> np.ndarray:
        """Falls from 2**20 - 1 with the distance from the mosaic's middle, in steps of a hundredth of an arcmin."""
        (_, ny, nx), sampling = self.cube.grid.shape, self.cube.sampling
        along_y = (self.y[line] - (ny - 1) / 2) * sampling.pixel_y_arcmin
        along_x = (self.x[line] - (nx - 1) / 2) * sampling.pixel_x_arcmin
        return np.maximum(0, 2**20 - 1 - 100 * np.hypot(along_y, along_x))

    def values(self, name: str, line: np.ndarray, channel: np.ndarray | None = None) -> np.ndarray:
        """A map's values on sight lines that the mosaic covers, or a cube's in some of their channels."""
        index = [self.y[line], self.x[line]] if channel is None else [channel, self.y[line], self.x[line]]
        if not line.size:
            return np.zeros(0, VARIABLES[name].dtype)
        box = tuple(slice(int(along.min()), int(along.max()) + 1) for along in index)
        return self.cube.read(name, box)[tuple(along - part.start for along, part in zip(index, box, strict=True))]


class Claims:
    """Some sight lines, numbered in raster order, and the claims on them of the mosaics in ``cubes``."""

    def __init__(self, cubes: Mapping[int, CubeReader], glon: np.ndarray, glat: np.ndarray, by_middle: bool) -> None:
        """A survey that an earlier release merged did not settle ties ``by_middle``."""
        self._by_middle = by_middle
        self.by_mosaic: dict[int, Claim] = {}
        for key in sorted(cubes):
            sky = cubes[key].grid.sky
            y, x = np.rint(sky.pixel(glon.ravel(), glat.ravel()))
            covers = (y >= 0) & (y < sky.shape[0]) & (x >= 0) & (x < sky.shape[1])
            if covers.any():
                y, x, standing = *np.where(covers, [y, x], 0).astype(np.int64), standing_of(cubes[key])
                self.by_mosaic[key] = Claim(
                    cubes[key], y, x, covers, standing.weight_step[y, x], standing.edge_arcmin[y, x]
                )

    def owners(self, line: np.ndarray, velocity: np.ndarray | None = None) -> np.ndarray:
        """The key of the owner of each voxel, or without velocities of each sight line as a whole."""
        owner, best = np.full(len(line), BEYOND), np.full(len(line), -1, np.int64)
        for key, claim in self.by_mosaic.items():
            channel = None if velocity is None else claim.channels(velocity)
            reaches = claim.covers[line] if channel is None else claim.covers[line] & (channel >= 0)
            owner[reaches & (owner == BEYOND)] = UNOBSERVED

            at = np.flatnonzero(reaches & (claim.edge_arcmin[line] > 0))
            edge_arcmin = claim.edge_arcmin[line[at]].astype(float)
            safety = np.minimum(edge_arcmin / SAFE_ARCMIN, 1)
            if channel is not None:
                safety = np.minimum(safety, _safety_by_channel(claim.cube)[channel[at]])
            nearness = claim.nearness(line[at]) if self._by_middle else 0
            score = claim.weight_step[line[at]].astype(np.int64)
            for rank, room in ((1000 * safety, 2**10), (100 * edge_arcmin, 2**22), (nearness, 2**20)):
                score = score * room + np.rint(rank).astype(np.int64)

            wins = score > best[at]
            if channel is not None:
                wins[wins] = np.isfinite(claim.values("t_obs", line[at[wins]], channel[at[wins]]))
            owner[at[wins]], best[at[wins]] = key, score[wins]
        return owner
