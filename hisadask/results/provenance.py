"""The one record of where a Dataset came from, and of what is known of it for as long as nobody changes it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import xarray as xr
from astropy.table import Table

from hisadask.io.reading.objects import computed_part
from hisadask.io.store.folder_state import FolderState
from hisadask.io.store.results import FORMAT_KEY
from hisadask.results.fingerprint import Fingerprint
from hisadask.results.patches.view import View
from hisadask.results.stamp import Stamp

COMPARED_VOXELS = 2**24
"""So many are read at once to be compared."""
MOST_COMPARED_VOXELS = 2**29
"""A larger cube that is still lazy is measured on the workers, rather than compared here."""


@dataclass(frozen=True, eq=False)
class Rows:
    """A catalogue that is read or measured when it is first asked for. Nobody can change it."""

    maker: Callable[[], Table]

    @property
    def table(self) -> Table:
        """Every row, with columns that are read-only."""
        return self._made.copy(copy_data=False)

    def __getstate__(self) -> dict[str, Any]:
        return {"maker": self.maker}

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
    since_bounds: Literal["", "edited", "moved"] = ""
    """What a user did after such a selection. Then what was centred beyond its bounds is no longer known."""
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
        """Whether a Dataset is the one of this record, but for being loaded or chunked. That takes reading both."""
        now, before = Fingerprint.of(data), self.fingerprints[0]
        ours, theirs = self.data.variables, data.variables
        doubted = [name for name in now.changed_since(before) if before.tokens.get(name) is not None]
        for name in doubted:
            is_too_large = theirs[name].chunks is not None and theirs[name].size > MOST_COMPARED_VOXELS
            if is_too_large or now.descriptions[name] != before.descriptions[name]:
                return False
        if not now._replace(tokens=now.tokens | {name: before.tokens[name] for name in doubted}).answers_as(before):
            return False
        compared = sorted(set(doubted) & set(now.sources), key=lambda name: name not in ("label", "delta_t"))
        return all(have_same_values(ours[name], theirs[name]) for name in compared)


def with_record(data: xr.Dataset, record: Provenance) -> xr.Dataset:
    """The Dataset with a record on it, which need not describe it."""
    carrier = data.copy()
    carrier.attrs[FORMAT_KEY] = stamp_of(record)
    if record.store:
        carrier.encoding = carrier.encoding | {"source": record.store}
    return carrier


def stamp_of(record: Provenance) -> Stamp:
    """The attribute that carries it."""
    return Stamp.of(record.data.attrs[FORMAT_KEY], partial(_itself, record), is_light=not record.is_edited)


def record_on(data: xr.Dataset) -> Provenance | None:
    """That of the Dataset, or of the one that a user made it from; None if there is none that still holds."""
    if not isinstance(stamp := data.attrs.get(FORMAT_KEY), Stamp):
        return None
    return stamp.record if stamp.record.copy_state is None or stamp.record.copy_state.still_holds() else None


def have_same_values(known: xr.Variable, other: xr.Variable) -> bool:
    """Whether any array has just the values of one of a record."""
    if (known.dims, known.shape) != (other.dims, other.shape):
        return False
    if known.chunks is None or not known.ndim:
        return np.array_equal(computed_part(known, ()), computed_part(other, ()), equal_nan=True)
    step = max(known.data.chunksize[0], COMPARED_VOXELS * len(known) // max(1, known.size))
    parts = (slice(start, start + step) for start in range(0, len(known), step))
    return all(np.array_equal(computed_part(known, part), computed_part(other, part), equal_nan=True) for part in parts)


def _itself(record: Provenance) -> Provenance:
    return record


def _unstamped(data: xr.Dataset) -> xr.Dataset:
    return data.assign_attrs({FORMAT_KEY: int(data.attrs[FORMAT_KEY])})
