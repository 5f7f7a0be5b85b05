"""The one record of where a Dataset came from, and of what is known of it for as long as nobody changes it.

xarray drops a Dataset's ``encoding`` in ``where`` and in arithmetic, and hands on its attributes. So the record rides
on the attribute ``hisadask_format``, a number that is written to files as any other.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from astropy.table import Table

from hisadask.io.store.folder_state import FolderState
from hisadask.io.store.results import FORMAT_KEY
from hisadask.results.fingerprint import WATCHED, Fingerprint
from hisadask.results.patches.view import View

COMPARED_VOXELS = 2**24
"""So many are read at once to be compared."""


@dataclass(frozen=True, eq=False)
class Rows:
    """A catalogue that is read or measured when it is first asked for. Nobody can change it."""

    maker: Callable[[], Table]

    @property
    def table(self) -> Table:
        """Every row, with columns that are read-only."""
        return self._made.copy(copy_data=False)

    @cached_property
    def _made(self) -> Table:
        table = self.maker()
        for column in table.itercols():
            column.setflags(write=False)
        return table


@dataclass(frozen=True, eq=False)
class Provenance:
    """A Dataset as we made it, whose cubes, maps and rows all agree."""

    data: xr.Dataset
    view: View
    rows: Rows
    store: str | None = None
    """The store that it, or what it was made from, was opened from."""
    has_ready_maps: bool = False
    """Whether its maps are stored or in memory. Otherwise they take a pass over the cubes."""
    is_edited: bool = False
    """Whether a user changed it at some step since it was opened."""
    unbounded: xr.Dataset | None = None
    """For a selection by region or velocity: the whole result, with just the other cuts."""
    features: xr.Dataset | None = None
    """For clouds: the result that was split."""
    copy_state: FolderState | None = None
    """For a copy that xarray made, which has no seal: its files as they were."""
    fingerprints: tuple[Fingerprint, ...] = ()
    """That of ``data``, and of any other Dataset that is known to hold the same."""

    def stamped(self, data: xr.Dataset | None = None) -> xr.Dataset:
        """Its own Dataset, or another that holds the same, as one that carries this record."""
        data = self.data if data is None else data
        own = _unstamped(self.data).drop_encoding().copy(deep=True)  # a Dask array can be changed in place too
        return with_record(data, replace(self, data=own, fingerprints=(Fingerprint.of(own), Fingerprint.of(data))))

    def describes(self, data: xr.Dataset) -> bool:
        """Whether a Dataset is provably the one of this record. No voxel is read."""
        now = Fingerprint.of(data)
        return any(now.answers_as(before) for before in self.fingerprints)

    def has_values_of(self, data: xr.Dataset) -> bool:
        """Whether a Dataset is the one of this record, but for having been loaded. That takes reading it again."""
        ours, theirs = self.data.variables, data.variables
        shared = (name for name in WATCHED if name in ours and name in theirs)
        loaded = [name for name in shared if theirs[name].chunks is None and ours[name].chunks is not None]
        if any((theirs[name].dims, theirs[name].shape) != (ours[name].dims, ours[name].shape) for name in loaded):
            return False
        now = Fingerprint.of(data)
        unloaded = now._replace(tokens=now.tokens | {name: self.fingerprints[0].tokens[name] for name in loaded})
        if not unloaded.answers_as(self.fingerprints[0]):
            return False
        compared = sorted(set(loaded) & set(now.sources), key=lambda name: name not in ("label", "delta_t"))
        return all(have_same_values(ours[name], theirs[name]) for name in compared)


class _Stamp(int):
    provenance: Provenance

    def __deepcopy__(self, _: Any) -> "_Stamp":
        return self


def with_record(data: xr.Dataset, provenance: Provenance) -> xr.Dataset:
    """The Dataset with a record on it, which need not describe it."""
    stamp = _Stamp(data.attrs[FORMAT_KEY])
    stamp.provenance = provenance
    carrier = data.copy()
    carrier.attrs[FORMAT_KEY] = stamp
    if provenance.store:
        carrier.encoding = carrier.encoding | {"source": provenance.store}
    return carrier


def record_on(data: xr.Dataset) -> Provenance | None:
    """That of the Dataset, or of the one that a user made it from; None if there is none that still holds."""
    known = getattr(data.attrs.get(FORMAT_KEY), "provenance", None)
    return known if known and (known.copy_state is None or known.copy_state.still_holds()) else None


def have_same_values(lazy: xr.Variable, loaded: xr.Variable) -> bool:
    """Whether an array in memory has just the values of a lazy one."""
    if (lazy.dims, lazy.shape) != (loaded.dims, loaded.shape):
        return False
    step = max(lazy.data.chunksize[0], COMPARED_VOXELS * len(lazy) // max(1, lazy.size))
    parts = (slice(start, start + step) for start in range(0, len(lazy), step))
    return all(np.array_equal(lazy[part].compute(scheduler="threads"), loaded[part], equal_nan=True) for part in parts)


def _unstamped(data: xr.Dataset) -> xr.Dataset:
    return data.assign_attrs({FORMAT_KEY: int(data.attrs[FORMAT_KEY])})
