"""What changed between two results of one cube: their features, paired by overlap."""

from collections import Counter
from dataclasses import replace

import numpy as np
import xarray as xr
from astropy.table import Table

from hisadask.errors import HisaError
from hisadask.finder import FINDERS
from hisadask.io.reading.grid import Grid
from hisadask.io.store.layout import corner_of
from hisadask.measurement.columns import CATALOG
from hisadask.measurement.schema import Field, Schema
from hisadask.results.catalog import catalog_of
from hisadask.results.patches.boxes import read_box
from hisadask.results.patches.computing import on_view
from hisadask.results.patches.view import Patch, View
from hisadask.results.settling import settled, unbounded, view_of
from hisadask.results.stored import config_of

STATUSES = ("kept", "new", "lost", "split", "merged")
LEAST_OVERLAP, LEAST_PART = 0.25, 0.1
"""Two features pair if they share this much of the smaller. A smaller part of what one shares does not split it."""
SHOWN = CATALOG.only("label", "name", "n_voxels", "integrated_absorption", "p_real")
COMPARISON = Schema(
    Field("status", "str", "", "meta.code.status", "kept, new, lost, split or merged"),
    *(field._replace(name=f"{field.name}_{when}") for when in ("before", "after") for field in SHOWN),
    Field("shared_voxels", "int64", "", "meta.number", "The voxels that both features hold"),
    Field("found_by_both", "bool", "", "meta.code", "It has a partner"),
    Field(
        "confirmed_before",
        "float64",
        "",
        "stat.value;arith.ratio",
        "The share of its voxels before that are HISA after too",
    ),
    Field(
        "confirmed_after",
        "float64",
        "",
        "stat.value;arith.ratio",
        "The share of its voxels after that were HISA before too",
    ),
)


def compare_results(before: xr.Dataset, after: xr.Dataset) -> Table:
    """A row for each pair, and for each feature that has none; there the other's label is 0.

    Features are paired whole. A selection by region or velocity then keeps the rows in which either one is chosen.
    """
    wholes = on_one_grid(unbounded(before), unbounded(after))
    catalogs = catalog_of(wholes[0]), catalog_of(wholes[1])
    first, second, shared = _overlaps(*wholes, catalogs)
    sizes = catalogs[0]["n_voxels"].data[first], catalogs[1]["n_voxels"].data[second]
    confirmed = [
        np.bincount(side, shared, len(catalog)) / catalog["n_voxels"].data
        for side, catalog in zip((first, second), catalogs, strict=True)
    ]
    pairs = shared >= LEAST_OVERLAP * np.minimum(*sizes)
    first, second, shared = first[pairs], second[pairs], shared[pairs]

    # A feature's partners count towards a split or a merger if they are a real part of it, or are its largest.
    counts = []
    for side in (first, second):
        largest = np.zeros(side.max(initial=-1) + 1)
        np.maximum.at(largest, side, shared)
        is_part = (shared >= LEAST_PART * np.bincount(side, shared)[side]) | (shared == largest[side])
        counts.append(np.where(is_part, np.bincount(side, is_part)[side], 2))
    status = np.where(counts[1] > 1, "merged", np.where(counts[0] > 1, "split", "kept"))

    lost, new = (
        np.setdiff1d(np.arange(len(catalog)), side) for catalog, side in zip(catalogs, (first, second), strict=True)
    )
    status = np.concatenate([status, np.full(len(lost), "lost"), np.full(len(new), "new")])
    columns = {"status": status, "found_by_both": ~np.isin(status, ("lost", "new"))}
    columns["shared_voxels"] = np.pad(shared, (0, len(lost) + len(new)))
    rows = np.concatenate([first, lost, np.full(len(new), -1)]), np.concatenate([second, np.full(len(lost), -1), new])
    for catalog, share, row, when in zip(catalogs, confirmed, rows, ("before", "after"), strict=True):
        columns |= {f"{field.name}_{when}": np.append(catalog[field.name].data, field.blank)[row] for field in SHOWN}
        columns[f"confirmed_{when}"] = np.append(share, np.nan)[row]
    table = COMPARISON.table(columns)
    table = table[np.argsort(-np.maximum(table["n_voxels_before"], table["n_voxels_after"]), kind="stable")]
    if unbounded(before) is not before or unbounded(after) is not after:
        was_chosen = np.isin(table["label_before"], catalog_of(before)["label"])
        table = table[was_chosen | np.isin(table["label_after"], catalog_of(after)["label"])]

    old, now = config_of(before).flat(), config_of(after).flat()
    table.meta["changed_parameters"] = [
        f"{key}: {old[key]} to {value}" for key, value in now.items() if old[key] != value
    ]
    table.meta["rows"] = {name: Counter(table["status"].tolist())[name] for name in STATUSES}
    table.meta["methods"] = [config_of(data).method for data in (before, after)]
    table.meta["agreement"] = [_agreement(table, when) for when in ("before", "after")]
    if "selection" in catalogs[0].meta:
        table.meta["selection"] = catalogs[0].meta["selection"]
    return table


