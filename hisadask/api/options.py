"""The forms in which callers may give parameters."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from hisadask.config import Config, load_config

ConfigLike = Config | Mapping[str, Any] | str | PathLike[str] | None


def as_config(config: ConfigLike) -> Config:
    """A Config from itself, a TOML file, or a mapping such as ``{"spectral.gain": 0.1}``."""
    if isinstance(config, Config):
        return config
    return Config().updated(config) if isinstance(config, Mapping) else load_config(config)
