"""The sheets of measured clouds. As for probes, a page is one panel with many plots drawn on it, for speed."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Row
from contourpy import contour_generator
from matplotlib import colormaps, rc_context
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from hisadask.io.store import files
from hisadask.outputs.export.published import rounded
from hisadask.outputs.figures.canvas import BLANK_COLOUR, UNDATED
from hisadask.outputs.figures.probes import FRAME, PAGE_INCHES
from hisadask.science.named_cloud_fit import CloudMap, Weighed
from hisadask.science.named_cloud_table import Measurement

CLOUDS_A_PAGE, PANELS = 7, 5
ROW_HEIGHT, MARGIN, SIDE = 1.0, 0.15, 0.72
COMPASS_ARM = 0.05
STYLES = {"frame": ("0.6", 0.4), "off": ("C0", 0.8), "on": ("k", 0.8), "fit": ("C3", 0.8), "outline": ("C1", 1.0)}
HEADINGS = (
    "Observed depth, with the outline\n(orange) and the off region (blue)",
    "Column density",
    "On (black) and off (blue)\nK against km/s (LSR)",
    "On less off, and the fit (red)\nK against km/s (LSR)",
    "Depth in rings, and the fit\nK against arcmin",
)
OBSERVED, COLUMNS = colormaps["Greys"], colormaps["Blues"]
PLUS_MINUS = "\N{PLUS-MINUS SIGN}"


def write_sheets(path: Path, measurement: Measurement, title: str) -> None:
    """A PDF with a strip for every cloud that is covered."""
    rows = [row for row, cloud in enumerate(measurement.clouds) if cloud]
    is_plain = all(name.isascii() for name in [title, *measurement.table["name"].tolist()])
    fonts = rc_context({"pdf.use14corefonts": is_plain})  # they need no drawing
    with files.replacing(path) as partial, fonts, PdfPages(partial, metadata=UNDATED) as pages:
        for first in range(0, max(1, len(rows)), CLOUDS_A_PAGE):
            pages.savefig(sheet(measurement, rows[first : first + CLOUDS_A_PAGE], title))


def sheet(measurement: Measurement, rows: Sequence[int], title: str) -> Figure:
    """One page. Maps lie as the cube's pixels do."""
    page = _Page()
    top = CLOUDS_A_PAGE * ROW_HEIGHT
    page.write((MARGIN, top + 0.25), f"Clouds measured in {title}" + ("" if rows else ": none is covered"), fontsize=9)
    for panel, heading in enumerate(HEADINGS):
        page.write((panel + MARGIN + SIDE / 2, top + 0.03), heading, ha="center")
    for position, row in enumerate(rows):
        cloud, bottom = measurement.clouds[row], top - (position + 1) * ROW_HEIGHT + 0.08
        assert cloud is not None
        page.write((MARGIN, bottom + SIDE + 0.03), _caption(measurement.table[row]), fontsize=6.5)
        corners = [np.array([panel + MARGIN, bottom]) for panel in range(PANELS)]
        _draw_cloud(page, corners, cloud, measurement.gas_maps(row)["column_density"])
    return page.finished()


def _caption(row: Row) -> str:
    if row["detected"]:
        said = f"{row['line_depth']:.1f} {PLUS_MINUS} {row['line_depth_error']:.1f} K, {row['line_fwhm']:.1f} km/s wide"
    else:
        said = f"no deeper than {row['depth_limit']:.1f} K"
    if np.isfinite(row["whole_mass"]):
        mass, error = rounded(row["whole_mass"], row["whole_mass_error"], decimals=1)
        said += f"; {mass} {PLUS_MINUS} {error} solar masses"
    elif np.isfinite(row["whole_mass_limit"]):
        said += f"; under {_rounded(row['whole_mass_limit'])} solar masses"
    notes = [words for words in (row["gas_status"], row["flags"]) if words not in ("", "ok")]
    return f"{row['name'][:40]}: {row['significance']:.1f} sigma; {said}\n{'; '.join(notes)}".strip()


def _rounded(mass: float) -> str:
    return f"{mass:,.0f}" if mass >= 100 else f"{float(f'{mass:.2g}'):g}"


