"""What every figure shares: a canvas that needs no screen, and maps on WCS axes."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from astropy.wcs import WCS
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.figure import Figure

from hisadask.errors import HisaError
from hisadask.io.reading.grid import Grid
from hisadask.io.store import files

VELOCITY = "velocity (km s$^{-1}$)"
SYMBOLS = {
    "delta_t": r"$\Delta T$",
    "T_obs": r"$T_\mathrm{obs}$",
    "T_U": "$T_U$",
    "T_crit": r"$T_\mathrm{crit}$",
    "sigma_pos": r"$\sigma_\mathrm{pos}$",
    "sigma_obs": r"$\sigma_\mathrm{obs}$",
    "sigma_fit": r"$\sigma_\mathrm{fit}$",
    "f_true": r"$f_\mathrm{true}$",
    "f_det": r"$f_\mathrm{det}$",
    "p_real": r"$p_\mathrm{real}$",
    "km/s": "km s$^{-1}$",
    "km s-1": "km s$^{-1}$",
    "arcmin2": "arcmin$^2$",
    "cm-2": "cm$^{-2}$",
    ">=": "≥",
}
BLANK_COLOUR = "#d9d2c5"
MOST_PIXELS = 2048
DEPTHS = ListedColormap(np.vstack([colormaps["YlGnBu_r"](np.linspace(0, 0.8, 255)), [1, 1, 1, 1]]))
"""For absorption: white where there is none, and dark where it is deep."""
FORMATS = (".png", ".pdf", ".svg", ".eps")
UNDATED = {"CreationDate": None}
"""So that a PDF that is written again has the same bytes."""


class Canvas(Figure):
    """A Figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def canvas(width: float, height: float, title: str = "") -> Canvas:
    """An empty figure, in inches. The title is plain text, whatever signs it holds."""
    figure = Canvas((width, height), dpi=100, layout="constrained")
    if title:
        figure.suptitle(title, parse_math=False)
    return figure


def cells_of(figure: Figure, rows: int, columns: int) -> list[Any]:
    """The cells of a grid of panels, row by row."""
    grid = figure.add_gridspec(rows, columns)
    return [grid[index] for index in range(rows * columns)]


def typeset(text: str) -> str:
    """One of our own phrases, with its symbols set as mathematics.

    >>> typeset("T_U >= 70 K")
    '$T_U$ ≥ 70 K'
    """
    return re.sub("|".join(map(re.escape, SYMBOLS)), lambda found: SYMBOLS[found[0]], text)


def legend_above(axes: Any, handles: Any = None, columns: int = 4) -> None:
    """A legend over a panel's top edge, where it covers no data."""
    axes.legend(
        handles=handles,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        fontsize=8,
        frameon=False,
        borderaxespad=0.1,
        columnspacing=1.2,
    )


def label_of(variable: Any) -> str:
    """A variable's meaning and unit."""
    unit = variable.attrs.get("units")
    return typeset(f"{variable.attrs.get('long_name', variable.name)}{f' ({unit})' if unit else ''}")


def limits_of(values: np.ndarray, low: float = 0.5, high: float = 99.5) -> tuple[float, float]:
    """Percentiles of the finite values, never equal."""
    finite = values[np.isfinite(values)]
    bottom, top = np.percentile(finite, [low, high]) if finite.size else (0.0, 1.0)
    return float(bottom), float(top if top > bottom else bottom + 1)


def depth_limits(values: np.ndarray) -> tuple[float, float]:
    """Limits for absorption, which is 0 in most pixels."""
    absorbed = values[values < 0]
    return float(np.percentile(absorbed, 1)) if absorbed.size else -1.0, 0.0


def thinned(variable: Any) -> tuple[np.ndarray, int]:
    """A map with at most ``MOST_PIXELS`` a side, by block means, and the side of a block."""
    step = -(-max(variable.shape) // MOST_PIXELS)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.asarray(variable.coarsen(y=step, x=step, boundary="pad").mean() if step > 1 else variable), step


def sky_map(
    figure: Figure,
    cell: Any,
    data: xr.Dataset,
    variable: Any,
    colours: str | Colormap,
    limits: Any = limits_of,
    label: str = "",
    bar: str = "bottom",
) -> Any:
    """Draw a map of ``data``'s grid, with its colour bar. ``limits`` are two numbers, or a function that finds them."""
    sky, (values, step) = Grid.of_dataset(data).sky, thinned(variable)
    axes = figure.add_subplot(cell, projection=WCS(Grid.of_dataset(data).header(2), fix=False))
    low, high = limits(values) if callable(limits) else limits
    extent = (-0.5, values.shape[1] * step - 0.5, -0.5, values.shape[0] * step - 0.5)
    palette, aspect = (
        (colormaps[colours] if isinstance(colours, str) else colours).with_extremes(bad=BLANK_COLOUR),
        np.divide(*sky.pixel_arcmin()),
    )
    image = axes.imshow(
        values,
        origin="lower",
        cmap=palette,
        vmin=low,
        vmax=high,
        extent=extent,
        aspect=aspect,
        interpolation_stage="rgba",
    )
    names = ("Galactic longitude", "Galactic latitude") if sky.is_galactic else ("Right ascension", "Declination")
    for coordinate, name in zip(axes.coords, names, strict=True):
        coordinate.set_axislabel(name)
        coordinate.set_ticks(number=4)
        coordinate.set_ticklabel(exclude_overlapping=True)
        if sky.is_galactic:
            coordinate.set_format_unit("deg", decimal=True)
    if bar:
        figure.colorbar(image, ax=axes, location=bar, label=label or label_of(variable), shrink=0.85, aspect=25)
    return axes


def save(figure: Figure, path: files.Location, overwrite: bool = False) -> Path:
    """Write a figure in the format that its name ends in."""
    path = Path(path)
    if path.suffix.lower() not in FORMATS:
        raise HisaError(f"{path}: the name of a figure must end in one of {', '.join(FORMATS)}")
    if path.exists() and not overwrite:
        raise HisaError(f"{path} exists; choose another name, or replace it with --overwrite")
    path.parent.mkdir(parents=True, exist_ok=True)
    with files.replacing(path) as partial:
        kind = path.suffix[1:].lower()
        figure.savefig(partial, format=kind, metadata=UNDATED if kind == "pdf" else None)
    return path
