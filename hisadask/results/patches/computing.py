"""Running a function on every patch of a result, by the runner that a search would use."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from hisadask.cluster.scheduling.runner import DaskRunner, Runner, Task, ThreadRunner, usual_threads
from hisadask.cluster.scheduling.steps import StepRunner
from hisadask.results.patches.view import Patch, View

Value = TypeVar("Value")

_STEPS: ContextVar[StepRunner | None] = ContextVar("steps", default=None)


@contextmanager
def using(steps: StepRunner) -> Iterator[None]:
    """Meanwhile, tasks go to these. Otherwise they go to the Dask client that is open, or to threads."""
    token = _STEPS.set(steps)
    try:
        yield
    finally:
        _STEPS.reset(token)


def on_view(step: str, function: Callable[..., Value], view: Any, arguments: Sequence[tuple[Any, ...]]) -> list[Value]:
    """``function(view, *each)`` for each of the arguments, as the tasks of a step. A worker is sent the view once."""
    tasks = [Task(function, each, step) for each in arguments]
    if steps := _STEPS.get():
        return steps.values(tasks, view)
    with _usual_runner() as runner:
        return StepRunner(runner).values(tasks, view)


def on_patches(step: str, function: Callable[[Patch], Value], patches: Sequence[Patch]) -> list[Value]:
    """The function's value on each of some patches of one view."""
    if not patches:
        return []
    return on_view(step, _on_patch, patches[0].view, [(function, patch.key, patch.column) for patch in patches])


@contextmanager
def _usual_runner() -> Iterator[Runner]:
    import dask.base

    if client := getattr(dask.base.get_scheduler(), "__self__", None):
        yield DaskRunner(client)
        return
    with ThreadPoolExecutor(usual_threads(), "task") as pool:
        yield ThreadRunner(pool, usual_threads())


def _on_patch(view: View, function: Callable[[Patch], Value], key: int, column: int) -> Value:
    return function(Patch(view, key, column))
