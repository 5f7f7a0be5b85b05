"""The catalogue that goes with a Dataset as it is now: stored rows, or rows measured again from its cubes."""

from __future__ import annotations

import json
import warnings
from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Column, Table

from hisadask.errors import HisaWarning
from hisadask.finders.deep.provenance import network_of
from hisadask.io.reading.grid import Grid
from hisadask.io.store.catalog import ECSV_MARK, without_flecks
from hisadask.measurement import flags
from hisadask.measurement.catalog import PIXEL_COLUMNS, added_columns_last, names
from hisadask.measurement.statistics import CUT
from hisadask.results import stored
from hisadask.results.patches.computing import computed, on_patches
from hisadask.results.patches.placement import nearest_channels, placement
from hisadask.results.patches.rows import RowSums, rated_catalog, row_sums
from hisadask.results.patches.view import View

if TYPE_CHECKING:  # a run from the command line starts sooner without it
    import xarray as xr

SAME_IF_ALIKE = ("n_voxels", "integrated_absorption", "mean_t_u", "reliability")


def catalog_of(data: xr.Dataset, min_voxels: int | None = None) -> Table:
    """The catalogue, without features of fewer than ``min_voxels``, by default the run's own setting.

    Where cubes were sliced or masked, a feature that lost voxels is measured on the rest, and ``touches_edge``. Labels
    that a user assigned get rows of their own.
    """
    known = stored.known_catalog(data)
    table = known if known is not None and stored.is_intact(data) else _measured_again(data, known)
    if "selection" in data.attrs:
        table.meta["selection"] = json.loads(data.attrs["selection"])
    table.meta["parameters"] = stored.config_of(data).changes()
    if network := network_of(json.loads(data.attrs["summary"])):
        table.meta["network"] = network
    if resolution_kms := stored.resolution_kms(data):
        table.meta["resolution_kms"] = resolution_kms
    usual = 1 if "selection" in data.attrs else stored.config_of(data).catalog.min_voxels
    return without_flecks(table, usual if min_voxels is None else min_voxels)


def table_of(data: xr.Dataset, view: View, rows: RowSums) -> Table:
    """The rows that the sums of a view of a Dataset give. Pixels are counted as in the whole cube."""
    whole = Grid.of_attributes(data.attrs)
    table = rated_catalog(rows, view.sampling, stored.config_of(data).method)
    table.meta |= {ECSV_MARK: data.attrs["hisadask_version"], "velocity_frame": whole.spectral.frame or "unknown"}
    if data.attrs["kind"] == "survey":
        table.remove_columns(PIXEL_COLUMNS)
        return table
    own = view.mosaics.grid
    channel, y, x = (np.array([table[f"{axis}_min"], table[f"{axis}_max"]]) for axis in ("channel", "y", "x"))
    placed = nearest_channels(own, whole, channel), *placement(own.sky, whole.sky).pixels(y, x)
    for axis, ends in zip(("channel", "y", "x"), placed, strict=True):
        table[f"{axis}_min"][:], table[f"{axis}_max"][:] = np.sort(ends, axis=0)
    return table


def _measured_again(data: xr.Dataset, known: Table | None) -> Table:
    view = stored.view_of(data)
    rows = RowSums.combined(on_patches("measure_rows", row_sums, view.patches()))
    parents = rows.sums["parent_min"], rows.sums["parent_max"]
    if known is not None:
        was_cut = np.isin(parents, known["label"][known["touches_t_crit"]]).any(axis=0)
        rows.sums["touches"][was_cut] |= CUT
    elif stored.FLAGS_KEY in data.attrs:
        rows.sums["touches"] |= stored.unpacked_at(data.attrs[stored.FLAGS_KEY], rows.sums["label"]) & CUT
    table = table_of(data, view, rows)
    if known is None:
        return table
    is_part = (parents[0] == table["label"]) & (parents[1] == table["label"]) & np.isin(table["label"], known["label"])
    _warn_of_empty_labels(data, np.union1d(table["label"], known["label"]), is_relabelled=not is_part.all())
    # Voxels that went to another label are still there, so a feature that was only split is not cut.
    is_child = parents[0] == parents[1]
    left = np.bincount(parents[0][is_child], table["n_voxels"].data[is_child])[table["label"][is_part]]
    return _beside_known(table, known, np.asarray(is_part), left)


def _warn_of_empty_labels(data: xr.Dataset, measured: np.ndarray, is_relabelled: bool) -> None:
    import dask.array

    label, delta_t = (dask.array.asarray(data[name].data) for name in ("label", "delta_t"))
    (idle,) = computed("check_labels", dask.array.unique(label[(label > 0) & (is_relabelled | ~(delta_t < 0))]))
    if len(empty := np.setdiff1d(idle, measured)):
        warnings.warn(
            f"{len(empty)} labels, such as {empty[0]:.0f}, have no row: none of their voxels has a delta_t below 0 "
            "on a sight line without bright continuum.",
            HisaWarning,
            stacklevel=5,
        )


def _beside_known(table: Table, known: Table, is_part: np.ndarray, voxels_left: np.ndarray) -> Table:
    """Parts of known features keep their names, and those that have not changed keep their whole rows."""
    parts, before = np.flatnonzero(is_part), known[np.searchsorted(known["label"], table["label"][is_part])]
    is_same = np.ones(len(parts), bool)
    for name in SAME_IF_ALIKE:
        is_same &= np.isclose(table[name].data[parts], before[name].data, rtol=1e-5, equal_nan=True)
    is_cut = voxels_left < before["n_voxels"].data

    kept = [name for name in known.colnames if name in table.colnames and name not in ("name", "flags")]
    if "size" not in known.colnames:  # an earlier release measured its lines otherwise
        kept = [name for name in kept if not name.startswith("line_") and not name.endswith("_error")]
    for name in kept:
        table[name][parts[is_same]] = before[name][is_same]
    table["touches_edge"][parts[is_cut]] = True
    words = table["flags"].data.astype(object)
    if "size" in known.colnames:
        words[parts[is_same]] = before["flags"].data[is_same]
    table["flags"] = Column(flags.with_truncations(words, table), description=table["flags"].description)

    given, others = table["name"].data.astype(object), table[~is_part]
    given[parts] = before["name"].data
    given[~is_part] = names(
        others["glon"].data, others["glat"].data, others["velocity"].data, taken=before["name"].tolist()
    )
    table["name"] = Column(given.astype(str), description=table["name"].description)
    if is_part.all():
        table.meta = known.meta | table.meta
        for name in (name for name in known.colnames if name not in table.colnames):
            table[name] = before[name]
    if is_cut.any():
        table.meta["cut_features"] = f"{is_cut.sum()} features are measured on just the part that a slice or mask left"
    return added_columns_last(table)
