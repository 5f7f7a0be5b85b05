"""A store as a lazy Dataset that carries the record of where it came from."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import xarray as xr

from hisadask.errors import HisaError
from hisadask.io.store import files
from hisadask.io.store.checked import open_store, with_unabsorbed
from hisadask.io.store.checksums import Manifest
from hisadask.io.store.encoding import encodings_of, tell_encodings
from hisadask.io.store.folder_state import FolderState
from hisadask.io.store.results import manifest_of
from hisadask.results import surveys
from hisadask.results.ancestry import stored_ancestry
from hisadask.results.edited import record_of_edited
from hisadask.results.fingerprint import WATCHED
from hisadask.results.old_velocities import warn_of_old_velocities
from hisadask.results.patches.sealed import SealedCube, seal_of
from hisadask.results.patches.view import View
from hisadask.results.provenance import Provenance, Rows
from hisadask.results.stored import stored_catalog


def open_dataset(path: files.Location, kind: str = "cube") -> xr.Dataset:
    """The result of a cube or a survey, or a copy that xarray made of one. An empty ``kind`` takes either."""
    data = open_store(path, kind)
    store, encodings = data.encoding["source"], encodings_of(data)
    manifest = manifest_of(store)
    warn_of_old_velocities(store, data.attrs)
    return tell_encodings(_of_sealed(data, manifest) if manifest else _of_copy(data, store), encodings)


def _of_sealed(data: xr.Dataset, manifest: Manifest) -> xr.Dataset:
    """A variable that xarray has added to the store since it was sealed counts as an edit."""
    added = [name for name in WATCHED if name in data.data_vars and name not in manifest.members]
    sealed = with_unabsorbed(data.drop_vars(added))
    with suppress(HisaError):  # a damaged catalogue is reported when it is asked for
        sealed = sealed.assign_attrs(stored_ancestry(manifest))

    if data.attrs["kind"] == "survey":
        view = surveys.view_of_survey(manifest)
        sealed = surveys.with_cubes(sealed, view, manifest)
    else:
        view = View.of_one(SealedCube.of(manifest.store, manifest.attributes))
    rows = Rows(partial(stored_catalog, manifest.store, seal_of(manifest.attributes)))
    opened = Provenance(sealed, view, rows, manifest.store, has_ready_maps=True).stamped()
    return opened.assign({name: data.variables[name] for name in added if name != "t_u"})


def _of_copy(data: xr.Dataset, store: str) -> xr.Dataset:
    """It is measured from its own arrays, once, for as long as its files stay the same."""
    try:
        record = record_of_edited(data, None)
    except HisaError:  # it can still be looked at, and the accessor says why it cannot be measured
        return data
    record = replace(record, store=store, copy_state=FolderState.of(store))
    return record.stamped(data)
