"""``ds.hisa``. Opening a result registers it; so does ``import hisadask.accessor``."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr
from astropy.coordinates import SkyCoord
from astropy.table import Row, Table
from astropy.units import Quantity
from astropy.wcs import WCS

from hisadask.config import Config, suggest
from hisadask.errors import HisaError
from hisadask.reading.grid import Grid
from hisadask.science import selection
from hisadask.store.results import FORMAT_KEY, open_store, summary_of, with_unabsorbed

if TYPE_CHECKING:
    from hisadask.figures.explorer import Explorer
    from hisadask.figures.plots import Plots
    from hisadask.pipeline.deep_explanation import DeepExplanation
    from hisadask.pipeline.explanation import Explanation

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
        return selection.config_of(self._data)

    @property
    def summary(self) -> dict[str, Any]:
        """Counts, assumptions, warnings and timings of the run."""
        return summary_of(self._data)

    def catalog(self, min_voxels: int | None = None) -> Table:
        """The whole catalogue. ``min_voxels`` drops flecks."""
        return selection.catalog_of(self._data, min_voxels)

    def feature(self, key: int | str, *, pixels: int = 0, channels: int = 0) -> xr.Dataset:
        """The box round a feature, by label or name, with margins. ``in_feature`` marks its voxels."""
        return selection.cut_out(self._cube, self.row(key), pixels, channels)

    def row(self, key: int | str) -> Row:
        """A feature's row of the catalogue."""
        return selection.find_row(self._rows, key)

    def spectrum(self, glon: Angle | SkyCoord, glat: Angle | None = None) -> xr.Dataset:
        """The sight line nearest to (l, b) in degrees, or to a SkyCoord."""
        y, x = selection.pixel_at(self._cube, glon, glat)
        return self._cube.isel(y=y, x=x)

    def channel(self, velocity: Speed) -> xr.Dataset:
        """The channel nearest to a velocity in km/s."""
        return self._cube.isel(velocity=selection.channel_at(self._cube, velocity))

    def maps(self) -> xr.Dataset:
        """Integrated absorption, peak, mean velocity and line width."""
        return selection.maps_of(self._data)

    def explain(self, glon: Angle, glat: Angle, velocity: Speed) -> "Explanation | DeepExplanation":
        """Why the nearest voxel was flagged or not. ``plot.why`` draws it."""
        from hisadask.pipeline.explanation import explain

        return explain(
            self._cube, selection.channel_at(self._cube, velocity), *selection.pixel_at(self._cube, glon, glat)
        )

    def histogram(self) -> xr.Dataset:
        """``n_out``: the catalogued voxels in the 4-D bins of an evaluation. A survey counts each once."""
        from hisadask.evaluation import histograms
        from hisadask.survey.ownership import owned_sight_lines

        results = [self.mosaic(name) for name in self.summary["mosaics"]] if self._is_survey else [self._data]
        counts = []
        for key, result in enumerate(results):
            chosen = owned_sight_lines([Grid.of_dataset(each).sky for each in results], key)
            if "continuum" in result:
                chosen &= ~np.asarray(result.continuum > self.config.catalog.max_continuum_k)
            counts.append(histograms.observed_counts(result, chosen))
        return histograms.merge(counts)

    def members(self) -> Table:
        """For a survey, the labels in each mosaic that make up each feature."""
        return selection.stored_table(self._survey, "members")

    def mosaic(self, name: str) -> xr.Dataset:
        """For a survey, the result of one mosaic."""
        if name not in (names := summary_of(self._survey)["mosaics"]):
            raise HisaError(f"the survey has no mosaic {name!r}.{suggest(name, names)}")
        return open_store(f"{os.path.dirname(self._data.encoding['source'])}/{name}.zarr")

    def explore(self) -> "Explorer":
        """An interactive explorer for a notebook or ``panel serve``; it needs hisadask[notebooks]."""
        from hisadask.figures.explorer import Explorer

        return Explorer(self._cube)

    @property
    def plot(self) -> "Plots":
        """Figures; each method returns a matplotlib Figure."""
        from hisadask.figures.plots import Plots

        return Plots(self._data, self.row, self.explain)

    @cached_property
    def _rows(self) -> Table:
        return self.catalog(1)

    @property
    def _is_survey(self) -> bool:
        return self._data.attrs["kind"] == "survey"

    @property
    def _cube(self) -> xr.Dataset:
        if self._is_survey:
            raise HisaError("a survey has no cubes; ds.hisa.mosaic(name) opens those of a mosaic")
        return self._data

    @property
    def _survey(self) -> xr.Dataset:
        if not self._is_survey:
            raise HisaError("this is the result of one cube, not a survey")
        return self._data
