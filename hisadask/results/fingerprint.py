"""What tells, without reading a voxel, that a Dataset's arrays are those that it had before.

Dask gives an array a new name when anything is done to it. An array in memory has no name and can be changed in
place, so nothing vouches for it.
"""

import zlib
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hisadask.io.store.variables import CUBE, DERIVED, HISA_CUBES, UNSELECTED

NEEDED = ("t_obs", *HISA_CUBES)
OPTIONAL = ("faults", UNSELECTED, "searched", "mosaic", "continuum", "bright_noise_map")
"""With those that are ``NEEDED``, all variables that rows and maps are measured from."""
COORDINATES = (*CUBE, "glon", "glat")
WATCHED = (*NEEDED, *OPTIONAL, *DERIVED, *COORDINATES)
ATTRIBUTES = ("kind", "config", "wcs_header", "grid_shape", "selection", "clouds")


class Fingerprint(NamedTuple):
    """The text of a Dataset's ``ATTRIBUTES``, and for each ``WATCHED`` array its description and a token."""

    attributes: list[str]
    descriptions: dict[str, tuple[Any, ...]]
    """The dimensions, the shape, the unit and the frame."""
    tokens: dict[str, Any]
    """What stands for the values; None if nothing can."""

    @classmethod
    def of(cls, data: xr.Dataset) -> "Fingerprint":
        """As it is now."""
        watched = {name: data.variables[name] for name in WATCHED if name in data.variables}
        descriptions = {name: _description(variable) for name, variable in watched.items()}
        tokens = {name: _token(name, variable) for name, variable in watched.items()}
        return cls([str(data.attrs.get(key)) for key in ATTRIBUTES], descriptions, tokens)

    @property
    def sources(self) -> list[str]:
        """The arrays that answers depend on. Maps are among them only if there is no cube to make them from."""
        return [name for name in self.tokens if name not in DERIVED or "delta_t" not in self.tokens]

    def changed_since(self, before: "Fingerprint") -> list[str]:
        """The arrays that are not known to be the same."""
        same = {name for name, token in self.tokens.items() if token is not None and token == before.tokens.get(name)}
        return [
            name for name in self.tokens if name not in same or self.descriptions[name] != before.descriptions[name]
        ]

    def answers_as(self, before: "Fingerprint") -> bool:
        """Whether all that was true of the earlier Dataset is true of this one. It may have lost variables."""
        if self.attributes != before.attributes or set(self.changed_since(before)) & set(self.sources):
            return False
        if self.tokens.keys() >= set(NEEDED):  # it can be measured, and without a map would give other numbers
            lost = before.tokens.keys() - self.tokens.keys()
            return lost.isdisjoint(OPTIONAL)
        has_pixels, has_arrays = self.tokens.keys() >= {"y", "x"}, not self.tokens.keys() <= set(COORDINATES)
        return has_pixels or has_arrays  # or nothing would have shown a slice


def _description(variable: xr.Variable) -> tuple[Any, ...]:
    return variable.dims, variable.shape, *(str(variable.attrs.get(key)) for key in ("units", "frame", "convention"))


def _token(name: str, variable: xr.Variable) -> Any:
    if variable.chunks is not None:
        return variable.data.name
    if name in COORDINATES and variable.dtype.kind in "iuf":
        return zlib.crc32(np.ascontiguousarray(variable.values).data)
    return None
