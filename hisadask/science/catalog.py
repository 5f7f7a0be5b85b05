"""The catalogue that goes with a Dataset as it is now: stored rows, or rows measured again from its cubes."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Table

from hisadask.deep.ratings import beams_of, calibration
from hisadask.errors import HisaError
from hisadask.features import statistics
from hisadask.features.catalog import PIXEL_COLUMNS, finalise
from hisadask.features.lines import line_sums, rough_noise_k, sample_kms
from hisadask.features.statistics import EDGE, Partial, Voxels
from hisadask.reading.grid import Grid
from hisadask.sampling import Sampling
from hisadask.science import stored
from hisadask.store.catalog import ECSV_MARK, without_flecks
from hisadask.store.variables import CUBE, HISA_CUBES

if TYPE_CHECKING:  # a run from the command line starts sooner without it
    import xarray as xr

TILE = 256


def placed(grid: Grid, region: tuple[slice, ...], where: np.ndarray, bright_k: float, **measured: np.ndarray) -> Voxels:
    """Voxels (channel, y, x) of a region, with their places on the sky added to what was ``measured``."""
    (channel, y, x), (rows, columns) = np.ascontiguousarray(where.T), region[1:]
    pixel = (y - rows.start).astype(np.int64) * (columns.stop - columns.start) + (x - columns.start)
    glon, glat = (each.ravel()[pixel] for each in grid.sky.galactic(*np.mgrid[rows, columns]))
    place = {"channel": channel, "y": y, "x": x, "velocity": grid.velocity[channel], "glon": glon, "glat": glat}
    area = grid.sky.pixel_areas(rows, columns).ravel()[pixel]
    return Voxels(**place, pixel_arcmin2=area, is_bright=measured["t_u"] > bright_k, **measured)


def rated_catalog(sums: Partial, sampling: Sampling, method: str) -> Table:
    """The rows, with ``p_real``, that some combined sums give."""
    table = finalise(sums, sampling, method)
    beams = beams_of(np.asarray(table["n_voxels"]), sampling)
    table["p_real"][:] = calibration(method).p_real(np.asarray(table["reliability"], float), beams)
    table.meta.update(method=method, channel_kms=sampling.channel_kms)
    return table


def catalog_of(data: xr.Dataset, min_voxels: int | None = None) -> Table:
    """The catalogue, without features of fewer than ``min_voxels``, by default the run's own setting.

    Where cubes were sliced or masked, a feature that lost voxels is measured on the rest, and ``touches_edge``.
    """
    whole = stored.stored_table(data, "catalog") if stored.has_table(data, "catalog") else None
    if whole is not None and stored.is_intact(data):
        table = whole
        if stored.SELECTED_KEY in data.attrs:
            table = table[stored.unpacked_at(data.attrs[stored.SELECTED_KEY], np.asarray(table["label"])) > 0]
    else:
        table = _measured(data, whole)
    if "selection" in data.attrs:
        table.meta["selection"] = json.loads(data.attrs["selection"])
    table.meta["parameters"] = stored.config_of(data).changes()
    usual = 1 if stored.SELECTED_KEY in data.attrs else stored.config_of(data).catalog.min_voxels
    return without_flecks(table, usual if min_voxels is None else min_voxels)


def _measured(data: xr.Dataset, whole: Table | None) -> Table:
    if lacking := {"t_obs", *HISA_CUBES} - set(data):
        raise HisaError(
            f"this Dataset is no longer as it was opened, and lacks {', '.join(sorted(lacking))} to measure it by"
        )
    data = data.expand_dims([name for name in CUBE if name not in data.dims]).transpose(*CUBE, ...)
    grid, original = Grid.of_dataset(data), Grid.of_attributes(data.attrs)
    table = rated_catalog(statistics.combine(_column_sums(data, grid)), grid.sampling(), stored.config_of(data).method)
    table.meta |= {ECSV_MARK: data.attrs["hisadask_version"], "velocity_frame": grid.spectral.frame or "unknown"}

    indices = {"x": data.x.values, "y": data.y.values, "channel": np.rint(original.channel_of(grid.velocity))}
    for axis, index in indices.items():  # as in the whole cube
        ends = np.sort([index[table[f"{axis}_{end}"]] for end in ("min", "max")], axis=0)
        table[f"{axis}_min"][:], table[f"{axis}_max"][:] = ends
    if data.attrs["kind"] == "survey":
        table.remove_columns(PIXEL_COLUMNS)
    return table if whole is None else _beside_stored(table, whole)


def _beside_stored(table: Table, whole: Table) -> Table:
    """Features keep their names, and those that lost nothing keep their whole rows."""
    table = table[np.isin(table["label"], whole["label"])]
    rows = whole[np.searchsorted(whole["label"], table["label"])]
    is_cut = np.asarray(table["n_voxels"] != rows["n_voxels"])
    for name in set(rows.colnames) & set(table.colnames) - {"name"}:
        rows[name][is_cut] = table[name][is_cut]
    rows["touches_edge"][is_cut] = True
    if is_cut.any():
        rows.meta["cut_features"] = f"{is_cut.sum()} features are measured on just the part that a slice or mask left"
    return rows


def _column_sums(data: xr.Dataset, grid: Grid) -> Iterator[Partial]:
    config, (nv, ny, nx), sampling = stored.config_of(data), grid.shape, grid.sampling()
    names = ["t_obs", *HISA_CUBES, *({"continuum", "bright_noise_map"} & set(data))]
    for top, left in np.ndindex(-(-ny // TILE), -(-nx // TILE)):
        region = (
            slice(0, nv),
            slice(top * TILE, min(ny, (top + 1) * TILE)),
            slice(left * TILE, min(nx, (left + 1) * TILE)),
        )
        block = data[names].isel(y=region[1], x=region[2]).compute(scheduler="synchronous")
        is_hisa = (block.delta_t < 0) & (block.label > 0)
        if "continuum" in block:
            is_hisa &= ~(block.continuum > config.catalog.max_continuum_k)
        at = np.nonzero(is_hisa.values)
        values = {name: block[name].values[at] for name in HISA_CUBES}
        values["label"] = values["label"].astype(np.int32)

        where, origin = (
            np.column_stack(at) + np.array([0, region[1].start, region[2].start]),
            (0, region[1].start, region[2].start),
        )
        touches = stored.unpacked_at(
            data.attrs.get(stored.FLAGS_KEY, stored.packed_by_label(np.zeros(0, int), 0)), values["label"]
        )
        touches[((where == 0) | (where == np.array(grid.shape) - 1)).any(axis=1)] |= EDGE
        t_u = block.t_obs.values[at] - values["delta_t"]
        voxels = placed(grid, region, where, config.catalog.bright_t_u_k, t_u=t_u, touches=touches, **values)
        noise_k = (
            block.bright_noise_map.values
            if "bright_noise_map" in block
            else np.full(is_hisa.shape[1:], rough_noise_k(block.t_obs.values, sampling))
        )
        lines = line_sums(voxels, block.t_obs.values, noise_k, origin, sampling, sample_kms(sampling))
        yield statistics.summarise(voxels, sampling.channel_kms) | lines
