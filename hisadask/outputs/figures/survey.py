"""The overview of a survey."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hisadask.outputs.figures.canvas import MOST_PIXELS, canvas, sky_map
from hisadask.outputs.figures.cubes import MAP_STYLES, draw_longitude_velocity
from hisadask.results.maps import maps_of


def overview(survey: Any) -> Figure:
    """Integrated absorption with the seams between mosaics, and the (l, v) map."""
    ny, nx = survey.mosaic.shape
    height = float(np.clip(12.5 * ny / nx, 0.8, 7)) + 1.5
    figure = canvas(14, height + 3.9, survey.attrs["name"])
    cells = figure.add_gridspec(2, 1, height_ratios=(height, 3.6))
    axes = sky_map(
        figure, cells[0], survey, maps_of(survey).integrated_absorption, *MAP_STYLES["integrated_absorption"]
    )
    step = -(-max(ny, nx) // MOST_PIXELS)
    owner = survey.mosaic[::step, ::step].values
    seam = np.zeros(owner.shape, bool)
    seam[1:] = owner[1:] != owner[:-1]
    seam[:, 1:] |= owner[:, 1:] != owner[:, :-1]
    y, x = np.nonzero(seam)
    axes.plot(x * step, y * step, ".", markersize=1, markeredgewidth=0, color="#d62728", scalex=False, scaley=False)
    draw_longitude_velocity(figure, cells[1], survey)
    return figure
