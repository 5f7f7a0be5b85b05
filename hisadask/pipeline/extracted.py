"""The voxels that a pass has extracted, kept as a sparse table for each column."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hisadask.pipeline.job import Job
from hisadask.pipeline.layout import Region, corner_of, shape_of

RIM = 16


class Extracted(NamedTuple):
    """Voxels that both searches have flagged, in raster order."""

    where: np.ndarray
    """(channel, y, x) in the whole cube."""
    delta_t: np.ndarray
    """0 where a filter rejected the voxel."""
    found_in_pass: np.ndarray
    too_faint: np.ndarray
    """Rejected by the cut on T_U alone."""


class ExtractedRim(Extracted):
    """Those within ``RIM`` pixels of a column's sides, which is all that a neighbour's halo needs."""


def save_extracted(job: Job, pass_number: int, column: int, voxels: Extracted) -> None:
    """Write one column's voxels and its rim, each with an index by channel."""
    _, rows, columns = job.layout.column(column, (-RIM, -RIM))
    y, x = voxels.where[:, 1].astype(int), voxels.where[:, 2].astype(int)
    on_rim = np.flatnonzero((y < rows.start) | (y >= rows.stop) | (x < columns.start) | (x >= columns.stop))
    for record in (voxels, ExtractedRim(*(each.take(on_rim, axis=0) for each in voxels))):
        job.save(
            pass_number, column, record, starts=np.searchsorted(record.where[:, 0], np.arange(job.layout.shape[0] + 1))
        )


def load_extracted(
    job: Job, pass_number: int, column: int, channels: slice = slice(None), kind: type = Extracted
) -> Extracted:
    """One column's voxels."""
    table = job.table(kind, pass_number, column)
    low, high = table["starts"][list(channels.indices(job.layout.shape[0])[:2])]
    return Extracted(*(table.rows(name, low, high) for name in Extracted._fields))


def extracted_in(job: Job, pass_number: int, region: Region) -> Iterator[tuple[np.ndarray, Extracted]]:
    """Column by column, the voxels in a region and their flat indices in it."""
    (k0, y0, x0), (_, ny, nx) = corner_of(region), shape_of(region)
    for column in job.layout.columns_in(region):
        middle = zip(job.layout.column(column, (-RIM, -RIM))[1:], region[1:], strict=True)
        misses_middle = any(part.stop <= inner.start or part.start >= inner.stop for inner, part in middle)
        voxels = load_extracted(job, pass_number, column, region[0], ExtractedRim if misses_middle else Extracted)
        y, x = voxels.where[:, 1].astype(np.int32) - y0, voxels.where[:, 2].astype(np.int32) - x0
        inside = (y >= 0) & (y < ny) & (x >= 0) & (x < nx)
        if not inside.all():
            picked = np.flatnonzero(inside)
            voxels, y, x = Extracted(*(each.take(picked, axis=0) for each in voxels)), y[picked], x[picked]
        yield ((voxels.where[:, 0].astype(np.int64) - k0) * ny + y) * nx + x, voxels


def restore_unabsorbed(job: Job, pass_number: int, region: Region, t_obs: np.ndarray) -> None:
    """Turn a region of T_obs into the T_U of one pass, in place."""
    for index, voxels in extracted_in(job, pass_number, region):
        t_obs.ravel()[index] -= voxels.delta_t
