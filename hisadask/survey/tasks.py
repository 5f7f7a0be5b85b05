"""The tasks that take from each finished mosaic its share of a survey."""

import numpy as np

from hisadask.features.lines import sample_kms
from hisadask.features.statistics import BLANK, EDGE, Voxels
from hisadask.reading.grid import Grid
from hisadask.scratch.job import Job
from hisadask.scratch.layout import shape_of
from hisadask.store.chunks import ChunkedArray
from hisadask.store.results import Output
from hisadask.store.tables import write_table
from hisadask.store.variables import MAPS
from hisadask.survey.ownership import BEYOND, UNOBSERVED, SightLines
from hisadask.tasks.measuring import rows_of, stored_voxels

MAP_TILE = 512


def survey_share(jobs: dict[int, Job], key: int, column: int, grid: Grid, output: Output) -> None:
    """Sum up the voxels that mosaic ``key`` owns in one column, and list the labels they meet across seams."""
    job = jobs[key]
    region, rim = job.layout.column(column), job.layout.column(column, (1, 1))
    lines, width = SightLines(jobs, *job.grid.sky.galactic(*np.mgrid[rim[1:]])), shape_of(rim)[2]
    voxels, t_obs = stored_voxels(job, region)
    line = (voxels.y.astype(np.int64) - rim[1].start) * width + (voxels.x.astype(np.int64) - rim[2].start)
    owned = lines.owners(line, voxels.velocity) == key
    voxels, line = voxels.take(owned), line[owned]

    # All six neighbours of each voxel at once, so that each mosaic is read once.
    step_kms = job.grid.spectral.step_kms
    beside = (line + np.array([1, -1, width, -width, 0, 0])[:, None]).ravel()
    velocity = (voxels.velocity + np.array([0, 0, 0, 0, step_kms, -step_kms])[:, None]).ravel()
    across, links = lines.owners(beside, velocity), [np.zeros((0, 2), np.int64)]
    for bit, nobody in ((EDGE, BEYOND), (BLANK, UNOBSERVED)):
        voxels.touches[(across == nobody).reshape(6, -1).any(axis=0)] |= bit
    for other in set(lines.claims) - {key}:
        on, claim = np.flatnonzero(across == other), lines.claims[other]
        met = claim.values("label", beside[on], claim.channels(velocity[on]))
        pairs = np.column_stack(
            [np.int64(key) << 32 | voxels.label[on % max(1, len(line))], np.int64(other) << 32 | met]
        )
        links.append(np.unique(pairs[met > 0], axis=0))

    sums = rows_of(job, region, voxels, t_obs, sample_kms(grid.sampling()))
    path = f"{output.work}/{key}-{column}"
    write_table(path, links=np.concatenate(links), **_longitude_velocity(voxels, job, grid), **sums)


def survey_map(jobs: dict[int, Job], grid: Grid, region: tuple[slice, ...], arrays: dict[str, ChunkedArray]) -> None:
    """Fill one chunk of each (l, b) map, from the owned voxels of each mosaic's nearest sight lines."""
    glon, glat = grid.sky.galactic(*np.mgrid[region])
    lines, sums, peak = SightLines(jobs, glon, glat), np.zeros((3, glon.size)), np.zeros(glon.size, np.float32)
    for key, claim in lines.claims.items():
        covered = np.flatnonzero(claim.covers)
        covered = covered[claim.values("peak_delta_t", covered) < 0]
        for channels, _, _ in map(claim.job.layout.channels, claim.job.layout.slabs):
            channel, line = (each.ravel() for each in np.meshgrid(np.r_[channels], covered, indexing="ij"))
            delta_t = claim.values("delta_t", line, channel)
            at = np.flatnonzero(delta_t)
            at = at[lines.owners(line[at], claim.job.grid.velocity[channel[at]]) == key]
            channel, line, delta_t = channel[at], line[at], delta_t[at]

            np.minimum.at(peak, line, delta_t)
            factors = 1, claim.job.grid.velocity[channel], claim.values("delta_v", line, channel)
            for total, factor in zip(sums, factors, strict=True):
                total += np.bincount(line, delta_t * claim.job.sampling.channel_kms * factor, glon.size)

    owner = np.maximum(lines.owners(np.arange(glon.size)), -1)
    with np.errstate(invalid="ignore"):
        maps = dict(zip(MAPS, (sums[0], peak, sums[1] / sums[0], sums[2] / sums[0]), strict=True))
    for name, array in arrays.items():
        image = owner if name == "mosaic" else np.where(owner >= 0, maps[name], np.nan)
        array.write(region, image.reshape(glon.shape))


def _longitude_velocity(voxels: Voxels, job: Job, grid: Grid) -> dict[str, np.ndarray]:
    """The voxels' sums in cells of the (l, v) map, such that its integral is their integrated absorption."""
    cards, (nv, _, nx) = dict(grid.sky.cards), grid.shape
    x = np.rint(((voxels.glon - cards["CRVAL1"] + 180) % 360 - 180) / cards["CDELT1"] + cards["CRPIX1"] - 1)
    k = np.rint((voxels.velocity - grid.velocity[0]) / grid.spectral.step_kms)
    cells, inverse = np.unique((k.clip(0, nv - 1) * nx + x.clip(0, nx - 1)).astype(np.int64), return_inverse=True)
    scale = job.sampling.channel_kms / abs(grid.spectral.step_kms * cards["CDELT1"] * 60)
    return {
        "cells": cells,
        "cell_sums": np.bincount(inverse, voxels.delta_t * voxels.pixel_arcmin2 * scale).astype(float),
    }
