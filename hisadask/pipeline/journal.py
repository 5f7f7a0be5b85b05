"""Which stages of a cube are done. A stage is entered here only after all its tasks have written."""

import time
from collections.abc import Callable, Sequence
from typing import Any

from hisadask.io import files
from hisadask.pipeline.board import Board
from hisadask.pipeline.job import Job
from hisadask.pipeline.plan import JOURNAL
from hisadask.pipeline.runner import Runner, Task

COSTS = {"ingest": 6, "search": 22, "label": 2, "join": 0.2, "shells": 2, "interpolate": 2}
COSTS |= {"widths": 3, "number": 0.2, "measure": 5, "catalog": 1}
"""Rough shares of the time, for the estimate of what is left."""
EACH_PASS = ("search", "label", "join", "shells", "interpolate")


class Journal:
    """Runs each stage once, and remembers what its tasks returned. Tasks may safely run twice."""

    def __init__(self, job: Job, record: dict[str, Any], runner: Runner, board: Board, priority: int) -> None:
        self.record, self._job, self._runner, self._board, self._priority = (record, job, runner, board, priority)
        self._whole = sum(cost * (job.config.passes if name in EACH_PASS else 1) for name, cost in COSTS.items())
        self._spent = 0.0

    def save(self) -> None:
        """Write the record."""
        files.write_json(f"{self._job.output.work}/{JOURNAL}", self.record)

    def stage(
        self,
        name: str,
        number: int,
        tasks: Sequence[Task],
        prepare: Callable[[], None] = lambda: None,
        here: bool = False,
    ) -> list[Any]:
        """What the tasks return, in order. ``number`` is the pass, or 0. ``here`` keeps them off the cluster."""
        key, stem = f"pass {number} {name}" if number else name, self._job.output.stem
        if key not in self.record["stages"]:
            self._board.update(stem, state="running", stage=name, done=0, tasks=len(tasks), pass_number=number)
            start, values, costs = time.perf_counter(), [None] * len(tasks), dict[str, dict[str, float]]()
            prepare()
            visible = (f"{self._job.output.work}/{JOURNAL}",)
            runner = Runner() if here else self._runner
            runner.halt = self._runner.halt
            for done, (position, outcome) in enumerate(runner.run(tasks, visible, self._priority), 1):
                values[position] = outcome.value
                cost = costs.setdefault(
                    tasks[position].function.__name__, dict.fromkeys(("tasks", *outcome._fields[1:]), 0)
                )
                cost["tasks"], cost["peak_bytes"] = (cost["tasks"] + 1, max(cost["peak_bytes"], outcome.peak_bytes))
                for field in ("seconds", "bytes_read", "bytes_written"):
                    cost[field] += getattr(outcome, field)
                fraction = (self._spent + COSTS[name] * done / len(tasks)) / self._whole
                self._board.update(stem, worked=True, done=done, fraction=fraction)
            seconds = time.perf_counter() - start
            self.record["stages"][key] = {"values": values, "seconds": seconds, "costs": costs}
            self.save()
            self._board.log(f"{stem}: {key}: {len(tasks)} task{'s' * (len(tasks) != 1)} in {seconds:.1f} s")
        self._spent += COSTS[name]
        self._board.update(stem, fraction=self._spent / self._whole)
        return self.record["stages"][key]["values"]

    def timings(self) -> list[dict[str, Any]]:
        """Each stage's elapsed seconds, and the costs of its kinds of task."""
        return [
            {"stage": key, "seconds": stage["seconds"], "costs": stage["costs"]}
            for key, stage in self.record["stages"].items()
        ]
