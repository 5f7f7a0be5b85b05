"""How common HISA is, against longitude, latitude and velocity."""

import numpy as np
import xarray as xr
from astropy.table import Table, vstack

from hisadask.reading.grid import Grid
from hisadask.science.parts import maps_of, slabs_of
from hisadask.science.stored import config_of

BINS = 40
MEANINGS = {
    "axis": "glon or glat in deg, or velocity in km/s",
    "bright_voxels": "Searched voxels with T_U above catalog.bright_t_u_k",
    "hisa_voxels": "Those of them that are HISA",
    "bright_sight_lines": "Sight lines that have such a bright voxel in the bin",
    "hisa_sight_lines": "Those of them that have such a HISA voxel",
}


def census_of(data: xr.Dataset) -> Table:
    """A row for each bin of each axis. Along velocity a bin is a channel."""
    config, grid = config_of(data), Grid.of_dataset(data)
    counted = np.isfinite(
        data.integrated_absorption if "integrated_absorption" in data else maps_of(data).peak_delta_t
    ).values
    if "continuum" in data:
        counted = counted & ~(data.continuum.values > config.catalog.max_continuum_k)

    by_line, by_channel = np.zeros((2, *grid.sky.shape), np.int64), np.zeros((2, grid.channels), np.int64)
    for channels, slab in slabs_of(data[["t_obs", "delta_t"]]):
        bright = (slab["t_obs"] - np.nan_to_num(slab["delta_t"]) > config.catalog.bright_t_u_k) & counted
        for kind, voxels in enumerate((bright, bright & (slab["delta_t"] < 0))):
            by_line[kind] += voxels.sum(axis=0)
            by_channel[kind, channels] = voxels.sum(axis=(1, 2))

    glon, glat = (np.broadcast_to(each, counted.shape) for each in grid.sky.coordinates())
    middle = float(grid.sky.galactic(*np.array(counted.shape) // 2)[0])
    parts = []
    for axis, place in (("glon", (glon - middle + 180) % 360 - 180 + middle), ("glat", glat)):
        edges = np.histogram_bin_edges(place[counted], min(BINS, max(1, min(counted.shape) // 4)))
        sums = [
            np.histogram(place[counted], edges, weights=each[counted])[0] for each in (*by_line, *(1 * (by_line > 0)))
        ]
        parts.append(_rows(axis, edges[:-1], edges[1:], sums))
    order, half = np.argsort(grid.velocity), grid.sampling().channel_kms / 2
    parts.append(
        _rows("velocity", grid.velocity[order] - half, grid.velocity[order] + half, [*by_channel[:, order]] * 2)
    )

    table = vstack(parts)
    for unit in ("voxel", "sight_line"):
        table[f"{unit}_share"] = table[f"hisa_{unit}s"] / np.where(
            table[f"bright_{unit}s"] > 0, table[f"bright_{unit}s"], np.nan
        )
    return table


def _rows(axis: str, low: np.ndarray, high: np.ndarray, sums: list[np.ndarray]) -> Table:
    counts = {name: each.astype(np.int64) for name, each in zip(list(MEANINGS)[1:], sums, strict=True)}
    return Table({"axis": np.full(len(low), axis), "low": low, "high": high, **counts}, descriptions=MEANINGS)
