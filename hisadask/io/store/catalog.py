"""Catalogues in a store and as ECSV."""

import io
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Column, Table

from hisadask.io.store import files
from hisadask.io.store.checksums import Manifest
from hisadask.io.store.chunks import ChunkedArray
from hisadask.io.store.results import write_array

ROWS_AT_ONCE = 20_000
ECSV_MARK = "hisadask_version"


def write_table_group(path: str, table: Table, staging: str) -> None:
    """Store a table as a Zarr group with an array for each column. Text is stored as UTF-8 bytes."""
    for name, column in table.columns.items():
        values = np.asarray(column)
        attributes = {"units": str(column.unit or ""), "long_name": column.description or ""}
        if values.dtype.kind in "US":  # Zarr 3 has no settled type for fixed-width text
            encoded = values if values.dtype.kind == "S" else np.array([each.encode() for each in values.tolist()], "S")
            values = encoded.view(np.uint8).reshape(len(values), encoded.itemsize)
        write_array(f"{path}/{name}", ("row", f"{name}_byte")[: values.ndim], values, attributes, staging)
    attributes = {"columns": table.colnames, "meta": dict(table.meta)}
    files.write_json(f"{path}/zarr.json", {"zarr_format": 3, "node_type": "group", "attributes": attributes}, staging)


def read_table_group(path: str, columns: tuple[str, ...] = (), manifest: Manifest | None = None) -> Table:
    """The table that ``write_table_group`` stored, or some of its columns, checked against a store's ``manifest``."""

    def metadata_of(member: str) -> Any:
        return (
            manifest.members[member.removeprefix(f"{manifest.store}/")]
            if manifest
            else files.read_json(f"{member}/zarr.json")
        )

    group = metadata_of(path)["attributes"]
    table = Table(meta=group["meta"])
    for name in columns or group["columns"]:
        metadata = metadata_of(f"{path}/{name}")
        array = replace(
            ChunkedArray.of_metadata(f"{path}/{name}", metadata), check=manifest.check if manifest else None
        )
        described = metadata["attributes"]
        values = array.read(tuple(slice(0, length) for length in array.shape))
        if values.ndim == 2:
            values = np.array([each.decode() for each in values.view(f"S{values.shape[1]}")[:, 0].tolist()], str)
        table[name] = Column(values, unit=described["units"] or None, description=described["long_name"])
    return table


def write_ecsv(path: str, table: Table, staging: str | None = None) -> None:
    """Write ECSV. astropy writes the header; its writer is too slow for the rows of a large catalogue."""
    header = io.StringIO()
    table[:0].write(header, format="ascii.ecsv")
    files.write(path, itertools.chain([header.getvalue().encode()], _rows(table)), staging)


def without_flecks(catalog: Table, min_voxels: int) -> Table:
    """The rows of features that have at least ``min_voxels``."""
    return catalog[catalog["n_voxels"] >= min_voxels]


def is_our_ecsv(path: str) -> bool:
    """Whether hisadask wrote this catalogue."""
    try:
        return ECSV_MARK.encode() in files.read(path, 0, 2**16)
    except IsADirectoryError:
        return False


def _rows(table: Table) -> Iterator[bytes]:
    formats = {"float32": "%.9g", "float64": "%.14g"}
    line = " ".join(formats.get(column.dtype.name, "%s") for column in table.columns.values()) + "\n"
    for start in range(0, len(table), ROWS_AT_ONCE):
        columns = []
        for column in table.columns.values():
            values = np.asarray(column)[start : start + ROWS_AT_ONCE].tolist()
            columns.append(
                ['"' + each.replace('"', '""') + '"' for each in values] if column.dtype.kind == "U" else values
            )
        yield "".join([line % row for row in zip(*columns, strict=True)]).encode()
