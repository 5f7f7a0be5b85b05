"""Results as FITS images, streamed, with a standard WCS and their provenance."""

import json
from pathlib import Path

import numpy as np
import xarray as xr
from astropy.io import fits

from hisadask.finders.deep.provenance import network_of
from hisadask.io.reading.grid import Grid
from hisadask.outputs.export.fits_writer import printable, write_image
from hisadask.results.maps import longitude_velocity_of
from hisadask.results.parts import slabs_of
from hisadask.results.selection import selection_in_words
from hisadask.results.stored import config_of, selections_of


def provenance(data: xr.Dataset) -> fits.Header:
    """Cards that say what made a file, and from what."""
    header = fits.Header(
        {"CREATOR": f"hisadask {data.attrs['hisadask_version']}", "OBJECT": printable(data.attrs["name"])}
    )
    header["LONGSTRN"] = "OGIP 1.0", "Long text continues on CONTINUE cards"
    header["REFERENC"] = "astro-ph/0503119", "The method: Gibson et al. 2005"
    if "input_fingerprint" in data.attrs:
        header["INSHA256"] = data.attrs["input_fingerprint"]
    summary = json.loads(data.attrs["summary"])
    if network := network_of(summary):
        header["NETWORK"] = network, "Digest of the weights that found or rated it"
    lines = [f"{key} = {value}" for key, value in config_of(data).flat().items()]
    lines += [f"Selection: {selection_in_words(selections_of(data))}"] if "selection" in data.attrs else []
    lines += [f"Clouds: {data.attrs['clouds']}"] if "clouds" in data.attrs else []
    for line in lines + summary.get("assumptions", []) + summary["warnings"]:
        header["HISTORY"] = printable(line)
    return header


def write_variable(path: Path, data: xr.Dataset, name: str) -> None:
    """Write a cube or a map of a Dataset."""
    variable = data[name]
    header = _described(Grid.of_dataset(data).header(variable.ndim), data, name)
    dtype = "uint8" if variable.dtype == bool else variable.dtype.name
    planes = (slab[name] for _, slab in slabs_of(data[[name]])) if variable.ndim == 3 else [variable.values]
    write_image(path, header, variable.shape, dtype, planes)


def write_longitude_velocity(path: Path, data: xr.Dataset) -> None:
    """Write a survey's (l, v) map. Its longitude axis has no latitude to pair with, so it is plain linear."""
    cube, image = Grid.of_dataset(data).header(), np.asarray(longitude_velocity_of(data))
    header = fits.Header({key: cube[key] for key in ("RESTFRQ", "SPECSYS") if key in cube})
    for card in ("CTYPE", "CUNIT", "CRVAL", "CRPIX", "CDELT"):
        header[f"{card}1"], header[f"{card}2"] = cube[f"{card}1"], cube[f"{card}3"]
    header["CTYPE1"] = "LONGITUD", "Galactic longitude"
    write_image(
        path,
        _described(header, data.assign(longitude_velocity=longitude_velocity_of(data)), "longitude_velocity"),
        image.shape,
        "float32",
        [image],
    )


def _described(header: fits.Header, data: xr.Dataset, name: str) -> fits.Header:
    header.update(BUNIT=data[name].attrs.get("units", ""), BTYPE=data[name].attrs.get("long_name", name))
    header.extend(provenance(data))
    if "note" in data[name].attrs:
        header["HISTORY"] = printable(data[name].attrs["note"])
    return header
