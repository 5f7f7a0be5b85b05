"""Catalogues for other programs, DS9 regions, and the table of voxels."""

import csv
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from astropy.io import fits, votable
from astropy.table import Table

from hisadask.io.reading.grid import Grid
from hisadask.io.reading.hdus import BLOCK
from hisadask.io.store import files
from hisadask.io.store.variables import VARIABLES
from hisadask.measurement.schema import Field, Schema
from hisadask.outputs.export.fits_writer import printable
from hisadask.outputs.export.images import provenance
from hisadask.outputs.export.published import notes_of
from hisadask.results.parts import hisa_voxels

CUBE_UCDS = {
    "t_obs": "phot.antennaTemp",
    "t_u": "phot.antennaTemp",
    "delta_t": "phot.antennaTemp;arith.diff",
    "label": "meta.id",
    "found_in_pass": "meta.code",
    "delta_v": "spect.line.width",
    "delta_theta": "phys.angSize",
    "f_true": "stat.probability",
}
VOXELS = Schema(
    Field("x", "int32", "", "pos.cartesian.x", "Pixel column, counted from 0"),
    Field("y", "int32", "", "pos.cartesian.y", "Pixel row"),
    Field("channel", "int32", "", "em.bin", "Channel"),
    Field("glon", "float64", "deg", "pos.galactic.lon", "Galactic longitude"),
    Field("glat", "float64", "deg", "pos.galactic.lat", "Galactic latitude"),
    Field("velocity", "float32", "km/s", "spect.dopplerVeloc", "Velocity"),
    *(
        Field(name, VARIABLES[name].dtype, VARIABLES[name].unit, ucd, VARIABLES[name].meaning)
        for name, ucd in CUBE_UCDS.items()
    ),
)


def write_fits_table(path: Path, table: Table, data: xr.Dataset) -> None:
    """A FITS binary table, with each column's description."""
    plain = Table(table, meta={})
    plain.meta.clear()
    for name in (name for name in plain.colnames if plain[name].dtype.kind == "U"):
        plain[name] = plain[name].__class__([printable(each) for each in table[name].tolist()], dtype=str)
    hdu = fits.table_to_hdu(plain)
    hdu.header.update(
        {f"TCOMM{i}": column.description for i, column in enumerate(table.itercols(), 1) if column.description}
    )
    hdu.header.extend(provenance(data))
    for key, value in table.meta.items():
        hdu.header["HISTORY"] = printable(f"{key} = {value}")
    hdu.name = "CATALOG"
    with files.replacing(path) as partial:
        hdu.writeto(partial)


def write_votable(path: Path, table: Table) -> None:
    """A VOTable in the binary form, which is quick for large catalogues."""
    with files.replacing(path) as partial, warnings.catch_warnings(action="ignore"):
        document = votable.from_table(table)
        document.get_first_table().description = " ".join(notes_of(table))
        document.to_xml(str(partial), tabledata_format="binary2")


def write_csv(path: Path, table: Table) -> None:
    """CSV in UTF-8. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    columns = [
        [f"'{each}" if each.startswith(tuple("=+-@\t\r")) else each for each in column.tolist()]
        if column.dtype.kind == "U"
        else np.asarray(column)
        for column in table.itercols()
    ]
    with files.replacing(path) as partial, open(partial, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(table.colnames)
        writer.writerows(zip(*columns, strict=True))


def write_notes(path: Path, table: Table) -> None:
    """The selection and the assumptions, for which CSV has no place."""
    files.write(str(path), ["\n".join([*notes_of(table), ""]).encode()])


def write_regions(path: Path, table: Table, data: xr.Dataset) -> None:
    """A DS9 box in Galactic coordinates round each feature."""
    pixel = max(Grid.of_dataset(data).sky.pixel_arcmin()) / 60
    lines = ["# Region file format: DS9 version 4.1", "global color=cyan", "galactic"]
    for name, l_min, l_max, b_min, b_max in table.iterrows("name", "glon_min", "glon_max", "glat_min", "glat_max"):
        span, glat = (l_max - l_min) % 360, (b_min + b_max) / 2
        size = f"{span * np.cos(np.radians(glat)) + pixel:.5f},{b_max - b_min + pixel:.5f}"
        lines.append(f"box({(l_min + span / 2) % 360:.5f},{glat:.5f},{size},0) # text={{{name}}}")
    files.write(str(path), ["\n".join([*lines, ""]).encode()])


def write_voxels(path: Path, data: xr.Dataset) -> None:
    """A FITS table with a row for each HISA voxel, streamed."""
    empty = VOXELS.table(dict.fromkeys(VOXELS.names, ()))
    header = fits.table_to_hdu(empty).header
    header.extend(provenance(data))
    header["EXTNAME"] = "VOXELS"
    row = np.dtype([(field.name, np.dtype(field.dtype).newbyteorder(">")) for field in VOXELS])
    with files.replacing(path) as partial, open(partial, "wb") as file:
        start = file.write(fits.PrimaryHDU().header.tostring().encode())
        file.write(header.tostring().encode())
        for columns in hisa_voxels(data):
            file.write(np.rec.fromarrays([columns[name] for name in VOXELS.names], dtype=row).tobytes())
            header["NAXIS2"] += len(columns["label"])
        file.write(bytes(-file.tell() % BLOCK))
        file.seek(start)
        file.write(header.tostring().encode())
