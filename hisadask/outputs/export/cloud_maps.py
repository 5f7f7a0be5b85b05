"""The maps of tau and N of measured clouds, as the extensions of one FITS file."""

from pathlib import Path

import numpy as np
import xarray as xr
from astropy.io import fits

from hisadask.io.reading.sky_axes import SkyGrid
from hisadask.io.store import files
from hisadask.outputs.export.fits_writer import printable
from hisadask.outputs.export.images import provenance
from hisadask.science.assumptions import GasAssumptions
from hisadask.science.gas_maps import GAS_MAPS
from hisadask.science.named_cloud_table import Measurement

NOTE = "EXTVER is the row of the table, from 1. A cloud without gas has maps of NaN, and STATUS says why."


def write_cloud_maps(path: Path, measurement: Measurement, data: xr.Dataset, sky: SkyGrid) -> None:
    """``sky`` is the grid whose pixels make the cells."""
    primary = fits.PrimaryHDU(header=provenance(data))
    primary.header["HISTORY"] = printable(f"{NOTE} {GasAssumptions.of(measurement.table.meta)}")
    hdus = [primary]
    for number, (row, cloud) in enumerate(zip(measurement.table, measurement.clouds, strict=True)):
        if cloud is None:
            continue
        side = cloud.cloud_map.cell_pixels
        rows, columns = (slice(first * side + (side - 1) / 2, None, side) for first in cloud.cloud_map.corner)
        cards = dict(sky.resampled(rows, columns, cloud.cloud_map.radii.shape).cards)
        cards |= {"OBJECT": printable(row["name"]), "STATUS": row["gas_status"][:68]}
        for name, image in measurement.gas_maps(number).items():
            header = fits.Header(cards | {"BUNIT": GAS_MAPS[name].get("units", "")})
            hdus.append(fits.ImageHDU(image.astype(np.float32), header, name, ver=number + 1))
    with files.replacing(path) as partial:
        fits.HDUList(hdus).writeto(partial, overwrite=True, output_verify="ignore")
