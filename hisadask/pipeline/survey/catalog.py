"""A survey's catalogue, from the mosaics' shares."""

from typing import Any

import numpy as np
from astropy.table import Table as Catalog

from hisadask.finders.extraction.seams import components
from hisadask.io.reading.grid import Grid
from hisadask.io.store import files
from hisadask.io.store.catalog import read_table_group, without_flecks, write_ecsv, write_table_group
from hisadask.io.store.results import Output, write_array
from hisadask.io.store.tables import Table
from hisadask.io.store.variables import LONGITUDE_VELOCITY
from hisadask.measurement.catalog import names as unique_names
from hisadask.measurement.columns import CATALOG, MEMBERS, OF_SURVEYS, PIXELS, in_order
from hisadask.measurement.flags import summarised
from hisadask.measurement.statistics import CUT
from hisadask.pipeline.survey.tasks import part_of_longitude_velocity
from hisadask.pipeline.tasks.measuring import CatalogOutcome
from hisadask.results.ancestry import packed_flags, stored_flags, unpacked_at
from hisadask.results.patches.maps import tiles_of
from hisadask.results.patches.rows import RowSums, rated_catalog
from hisadask.results.patches.sealed import SealedCube
from hisadask.results.surveys import MAP_CHUNK
from hisadask.science.expected_false import what_to_believe

NAME_KEYS = ("mosaic", "mosaic_label", "n_voxels")
"""A feature that agrees in these with one of the earlier survey, and in its place, is the same and keeps its name."""


def survey_catalog(cubes: list[SealedCube], grid: Grid, output: Output, meta: dict[str, Any]) -> CatalogOutcome:
    """Join the shares into the catalogue, the table of members and the (l, v) map."""
    parts, keys, links = [], [], []
    for key, cube in enumerate(cubes):
        shares = [Table(f"{output.work}/{key}-{column}").arrays() for column in cube.layout.columns]
        links += [share.pop("links").copy() for share in shares]
        part = RowSums.combined(map(RowSums.of_arrays, shares))
        flags = stored_flags(cube.store, cube.manifest.attributes)
        part.sums["touches"] |= unpacked_at(flags, part.sums["label"]) & CUT
        parts.append(part)
        keys.append(np.int64(key) << 32 | part.sums["label"])

    member, pairs = np.concatenate(keys), np.concatenate(links)
    nodes = np.unique(np.concatenate([member, pairs.ravel()]))
    feature = components(len(nodes), *np.searchsorted(nodes, pairs.T))[1][np.searchsorted(nodes, member)]
    _, first, inverse = np.unique(feature, return_index=True, return_inverse=True)
    label = (np.argsort(np.argsort(first)) + 1)[inverse].astype(np.int32)
    labels = np.split(label, np.cumsum([len(of_mosaic) for of_mosaic in keys])[:-1])
    rows = RowSums.combined(part.relabelled(new) for part, new in zip(parts, labels, strict=True))
    table = rated_catalog(rows, cubes[0].sampling, cubes[0].config.method)
    table.remove_columns(PIXELS.names)

    sizes = np.concatenate([part.sums["n_voxels"] for part in parts])
    mosaic = np.array([cube.name for cube in cubes])[member >> 32]
    members = MEMBERS.table({"label": label, "mosaic": mosaic, "mosaic_label": member & 0xFFFFFFFF, "n_voxels": sizes})
    members = members[np.lexsort((-sizes, label))]
    members.meta.update(meta)
    largest = members[np.searchsorted(members["label"], table["label"])]
    OF_SURVEYS.put(
        table, n_members=np.bincount(label)[1:], mosaic=largest["mosaic"], mosaic_label=largest["mosaic_label"]
    )
    table = in_order(table)
    table.meta.update(meta)
    _keep_names(table, f"{output.work}/names")

    _write_longitude_velocity(grid, output)
    write_table_group(f"{output.store}/catalog", table, output.work)
    write_table_group(f"{output.store}/members", members, output.work)
    listed = without_flecks(table, cubes[0].config.catalog.min_voxels)
    write_ecsv(f"{output.folder}/{output.stem}_members.ecsv", members, output.work)
    write_ecsv(output.catalog, listed, output.work)
    joined = int(np.count_nonzero(table["n_members"] > 1))
    counts = {
        "sealed": [cube.seal for cube in cubes],
        "hisa_voxels": int(sizes.sum()),
        "features": len(table),
        "catalog_rows": len(listed),
        "across_seams": joined,
    }
    return CatalogOutcome(counts | what_to_believe(listed) | summarised(listed), packed_flags(table))


def _write_longitude_velocity(grid: Grid, output: Output) -> None:
    summed = np.zeros((grid.shape[0], grid.shape[2]), np.float32)
    for tile in (tile for row in tiles_of(grid.sky.shape) for tile in row):
        summed[:, tile[1]] += Table(part_of_longitude_velocity(output, tile))["sums"]
    attributes, chunks = LONGITUDE_VELOCITY.attributes | {"coordinates": "glon"}, {"x": min(MAP_CHUNK, grid.shape[2])}
    write_array(
        f"{output.store}/longitude_velocity", LONGITUDE_VELOCITY.dimensions, summed, attributes, output.work, chunks
    )


def _keep_names(table: Catalog, path: str) -> None:
    if not files.exists(f"{path}/zarr.json"):
        return
    before = read_table_group(path)
    known = dict(zip(before.iterrows(*NAME_KEYS), before["name"].tolist(), strict=True))
    kept = [known.get(key, "") for key in table.iterrows(*NAME_KEYS)]
    CATALOG.put(table, name=unique_names(table["glon"].data, table["glat"].data, table["velocity"].data, kept))
