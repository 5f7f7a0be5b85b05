"""``ds.hisa``. Opening a result registers it; so does ``import hisadask.accessor``."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr
from astropy.coordinates import SkyCoord
from astropy.table import Row, Table
from astropy.units import Quantity
from astropy.wcs import WCS

from hisadask.config import Config, suggest
from hisadask.errors import HisaError
from hisadask.io.reading.coordinates import on_own_grid
from hisadask.io.reading.grid import Grid
from hisadask.io.store.results import FORMAT_KEY, summary_of
from hisadask.results import parts, selection, settling, stored
from hisadask.results.catalog import catalog_of, row_of
from hisadask.results.maps import maps_of
from hisadask.results.opening import open_dataset
from hisadask.results.patches.computing import on_patches
from hisadask.results.patches.sealed import seal_of
from hisadask.results.settling import settled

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
    """Selections, tables and figures of a result or a survey. Selections stay lazy.

    xarray keeps an accessor across edits in place, so this one remembers nothing.
    """

    def __init__(self, data: xr.Dataset) -> None:
        if FORMAT_KEY not in data.attrs:
            raise HisaError("ds.hisa needs a result from open_result or open_survey, with its attributes")
        self._data = data

    @property
    def wcs(self) -> WCS:
        """The WCS of the Dataset as it is now, slices included; celestial for one channel or a survey."""
        data = on_own_grid(settling.with_our_axes(self._data))
        is_cube = "velocity" in data.dims and not self._is_survey
        return WCS(Grid.of_dataset(data).header(3 if is_cube else 2), fix=False)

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
        columns: Mapping[str, str] | None = None,
    ) -> xr.Dataset:
        """The result with only some features. Its catalogue, cubes, maps, figures and exports all follow.

        A feature is chosen whole, if its centre lies within ``velocity`` (two limits, in either order) and ``region``
        (l_min, l_max, b_min, b_max), and it passes the other cuts. ``labels`` may be names, or a file that lists them.
        ``vetting`` is a table of marks, such as the explorer saves; the artefacts in it are removed.
        ``columns`` gives the heading of any column of those tables by its key, as ``{"verdict": "Grade"}``.
        """
        return selection.select(self._data, velocity, region, min_voxels, min_p_real, labels, vetting, columns)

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
        data = settled(self._data)
        return parts.feature_box(data, self._data, row_of(data, key), pixels, channels)

    def row(self, key: int | str) -> Row:
        """A feature's row of the catalogue."""
        return row_of(self._data, key)

    def spectrum(self, glon: Angle | SkyCoord, glat: Angle | None = None) -> xr.Dataset:
        """The sight line nearest to (l, b) in degrees, or to a SkyCoord."""
        data = settled(self._data)
        y, x = parts.pixel_at(data, glon, glat)
        return parts.like_given(data.isel(y=y, x=x), self._data)

    def channel(self, velocity: Speed) -> xr.Dataset:
        """The channel nearest to a velocity in km/s."""
        data = settled(self._data)
        return parts.like_given(data.isel(velocity=parts.channel_at(data, velocity)), self._data)

    def maps(self) -> xr.Dataset:
        """Integrated absorption, peak, mean velocity and line width."""
        is_in_memory = "delta_t" in self._data and self._data.delta_t.chunks is None
        return maps_of(self._data).compute() if is_in_memory else maps_of(self._data)

    def gas_maps(self, gas: Table) -> xr.Dataset:
        """Optical depth and column density, from a table that ``gas_properties`` made of the catalogue."""
        from hisadask.science.gas_maps import gas_maps

        return gas_maps(settled(self._data), gas)

    def census(self) -> Table:
        """The share of bright voxels and sight lines that have HISA, against longitude, latitude and velocity."""
        from hisadask.science.census import census_of

        return census_of(settled(self._data))

    def explain(self, glon: Angle, glat: Angle, velocity: Speed) -> "Explanation | DeepExplanation":
        """Why the run flagged the nearest voxel or not, whatever was edited since. ``plot.why`` draws it."""
        return self._explained(glon, glat, velocity)[1]

    def histogram(self) -> xr.Dataset:
        """``n_out``: the catalogued voxels in the 4-D bins of an evaluation. A survey counts each once."""
        from hisadask.validation.evaluation import histograms

        parts = on_patches("bin_voxels", histograms.patch_counts, settling.view_of(self._data).patches())
        return histograms.merge(parts)

    def members(self) -> Table:
        """For a survey, the labels in each mosaic that make up each of its features, or each parent of its clouds."""
        store = settling.store_of(self._survey)
        if store is None or not settling.is_from_sealed_store(self._survey):
            raise HisaError("this Dataset no longer knows its store; take the members from what open_survey returned")
        rows, members = self.catalog(1), stored.stored_members(store, seal_of(self._survey.attrs))
        if "mosaic" not in rows.colnames:
            raise HisaError("this Dataset's labels are no longer the survey's; take the members from open_survey")
        return members[np.isin(members["label"], rows["parent" if "clouds" in self._data.attrs else "label"])]

    def mosaic(self, name: str) -> xr.Dataset:
        """For a survey, the result of one mosaic."""
        if name not in (stores := settling.mosaic_stores(self._survey)):
            raise HisaError(f"the survey has no mosaic {name!r}.{suggest(name, stores)}")
        return open_dataset(stores[name])

    def explore(self, co: Any = None, vetting: str | PathLike[str] | None = None) -> "Explorer":
        """An interactive explorer for a notebook or ``panel serve``; it needs hisadask[notebooks].

        ``co`` is a cube of another line, to show as contours. Marks are saved in the file ``vetting``; by default
        ``<stem>_vetting.csv`` beside the store.
        """
        from hisadask.outputs.figures.explorer import Explorer

        data = settled(self._data, is_lasting=True)
        return Explorer(data, catalog_of(data), self._line_cube(co), vetting)

    @property
    def plot(self) -> "Plots":
        """Figures; each method returns a matplotlib Figure."""
        from hisadask.outputs.figures.plots import Plots

        return Plots(self._data, self._explained, self._line_cube)

    @property
    def _is_survey(self) -> bool:
        return self._data.attrs["kind"] == "survey"

    def _explained(self, glon: Angle, glat: Angle, velocity: Speed) -> tuple[xr.Dataset, Any]:
        """The whole result that holds a voxel, and its explanation."""
        from hisadask.pipeline.explain.paper_method import explain

        result = settled(self._data)
        is_as_run = not (result.attrs.keys() & {"selection", "clouds"} or settling.provenance_of(result).is_edited)
        if self._is_survey:
            place = [Quantity(each, unit).value for each, unit in ((glon, "deg"), (glat, "deg"), (velocity, "km/s"))]
            result = self.mosaic(settling.owner_at(result, *place))
        elif not is_as_run and settling.is_from_sealed_store(result):
            result = settling.opened_again(result)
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
