"""What the processes that we start on this machine need to know."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


def usable_cores() -> int:
    """How many this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def same_imports() -> dict[str, str]:
    """Variables that make a new Python import what this one does, and nothing else from the working folder."""
    return {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "PYTHONSAFEPATH": "1"}


@contextmanager
def environment_restored(names: Iterable[str]) -> Iterator[None]:
    """Afterwards, these variables are as they were."""
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None) if value is None else os.environ.update({name: value})
