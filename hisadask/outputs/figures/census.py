"""Figures of a census."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from astropy.table import Table
from matplotlib.figure import Figure

from hisadask.outputs.figures.canvas import VELOCITY, canvas, legend_above, typeset
from hisadask.science.assumptions import GasAssumptions
from hisadask.science.gas_maps import distribution, gas_maps

AXES = {"glon": "Galactic longitude (deg)", "glat": "Galactic latitude (deg)", "velocity": VELOCITY}
PROPERTIES = {"area": "area (arcmin2)", "line_fwhm": r"line width $\Delta v$ (km/s)"}
MASS, WIDTH = {"mass": r"HI mass ($M_\odot$)"}, {"delta_theta": r"angular width $\Delta\theta$ (arcmin)"}
OF_GAS = {"optical_depth": r"peak optical depth $\tau$, at most 5", "column_density": "HI column (cm-2)"}


def census(data: xr.Dataset, shares: Table, catalog: Table) -> Figure:
    """The shares with HISA along each axis, and the distributions of the features and of their gas."""
    assumptions = GasAssumptions.of(catalog.meta)
    of_gas = distribution(gas_maps(data, catalog, is_lazy=False)) if assumptions else None
    panel_rows = 3 if assumptions else 2
    figure = canvas(12, 0.6 + 3 * panel_rows, f"A census of {data.attrs['name']}")
    panels = figure.subplots(panel_rows, 3)
    for axes, (name, label) in zip(panels[0], AXES.items(), strict=True):
        rows = shares[shares["axis"] == name]
        edges = np.append(rows["low"], rows["high"][-1])
        for kind in ("voxel", "sight_line")[: 1 if name == "velocity" else 2]:
            axes.stairs(
                100 * rows[f"{kind}_share"].data, edges, baseline=None, label=f"bright {kind.replace('_', ' ')}s"
            )
        axes.set(
            xlabel=label,
            ylabel="share with HISA (%)",
            ylim=(0, None),
            xlim=edges[[0, -1]][:: -1 if name == "glon" else 1],
        )
        legend_above(axes)
    panels[0, 0].xaxis.set_major_formatter(lambda value, _: f"{value % 360:g}")

    for axes, (name, label) in zip(panels[1], (PROPERTIES | (MASS if assumptions else WIDTH)).items(), strict=True):
        _histogram(axes, np.asarray(catalog[name], float), typeset(label), is_wide=name != "line_fwhm")
    if of_gas is not None:
        figure.supxlabel(textwrap.fill(str(assumptions), 190), fontsize=8, parse_math=False)
        for axes, (name, label) in zip(panels[2], OF_GAS.items(), strict=False):
            rows = of_gas[of_gas["quantity"] == name]
            axes.bar(rows["low"], rows["sight_lines"], rows["high"] - rows["low"], align="edge", color="0.55")
            axes.set(xlabel=typeset(label), ylabel="sight lines", xscale="log" if len(rows) else "linear")
        _histogram(panels[2, 2], np.asarray(catalog["t_spin"]), "spin temperature $T_s$ (K)", is_wide=False)
    for axes in (each for each in panels.flat if each.get_xscale() == "log"):  # whole decades, so that labels have room
        low, high = np.log10(axes.get_xlim())
        axes.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))
        axes.tick_params(which="minor", labelbottom=False)
    return figure


def _histogram(axes: Any, values: np.ndarray, label: str, is_wide: bool) -> None:
    values = values[values > 0]
    if len(values):
        edges = (np.geomspace if is_wide else np.linspace)(0.9 * values.min(), 1.1 * values.max(), 21)
        axes.hist(values, edges, color="0.55")
        axes.set_xscale("log" if is_wide else "linear")
    axes.set(xlabel=label, ylabel="features")
