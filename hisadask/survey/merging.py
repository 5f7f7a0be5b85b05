"""Merging a batch's finished mosaics into one catalogue and survey-wide maps."""

import hashlib
import json
from typing import Any

from hisadask.pipeline.batch import Batch
from hisadask.pipeline.job import Job, finished_job
from hisadask.pipeline.layout import Layout
from hisadask.pipeline.plan import check_ours
from hisadask.reading.grid import Grid
from hisadask.scheduling.board import Board
from hisadask.scheduling.journal import JOURNAL
from hisadask.scheduling.runner import Runner, Task
from hisadask.store import files
from hisadask.store.catalog import ECSV_MARK
from hisadask.store.chunks import ChunkedArray
from hisadask.store.results import SURVEY_STEM, Output, seal, sealed_attributes, write_array
from hisadask.store.variables import MAP, MAPS, VARIABLES
from hisadask.survey.grid import check_frames, lines_up, survey_grid
from hisadask.survey.ownership import caps, near
from hisadask.survey.tasks import MAP_TILE, survey_catalog, survey_map, survey_share
from hisadask.version import __version__


def check_survey(batch: Batch) -> None:
    """Refuse mosaics that cannot be merged, or a survey output that is not ours."""
    check_frames([plan.cube.notes.name for plan in batch.plans], [plan.cube.grid for plan in batch.plans])
    output = Output(batch.folder, SURVEY_STEM)
    check_ours(output, "survey", files.exists(f"{output.work}/{JOURNAL}"))


def is_merged(batch: Batch) -> bool:
    """Whether the survey store was made from just the mosaics that are finished now."""
    output = Output(batch.folder, SURVEY_STEM)
    sealed = sealed_attributes(output.store)
    return sealed is not None and files.exists(output.catalog) and sealed["identity"] == _identity(batch)


def merge_survey(batch: Batch, runner: Runner, board: Board) -> dict[str, Any]:
    """Write the survey's store and catalogue, unless they are up to date. Returns its summary."""
    output = Output(batch.folder, SURVEY_STEM)
    if not is_merged(batch):
        jobs = [
            finished_job(plan.output, sealed_attributes(plan.output.store) or {})
            for plan in batch.plans
            if batch.states[plan.output.stem] == "finished"
        ]
        grid, marker = survey_grid([job.grid for job in jobs]), f"{output.work}/{JOURNAL}"
        files.make_folder(output.work)
        files.write_json(marker, {"version": __version__})
        for path in (f"{output.store}/zarr.json", output.catalog, output.store):
            files.remove(path)
        tasks = _tasks(jobs, grid, output)
        board.log(f"{SURVEY_STEM}: merging {len(jobs)} mosaics in {len(tasks) + 1} tasks")
        busy = sum(outcome.seconds for _, outcome in runner.run(tasks, (marker,)))
        names, missing = [job.output.stem for job in jobs], sorted(batch.failures)
        meta = {ECSV_MARK: __version__, "velocity_frame": grid.spectral.frame or "unknown", "missing_mosaics": missing}
        ((_, outcome),) = runner.run([Task(survey_catalog, (jobs, grid, output, meta))], (marker,))
        warnings = [f"The survey lacks {name}, which failed." for name in missing]
        if astray := [job.output.stem for job in jobs if not lines_up(job.grid, grid)]:
            warnings.append(
                f"The grids of {', '.join(astray)} do not line up with the survey's; "
                "seams and maps use the nearest voxel."
            )
        summary = outcome.value | {"mosaics": names, "warnings": warnings, "task_seconds": busy + outcome.seconds}
        attributes = {"name": files.name_of(batch.folder), "identity": _identity(batch), "summary": json.dumps(summary)}
        seal(
            output.store,
            "survey",
            attributes | {"config": jobs[0].config.model_dump_json()} | grid.attributes(),
            output.work,
        )
        board.log(f"{SURVEY_STEM}: finished")
    files.remove(output.work)
    return json.loads((sealed_attributes(output.store) or {})["summary"])


def _identity(batch: Batch) -> str:
    digest = hashlib.sha256(json.dumps(sorted(batch.failures)).encode())
    for plan in batch.plans:
        sealed = sealed_attributes(plan.output.store) if batch.states[plan.output.stem] == "finished" else None
        digest.update(
            json.dumps([plan.output.stem, sealed and sealed["identity"], sealed and sealed["summary"]]).encode()
        )
    return digest.hexdigest()


def _tasks(jobs: list[Job], grid: Grid, output: Output) -> list[Task]:
    layout, arrays = Layout(grid.shape, MAP_TILE, 1), {}
    for name in (*MAPS, "mosaic"):
        dtype, attributes = (
            ("int32", {"long_name": "index of the owning mosaic, or -1"})
            if name == "mosaic"
            else ("float32", VARIABLES[name].attributes)
        )
        arrays[name] = ChunkedArray(
            f"{output.store}/{name}", grid.shape[1:], layout.chunks[1:], dtype, "noshuffle", output.work
        )
        arrays[name].create(MAP, attributes | {"coordinates": "glon glat"})
    for name, coordinate in grid.coordinates().items():
        write_array(f"{output.store}/{name}", *coordinate, output.work, layout.chunk_sizes)
    circles, tasks = caps([job.grid.sky for job in jobs]), []
    for key, job in enumerate(jobs):
        around = {other: jobs[other] for other in near(circles[key], circles)}
        tasks += [Task(survey_share, (around, key, column, grid, output)) for column in job.layout.columns]
    for region in (layout.column(column)[1:] for column in layout.columns):
        around = {other: jobs[other] for other in near(caps([grid.sky.sliced(*region)])[0], circles)}
        tasks.append(Task(survey_map, (around, grid, region, arrays)))
    return tasks
