"""The catalogue of a Dataset as it is now."""

import copy
import json

import xarray as xr
from astropy.table import Row, Table

from hisadask.finders.deep.provenance import network_of
from hisadask.io.reading.grid import Grid
from hisadask.io.store.catalog import without_flecks
from hisadask.results import stored
from hisadask.results.names import rows_meant
from hisadask.results.settling import provenance_of


def catalog_of(data: xr.Dataset, min_voxels: int | None = None) -> Table:
    """The catalogue, without features of fewer than ``min_voxels``, by default the run's own setting.

    Where cubes were sliced or masked, a feature that lost voxels is measured on the rest, and ``touches_edge``. Labels
    that a user assigned get rows of their own.
    """
    usual = 1 if "selection" in data.attrs else stored.config_of(data).catalog.min_voxels
    return without_flecks(_every_row(data), usual if min_voxels is None else min_voxels)


def row_of(data: xr.Dataset, key: int | str) -> Row:
    """A feature's row, by label or by name with or without its prefix."""
    table = _every_row(data)
    return table[rows_meant(table, [key])[:1]][0]


def _every_row(data: xr.Dataset) -> Table:
    """With columns that are read-only, and notes of its own."""
    record = provenance_of(data)
    table, attributes = record.rows.table, record.data.attrs
    table.meta = copy.deepcopy(table.meta)
    table.meta["parameters"] = stored.config_of(data).changes()
    network = network_of(json.loads(attributes["summary"]))
    table.meta |= stored.run_notes(Grid.of_attributes(attributes), network, stored.resolution_kms(data))
    if "clouds" in attributes:
        table.meta["clouds"] = attributes["clouds"]
    if "selection" in attributes:
        table.meta["selection"] = stored.selections_of(record.data)
    return table
