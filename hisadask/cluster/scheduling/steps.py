"""Work that keeps no journal: each step's tasks give their values to the client."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from hisadask.cluster.scheduling.batch import while_publishing
from hisadask.cluster.scheduling.board import Board
from hisadask.cluster.scheduling.runner import Runner, Task

QUIET_SECONDS, LINES_A_STEP = 2.0, 4
"""A step that is done so soon leaves no line in the log, and a longer one at most so many."""


@dataclass(frozen=True)
class StepRunner:
    """A runner, and perhaps a board whose entry ``name`` shows how far each step is."""

    runner: Runner
    board: Board | None = None
    name: str = ""

    def values(self, tasks: Sequence[Task], shared: Any = None) -> list[Any]:
        """Those of some tasks, in their order. ``shared`` is the first argument of each."""
        if self.board is None:
            outcomes = dict(self.runner.run(tasks, shared=shared))
            return [outcomes[position].value for position in range(len(tasks))]
        return while_publishing(partial(self._watched, self.board, tasks, shared), self.runner, self.board)

    def _watched(self, board: Board, tasks: Sequence[Task], shared: Any) -> list[Any]:
        values: dict[int, Any] = {}
        logged_at, logged_share = time.monotonic(), 0.0
        for position, outcome in self.runner.run(tasks, shared=shared):
            values[position] = outcome.value
            words, share = tasks[position].title.replace("_", " "), len(values) / len(tasks)
            board.update(self.name, state="running", stage=words, done=len(values), tasks=len(tasks), fraction=share)
            if time.monotonic() - logged_at > QUIET_SECONDS and share >= logged_share + 1 / LINES_A_STEP:
                board.log(f"{words.capitalize()}: {len(values)} of {len(tasks)} tasks")
                logged_at, logged_share = time.monotonic(), share
        return [values[position] for position in range(len(tasks))]
