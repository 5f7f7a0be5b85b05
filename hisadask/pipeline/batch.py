"""Many cubes in one run: checks first, then enough of them in flight to fill the cluster."""

import math
import traceback
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from hisadask.cluster.scheduling.batch import side_by_side
from hisadask.cluster.scheduling.board import Board
from hisadask.cluster.scheduling.runner import Halted, Runner, explained
from hisadask.errors import HisaError
from hisadask.finders.deep.provenance import check_one_network
from hisadask.io.reading.cube import stem_of
from hisadask.io.reading.hdus import FitsImage
from hisadask.io.store import files
from hisadask.io.store.results import SURVEY_STEM
from hisadask.note_kinds import NoteKind
from hisadask.pipeline.mosaic import run_mosaic
from hisadask.pipeline.planning.failures import claimed_outline, fault_of_input, note_failure
from hisadask.pipeline.planning.plan import Options, Plan, Request, check_disk, check_stems, disk_needed, make_plan
from hisadask.pipeline.summary import headline

STATES = {"new": "to run", "resume": "to resume", "revise": "to rate again", "finished": "already finished"}


@dataclass
class Batch:
    """The plans of a run, and what has become of each; all by stem."""

    folder: str
    plans: list[Plan] = field(default_factory=list)
    states: dict[str, str] = field(default_factory=dict)
    summaries: dict[str, dict[str, Any]] = field(default_factory=dict)
    failures: dict[str, Exception] = field(default_factory=dict)
    refused: dict[str, Request] = field(default_factory=dict)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The files that workers have to read."""
        unfinished = (plan for plan in self.plans if self.states[plan.output.stem] != "finished")
        return tuple(plan.cube.path for plan in unfinished if isinstance(plan.cube.planes.image, FitsImage))

    def disk_needed(self, in_flight: int) -> int:
        """Bytes still to be written."""
        return disk_needed(self.plans, [self.states[plan.output.stem] for plan in self.plans], in_flight)

    def in_flight(self, threads: int, most: int | None = None) -> int:
        """Enough cubes for two tasks a thread and one cube to spare, if the disk can hold their scratch."""
        tasks = min(len(plan.layout().columns) for plan in self.plans) if self.plans else 1
        count = min(most or 1 + math.ceil(2 * threads / tasks), len(self.plans))
        while count > 1 and self.disk_needed(count) > files.free_bytes(self.folder):
            count -= 1
        return count


def plan_batch(
    requests: Sequence[Request], output: files.Location, options: Options, *, survey: bool = False, alone: bool = False
) -> Batch:
    """Check every input and output. In a ``survey`` a bad mosaic is noted, and the others go on.

    ``alone`` says that the survey has finished mosaics, and so needs no cube.
    """
    batch = Batch(files.resolve(output))
    if files.is_file(batch.folder):
        raise HisaError(f"{output}: the output must be a folder, and this is a file")
    for request in requests:
        try:
            batch.plans.append(make_plan(request, batch.folder, options))
        except HisaError as error:
            if not survey:
                raise
            stem = request.stem or stem_of(str(request.source))
            stem += "'" * sum(each.rstrip("'") == stem for each in batch.failures)
            batch.failures[stem] = error
            batch.refused[stem] = request
    if not batch.plans and not (survey and alone):
        raise HisaError("\n".join(dict.fromkeys(map(str, batch.failures.values()))) or "no cubes were given")
    check_stems(batch.plans, SURVEY_STEM if survey else "")
    for plan in batch.plans:
        if plan.output.stem in batch.failures:
            raise HisaError(
                f"two inputs have the stem {plan.output.stem!r}, and one is bad: {batch.failures[plan.output.stem]}"
            )
    batch.states = {plan.output.stem: plan.state() for plan in batch.plans}
    check_one_network({plan.output.stem: plan.network(batch.states[plan.output.stem]) for plan in batch.plans})
    check_disk(batch.plans, list(batch.states.values()), batch.folder)
    return batch


def announce(batch: Batch, board: Board) -> None:
    """Put every mosaic on the board, with what its header left open. Each kind of thing is said once."""
    said: set[NoteKind] = set()
    many = len(batch.plans) > 3
    for plan in batch.plans:
        stem, grid = plan.output.stem, plan.cube.grid
        outline = _drawable(np.column_stack(grid.sky.outline()))
        board.add(stem, math.prod(grid.shape), outline, plan.options.config.pass_count)
        if batch.states[stem] == "finished":
            board.update(stem, state="finished", fraction=1.0)
        news = {"new": "", "resume": "; resuming", "revise": "; rating it again", "finished": "; already finished"}
        state = f"; making it again, since {plan.damage}" if plan.damage else news[batch.states[stem]]
        board.log(f"{stem}: {' x '.join(map(str, grid.shape[::-1]))} voxels{state}", detail=many and not plan.damage)
        for note in plan.cube.notes.assumptions:
            board.log(f"{stem}: {note}", detail=note.kind in said)
            said.add(note.kind)
        for note in plan.cube.notes.warnings:  # the summary gives them
            board.log(f"{stem}: Warning: {note}", detail=True)
    if many:
        board.log(
            ", ".join(f"{count} cubes {STATES[state]}" for state, count in Counter(batch.states.values()).items())
        )
    for stem, error in batch.failures.items():
        board.add(stem, outline=_drawable(claimed_outline(batch.refused[stem].source)))
        _fail(board, stem, error)


def _drawable(outline: np.ndarray) -> list[list[float]]:
    return outline[np.isfinite(outline).all(axis=1)].round(4).tolist()


def run_batch(batch: Batch, runner: Runner, board: Board, most_in_flight: int | None = None) -> None:
    """Run every plan. One that fails is noted and the rest go on, unless the whole run has to halt."""
    works = {
        plan.output.stem: partial(run_mosaic, plan, batch.states[plan.output.stem], runner, board, -order)
        for order, plan in enumerate(batch.plans)
    }
    with closing(side_by_side(works, partial(batch.in_flight, most=most_in_flight), runner, board)) as ended:
        for stem, future in ended:
            _collect(batch, board, stem, future)


def _collect(batch: Batch, board: Board, stem: str, future: Future[dict[str, Any]]) -> None:
    try:
        batch.summaries[stem] = future.result()
    except Exception as error:
        failure = explained(error) if isinstance(error, OSError) else error
        if isinstance(failure, Halted):
            raise failure from None
        plan = next(plan for plan in batch.plans if plan.output.stem == stem)
        batch.failures[stem] = fault_of_input(plan, error) or failure
        note_failure(plan)
        _fail(board, stem, batch.failures[stem])
    else:
        batch.states[stem] = "finished"
        board.log(f"{stem}: finished: {headline(batch.summaries[stem])}")


def _fail(board: Board, stem: str, error: Exception) -> None:
    message = str(error) if isinstance(error, HisaError) else traceback.format_exception_only(error)[-1].strip()
    board.update(stem, state="failed", error=message)
    board.log(f"{stem}: failed: {message}")
