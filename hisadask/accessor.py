"""``ds.hisa``. Opening a result registers it; so does ``import hisadask.accessor``."""

from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

import xarray as xr
from astropy.coordinates import SkyCoord
from astropy.table import Row, Table
from astropy.units import Quantity
from astropy.wcs import WCS

from hisadask.config import Config, suggest
from hisadask.errors import HisaError
from hisadask.io.reading.grid import Grid
from hisadask.io.store.checked import open_store, with_unabsorbed
from hisadask.io.store.results import FORMAT_KEY, summary_of
from hisadask.results import parts, selection, stored
from hisadask.results.catalog import catalog_of
from hisadask.results.patches.computing import on_patches

if TYPE_CHECKING:
    from hisadask.io.reading.cube import Cube
    from hisadask.outputs.figures.explorer import Explorer
    from hisadask.outputs.figures.plots import Plots
    from hisadask.pipeline.explain.deep_method import DeepExplanation
    from hisadask.pipeline.explain.paper_method import Explanation

Angle: TypeAlias = float | Quantity
"""In degrees, if it is a plain number."""
Speed: TypeAlias = float | Quantity
"""In km/s, if it is a plain number."""


@xr.register_dataset_accessor("hisa")
class Hisa:
    """Selections, tables and figures of a result or a survey. Selections stay lazy."""

    def __init__(self, data: xr.Dataset) -> None:
        if FORMAT_KEY not in data.attrs:
            raise HisaError("ds.hisa needs a result from open_result or open_survey, with its attributes")
        self._data = with_unabsorbed(data)

    @property
    def wcs(self) -> WCS:
        """The WCS of the Dataset as it is now, slices included; celestial for one channel or a survey."""
        cube = "velocity" in self._data.dims and not self._is_survey
        return WCS(Grid.of_dataset(self._data).header(3 if cube else 2), fix=False)

    @property
    def config(self) -> Config:
        """The parameters of the run."""
        return stored.config_of(self._data)

    @property
    def summary(self) -> dict[str, Any]:
        """Counts, assumptions, warnings and timings of the run."""
        return summary_of(self._data)

    def select(
        self,
        velocity: Sequence[Speed] | None = None,
        region: Sequence[Angle] | None = None,
        min_voxels: int | None = None,
        min_p_real: float | None = None,
        labels: Sequence[int | str] | str | PathLike[str] | None = None,
        vetting: str | PathLike[str] | Table | None = None,
    ) -> xr.Dataset:
        """The result with only some features. Its catalogue, cubes, maps, figures and exports all follow.

        A feature is chosen whole, if its centre lies within ``velocity`` (two limits, in either order) and ``region``
        (l_min, l_max, b_min, b_max), and it passes the other cuts. ``labels`` may be names, or a file that lists them.
        ``vetting`` is a table of marks, such as the explorer saves; the artefacts in it are removed.
        """
        return selection.select(self._data, velocity, region, min_voxels, min_p_real, labels, vetting)

    def clouds(
        self, min_delta: float | Quantity = 4.0, min_npix: int | None = None, contrast: float = 0.25
    ) -> xr.Dataset:
        """The result with its features split into clouds, at their saddles on the sky and in velocity.

        ``label`` then numbers clouds, and the catalogue gains ``parent``. In the beam-smoothed delta_t, a cloud lies
        ``min_delta`` K and the share ``contrast`` of its depth below its saddle, and has ``min_npix`` voxels; by
        default as many as one that is about four beams across.
        """
        from hisadask.science.clouds import clouds_of

        return clouds_of(self._data, min_delta, min_npix, contrast)

    def catalog(self, min_voxels: int | None = None) -> Table:
        """The features of the Dataset as it is now. ``min_voxels`` drops flecks."""
        return catalog_of(self._data, min_voxels)

    def feature(self, key: int | str, *, pixels: int = 0, channels: int = 0) -> xr.Dataset:
        """The box round a feature, by label or name, with margins. ``in_feature`` marks its voxels."""
        return parts.cut_out(self._data, self.row(key), pixels, channels)

    def row(self, key: int | str) -> Row:
        """A feature's row of the catalogue."""
        return parts.find_row(self._rows, key)

    def spectrum(self, glon: Angle | SkyCoord, glat: Angle | None = None) -> xr.Dataset:
        """The sight line nearest to (l, b) in degrees, or to a SkyCoord."""
        y, x = parts.pixel_at(self._data, glon, glat)
        return self._data.isel(y=y, x=x)

    def channel(self, velocity: Speed) -> xr.Dataset:
        """The channel nearest to a velocity in km/s."""
        return self._data.isel(velocity=parts.channel_at(self._data, velocity))

    def maps(self) -> xr.Dataset:
        """Integrated absorption, peak, mean velocity and line width."""
        return parts.maps_of(self._data)

    def gas_maps(self, gas: Table) -> xr.Dataset:
        """Optical depth and column density, from a table that ``gas_properties`` made of the catalogue."""
        from hisadask.science.gas_maps import gas_maps

        return gas_maps(self._data, gas)

    def census(self) -> Table:
        """The share of bright voxels and sight lines that have HISA, against longitude, latitude and velocity."""
        from hisadask.science.census import census_of

        return census_of(self._data)

    def explain(self, glon: Angle, glat: Angle, velocity: Speed) -> "Explanation | DeepExplanation":
        """Why the nearest voxel was flagged or not. ``plot.why`` draws it."""
        return self._explained(glon, glat, velocity)[1]

    def histogram(self) -> xr.Dataset:
        """``n_out``: the catalogued voxels in the 4-D bins of an evaluation. A survey counts each once."""
        from hisadask.validation.evaluation import histograms

        parts = on_patches("bin_voxels", histograms.patch_counts, stored.view_of(self._data).patches())
        return histograms.merge(parts)

    def members(self) -> Table:
        """For a survey, the labels in each mosaic that make up each feature."""
        return stored.stored_table(self._survey, "members")

    def mosaic(self, name: str) -> xr.Dataset:
        """For a survey, the result of one mosaic."""
        from hisadask.pipeline.survey.cube import mosaic_stores

        if name not in (stores := mosaic_stores(self._survey)):
            raise HisaError(f"the survey has no mosaic {name!r}.{suggest(name, stores)}")
        return open_store(stores[name])

    def explore(self, co: Any = None, vetting: str | PathLike[str] | None = None) -> "Explorer":
        """An interactive explorer for a notebook or ``panel serve``; it needs hisadask[notebooks].

        ``co`` is a cube of another line, to show as contours. Marks are saved in the file ``vetting``; by default
        ``<stem>_vetting.csv`` beside the store.
        """
        from hisadask.outputs.figures.explorer import Explorer

        return Explorer(self._data, self.catalog(), self._line_cube(co), vetting)

    @property
    def plot(self) -> "Plots":
        """Figures; each method returns a matplotlib Figure."""
        from hisadask.outputs.figures.plots import Plots

        return Plots(self._data, self.row, self._explained, self._line_cube)

    @cached_property
    def _rows(self) -> Table:
        return self.catalog(1)

    @property
    def _is_survey(self) -> bool:
        return self._data.attrs["kind"] == "survey"

    def _explained(self, glon: Angle, glat: Angle, velocity: Speed) -> tuple[xr.Dataset, Any]:
        """The whole result that holds a voxel, and its explanation."""
        from hisadask.pipeline.explain.paper_method import explain
        from hisadask.pipeline.survey.cube import owner_at

        result = self._data
        if self._is_survey:
            place = (Quantity(each, unit).value for each, unit in ((glon, "deg"), (glat, "deg"), (velocity, "km/s")))
            result = self.mosaic(owner_at(self._data, *place))
        elif result.attrs.keys() & {"selection", "clouds"} and "source" in result.encoding:
            result = open_store(result.encoding["source"])
        return result, explain(result, parts.channel_at(result, velocity), *parts.pixel_at(result, glon, glat))

    def _line_cube(self, source: Any) -> "Cube | None":
        from hisadask.science.other_line import read_line_cube

        frame = Grid.of_attributes(self._data.attrs).spectral.frame
        return None if source is None else read_line_cube(source, Config().input, frame)

    @property
    def _survey(self) -> xr.Dataset:
        if not self._is_survey:
            raise HisaError("this is the result of one cube, not a survey")
        return self._data
