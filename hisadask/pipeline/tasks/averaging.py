"""Narrow channels as tasks: a scratch cube of their means, which the paper's method searches, and the way back."""

from dataclasses import dataclass, replace

import numpy as np

from hisadask.finders.search.channel_bins import ChannelBins
from hisadask.finders.search.cube_noise import ChannelFacts, MapMeter
from hisadask.io.store.chunks import ChunkedArray
from hisadask.io.store.layout import SLAB, Layout
from hisadask.pipeline.scratch.job import Job
from hisadask.pipeline.scratch.records import Extracted
from hisadask.pipeline.scratch.voxel_tables import counted_in, load_voxels, save_voxels, taken
from hisadask.pipeline.tasks.noise import MAP_NAMES

OWN_VARIABLES = ("t_obs", *MAP_NAMES)


@dataclass(frozen=True)
class AveragedJob(Job):
    """The job of the averaged cube. It has its own brightness, noise and scratch, and shares the other maps."""

    def variable(self, name: str) -> ChunkedArray:
        array = super().variable(name)
        return replace(array, path=self.folder(0, name)) if name in OWN_VARIABLES else array

    def folder(self, pass_number: int, kind: str) -> str:
        return f"{self.output.work}/averaged/pass-{pass_number}/{kind}"


def bins_of(job: Job) -> ChannelBins:
    """The channels in which a cube is searched."""
    return ChannelBins.of(job.layout.shape[0], job.sampling, job.config)


def averaged_job(job: Job) -> AveragedJob:
    """It has the same columns as ``job``."""
    bins, layout = bins_of(job), job.layout
    averaged = Layout((bins.count, *layout.shape[1:]), layout.tile, min(layout.slab, SLAB, bins.count))
    return AveragedJob(job.output, averaged, bins.config(job.config), job.grid, bins.sampling(job.sampling))


def average_channels(job: Job, slab: int) -> list[ChannelFacts]:
    """Write one slab of the averaged cube, and measure its maps."""
    bins, averaged, t_obs = bins_of(job), averaged_job(job), job.variable("t_obs")
    region = averaged.layout.channels(slab)
    numbers = range(region[0].start, region[0].stop)
    maps = np.stack([bins.mean(t_obs.read((bins.channels_of(number), *region[1:]))) for number in numbers])
    averaged.variable("t_obs").write(region, maps)

    meter = MapMeter(maps.shape[1:], averaged.sampling, job.config.extraction.t_crit_k)
    facts = [meter.add(image) for image in maps]
    averaged.save(0, slab, meter.sums)
    return facts


def spread_over_channels(job: Job, pass_number: int, column: int) -> None:
    """Give one column's voxels of the averaged cube to the finite voxels of their channels."""
    found = load_voxels(averaged_job(job), Extracted, pass_number, column)
    where, delta_t, source = bins_of(job).spread(found.where, found.delta_t)
    voxels = Extracted(where, delta_t, found.found_in_pass[source], found.too_faint[source], found.has_changed[source])

    band = job.layout.band(column, where[:, 0], 0)
    t_obs = job.variable("t_obs").read(band)[tuple(counted_in(band, where).T)]
    save_voxels(job, pass_number, column, taken(voxels, np.isfinite(t_obs)))
