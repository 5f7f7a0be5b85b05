"""The one gate between a Dataset in a user's hands and all that is made from it.

A stored answer is used only if the Dataset is provably that of a record. Any other is measured from its own arrays.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import xarray as xr

from hisadask.errors import HisaError, warn
from hisadask.io.reading.objects import lies_on_a_cluster
from hisadask.io.store import files
from hisadask.io.store.results import FORMAT_KEY, sealed_attributes, summary_of
from hisadask.io.store.variables import CUBE, DERIVED
from hisadask.note_kinds import NoteKind
from hisadask.results.edited import record_of_edited
from hisadask.results.fingerprint import WATCHED, Fingerprint
from hisadask.results.opening import open_dataset
from hisadask.results.patches.view import View
from hisadask.results.provenance import Provenance, have_same_values, record_on, stamp_of
from hisadask.results.surveys import stores_of


def provenance_of(data: xr.Dataset) -> Provenance:
    """A record that describes the Dataset as it is now. No voxel is read."""
    origin = _origin_of(data)
    data = with_our_axes(data, origin)
    if origin is None or not origin.describes(data):
        return record_of_edited(data, origin)
    _warn_of_ignored_edits(data, origin)
    return origin


def settled(data: xr.Dataset, is_lasting: bool = False) -> xr.Dataset:
    """The Dataset with cubes, maps and rows that agree, and that are not measured twice. Other variables are kept.

    It reads the arrays that it was given. One that ``is_lasting`` has copies of any that could be changed in place.
    """
    if is_lasting and any(data[name].chunks is None for name in WATCHED if name in data.data_vars):
        data = data.copy(deep=True)
    record = provenance_of(data)
    is_its_own = record is record_on(data) and Fingerprint.of(data) == record.fingerprints[0]
    if is_its_own and not any(map(lies_on_a_cluster, data.data_vars.variables.values())):
        return data
    own = with_our_axes(data, record)
    others = {name: variable for name, variable in own.data_vars.variables.items() if name not in WATCHED}
    whole = record.data.assign(others).assign_attrs(own.attrs | _placing_attributes(record.data))
    return replace(record, data=whole).stamped()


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
    """The record that it carries. One that xarray opened from a sealed store is given that of the store."""
    if (record := record_on(data)) or not isinstance(source := data.encoding.get("source"), str):
        return record
    store = files.resolve(source)
    is_whole = not data.attrs.keys() & {"selection", "clouds"}
    if not is_whole or (sealed_attributes(store) or {}).get("summary") != data.attrs.get("summary"):
        return None
    record = record_on(open_dataset(store, kind=""))
    assert record is not None
    plain, stored = Fingerprint.of(data), record.fingerprints[0]
    names = [name for name in plain.tokens if _is_read_from(data.variables[name], f"{store}/{name}")]
    as_opened = stored._replace(tokens=stored.tokens | {name: plain.tokens[name] for name in names})
    record = replace(record, fingerprints=(stored, as_opened))
    data.attrs[FORMAT_KEY] = stamp_of(record)  # the same number, so that the store is opened only once
    return record


def _is_read_from(variable: xr.Variable, path: str) -> bool:
    """Whether a variable is a whole array of a store, just as ``xr.open_zarr`` gave it.

    This looks into the graphs of xarray and Dask. Should those change, it says no, and the values are compared instead.
    """
    with suppress(AttributeError, KeyError):
        source: Any = variable.data.dask[f"original-{variable.data.name}"] if variable.chunks else None
        while not hasattr(source, "get_array"):
            source = source.array
        array = source.get_array()
        return array.shape == variable.shape and files.resolve(str(array.store_path)) == path
    return False


def with_our_axes(data: xr.Dataset, origin: Provenance | None = None) -> xr.Dataset:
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
