"""Which stages of some work are done. A stage is entered here only after all its tasks have written."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from pydantic import TypeAdapter

from hisadask.cluster.scheduling.board import Board
from hisadask.cluster.scheduling.runner import Outcome, Runner, Task
from hisadask.io.store import files

JOURNAL = "journal.json"
Value = TypeVar("Value")


@dataclass(frozen=True)
class Stage:
    """Tasks that can run side by side. ``pass_number`` is 0 for a stage that runs once."""

    name: str
    tasks: Sequence[Task]
    pass_number: int = 0
    prepare: Callable[[], None] | None = None
    on_client: bool = False

    @property
    def key(self) -> str:
        """Its name in the journal and the log."""
        return f"pass {self.pass_number} {self.name}" if self.pass_number else self.name


@dataclass
class Cost:
    """What the tasks of one kind used in a stage."""

    tasks: int = 0
    seconds: float = 0.0
    bytes_read: int = 0
    bytes_written: int = 0
    peak_bytes: int = 0

    def add(self, outcome: Outcome) -> None:
        """Count one more task."""
        self.tasks += 1
        self.seconds += outcome.seconds
        self.bytes_read += outcome.bytes_read
        self.bytes_written += outcome.bytes_written
        self.peak_bytes = max(self.peak_bytes, outcome.peak_bytes)


@dataclass
class Journal:
    """Runs each stage once, and remembers what its tasks returned. Tasks may safely run twice.

    ``record`` is what is kept in ``folder``, with the finished stages under ``stages``. ``shares`` gives the part
    of the whole time that one stage of each name takes.
    """

    folder: str
    stem: str
    record: dict[str, Any]
    shares: Mapping[str, float]
    runner: Runner
    board: Board
    priority: int = 0
    _fraction: float = field(default=0.0, init=False)

    def save(self) -> None:
        """Write the record."""
        files.write_json(f"{self.folder}/{JOURNAL}", self.record)

    def run(self, stage: Stage) -> None:
        """Run a stage, unless it is done."""
        if stage.key not in self.record["stages"]:
            self.record["stages"][stage.key] = self._perform(stage)
            self.save()
        self._fraction += self.shares[stage.name]
        self.board.update(self.stem, fraction=self._fraction)

    def values(self, stage: Stage, kind: type[Value]) -> list[Value]:
        """Run a stage unless it is done, and give what its tasks returned, in order, as records of ``kind``."""
        self.run(stage)
        adapter = TypeAdapter(kind)
        return [
            adapter.validate_python(each) for each in self.record["stages"][stage.key]["values"] if each is not None
        ]

    def timings(self) -> list[dict[str, Any]]:
        """Each stage's elapsed seconds, and the costs of its kinds of task."""
        stages = self.record["stages"].items()
        return [{"stage": key, "seconds": stage["seconds"], "costs": stage["costs"]} for key, stage in stages]

    def _perform(self, stage: Stage) -> dict[str, Any]:
        count, start = len(stage.tasks), time.perf_counter()
        self.board.update(
            self.stem, state="running", stage=stage.name, done=0, tasks=count, pass_number=stage.pass_number
        )
        if stage.prepare:
            stage.prepare()
        runner = Runner() if stage.on_client else self.runner
        runner.halt = self.runner.halt

        values, costs = [None] * count, dict[str, Cost]()
        outcomes = runner.run(stage.tasks, (f"{self.folder}/{JOURNAL}",), self.priority)
        for done, (position, outcome) in enumerate(outcomes, 1):
            values[position] = outcome.value
            costs.setdefault(stage.tasks[position].function.__name__, Cost()).add(outcome)
            fraction = self._fraction + self.shares[stage.name] * done / count
            self.board.update(self.stem, worked=True, done=done, fraction=fraction)

        seconds = time.perf_counter() - start
        self.board.log(
            f"{self.stem}: {stage.key}: {count} task{'s' * (count != 1)} in {seconds:.1f} s", detail=len(self.board) > 1
        )
        return {"values": values, "seconds": seconds, "costs": {name: vars(cost) for name, cost in costs.items()}}
