"""One run at a time on each output.

On one machine the kernel's file lock decides, and it dies with its process. Between machines, and on object stores,
the holder renews a lease; one that has not been renewed for a minute is void. A lease is written only on the
condition that it is still what was last read, so of two runs one fails, and a run learns when it has lost its own.
"""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from typing import IO, Any, Self

import psutil

from hisadask.errors import HisaError
from hisadask.io.store import files
from hisadask.io.store.results import state_folder

RENEW_SECONDS, VOID_SECONDS = 10, 60
SAFE_SHARE = 0.9
"""A run whose lease is this near to being void stops, before another can take over."""
MOST_OPEN_LOCKS = 32
"""Each takes one of the few files that a process may have open. Further ones are held only while a lease is taken."""


def this_process() -> dict[str, Any]:
    """What another process needs in order to tell whether this one lives."""
    return {
        "host": socket.gethostname(),
        "pid": os.getpid(),
        "born": psutil.Process().create_time(),
        "time": time.time(),
    }


def is_alive(holder: dict[str, Any]) -> bool:
    """Whether the process that ``this_process`` described still runs, as far as can be told."""
    if holder["host"] != socket.gethostname():
        return time.time() - holder["time"] < VOID_SECONDS
    try:
        process = psutil.Process(holder["pid"])
        return abs(process.create_time() - holder["born"]) < 2 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _holder_in(lease: bytes | None) -> dict[str, Any] | None:
    """Who wrote a lease. It appears whole or not at all, so a damaged one is what a crash left, and is nobody's."""
    try:
        holder = json.loads(lease or b"")
        times = {key: float(holder[key]) for key in ("born", "time")}
        return {"host": str(holder["host"]), "pid": abs(int(holder["pid"])), **times}
    except (ValueError, KeyError, TypeError):
        return None


class Locks:
    """Holds the locks of some stems in an output folder. If one is lost, ``halt`` is set and ``lost`` says why."""

    def __init__(self, folder: str, stems: list[str]) -> None:
        self._folder, self._stems, self._token = folder, stems, uuid.uuid4().hex
        self._held: dict[str, bytes] = {}
        self._handles: list[IO[bytes]] = []
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._keep, daemon=True)
        self.halt, self.lost = threading.Event(), ""

    def __enter__(self) -> Self:
        try:
            files.make_folder(state_folder(self._folder))
            for stem in self._stems:
                self._take(stem)
                if len(self._handles) > MOST_OPEN_LOCKS:
                    self._handles.pop().close()
        except OSError as error:
            self._release()
            raise HisaError(f"{self._folder}: cannot write here: {error.strerror or error}") from None
        except BaseException:
            self._release()
            raise
        self._renewer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._renewer.join()
        self._release()

    def _lease(self, stem: str) -> str:
        return f"{state_folder(self._folder)}/{stem}.lease"

    def _take(self, stem: str) -> None:
        contested = not files.is_url(self._folder) and not self._lock_file(f"{state_folder(self._folder)}/{stem}.lock")
        before = files.read_if_there(self._lease(stem))
        holder = _holder_in(before)
        if contested or (holder and is_alive(holder)):
            who = f" (process {holder['pid']} on {holder['host']})" if holder else ""
            wait = "" if contested else f"; if it has died, its lock lapses within {VOID_SECONDS} s"
            raise HisaError(f"{self._folder}: another run{who} is working on {stem}{wait}")
        if not self._write(stem, before):
            raise HisaError(f"{self._folder}: another run has just started on {stem}")

    def _write(self, stem: str, before: bytes | None) -> bool:
        lease = json.dumps(this_process() | {"token": self._token}).encode()
        if written := files.write_if_unchanged(self._lease(stem), before, lease):
            self._held[stem] = lease
        return written

    def _lock_file(self, path: str) -> bool:
        self._handles.append(open(path, "ab"))  # noqa: SIM115 (open for as long as the lock is held)
        try:
            import fcntl

            fcntl.flock(self._handles[-1], fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except (ImportError, OSError):  # no file locks here, so the lease alone decides
            pass
        return True

    def _keep(self) -> None:
        """Renew the leases. A request can hang, so another thread makes it, and this one minds the time."""
        while not self.lost and not self._released.wait(RENEW_SECONDS):
            times = {stem: json.loads(lease)["time"] for stem, lease in self._held.items()}
            oldest = min(times, key=times.__getitem__)
            # A process that was suspended gets one chance to find that its leases are still its own.
            deadline = max(times[oldest] + SAFE_SHARE * VOID_SECONDS, time.time() + RENEW_SECONDS)
            renewal = threading.Thread(target=self._renew, daemon=True)
            renewal.start()
            while renewal.is_alive() and time.time() < deadline and not self._released.is_set():
                renewal.join(RENEW_SECONDS / 10)
            if self._released.is_set():
                renewal.join(RENEW_SECONDS)  # or it might write a lease that has just been removed
            elif renewal.is_alive():
                self._lose(oldest, "since it could not be renewed in time; give the same command again to resume")

    def _renew(self) -> None:
        waiting = list(self._held)
        while waiting and not self.lost and not self._released.is_set():
            # Whatever fails is tried again, and only a lease that is seen to be another's is lost. What is there is
            # read first, since a write that seemed to fail may have gone through.
            with contextlib.suppress(Exception):
                now = files.read_if_there(self._lease(waiting[0]))
                if self._token.encode() not in (now or b""):
                    self._lose(waiting[0], "and another run may be working on it")
                elif self._write(waiting[0], now):
                    waiting.pop(0)
                    continue
            self._released.wait(RENEW_SECONDS / 10)

    def _lose(self, stem: str, explanation: str) -> None:
        self.lost = self.lost or f"{self._folder}: the lock on {stem} was lost, {explanation}"
        self.halt.set()

    def _release(self) -> None:
        with contextlib.suppress(OSError):  # leases that cannot be reached lapse
            for stem in self._held:
                if self._token.encode() in (files.read_if_there(self._lease(stem)) or b""):
                    files.remove(self._lease(stem))
        for handle in self._handles:
            handle.close()