def agreement_in_words(table: Table) -> list[str]:
    """For results of the two methods, how many of each one's features the other finds too; else nothing."""
    names = [FINDERS[method].in_comparisons for method in table.meta["methods"]]
    if names[0] == names[1]:
        return []
    return [
        f"Of the {count:,} features of {name}, {other} finds {paired:,} too."
        for name, other, (count, paired) in zip(names, names[::-1], table.meta["agreement"], strict=True)
    ]


def _agreement(table: Table, when: str) -> list[int]:
    """How many features one result has, and how many of them have a partner."""
    label = table[f"label_{when}"].data
    return [len(np.unique(label[label > 0])), len(np.unique(label[table["found_by_both"].data]))]


def on_one_grid(before: xr.Dataset, after: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Both results, cut to the voxels that they share."""
    grids, boxes = (Grid.of_dataset(before), Grid.of_dataset(after)), (dict[str, slice](), dict[str, slice]())
    y, x = np.array(grids[0].sky.shape) // 2
    there = np.array(grids[1].sky.pixel(*grids[0].sky.galactic(np.array([y, y + 1]), np.array([x, x + 1]))))
    steps = [grid.spectral.step_kms for grid in grids]
    shifts = np.array([(grids[0].velocity[0] - grids[1].velocity[0]) / steps[1], *(there[:, 0] - [y, x])])
    if not (
        np.allclose(np.diff(there), 1, atol=1e-3)
        and np.isclose(steps[0], steps[1], 1e-3)
        and np.allclose(shifts, shifts.round(), 0, 0.05)
    ):
        raise HisaError("the two results are not on one grid; compare runs of the same cube or survey")
    for name, shift, old, new in zip(
        ("velocity", "y", "x"), shifts.round().astype(int), grids[0].shape, grids[1].shape, strict=True
    ):
        start, stop = max(0, -shift), min(old, new - shift)
        if stop <= start:
            raise HisaError("the two results share no voxel")
        boxes[0][name], boxes[1][name] = slice(start, stop), slice(start + shift, stop + shift)
    if grids[0].shape == grids[1].shape and not shifts.round().any():
        return before, after
    return settled(before.isel(boxes[0])), settled(after.isel(boxes[1]))


def _overlaps(before: xr.Dataset, after: xr.Dataset, catalogs: tuple[Table, Table]) -> tuple[np.ndarray, ...]:
    """The rows in both catalogues of the features that share voxels, and how many."""
    views = view_of(before), view_of(after)
    parts = on_view("pair_features", _pairs, views, [(patch.key, patch.column) for patch in views[0].patches()])
    pairs, counts = map(np.concatenate, zip(*parts, strict=True))
    keys, pair = np.unique(pairs, return_inverse=True)
    voxels = np.bincount(pair, counts).astype(np.int64)
    labels = keys >> 32, keys & 0xFFFFFFFF
    listed = np.isin(labels[0], catalogs[0]["label"]) & np.isin(labels[1], catalogs[1]["label"])
    first, second = (
        np.searchsorted(catalog["label"], side[listed]) for catalog, side in zip(catalogs, labels, strict=True)
    )
    return first, second, voxels[listed]


def _pairs(views: tuple[View, View], key: int, column: int) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of labels that share voxels in one patch of the first view, and how many each pair shares."""
    patch = Patch(views[0], key, column)
    found, other = patch.catalogued(), replace(views[1], grid=patch.cube.grid)
    met = np.zeros(len(found.where), np.int64)
    for region in patch.slabs():
        rows = slice(*np.searchsorted(found.where[:, 0], [region[0].start, region[0].stop]))
        if rows.stop > rows.start:
            met[rows] = read_box(other, "label", region)[tuple((found.where[rows] - corner_of(region)).T)]
    return np.unique((found.label.astype(np.int64) << 32 | met)[met > 0], return_counts=True)