def _draw_cloud(page: "_Page", corners: list[np.ndarray], cloud: Weighed, column: np.ndarray) -> None:
    cloud_map, spectra, profile = cloud.cloud_map, cloud.spectra, cloud.profile
    low_k, high_k = np.nanpercentile(cloud_map.observed_k, [1, 99.7])
    page.image(corners[0], (cloud_map.observed_k - low_k) / max(high_k - low_k, 1e-6), OBSERVED)
    page.contour(corners[0], cloud_map.radii, 1, "outline")
    page.contour(corners[0], np.pad(cloud_map.is_off, 1).astype(float), 0.5, "off", rim=1)
    page.write(corners[0] + (0, -0.06), f"{_across_arcmin(cloud_map):.0f}' across; {low_k:.0f} to {high_k:.0f} K")
    page.compass(corners[0], l=cloud_map.towards_east, b=cloud_map.towards_north)
    if np.isfinite(column).any():
        page.image(corners[1], column / np.nanmax(column), COLUMNS)
        page.contour(corners[1], cloud_map.radii, 1, "outline")
        page.write(corners[1] + (0, -0.06), f"0 to {np.nanmax(column):.1e} cm-2")
    page.plot(corners[2], spectra.velocity, off=spectra.off, on=spectra.on)
    page.plot(corners[3], spectra.velocity, frame=0 * spectra.on, on=spectra.on - spectra.off, fit=spectra.difference)
    zero = 0 * profile.fitted_k
    page.plot(corners[4], profile.radius_arcmin, frame=zero, on=-profile.observed_k, fit=-profile.fitted_k)


def _across_arcmin(cloud_map: CloudMap) -> float:
    return max(cloud_map.radii.shape) * cloud_map.cell_arcmin2**0.5


class _Page:
    """Square plots of one size, each placed by its lower left corner."""

    def __init__(self) -> None:
        self._figure = Figure(PAGE_INCHES)
        self._axes = self._figure.add_axes((0.02, 0, 0.96, 1))
        self._axes.set(xlim=(0, PANELS), ylim=(-0.1, CLOUDS_A_PAGE * ROW_HEIGHT + 0.45), aspect=1, autoscale_on=False)
        self._axes.set_axis_off()
        self._curves: dict[str, list[np.ndarray]] = defaultdict(list)

    def write(self, place: Any, text: str, fontsize: float = 5.5, **style: Any) -> None:
        self._axes.text(place[0], place[1], text, fontsize=fontsize, parse_math=False, **style)

    def image(self, corner: np.ndarray, shares: np.ndarray, colours: Colormap) -> None:
        """Of values from 0 to 1."""
        pixels = colours.with_extremes(bad=BLANK_COLOUR)(shares, bytes=True)
        height, width = SIDE * np.array(shares.shape) / max(shares.shape)
        extent = corner[0], corner[0] + width, corner[1], corner[1] + height
        self._axes.imshow(pixels, origin="lower", extent=extent, interpolation="none")

    def contour(self, corner: np.ndarray, values: np.ndarray, level: float, style: str, rim: int = 0) -> None:
        """On an image, which ``values`` may exceed by a ``rim``."""
        scale = SIDE / (max(values.shape) - 2 * rim)
        lines: Any = contour_generator(z=values).lines(level)
        self._curves[style] += [corner + scale * (line + 0.5 - rim) for line in lines]

    def compass(self, corner: np.ndarray, **directions: np.ndarray) -> None:
        """Beside an image: an arm along each direction, with its name."""
        hub = corner + np.array([SIDE + 2.2 * COMPASS_ARM, SIDE - 2.2 * COMPASS_ARM])
        for name, direction in directions.items():
            self._curves["on"].append(np.array([hub, hub + COMPASS_ARM * direction]))
            self.write(hub + 1.6 * COMPASS_ARM * direction, name, ha="center", va="center", style="italic")

    def plot(self, corner: np.ndarray, x: np.ndarray, **curves: np.ndarray) -> None:
        """Curves by their style, with the ends of both axes."""
        low, high = np.floor(np.min([*curves.values()]) - 0.5), np.ceil(np.max([*curves.values()]) + 0.5)
        for style, y in curves.items():
            scaled = np.column_stack([(x - x[0]) / (x[-1] - x[0]), (y - low) / (high - low)])
            self._curves[style].append(corner + SIDE * scaled)
        self._curves["frame"].append(corner + SIDE * FRAME)
        self.write(corner + np.array([0, -0.06]), f"{x[0]:.1f}")
        self.write(corner + np.array([SIDE, -0.06]), f"{x[-1]:.1f}", ha="right")
        self.write(corner + np.array([-0.015, 0]), f"{low:.0f}", ha="right")
        self.write(corner + np.array([-0.015, SIDE - 0.04]), f"{high:.0f}", ha="right")

    def finished(self) -> Figure:
        for style, (colour, width) in STYLES.items():
            self._axes.add_collection(LineCollection(self._curves[style], colors=colour, linewidths=width), False)
        return self._figure
