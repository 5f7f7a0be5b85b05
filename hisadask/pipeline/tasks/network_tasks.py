"""The network as tasks: its verdict on blocks with halos, and from that the voxels of ``--method deep``."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import logit

from hisadask.finders.deep import background
from hisadask.finders.deep.binning import Binning, interpolated, near
from hisadask.finders.deep.layers import SKY_STEP
from hisadask.finders.deep.network import HALO, channel_reach, judge
from hisadask.finders.search.spectral_stop import spectral_noise
from hisadask.io.store.chunks import ChunkedArray
from hisadask.io.store.layout import Region, corner_of, shape_of
from hisadask.pipeline.scratch.job import Job
from hisadask.pipeline.scratch.records import Extracted
from hisadask.pipeline.scratch.voxel_tables import save_voxels, voxels_in
from hisadask.pipeline.tasks.extraction import ColumnOutcome
from hisadask.pipeline.tasks.noise import NoiseReport, noise_in
from hisadask.pipeline.tasks.search_tasks import write_searched

CHUNK_CHANNELS, BLOCK_PIXELS = 16, (64, 256)
BRIGHT_REACH_KMS = 4.0
"""Channels further than this from any voxel that reaches the cut on T_U are not judged."""
VerdictName = Literal["log_odds", "depth_k", "t_u_k"]


class Roughness(NamedTuple):
    """The sum of log(roughness in K) over a block's bright voxels, and their number."""

    log_sum: float
    voxels: int


def binning_of(job: Job) -> Binning:
    """How the cube maps to the network's grid."""
    return Binning(job.layout.shape, job.sampling)


