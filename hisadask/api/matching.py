"""Setting a result beside something else: a cube of another line, or another result."""

import json
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
from astropy.table import Table
from distributed import Client

from hisadask.api.opening import look_swapped, open_one
from hisadask.api.options import ConfigLike, CubeLike, ResultLike, as_config
from hisadask.api.preparation import CloudsLike, Preparation, compute_for
from hisadask.api.writing import Product, Writers, write_all, write_table
from hisadask.errors import HisaError, warn
from hisadask.io.reading.grid import Grid
from hisadask.io.store import files
from hisadask.io.store.results import sealed_attributes, summary_of
from hisadask.results.settling import mosaic_stores, settled, view_of
from hisadask.results.vetting import warn_if_unused
from hisadask.science import matching
from hisadask.science.cloud_gas import gas_properties
from hisadask.science.comparing import compare_results
from hisadask.science.molecules import USUAL_SPIN_K, add_molecules, x_factor_for
from hisadask.science.other_line import read_line_cube


def match(
    result: ResultLike,
    cube: CubeLike | None = None,
    output: files.Location | None = None,
    *,
    select: Mapping[str, Any] | None = None,
    significance: float = 5.0,
    window_kms: float = 2.0,
    max_offset_kms: float = 5.0,
    x_factor: float | None = None,
    gas: Mapping[str, Any] | None = None,
    config: ConfigLike = None,
    overwrite: bool = False,
    clouds: CloudsLike = False,
    client: Client | None = None,
    workers: int | None = None,
    cluster: files.Location | None = None,
    progress: bool = True,
) -> Table:
    """Find which features have emission in a cube of another line, such as CO, on any grid.

    Parameters
    ----------
    result
        A Dataset, a store, or a survey's folder.
    cube
        The other cube. By default the CGPS CO file that lay beside each HI cube.
    output
        A folder for ``<stem>_matches.ecsv``.
    select
        Arguments of ``ds.hisa.select``.
    significance
        How many times its noise the integral must be.
    window_kms
        The integral spans the feature's line width to each side, and at least this.
    max_offset_kms
        How far from the feature's velocity the middle of that window may lie.
    x_factor
        N(H2) for each K km/s, in cm-2. By default 2e20 for 12CO (1-0); any other line then gives no N(H2).
    gas
        Options of ``gas_properties``, for N(HI). By default a spin temperature of 40 K.
    config
        Parameters, of which the ``input`` section says how to read the other cube.
    overwrite
        Whether the file may be replaced.
    clouds
        Whether features are first split into clouds; or the arguments of ``ds.hisa.clouds``.
    client, workers, cluster, progress
        As for ``run``.

    Returns
    -------
    A row for each feature. Its ``meta`` has the share that is matched, and the share that chance would match.

    Examples
    --------
    >>> hisadask.match("result/cube.zarr", "cube.fits").colnames[:4]
    ['label', 'name', 'covered', 'matched']
    """
    if look_swapped(result, cube):
        raise HisaError(f"the result comes first, and then the other line's cube: match {cube} {result}")
    opened, criteria = open_one(result), matching.Criteria(significance, window_kms, max_offset_kms)
    frame, cubes = Grid.of_attributes(settled(opened).attrs).spectral.frame, []
    for source in [cube] if cube is not None else _cubes_beside(opened):
        cubes.append(read_line_cube(source, as_config(config).input, frame))
        for note in cubes[-1].notes.warnings:
            warn(note.kind, f"{cubes[-1].notes.name}: {note}")
    x_factor = x_factor_for(cubes[0].grid.spectral.rest_hz, x_factor)

    with Preparation(compute_for(client, workers, cluster, progress), select, clouds).of(opened) as (data,):
        warn_if_unused(data)
        catalog, view = data.hisa.catalog(), view_of(data)
        if len(cubes) not in (1, len(view.mosaics.cubes)):
            raise HisaError(
                "a survey that was sliced or masked no longer knows its mosaics; choose with select instead"
            )
        by_mosaic = {key: cubes[key if len(cubes) > 1 else 0] for key in view.mosaics.cubes}
        table = matching.match_features(view, catalog, by_mosaic, criteria)
    table.meta.update(catalog.meta, other_cubes=[other.stem for other in cubes], least_significance=significance)
    table.meta.update(least_window_kms=window_kms, max_offset_kms=max_offset_kms)
    add_molecules(table, gas_properties(catalog, **(gas or {"t_spin": USUAL_SPIN_K})), x_factor)
    table.meta["other_cube_warnings"] = list(
        dict.fromkeys(note.sentence for other in cubes for note in other.notes.warnings)
    )
    table.meta["other_cube_assumptions"] = list(
        dict.fromkeys(note.sentence for other in cubes for note in other.notes.assumptions)
    )
    table.meta.update(matching.shares_of(table))
    if output is not None:
        writers = {"matches.ecsv": partial(write_table, table=table)}
        write_all(data, [Product.of_table("matches", writers, table)], output, overwrite)
    return table


def compare(
    before: ResultLike,
    after: ResultLike,
    output: files.Location | None = None,
    *,
    select: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    clouds: CloudsLike = False,
    client: Client | None = None,
    workers: int | None = None,
    cluster: files.Location | None = None,
    progress: bool = True,
) -> Table:
    """Pair the features of two results of one cube or survey, by overlap.

    Parameters
    ----------
    before, after
        Datasets, stores, or surveys' folders.
    output
        A folder for ``<stem>_comparison.ecsv`` and the page ``<stem>_comparison.html``.
    select
        Arguments of ``ds.hisa.select``, for both.
    overwrite
        Whether the files may be replaced.
    clouds
        Whether features are first split into clouds; or the arguments of ``ds.hisa.clouds``.
    client, workers, cluster, progress
        As for ``run``.

    Returns
    -------
    A row for each pair and for each feature without one. ``status`` is kept, new, lost, split or merged.

    Examples
    --------
    >>> set(hisadask.compare("result/cube.zarr", "result/cube.zarr")["status"].tolist())
    {'kept'}
    """
    opened = [open_one(before), open_one(after)]
    with Preparation(compute_for(client, workers, cluster, progress), select, clouds).of(*opened) as (old, new):
        warn_if_unused(old)
        warn_if_unused(new)
        table = compare_results(old, new)
        if output is not None:
            from hisadask.outputs.figures.comparison import render_comparison

            def write_page(path: Path) -> None:
                files.write(str(path), [render_comparison(old, new, table).encode(errors="backslashreplace")])

            writers: Writers = {"comparison.ecsv": partial(write_table, table=table), "comparison.html": write_page}
            write_all(new, [Product.of_table("comparison", writers, table)], output, overwrite)
    return table


def _cubes_beside(data: xr.Dataset) -> list[str]:
    """The CO cube that the run of each mosaic found."""
    summaries = {data.attrs["name"]: summary_of(data)}
    if data.attrs["kind"] == "survey":
        stores = mosaic_stores(data)
        summaries = {
            name: json.loads((sealed_attributes(store) or {}).get("summary", "{}")) for name, store in stores.items()
        }
    for name, summary in summaries.items():
        if not summary.get("co_cube"):
            raise HisaError(f"no CGPS CO file lay beside {name} when it was searched; name the cube to match with")
    return [summary["co_cube"] for summary in summaries.values()]
