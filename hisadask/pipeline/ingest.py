"""The first stage: the input becomes ``t_obs`` in the store."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hisadask.config import Config
from hisadask.pipeline.job import Job
from hisadask.reading.cube import Planes
from hisadask.reading.hdus import FitsImage
from hisadask.sampling import Sampling
from hisadask.search.noise import map_noise
from hisadask.store import files


class ChannelFacts(NamedTuple):
    """A channel's finite voxels, those at least as bright as the final cut, its peak, and its median noise."""

    finite: int
    bright: int
    peak_k: float | None
    noise_k: float | None


def channel_facts(image: np.ndarray, config: Config, sampling: Sampling) -> ChannelFacts:
    """Measure one map."""
    finite = image.size - np.count_nonzero(np.isnan(image))
    if not finite:
        return ChannelFacts(0, 0, None, None)
    noise = float(np.median(map_noise(image[sampling.turn[1:]], config.spatial, sampling)))
    bright = np.count_nonzero(image >= config.extraction.t_crit_k)
    peak = float(np.fmax.reduce(image, axis=None))
    return ChannelFacts(int(finite), int(bright), peak, noise if np.isfinite(noise) else None)


def ingest(job: Job, planes: Planes, slabs: list[int]) -> list[ChannelFacts]:
    """Read some slabs of the input, one at a time, and write them."""
    if isinstance(planes.image, FitsImage) and planes.image.gzipped:
        with planes.image.unpacked(None if files.is_url(job.output.work) else job.output.work) as image:
            return ingest(job, replace(planes, image=image), slabs)
    facts = []
    for region in map(job.layout.channels, slabs):
        values = planes.read(region[0].start, region[0].stop)
        job.variable("t_obs").write(region, values)
        facts += [channel_facts(image, job.config, job.sampling) for image in values]
    return facts
