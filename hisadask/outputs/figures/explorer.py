"""An interactive look at a result: slide through the channels, click for a spectrum, and jump to a feature."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from astropy.table import Table
from bokeh.events import RangesUpdate, Tap
from bokeh.models import BoxZoomTool, ColorBar, ColumnDataSource, LinearColorMapper, Range1d, Span, WheelZoomTool
from bokeh.palettes import Greys256
from bokeh.plotting import figure
from contourpy import contour_generator
from matplotlib.colors import to_hex

from hisadask.errors import HisaError
from hisadask.io.reading.cube import Cube
from hisadask.io.reading.grid import Grid
from hisadask.outputs.figures import other_line
from hisadask.outputs.figures.canvas import DEPTHS, limits_of
from hisadask.outputs.figures.vetting_panel import VettingPanel
from hisadask.results import parts
from hisadask.results.names import rows_meant
from hisadask.results.vetting import usual_file
from hisadask.science.other_line import on_grid

SCREEN_PIXELS, MOST_NAMES = 512, 4
FRAME = 204, 204
"""A map's height and width on the screen. With the list beside them, both fit a notebook at 1366 x 768."""


class Explorer:
    """Reads only the part of one channel that is in view, and the one spectrum that is chosen.

    ``channel``, ``least_p_real`` and ``table`` are its widgets, and ``vetting`` has those for marking.
    """

    def __init__(self, data: Any, catalog: Table, other: Cube | None = None, marks: Any = None) -> None:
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
        self._ranges = [Range1d(*limits) for limits in self._limits()]
        depths = LinearColorMapper(palette=[to_hex(DEPTHS(level)) for level in range(DEPTHS.N)], low=-40, high=0)
        maps = [self._map("t_obs", "Observed (K)", self._brightness), self._map("delta_t", "Absorption (K)", depths)]
        self._title, self._lines, self._cursor = maps[0].title, *self._spectrum_plot()

        self.channel = panel.widgets.IntSlider(name="Channel", start=0, end=max(1, nv - 1), value=nv // 2, width=340)
        self.least_p_real = panel.widgets.FloatSlider(name="Least chance real", start=0, end=1, step=0.05, width=180)
        self.busy = panel.indicators.LoadingSpinner(value=False, size=24, color="primary", margin=(12, 4))
        self.vetting = VettingPanel(
            data, self._catalog, usual_file(data) if marks is None else os.fspath(marks), self._place_of
        )
        self.table = self.vetting.table
        self.vetting.show(self._kept(), int(self._catalog["label"][0]) if len(self._catalog) else 0)
        if len(self._catalog):
            self.jump(self.table.value, zoom=False)
        else:
            self.pick(ny // 2, nx // 2)
        self._show()
        self.channel.param.watch(lambda _: self._show(), "value")
        self.least_p_real.param.watch(self._cut, "value")
        self.vetting.note_drawn(self.table.value)
        self.table.param.watch(lambda event: self._follow(event.new), "value")

        self._panes = [panel.pane.Bokeh(each, margin=0) for each in (*maps, self._lines)]
        controls = panel.Row(self.channel, self.least_p_real, self.busy)
        self.layout = panel.Row(
            panel.Column(controls, panel.Row(*self._panes[:2]), self._panes[2]), self.vetting.layout
        )

    def pick(self, y: int, x: int) -> None:
        """Show the spectrum of one pixel."""
        with self._working():
            line = self._data.isel(y=y, x=x).compute(scheduler="synchronous")
        self.spectrum.data = {name: line[name].values for name in ("velocity", "t_obs", "t_u", "delta_t")}
        self._mark.data = {"x": [self._axes[1][x]], "y": [self._axes[0][y]]}
        self._lines.title.text = "l = {:.3f}°, b = {:.3f}°".format(*self._sky.galactic(y, x))
        self._push()

    def jump(self, key: int | str, zoom: bool = True) -> None:
        """Go to the deepest voxel of a feature's central channel, by label or name."""
        row = self._catalog[rows_meant(self._catalog, [key])[0]]
        box, (k, y, x) = parts.pixel_box(self._data, Table(row), 20), self._deepest(row)
        if zoom:
            self._view = self._squared(box["y"], box["x"])
            for axis, (start, end) in zip(self._ranges, self._limits(), strict=True):
                axis.update(start=start, end=end)
        self.pick(y, x)
        self.channel.value = k
        self._show()

    def _follow(self, label: int) -> None:
        """On a server, figures may change only under the document's lock, which a widget's callback need not hold."""
        import panel

        def draw() -> None:
            if label:
                self.jump(label)
            self.vetting.note_drawn(label)

        document = panel.state.curdoc
        if document is not None and document.session_context is not None:
            document.add_next_tick_callback(draw)
        else:
            draw()

    def __panel__(self) -> Any:
        return self.layout

    def _repr_mimebundle_(self, **options: Any) -> Any:
        return self.layout._repr_mimebundle_(**options)

    def _map(self, name: str, title: str, colours: LinearColorMapper) -> Any:
        tools = ["pan", WheelZoomTool(zoom_on_axis=False), BoxZoomTool(match_aspect=True), "reset"]
        plot: Any = figure(
            title=title,
            x_range=self._ranges[1],
            y_range=self._ranges[0],
            frame_width=FRAME[1],
            frame_height=FRAME[0],
            tools=tools,
            toolbar_location="right" if name == "delta_t" else None,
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
        plot.yaxis.visible = name == "t_obs"
        plot.xaxis.ticker.desired_num_ticks = 4
        plot.on_event(Tap, lambda event: self.pick(self._index(0, event.y), self._index(1, event.x)))
        plot.on_event(RangesUpdate, self._zoom)
        return plot

    def _spectrum_plot(self) -> tuple[Any, Span]:
        plot: Any = figure(
            title=" ",
            frame_width=2 * FRAME[1] + 30,
            frame_height=105,
            x_axis_label="velocity (km/s)",
            y_axis_label="brightness (K)",
        )
        for name, colour, label in (("t_u", "firebrick", "unabsorbed"), ("t_obs", "black", "observed")):
            plot.step("velocity", name, source=self.spectrum, mode="center", color=colour, legend_label=label)
        plot.toolbar_location = None
        plot.add_layout(plot.legend[0], "right")
        plot.add_layout(cursor := Span(dimension="height", line_color="steelblue"))
        return plot, cursor

    def _kept(self) -> Table:
        return self._catalog[np.nan_to_num(self._catalog["p_real"].data) >= np.float32(self.least_p_real.value)]

    def _cut(self, _: Any) -> None:
        self.vetting.show(self._kept())
        self._show()

    @contextmanager
    def _working(self) -> Iterator[None]:
        self.busy.value = True
        try:
            yield
        finally:
            self.busy.value = False

    def _deepest(self, row: Any) -> tuple[int, int, int]:
        """A row's deepest voxel in its central channel; or, if it has none there, in the nearest that has."""
        box, middle = parts.pixel_box(self._data, Table(row)), parts.channel_at(self._data, row["velocity"])
        with self._working():
            for k in sorted(range(box["velocity"].start, box["velocity"].stop), key=lambda k: abs(k - middle)):
                plane = self._data[["delta_t", "label"]].isel(box | {"velocity": k}).compute(scheduler="synchronous")
                if (depth := np.where(plane.label == row["label"], plane.delta_t, 0)).any():
                    break
        y, x = np.unravel_index(depth.argmin(), depth.shape)
        return k, box["y"].start + int(y), box["x"].start + int(x)

    def _place_of(self, row: Any) -> tuple[float, ...]:
        k, y, x = self._deepest(row)
        return *map(float, self._sky.galactic(y, x)), float(self._data.velocity[k])

    def _spans(self, rows: slice, columns: slice) -> np.ndarray:
        """The pixels along (y, x) of the least box that holds this one, and has the frame's shape on the sky."""
        pixel_arcmin = np.array(self._sky.pixel_arcmin())
        scale = max(np.array([rows.stop - rows.start, columns.stop - columns.start]) * pixel_arcmin / FRAME)
        return scale * np.array(FRAME) / pixel_arcmin

    def _squared(self, rows: slice, columns: slice) -> tuple[slice, slice]:
        """As much of that box as lies on the map."""
        sides = []
        for side, span, length in zip((rows, columns), self._spans(rows, columns), self._sky.shape, strict=True):
            start = max(0, min(round((side.start + side.stop - span) / 2), length - round(span)))
            sides.append(slice(start, min(length, start + round(span))))
        return sides[0], sides[1]

    def _limits(self) -> list[tuple[float, float]]:
        """The ranges of both axes round the view, which keep the sky's aspect."""
        limits = []
        for axis, (side, span) in enumerate(zip(self._view, self._spans(*self._view), strict=True)):
            start, end = self._edges(axis, side)
            reach = (end - start) / 2 * span / (side.stop - side.start)
            limits.append(((start + end) / 2 - reach, (start + end) / 2 + reach))
        return limits

    def _show(self) -> None:
        step = -(-max(each.stop - each.start for each in self._view) // SCREEN_PIXELS)
        rows, columns = (slice(each.start, each.stop, step) for each in self._view)
        plane = self._data[["t_obs", "delta_t", "label"]].isel(velocity=self.channel.value, y=rows, x=columns)
        with self._working():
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
