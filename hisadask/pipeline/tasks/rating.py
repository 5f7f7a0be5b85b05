"""Rating voxels and features: by the network, by a reliability table, or not at all."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hisadask.cluster.scheduling.journal import Journal, Stage
from hisadask.cluster.scheduling.runner import Task
from hisadask.finder import Finder
from hisadask.finders.deep.ratings import calibration
from hisadask.finders.deep.roughness import RATED_UP_TO_K, Roughness
from hisadask.finders.deep.training_range import beyond_training
from hisadask.io.store import files
from hisadask.io.store.chunks import ChunkedArray
from hisadask.io.store.layout import Region
from hisadask.io.store.reliability import ReliabilityTable, read_reliability, write_reliability
from hisadask.measurement.reliability import rate
from hisadask.note_kinds import Note, NoteKind
from hisadask.pipeline.scratch.job import Job
from hisadask.pipeline.tasks import context_tasks, network_tasks, reliability_choice
from hisadask.pipeline.tasks.network_blocks import blocks_in, channels_affecting, slabs_in, wanted_channels


@dataclass(frozen=True)
class Rater:
    """What gives a run's voxels their f_true: the network, the table in a scratch file, or nothing."""

    by_network: bool = False
    table_path: str | None = None
    name: str | None = None
    warning: Note | None = None

    def f_true(self, job: Job, region: Region, where: np.ndarray, observables: tuple[np.ndarray, ...]) -> np.ndarray:
        """Of voxels (channel, y, x) with (delta_t, T_U, delta_theta, delta_v)."""
        if self.by_network and len(where):
            return calibration(job.config.method).f_true(network_tasks.log_odds_at(job, region, where))
        if self.table_path:
            table = read_reliability(self.table_path)
            return rate(table.axes, table.f_true, observables)
        return np.full(len(where), np.nan, np.float32)


def choose_rater(job: Job, given: ReliabilityTable | None, noise: dict[str, float | None]) -> Rater:
    """A given table comes first, and then ``rating.source``."""
    if given is None and job.config.rating.source != "table":
        by_network = job.config.rating.source == "network"
        return Rater(by_network, None, "network" if by_network else None)
    table, warning = reliability_choice.choose_table(
        given, reliability_choice.conditions(job.config, job.sampling, noise)
    )
    if table is None:
        return Rater(warning=warning)
    path = f"{job.output.work}/reliability.npz"
    write_reliability(path, table)
    return Rater(False, path, table.name, warning)


def consult_network(
    job: Job,
    journal: Journal,
    is_bright: list[bool],
    noise_k: float | None,
    level_k: Any,
    rated_pass: int | None = None,
) -> list[Note]:
    """Run the networks on the bright channels. Returns warnings if the cube is unlike the skies that they know.

    With a ``rated_pass``, it judges only the HISA of that pass.
    """
    binning = context_tasks.binning_of(job)
    channels = wanted_channels(binning, is_bright)
    _look_widely(job, journal, channels_affecting(binning, channels))

    blocks = blocks_in(binning.shape, job.layout.tile)
    tasks = [Task(network_tasks.run_network, (job, block, channels, rated_pass)) for block in blocks]
    arrays = [network_tasks.verdicts(job, name) for name in network_tasks.verdicts_kept(job)]
    stage = Stage("network", tasks, 0, partial(_make_folders, *arrays))
    roughness = Roughness.total(journal.values(stage, Roughness))
    if not roughness.voxels:
        return []
    phrases = beyond_training(binning, noise_k, np.nanmax(level_k), roughness.typical_k)
    warnings = scope_warning(phrases, job.config.finder), roughness_warning(roughness.of_emission_k)
    return [warning for warning in warnings if warning]


def _look_widely(job: Job, journal: Journal, channels: list[int]) -> None:
    """Make the context of some channels."""
    binning, coarse = context_tasks.binning_of(job), context_tasks.coarse_cube(job)
    needed = set(channels_affecting(binning, channels))
    slabs = [(slab, not needed.isdisjoint(range(slab.start, slab.stop))) for slab in slabs_in(binning)]
    tasks = [Task(context_tasks.average_sky, (job, *slab)) for slab in slabs]
    journal.run(Stage("coarse", tasks, 0, partial(_make_folders, coarse)))

    blocks = blocks_in(coarse.shape, job.layout.tile)
    tasks = [Task(context_tasks.run_context, (job, block, channels)) for block in blocks]
    journal.run(Stage("context", tasks, 0, partial(_make_folders, context_tasks.context_cube(job))))


def _make_folders(*arrays: ChunkedArray) -> None:
    for array in arrays:
        files.make_folder(array.path)


def scope_warning(phrases: list[str], finder: Finder) -> Note | None:
    """The warning on a cube that lies outside the network's training range, if it does."""
    if not phrases:
        return None
    return Note(
        NoteKind.BEYOND_TRAINING,
        f"The network was not trained on a cube with {'; '.join(phrases)}. Its {finder.left_to_network} may mislead.",
    )


def roughness_warning(roughness_k: float) -> Note | None:
    """The warning on emission that is rougher than the ratings were made for, if it is."""
    if roughness_k <= RATED_UP_TO_K:
        return None
    return Note(
        NoteKind.ROUGH_EMISSION,
        f"The emission is rough: {roughness_k:.1f} K rms on scales of 2-40 beams, and the ratings were made for up to "
        f"{RATED_UP_TO_K:g} K. Holes in it can pass for clouds, so neither p_real nor the expected count of false "
        "features can be relied on.",
    )
