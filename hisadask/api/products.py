"""From a prepared Dataset to files: its exports, its census and its report."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from astropy.table import Table

from hisadask.api.writing import Product, Writers, digest_of, warn_if_beside_others, write_all, write_table
from hisadask.config import suggest
from hisadask.errors import HisaError
from hisadask.io.reading.frames import FRAME_KEY, frame_of
from hisadask.io.store import files
from hisadask.io.store.output_folder import Overwrite
from hisadask.io.store.results import sealed_attributes
from hisadask.io.store.variables import HISA_CUBES, MAPS
from hisadask.measurement.schema import Field, Schema
from hisadask.outputs.export import images, methods, published, tables
from hisadask.results import vetting
from hisadask.results.maps import maps_of, with_maps
from hisadask.results.parts import cut_out
from hisadask.results.selection import Bounds
from hisadask.results.settling import is_from_sealed_store, mosaic_stores
from hisadask.results.spectra import spectrum_table
from hisadask.science import gas_maps
from hisadask.science.assumptions import GasAssumptions
from hisadask.science.cloud_gas import gas_properties, resolution_of

PRODUCTS = ("cubes", "maps", "catalog", "regions", "voxels")
LEAST_SIZE = "least size"
CUT_OUT_PIXELS, CUT_OUT_CHANNELS = 20, 15
OF_EXPORTS = Schema(
    Field(
        FRAME_KEY, "str", "", "pos.frame", "The frame of the velocities, which not every format would otherwise keep"
    ),
    Field("resolution_kms", "float64", "km/s", "spect.resolution", "The FWHM of the spectral response, likewise"),
)


@dataclass(frozen=True)
class Exports:
    """What is to be written; the arguments of ``export`` of the same names."""

    products: Sequence[str] | None = None
    features: Sequence[int | str] = ()
    min_voxels: int | None = None
    gas: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        for name in self.products or ():
            if name not in PRODUCTS:
                raise HisaError(f"cannot export {name!r}.{suggest(name, PRODUCTS)} Choose from {', '.join(PRODUCTS)}")


def write_exports(data: xr.Dataset, wanted: Exports, output: files.Location, overwrite: Overwrite) -> list[Path]:
    """Returns the paths."""
    products = wanted.products
    if products is None:
        products = () if wanted.features else _usual_products(data)
    vetting.warn_if_unused(data)
    return write_all(data, _products(data, products, wanted), output, overwrite)


def take_census(
    data: xr.Dataset, gas: Mapping[str, Any] | None, output: files.Location | None, overwrite: Overwrite
) -> Table:
    """The table, which with its figures is written if there is an ``output``."""
    vetting.warn_if_unused(data)
    table, catalog = data.hisa.census(), _catalog(data, gas)
    table.meta.update(catalog.meta)
    if output is not None:
        census = Product("census", _census_writers(data, table, catalog), _choices(catalog, gas) if gas else {})
        write_all(data, [census], output, overwrite)
    return table


def check_report_path(path: Path, overwrite: bool) -> None:
    """Only an earlier report is replaced unasked."""
    from hisadask.outputs.figures.report import GENERATOR

    if path.is_dir():
        raise HisaError(f"{path} is a folder; name the HTML file to write")
    if path.exists() and not overwrite and GENERATOR.encode() not in files.read(str(path), 0, 512):
        raise HisaError(
            f"{path} exists and is not a hisadask report; choose another name, or replace it with --overwrite"
        )


def write_report(results: list[xr.Dataset], path: Path, unfinished: Sequence[str] = ()) -> None:
    """On one survey, or on some cubes."""
    from hisadask.outputs.figures.report import render_report

    for data in results:
        vetting.warn_if_unused(data)
        warn_if_beside_others(data, path)
    survey = results[0] if results[0].attrs["kind"] == "survey" else None
    if survey is not None:
        names = survey.hisa.summary["mosaics"] if is_from_sealed_store(survey) else []
        results = [survey.hisa.mosaic(name) for name in names]
    page = render_report(results, survey, unfinished)
    path.parent.mkdir(parents=True, exist_ok=True)
    files.write(str(path), [page.encode(errors="backslashreplace")])


def _usual_products(data: xr.Dataset) -> tuple[str, ...]:
    if data.attrs["kind"] != "survey":
        return PRODUCTS
    return ("maps", "catalog", "regions", "cubes") if Bounds.of(data).regions else ("maps", "catalog", "regions")


def _products(data: xr.Dataset, names: Sequence[str], wanted: Exports) -> list[Product]:
    needs_catalog = wanted.gas or {"catalog", "regions"} & set(names)
    catalog = _catalog(data, wanted.gas, wanted.min_voxels) if needs_catalog else Table()
    of_catalog = _choices(catalog, wanted.gas, wanted.min_voxels)
    products = []
    if "cubes" in names:
        cubes = {f"{name}.fits": partial(images.write_variable, data=data, name=name) for name in ("t_u", *HISA_CUBES)}
        products.append(Product("cubes", cubes))
    if "maps" in names:
        products.append(Product("maps", _map_writers(data)))
        products.append(Product("gas maps", _gas_map_writers(data, catalog) if wanted.gas else {}, of_catalog))
    if "catalog" in names:
        products.append(Product("catalog", _catalog_writers(data, catalog), of_catalog))
    if "regions" in names:
        regions = {"features.reg": partial(tables.write_regions, table=catalog, data=data)}
        products.append(Product("regions", regions, {LEAST_SIZE: of_catalog[LEAST_SIZE]}))
    if "voxels" in names:
        products.append(Product("voxels", {"voxels.fits": partial(tables.write_voxels, data=data)}))
    return products + [Product("cut-outs", _feature_writers(data, key)) for key in wanted.features]


def _choices(catalog: Table, gas: Mapping[str, Any] | None, min_voxels: int | None = None) -> dict[str, str]:
    """What a catalogue depends on beyond its Dataset. The digest also covers distances that come from a file."""
    stated = ", ".join(f"{key} = {value!s}" for key, value in sorted((gas or {}).items()) if np.isscalar(value))
    return {
        LEAST_SIZE: f"{min_voxels} voxels" if min_voxels else "that of the selection",
        "assumptions": f"{stated} [{digest_of(catalog)}]".strip() if gas else "none, and so no gas",
    }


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


def _map_writers(data: xr.Dataset) -> Writers:
    mapped = cache(partial(with_maps, data))  # only if one of the files is not yet there

    def write_map(path: Path, name: str) -> None:
        images.write_variable(path, maps_of(mapped()), name)

    writers: dict[str, Callable[[Path], object]] = {f"{name}.fits": partial(write_map, name=name) for name in MAPS}
    if data.attrs["kind"] == "survey":
        writers["longitude_velocity.fits"] = lambda path: images.write_longitude_velocity(path, mapped())
    return writers


def _gas_map_writers(data: xr.Dataset, gas: Table) -> Writers:
    of_gas = cache(partial(gas_maps.gas_maps, data, gas, is_lazy=False))

    def write_map(path: Path, name: str) -> None:
        images.write_variable(path, of_gas(), name)

    def write_distribution(path: Path) -> None:
        write_table(path, Table(gas_maps.distribution(of_gas()), meta=gas.meta))

    maps = {f"{name}.fits": partial(write_map, name=name) for name in gas_maps.GAS_MAPS}
    return {**maps, "gas_distribution.ecsv": write_distribution}


def _catalog_writers(data: xr.Dataset, catalog: Table) -> Writers:
    catalog = catalog.copy(copy_data=False)
    OF_EXPORTS.put(catalog, **{FRAME_KEY: np.full(len(catalog), frame_of(catalog))})
    assumptions = GasAssumptions.of(catalog.meta)
    if resolution_kms := float((assumptions.resolution_kms if assumptions else resolution_of(catalog)) or 0):
        OF_EXPORTS.put(catalog, resolution_kms=np.full(len(catalog), resolution_kms))
    stores = mosaic_stores(data).values() if data.attrs["kind"] == "survey" and is_from_sealed_store(data) else []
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
    row = data.hisa.row(key)
    part = cut_out(data, row, CUT_OUT_PIXELS, CUT_OUT_CHANNELS)
    prefix = f"feature{part.attrs['feature_label']}"
    cubes = ("t_obs", "delta_t", "in_feature")
    return {f"{prefix}_{name}.fits": partial(images.write_variable, data=part, name=name) for name in cubes} | {
        f"{prefix}_spectrum.ecsv": partial(write_table, table=spectrum_table(data, row, part.velocity.values))
    }
