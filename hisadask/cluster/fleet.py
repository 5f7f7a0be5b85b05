"""Keeping as many batch jobs as the remaining work can use.

Dask's own adaptive cluster sees only the tasks already submitted, which here are a stage at a time, and it does not
notice that a job of several workers has ended. So the jobs are tended from the run's own snapshots.
"""

import math
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

from hisadask.cluster.batch_jobs import BatchSystem
from hisadask.cluster.definition import Definition
from hisadask.errors import HisaError

CORE_SECONDS_A_VOXEL, WORTH_A_WORKER_SECONDS, WORKERS_A_MOSAIC = 4e-7, 15.0, 16
TEND_SECONDS, ASK_SECONDS, RESTART_SECONDS, SURPLUS_SECONDS = 1.0, 5.0, 10.0, 60.0
MOST_STILLBORN = 3
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 2.0, 120.0
"""After a job is refused. The pause doubles with each refusal in a row."""
MOST_REFUSALS_AT_FIRST, MOST_REFUSALS = 3, 12
"""In a row and with no job left, before the run stops. Until one job has been taken, the script is the likely cause."""


def wanted_jobs(snapshot: dict[str, Any], definition: Definition) -> int:
    """Enough jobs that each worker still has some seconds of work, and no more workers than there are tasks."""
    unfinished = [mosaic for mosaic in snapshot["mosaics"] if mosaic["state"] in ("waiting", "running")]
    core_seconds = CORE_SECONDS_A_VOXEL * sum((1 - mosaic["fraction"]) * mosaic["voxels"] for mosaic in unfinished)
    core_seconds = max(core_seconds, (snapshot["seconds_left"] or 0) * snapshot["threads"])
    tasks = sum(max(WORKERS_A_MOSAIC, mosaic["tasks"] - mosaic["done"]) for mosaic in unfinished)
    jobs = math.ceil(min(tasks, core_seconds / WORTH_A_WORKER_SECONDS) / (definition.workers or 1))
    return min(definition.max_jobs, max(1, definition.min_jobs, jobs))


@dataclass
class _Job:
    name: str
    id: str
    asked: float
    """When the batch system was last asked about it."""
    seen: float | None = None
    """When a worker of it was last connected."""


@dataclass
class Fleet:
    """A watcher of the board. ``worker_names`` asks the scheduler, and ``log`` tells the user."""

    definition: Definition
    system: BatchSystem
    worker_names: Callable[[], Collection[str]]
    log: Callable[[str], None]
    clock: Callable[[], float] = time.monotonic
    _jobs: list[_Job] = field(default_factory=list)
    _submitted: int = 0
    _stillborn: int = MOST_STILLBORN - 1
    """Jobs in a row that died before they connected. Until one has connected, the first is enough."""
    _tended: float = -math.inf
    _needed: float = -math.inf
    _refusals: int = 0
    _most_refusals: int = MOST_REFUSALS_AT_FIRST
    _pause_seconds: float = FIRST_PAUSE_SECONDS
    _paused_until: float = -math.inf

    def __call__(self, snapshot: dict[str, Any]) -> None:
        now = self.clock()
        if snapshot["state"] != "running" or now - self._tended < TEND_SECONDS:
            return
        self._tended, names = now, [f"{name}-" for name in self.worker_names()]
        for job in list(self._jobs):
            self._look_after(job, any(name.startswith(f"{job.name}-") for name in names), now)

        wanted = wanted_jobs(snapshot, self.definition)
        if wanted >= len(self._jobs):
            self._needed = now
        elif now - self._needed > SURPLUS_SECONDS:
            self._drop(
                max(self._jobs, key=lambda job: (job.seen is None, int(job.name.rpartition("-")[2]))), "is not needed"
            )
        while len(self._jobs) < wanted and now >= self._paused_until:
            self._submit(now)

    def close(self) -> None:
        """Cancel every job."""
        while self._jobs:
            self.system.cancel(self._jobs.pop().id)

    def _look_after(self, job: _Job, is_connected: bool, now: float) -> None:
        if is_connected:
            job.seen, self._stillborn = now, 0
        elif job.seen is not None:
            if now - job.seen > RESTART_SECONDS:
                self._drop(job, "has ended")
        elif now - job.asked > ASK_SECONDS:
            job.asked = now
            if self.system.has_ended(job.id):
                self._drop(job, "ended before it connected")
                self._stillborn += 1
                if self._stillborn >= MOST_STILLBORN:
                    raise HisaError(
                        f"job {job.id} ended before a worker of it connected.\n{self.system.log_of(job.id)}"
                    )

    def _submit(self, now: float) -> None:
        self._submitted += 1
        name = f"hisadask-{self._submitted}"
        try:
            self._jobs.append(_Job(name, self.system.submit(name), now))
        except HisaError as refusal:
            self._pause_after(refusal)
            return
        self._refusals, self._most_refusals, self._pause_seconds = 0, MOST_REFUSALS, FIRST_PAUSE_SECONDS
        self.log(f"Submitted job {self._jobs[-1].id}; {len(self._jobs)} of at most {self.definition.max_jobs}.")

    def _pause_after(self, refusal: HisaError) -> None:
        """A busy controller or a limit on one user's jobs may pass, so the job is offered again later."""
        if not self._jobs:
            self._refusals += 1
            if self._refusals >= self._most_refusals:
                raise refusal
        if self._pause_seconds == FIRST_PAUSE_SECONDS:
            self.log(f"{refusal}; going on with {len(self._jobs)}, and trying again later")
        self._paused_until = self.clock() + self._pause_seconds
        self._pause_seconds = min(LONGEST_PAUSE_SECONDS, 2 * self._pause_seconds)

    def _drop(self, job: _Job, why: str) -> None:
        self._jobs.remove(job)
        self.system.cancel(job.id)
        self.log(f"Job {job.id} {why}.")
