"""The ``encoding`` of an opened variable.

xarray uses it both to tell how a variable was stored and to decide how a copy is stored. Our codecs would stop a copy
in Zarr 2, our chunks would stop one of a slice, and our types would round new values. So those entries answer when they
are asked for by name, but are not among the items that xarray hands on.
"""

from collections.abc import Mapping
from typing import Any

import xarray as xr


class StoredEncoding(dict[Any, Any]):
    """The entries that any copy can take, with the ``stored`` ones behind them."""

    def __init__(self, portable: Mapping[Any, Any], stored: Mapping[Any, Any]) -> None:
        super().__init__(portable)
        self._stored = dict(stored)

    def __missing__(self, key: Any) -> Any:
        return self._stored[key]

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or key in self._stored

    def __delitem__(self, key: Any) -> None:
        if key not in self:
            raise KeyError(key)
        self.pop(key)

    def __repr__(self) -> str:
        return repr(self._stored | dict(self))

    def get(self, key: Any, default: Any = None) -> Any:
        """As for any dictionary."""
        return super().get(key, self._stored.get(key, default))

    def pop(self, key: Any, *default: Any) -> Any:
        """As for any dictionary."""
        if key in self._stored:
            return super().pop(key, self._stored.pop(key))
        return super().pop(key, *default)


def encodings_of(data: xr.Dataset) -> dict[Any, dict[Any, Any]]:
    """All that each variable's encoding tells."""
    return {
        name: getattr(variable.encoding, "_stored", {}) | dict(variable.encoding)
        for name, variable in data.variables.items()
    }


def tell_encodings(data: xr.Dataset, encodings: Mapping[Any, Mapping[Any, Any]]) -> xr.Dataset:
    """Give the variables their encodings, in place."""
    for name, stored in encodings.items():
        variable = data.variables[name]
        portable, told = {"preferred_chunks": stored.get("preferred_chunks", {})}, {**stored, "dtype": variable.dtype}
        variable._encoding = StoredEncoding(portable, told)  # the public setter would make a plain dict of it
    return data
