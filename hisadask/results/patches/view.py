"""Which voxels a result holds, under which labels, and the patches in which they are read.

A *patch* is one column of one mosaic. Whatever is asked of a result is asked of each patch, as a task, and the answers
are reduced. Only about one voxel in a hundred is HISA, so a patch gives those as a table.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from hisadask.io.reading.grid import Grid
from hisadask.io.store.layout import corner_of, shape_of
from hisadask.io.store.variables import VARIABLES
from hisadask.results.patches.mosaics import Mosaics, Territory
from hisadask.results.patches.placement import Region, is_empty, nearest_channels, overlap, placement
from hisadask.results.patches.readers import CubeReader
from hisadask.sampling import Sampling


@dataclass(frozen=True)
class PackedLabels:
    """The labels of some voxels of one cube, compressed, by their rising ``voxel_keys``."""

    steps: bytes
    labels: bytes
    renumbered: np.ndarray | None = None
    """What stands in place of each label."""

    @classmethod
    def of(cls, keys: np.ndarray, labels: np.ndarray) -> PackedLabels:
        """Most steps from one key to the next are 1, and most labels repeat."""
        steps = np.diff(keys.astype(np.int64), prepend=0)
        return cls(zlib.compress(steps.tobytes(), 1), zlib.compress(labels.astype(np.int32).tobytes(), 1))

    def unpacked(self) -> tuple[np.ndarray, np.ndarray]:
        """The keys and the labels."""
        steps = np.frombuffer(zlib.decompress(self.steps), np.int64)
        labels = np.frombuffer(zlib.decompress(self.labels), np.int32)
        return np.cumsum(steps), labels if self.renumbered is None else self.renumbered[labels]


def voxel_keys(where: np.ndarray) -> np.ndarray:
    """A number for each voxel (channel, y, x), which rises in raster order. A voxel may lie just beyond its cube."""
    channel, y, x = np.moveaxis(where.astype(np.int64) + 1, -1, 0)
    return (channel << 42) + (y << 21) + x


@dataclass(frozen=True, eq=False)
class Source:
    """Opens a result's mosaics when a voxel is first asked for, so that its maps and its catalogue need none."""

    opener: Callable[[], Mosaics]

    @cached_property
    def mosaics(self) -> Mosaics:
        """The opened mosaics."""
        return self.opener()


