"""Rating voxels and features: by the network, by a reliability table, or not at all."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hisadask.cluster.scheduling.journal import Journal, Stage
from hisadask.cluster.scheduling.runner import Task
from hisadask.finder import Finder
from hisadask.finders.deep.ratings import calibration
from hisadask.finders.deep.training_range import beyond_training
from hisadask.io.store import files
from hisadask.io.store.layout import Region
from hisadask.io.store.reliability import ReliabilityTable, read_reliability, write_reliability
from hisadask.measurement.reliability import rate
from hisadask.note_kinds import Note, NoteKind
from hisadask.pipeline.scratch.job import Job
from hisadask.pipeline.tasks import network_tasks, reliability_choice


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
) -> Note | None:
    """Run the network on the bright channels. Returns a warning if the cube is unlike its training skies.

    With a ``rated_pass``, it judges only the HISA of that pass.
    """
    binning = network_tasks.binning_of(job)
    channels = network_tasks.wanted_channels(binning, is_bright)
    tasks = [
        Task(network_tasks.run_network, (job, block, channels, rated_pass)) for block in network_tasks.blocks_of(job)
    ]

    def prepare() -> None:
        for name in network_tasks.verdicts_kept(job):
            files.make_folder(network_tasks.verdicts(job, name).path)

    log_sum, voxels = np.sum(journal.values(Stage("network", tasks, 0, prepare), network_tasks.Roughness), axis=0)
    if not voxels:
        return None
    return scope_warning(
        beyond_training(binning, noise_k, np.nanmax(level_k), np.exp(log_sum / voxels)), job.config.finder
    )


def scope_warning(phrases: list[str], finder: Finder) -> Note | None:
    """The warning on a cube that lies outside the network's training range, if it does."""
    if not phrases:
        return None
    return Note(
        NoteKind.BEYOND_TRAINING,
        f"The network was not trained on a cube with {'; '.join(phrases)}. Its {finder.left_to_network} may mislead.",
    )
