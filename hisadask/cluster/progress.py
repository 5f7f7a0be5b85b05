"""Showing a run's snapshots in the terminal, and passing them to the scheduler."""

import contextlib
import math
import sys
import time
import urllib.request
import uuid
from typing import Any, Self

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from hisadask.cluster.status_text import gains, overview, stage_of

METADATA_KEY = "hisadask"
COLOURS = {"finished": "green", "failed": "red", "interrupted": "yellow", "running": "cyan", "waiting": "dim"}


def status_table(snapshot: dict[str, Any], states: tuple[str, ...] = tuple(COLOURS)) -> Group:
    """The mosaics in the given states, and a line on the whole run."""
    table = Table(box=None, pad_edge=False)
    is_search = any(mosaic["voxels"] for mosaic in snapshot["mosaics"])
    for heading in ("Mosaic", "State", "Stage", "", "Voxels by pass" if is_search else ""):
        table.add_column(heading, overflow="fold")
    for mosaic in (each for each in snapshot["mosaics"] if each["state"] in states):
        bar = ProgressBar(total=1, completed=mosaic["fraction"], width=12)
        state = Text(mosaic["state"], COLOURS[mosaic["state"]])
        table.add_row(Text(mosaic["stem"]), state, stage_of(mosaic), bar, gains(mosaic["found"]))
    return Group(table, Text(overview(snapshot))) if is_search or snapshot.get("merge") else Group(table)


class Display:
    """Prints the log as it grows. A terminal also gets live bars."""

    def __init__(self, verbose: bool = False, stderr: bool = False) -> None:
        self._verbose = verbose
        self._console = Console(stderr=stderr, highlight=False, soft_wrap=False, force_jupyter=False)
        self._live = None
        if (sys.stderr if stderr else sys.stdout).isatty():
            self._live = Live(console=self._console, auto_refresh=False, transient=True, redirect_stdout=not stderr)

    def __enter__(self) -> Self:
        if self._live:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()

    def __call__(self, snapshot: dict[str, Any]) -> None:
        for line, is_detail in snapshot["events"]:
            if self._verbose or not is_detail:
                self._console.print(Text(line), soft_wrap=True)
        if self._live and snapshot["mosaics"]:
            self._live.update(status_table(snapshot, ("running",)), refresh=True)


class Relay:
    """Leaves each snapshot in the scheduler's metadata, where the HISA page finds it."""

    def __init__(self) -> None:
        self.client: Any = None
        self._key = uuid.uuid4().hex

    def __call__(self, snapshot: dict[str, Any]) -> None:
        if self.client is not None and self.client.status == "running":
            with contextlib.suppress(OSError):  # a lost scheduler is reported by the runner
                message = self.client.scheduler.set_metadata
                self.client.sync(
                    message, keys=[METADATA_KEY, self._key], value=snapshot | {"events": []}, callback_timeout=2
                )

    def linger(self) -> None:
        """If a browser is watching a scheduler of ours, give it time to fetch the last snapshot."""
        scheduler = getattr(getattr(self.client, "cluster", None), "scheduler", None)
        if time.monotonic() - getattr(scheduler, "hisa_page_read", -math.inf) < 3:
            time.sleep(1.5)


def dashboard_lines(client: Any, started_here: bool) -> list[str]:
    """Where to watch. A scheduler that we did not start is asked whether it has the HISA page."""
    try:
        link = client.dashboard_link
    except (KeyError, AttributeError):
        link = ""
    if not link:
        return ["The scheduler has no dashboard; hisadask status DIR shows the progress."]
    page = f"{link.removesuffix('/status')}/hisa"
    if started_here or _answers(page):
        return [f"Dashboard: {link}", f"HISA page: {page}"]
    return [
        f"Dashboard: {link}",
        "No HISA page was found on this scheduler. To have one, start it with --preload hisadask.cluster.page; "
        "hisadask status DIR shows the same from disk.",
    ]


def _answers(url: str) -> bool:
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=3) as reply:
            return b"hisadask" in reply.read()
    except (OSError, ValueError):
        return False
