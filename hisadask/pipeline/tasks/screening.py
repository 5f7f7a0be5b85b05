"""The stages that screen the HISA for continuum sources and artefacts, and write the cube ``faults``."""

from typing import NamedTuple

import numpy as np

from hisadask.finders.screening.cells import Cells
from hisadask.finders.screening.faults import Fault
from hisadask.finders.screening.verdict import Backdrop, backdrop_of, faults_of, halo, levels_of
from hisadask.finders.search.cube_noise import measure_noise
from hisadask.io.store.layout import corner_of
from hisadask.pipeline.scratch.job import Job
from hisadask.pipeline.scratch.records import Extracted
from hisadask.pipeline.scratch.voxel_tables import voxels_in

MAPS_FOR_NOISE = 8


class BinnedMaps(NamedTuple):
    """One slab of ``t_obs`` in cells, and the median of each of its maps."""

    cube: np.ndarray
    level_k: np.ndarray


def bin_maps(job: Job, slab: int) -> None:
    """Save one slab in cells."""
    cube = _cells(job).binned(job.read("t_obs", job.layout.channels(slab)))
    job.save(0, slab, BinnedMaps(cube, levels_of(cube)))


def draw_backdrop(job: Job) -> None:
    """Save what whole sight lines show."""
    cells, whole_map = _cells(job), job.layout.channels(0)[1:]
    level_k = np.concatenate([job.load(BinnedMaps, 0, slab).level_k for slab in job.layout.slabs])
    noise_k = cells.binned(_noise_map_k(job, level_k))
    continuum_k = cells.binned(job.read("continuum", whole_map)) if job.has("continuum") else None

    def map_of(channel: int) -> np.ndarray:
        return _binned_channels(job, channel, channel + 1)[0]

    job.save(0, 0, backdrop_of(map_of, level_k, noise_k, continuum_k, job.sampling))


def screen(job: Job, slab: int, bad_channels: list[int], pass_number: int | None) -> None:
    """Write one slab of ``faults``, for the HISA of a pass, or else for that of the store."""
    by_column = _stored_hisa(job, slab) if pass_number is None else _extracted_hisa(job, slab, pass_number)
    where, delta_t = (np.concatenate(parts) for parts in zip(*by_column, strict=True))
    faults = np.zeros(len(where), np.uint8)
    if len(where):
        dips, dip_of = _cells(job).dips(where, delta_t)
        first, stop = dips.channel[0] - halo(job.sampling), dips.channel[-1] + 1 + halo(job.sampling)
        backdrop = Backdrop(**job.table(Backdrop, 0, 0).arrays())
        faults = faults_of(_binned_channels(job, first, stop), first, dips, backdrop, job.sampling)[dip_of]
        faults[np.isin(where[:, 0], bad_channels)] |= Fault.CHANNEL.value

    ends = np.cumsum([len(depths) for _, depths in by_column])
    for column, (places, _), bits in zip(job.layout.columns, by_column, np.split(faults, ends[:-1]), strict=True):
        chunk = job.layout.channels(slab)[0], *job.layout.column(column)[1:]
        job.variable("faults").write_sparse(chunk, places[bits > 0], bits[bits > 0])


def _cells(job: Job) -> Cells:
    return Cells(job.layout.shape[1:], job.sampling)


def _binned_channels(job: Job, first: int, stop: int) -> np.ndarray:
    """Some channels in cells; NaN beyond the band."""
    cube = np.full((stop - first, *_cells(job).shape), np.nan, np.float32)
    for slab in job.layout.slabs:
        held = job.layout.channels(slab)[0]
        if (low := max(first, held.start)) < (high := min(stop, held.stop)):
            maps = job.table(BinnedMaps, 0, slab).rows("cube", low - held.start, high - held.start)
            cube[low - first : high - first] = maps
    return cube


def _noise_map_k(job: Job, level_k: np.ndarray) -> np.ndarray:
    """The noise in the bright channels. A store of format 1 has no map of it, so its brightest maps are measured."""
    whole_map = job.layout.channels(0)[1:]
    if job.has("bright_noise_map"):
        return job.read("bright_noise_map", whole_map)
    first = max(0, min(int(np.nan_to_num(level_k).argmax()) - MAPS_FOR_NOISE // 2, len(level_k) - MAPS_FOR_NOISE))
    maps = job.read("t_obs", (slice(first, min(len(level_k), first + MAPS_FOR_NOISE)), *whole_map))
    return measure_noise(maps, job.sampling).bright_map_k


def _extracted_hisa(job: Job, slab: int, pass_number: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each column, the places and the delta_t of its HISA in a slab."""
    columns = [voxels for _, voxels in voxels_in(job, Extracted, pass_number, job.layout.channels(slab))]
    return [(voxels.where[voxels.delta_t < 0], voxels.delta_t[voxels.delta_t < 0]) for voxels in columns]


def _stored_hisa(job: Job, slab: int) -> list[tuple[np.ndarray, np.ndarray]]:
    by_column = []
    for column in job.layout.columns:
        chunk = job.layout.channels(slab)[0], *job.layout.column(column)[1:]
        delta_t = job.read("delta_t", chunk)
        by_column.append((np.argwhere(delta_t < 0) + corner_of(chunk), delta_t[delta_t < 0]))
    return by_column
