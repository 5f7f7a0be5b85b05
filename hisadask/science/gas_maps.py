"""Maps of optical depth and column density, with each feature at the spin temperature of its line."""

import numpy as np
import xarray as xr
from astropy.table import Table

from hisadask.errors import HisaError
from hisadask.reading.grid import Grid
from hisadask.science.cloud_gas import LOWER_LIMITS
from hisadask.science.gas import COLUMN_PER_K_KMS

GREATEST_TAU = 5.0
"""Noise can make a voxel darker than opaque gas would."""


def gas_maps(data: xr.Dataset, gas: Table) -> xr.Dataset:
    """``optical_depth``, the greatest along each sight line, and ``column_density``, from a table of gas properties.

    tau = -ln(1 - delta_t / (T_s - T_C - p T_U)) and N = 1.823e18 T_s sum(tau dv). A feature without a solution adds 0.
    """
    try:
        p, t_c = float(gas.meta["gas_p"]), float(gas.meta["gas_t_c"].removesuffix(" K"))
    except (KeyError, ValueError):
        raise HisaError("gas maps need a table from gas_properties, with one p and one t_c for all rows") from None
    by_label = np.full(np.max(gas["label"], initial=0) + 2, np.nan, np.float32)
    by_label[gas["label"]] = gas["t_spin"]
    t_spin = xr.apply_ufunc(
        lambda label: by_label.take(label, mode="clip"), data.label, dask="parallelized", output_dtypes=[np.float32]
    )

    covered = (data.delta_t / (t_spin - t_c - p * data.t_u).clip(max=-1e-3)).clip(0, -np.expm1(-GREATEST_TAU))
    tau = -xr.DataArray(np.log1p(-covered))
    column = COLUMN_PER_K_KMS * Grid.of_dataset(data).sampling().channel_kms * (tau * t_spin).sum("velocity")
    searched, maps = data.hisa.maps().integrated_absorption.notnull(), data[[]]
    maps["optical_depth"] = tau.fillna(0).max("velocity").where(searched).astype(np.float32)
    maps["column_density"] = column.where(searched).astype(np.float32)
    maps.optical_depth.attrs = {"long_name": "peak optical depth"}
    maps.column_density.attrs = {"long_name": "HI column density, a lower limit", "units": "cm-2", "note": LOWER_LIMITS}
    return maps


def distribution(maps: xr.Dataset) -> Table:
    """The number of sight lines in bins of 0.1 dex of both maps."""
    rows = []
    for name in ("optical_depth", "column_density"):
        values = maps[name].values
        steps, counts = np.unique(np.floor(10 * np.log10(values[values > 0].astype(float))), return_counts=True)
        rows += [
            (name, 10 ** (step / 10), 10 ** ((step + 1) / 10), count) for step, count in zip(steps, counts, strict=True)
        ]
    return Table(rows=rows or None, names=("quantity", "low", "high", "sight_lines"), dtype=(str, float, float, int))
