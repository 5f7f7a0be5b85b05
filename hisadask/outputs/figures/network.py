"""What the network made of one voxel and its surroundings."""

import textwrap
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from hisadask.outputs.figures.canvas import VELOCITY, canvas, limits_of, sky_map, typeset

SHOWN_KMS = 35.0


def why(data: xr.Dataset, explanation: Any) -> Figure:
    """Draw what ``ds.hisa.explain`` returned for the deep method."""
    (k, y, x), (rows, columns), image = explanation.index, explanation.box, explanation.image
    least, figure = (explanation.config.deep.min_chance, canvas(13, 8.6))
    figure.suptitle(typeset(textwrap.fill(str(explanation).replace("\n", ". "), 120)))
    cells, plane = figure.add_gridspec(3, 3, height_ratios=(4, 2, 1.3)), data.isel(velocity=k, y=rows, x=columns)
    panels: Any = (
        (image.t_obs, "gray", limits_of, "observed (K)"),
        (image.chance, "viridis", (0, 1), "chance of absorption"),
        (image.chance * image.depth_k, "magma_r", limits_of, "chance, times depth (K)"),
    )
    for column, (values, *style) in enumerate(panels):
        axes = sky_map(figure, cells[0, column], plane, plane.t_obs.copy(data=values), *style)
        axes.plot(x - columns.start, y - rows.start, "c+", markersize=12)

    velocity, spectrum = data.velocity.values, explanation.spectrum
    shown, top = abs(velocity - velocity[k]) <= SHOWN_KMS, figure.add_subplot(cells[1, :])
    restored = spectrum.t_obs + spectrum.depth_k * (spectrum.chance >= least)
    top.step(velocity[shown], restored[shown], "C3", where="mid", label="absorption filled in")
    top.step(velocity[shown], spectrum.t_obs[shown], "k", where="mid", linewidth=1, label="observed")
    bottom = figure.add_subplot(cells[2, :], sharex=top)
    bottom.step(velocity[shown], spectrum.chance[shown], "k", where="mid", label="network")
    bottom.axhline(least, color="C3", linestyle="--", label="threshold")
    top.set(ylabel="brightness (K)")
    bottom.set(xlabel=VELOCITY, ylabel="chance", ylim=(-0.03, 1.03))
    for axes in (top, bottom):
        axes.axvline(velocity[k], color="0.5", linewidth=0.6)
        axes.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    return figure
