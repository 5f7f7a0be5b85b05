"""Figures of features: one on a sheet or a card, and the strongest over the emission."""

from typing import Any

import numpy as np
import xarray as xr
from astropy.table import Table
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from hisadask.io.reading.cube import Cube
from hisadask.io.reading.grid import Grid
from hisadask.measurement import flags
from hisadask.outputs.figures.canvas import (
    VELOCITY,
    canvas,
    cells_of,
    depth_limits,
    legend_above,
    sky_map,
    thinned,
    typeset,
)
from hisadask.outputs.figures.cubes import MAP_STYLES, draw_channel
from hisadask.outputs.figures.other_line import draw_other_line, draw_other_spectrum
from hisadask.results import parts
from hisadask.results.maps import maps_of
from hisadask.results.patches.computing import on_patches
from hisadask.results.spectra import LineSpectrum, line_spectra, patches_of
from hisadask.science.other_line import Footprints, footprints

NAMED, EMISSION_CHANNELS = 8, 12
OVER_GREY = ListedColormap(colormaps["plasma"](np.linspace(0.25, 1, 256)))
SHEET = {
    "glon": ("$l$", "position_error", 3),
    "glat": ("$b$", "position_error", 3),
    "velocity": ("$v$", "velocity_error", 2),
    "n_voxels": ("voxels", "", 0),
    "area": ("area", "", 1),
    "peak_delta_t": ("deepest delta_t", "", 1),
    "line_depth": ("line depth", "line_depth_error", 1),
    "line_fwhm": (r"line width $\Delta v$", "line_fwhm_error", 2),
    "delta_theta": (r"$\Delta\theta$", "", 1),
    "size": ("size", "", 1),
    "elongation": ("elongation", "", 1),
    "velocity_gradient": ("gradient", "", 2),
    "mean_t_u": ("mean T_U", "", 1),
    "integrated_absorption": ("integral", "integrated_absorption_error", 0),
    "reliability": ("mean f_true", "", 2),
    "p_real": ("p_real", "", 2),
}
"""The columns on a feature's sheet: each one's symbol, error and decimals."""


def doubts(row: Any) -> str:
    """Whether something other than its own edge ends a feature, and its other flags, in words."""
    causes = [words.removeprefix("cut by ") for name, words in flags.TRUNCATIONS.items() if row[name]]
    others = [words for words in flags.raised_in([row["flags"]]) if words not in flags.TRUNCATIONS.values()]
    return flags.SEPARATOR.join([f"truncated by {' and '.join(causes)}" if causes else "not truncated", *others])


def surroundings(data: xr.Dataset, row: Any) -> Any:
    """A feature's box with room to see its background."""
    sampling = Grid.of_dataset(data).sampling()
    return parts.cut_out(data, row, max(4, int(6 / sampling.pixel_y_arcmin)), max(3, int(12 / sampling.channel_kms)))


def draw_line(axes: Any, spectrum: LineSpectrum) -> None:
    """A feature's mean spectra, and the fit to them if it is sound."""
    velocity = spectrum.velocity
    axes.plot(velocity, spectrum.off, "C0:", label="off", drawstyle="steps-mid", linewidth=1.2)
    axes.plot(velocity, spectrum.on, "k-", label="on", drawstyle="steps-mid", linewidth=1.2)
    if np.isfinite(spectrum.fitted).any():
        axes.plot(velocity, spectrum.unabsorbed, "C3--", label="unabsorbed", linewidth=1)
        axes.plot(velocity, spectrum.fitted, "C3-", label="fit", linewidth=1.2)
    axes.set(xlabel=VELOCITY, ylabel="mean brightness (K)")
    legend_above(axes)


def feature(data: xr.Dataset, row: Any, other: Cube | None = None) -> Figure:
    """A one-page sheet: the feature's central channel, its maps, its spectra and its measurements."""
    part = surroundings(data, row)
    figure = canvas(12.5, 9.5, f"{row['name']} (label {row['label']} of {data.attrs['name']}): {doubts(row)}")
    cells, images, rows = cells_of(figure, 2, 3), maps_of(part), Table(row)
    draw_channel(figure, cells[:3], part.isel(velocity=parts.channel_at(part, row["velocity"])))
    on_sky = sky_map(figure, cells[3], images, images.integrated_absorption, *MAP_STYLES["integrated_absorption"])
    draw_line(spectra := figure.add_subplot(cells[4]), line_spectra(data, rows)[int(row["label"])])
    if other is not None:
        draw_other_line(on_sky, other, part, row["velocity"] - row["delta_v"], row["velocity"] + row["delta_v"])
        prints = Footprints.joined(on_patches("footprints", footprints, patches_of(data, rows)))
        draw_other_spectrum(spectra, other, prints.glon, prints.glat, prints.weight)

    text = figure.add_subplot(cells[5])
    text.set_axis_off()
    for line, name in enumerate(name for name in SHEET if np.isfinite(row[name])):
        height = 0.97 - line / len(SHEET)
        text.text(0.03, height, typeset(SHEET[name][0]), fontsize=9)
        text.text(0.36, height, typeset(_with_error_and_unit(row, name)), fontsize=9)
    return figure


