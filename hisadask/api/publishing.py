"""Exports, the census and the report page."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from astropy.table import Column, Table
from distributed import Client

from hisadask.api.opening import open_all, open_one
from hisadask.api.options import ResultLike
from hisadask.api.workers import CloudsLike, chosen_on, compute_for
from hisadask.api.writing import Writers, write_all, write_table
from hisadask.config import suggest
from hisadask.errors import HisaError
from hisadask.io.reading.frames import FRAME_KEY, frame_of
from hisadask.io.store import files
from hisadask.io.store.results import sealed_attributes, unfinished_in
from hisadask.io.store.variables import HISA_CUBES, MAPS
from hisadask.outputs.export import images, methods, published, tables
from hisadask.pipeline.survey.cube import mosaic_stores
from hisadask.results import parts
from hisadask.results.patches.computing import computed
from hisadask.results.selection import Bounds
from hisadask.results.stored import has_table
from hisadask.science import gas_maps
from hisadask.science.cloud_gas import gas_properties, resolution_of

PRODUCTS = ("cubes", "maps", "catalog", "regions", "voxels")
CUT_OUT_PIXELS, CUT_OUT_CHANNELS = 20, 15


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
    for name in products or ():
        if name not in PRODUCTS:
            raise HisaError(f"cannot export {name!r}.{suggest(name, PRODUCTS)} Choose from {', '.join(PRODUCTS)}")
    with chosen_on(compute_for(client, workers, cluster, progress), [first], select, clouds) as (data,):
        products = (() if features else _usual_products(data)) if products is None else products
        return write_all(data, _writers(data, products, features, min_voxels, gas), output, overwrite)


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
    with chosen_on(compute_for(client, workers, cluster, progress), [open_one(result)], select, clouds) as (data,):
        table, catalog = data.hisa.census(), _catalog(data, gas)
        table.meta.update(catalog.meta)
        if output is not None:
            write_all(data, _census_writers(data, table, catalog), output, overwrite)
    return table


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
    from hisadask.outputs.figures.report import GENERATOR, render_report

    opened, path = open_all(result), Path(output)
    if path.is_dir():
        raise HisaError(f"{path} is a folder; name the HTML file to write")
    if path.exists() and not overwrite and GENERATOR.encode() not in files.read(str(path), 0, 512):
        raise HisaError(
            f"{path} exists and is not a hisadask report; choose another name, or replace it with --overwrite"
        )
    is_folder = not isinstance(result, xr.Dataset) and not files.is_file(str(result))
    with chosen_on(compute_for(client, workers, cluster, progress), opened, select, clouds) as results:
        survey = results[0] if results[0].attrs["kind"] == "survey" else None
        if survey is not None:
            names = survey.hisa.summary["mosaics"] if has_table(survey, "members") else []
            results = [survey.hisa.mosaic(name) for name in names]
        page = render_report(results, survey, unfinished_in(files.resolve(str(result))) if is_folder else [])
    path.parent.mkdir(parents=True, exist_ok=True)
    files.write(str(path), [page.encode(errors="backslashreplace")])
    return path


def _usual_products(data: xr.Dataset) -> tuple[str, ...]:
    if data.attrs["kind"] != "survey":
        return PRODUCTS
    return ("maps", "catalog", "regions", "cubes") if Bounds.of(data).regions else ("maps", "catalog", "regions")


def _writers(
    data: xr.Dataset,
    products: Sequence[str],
    features: Sequence[int | str],
    min_voxels: int | None,
    gas: Mapping[str, Any] | None,
) -> Writers:
    writers: dict[str, Callable[[Path], object]] = {}
    catalog = _catalog(data, gas, min_voxels) if gas or {"catalog", "regions"} & set(products) else Table()
    if "cubes" in products:
        writers |= {
            f"{name}.fits": partial(images.write_variable, data=data, name=name) for name in ("t_u", *HISA_CUBES)
        }
    if "maps" in products:
        writers |= _map_writers(data, catalog if gas else None)
    if "catalog" in products:
        writers |= _catalog_writers(data, catalog)
    if "regions" in products:
        writers["features.reg"] = partial(tables.write_regions, table=catalog, data=data)
    if "voxels" in products:
        writers["voxels.fits"] = partial(tables.write_voxels, data=data)
    for key in features:
        writers |= _feature_writers(data, key)
    return writers


def _catalog(data: xr.Dataset, gas: Mapping[str, Any] | None, min_voxels: int | None = None) -> Table:
    catalog = data.hisa.catalog(min_voxels)
    if min_voxels:
        catalog.meta["selection"] = [*catalog.meta.get("selection", []), {"min_voxels": min_voxels}]
    return gas_properties(catalog, **gas) if gas else catalog


def _census_writers(data: xr.Dataset, table: Table, catalog: Table) -> Writers:
    from hisadask.outputs.figures import census as figures
    from hisadask.outputs.figures.canvas import save

    drawn = {"census": figures.census(data, table, catalog), "counts": data.hisa.plot.counts()}
    writers: dict[str, Callable[[Path], object]] = {"census.ecsv": partial(write_table, table=table)}
    for name, figure in drawn.items():
        writers |= {f"{name}.{kind}": partial(save, figure, overwrite=True) for kind in ("pdf", "png")}
    return writers


def _map_writers(data: xr.Dataset, gas: Table | None) -> Writers:
    mapped = parts.with_maps(data)
    (maps,) = computed("absorption_maps", parts.maps_of(mapped))
    writers = {f"{name}.fits": partial(images.write_variable, data=maps, name=name) for name in MAPS}
    if data.attrs["kind"] == "survey":
        writers["longitude_velocity.fits"] = partial(images.write_longitude_velocity, data=mapped)
    if gas is not None:
        (of_gas,) = computed("gas_maps", data.hisa.gas_maps(gas))
        writers |= {f"{name}.fits": partial(images.write_variable, data=of_gas, name=name) for name in of_gas}
        distribution = Table(gas_maps.distribution(of_gas), meta=gas.meta)
        writers["gas_distribution.ecsv"] = partial(write_table, table=distribution)
    return writers


def _catalog_writers(data: xr.Dataset, catalog: Table) -> Writers:
    catalog = catalog.copy(copy_data=False)
    meaning = "The frame of the velocities, which not every format would otherwise keep"
    catalog[FRAME_KEY] = Column(np.full(len(catalog), frame_of(catalog)), description=meaning)
    if resolution_kms := float(catalog.meta.get("gas_resolution_kms", resolution_of(catalog) or 0)):
        meaning = "The FWHM of the spectral response, likewise"
        catalog["resolution_kms"] = Column(np.full(len(catalog), resolution_kms), unit="km/s", description=meaning)
    stores = mosaic_stores(data).values() if data.attrs["kind"] == "survey" and "source" in data.encoding else []
    paragraph = methods.paragraph(catalog, data, list(filter(None, map(sealed_attributes, stores))))
    plain = {
        "vot": tables.write_votable,
        "csv": tables.write_csv,
        "tex": published.write_latex,
        "mrt": published.write_mrt,
    }
    return {f"catalog.{ending}": partial(write, table=catalog) for ending, write in plain.items()} | {
        "catalog.fits": partial(tables.write_fits_table, table=catalog, data=data),
        "catalog_notes.txt": partial(tables.write_notes, table=catalog),
        "methods.tex": partial(methods.write_methods, text=paragraph),
        "references.bib": partial(methods.write_references, text=paragraph),
    }


def _feature_writers(data: xr.Dataset, key: int | str) -> Writers:
    part = data.hisa.feature(key, pixels=CUT_OUT_PIXELS, channels=CUT_OUT_CHANNELS)
    prefix = f"feature{part.attrs['feature_label']}"
    cubes = ("t_obs", "delta_t", "in_feature")
    return {f"{prefix}_{name}.fits": partial(images.write_variable, data=part, name=name) for name in cubes} | {
        f"{prefix}_spectrum.ecsv": partial(write_table, table=parts.on_off_spectra(part))
    }