def verdicts(job: Job, name: VerdictName) -> ChunkedArray:
    """One of the network's outputs, on its own grid; NaN where it was not computed."""
    binning = binning_of(job)
    side = -(-int(np.clip(job.layout.tile, *BLOCK_PIXELS)) // SKY_STEP) * SKY_STEP
    even = (math.ceil(length / math.ceil(length / side) / SKY_STEP) * SKY_STEP for length in binning.shape[1:])
    return ChunkedArray(f"{job.output.work}/network/{name}", binning.shape, (CHUNK_CHANNELS, *even), "float16", "none")


def verdicts_kept(job: Job) -> tuple[VerdictName, ...]:
    """The outputs that a method needs."""
    return ("log_odds", "depth_k", "t_u_k") if job.config.finder.detects_by_network else ("log_odds",)


def blocks_of(job: Job) -> list[tuple[slice, slice]]:
    """The rows and columns of each task, on the network's grid."""
    array = verdicts(job, "log_odds")
    (_, ny, nx), (_, height, width) = array.shape, array.chunks
    corners = ((y, x) for y in range(0, ny, height) for x in range(0, nx, width))
    return [(slice(y, min(ny, y + height)), slice(x, min(nx, x + width))) for y, x in corners]


def wanted_channels(binning: Binning, is_bright: Sequence[bool]) -> list[int]:
    """The network's channels that are near one of the cube's bright ones."""
    places = binning.places(0, slice(0, len(is_bright)))[np.array(is_bright, bool)]
    distance = abs(np.arange(binning.shape[0])[:, None] - places).min(axis=1, initial=np.inf)
    return np.flatnonzero(distance <= max(1.0, BRIGHT_REACH_KMS / binning.channel_kms)).tolist()


def read_block(
    binning: Binning,
    block: tuple[slice, slice],
    read: Callable[[tuple[slice, ...]], np.ndarray],
    wanted: Sequence[int] = (),
) -> tuple[np.ndarray, tuple[slice, slice]]:
    """A block with its halo on the network's grid, and its core. ``read`` gives NaN beyond the cube.

    Channels that cannot affect any of the ``wanted``, if those are given, are left blank.
    """
    (nv, *sides), reach = binning.shape, channel_reach(binning.channel_kms)
    rows, columns = (
        slice(max(0, part.start - HALO), min(side, part.stop + HALO)) for part, side in zip(block, sides, strict=True)
    )
    cube = np.empty((nv, rows.stop - rows.start, columns.stop - columns.start), np.float32)
    for start in range(0, nv, CHUNK_CHANNELS):
        channels = slice(start, min(nv, start + CHUNK_CHANNELS))
        matters = not wanted or any(start - reach <= channel < channels.stop + reach for channel in wanted)
        cube[channels] = binning.binned(read(binning.source((channels, rows, columns)))) if matters else np.nan
    core_rows = slice(block[0].start - rows.start, block[0].stop - rows.start)
    return cube, (core_rows, slice(block[1].start - columns.start, block[1].stop - columns.start))


def run_network(job: Job, block: tuple[slice, slice], channels: list[int], rated_pass: int | None) -> Roughness:
    """Write the verdicts on one block: all of them, or those that rate the HISA of one pass.

    Depths and T_U are kept only for the deep method.
    """
    binning, log_sum, voxels = binning_of(job), 0.0, 0
    whole = slice(0, binning.shape[0]), *block
    cubes = {name: np.full(shape_of(whole), np.nan, np.float16) for name in verdicts_kept(job)}
    if channels:
        cube, core = read_block(binning, block, job.variable("t_obs").read, channels)
        counts = _is_weighted(job, binning, block)[::4, ::4]
        wanted = None if rated_pass is None else _drawn_on(job, rated_pass, whole)
        for channel, verdict in judge(cube, binning.channel_kms, channels, core, wanted=wanted):
            cubes["log_odds"][channel] = verdict.log_odds
            if "depth_k" in cubes:
                cubes["depth_k"][channel] = verdict.depth_k
                t_u_k = background.unabsorbed_k(cube[channel][core], verdict.log_odds, verdict.depth_k)
                cubes["t_u_k"][channel] = np.clip(t_u_k, -1e4, 1e4)
            is_bright = cube[channel][core][::4, ::4] >= job.config.extraction.t_crit_k
            roughness_k = verdict.roughness_k[::4, ::4][is_bright & counts]
            log_sum, voxels = log_sum + float(np.log(roughness_k).sum()), voxels + roughness_k.size
    for name, values in cubes.items():
        verdicts(job, name).write(whole, values)
    return Roughness(log_sum, voxels)


def _drawn_on(job: Job, pass_number: int, box: Region) -> np.ndarray:
    """Which voxels of a box of the network's grid lie next to a HISA voxel, and so enter its rating."""
    binning, (_, rows, columns) = binning_of(job), box
    around = binning.source((box[0], slice(rows.start - 1, rows.stop + 1), slice(columns.start - 1, columns.stop + 1)))
    places = [binning.places(axis, slice(0, length)) - box[axis].start for axis, length in enumerate(job.layout.shape)]
    marked = np.zeros(np.add(shape_of(box), 2), bool)  # with a rim for what lies outside
    for _, voxels in voxels_in(job, Extracted, pass_number, (job.layout.column(0)[0], around[1], around[2])):
        where, sides = voxels.where[voxels.delta_t < 0], []
        for axis, along in enumerate(places):
            nearest = (np.clip(rounded(along) + 1, 0, marked.shape[axis] - 1) for rounded in (np.floor, np.ceil))
            sides.append([index.astype(int)[where[:, axis]] for index in nearest])
        for corner in itertools.product(*sides):
            marked[corner] = True
    return marked[1:-1, 1:-1, 1:-1]


def _is_weighted(job: Job, binning: Binning, block: tuple[slice, slice]) -> np.ndarray:
    """Which of a block's pixels have weight enough to be searched."""
    if not job.has("weight"):
        return np.ones(shape_of((slice(0, 1), *block))[1:], bool)
    weight = job.variable("weight").read(binning.source((slice(0, 1), *block))[1:])
    return binning.binned(np.repeat(weight[None], binning.factors[0], 0))[0] >= job.config.extraction.min_weight


def log_odds_at(job: Job, region: Region, where: np.ndarray) -> np.ndarray:
    """The network's log odds at voxels (channel, y, x) of a region, counted in the whole cube."""
    box, places = binning_of(job).around(region)
    return interpolated(verdicts(job, "log_odds").read(box), places, where - np.array(corner_of(region)))


class Detected(NamedTuple):
    """What the deep method made of one column."""

    outcome: ColumnOutcome
    likely: int
    dropped: int


def detect(job: Job, column: int, report: NoiseReport) -> Detected:
    """Keep the voxels whose chance is high enough, and apply the final filters of section 2.4.2 to them."""
    region, least = job.layout.column(column), logit(job.config.deep.min_chance)
    t_obs = job.variable("t_obs").read(region)
    absorbs = spectral_noise(t_obs, noise_in(job, report, region), job.config.spectral, job.sampling).absorbs_continuum
    searched = write_searched(job, column, ~absorbs & np.isfinite(np.fmax.reduce(t_obs, axis=0)))

    box, places = binning_of(job).around(region)
    log_odds = verdicts(job, "log_odds").read(box).astype(np.float32)
    where = near(log_odds >= least, places)
    where = where[(interpolated(log_odds, places, where) >= least) & np.isfinite(t_obs[tuple(where.T)])]
    likely, where = len(where), where[searched[where[:, 1], where[:, 2]]]

    delta_t = -np.maximum(interpolated(verdicts(job, "depth_k").read(box), places, where), np.float32(1e-3))
    too_faint = _smooth_t_u(job, box, places, where) < job.config.extraction.t_crit_k
    delta_t[too_faint] = 0
    where = (where + corner_of(region)).astype(np.uint16)
    save_voxels(job, 1, column, Extracted(where, delta_t, (~too_faint).astype(np.uint8), too_faint, ~too_faint))
    faint = int(too_faint.sum())
    return Detected(ColumnOutcome(len(where) - faint, 0, faint, []), likely, int(absorbs.sum()))


def _smooth_t_u(job: Job, box: tuple[slice, ...], places: list[np.ndarray], where: np.ndarray) -> np.ndarray:
    """The smooth background at some voxels of the region that a ``box`` of the network's grid lies round."""
    around = box[0], *(slice(part.start - background.REACH, part.stop + background.REACH) for part in box[1:])
    along_velocity = places[0][np.flatnonzero(np.bincount(where[:, 0]))]
    drawn_on = np.union1d(np.floor(along_velocity), np.ceil(along_velocity)).astype(int)
    t_u_k = np.zeros([part.stop - part.start for part in box], np.float32)
    t_u_k[drawn_on] = background.smoothed(verdicts(job, "t_u_k").read(around)[drawn_on])
    return interpolated(t_u_k, places, where)
