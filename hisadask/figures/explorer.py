"""An interactive look at a result: slide through the channels, click for a spectrum, and jump to a feature."""

from typing import Any

import numpy as np
from astropy.table import Table
from bokeh.events import RangesUpdate, Tap
from bokeh.models import ColorBar, ColumnDataSource, LinearColorMapper, Range1d, Span
from bokeh.palettes import Greys256
from bokeh.plotting import figure
from contourpy import contour_generator
from matplotlib.colors import to_hex

from hisadask.errors import HisaError
from hisadask.figures import other_line
from hisadask.figures.canvas import DEPTHS, limits_of
from hisadask.reading.cube import Cube
from hisadask.reading.grid import Grid
from hisadask.science import parts
from hisadask.science.other_line import on_grid

SCREEN_PIXELS, MOST_NAMES = 512, 4


class Explorer:
    """Reads only the part of one channel that is in view, and the one spectrum that is chosen.

    ``channel``, ``least_p_real`` and ``table`` are its widgets.
    """

    def __init__(self, data: Any, catalog: Table, other: Cube | None = None) -> None:
        try:
            import panel
        except ImportError:
            raise HisaError("the explorer needs Panel, in hisadask[notebooks]") from None
        panel.extension(inline=True)
        self._data, self._sky = data[["t_obs", "t_u", "delta_t", "label"]], Grid.of_dataset(data).sky
        self._catalog, self._other = catalog[np.argsort(catalog["integrated_absorption"])], other
        nv, ny, nx = data.t_obs.shape
        separable = self._sky.is_separable
        self._axes = (
            [data.glat.values, np.unwrap(data.glon.values, period=360)] if separable else [np.arange(ny), np.arange(nx)]
        )
        self._view = slice(0, ny), slice(0, nx)
        self.images, self.spectrum, self._mark = ColumnDataSource(), ColumnDataSource(), ColumnDataSource()
        self.outlines, self.names, self.contours = ColumnDataSource(), ColumnDataSource(), ColumnDataSource()
        self._brightness = LinearColorMapper(palette=Greys256, nan_color="tan")
        self._ranges = [Range1d(*self._edges(axis, view)) for axis, view in enumerate(self._view)]
        depths = LinearColorMapper(palette=[to_hex(DEPTHS(level)) for level in range(DEPTHS.N)], low=-40, high=0)
        maps = [self._map("t_obs", "Observed (K)", self._brightness), self._map("delta_t", "Absorption (K)", depths)]
        self._title, self._lines, self._cursor = maps[0].title, *self._spectrum_plot()

        self.channel = panel.widgets.IntSlider(name="Channel", start=0, end=max(1, nv - 1), value=nv // 2, width=600)
        self.least_p_real = panel.widgets.FloatSlider(name="Least chance real", start=0, end=1, step=0.05, width=240)
        self.table = panel.widgets.Select(
            name="Features, strongest first", size=6, width=880, styles={"font-family": "monospace"}
        )
        self._list()
        if len(self._catalog):
            self.jump(int(self._catalog["label"][0]), zoom=False)
        else:
            self.pick(ny // 2, nx // 2)
        self._show()
        self.channel.param.watch(lambda _: self._show(), "value")
        self.least_p_real.param.watch(self._cut, "value")
        self.table.param.watch(lambda event: self.jump(event.new) if event.new else None, "value")

        self._panes = [panel.pane.Bokeh(each) for each in (*maps, self._lines)]
        controls = panel.Row(self.channel, self.least_p_real)
        self.layout = panel.Column(controls, panel.Row(*self._panes[:2]), self._panes[2], self.table)

    def pick(self, y: int, x: int) -> None:
        """Show the spectrum of one pixel."""
        line = self._data.isel(y=y, x=x).compute(scheduler="synchronous")
        self.spectrum.data = {name: line[name].values for name in ("velocity", "t_obs", "t_u", "delta_t")}
        self._mark.data = {"x": [self._axes[1][x]], "y": [self._axes[0][y]]}
        self._lines.title.text = "l = {:.3f}°, b = {:.3f}°".format(*self._sky.galactic(y, x))
        self._push()

    def jump(self, key: int | str, zoom: bool = True) -> None:
        """Go to the deepest voxel of a feature's central channel, by label or name."""
        row = parts.find_row(self._catalog, key)
        box, k = parts.pixel_box(self._data, Table(row), 20), parts.channel_at(self._data, row["velocity"])
        plane = self._data.isel(box | {"velocity": k}).compute(scheduler="synchronous")
        y, x = np.unravel_index(np.where(plane.label == row["label"], plane.delta_t, 0).argmin(), plane.label.shape)
        if zoom:
            self._view = box["y"], box["x"]
            for axis, limits in enumerate(self._ranges):
                limits.start, limits.end = self._edges(axis, self._view[axis])
        self.pick(box["y"].start + int(y), box["x"].start + int(x))
        self.channel.value = k
        self._show()

    def __panel__(self) -> Any:
        return self.layout

    def _repr_mimebundle_(self, **options: Any) -> Any:
        return self.layout._repr_mimebundle_(**options)

    def _map(self, name: str, title: str, colours: LinearColorMapper) -> Any:
        tools = "pan,wheel_zoom,box_zoom,reset"
        plot: Any = figure(
            title=title,
            x_range=self._ranges[1],
            y_range=self._ranges[0],
            frame_width=330,
            frame_height=330,
            tools=tools,
        )
        plot.image(name, source=self.images, x="x", y="y", dw="dw", dh="dh", color_mapper=colours)
        if name == "t_obs":
            plot.multi_line("xs", "ys", source=self.outlines, color="darkorange")
        else:
            plot.text(
                "x",
                "y",
                "text",
                source=self.names,
                text_font_size="8pt",
                text_align="center",
                background_fill_color="white",
                background_fill_alpha=0.7,
            )
        plot.multi_line("xs", "ys", source=self.contours, color=other_line.COLOUR)
        plot.scatter("x", "y", source=self._mark, marker="cross", size=16, color="red")
        plot.add_layout(ColorBar(color_mapper=colours, width=12), "right")
        galactic = "Galactic longitude (deg)", "Galactic latitude (deg)"
        plot.xaxis.axis_label, plot.yaxis.axis_label = (
            galactic if self._sky.is_separable else ("x (pixels)", "y (pixels)")
        )
        plot.on_event(Tap, lambda event: self.pick(self._index(0, event.y), self._index(1, event.x)))
        plot.on_event(RangesUpdate, self._zoom)
        return plot

    def _spectrum_plot(self) -> tuple[Any, Span]:
        plot: Any = figure(
            title=" ", frame_width=700, frame_height=140, x_axis_label="velocity (km/s)", y_axis_label="brightness (K)"
        )
        for name, colour, label in (("t_u", "firebrick", "unabsorbed"), ("t_obs", "black", "observed")):
            plot.step("velocity", name, source=self.spectrum, mode="center", color=colour, legend_label=label)
        plot.add_layout(plot.legend[0], "right")
        plot.add_layout(cursor := Span(dimension="height", line_color="steelblue"))
        return plot, cursor

    def _kept(self) -> Table:
        return self._catalog[np.nan_to_num(self._catalog["p_real"].data) >= np.float32(self.least_p_real.value)]

    def _cut(self, _: Any) -> None:
        self._list()
        self._show()

    def _list(self) -> None:
        form = (
            "{name}: v = {velocity:.1f} km/s, chance real {p_real:.2f}, {n_voxels:,} voxels, peak {peak_delta_t:.0f} K"
        )
        self.table.options = {"": 0} | {form.format(**dict(row)): int(row["label"]) for row in self._kept()[:500]}

    def _show(self) -> None:
        step = -(-max(each.stop - each.start for each in self._view) // SCREEN_PIXELS)
        rows, columns = (slice(each.start, each.stop, step) for each in self._view)
        plane = self._data[["t_obs", "delta_t", "label"]].isel(velocity=self.channel.value, y=rows, x=columns)
        plane, kept = plane.compute(scheduler="synchronous"), self._kept()
        is_shown = np.isin(plane.label, kept["label"]) if self.least_p_real.value else plane.label.values > 0
        images = {"t_obs": plane.t_obs.values, "delta_t": np.where(is_shown, plane.delta_t, 0)}

        (y0, y1), (x0, x1) = (self._edges(axis, view) for axis, view in enumerate(self._view))
        rising = slice(None, None, 1 if y1 > y0 else -1), slice(None, None, 1 if x1 > x0 else -1)  # as Bokeh wants
        place: dict[str, Any] = {"x": [min(x0, x1)], "y": [min(y0, y1)], "dw": [abs(x1 - x0)], "dh": [abs(y1 - y0)]}
        self.images.data = {name: [image[rising]] for name, image in images.items()} | place
        self._brightness.low, self._brightness.high = limits_of(images["t_obs"])
        self._cursor.location = velocity = float(plane.velocity)
        self._title.text = f"Observed (K) at {velocity:.2f} km/s"

        y, x = self._axes[0][rows], self._axes[1][columns]
        self.outlines.data = _lines(x, y, is_shown.astype(float), [0.5])
        named = kept[np.isin(kept["label"], plane.label)][:MOST_NAMES]
        places = [np.nonzero(plane.label.values == label) for label in named["label"]]
        self.names.data = {
            "x": [np.clip(x[at[1]].mean(), *np.quantile(x, [0.25, 0.75])) for at in places],
            "y": [y[at[0]].mean() for at in places],
            "text": [f"{row['name']} ({row['p_real']:.2f})" for row in named],
        }
        other = (
            np.zeros((0, 0))
            if self._other is None
            else on_grid(self._other, Grid.of_dataset(plane), velocity - 1, velocity + 1)
        )
        self.contours.data = _lines(x, y, other, other_line.contour_levels(other))
        self._push()

    def _push(self) -> None:
        """A notebook sends a change in a Bokeh model to the browser only when told to."""
        from panel.io import push_notebook

        push_notebook(*getattr(self, "_panes", ()))

    def _zoom(self, event: Any) -> None:
        ends = (event.y0, event.y1), (event.x0, event.x1)
        spans = (sorted(self._index(axis, end) for end in pair) for axis, pair in enumerate(ends))
        rows, columns = (slice(low, high + 1) for low, high in spans)
        self._view = rows, columns
        self._show()

    def _index(self, axis: int, value: float) -> int:
        return int(abs(self._axes[axis] - value).argmin())

    def _edges(self, axis: int, view: slice) -> tuple[float, float]:
        values = self._axes[axis]
        half = (values[1] - values[0]) / 2
        return float(values[view.start] - half), float(values[view.stop - 1] + half)


def _lines(x: np.ndarray, y: np.ndarray, image: np.ndarray, levels: list[float]) -> dict[str, Any]:
    """Contours as the columns of a Bokeh ``multi_line``."""
    if min(image.shape) < 2:
        return {"xs": [], "ys": []}
    generator = contour_generator(x, y, np.ma.masked_invalid(image), line_type="Separate")
    lines = [np.asarray(line) for level in levels for line in generator.lines(level)]
    return {"xs": [line[:, 0] for line in lines], "ys": [line[:, 1] for line in lines]}
