"""Exports, the census and the report page."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr
from astropy.table import Table
from distributed import Client

from hisadask.api.opening import open_all, open_one
from hisadask.api.options import ResultLike
from hisadask.api.preparation import CloudsLike, Preparation, compute_for
from hisadask.api.products import Exports, check_report_path, take_census, write_exports, write_report
from hisadask.errors import HisaError
from hisadask.io.store import files
from hisadask.io.store.results import unfinished_in


def export(
    result: ResultLike,
    output: files.Location,
    *,
    products: Sequence[str] | None = None,
    features: Sequence[int | str] = (),
    min_voxels: int | None = None,
    select: Mapping[str, Any] | None = None,
    gas: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    clouds: CloudsLike = False,
    client: Client | None = None,
    workers: int | None = None,
    cluster: files.Location | None = None,
    progress: bool = True,
) -> list[Path]:
    """Write a result or a survey for other programs.

    Parameters
    ----------
    result
        A Dataset, a store, or a survey's folder.
    output
        A folder on disk.
    products
        Some of cubes, maps, catalog, regions and voxels. By default all, unless ``features`` are named. A survey
        gives its voxels only if asked, and its cubes if asked or for a region.
    features
        Labels or names, which get a cut-out and spectra each.
    min_voxels
        Leave smaller features out of the catalogue and the regions. In ``select`` it acts on everything.
    select
        Arguments of ``ds.hisa.select``.
    gas
        Options of ``gas_properties``, whose columns then join the catalogue, and whose maps the maps.
    overwrite
        Whether files may be replaced.
    clouds
        Whether features are first split into clouds; or the arguments of ``ds.hisa.clouds``.
    client, workers, cluster, progress
        As for ``run``.

    Returns
    -------
    The paths written.

    Examples
    --------
    >>> [path.name for path in hisadask.export("result/cube.zarr", "files", products=["regions"])]
    ['cube_features.reg']
    """
    first, *others = open_all(result)
    if others:
        raise HisaError(f"{result}: export takes one store, or a survey, and writes to a folder on disk")
    wanted = Exports(products, features, min_voxels, gas)
    with Preparation(compute_for(client, workers, cluster, progress), select, clouds).of(first) as (data,):
        return write_exports(data, wanted, output, overwrite)


def census(
    result: ResultLike,
    output: files.Location | None = None,
    *,
    select: Mapping[str, Any] | None = None,
    gas: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    clouds: CloudsLike = False,
    client: Client | None = None,
    workers: int | None = None,
    cluster: files.Location | None = None,
    progress: bool = True,
) -> Table:
    """Count how common HISA is against longitude, latitude and velocity.

    Parameters
    ----------
    result
        A Dataset, a store, or a survey's folder.
    output
        A folder for the table, its figure with the distributions of the features, and the figure of voxel counts.
    select
        Arguments of ``ds.hisa.select``.
    gas
        Options of ``gas_properties``, for the distributions of mass, optical depth and column density.
    overwrite
        Whether files may be replaced.
    clouds
        Whether features are first split into clouds; or the arguments of ``ds.hisa.clouds``.
    client, workers, cluster, progress
        As for ``run``.

    Returns
    -------
    The shares of bright voxels and of sight lines that have HISA, with a row for each bin of each axis.

    Examples
    --------
    >>> sorted(set(hisadask.census("result/cube.zarr")["axis"].tolist()))
    ['glat', 'glon', 'velocity']
    """
    with Preparation(compute_for(client, workers, cluster, progress), select, clouds).of(open_one(result)) as (data,):
        return take_census(data, gas, output, overwrite)


def report(
    result: ResultLike,
    output: files.Location,
    *,
    select: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    clouds: CloudsLike = False,
    client: Client | None = None,
    workers: int | None = None,
    cluster: files.Location | None = None,
    progress: bool = True,
) -> Path:
    """Write one HTML page that needs no network.

    Parameters
    ----------
    result
        A Dataset, a store, a survey's folder, or a folder of results.
    output
        The page. An earlier report is replaced.
    select
        Arguments of ``ds.hisa.select``.
    overwrite
        Whether any other file may be replaced.
    clouds
        Whether features are first split into clouds; or the arguments of ``ds.hisa.clouds``.
    client, workers, cluster, progress
        As for ``run``.

    Returns
    -------
    The page's path.

    Examples
    --------
    >>> hisadask.report("result", "report.html").name
    'report.html'
    """
    opened, path = open_all(result), Path(output)
    check_report_path(path, overwrite)
    is_folder = not isinstance(result, xr.Dataset) and not files.is_file(str(result))
    with Preparation(compute_for(client, workers, cluster, progress), select, clouds).of(*opened) as results:
        write_report(results, path, unfinished_in(files.resolve(str(result))) if is_folder else [])
    return path
