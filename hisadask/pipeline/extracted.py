"""The voxels that a pass has extracted, kept as a sparse table for each column."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hisadask.pipeline.job import Job
from hisadask.pipeline.layout import Region, corner_of, shape_of


class Extracted(NamedTuple):
    """Voxels that both searches have flagged, in raster order."""

    where: np.ndarray
    """(channel, y, x) in the whole cube."""
    delta_t: np.ndarray
    """0 where a filter rejected the voxel."""
    found_in_pass: np.ndarray
    too_faint: np.ndarray
    """Rejected by the cut on T_U alone."""


def save_extracted(job: Job, pass_number: int, column: int, voxels: Extracted) -> None:
    """Write one column's voxels, with an index by channel."""
    starts = np.searchsorted(voxels.where[:, 0], np.arange(job.layout.shape[0] + 1))
    job.save(pass_number, column, voxels, starts=starts)


def load_extracted(job: Job, pass_number: int, column: int, channels: slice = slice(None)) -> Extracted:
    """One column's voxels."""
    table = job.table(Extracted, pass_number, column)
    low, high = table["starts"][list(channels.indices(job.layout.shape[0])[:2])]
    return Extracted(*(table.rows(name, low, high) for name in Extracted._fields))


def extracted_in(job: Job, pass_number: int, region: Region) -> Iterator[tuple[np.ndarray, Extracted]]:
    """Column by column, the voxels in a region and their flat indices in it."""
    (k0, y0, x0), (_, ny, nx) = corner_of(region), shape_of(region)
    for column in job.layout.columns_in(region):
        voxels = load_extracted(job, pass_number, column, region[0])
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
