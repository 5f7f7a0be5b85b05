"""Figures of one result: channels, spectra, maps, passes and features."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hisadask.figures.canvas import VELOCITY, canvas, cells_of, depth_limits, limits_of, sky_map
from hisadask.reading.grid import Grid
from hisadask.science import selection

F_TRUE_LEVELS = {0.683: "#e4572e", 0.954: "#f2b705", 0.997: "#17bebb"}
"""One, two and three sigma, as in the paper's last figure."""
MAP_STYLES: dict[str, tuple[str, Any]] = {
    "integrated_absorption": ("magma", depth_limits),
    "peak_delta_t": ("magma", depth_limits),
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
        handles = [Line2D([], [], color=colour, label=f"{level:.3f}") for level, colour in levels.items()]
        axes[1].legend(handles=handles, title="f_true", fontsize=7, title_fontsize=7, loc="upper right")
    return axes


def channel(plane: Any) -> Figure:
    """One channel."""
    figure = canvas(13, 5.2, f"{plane.attrs['name']} at {float(plane.velocity):.2f} km/s")
    draw_channel(figure, cells_of(figure, 1, 3), plane)
    return figure


def spectrum(line: Any) -> Figure:
    """One sight line."""
    line = line[["t_obs", "t_u", "delta_t"]].compute()
    figure = canvas(9, 4.5, f"{line.attrs['name']} at l = {float(line.glon):.3f}°, b = {float(line.glat):.3f}°")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    top.step(line.velocity, line.t_u, where="mid", color="C3", label="unabsorbed")
    top.step(line.velocity, line.t_obs, where="mid", color="k", linewidth=1, label="observed")
    top.set_ylabel("brightness (K)")
    top.legend()
    bottom.fill_between(line.velocity, line.delta_t, step="mid")
    bottom.set(xlabel=VELOCITY, ylabel="ΔT (K)")
    return figure


def maps(data: xr.Dataset) -> Figure:
    """The four maps of the absorption."""
    images, figure = selection.maps_of(data).compute(), canvas(11.5, 9, data.attrs["name"])
    for cell, (name, style) in zip(cells_of(figure, 2, 2), MAP_STYLES.items(), strict=True):
        sky_map(figure, cell, images, images[name], *style, bar="right")
    return figure


def draw_longitude_velocity(figure: Figure, cell: Any, data: xr.Dataset) -> None:
    """The absorption summed across the map, against longitude and velocity."""
    sky = Grid.of_dataset(data).sky
    summed = data.longitude_velocity if "longitude_velocity" in data else data.delta_t.sum("y") * sky.pixel_arcmin()[0]
    values, axes = summed.values, figure.add_subplot(cell)
    if sky.is_separable:
        along, name = np.unwrap(data.glon.values, period=360), "Galactic longitude (deg)"
        axes.xaxis.set_major_formatter(lambda value, _: f"{value % 360:g}")
    else:
        along, name = data.x.values, "x (pixels; longitude is not along the rows)"
    edges = [edge for each in (along, data.velocity.values) for edge in each[[0, -1]] + np.diff(each[:2]) * [-0.5, 0.5]]
    image = axes.imshow(
        values, origin="lower", aspect="auto", extent=tuple(edges), cmap="magma", vmin=depth_limits(values)[0], vmax=0
    )
    axes.set(xlabel=name, ylabel=VELOCITY, ylim=sorted(edges[2:]))
    figure.colorbar(image, ax=axes, label="summed ΔT (K arcmin)", shrink=0.85, aspect=25)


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


def draw_on_off(axes: Any, part: xr.Dataset) -> None:
    """A feature's mean spectra."""
    spectra = selection.on_off_spectra(part)
    for name, label, style in (("t_off", "off", "C0:"), ("t_u", "unabsorbed", "C3-"), ("t_on", "on", "k-")):
        axes.plot(spectra["velocity"], spectra[name], style, label=label, drawstyle="steps-mid", linewidth=1.2)
    axes.set(xlabel=VELOCITY, ylabel="mean brightness (K)")
    axes.legend(fontsize=8)


def surroundings(data: xr.Dataset, row: Any) -> Any:
    """A feature's box with room to see its background."""
    sampling = Grid.of_dataset(data).sampling()
    return selection.cut_out(
        data, row, max(4, int(6 / sampling.pixel_y_arcmin)), max(3, int(12 / sampling.channel_kms))
    )


def feature(data: xr.Dataset, row: Any) -> Figure:
    """A one-page sheet: the feature's central channel, its maps, its spectra and its row."""
    part, figure = (
        surroundings(data, row),
        canvas(12.5, 9.5, f"{row['name']} (label {row['label']} of {data.attrs['name']})"),
    )
    cells = cells_of(figure, 2, 3)
    draw_channel(figure, cells[:3], part.isel(velocity=selection.channel_at(part, row["velocity"])))
    images = selection.maps_of(part)
    sky_map(figure, cells[3], images, images.integrated_absorption, *MAP_STYLES["integrated_absorption"])
    draw_on_off(figure.add_subplot(cells[4]), part)
    lines = []
    for name in (each for each in row.colnames[2:] if not each.endswith(("_min", "_max"))):
        value = (
            f"{row[name]:.{3 if name in ('glon', 'glat') else 2}f}" if row.table[name].dtype.kind == "f" else row[name]
        )
        lines.append(f"{name:<22}{value} {row.table[name].unit or ''}")
    text = figure.add_subplot(cells[5])
    text.text(0, 1, "\n".join(lines), family="monospace", fontsize=8.5, va="top", linespacing=1.7)
    text.set_axis_off()
    return figure


def feature_card(data: xr.Dataset, row: Any) -> Figure:
    """A feature's central channel and its spectra, small."""
    part, figure = surroundings(data, row), canvas(7.6, 3.1)
    cells, plane = figure.add_gridspec(1, 2), part.isel(velocity=selection.channel_at(part, row["velocity"]))
    axes = sky_map(figure, cells[0], plane, plane.t_obs, "gray", label="observed (K)", bar="right")
    if plane.in_feature.any():
        axes.contour(plane.in_feature.values, [0.5], colors="C1", linewidths=0.8)
    draw_on_off(figure.add_subplot(cells[1]), part)
    return figure


def against_truth(data: xr.Dataset, k: int, true_delta_t: np.ndarray) -> Figure:
    """A channel of a model: as observed, the absorption that was put in, and what was recovered."""
    plane = data[["t_obs", "delta_t"]].isel(velocity=k).compute()
    figure = canvas(13, 5.2, f"A model sky at {float(plane.velocity):.1f} km/s")
    cells, limits = figure.add_gridspec(1, 3), depth_limits(true_delta_t)
    sky_map(figure, cells[0], plane, plane.t_obs, "gray")
    sky_map(figure, cells[1], plane, plane.delta_t.copy(data=true_delta_t), "magma", limits, "true ΔT (K)")
    sky_map(figure, cells[2], plane, plane.delta_t, "magma", limits, "recovered ΔT (K)")
    return figure
