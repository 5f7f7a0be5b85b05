"""Probing a list of places for self-absorption."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from astropy.table import Table
from distributed import Client

from hisadask.api.opening import look_swapped, open_one
from hisadask.api.options import ResultLike
from hisadask.api.preparation import Preparation, compute_for
from hisadask.api.writing import Product, Writers, write_all, write_table
from hisadask.errors import HisaError, warn
from hisadask.io.reading.positions import ALL_COLUMNS, read_positions
from hisadask.io.reading.table_files import text_table
from hisadask.io.reading.user_tables import check_keys
from hisadask.io.store import files
from hisadask.io.store.catalog import ECSV_MARK
from hisadask.note_kinds import NoteKind
from hisadask.science.probing import NOT_COVERED, probe_positions
from hisadask.science.rotation import Rotation
from hisadask.version import __version__


def probe(
    result: ResultLike,
    table: files.Location | Table | Mapping[str, Any],
    output: files.Location | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    rotation: Rotation | None = None,
    overwrite: bool = False,
    client: Client | None = None,
    workers: int | None = None,
    cluster: files.Location | None = None,
    progress: bool = True,
) -> Table:
    """Measure the absorption at each of a list of places, and say whether a cloud there is near or far.

    Parameters
    ----------
    result
        A Dataset, a store, or a survey's folder. The observed cube is measured, whatever the search found.
    table
        A table or its file, with ``name``, ``glon``, ``glat`` and an LSR ``velocity``, and perhaps ``radius_arcmin``
        (3) and ``width_kms`` (2.5).
    output
        A folder for ``<stem>_probes.ecsv``, and for the spectra in ``<stem>_probes.pdf``.
    columns
        The heading of any column by its key, as ``{"velocity": "Vco", "radius": "Size [deg]"}``.
    rotation
        The curve for the distances; by default ``Rotation("reid-2019")``.
    overwrite
        Whether the files may be replaced.
    client, workers, cluster, progress
        As for ``run``.

    Returns
    -------
    A row for each place, in the order of the list. ``distance=`` of ``gas_properties`` takes it, or its file.

    Examples
    --------
    >>> places = {"name": ["a"], "glon": [120.75], "glat": [0.0], "velocity": [-40.0]}
    >>> hisadask.probe("result/cube.zarr", places).colnames[:5]
    ['name', 'depth', 'depth_error', 'depth_limit', 'verdict']
    """
    if look_swapped(result, table):
        raise HisaError(f"the result comes first, and then the list: probe {table} {result}")
    opened, listed = open_one(result), text_table(table, columns)
    check_keys(listed, ALL_COLUMNS)
    positions = read_positions(listed)
    if not len(positions):
        raise HisaError(f"{positions.meta['source']} has no rows")
    if "name" not in positions.meta["headings"]:
        remedy = "so the rows are called by their places; --column name=HEADING names one"
        warn(NoteKind.NO_NAMES, f"{listed.name}: no column of names was found, {remedy}.")
    with Preparation(compute_for(client, workers, cluster, progress)).of(opened) as (data,):
        probes, measured = probe_positions(data, positions, rotation or Rotation("reid-2019"))
    probes.meta[ECSV_MARK] = __version__
    probes.meta["list_columns"] = positions.meta["columns_taken"]
    if len(outside := probes["name"][probes["reason"] == NOT_COVERED]):
        message = f"{len(outside)} of {len(probes)} positions, such as {outside[0]}, are not covered by the data."
        warn(NoteKind.UNCOVERED_POSITIONS, message)
    if output is not None:
        from hisadask.outputs.figures.probes import write_sheets

        def write_spectra(path: Path) -> None:
            write_sheets(path, probes, measured, data.attrs["name"])

        writers: Writers = {"probes.ecsv": partial(write_table, table=probes), "probes.pdf": write_spectra}
        write_all(data, [Product.of_table("probes", writers, probes, follows_selection=False)], output, overwrite)
    return probes
