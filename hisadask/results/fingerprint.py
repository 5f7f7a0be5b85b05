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
    """The text of a Dataset's ``ATTRIBUTES``, and a token for each ``WATCHED`` array; None if it can have none."""

    attributes: list[str]
    tokens: dict[str, Any]

    @classmethod
    def of(cls, data: xr.Dataset) -> "Fingerprint":
        """As it is now."""
        tokens = {name: _token(name, data.variables[name]) for name in WATCHED if name in data.variables}
        return cls([str(data.attrs.get(key)) for key in ATTRIBUTES], tokens)

    @property
    def sources(self) -> list[str]:
        """The arrays that answers depend on. Maps are among them only if there is no cube to make them from."""
        return [name for name in self.tokens if name not in DERIVED or "delta_t" not in self.tokens]

    def changed_since(self, before: "Fingerprint") -> list[str]:
        """The arrays that are not known to be the same."""
        return [name for name, token in self.tokens.items() if token is None or token != before.tokens.get(name)]

    def answers_as(self, before: "Fingerprint") -> bool:
        """Whether all that was true of the earlier Dataset is true of this one.

        It may have lost variables, unless it can still be measured, and would then give other numbers.
        """
        if self.attributes != before.attributes or set(self.changed_since(before)) & set(self.sources):
            return False
        if self.tokens.keys() >= set(NEEDED):
            return not (before.tokens.keys() - self.tokens.keys()) & set(OPTIONAL)
        return self.tokens.keys() >= {"y", "x"} or bool(self.tokens.keys() - set(COORDINATES))


def _token(name: str, variable: xr.Variable) -> Any:
    described = [str(variable.attrs.get(key)) for key in ("units", "frame", "convention")]
    if variable.chunks is not None:
        return variable.dims, variable.data.name, described
    if name in COORDINATES and variable.dtype.kind in "iuf":
        return variable.dims, variable.shape, zlib.crc32(np.ascontiguousarray(variable.values).data), described
    return None
