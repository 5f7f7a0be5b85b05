"""A cube of another line, such as CO, drawn on a figure of the HI."""

from typing import Any

import numpy as np
import xarray as xr

from hisadask.io.reading.cube import Cube
from hisadask.io.reading.grid import Grid
from hisadask.science.other_line import mean_spectrum, on_grid

COLOUR = "#00a651"


def contour_levels(image: np.ndarray) -> list[float]:
    """A quarter, half and three quarters of the peak, but none that the map's negative values show to be noise."""
    known = image[np.isfinite(image)]
    if min(image.shape) < 2 or not (known > 0).any():
        return []
    noise = np.sqrt(np.mean(known[known < 0] ** 2)) if (known < 0).any() else 0.0
    return [float(level) for level in known.max() * np.array([0.25, 0.5, 0.75]) if level > max(3 * noise, known.min())]


def draw_other_line(axes: Any, other: Cube | None, data: xr.Dataset, low_kms: float, high_kms: float) -> None:
    """Contours of its integral between two velocities, on a map of ``data``'s grid. The title gives the levels."""
    if other is None:
        return
    image = on_grid(other, Grid.of_dataset(data), low_kms, high_kms)
    if levels := contour_levels(image):
        axes.contour(image, levels, colors=COLOUR, linewidths=0.9)
    absent = "no emission here" if np.isfinite(image).any() else "does not cover this"
    said = f"{', '.join(f'{level:.3g}' for level in levels)} K km/s" if levels else absent
    axes.set_title(f"{other.stem[:28]}: {said}", color=COLOUR, fontsize=8, loc="right", parse_math=False)


def draw_other_spectrum(axes: Any, other: Cube, glon: np.ndarray, glat: np.ndarray, weight: np.ndarray) -> None:
    """Its mean spectrum over some sight lines, against a second axis."""
    limits, twin = axes.get_xlim(), axes.twinx()
    twin.step(other.grid.velocity, mean_spectrum(glon, glat, weight, other), where="mid", color=COLOUR, linewidth=1)
    twin.set_ylabel(f"{other.stem[:28]} (K)", color=COLOUR, parse_math=False)
    axes.set_xlim(limits)
