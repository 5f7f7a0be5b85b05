"""The state of a run, as the terminal, the dashboard page and ``hisadask status`` show it."""

import contextlib
import copy
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

from hisadask.cluster.scheduling.pace import Pace
from hisadask.errors import HisaError
from hisadask.io.store import files
from hisadask.io.store.lock import is_alive, this_process
from hisadask.io.store.results import state_folder

Snapshot = dict[str, Any]
LOG_NAME = "hisadask.log"
MERGE_COST = 0.08
"""Merging a voxel takes about this share of the time of searching it."""


class Board:
    """Gathers news from the mosaics' threads. ``publish`` passes it on, and keeps it in the folder, if any."""

    def __init__(
        self,
        folder: str | None,
        name: str,
        watchers: Sequence[Callable[[Snapshot], None]] = (),
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._folder, self._name, self._watchers, self._clock = folder, name, list(watchers), clock
        self._lock, self._pace = threading.Lock(), Pace()
        self._first_task_at: float | None = None
        self._mosaics: dict[str, dict[str, Any]] = {}
        self._merge: dict[str, Any] | None = None
        self._events: list[tuple[str, bool]] = []
        self._logged, self._voxels_done = 0, 0.0
        self._worked_on: set[str] = set()
        self.threads = 0

    def __len__(self) -> int:
        return len(self._mosaics)

    def watch(self, watcher: Callable[[Snapshot], None]) -> None:
        """Show one more watcher each snapshot."""
        self._watchers.append(watcher)

    def add(self, stem: str, voxels: int = 0, outline: Sequence[Sequence[float]] = (), passes: int = 0) -> None:
        """Announce a mosaic, with the (l, b) of its outline."""
        self._mosaics[stem] = {"stem": stem, "state": "waiting", "stage": "", "pass_number": 0, "passes": passes}
        self._mosaics[stem] |= {"done": 0, "tasks": 0, "fraction": 0.0, "found": [], "error": ""}
        self._mosaics[stem] |= {"voxels": voxels, "outline": outline}

    def update(self, stem: str, *, worked: bool = False, **news: Any) -> None:
        """Change a mosaic's entry. Progress counts as throughput only from when it was first ``worked`` for."""
        with self._lock:
            entry = self._mosaics[stem]
            if worked:
                self._worked_on.add(stem)
            if stem in self._worked_on:  # with the passes that turn out not to be needed
                self._voxels_done += (news.get("fraction", entry["fraction"]) - entry["fraction"]) * entry["voxels"]
            entry.update(news)
            self._start_clock(entry)

    def update_merge(self, **news: Any) -> None:
        """Announce that the mosaics will be merged, or change the entry of that."""
        with self._lock:
            self._merge = (self._merge or {"state": "waiting", "done": 0, "tasks": 0}) | news
            self._start_clock(self._merge)

    def _start_clock(self, entry: dict[str, Any]) -> None:
        if self._first_task_at is None and entry["state"] == "running":
            self._first_task_at = self._clock()

    def log(self, line: str, *, detail: bool = False) -> None:
        """Add a line to the log. The terminal shows ``detail`` only if asked to."""
        with self._lock:
            self._events.append((line if line.isprintable() else line.encode("unicode_escape").decode(), detail))

    def publish(self, state: str = "running", cause: str = "") -> None:
        """Tell the watchers, and write the status and the log. ``cause`` says why a run has stopped."""
        with self._lock:
            mosaics, events = copy.deepcopy(list(self._mosaics.values())), self._events[self._logged :]
            self._logged = len(self._events)
            seconds = 0.0 if self._first_task_at is None else self._clock() - self._first_task_at
            merge = copy.copy(self._merge)
            seconds_left = self._seconds_left(seconds)
        snapshot: Snapshot = {"folder": self._folder, "state": state, "process": this_process(), "seconds": seconds}
        rate = self._voxels_done / seconds if seconds else 0.0
        snapshot |= {"threads": self.threads, "voxels_per_second": rate, "mosaics": mosaics}
        snapshot |= {"seconds_left": seconds_left, "merge": merge, "cause": cause}
        snapshot = _as_stopped(snapshot) if state != "running" else snapshot
        for watcher in self._watchers:
            watcher(snapshot | {"events": events})
        if self._folder is None:
            return
        with contextlib.suppress(OSError):  # a full disk is reported by the tasks that meet it
            snapshot["mosaics"] = [{key: each[key] for key in each if key != "picture"} for each in snapshot["mosaics"]]
            files.write_json(f"{state_folder(self._folder)}/{self._name}.status", snapshot)
            if events:
                stamp = time.strftime("%Y-%m-%d %H:%M:%S")
                files.append(f"{self._folder}/{LOG_NAME}", "".join(f"{stamp} {line}\n" for line, _ in events))

    def _seconds_left(self, seconds: float) -> float | None:
        sound = [mosaic for mosaic in self._mosaics.values() if mosaic["state"] != "failed"]
        done = self._voxels_done
        left = sum((1 - mosaic["fraction"]) * mosaic["voxels"] for mosaic in sound)
        if self._merge and self._merge["state"] != "finished":
            whole = MERGE_COST * sum(mosaic["voxels"] for mosaic in sound)
            merged = whole * self._merge["done"] / max(1, self._merge["tasks"])
            done, left = done + merged, left + whole - merged
        self._pace.note(seconds, done, self.threads)
        return self._pace.seconds_for(left)


def as_it_is_now(run: Snapshot) -> Snapshot:
    """A snapshot that was left some time ago. If its run has died since, it shows as interrupted."""
    has_died = run["state"] == "running" and not is_alive(run["process"])
    run = run | {"state": "interrupted"} if has_died else run
    return run if run["state"] == "running" else _as_stopped(run)


def _as_stopped(run: Snapshot) -> Snapshot:
    """Nothing is running in a run that has ended."""

    def stopped(entry: dict[str, Any]) -> dict[str, Any]:
        state = "failed" if run["state"] == "failed" else "interrupted"
        return entry | {"state": state} if entry["state"] == "running" else entry

    merge = run.get("merge") and stopped(run["merge"])
    return run | {"seconds_left": None, "mosaics": list(map(stopped, run["mosaics"])), "merge": merge}


def read_status(path: files.Location) -> Snapshot:
    """The latest news of every mosaic in an output folder. A run that died shows as interrupted."""
    folder = files.resolve(path)
    names = [name for name in files.names_in(state_folder(folder)) if name.endswith(".status")]
    runs = sorted(
        (files.read_json(f"{state_folder(folder)}/{name}") for name in names), key=lambda run: run["process"]["time"]
    )
    if not runs:
        raise HisaError(f"{path}: {'no run has written here' if files.exists(folder) else 'no such folder'}")
    runs = [as_it_is_now(run) for run in runs]
    mosaics = {mosaic["stem"]: mosaic for run in runs for mosaic in run["mosaics"]}
    latest = next((run for run in runs if run["state"] == "running"), runs[-1])
    return latest | {"folder": folder, "mosaics": list(mosaics.values())}
