"""How fast work gets done, and so how long the rest will take.

Time is counted from the first task, and in thread-seconds, so neither a wait in a queue nor a slow start with few
workers counts against the rate.
"""

from bisect import bisect_left
from typing import NamedTuple

LEAST_SHARE, LEAST_SECONDS = 0.08, 2.0
"""A rate is known once it has been measured on this share of the work, and for this long."""
WARM_UP_SHARE = 0.25
"""This first part of what is done is left out, since new workers load their modules and kernels in it."""


class _Moment(NamedTuple):
    seconds: float
    thread_seconds: float
    work: float


class Pace:
    """Is told from time to time how much is done, in any unit, and by how many threads."""

    def __init__(self) -> None:
        self._now = _Moment(0.0, 0.0, 0.0)
        self._history = [self._now]
        self._threads = 0
        self._steady_since = self._now

    def note(self, seconds: float, work: float, threads: int) -> None:
        """``seconds`` and ``work`` count from the first task."""
        thread_seconds = self._now.thread_seconds + (self._threads or threads) * (seconds - self._now.seconds)
        self._now = _Moment(seconds, thread_seconds, work)
        if work > self._history[-1].work:
            self._history.append(self._now)
        if threads != self._threads:
            self._threads, self._steady_since = threads, self._now

    def seconds_for(self, work_left: float) -> float | None:
        """With the threads that there are now; None if that is not known."""
        now = self._now
        enough = LEAST_SHARE * (now.work + work_left)
        if not self._threads or not now.work or now.work < enough or now.seconds < LEAST_SECONDS:
            return None
        warm = bisect_left(self._history, WARM_UP_SHARE * now.work, key=lambda moment: moment.work)
        start = self._history[min(warm, len(self._history) - 2)]
        # Twice the threads are seldom twice as fast, so what today's have done is the better guide.
        if self._steady_since.seconds > start.seconds and now.work - self._steady_since.work >= enough:
            start = self._steady_since
        return work_left * (now.thread_seconds - start.thread_seconds) / (now.work - start.work) / self._threads
