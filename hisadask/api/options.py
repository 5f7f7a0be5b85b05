"""The forms in which callers may give cubes, results and parameters."""

from collections.abc import Mapping
from os import PathLike
from typing import Any, Protocol

import xarray as xr

from hisadask.config import Config, load_config
from hisadask.finder import Method
from hisadask.io.store.files import Location


class SpectralCubeLike(Protocol):
    """What is used of a ``spectral_cube.SpectralCube``."""

    @property
    def header(self) -> Any: ...

    @property
    def filled_data(self) -> Any: ...


ConfigLike = Config | Mapping[str, Any] | str | PathLike[str] | None
CubeLike = Location | xr.DataArray | xr.Dataset | SpectralCubeLike
ResultLike = Location | xr.Dataset


def as_config(config: ConfigLike, method: Method | None = None) -> Config:
    """A Config from itself, a TOML file, or a mapping such as ``{"spectral.gain": 0.1}``; with ``method`` if given."""
    if not isinstance(config, Config):
        config = Config().updated(config) if isinstance(config, Mapping) else load_config(config)
    return config if method is None else config.updated({"method": method})
