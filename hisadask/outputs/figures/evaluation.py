"""Figures of an evaluation: the counterparts of the paper's count, fraction and drift figures."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize, TwoSlopeNorm
from matplotlib.figure import Figure

from hisadask.outputs.figures.canvas import BLANK_COLOUR, canvas, typeset

LABELS = {"delta_t": r"$\Delta T$ (K)", "t_u": "$T_U$ (K)", "delta_theta": r"$\Delta\theta$ (arcmin)"}
LABELS["delta_v"] = typeset(r"$\Delta v$ (km/s)")
PAIRS = (("delta_t", "t_u"), ("delta_t", "delta_theta"), ("delta_t", "delta_v"), ("delta_v", "delta_theta"))
WELL_FOUND = {"delta_t": -26.0, "t_u": 91.0, "delta_theta": 8.2, "delta_v": 2.2}
FLECK = {"delta_t": -11.0, "t_u": 91.0, "delta_theta": 1.2, "delta_v": 1.7}


def counts(histograms: Any, observed: Any = None) -> Figure:
    """Projections of the input and the found voxels, and of ``observed`` ones from ``ds.hisa.histogram``."""
    rows = {"put in": histograms.n_in, "found": histograms.n_out} | (
        {} if observed is None else {"observed": observed.n_out}
    )
    return _projections(rows, histograms.attrs["name"])


def observed_counts(observed: Any, name: str) -> Figure:
    """Those of ``ds.hisa.histogram`` alone."""
    return _projections({"observed": observed.n_out}, name)


def _rows_of_planes(count: int, title: str, *, share: bool) -> tuple[Figure, list[list[Any]]]:
    """Rows of four panels and a colour bar. Their places are fixed, since a layout engine would triple the time."""
    width, height = 13, 3 * count + 0.4
    figure = canvas(width, height)
    figure.set_layout_engine("none")
    figure.suptitle(title, y=1 - 0.08 / height, parse_math=False)
    margins = {"left": 0.75 / width, "right": 1 - 1.15 / width, "bottom": 0.55 / height, "top": 1 - 0.45 / height}
    shared: Any = "col" if share else False
    panels = figure.subplots(
        count, 4, sharex=shared, sharey=shared, squeeze=False, gridspec_kw=margins | {"wspace": 0.35, "hspace": 0.26}
    )
    boxes = (row[-1].get_position() for row in panels)
    bars = [figure.add_axes((box.x1 + 0.18 / width, box.y0, 0.14 / width, box.height)) for box in boxes]
    return figure, [[*row, bar] for row, bar in zip(panels, bars, strict=True)]


def _projections(rows: dict[str, Any], name: str) -> Figure:
    figure, panels = _rows_of_planes(len(rows), f"Voxel counts: {name}", share=True)
    norm = LogNorm(1, max(10, int(next(iter(rows.values())).sum()) / 30))
    for (*axes, bar), (title, cube) in zip(panels, rows.items(), strict=True):
        for panel, pair in zip(axes, PAIRS, strict=True):
            projected = cube.sum([name for name in LABELS if name not in pair])
            image = _plane(panel, projected.where(projected > 0), pair, "Greys", norm, [1e3, 1e4, 1e5, 1e6], "white")
        figure.colorbar(image, cax=bar, label=f"voxels {title}")
    return figure


def fractions(histograms: Any) -> Figure:
    """Slices of f_det and f_true, through the crosses."""
    style = "viridis", Normalize(0, 1), [0.1, 0.3, 0.5, 0.7, 0.9]
    return _slices(
        histograms,
        "Completeness and reliability",
        [("f_det", "f_det", WELL_FOUND, *style), ("f_true", "f_true", FLECK, *style)],
    )


def drifts(histograms: Any) -> Figure:
    """Slices of the drifts, out minus in. That of T_U is minus that of delta_t."""
    rows = [
        (
            f"drift_{name}",
            f"drift of {LABELS[name]}",
            WELL_FOUND,
            "RdBu_r",
            TwoSlopeNorm(0, low, high),
            np.arange(low, high + 1, step),
        )
        for name, low, high, step in (("delta_t", -10, 10, 5), ("delta_theta", -50, 10, 10), ("delta_v", -12, 2, 2))
    ]
    return _slices(histograms, "Drifts", rows)


def comparison(table: Any) -> Figure:
    """Completeness against reliability, for each parameter set."""
    figure = canvas(11, 4.6 + 0.1 * len(table), "Parameter sets on the same models")
    panels = (
        ("f_det", "f_true_deep", "f_det: deep, bright, wide and narrow-lined", "f_true: found below -20 K"),
        ("f_det_visible", "f_true", "f_det: all below -20 K on 80 K or more", "f_true: all that was found"),
    )
    for axes, (x, y, x_label, y_label) in zip(figure.subplots(1, 2), panels, strict=True):
        marks = [
            axes.plot(row[x], row[y], "osD^v<>PX*"[i // 10 % 10], color=f"C{i % 10}")[0] for i, row in enumerate(table)
        ]
        axes.set(xlabel=typeset(x_label), ylabel=typeset(y_label))
        axes.grid(alpha=0.3)
    legend = figure.legend(
        marks, [f" {name}" for name in table["set"]], loc="outside lower center", ncols=min(3, len(table))
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _slices(histograms: Any, title: str, rows: list[Any]) -> Figure:
    figure, panels = _rows_of_planes(len(rows), f"{title}: {histograms.attrs['name']} (beige is empty)", share=False)
    for (*axes, bar), (name, label, through, colours, norm, levels) in zip(panels, rows, strict=True):
        for panel, pair in zip(axes, PAIRS, strict=True):
            plane = histograms[name].sel(
                {key: value for key, value in through.items() if key not in pair}, method="nearest"
            )
            image = _plane(panel, plane, pair, colours, norm, levels, BLANK_COLOUR)
            panel.plot(through[pair[0]], through[pair[1]], "+", color="C1", markersize=10)
        figure.colorbar(image, cax=bar, label=typeset(label))
    return figure


def _plane(axes: Any, plane: Any, pair: tuple[str, str], colours: str, norm: Normalize, levels: Any, empty: str) -> Any:
    x, y, values = plane[pair[0]].values, plane[pair[1]].values, plane.transpose(*pair[::-1]).values
    if not values.size:  # no voxel was found
        x, y, values = np.zeros(1), np.zeros(1), np.full((1, 1), np.nan)
    image = axes.pcolormesh(x, y, values, cmap=colormaps[colours].with_extremes(bad=empty), norm=norm)
    crossed = [level for level in levels if (values < level).any() and (values > level).any()]
    if crossed and min(values.shape) > 1:
        axes.contour(x, y, values, crossed, colors="k", linewidths=0.5)
    axes.set(xlabel=LABELS[pair[0]], ylabel=LABELS[pair[1]])
    return image
