"""Exports and the report page."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from hisadask.api.opening import open_all
from hisadask.api.options import ResultLike
from hisadask.config import suggest
from hisadask.errors import HisaError
from hisadask.export import images as export_images
from hisadask.export import tables as export_tables
from hisadask.science import selection
from hisadask.science.gas import gas_properties
from hisadask.store import files
from hisadask.store.catalog import write_ecsv
from hisadask.store.results import SURVEY_STEM
from hisadask.store.variables import HISA_CUBES, MAPS

PRODUCTS = ("cubes", "maps", "catalog", "regions", "voxels")
CUT_OUT_PIXELS, CUT_OUT_CHANNELS = 20, 15


def export(
    result: ResultLike,
    output: files.Location,
    *,
    products: Sequence[str] | None = None,
    features: Sequence[int | str] = (),
    min_voxels: int | None = None,
    gas: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write a result or a survey for other programs.

    Parameters
    ----------
    result
        A Dataset, a store, or a survey's folder.
    output
        A folder on disk.
    products
        Some of cubes, maps, catalog, regions and voxels. By default all, unless ``features`` are named.
    features
        Labels or names, which get a cut-out and spectra each.
    min_voxels
        Leave out smaller features.
    gas
        Options of ``gas_properties``, whose columns then join the catalogue.
    overwrite
        Whether files may be replaced.

    Returns
    -------
    The paths written.

    Examples
    --------
    >>> [path.name for path in hisadask.export("result/cube.zarr", "files", products=["regions"])]
    ['cube_features.reg']
    """
    results = open_all(result)
    if len(results) > 1 or files.is_url(str(output)):
        raise HisaError(f"{result}: export takes one store, or a survey, and writes to a folder on disk")
    data = results[0]
    is_survey = data.attrs["kind"] == "survey"
    possible = ("maps", "catalog", "regions") if is_survey else PRODUCTS
    products = (() if features else possible) if products is None else products
    for name in products:
        if name not in possible:
            raise HisaError(f"cannot export {name!r}.{suggest(name, possible)} Choose from {', '.join(possible)}")
    catalog = data.hisa.catalog(min_voxels)
    catalog = gas_properties(catalog, **gas) if gas else catalog

    writers: dict[str, Callable[[Path], None]] = {}
    for name in ("t_u", *HISA_CUBES) * ("cubes" in products):
        writers[f"{name}.fits"] = partial(export_images.write_variable, data=data, name=name)
    for name in MAPS * ("maps" in products):
        writers[f"{name}.fits"] = partial(export_images.write_variable, data=data.hisa.maps(), name=name)
    if is_survey and "maps" in products:
        writers["longitude_velocity.fits"] = partial(export_images.write_longitude_velocity, data=data)
    if "catalog" in products:
        writers["catalog.fits"] = partial(export_tables.write_fits_table, table=catalog, data=data)
        writers["catalog.vot"] = partial(export_tables.write_votable, table=catalog)
        writers["catalog.csv"] = partial(export_tables.write_csv, table=catalog)
    if "regions" in products:
        writers["features.reg"] = partial(export_tables.write_regions, table=catalog, data=data)
    if "voxels" in products:
        writers["voxels.fits"] = partial(export_tables.write_voxels, data=data)
    for key in features:
        part = data.hisa.feature(key, pixels=CUT_OUT_PIXELS, channels=CUT_OUT_CHANNELS)
        prefix = f"feature{part.attrs['feature_label']}"
        for name in ("t_obs", "delta_t", "in_feature"):
            writers[f"{prefix}_{name}.fits"] = partial(export_images.write_variable, data=part, name=name)
        writers[f"{prefix}_spectrum.ecsv"] = partial(_write_spectra, part=part)

    stem = SURVEY_STEM if is_survey else data.attrs["name"]
    paths = {Path(output, f"{stem}_{ending}"): write for ending, write in writers.items()}
    if not overwrite and (taken := next((path for path in paths if path.exists()), None)):
        raise HisaError(f"{taken} exists; choose another folder, or replace it with --overwrite")
    Path(output).mkdir(parents=True, exist_ok=True)
    for path, write in paths.items():
        write(path)
    return list(paths)


def report(result: ResultLike, output: files.Location, *, overwrite: bool = False) -> Path:
    """Write one HTML page that needs no network.

    Parameters
    ----------
    result
        A Dataset, a store, a survey's folder, or a folder of results.
    output
        The page. An earlier report is replaced.
    overwrite
        Whether any other file may be replaced.

    Returns
    -------
    The page's path.

    Examples
    --------
    >>> hisadask.report("result", "report.html").name
    'report.html'
    """
    from hisadask.figures.report import GENERATOR, render_report

    results, path = open_all(result), Path(output)
    if path.is_dir():
        raise HisaError(f"{path} is a folder; name the HTML file to write")
    if path.exists() and not overwrite and GENERATOR.encode() not in files.read(str(path), 0, 512):
        raise HisaError(
            f"{path} exists and is not a hisadask report; choose another name, or replace it with --overwrite"
        )
    is_survey = results[0].attrs["kind"] == "survey"
    mosaics = [results[0].hisa.mosaic(name) for name in results[0].hisa.summary["mosaics"]] if is_survey else results
    page = render_report(mosaics, results[0] if is_survey else None)
    path.parent.mkdir(parents=True, exist_ok=True)
    files.write(str(path), [page.encode(errors="backslashreplace")])
    return path


def _write_spectra(path: Path, part: xr.Dataset) -> None:
    write_ecsv(str(path), selection.on_off_spectra(part))
