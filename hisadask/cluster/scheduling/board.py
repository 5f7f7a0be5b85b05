"""The state of a run, as the terminal, the dashboard page and ``hisadask status`` show it."""

import contextlib
import copy
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

from hisadask.errors import HisaError
from hisadask.io.store import files
from hisadask.io.store.lock import is_alive, this_process
from hisadask.io.store.results import state_folder

Snapshot = dict[str, Any]
LOG_NAME = "hisadask.log"


class Board:
    """Gathers news from the mosaics' threads. ``publish`` passes it on, and keeps it in the folder, if any."""

    def __init__(self, folder: str | None, name: str, watchers: Sequence[Callable[[Snapshot], None]] = ()) -> None:
        self._folder, self._name, self._watchers = folder, name, list(watchers)
        self._lock, self._started = threading.Lock(), time.time()
        self._mosaics: dict[str, dict[str, Any]] = {}
        self._events: list[tuple[str, bool]] = []
        self._logged, self._voxels_done = 0, 0.0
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
        """Change a mosaic's entry. Progress counts as throughput only if it was ``worked`` for."""
        with self._lock:
            entry = self._mosaics[stem]
            self._voxels_done += worked * (news.get("fraction", 0) - entry["fraction"]) * entry["voxels"]
            entry.update(news)

    def log(self, line: str, *, detail: bool = False) -> None:
        """Add a line to the log. The terminal shows ``detail`` only if asked to."""
        with self._lock:
            self._events.append((line if line.isprintable() else line.encode("unicode_escape").decode(), detail))

    def publish(self, state: str = "running") -> None:
        """Tell the watchers, and write the status and the log."""
        with self._lock:
            mosaics, events = copy.deepcopy(list(self._mosaics.values())), self._events[self._logged :]
            self._logged, seconds = len(self._events), time.time() - self._started
        left = sum((1 - each["fraction"]) * each["voxels"] for each in mosaics if each["state"] != "failed")
        rate = self._voxels_done / max(seconds, 1e-9)
        snapshot: Snapshot = {"folder": self._folder, "state": state, "process": this_process(), "seconds": seconds}
        snapshot |= {"threads": self.threads, "voxels_per_second": rate, "mosaics": mosaics}
        snapshot["seconds_left"] = left / rate if rate and state == "running" else None
        for watcher in self._watchers:
            watcher(snapshot | {"events": events})
        if self._folder is None:
            return
        with contextlib.suppress(OSError):  # a full disk is reported by the tasks that meet it
            snapshot["mosaics"] = [{key: each[key] for key in each if key != "picture"} for each in mosaics]
            files.write_json(f"{state_folder(self._folder)}/{self._name}.status", snapshot)
            if events:
                stamp = time.strftime("%Y-%m-%d %H:%M:%S")
                files.append(f"{self._folder}/{LOG_NAME}", "".join(f"{stamp} {line}\n" for line, _ in events))


def read_status(path: files.Location) -> Snapshot:
    """The latest news of every mosaic in an output folder. A run that died shows as interrupted."""
    folder = files.resolve(path)
    names = [name for name in files.names_in(state_folder(folder)) if name.endswith(".status")]
    runs = sorted(
        (files.read_json(f"{state_folder(folder)}/{name}") for name in names), key=lambda run: run["process"]["time"]
    )
    if not runs:
        raise HisaError(f"{path}: {'no run has written here' if files.exists(folder) else 'no such folder'}")
    mosaics = {}
    for run in runs:
        if run["state"] == "running" and not is_alive(run["process"]):
            run.update(state="interrupted", seconds_left=None)
        for mosaic in run["mosaics"]:
            if run["state"] != "running" and mosaic["state"] == "running":
                mosaic["state"] = "interrupted"
            mosaics[mosaic["stem"]] = mosaic
    latest = next((run for run in runs if run["state"] == "running"), runs[-1])
    return latest | {"folder": folder, "mosaics": list(mosaics.values())}
