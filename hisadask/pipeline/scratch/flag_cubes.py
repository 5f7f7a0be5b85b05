"""Cubes of flags in scratch, as compressed bits. Each tile's rows begin on a word, so a chunk holds whole words."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from hisadask.finders.extraction import bits
from hisadask.io.store.chunks import ChunkedArray
from hisadask.io.store.layout import Layout, Region, shape_of
from hisadask.pipeline.scratch.job import Job


@dataclass(frozen=True)
class Flags:
    """One such cube. Its columns and slabs are read and written as words."""

    layout: Layout
    array: ChunkedArray

    @classmethod
    def of(cls, job: Job, pass_number: int, name: Literal["spectral", "spatial", "usable"]) -> "Flags":
        """The flags of one search, up to and including one pass; or in pass 0, the voxels that the first may flag."""
        layout, words = job.layout, bits.words_in(job.layout.chunks[2])
        shape, chunks = (*layout.shape[:2], layout.tiles[1] * words), (*layout.chunks[:2], words)
        return cls(layout, ChunkedArray(job.folder(pass_number, name), shape, chunks, "uint64", "noshuffle"))

    @property
    def words(self) -> int:
        """How many there are in a row of a column."""
        return self.array.chunks[2]

    def column(self, number: int) -> Region:
        """A column's words."""
        first = number % self.layout.tiles[1] * self.words
        return *self.layout.column(number)[:2], slice(first, first + self.words)

    def slab(self, number: int) -> Region:
        """A slab's words."""
        return *self.layout.channels(number)[:2], slice(0, self.array.shape[2])

    def packed_map(self, flags: np.ndarray) -> np.ndarray:
        """A whole map as words."""
        lefts = range(0, flags.shape[1], self.layout.tile)
        return np.hstack([bits.packed(flags[:, left : left + self.layout.tile], self.words) for left in lefts])


def flags_before(job: Job, pass_number: int, search: Literal["spectral", "spatial"], words: Region) -> np.ndarray:
    """What a search had flagged before this pass."""
    if pass_number == 1:
        return np.zeros(shape_of(words), np.uint64)
    return Flags.of(job, pass_number - 1, search).array.read(words)
