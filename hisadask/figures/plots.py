"""``ds.hisa.plot``."""

from collections.abc import Callable
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from hisadask.errors import HisaError
from hisadask.figures import cubes, network, stages, survey
from hisadask.science import selection
from hisadask.store.results import summary_of


class Plots:
    """Figures of a result or a survey. Positions are in degrees and km/s."""

    def __init__(self, data: xr.Dataset, row: Callable[..., Any], explain: Callable[..., Any]) -> None:
        self._data, self._row, self._explain = data, row, explain

    def channel(self, velocity: Any) -> Figure:
        """A channel as observed, its delta_t with f_true contours, and T_U."""
        return cubes.channel(self._of("cube").isel(velocity=selection.channel_at(self._data, velocity)))

    def spectrum(self, glon: Any, glat: Any = None) -> Figure:
        """The spectrum at a position."""
        y, x = selection.pixel_at(self._of("cube"), glon, glat)
        return cubes.spectrum(self._data.isel(y=y, x=x))

    def maps(self) -> Figure:
        """Integrated absorption, peak, mean velocity and line width."""
        return cubes.maps(self._data)

    def longitude_velocity(self) -> Figure:
        """The absorption summed over latitude."""
        return cubes.longitude_velocity(self._data)

    def passes(self) -> Figure:
        """What each pass gained."""
        return cubes.passes(summary_of(self._of("cube"))["voxels_by_pass"], self._data.attrs["name"])

    def feature(self, key: int | str) -> Figure:
        """A one-page sheet for a feature, by label or name."""
        return cubes.feature(self._of("cube"), self._row(key))

    def why(self, glon: Any, glat: Any, velocity: Any) -> Figure:
        """The stages of the method at a voxel, and the rule that decided it."""
        draw = network.why if selection.config_of(self._data).method == "deep" else stages.why
        return draw(self._data, self._explain(glon, glat, velocity))

    def overview(self) -> Figure:
        """A survey on the sky and in longitude and velocity."""
        return survey.overview(self._of("survey"))

    def _of(self, kind: str) -> Any:
        if self._data.attrs["kind"] != kind:
            raise HisaError(f"this figure is of a {kind}, and the Dataset is that of a {self._data.attrs['kind']}")
        return self._data
