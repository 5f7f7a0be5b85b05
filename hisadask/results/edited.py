"""A Dataset that nothing vouches for, made into one whose cubes, maps and rows agree, by measuring its own arrays."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from astropy.table import Table

from hisadask.errors import HisaError, warn
from hisadask.io.reading.coordinates import on_own_grid
from hisadask.io.reading.grid import Grid
from hisadask.io.store.catalog import ECSV_MARK
from hisadask.io.store.variables import CUBE, DERIVED
from hisadask.measurement.columns import PIXELS
from hisadask.note_kinds import NoteKind
from hisadask.results import stored
from hisadask.results.ancestry import Ancestors, as_parts
from hisadask.results.fingerprint import NEEDED
from hisadask.results.lazy import showing
from hisadask.results.patches.computing import on_patches
from hisadask.results.patches.datasets import DatasetReader
from hisadask.results.patches.placement import nearest_channels, placement
from hisadask.results.patches.rows import MEASURED, RowSums, rated_catalog, row_sums
from hisadask.results.patches.view import Patch, View
from hisadask.results.provenance import Provenance, Rows
from hisadask.results.stored import selections_of

EDITED = "Rows were measured again, from a Dataset that was sliced, edited or copied after its search"


def record_of_edited(given: xr.Dataset, origin: Provenance | None) -> Provenance:
    """For a Dataset that was made from that of ``origin``, or from we know not what. Nothing is measured yet."""
    data = on_own_grid(given)
    view = replace(View.of_one(DatasetReader.of(data)), is_edited=True)
    has_moved = origin is not None and data.attrs["wcs_header"] != origin.data.attrs["wcs_header"]
    placed = None if has_moved else origin
    has_bounds = any(limits.keys() & {"velocity", "region"} for limits in selections_of(data))
    was_moved = data.attrs["wcs_header"] != given.attrs["wcs_header"] or (origin and origin.since_bounds == "moved")
    if "delta_t" in data:
        _check_axes(data)
        shown = showing(data, view)
    elif "velocity" in data.coords and not _has_band_of(data, placed):
        shown = data.drop_vars(DERIVED, errors="ignore")
    else:
        shown = data
    return Provenance(
        shown,
        view,
        Rows(partial(_rows, data, view, placed)),
        store=origin.store if origin else None,
        has_ready_maps="delta_t" not in data,
        is_edited=True,
        since_bounds="" if not has_bounds else "moved" if was_moved else "edited",
        features=placed.features if placed else None,
        copy_state=origin.copy_state if origin else None,
    )


def table_of(data: xr.Dataset, view: View, rows: RowSums) -> Table:
    """The rows that the sums of a view of a Dataset give. Pixels are counted as in the whole cube."""
    whole = Grid.of_attributes(data.attrs)
    table = rated_catalog(rows, view.sampling, stored.config_of(data).method)
    table.meta[ECSV_MARK] = data.attrs["hisadask_version"]
    if data.attrs["kind"] == "survey":
        table.remove_columns(PIXELS.names)
        return table
    table.meta["cube"] = data.attrs["name"]
    own = view.mosaics.grid
    channel, y, x = (np.array([table[f"{axis}_min"], table[f"{axis}_max"]]) for axis in ("channel", "y", "x"))
    placed = nearest_channels(own, whole, channel), *placement(own.sky, whole.sky).pixels(y, x)
    for axis, ends in zip(("channel", "y", "x"), placed, strict=True):
        table[f"{axis}_min"][:], table[f"{axis}_max"][:] = np.sort(ends, axis=0)
    return table


def _check_axes(data: xr.Dataset) -> None:
    for axis in CUBE:
        if axis not in data.dims and axis not in data.coords:
            raise HisaError(
                f"this Dataset has lost its {axis} axis, or calls it otherwise, so its voxels have no place"
            )


def _has_band_of(data: xr.Dataset, origin: Provenance | None) -> bool:
    """Whether maps that it holds can still be those of its channels."""
    if origin is None:
        return data.velocity.size == data.attrs["grid_shape"][0]
    return np.array_equal(np.sort(data.velocity, axis=None), np.sort(origin.data.velocity, axis=None))


def _rows(data: xr.Dataset, view: View, origin: Provenance | None) -> Table:
    if origin is not None:
        with suppress(HisaError):  # its store may have gone. A fault of the Dataset's own is met again below.
            return origin.rows.table if origin.has_values_of(data) else _rows_beside(data, view, origin)
    _check_cubes(data)
    table = table_of(data, view, RowSums.combined(on_patches("measure_rows", row_sums, view.patches())))
    table.meta["edited"] = EDITED
    ancestors = Ancestors.by_label(table, data.attrs)
    if (ancestors.first < 0).any() and {"parent", "vetting"} & set(ancestors.known.colnames):
        warn(
            NoteKind.EDITED_DATASET,
            "The labels of this copy were changed, so some rows have lost their marks or parents.",
        )
    return as_parts(table, ancestors, keeps_names=False)


def _rows_beside(data: xr.Dataset, view: View, origin: Provenance) -> Table:
    _check_cubes(data)
    known, patches = origin.rows.table, replace(view, origin=origin.view).patches()
    sums, given, absorbing = zip(*on_patches("measure_rows", _sums_and_labels, patches), strict=True)
    rows = RowSums.combined(sums)
    table = table_of(data, view, rows)
    table.meta["edited"] = EDITED

    # The store's own labels on bright continuum never had rows.
    is_relabelled = (rows.sums["parent_min"] != rows.sums["label"]) | (rows.sums["parent_max"] != rows.sums["label"])
    accounted = table["label"].data if is_relabelled.any() else np.concatenate(absorbing)
    if len(empty := np.setdiff1d(np.concatenate(given), np.union1d(accounted, known["label"]))):
        cause = "none of their voxels has a delta_t below 0 on a sight line without bright continuum"
        warn(NoteKind.EMPTY_LABELS, f"{len(empty)} labels, such as {empty[0]}, have no row: {cause}.")
    return as_parts(table, Ancestors.by_voxel(known, rows.sums), keeps_names=True)


def _sums_and_labels(patch: Patch) -> tuple[RowSums, np.ndarray, np.ndarray]:
    """With all the labels that the patch was given, and those that have some absorption."""
    assert isinstance(patch.cube, DatasetReader)
    found = patch.hisa(*MEASURED)
    given = np.concatenate([patch.cube.labels_in(region) for region in patch.slabs()])
    catalogued = found.take(patch.is_catalogued[patch.pixels_of(found.where)])
    return row_sums(patch, catalogued), given, np.unique(found.label)


def _check_cubes(data: xr.Dataset) -> None:
    if lacking := [name for name in NEEDED if name not in data]:
        raise HisaError(f"this Dataset is no longer as it was opened, and lacks {', '.join(lacking)} to measure it by")
