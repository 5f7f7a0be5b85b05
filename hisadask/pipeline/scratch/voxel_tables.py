"""Sparse cubes in scratch: for each column, a table of voxels by rising channel.

A record's first field is ``where``, the (channel, y, x) in the whole cube. The voxels near a column's sides are kept
a second time as its *rim*, which is all that a neighbour's halo needs.
"""

from collections.abc import Iterable, Iterator
from typing import Any, TypeVar, cast

import numpy as np

from hisadask.finders.search import spectral
from hisadask.io.store.layout import Region, corner_of, shape_of
from hisadask.pipeline.scratch.job import Job

Voxels = TypeVar("Voxels", bound=tuple[np.ndarray, ...])
RIM = "rim_"


def taken(voxels: Voxels, is_chosen: np.ndarray) -> Voxels:
    """Some of the voxels."""
    rows = np.flatnonzero(is_chosen)
    return type(voxels)(*(field.take(rows, axis=0) for field in voxels))


def moved(where: np.ndarray, steps: Iterable[int]) -> np.ndarray:
    """``where + steps``, as uint16. An axis at a time is several times quicker than broadcasting."""
    out = where.astype(np.uint16)
    for axis, step in enumerate(steps):
        out[:, axis] += np.uint16(step % 2**16)
    return out


def counted_in(region: Region, where: np.ndarray) -> np.ndarray:
    """Places in the whole cube, counted from a region's corner."""
    return moved(where, np.negative(corner_of(region)))


def save_voxels(job: Job, pass_number: int, column: int, voxels: Any) -> None:
    """Write one column's voxels and its rim, each with an index by channel."""
    _, rows, columns = _middle(job, column)
    y, x = voxels.where[:, 1].astype(np.int32), voxels.where[:, 2].astype(np.int32)
    rim = taken(voxels, (y < rows.start) | (y >= rows.stop) | (x < columns.start) | (x >= columns.stop))
    arrays = {RIM + name: field for name, field in rim._asdict().items()}
    for prefix, part in (("", voxels), (RIM, rim)):
        arrays[f"{prefix}starts"] = np.cumsum([0, *np.bincount(part.where[:, 0], minlength=job.layout.shape[0])])
    job.save(pass_number, column, voxels, **arrays)


def load_voxels(
    job: Job, kind: type[Voxels], pass_number: int, column: int, channels: slice = slice(None), prefix: str = ""
) -> Voxels:
    """One column's voxels, or with the prefix ``RIM`` its rim."""
    table = job.table(kind, pass_number, column)
    low, high = table[f"{prefix}starts"][list(channels.indices(job.layout.shape[0])[:2])]
    return kind(*(table.rows(prefix + name, low, high) for name in cast(Any, kind)._fields))


def voxels_in(job: Job, kind: type[Voxels], pass_number: int, region: Region) -> Iterator[tuple[np.ndarray, Voxels]]:
    """Column by column, the voxels in a region and their flat indices in it."""
    (k0, y0, x0), (_, ny, nx) = corner_of(region), shape_of(region)
    for column in job.layout.columns_in(region):
        middle = zip(_middle(job, column)[1:], region[1:], strict=True)
        misses_middle = any(part.stop <= inner.start or part.start >= inner.stop for inner, part in middle)
        voxels = load_voxels(job, kind, pass_number, column, region[0], RIM * misses_middle)
        y, x = voxels[0][:, 1].astype(np.int32) - y0, voxels[0][:, 2].astype(np.int32) - x0
        inside = (y >= 0) & (y < ny) & (x >= 0) & (x < nx)
        if not inside.all():
            voxels, y, x = taken(voxels, inside), y[inside], x[inside]
        yield ((voxels[0][:, 0].astype(np.int64) - k0) * ny + y) * nx + x, voxels


def gathered_in(job: Job, kind: type[Voxels], pass_number: int, region: Region) -> Voxels:
    """The same voxels as one record, still column after column, with ``where`` counted from the region's corner."""
    parts = (voxels for _, voxels in voxels_in(job, kind, pass_number, region))
    where, *fields = map(np.concatenate, zip(*parts, strict=True))
    return kind(*(counted_in(region, where), *fields))


def _middle(job: Job, column: int) -> Region:
    reaches = (reach(job.config.spectral, job.sampling) for reach in (spectral.box_reach, spectral.beam_reach))
    reach_y, reach_x = map(max, (1, 1), *reaches)
    return job.layout.column(column, (-reach_y, -reach_x))
