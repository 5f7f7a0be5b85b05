"""``ds.hisa.plot``."""

from collections.abc import Callable
from typing import Any

import xarray as xr
from astropy.table import Table
from matplotlib.figure import Figure

from hisadask.errors import HisaError
from hisadask.io.reading.cube import Cube
from hisadask.io.store.results import summary_of
from hisadask.io.store.variables import CUBE
from hisadask.outputs.figures import census, cubes, evaluation, features, network, stages, survey
from hisadask.results.catalog import catalog_of, row_of
from hisadask.results.maps import with_maps
from hisadask.results.settling import settled
from hisadask.results.stored import config_of


class Plots:
    """Figures of a result or a survey. Positions are in degrees and km/s; ``co`` is a cube of any other line."""

    def __init__(self, data: xr.Dataset, explain: Callable[..., Any], read: Callable[[Any], Cube | None]) -> None:
        self._data, self._explain, self._read = data, explain, read

    def channel(self, velocity: Any, co: Any = None) -> Figure:
        """A channel as observed, its delta_t with f_true contours, and T_U."""
        return cubes.channel(settled(self._data).hisa.channel(velocity), self._read(co))

    def spectrum(self, glon: Any, glat: Any = None, co: Any = None) -> Figure:
        """The spectrum at a position."""
        return cubes.spectrum(settled(self._data).hisa.spectrum(glon, glat), self._read(co))

    def absorption(self, co: Any = None) -> Figure:
        """The absorption over the emission, with the strongest features named."""
        data = self._cube()
        return features.over_emission(data, catalog_of(data), self._read(co))

    def maps(self) -> Figure:
        """Integrated absorption, peak, mean velocity and line width."""
        return cubes.maps(settled(self._data))

    def longitude_velocity(self) -> Figure:
        """The absorption summed over latitude."""
        return cubes.longitude_velocity(self._cube())

    def passes(self) -> Figure:
        """What each pass gained."""
        return cubes.passes(summary_of(self._of("cube"))["voxels_by_pass"], self._data.attrs["name"])

    def feature(self, key: int | str, co: Any = None) -> Figure:
        """A one-page sheet for a feature, by label or name."""
        data = self._cube()
        return features.feature(data, row_of(data, key), self._read(co))

    def why(self, glon: Any, glat: Any, velocity: Any) -> Figure:
        """The stages of the method at a voxel, and the rule that decided it."""
        result, explanation = self._explain(glon, glat, velocity)
        return (network.why if config_of(result).finder.detects_by_network else stages.why)(result, explanation)

    def counts(self) -> Figure:
        """The HISA voxels by depth, background and widths, as in the paper's figure 11."""
        return evaluation.observed_counts(self._data.hisa.histogram(), self._data.attrs["name"])

    def census(self, gas: Table | None = None) -> Figure:
        """How common HISA is, and the features' sizes. With a table from ``gas_properties``, their gas too."""
        data = settled(self._data)
        return census.census(data, data.hisa.census(), catalog_of(data) if gas is None else gas)

    def overview(self) -> Figure:
        """A survey on the sky and in longitude and velocity."""
        return survey.overview(with_maps(self._of("survey")))

    def _cube(self) -> xr.Dataset:
        data = settled(self._data)
        if lacking := [axis for axis in CUBE if axis not in data.dims]:
            raise HisaError(f"this figure is of a cube, and the Dataset has lost its {lacking[0]} axis")
        return data

    def _of(self, kind: str) -> Any:
        if self._data.attrs["kind"] != kind:
            raise HisaError(f"this figure is of a {kind}, and the Dataset is that of a {self._data.attrs['kind']}")
        return self._data
