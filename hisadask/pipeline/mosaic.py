"""One cube from input to sealed result: the loop over passes of section 2.4."""

import json
from typing import Any

from hisadask.cluster.scheduling.board import Board
from hisadask.cluster.scheduling.runner import Runner
from hisadask.io.store import files
from hisadask.io.store.results import sealed_attributes
from hisadask.pipeline import storing
from hisadask.pipeline.planning.plan import Plan
from hisadask.pipeline.revising import revise
from hisadask.pipeline.stages import Stages
from hisadask.pipeline.summary import Findings
from hisadask.pipeline.tasks.thumbnail import thumbnail
from hisadask.results.patches.sealed import SealedCube


def find_hisa(stages: Stages, passes: int) -> Findings:
    """The paper's method. Each stage is skipped if an earlier run finished it."""
    found = stages.ingest()
    searches, noise = stages.average_narrow_channels(found.noise)
    changed = searches.every_channel()
    for pass_number in range(1, passes + 1):
        # Search the last pass's T_U along velocity and across the sky, adding to the flags (2.2 and 2.3).
        dropped = searches.search(pass_number, changed, noise)
        if pass_number == 1:
            found.dropped = dropped

        # Voxels that either search flagged make 3-D features (2.4.1).
        found.flags = searches.label_union(pass_number)

        # T_U comes from the voxels round each feature. Keep what both searches flagged (2.4.1 and 2.4.2).
        columns = searches.extract(pass_number)
        found.add_pass(columns)
        stages.show(found.after_pass)

        changed = {channel for column in columns for channel in column.changed_channels}
        if not changed:  # the next pass would have the same input, and so the same result (2.4.3)
            break

    stages.spread_over_narrow_channels(pass_number, found)
    stages.consult_network(found, pass_number)  # for the ratings alone
    stages.measure(pass_number, found)
    return found


def find_hisa_deeply(stages: Stages) -> Findings:
    """The deep method: the network takes the place of the searches, the interpolation and the passes."""
    found = stages.ingest()
    stages.consult_network(found)
    stages.detect(found)
    stages.show(found.after_pass)
    stages.measure(1, found)
    return found


def run_mosaic(plan: Plan, state: str, runner: Runner, board: Board, priority: int = 0) -> dict[str, Any]:
    """Finish one cube, from wherever an earlier run left it, and return its summary."""
    if state == "finished":
        storing.restore_catalog(plan)
    elif state == "revise":
        revise(plan.output, plan.options.config, plan.table, runner, board)
    else:
        job, journal = storing.open_work(plan, state, runner, board, priority)
        stages = Stages(plan, job, journal)
        config = job.config
        found = find_hisa(stages, config.passes) if config.finder.searches_in_passes else find_hisa_deeply(stages)
        storing.seal_result(plan, job, journal, found)
    files.remove(plan.output.work)

    attributes = sealed_attributes(plan.output.store) or {}
    summary, picture = json.loads(attributes["summary"]), thumbnail(SealedCube.of(plan.output.store, attributes))
    board.update(
        plan.output.stem, state="finished", stage="", fraction=1.0, found=summary["voxels_by_pass"], picture=picture
    )
    return summary