def _with_error_and_unit(row: Any, name: str) -> str:
    _, error_name, decimals = SHEET[name]
    error = row[error_name] if error_name else np.nan
    if error_name == "position_error":
        error /= 60
    spread = f" ± {error:.{decimals}f}" if np.isfinite(error) else ""
    unit = str(row.table[name].unit or "").replace("km / s", "km/s").replace("km / (arcmin s)", "km/s per arcmin")
    return f"{row[name]:.{decimals}f}{spread} {unit}"


def feature_card(data: xr.Dataset, row: Any, spectrum: LineSpectrum) -> Figure:
    """A feature's central channel and its line, small."""
    part, figure = surroundings(data, row), canvas(7.6, 3.1)
    plane = part[["t_obs", "label"]].isel(velocity=parts.channel_at(part, row["velocity"]))
    cells, plane = figure.add_gridspec(1, 2), plane.compute(scheduler="synchronous")
    axes = sky_map(figure, cells[0], plane, plane.t_obs, "gray", label="observed (K)", bar="right")
    if (is_inside := plane.label.values == row["label"]).any() and min(is_inside.shape) > 1:
        axes.contour(is_inside, [0.5], colors="C1", linewidths=0.8)
    draw_line(figure.add_subplot(cells[1]), spectrum)
    return figure


def draw_over_emission(figure: Figure, cell: Any, data: xr.Dataset, catalog: Table) -> Any:
    """The integrated absorption in colour, over the mean emission at its velocities in grey, with some names."""
    strongest, sky = catalog[np.argsort(catalog["integrated_absorption"])[:NAMED]], Grid.of_dataset(data).sky
    middle_kms = strongest["velocity"][0] if len(strongest) else np.median(data.velocity)
    channels = np.sort(np.argsort(abs(data.velocity.values - middle_kms))[:EMISSION_CHANNELS])
    band = data.t_obs.isel(velocity=slice(channels[0], channels[-1] + 1))
    label = typeset(f"emission, {band.velocity.values.min():.0f} to {band.velocity.values.max():.0f} km/s (K)")
    axes = sky_map(figure, cell, data, band.mean("velocity", skipna=False), "gray", label=label)

    absorption, _ = thinned(maps_of(data).integrated_absorption)
    scale, image = Normalize(*depth_limits(absorption)), axes.images[0]
    colours = OVER_GREY(scale(absorption))
    colours[..., 3] = np.clip(np.nan_to_num(absorption) / (0.15 * depth_limits(absorption)[0]), 0, 1) * 0.85
    axes.imshow(colours, origin="lower", extent=image.get_extent(), aspect=axes.get_aspect())
    figure.colorbar(
        ScalarMappable(scale, OVER_GREY), ax=axes, label=typeset("absorption (K km/s)"), shrink=0.85, aspect=25
    )

    taken: list[np.ndarray] = []
    for row in strongest:
        y, x = place = np.array(sky.pixel(row["glon"], row["glat"]), float)
        if all((abs(place - other) > np.multiply(sky.shape, (0.05, 0.35))).any() for other in taken):
            taken.append(place)
            side = "left" if x < 0.2 * sky.shape[1] else "right" if x > 0.8 * sky.shape[1] else "center"
            box = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1.5}
            axes.text(x, y, row["name"], fontsize=8, ha=side, va="center", bbox=box, parse_math=False)
    return axes


def over_emission(data: xr.Dataset, catalog: Table, other: Cube | None = None) -> Figure:
    """The absorption over the emission, perhaps with contours of another line over the features' velocities."""
    figure = canvas(9, 8.6, data.attrs["name"])
    axes = draw_over_emission(figure, figure.add_gridspec()[0], data, catalog)
    if len(catalog):
        draw_other_line(axes, other, data, catalog["velocity_min"].min(), catalog["velocity_max"].max())
    return figure
