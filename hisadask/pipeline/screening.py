"""The screening of a cube as stages, which a run and a revision share."""

import numpy as np

from hisadask.cluster.scheduling.journal import Journal, Stage
from hisadask.cluster.scheduling.runner import Task
from hisadask.finders.screening.verdict import Backdrop
from hisadask.io.store import files
from hisadask.io.store.variables import VARIABLES
from hisadask.pipeline.scratch.job import Job
from hisadask.pipeline.tasks.screening import BinnedMaps, bin_maps, draw_backdrop, screen

COSTS = {"bin": 0.7, "backdrop": 0.2, "screen": 1.0}
"""In the units of ``stages.COSTS_ONCE``."""


def screen_hisa(job: Job, journal: Journal, bad_channels: np.ndarray, pass_number: int | None = None) -> None:
    """Write the cube ``faults``, for the HISA of a pass, or else for that of the store."""

    def prepare() -> None:
        declared = VARIABLES["faults"]
        job.variable("faults").create(declared.dimensions, declared.attributes | {"coordinates": "glon glat"})
        for kind in (BinnedMaps, Backdrop):
            files.make_folder(job.folder(0, kind.__name__))

    slabs = job.layout.slabs
    journal.run(Stage("bin", [Task(bin_maps, (job, slab)) for slab in slabs], 0, prepare))
    journal.run(Stage("backdrop", [Task(draw_backdrop, (job,))]))
    journal.run(Stage("screen", [Task(screen, (job, slab, bad_channels.tolist(), pass_number)) for slab in slabs]))
    files.remove(job.folder(0, BinnedMaps.__name__))
