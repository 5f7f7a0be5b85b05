"""Running a function on every patch of a result, as Dask tasks: on the open client, or else in threads."""

import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import dask
from dask.callbacks import Callback
from dask.delayed import Delayed

from hisadask.processes import usable_cores
from hisadask.results.patches.view import Patch, View

Value = TypeVar("Value")
MOST_THREADS, REPORT_SECONDS = 4, 0.25


@dataclass(frozen=True)
class Workers:
    """Who computes, and what is told the name of each step, its finished tasks, and how many it has."""

    client: Any = None
    threads: int | None = None
    report: Callable[[str, int, int], None] = lambda *_: None


_WORKERS: ContextVar[Workers | None] = ContextVar("workers", default=None)


@contextmanager
def using(workers: Workers) -> Iterator[None]:
    """Meanwhile, these compute."""
    token = _WORKERS.set(workers)
    try:
        yield
    finally:
        _WORKERS.reset(token)


def shared(view: View | tuple[View, ...]) -> Delayed:
    """A view, or several, as a node of the graph, so that each worker is sent it once."""
    return dask.delayed(_Held(view), name=f"view-{uuid.uuid4().hex}", traverse=False)


def task(name: str, function: Callable[..., Any], view: Delayed, *arguments: Any) -> Any:
    """``function(view, *arguments)``, under a name for the dashboard. Dask does not look into the arguments."""
    token = uuid.uuid4().hex
    call = dask.delayed(_Call(function, arguments), name=f"call-{token}", traverse=False)
    return call(view, dask_key_name=f"{name}-{token}")


def on_patches(step: str, function: Callable[[Patch], Value], patches: Sequence[Patch]) -> list[Value]:
    """The function's value on each of some patches of one view."""
    if not patches:
        return []
    view = shared(patches[0].view)
    return list(computed(step, *(task(step, _on_patch, view, function, patch.key, patch.column) for patch in patches)))


def computed(step: str, *lazy: Any) -> tuple[Any, ...]:
    """``dask.compute``, with a report of the progress."""
    workers = _WORKERS.get() or Workers(getattr(dask.base.get_scheduler(), "__self__", None))
    if workers.client is None:
        return _in_threads(step, lazy, workers)
    from distributed import futures_of, wait

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # that the labels of clouds are large
        persisted = dask.persist(*lazy, scheduler=workers.client.get)
    futures = futures_of(persisted)
    while waiting := [future for future in futures if not future.done()]:
        workers.report(step, len(futures) - len(waiting), len(futures))
        if any(future.status == "error" for future in futures):
            break
        try:
            with workers.client.as_current():
                wait(waiting, REPORT_SECONDS)
        except TimeoutError:
            pass
    workers.client.gather([future for future in futures if future.status == "error"][:1])
    workers.report(step, len(futures), len(futures))
    return dask.compute(*persisted, scheduler=workers.client.get)


def _in_threads(step: str, lazy: tuple[Any, ...], workers: Workers) -> tuple[Any, ...]:
    def report(_key: Any, _value: Any, _graph: Any, state: dict[str, Any], _worker: Any) -> None:
        left = sum(len(state[name]) for name in ("ready", "waiting", "running"))
        workers.report(step, len(state["finished"]), len(state["finished"]) + left)

    threads = workers.threads or min(MOST_THREADS, usable_cores())
    watching = Callback(posttask=report)._callback
    return dask.compute(*lazy, scheduler="threads", num_workers=threads, callbacks=[watching])


def _on_patch(view: View, function: Callable[[Patch], Value], key: int, column: int) -> Value:
    return function(Patch(view, key, column))


class _Call:
    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._function, self._arguments = function, arguments

    def __call__(self, held: "_Held") -> Any:
        return self._function(held.view, *self._arguments)


class _Held:
    def __init__(self, view: View | tuple[View, ...]) -> None:
        self.view = view
