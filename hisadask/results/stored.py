"""What a result's attributes say of its run, and the tables in its store."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

from astropy.table import Table

from hisadask.config import Config
from hisadask.io.reading.grid import Grid
from hisadask.io.reading.resolution import survey_resolution_kms
from hisadask.io.store.catalog import read_table_group
from hisadask.measurement.columns import MEMBERS, ROWS
from hisadask.measurement.schema import Schema
from hisadask.measurement.upgrading import upgraded
from hisadask.results.patches.sealed import checked_manifest

if TYPE_CHECKING:  # a run from the command line starts sooner without it
    import xarray as xr


def config_of(data: xr.Dataset) -> Config:
    """The parameters that made a result."""
    return Config.stored(data.attrs["config"])


def selections_of(data: xr.Dataset) -> list[dict[str, Any]]:
    """The limits of each selection that was made of a result, in their order."""
    return json.loads(data.attrs.get("selection", "[]"))


def resolution_kms(data: xr.Dataset) -> float | None:
    """The FWHM of the spectrometer's response, if a parameter or the survey gives it."""
    of_survey = data.attrs.get("resolution_kms") or survey_resolution_kms(data.attrs.get("fits_header", ""))
    return config_of(data).catalog.resolution_kms or of_survey


def run_notes(grid: Grid, network: str | None, resolution_kms: float | None) -> dict[str, Any]:
    """What the ``meta`` of every catalogue says of its cube and its run, as far as that is known."""
    notes = {"velocity_frame": grid.spectral.frame or "unknown", "network": network, "resolution_kms": resolution_kms}
    return {key: value for key, value in notes.items() if value}


def stored_catalog(store: str, seal: str) -> Table:
    """Every row of a sealed store, with today's columns."""
    return upgraded(_stored_table(store, seal, "catalog", ROWS))


def stored_members(store: str, seal: str) -> Table:
    """The labels in each mosaic that make up each feature of a survey."""
    return _stored_table(store, seal, "members", MEMBERS)


def _stored_table(store: str, seal: str, name: str, schema: Schema) -> Table:
    table = read_table_group(f"{store}/{name}", manifest=checked_manifest(store, seal))
    return Table([schema[column.name].column(column) for column in table.itercols()], meta=table.meta, copy=False)
