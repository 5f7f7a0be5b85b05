"""Figures of one result: channels, spectra, maps and passes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hisadask.io.reading.cube import Cube
from hisadask.io.reading.grid import Grid
from hisadask.outputs.figures.canvas import (
    DEPTHS,
    VELOCITY,
    canvas,
    cells_of,
    depth_limits,
    legend_above,
    limits_of,
    sky_map,
    typeset,
)
from hisadask.outputs.figures.other_line import draw_other_line, draw_other_spectrum
from hisadask.results.maps import longitude_velocity_of, maps_of

F_TRUE_LEVELS = {0.683: "#e4572e", 0.954: "#f2b705", 0.997: "#17bebb"}
"""One, two and three sigma, as in the paper's last figure."""
MAP_STYLES: dict[str, tuple[Any, Any]] = {
    "integrated_absorption": (DEPTHS, depth_limits),
    "peak_delta_t": (DEPTHS, depth_limits),
    "mean_velocity": ("turbo", limits_of),
    "line_width": ("viridis", limits_of),
}


def draw_channel(figure: Figure, cells: Any, plane: Any) -> list[Any]:
    """T_obs, delta_t with f_true contours, and T_U, in three cells."""
    plane = plane[["t_obs", "delta_t", "t_u", "f_true"]].compute()
    limits = limits_of(plane.t_obs.values, 0.2, 99.8)
    panels: Any = ("t_obs", "gray", limits), ("delta_t", "gray", depth_limits), ("t_u", "gray", limits)
    axes = [
        sky_map(figure, cell, plane, plane[name], *style) for cell, (name, *style) in zip(cells, panels, strict=True)
    ]
    rated = np.nan_to_num(plane.f_true.values)
    levels = {level: colour for level, colour in F_TRUE_LEVELS.items() if rated.max() > level}
    if levels and min(rated.shape) > 1:
        axes[1].contour(rated, list(levels), colors=list(levels.values()), linewidths=0.6)
        handles = [
            Line2D([], [], color=colour, label=typeset(f"f_true {level:.3f}")) for level, colour in levels.items()
        ]
        legend_above(axes[1], handles)
    return axes


def channel(plane: Any, other: Cube | None = None) -> Figure:
    """One channel, perhaps with contours of another line."""
    figure = canvas(13, 5.2, f"{plane.attrs['name']} at {float(plane.velocity):.2f} km/s")
    axes = draw_channel(figure, cells_of(figure, 1, 3), plane)
    half_kms = Grid.of_dataset(plane).sampling().channel_kms / 2
    draw_other_line(axes[0], other, plane, float(plane.velocity) - half_kms, float(plane.velocity) + half_kms)
    return figure


def spectrum(line: Any, other: Cube | None = None) -> Figure:
    """One sight line."""
    line = line[["t_obs", "t_u", "delta_t"]].compute()
    figure = canvas(9, 4.5, f"{line.attrs['name']} at l = {float(line.glon):.3f}°, b = {float(line.glat):.3f}°")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    top.step(line.velocity, line.t_u, where="mid", color="C3", label="unabsorbed")
    top.step(line.velocity, line.t_obs, where="mid", color="k", linewidth=1, label="observed")
    top.set_ylabel("brightness (K)")
    legend_above(top)
    if other is not None:
        glon, glat = np.array([[float(line.glon)], [float(line.glat)]])
        draw_other_spectrum(top, other, glon, glat, np.ones(1))
    bottom.fill_between(line.velocity, line.delta_t, step="mid")
    bottom.set(xlabel=VELOCITY, ylabel=typeset("delta_t (K)"))
    return figure


def maps(data: xr.Dataset) -> Figure:
    """The four maps of the absorption."""
    images, figure = maps_of(data).compute(), canvas(11.5, 9, data.attrs["name"])
    for cell, (name, style) in zip(cells_of(figure, 2, 2), MAP_STYLES.items(), strict=True):
        sky_map(figure, cell, images, images[name], *style, bar="right")
    return figure


def draw_longitude_velocity(figure: Figure, cell: Any, data: xr.Dataset) -> None:
    """The absorption summed across the map, against longitude and velocity."""
    sky = Grid.of_dataset(data).sky
    values, axes = longitude_velocity_of(data).values, figure.add_subplot(cell)
    if sky.is_separable:
        along, name = np.unwrap(data.glon.values, period=360), "Galactic longitude (deg)"
        axes.xaxis.set_major_formatter(lambda value, _: f"{value % 360:g}")
    else:
        along, name = data.x.values, "x (pixels; longitude is not along the rows)"
    edges = [edge for each in (along, data.velocity.values) for edge in each[[0, -1]] + np.diff(each[:2]) * [-0.5, 0.5]]
    image = axes.imshow(
        values, origin="lower", aspect="auto", extent=tuple(edges), cmap=DEPTHS, vmin=depth_limits(values)[0], vmax=0
    )
    axes.set(xlabel=name, ylabel=VELOCITY, ylim=sorted(edges[2:]))
    figure.colorbar(image, ax=axes, label=typeset("summed delta_t (K arcmin)"), shrink=0.85, aspect=25)


def longitude_velocity(data: xr.Dataset) -> Figure:
    """The (l, v) map."""
    figure = canvas(10, 4.5, data.attrs["name"])
    draw_longitude_velocity(figure, figure.add_gridspec()[0], data)
    return figure


def passes(by_pass: list[int], name: str) -> Figure:
    """The share of the voxels that each pass found."""
    figure = canvas(5.5, 3.4, name)
    axes, shares = figure.subplots(), 100 * np.array(by_pass) / max(1, sum(by_pass))
    bars = axes.bar([str(number + 1) for number in range(len(by_pass))], shares)
    axes.bar_label(bars, [f"{share:.1f}%\n{count:,}" for share, count in zip(shares, by_pass, strict=True)])
    axes.set(xlabel="pass", ylabel="share of HISA voxels (%)", ylim=(0, 118), yticks=range(0, 101, 25))
    return figure


def against_truth(results: Mapping[str, xr.Dataset], k: int, true_delta_t: np.ndarray) -> Figure:
    """A channel of a model: as observed, the absorption that was put in, and what each result recovered."""
    planes = {name: data[["t_obs", "delta_t"]].isel(velocity=k).compute() for name, data in results.items()}
    plane, count = next(iter(planes.values())), 2 + len(planes)
    figure = canvas(3.3 * count + 0.8, 4.6, f"A model sky at {float(plane.velocity):.1f} km/s")
    cells, limits = figure.add_gridspec(1, count), depth_limits(true_delta_t)
    sky_map(figure, cells[0], plane, plane.t_obs, "gray").set_title("observed")
    depths = {"the truth": plane.delta_t.copy(data=true_delta_t)} | {
        name: each.delta_t for name, each in planes.items()
    }
    for column, (name, depth) in enumerate(depths.items(), 1):
        axes = sky_map(figure, cells[column], plane, depth, DEPTHS, limits, typeset("delta_t (K)"))
        axes.set_title(name)
        axes.coords[1].set_ticklabel_visible(False)
    return figure
