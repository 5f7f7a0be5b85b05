"""Setting a result beside something else: a cube of another line, or another result."""

import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from astropy.table import Table, vstack

from hisadask.api.opening import open_one
from hisadask.api.options import ConfigLike, CubeLike, ResultLike, as_config
from hisadask.api.writing import write_all, write_table
from hisadask.errors import HisaError, HisaWarning
from hisadask.reading.grid import Grid
from hisadask.science import matching
from hisadask.science.comparing import compare_results, on_one_grid
from hisadask.science.parts import pixel_box
from hisadask.store import files
from hisadask.store.results import summary_of


def match(
    result: ResultLike,
    cube: CubeLike | None = None,
    output: files.Location | None = None,
    *,
    select: Mapping[str, Any] | None = None,
    significance: float = 5.0,
    window_kms: float = 2.0,
    config: ConfigLike = None,
    overwrite: bool = False,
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
    config
        Parameters, of which the ``input`` section says how to read the other cube.
    overwrite
        Whether the file may be replaced.

    Returns
    -------
    A row for each feature. Its ``meta`` has the share that is matched, and the share that chance would match.

    Examples
    --------
    >>> hisadask.match("result/cube.zarr", "cube.fits").colnames[:4]
    ['label', 'name', 'covered', 'matched']
    """
    data, criteria = open_one(result).hisa.select(**(select or {})), matching.Criteria(significance, window_kms)
    catalog, frame, parts, names = data.hisa.catalog(), Grid.of_attributes(data.attrs).spectral.frame, [], []
    for source, rows in [(cube, catalog)] if cube is not None else _cubes_beside(data, catalog):
        other = matching.read_line_cube(source, as_config(config).input, frame)
        for line in other.notes.warnings:
            warnings.warn(f"{other.notes.name}: {line}", HisaWarning, stacklevel=2)
        prints = matching.footprints(data.isel(pixel_box(data, rows)) if len(rows) else data, np.asarray(rows["label"]))
        parts.append(matching.match_features(rows, prints, other, criteria)[0])
        names.append(other.stem)

    table = vstack(parts)
    table.sort("label")
    table.meta.update(catalog.meta, other_cubes=names, least_significance=significance, least_window_kms=window_kms)
    table.meta.update(matching.shares_of(table))
    if output is not None:
        write_all(data, {"matches.ecsv": partial(write_table, table=table)}, output, overwrite)
    return table


def compare(
    before: ResultLike,
    after: ResultLike,
    output: files.Location | None = None,
    *,
    select: Mapping[str, Any] | None = None,
    overwrite: bool = False,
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

    Returns
    -------
    A row for each pair and for each feature without one. ``status`` is kept, new, lost, split or merged.

    Examples
    --------
    >>> set(hisadask.compare("result/cube.zarr", "result/cube.zarr")["status"].tolist())
    {'kept'}
    """
    old, new = on_one_grid(*(open_one(each).hisa.select(**(select or {})) for each in (before, after)))
    table = compare_results(old, new)
    if output is not None:
        from hisadask.figures.comparison import render_comparison

        def write_page(path: Path) -> None:
            files.write(str(path), [render_comparison(old, new, table).encode(errors="backslashreplace")])

        writers = {"comparison.ecsv": partial(write_table, table=table), "comparison.html": write_page}
        write_all(new, writers, output, overwrite)  # type: ignore[arg-type]
    return table


def _cubes_beside(data: xr.Dataset, catalog: Table) -> list[tuple[str, Table]]:
    """Each CO cube that a run found, with the features whose largest part lies in that mosaic."""
    found = []
    for name in summary_of(data).get("mosaics", [data.attrs["name"]]):
        is_survey = data.attrs["kind"] == "survey"
        path = summary_of(data.hisa.mosaic(name) if is_survey else data).get("co_cube")
        if not path:
            raise HisaError(f"no CGPS CO file lay beside {name} when it was searched; name the cube to match with")
        found.append((path, catalog[catalog["mosaic"] == name] if is_survey else catalog))
    return found
