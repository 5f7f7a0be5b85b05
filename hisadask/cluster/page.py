"""The HISA page of the Dask dashboard.

A scheduler that is started with ``--preload hisadask.cluster.page`` serves it at ``/hisa``.
"""

import contextlib
import time
from typing import Any

import jinja2
from tornado.web import Application, RequestHandler

from hisadask.cluster import status_text
from hisadask.cluster.progress import METADATA_KEY
from hisadask.cluster.scheduling.board import as_it_is_now

WIDTH, MOST_HEIGHT, MARGIN = 1100, 360, 44
TEMPLATES = jinja2.Environment(loader=jinja2.PackageLoader("hisadask.cluster", "."), autoescape=True)


def sky_picture(mosaics: list[dict[str, Any]]) -> dict[str, Any] | None:
    """Outlines, labels and ticks in the coordinates of the picture, with longitude rising to the left."""
    placed = [mosaic for mosaic in mosaics if mosaic["outline"]]
    if not placed:
        return None
    longitudes = sorted(lon for mosaic in placed for lon, _ in mosaic["outline"])
    start = max(
        zip(longitudes, longitudes[-1:] + longitudes, strict=False), key=lambda pair: (pair[0] - pair[1]) % 360
    )[0]
    span = max((lon - start) % 360 for lon in longitudes)
    low, high = (pick(lat for mosaic in placed for _, lat in mosaic["outline"]) for pick in (min, max))
    scale = min((WIDTH - 2 * MARGIN) / max(span, 1e-6), MOST_HEIGHT / max(high - low, 1e-6))
    names = _short_names([mosaic["stem"] for mosaic in placed])

    def placed_at(lon: float, lat: float) -> tuple[float, float]:
        return MARGIN + (span - ((lon - start + 1) % 360 - 1)) * scale, 8 + (high - lat) * scale

    shapes = []
    for mosaic, name in zip(placed, names, strict=True):
        points, matrix = [placed_at(*point) for point in mosaic["outline"]], []
        if mosaic.get("picture"):
            (x0, y0), *corners = (placed_at(*corner) for corner in mosaic["picture"]["corners"])
            matrix = [step for x, y in corners for step in (x - x0, y - y0)] + [x0, y0]
        x, y = (sum(each) / len(points) for each in zip(*points, strict=True))
        shapes.append(
            {
                "points": " ".join(f"{a:.1f},{b:.1f}" for a, b in points),
                "matrix": " ".join(f"{each:.1f}" for each in matrix),
                "x": x,
                "y": y,
                "name": name[-14:],
                "mosaic": mosaic,
            }
        )
    count = max(1, int(span * scale / 110))
    ticks = [
        (MARGIN + span * scale * (1 - i / count), f"{(start + span * i / count) % 360:.1f}°") for i in range(count + 1)
    ]
    bottom = 8 + (high - low) * scale
    sides = [(16, f"{high:+.1f}°"), (bottom, f"{low:+.1f}°")]
    return {"shapes": shapes, "ticks": ticks, "sides": sides, "bottom": bottom, "width": WIDTH}


def render(runs: list[dict[str, Any]], *, whole: bool = True) -> str:
    """The page, or just the part that is refreshed, for some snapshots."""
    runs = sorted(map(as_it_is_now, runs), key=lambda run: -run["process"]["time"] + run["seconds"])
    return TEMPLATES.get_template("page.html").render(
        runs=runs, whole=whole, sky_picture=sky_picture, status_text=status_text
    )


class Page(RequestHandler):
    """Serves the page from the snapshots that clients leave with the scheduler."""

    def initialize(self, server: Any) -> None:
        self.server = server

    def get(self, part: str | None) -> None:
        self.server.hisa_page_read = time.monotonic()
        self.write(render(list(self.server.get_metadata([METADATA_KEY], {}).values()), whole=not part))


def dask_setup(scheduler: Any) -> None:
    """Add the page to a running scheduler, and a link to it in the dashboard's menu."""
    scheduler.http_application.add_application(Application([(r"/hisa(/part)?", Page, {"server": scheduler})]))
    with contextlib.suppress(ImportError, TypeError):  # the menu is not public, and older releases keep it otherwise
        from distributed.dashboard.scheduler import template_variables

        template_variables(scheduler)["pages"].append("hisa")


def _short_names(stems: list[str]) -> list[str]:
    """Names without the words that all of them share."""
    words = [stem.split("_") for stem in stems]
    common = set.intersection(*map(set, words)) if len(stems) > 1 else set()
    return ["_".join(word for word in each if word not in common) or "_".join(each) for each in words]
