"""A result whose labels number clouds: its features, split at their saddles (see ``measurement.basins``)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from astropy import units
from astropy.table import Table

from hisadask.errors import HisaError
from hisadask.io.store.layout import corner_of, shape_of
from hisadask.io.store.results import summary_of
from hisadask.measurement import basins
from hisadask.measurement.basins import Basins, Block, Splitting
from hisadask.measurement.columns import OF_CLOUDS, OF_SURVEYS, in_order
from hisadask.results.ancestry import Ancestors, ancestry_attributes, with_marks
from hisadask.results.catalog import catalog_of
from hisadask.results.edited import table_of
from hisadask.results.lazy import showing
from hisadask.results.patches.computing import on_patches
from hisadask.results.patches.datasets import DatasetReader
from hisadask.results.patches.placement import within
from hisadask.results.patches.rows import RowSums, row_sums
from hisadask.results.patches.view import PackedLabels, Patch, View, voxel_keys
from hisadask.results.provenance import Rows
from hisadask.results.settling import provenance_of, settled


class PatchBasins(NamedTuple):
    """A patch's basins, and the basin of each of its voxels."""

    basins: Basins
    of_voxels: PackedLabels


def clouds_of(data: xr.Dataset, min_delta: float | units.Quantity, min_npix: int | None, contrast: float) -> xr.Dataset:
    """The result with clouds in place of features."""
    data = settled(data, is_lasting=True)
    if not {"velocity", "y", "x"} <= set(data.dims):
        raise HisaError("clouds are found in a cube; this Dataset has lost one of its three dimensions")
    features, record = catalog_of(data, 1), provenance_of(data)
    view = record.view
    if view.clouds is not None:  # these clouds are the parents of the new ones
        view = replace(View.of_one(DatasetReader.of(data)), is_edited=True)
    least_voxels = basins.default_min_npix(view.sampling) if min_npix is None else min_npix
    splitting = Splitting(float(units.Quantity(min_delta, "K").value), least_voxels, contrast)

    view = view.only(np.asarray(features["label"]))
    patches = view.patches()
    found = on_patches("find_basins", patch_basins, patches)
    labels = {}
    held = [(patch, part) for patch, part in zip(patches, found, strict=True) if part is not None]
    numbers = basins.number_clouds([part.basins for _, part in held], splitting) if held else []
    for (patch, part), cloud_of_basin in zip(held, numbers, strict=True):
        labels[patch.key, patch.column] = replace(part.of_voxels, renumbered=cloud_of_basin)

    view = replace(view, chosen=None, clouds=labels)
    patches = [Patch(view, patch.key, patch.column) for patch in [patch for patch, _ in held] or patches[:1]]
    table = _cloud_catalog(data, features, patches)
    stated = f"min_delta = {splitting.min_delta:g} K, contrast = {contrast:g}, min_npix = {least_voxels}"
    shown = showing(data.assign_attrs(ancestry_attributes(table), clouds=stated), view)
    since_bounds = record.since_bounds or ("" if record.unbounded is None else "edited")
    clouds = replace(record, data=shown, view=view, rows=Rows(table.copy), features=data)
    return replace(clouds, has_ready_maps=False, unbounded=None, since_bounds=since_bounds).stamped()


def patch_basins(patch: Patch) -> PatchBasins | None:
    """The task of one patch; None if it has no HISA."""
    found, cube = patch.hisa(), patch.cube
    if not len(found.where):
        return None
    reach = basins.smoothing_reach(cube.sampling) + 1
    channels = slice(int(found.where[0, 0] - reach[0]), int(found.where[-1, 0] + reach[0] + 1))
    region = channels, *cube.layout.column(patch.column, (int(reach[1]), int(reach[2])))[1:]
    inside = np.zeros(shape_of(region), bool)
    tile = inside[within((channels, *patch.region[1:]), region)]
    if patch.territory.is_contested:
        tile[:] = patch.territory.owned(channels, np.isfinite(cube.read("t_obs", (channels, *patch.region[1:]))))
    else:
        tile[:] = True

    def keys_of(places: np.ndarray) -> np.ndarray:
        return voxel_keys(patch.on_result(places + corner_of(region), patch.view.mosaics.grid))

    where = found.where - corner_of(region)
    block = Block(cube.read("delta_t", region), cube.read("label", region), inside)
    basin, listed = basins.find_basins(block, where, found.label, keys_of, cube.sampling)
    return PatchBasins(listed, PackedLabels.of(voxel_keys(found.where), basin))


def _cloud_catalog(data: xr.Dataset, features: Table, patches: list[Patch]) -> Table:
    parts = on_patches("measure_clouds", row_sums, patches)
    rows = RowSums.combined(parts)
    table, parents = table_of(data, patches[0].view, rows), Ancestors.by_voxel(features, rows.sums)
    table.meta = features.meta | table.meta
    if "mosaic" in features.colnames:
        is_merged = patches[0].view.mosaics.labels is not None
        holders = _largest_holders(data, patches, parts) if is_merged else parents.of_first("mosaic")
        OF_SURVEYS.put(table, mosaic=holders)
    table = with_marks(table, parents)
    OF_CLOUDS.put(table, parent=parents.of_first("label"))
    return in_order(table)


def _largest_holders(data: xr.Dataset, patches: list[Patch], parts: list[RowSums]) -> np.ndarray:
    """For each cloud, the name of the mosaic that holds most of it."""
    pairs = [part.sums["label"].astype(np.int64) << 16 | patch.key for patch, part in zip(patches, parts, strict=True)]
    keys, pair = np.unique(np.concatenate(pairs), return_inverse=True)
    sizes = np.bincount(pair, np.concatenate([part.sums["n_voxels"] for part in parts]))
    keys = keys[np.lexsort((-sizes, keys >> 16))]
    largest = keys[np.unique(keys >> 16, return_index=True)[1]]
    return np.array(summary_of(data)["mosaics"])[largest & 0xFFFF]
