"""An interactive look at a result: slide through the channels, and click for a spectrum."""

from typing import Any

import numpy as np
from bokeh.events import RangesUpdate, Tap
from bokeh.models import ColorBar, ColumnDataSource, LinearColorMapper, Range1d, Span
from bokeh.palettes import Greys256, Magma256
from bokeh.plotting import figure

from hisadask.errors import HisaError
from hisadask.figures.canvas import VELOCITY, limits_of
from hisadask.reading.grid import Grid

SCREEN_PIXELS = 512


class Explorer:
    """Reads only the part of one channel that is in view, and the one spectrum that is chosen."""

    def __init__(self, data: Any) -> None:
        try:
            import panel
        except ImportError:
            raise HisaError("the explorer needs Panel, in hisadask[notebooks]") from None
        panel.extension(inline=True)
        self._data, self._sky = data[["t_obs", "t_u", "delta_t"]], Grid.of_dataset(data).sky
        nv, ny, nx = data.t_obs.shape
        self._axes = (
            [data.glat.values, np.unwrap(data.glon.values, period=360)]
            if self._sky.is_separable
            else [np.arange(ny), np.arange(nx)]
        )
        self._view = slice(0, ny), slice(0, nx)
        self.images, self.spectrum, self._mark = ColumnDataSource(), ColumnDataSource(), ColumnDataSource()
        self._brightness = LinearColorMapper(palette=Greys256, nan_color="tan")
        y_range, x_range = (Range1d(*self._edges(axis, view)) for axis, view in enumerate(self._view))
        labels = (
            ("Galactic longitude (deg)", "Galactic latitude (deg)")
            if self._sky.is_separable
            else ("x (pixels)", "y (pixels)")
        )
        maps = []
        for name, title, colours in (
            ("t_obs", "Observed (K)", self._brightness),
            ("delta_t", "Absorption (K)", LinearColorMapper(palette=Magma256, low=-40, high=0)),
        ):
            plot: Any = figure(
                title=title,
                x_range=x_range,
                y_range=y_range,
                frame_width=360,
                frame_height=360,
                tools="pan,wheel_zoom,box_zoom,reset",
            )
            plot.image(name, source=self.images, x="x", y="y", dw="dw", dh="dh", color_mapper=colours)
            plot.scatter("x", "y", source=self._mark, marker="cross", size=16, color="cyan")
            plot.add_layout(ColorBar(color_mapper=colours, width=12), "right")
            plot.xaxis.axis_label, plot.yaxis.axis_label = labels
            plot.on_event(Tap, lambda event: self.pick(self._index(0, event.y), self._index(1, event.x)))
            plot.on_event(RangesUpdate, self._zoom)
            maps.append(plot)
        self._lines: Any = figure(
            title=" ", frame_width=880, frame_height=190, x_axis_label=VELOCITY, y_axis_label="brightness (K)"
        )
        for name, colour, label in (("t_u", "firebrick", "unabsorbed"), ("t_obs", "black", "observed")):
            self._lines.step("velocity", name, source=self.spectrum, mode="center", color=colour, legend_label=label)
        self._cursor = Span(dimension="height", line_color="steelblue")
        self._lines.add_layout(self._cursor)

        y, x = (
            np.unravel_index(int(data.peak_delta_t.values.argmin()), (ny, nx))
            if "peak_delta_t" in data
            else (ny // 2, nx // 2)
        )
        self.pick(int(y), int(x))
        start = int(np.argmin(self.spectrum.data["delta_t"])) or nv // 2
        self.channel = panel.widgets.IntSlider(name="Channel", start=0, end=nv - 1, value=start, width=880)
        self.channel.param.watch(lambda _: self._show(), "value")
        self._title = maps[0].title
        self._show()
        self.layout = panel.Column(self.channel, panel.Row(*maps), self._lines)

    def pick(self, y: int, x: int) -> None:
        """Show the spectrum of one pixel."""
        line = self._data.isel(y=y, x=x).compute(scheduler="synchronous")
        self.spectrum.data = {name: line[name].values for name in ("velocity", "t_obs", "t_u", "delta_t")}
        self._mark.data = {"x": [self._axes[1][x]], "y": [self._axes[0][y]]}
        self._lines.title.text = "l = {:.3f}°, b = {:.3f}°".format(*self._sky.galactic(y, x))

    def __panel__(self) -> Any:
        return self.layout

    def _repr_mimebundle_(self, **options: Any) -> Any:
        return self.layout._repr_mimebundle_(**options)

    def _show(self) -> None:
        step = -(-max(each.stop - each.start for each in self._view) // SCREEN_PIXELS)
        rows, columns = (slice(each.start, each.stop, step) for each in self._view)
        plane = (
            self._data[["t_obs", "delta_t"]]
            .isel(velocity=self.channel.value, y=rows, x=columns)
            .compute(scheduler="synchronous")
        )
        (y0, y1), (x0, x1) = (self._edges(axis, view) for axis, view in enumerate(self._view))
        rising = slice(None, None, 1 if y1 > y0 else -1), slice(None, None, 1 if x1 > x0 else -1)  # as Bokeh wants
        place: dict[str, Any] = {"x": [min(x0, x1)], "y": [min(y0, y1)], "dw": [abs(x1 - x0)], "dh": [abs(y1 - y0)]}
        self.images.data = {name: [plane[name].values[rising]] for name in ("t_obs", "delta_t")} | place
        self._brightness.low, self._brightness.high = limits_of(plane.t_obs.values)
        self._cursor.location, self._title.text = (
            float(plane.velocity),
            f"Observed (K) at {float(plane.velocity):.2f} km/s",
        )

    def _zoom(self, event: Any) -> None:
        spans = (
            sorted(self._index(axis, end) for end in ends)
            for axis, ends in enumerate(((event.y0, event.y1), (event.x0, event.x1)))
        )
        rows, columns = (slice(low, high + 1) for low, high in spans)
        self._view = rows, columns
        self._show()

    def _index(self, axis: int, value: float) -> int:
        return int(abs(self._axes[axis] - value).argmin())

    def _edges(self, axis: int, view: slice) -> tuple[float, float]:
        values = self._axes[axis]
        half = (values[1] - values[0]) / 2
        return float(values[view.start] - half), float(values[view.stop - 1] + half)