@dataclass(frozen=True, eq=False)
class View:
    """A result on its ``grid``, which after a selection is a part of the mosaics' own."""

    source: Source
    grid: Grid
    sampling: Sampling
    """That of its first mosaic, with which its rows are finished."""
    chosen: np.ndarray | None = None
    """The rising labels that are kept; all, by default."""
    clouds: Mapping[tuple[int, int], PackedLabels] | None = None
    """For each mosaic and column, labels in place of the features' own."""
    is_edited: bool = False
    """Whether its cubes are a user's own, and so may hold values outside HISA."""
    origin: View | None = None
    """For those, the result that they were made from, if its voxels still lie at the same places."""

    @classmethod
    def of_one(cls, cube: CubeReader) -> View:
        """All of a single cube."""
        return cls(Source(partial(Mosaics.of_one, cube)), cube.grid, cube.sampling)

    @property
    def mosaics(self) -> Mosaics:
        """Its cubes."""
        return self.source.mosaics

    @property
    def keeps_all(self) -> bool:
        """Whether the mosaics' sparse cubes can be shown as they are."""
        return self.chosen is None and self.clouds is None and not self.is_edited

    def only(self, labels: np.ndarray) -> View:
        """With just some of its labels."""
        labels = np.unique(labels)
        return replace(self, chosen=labels if self.chosen is None else np.intersect1d(labels, self.chosen))

    def patches(self, box: Region | None = None) -> list[Patch]:
        """Those that reach its map, or a box of that."""
        box = box or tuple(slice(0, length) for length in self.grid.sky.shape)
        patches = []
        for key in self.mosaics.near(self.grid, *box):
            cube = self.mosaics.cubes[key]
            if not is_empty(reached := placement(self.grid.sky, cube.grid.sky).box(*box)):
                patches += [Patch(self, key, column) for column in cube.layout.columns_in((slice(0, 0), *reached))]
        return patches

    def labelled(self, key: int, where: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For voxels of a mosaic, in raster order, with their ``own`` labels: which are kept, and the label and the
        feature of each."""
        lookups = self.mosaics.labels
        feature = own if lookups is None else lookups[key].take(own, mode="clip")
        label = feature if self.clouds is None else self._cloud_labels(key, where)
        if self.chosen is not None:
            return np.isin(label, self.chosen), label, feature
        return np.ones(len(own), bool) if self.clouds is None else label > 0, label, feature

    def _cloud_labels(self, key: int, where: np.ndarray) -> np.ndarray:
        keys, label = voxel_keys(where), np.zeros(len(where), np.int32)
        if not len(where) or not self.clouds:
            return label
        box = tuple(slice(int(along.min()), int(along.max()) + 1) for along in where.T)
        for column in self.mosaics.cubes[key].layout.columns_in(box):
            if (key, column) in self.clouds:
                known, labels = self.clouds[key, column].unpacked()
                row = np.searchsorted(known, keys).clip(max=len(known) - 1)
                label = np.where(known[row] == keys, labels[row], label)
        return label


class HisaVoxels(NamedTuple):
    """HISA voxels in raster order."""

    where: np.ndarray
    """(voxel, 3): channel, y and x in their own mosaic."""
    label: np.ndarray
    feature: np.ndarray
    """The label before any split into clouds."""
    values: dict[str, np.ndarray]

    def take(self, chosen: np.ndarray) -> HisaVoxels:
        """Some of the voxels."""
        values = {name: column[chosen] for name, column in self.values.items()}
        return HisaVoxels(self.where[chosen], self.label[chosen], self.feature[chosen], values)


@dataclass(frozen=True, eq=False)
class Patch:
    """One column of one mosaic of a view."""

    view: View
    key: int
    column: int

    @property
    def cube(self) -> CubeReader:
        """Its mosaic."""
        return self.view.mosaics.cubes[self.key]

    @property
    def region(self) -> Region:
        """Its voxels in that mosaic."""
        return self.cube.layout.column(self.column)

    @cached_property
    def territory(self) -> Territory:
        """What the mosaic owns of it."""
        return self.territory_within(0)

    def territory_within(self, pixels: int) -> Territory:
        """The same, with a rim."""
        box = self.cube.layout.column(self.column, (pixels, pixels))[1:]
        return Territory(self.view.mosaics, self.key, self.cube.grid, box)

    @cached_property
    def is_catalogued(self) -> np.ndarray:
        """(y, x): the sight lines without bright continuum."""
        return ~(self.map("continuum") > self.cube.config.catalog.max_continuum_k)

    def map(self, name: str) -> np.ndarray:
        """Its part of one of the mosaic's maps; NaN if there is no such map."""
        if self.cube.has(name):
            return self.cube.read(name, self.region[1:])
        return np.full(shape_of(self.region[1:]), np.nan, np.float32)

    def slabs(self) -> Iterator[Region]:
        """Its chunks."""
        layout = self.cube.layout
        return (overlap(layout.channels(slab), self.region) for slab in layout.slabs)

    def hisa(self, *names: str) -> HisaVoxels:
        """The voxels that it owns and the view keeps, with their values in some cubes."""
        columns: dict[str, list[np.ndarray]] = {
            name: [np.zeros(0, VARIABLES[name].dtype)] for name in ("label", *names)
        }
        places = [np.zeros((0, 3), np.int64)]
        for region in filter(self.cube.may_have_hisa, self.slabs()):
            label = self.cube.read("label", region)
            if not len(index := np.flatnonzero(self.territory.owned(region[0], label > 0))):
                continue
            places.append(np.column_stack(np.unravel_index(index, label.shape)) + corner_of(region))
            for name, column in columns.items():
                column.append((label if name == "label" else self.cube.read(name, region)).ravel()[index])
        where, values = np.concatenate(places), {name: np.concatenate(column) for name, column in columns.items()}
        is_kept, label, feature = self.view.labelled(self.key, where, values["label"])
        return HisaVoxels(where, label, feature, values).take(is_kept)

    def catalogued(self, *names: str) -> HisaVoxels:
        """The same, of just the voxels that the catalogue counts."""
        found = self.hisa(*names)
        return found.take((found.label > 0) & self.is_catalogued[self.pixels_of(found.where)])

    def pixels_of(self, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The index of some voxels in its maps."""
        return where[:, 1] - self.region[1].start, where[:, 2] - self.region[2].start

    def reach_in(self, box: Region) -> Region:
        """The part that it reaches of a box of the view's map."""
        return overlap(box, placement(self.cube.grid.sky, self.view.grid.sky).box(*self.region[1:]))

    def on_result(self, where: np.ndarray, grid: Grid | None = None) -> np.ndarray:
        """The nearest voxel of the view's grid, or of another, to each of some of the mosaic's."""
        own, grid = self.cube.grid, grid or self.view.grid
        y, x = placement(own.sky, grid.sky).pixels(where[:, 1], where[:, 2])
        return np.column_stack([nearest_channels(own, grid, where[:, 0]), y, x])
