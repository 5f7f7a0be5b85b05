"""The one gate between a Dataset in a user's hands and all that is made from it.

A stored answer is used only if the Dataset is provably that of a record. Any other is measured from its own arrays.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import xarray as xr

from hisadask.errors import HisaError, warn
from hisadask.io.reading.coordinates import on_own_grid
from hisadask.io.store import files
from hisadask.io.store.checked import unabsorbed
from hisadask.io.store.results import FORMAT_KEY, sealed_attributes, summary_of
from hisadask.io.store.variables import CUBE, DERIVED
from hisadask.note_kinds import NoteKind
from hisadask.results.edited import record_of_edited
from hisadask.results.fingerprint import WATCHED, Fingerprint
from hisadask.results.opening import open_dataset
from hisadask.results.patches.view import View
from hisadask.results.provenance import Provenance, have_same_values, record_on
from hisadask.results.surveys import stores_of


def provenance_of(data: xr.Dataset) -> Provenance:
    """A record that describes the Dataset as it is now. No voxel is read."""
    origin = _origin_of(data)
    data = _with_our_axes(data, origin)
    if origin is None or not origin.describes(data):
        return record_of_edited(data, origin)
    _warn_of_ignored_edits(data, origin)
    return origin


def settled(data: xr.Dataset) -> xr.Dataset:
    """The Dataset with cubes, maps and rows that agree, and that are not measured twice. Other variables are kept."""
    record = provenance_of(data)
    if record is record_on(data) and Fingerprint.of(data) == record.fingerprints[0]:
        return data
    own = _with_our_axes(data, record)
    others = {name: variable for name, variable in own.data_vars.variables.items() if name not in WATCHED}
    whole = record.data.assign(others).assign_attrs(own.attrs | _placing_attributes(record.data))
    return replace(record, data=whole).stamped()


def snapshot(data: xr.Dataset) -> xr.Dataset:
    """The same, on copies of any arrays in memory. What is made from it stays whole if those are changed later."""
    is_lazy = all(data[name].chunks is not None for name in WATCHED if name in data.data_vars)
    return settled(data if is_lazy else data.copy(deep=True))


def refreshed(data: xr.Dataset) -> xr.Dataset:
    """The Dataset with its own cubes, but with a ``t_u``, maps and a header that follow from them."""
    record = provenance_of(data)
    data = _with_our_axes(data, record)
    if record.is_edited:
        data = on_own_grid(data)
    derived = {name: record.data.variables[name] for name in DERIVED if name in data and name in record.data}
    if {"t_obs", "delta_t"} <= set(data) and (record.is_edited or "t_u" not in data):
        derived["t_u"] = unabsorbed(data.t_obs.variable, data.delta_t.variable.fillna(0))
    return data.assign(derived)


def view_of(data: xr.Dataset) -> View:
    """How its voxels are read: from its stores if it is theirs, and else from its own arrays."""
    return provenance_of(data).view


def unbounded(data: xr.Dataset) -> xr.Dataset:
    """For a selection by region or velocity, the whole result with just the other cuts; else the Dataset itself."""
    whole = provenance_of(data).unbounded
    return data if whole is None else whole


def store_of(data: xr.Dataset) -> str | None:
    """The store that it, or what it was made from, was opened from."""
    record = record_on(data)
    return record.store if record and record.store else data.encoding.get("source")


def is_from_sealed_store(data: xr.Dataset) -> bool:
    """Whether that store is one of ours, and no copy."""
    return (store := store_of(data)) is not None and sealed_attributes(store) is not None


def mosaic_stores(survey: xr.Dataset) -> dict[str, str]:
    """The store of each mosaic of a survey."""
    if (store := store_of(survey)) is None:
        raise HisaError("this Dataset no longer knows its store; take the mosaics from what open_survey returned")
    return stores_of(files.split(store)[0], summary_of(survey))


def opened_again(data: xr.Dataset) -> xr.Dataset:
    """The whole store that a Dataset was made from, whose voxels must still lie at the same places."""
    if (store := store_of(data)) is None:
        raise HisaError("this Dataset no longer knows its store; ask what open_result or open_survey returned")
    whole = open_dataset(store, kind="")
    if whole.attrs["wcs_header"] != provenance_of(data).data.attrs["wcs_header"]:
        raise HisaError("this Dataset's coordinates are no longer those of its store; ask the store itself")
    return whole


def owner_at(survey: xr.Dataset, glon: float, glat: float, velocity: float) -> str:
    """The name of the mosaic that owns a voxel of a survey."""
    whole = opened_again(survey)
    if (key := view_of(whole).mosaics.owner_at(glon, glat, velocity)) is None:
        raise HisaError(f"no mosaic covers l = {glon:g}, b = {glat:g} at {velocity:g} km/s")
    return summary_of(whole)["mosaics"][key]


def _origin_of(data: xr.Dataset) -> Provenance | None:
    """The record that it carries; or, if xarray opened it from a sealed store, that of the store."""
    if (record := record_on(data)) or not isinstance(source := data.encoding.get("source"), str):
        return record
    store = files.resolve(source)
    if (sealed_attributes(store) or {}).get("summary") != data.attrs.get("summary"):
        return None
    record = record_on(open_dataset(store, kind=""))
    assert record is not None
    plain = Fingerprint.of(data).tokens
    stored = record.fingerprints[0]
    tokens = {name: plain[name] for name in plain if _is_read_from(data.variables[name], f"{store}/{name}")}
    as_opened = stored._replace(tokens=stored.tokens | tokens)
    return replace(record, fingerprints=(stored, as_opened))


def _is_read_from(variable: xr.Variable, path: str) -> bool:
    """Whether a variable is a whole array of a store, just as ``xr.open_zarr`` gave it. In doubt, it is not."""
    with suppress(AttributeError, KeyError):
        source: Any = variable.data.dask[f"original-{variable.data.name}"] if variable.chunks else None
        while not hasattr(source, "get_array"):
            source = source.array
        array = source.get_array()
        return array.shape == variable.shape and files.resolve(str(array.store_path)) == path
    return False


def _with_our_axes(data: xr.Dataset, origin: Provenance | None) -> xr.Dataset:
    """Undoes ``swap_dims``, and a ``rename`` of the axes of a cube that is otherwise that of the record."""
    along = {axis: data[axis].dims[0] for axis in CUBE if axis in data.coords and data[axis].ndim == 1}
    if swapped := {name: axis for axis, name in along.items() if name not in CUBE}:
        data = data.swap_dims(swapped)
    if origin is None or "delta_t" not in data or "delta_t" not in origin.data or data.delta_t.chunks is None:
        return data
    if data.delta_t.data.name != origin.data.delta_t.data.name:
        return data
    pairs = zip(data.delta_t.dims, origin.data.delta_t.dims, strict=True)
    renamed = {name: axis for name, axis in pairs if name not in CUBE}
    return data.rename(renamed) if renamed else data


def _placing_attributes(data: xr.Dataset) -> dict[str, Any]:
    return {key: data.attrs[key] for key in (FORMAT_KEY, "wcs_header", "grid_shape")}


def _warn_of_ignored_edits(data: xr.Dataset, record: Provenance) -> None:
    now = Fingerprint.of(data)
    changed = set(DERIVED).intersection(*(now.changed_since(before) for before in record.fingerprints))
    for name in sorted(changed & set(record.data)):
        given = data.variables[name]
        if given.chunks is not None or not have_same_values(record.data.variables[name], given):
            sentence = f"{name} follows from t_obs, delta_t and label, so your change to it is not used; change those."
            warn(NoteKind.EDITED_DATASET, sentence)
