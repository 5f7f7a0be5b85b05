"""Maps of optical depth and column density.

Each sight line of a row has that row's spin temperature and line width. Its own absorption, and the continuum behind
it, then give its optical depth by the curve of growth. A row's mass is the sum of just these columns.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from astropy.table import Table, vstack

from hisadask.errors import HisaError
from hisadask.io.store.layout import shape_of
from hisadask.io.store.variables import MAP
from hisadask.measurement.schema import Field, Schema
from hisadask.measurement.sight_lines import sight_lines_of
from hisadask.measurement.upgrading import numbers, upgraded
from hisadask.results.catalog import catalog_of
from hisadask.results.lazy import TiledMaps
from hisadask.results.patches.maps import gathered
from hisadask.results.patches.placement import Region
from hisadask.results.patches.view import Patch, View
from hisadask.results.settling import provenance_of
from hisadask.science.assumptions import GasAssumptions
from hisadask.science.cloud_gas import beam_dilution
from hisadask.science.gas import CMB_K
from hisadask.science.saturation import tau_at

DISTRIBUTION = Schema(
    Field("quantity", "str", "", "meta.code.class", "The map: optical_depth, or column_density in cm-2"),
    Field("low", "float64", "", "stat.value;stat.min", "The bin's lower edge"),
    Field("high", "float64", "", "stat.value;stat.max", "Its upper edge"),
    Field("sight_lines", "int64", "", "meta.number", "The sight lines in it"),
)
GAS_MAPS = {
    "optical_depth": {"long_name": "peak optical depth"},
    "column_density": {"long_name": "HI column density", "units": "cm-2"},
}


class Solved(NamedTuple):
    """The rows that have gas, by rising label."""

    label: np.ndarray
    tau: np.ndarray
    column_density: np.ndarray
    """Averaged over the beam."""
    integral: np.ndarray
    """The absorption, in K km/s, of a sight line that has the row's own tau."""
    contrast_k: np.ndarray
    """T_C + p T_U - T_s."""
    t_c: np.ndarray
    """The T_C in that, if it came from the run's map; else NaN."""


def gas_maps(data: xr.Dataset, gas: Table, is_lazy: bool = True) -> xr.Dataset:
    """``optical_depth``, the greatest along each sight line, and ``column_density``. A row without gas adds 0."""
    assumptions = GasAssumptions.of(gas.meta)
    if assumptions is None or not {"label", "tau", "line_delta_t", "column_density"} <= set(gas.colnames):
        raise HisaError("gas maps need a table from gas_properties, with its columns and its meta")
    solved = _solved(upgraded(gas), assumptions)
    _check_labels(data, gas)
    view = provenance_of(data).view.only(solved.label)
    tiled, maps = TiledMaps("gas_maps", partial(_gas_tile, solved=solved), view, list(GAS_MAPS)), data[[]]
    for name, image in (tiled.lazily() if is_lazy else tiled.at_once()).items():
        maps[name] = xr.Variable(MAP, image, GAS_MAPS[name] | {"note": str(assumptions)})
    return maps.assign_coords({name: place for name, place in data.coords.items() if "velocity" not in place.dims})


def distribution(maps: xr.Dataset) -> Table:
    """The number of sight lines in bins of 0.1 dex of both maps."""
    tables = []
    for name in GAS_MAPS:
        values = maps[name].values
        steps, counts = np.unique(np.floor(10 * np.log10(values[values > 0].astype(float))), return_counts=True)
        edges = {"low": 10 ** (steps / 10), "high": 10 ** ((steps + 1) / 10)}
        tables.append(DISTRIBUTION.table(edges | {"quantity": np.full(len(steps), name), "sight_lines": counts}))
    return vstack(tables)


def _check_labels(data: xr.Dataset, gas: Table) -> None:
    """A slice may have cut the rows, but they must be the same ones."""
    if gas.meta.get("clouds") != data.attrs.get("clouds"):
        raise HisaError("gas maps: the table and the Dataset are not split into the same clouds")
    own = catalog_of(data, 1)
    _, ours, theirs = np.intersect1d(own["label"], gas["label"], return_indices=True)
    own, listed = own[ours], upgraded(gas)[theirs]
    is_whole = own["n_voxels"].data == listed["n_voxels"].data
    is_renamed = "name" in gas.colnames and (own["name"].data != listed["name"].data).any()
    if is_renamed or ("n_voxels" in gas.colnames and not provenance_of(data).is_edited and not is_whole.all()):
        raise HisaError("gas maps: the table's labels are those of another result, or of another labelling")
    for name in ("integrated_absorption", "mean_t_u"):
        if (abs(numbers(listed, name) / numbers(own, name) - 1)[is_whole] > 1e-3).any():
            raise HisaError(f"gas maps: the table's {name} is not this Dataset's; make the table again after an edit")


def _solved(gas: Table, assumptions: GasAssumptions) -> Solved:
    gas = gas[np.isfinite(numbers(gas, "tau"))]
    gas = gas[np.argsort(gas["label"])]
    t_c = np.full(len(gas), np.nan)
    if assumptions.takes_continuum_from_map:
        t_c = np.maximum(gas["t_continuum"].data, CMB_K)
    contrast_k = gas["line_delta_t"].data / np.expm1(-gas["tau"].data)
    integral = -gas["integrated_absorption"].data / gas["line_area"].data
    return Solved(
        gas["label"].data, gas["tau"].data, gas["column_density"].data * beam_dilution(gas), integral, contrast_k, t_c
    )


def _gas_tile(view: View, tile: Region, solved: Solved) -> dict[str, np.ndarray]:
    maps = gathered(view, tile, partial(_gas, solved=solved), {"optical_depth": np.maximum, "column_density": np.add})
    return {name: np.where(maps["searched"], maps[name], np.nan).astype(np.float32) for name in GAS_MAPS}


def _gas(patch: Patch, solved: Solved) -> dict[str, np.ndarray]:
    found = patch.catalogued("delta_t")
    if not len(found.where):
        return {}
    lines, _ = sight_lines_of(found.label, found.where, found.values["delta_t"], patch.cube.sampling.channel_kms)
    row, pixels = np.searchsorted(solved.label, lines.label), patch.pixels_of(found.where[lines.voxel])
    brighter_k = np.nan_to_num(np.maximum(patch.map("continuum")[pixels], CMB_K) - solved.t_c[row])
    contrast_k = np.maximum(solved.contrast_k[row] + brighter_k, 1e-3)
    tau = tau_at(solved.tau[row], lines.integral / solved.integral[row] * solved.contrast_k[row] / contrast_k)

    peak, column = np.zeros((2, *shape_of(patch.region)[1:]))
    np.maximum.at(peak, pixels, tau)
    np.add.at(column, pixels, solved.column_density[row] * tau / solved.tau[row])
    return {"optical_depth": peak, "column_density": column}
