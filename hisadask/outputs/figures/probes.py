"""The sheets of a probe's spectra. A page is one panel with many plots drawn on it, which is ten times quicker."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Row, Table
from matplotlib import rc_context
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from hisadask.io.store import files
from hisadask.outputs.figures.canvas import UNDATED
from hisadask.science.places import OnAndOff

COLUMNS, ROWS, PAGE_INCHES = 4, 6, (8.3, 11.7)
FRAME = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)])
CORNER, SIZE = np.array([0.13, 0.12]), np.array([0.82, 0.56])
"""Of a plot in its cell."""
VERDICT_COLOURS = {"near": "#1a7f37", "far": "#0550ae", "undecided": "#57606a"}
STYLES = {"frame": ("0.7", 0.4), "off": ("C0", 0.7), "on": ("k", 0.8), "fit": ("C3", 0.7)}


def write_sheets(path: Path, table: Table, probed: Sequence[OnAndOff | None], title: str) -> None:
    """A PDF with the spectra of every row that is covered."""
    shown = [(row, place) for row, place in zip(table, probed, strict=True) if row["covered"] and place]
    is_plain = all(name.isascii() for name in [title, *table["name"].tolist()])
    fonts = rc_context({"pdf.use14corefonts": is_plain})  # they need no drawing
    with files.replacing(path) as partial, fonts, PdfPages(partial, metadata=UNDATED) as pages:
        for first in range(0, max(1, len(shown)), COLUMNS * ROWS):
            pages.savefig(sheet(shown[first : first + COLUMNS * ROWS], title))


def sheet(shown: Sequence[tuple[Row, OnAndOff]], title: str) -> Figure:
    """One page. Brightness is in K, and the grey line marks the given velocity."""
    figure = Figure(PAGE_INCHES)
    axes = figure.add_axes((0.03, 0.02, 0.94, 0.93), xlim=(0, COLUMNS), ylim=(0, ROWS))
    axes.set_axis_off()
    legend = "Black: the circle. Blue: the ring round it. Red: the fit. Axes are in km/s (LSR) and K."
    figure.text(
        0.03,
        0.965,
        f"Probes of {title}. {legend if shown else 'No position is covered.'}",
        fontsize=8,
        parse_math=False,
    )

    def write(place: np.ndarray, text: str, **style: Any) -> None:
        axes.text(place[0], place[1], text, fontsize=6, parse_math=False, **style)

    curves: dict[str, list[np.ndarray]] = {name: [] for name in STYLES}
    for cell, (row, place) in enumerate(shown):
        corner = CORNER + np.array([cell % COLUMNS, ROWS - 1 - cell // COLUMNS])
        spectra = {"off": place.line.off, "on": place.line.on, "fit": place.line.fitted}
        low, high = np.floor(np.nanmin([*spectra.values()]) - 2), np.ceil(np.nanmax([*spectra.values()]) + 2)
        left, right = place.velocity.min(), place.velocity.max()
        for name, spectrum in spectra.items():
            scaled = np.column_stack([(place.velocity - left) / (right - left), (spectrum - low) / (high - low)])
            curves[name].append(corner + SIZE * scaled)
        middle = -left / (right - left)
        curves["frame"] += [corner + SIZE * FRAME, corner + SIZE * [(middle, 0), (middle, 1)]]

        for along in (0.8 * left, 0, 0.8 * right):
            write(
                corner + SIZE * ((along - left) / (right - left), -0.1), f"{row['velocity'] + along:.0f}", ha="center"
            )
        for height, brightness in ((0, low), (0.94, high)):
            write(corner + SIZE * (-0.02, height), f"{brightness:.0f}", ha="right")
        verdict = f"{row['verdict']}: {row['depth']:.1f} \N{PLUS-MINUS SIGN} {row['depth_error']:.1f} K"
        said = "\n".join([row["name"][:32], verdict, textwrap.shorten(row["reason"], 46, placeholder=" ...")])
        write(corner + SIZE * (0, 1.06), said, color=VERDICT_COLOURS[row["verdict"]])
    for name, (colour, width) in STYLES.items():
        axes.add_collection(LineCollection(curves[name], colors=colour, linewidths=width), autolim=False)
    return figure
