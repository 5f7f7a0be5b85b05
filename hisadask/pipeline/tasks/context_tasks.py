"""The tasks of the wide look: the cube on the coarse grid, and the context network's verdict on that."""

import numpy as np

from hisadask.finders.deep.binning import Binning
from hisadask.finders.deep.context import MAPS, coarse_shape, context_of, on_coarse_grid
from hisadask.finders.deep.provenance import shipped_weights
from hisadask.io.store.chunks import ChunkedArray
from hisadask.io.store.layout import shape_of
from hisadask.pipeline.scratch.job import Job
from hisadask.pipeline.tasks.network_blocks import CHUNK_CHANNELS, Block, block_shape, read_coarse

ALL_MAPS = slice(0, MAPS)


def binning_of(job: Job) -> Binning:
    """How the cube maps to the fine network's grid."""
    return Binning(job.layout.shape, job.sampling)


def coarse_cube(job: Job) -> ChunkedArray:
    """The brightness on the coarse grid."""
    shape = coarse_shape(binning_of(job).shape)
    return ChunkedArray(f"{job.output.work}/network/coarse", shape, (CHUNK_CHANNELS, *shape[1:]), "float32", "none")


def context_cube(job: Job) -> ChunkedArray:
    """What ``context_of`` gives of that."""
    shape = coarse_cube(job).shape
    chunks = CHUNK_CHANNELS, *block_shape(shape, job.layout.tile), MAPS
    return ChunkedArray(f"{job.output.work}/network/context", (*shape, MAPS), chunks, "float32", "none")


def average_sky(job: Job, channels: slice, is_needed: bool) -> None:
    """Write one chunk of the coarse cube; blanks, if it cannot affect any channel that is judged."""
    array = coarse_cube(job)
    region = channels, slice(0, array.shape[1]), slice(0, array.shape[2])
    if is_needed:
        array.write(region, read_coarse(binning_of(job), region, job.variable("t_obs").read))
    else:
        array.write(region, np.full(shape_of(region), np.nan, np.float32))


def run_context(job: Job, block: Block, channels: list[int]) -> None:
    """Write the context of one block of the coarse grid."""
    binning = binning_of(job)
    band = slice(0, binning.shape[0])
    cube = coarse_cube(job).read((band, *block.around))
    context = context_of(cube, binning.channel_kms, channels, shipped_weights("context"), block.core_within)
    context_cube(job).write((band, *block.core, ALL_MAPS), context)


def context_under(job: Job, block: Block) -> np.ndarray:
    """That of a block of the fine grid, with its halo."""
    array = context_cube(job)
    return array.read((slice(0, array.shape[0]), *on_coarse_grid(block.around), ALL_MAPS))
