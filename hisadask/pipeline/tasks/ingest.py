"""The first stage: the input becomes ``t_obs`` in the store, and each map is measured on its way."""

from dataclasses import replace

from hisadask.finders.search.cube_noise import ChannelFacts, MapMeter
from hisadask.io.reading.cube import Planes
from hisadask.io.reading.hdus import FitsImage
from hisadask.io.store import files
from hisadask.pipeline.scratch.job import Job

CHECKSUMS = "checksums"
"""The scratch folder for those of the chunks, taken as they are written so that sealing need not read them."""


def ingest(job: Job, planes: Planes, slabs: list[int]) -> list[ChannelFacts]:
    """Read some slabs of the input, one at a time, and write them."""
    if isinstance(planes.image, FitsImage) and planes.image.gzipped:
        with planes.image.unpacked(None if files.is_url(job.output.work) else job.output.work) as image:
            return ingest(job, replace(planes, image=image), slabs)
    meter = MapMeter(job.layout.shape[1:], job.sampling, job.config.extraction.t_crit_k)
    checksums, facts = dict[str, int](), []
    for region in map(job.layout.channels, slabs):
        values = planes.read(region[0].start, region[0].stop)
        job.variable("t_obs").write(region, values, checksums)
        facts += [meter.add(image) for image in values]
    job.save(0, slabs[0], meter.sums)
    files.write_json(f"{job.output.work}/{CHECKSUMS}/{slabs[0]}.json", checksums, job.output.work)
    return facts
