"""Which features have emission in a cube of another line, such as CO, on any grid.

A feature's mean spectrum is taken over the other cube's nearest pixels to its sight lines, weighted by their
absorption. It is matched if that spectrum's integral round the feature's velocity is significant. The same is done
with the feature moved across the sky, which tells how often that happens by chance.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from astropy.table import Column, Table
from scipy import sparse

from hisadask.config import InputConfig
from hisadask.errors import HisaError
from hisadask.reading.companions import reproject
from hisadask.reading.cube import Cube, read_cube
from hisadask.reading.grid import Grid
from hisadask.science.parts import slabs_of
from hisadask.search.cube_noise import CubeNoise, MapMeter, combine_noise

LEAST_COVER, SHIFTS, SHIFT_ARCMIN = 0.5, 8, 20.0
COLUMNS = {
    "covered": ("", "The other cube has data on half of the feature's absorption or more, at its velocity"),
    "matched": ("", "It is covered, and the integral is significant"),
    "peak": ("K", "Peak of the mean spectrum within the window"),
    "integral": ("K km/s", "Its integral over the window"),
    "velocity_offset": ("km/s", "The mean velocity of that emission less the feature's; NaN unless matched"),
    "significance": ("", "The integral over its noise"),
    "chance": ("", "Share of the shifted positions that are matched; NaN if none is covered"),
}


@dataclass(frozen=True)
class Criteria:
    """The window is the feature's line width to each side, and at least ``window_kms``."""

    significance: float = 5.0
    window_kms: float = 2.0

    def __post_init__(self) -> None:
        if not (self.significance > 0 and self.window_kms > 0):
            raise HisaError("the significance and the window of a match must be above 0")


class Footprints(NamedTuple):
    """The sight lines of some features: the row of each one's feature, its (l, b), and its absorption."""

    row: np.ndarray
    glon: np.ndarray
    glat: np.ndarray
    weight: np.ndarray


def read_line_cube(source: Any, config: InputConfig, frame: str) -> Cube:
    """A cube of any line, whose velocities are in the same ``frame`` as the HI's."""
    cube = read_cube(source, config, is_hi=False)
    theirs = cube.grid.spectral.frame
    if frame and theirs and frame != theirs:
        raise cube.notes.refuse(f"its velocities are in the {theirs} frame, and the HI's in the {frame}; convert one")
    if not (frame and theirs):
        cube.notes.warnings.append("One of the cubes names no velocity frame (SPECSYS); they are taken to be the same.")
    return cube


def footprints(data: xr.Dataset, labels: np.ndarray) -> Footprints:
    """Those of some labels of a result, in any order."""
    row_of, (_, ny, nx) = np.full(np.max(labels, initial=0) + 2, -1), data.label.shape
    row_of[labels] = np.arange(len(labels))
    keys, depths = [np.zeros(0, np.int64)], [np.zeros(0)]
    for _, slab in slabs_of(data[["label", "delta_t"]]):
        at = np.flatnonzero(slab["delta_t"] < 0)
        row = row_of.take(slab["label"].ravel()[at].astype(int), mode="clip")
        keys.append((row * ny * nx + at % (ny * nx))[row >= 0])
        depths.append(-slab["delta_t"].ravel()[at][row >= 0])
    pairs, pair = np.unique(np.concatenate(keys), return_inverse=True)
    row, pixel = np.divmod(pairs, ny * nx)
    glon, glat = (np.broadcast_to(each, (ny, nx)).ravel()[pixel] for each in Grid.of_dataset(data).sky.coordinates())
    return Footprints(row, glon, glat, np.bincount(pair, np.concatenate(depths)))


def match_features(catalog: Table, prints: Footprints, cube: Cube, criteria: Criteria) -> tuple[Table, np.ndarray]:
    """The ``COLUMNS`` for each row of a catalogue, and the mean spectra (row, channel of the other cube)."""
    count, sky = len(catalog), cube.grid.sky
    field_arcmin = min(np.multiply(sky.shape, sky.pixel_arcmin()))
    shift_deg = np.maximum(min(SHIFT_ARCMIN, field_arcmin / 3), 1.5 * np.sqrt(catalog["area"].data))[prints.row] / 60
    turns = 2 * np.pi * np.arange(SHIFTS) / SHIFTS
    moves = [(0.0, 0.0)] + [
        (shift_deg * np.cos(turn) / np.cos(np.radians(prints.glat)), shift_deg * np.sin(turn)) for turn in turns
    ]
    weights = sparse.vstack([_weights(prints, count, cube, *move) for move in moves], "csr")
    spectra, noise = _mean_spectra(weights, cube)

    half_kms = np.tile(np.maximum(criteria.window_kms, catalog["delta_v"].data), len(moves))
    offset_kms = cube.grid.velocity - np.tile(catalog["velocity"].data, len(moves))[:, None]
    values = _measure(spectra, offset_kms, half_kms, _noise_of_means(weights, spectra, noise), noise, cube)
    values["matched"] = values["covered"] & (values["significance"] >= criteria.significance)
    values["velocity_offset"][~values["matched"]] = np.nan

    covered, matched = (values[name].reshape(len(moves), count)[1:].sum(axis=0) for name in ("covered", "matched"))
    values = {name: column[:count] for name, column in values.items()} | {
        "chance": matched / np.where(covered, covered, np.nan)
    }
    columns = [
        Column(values[name], name, unit=unit or None, description=meaning) for name, (unit, meaning) in COLUMNS.items()
    ]
    return Table([catalog["label"], catalog["name"], *columns]), spectra[:count]


def mean_spectrum(prints: Footprints, cube: Cube) -> np.ndarray:
    """That of one feature, from just the box of the other cube that it covers; NaN where too little is covered."""
    weights = _weights(prints, 1, cube, 0.0, 0.0)
    if not weights.nnz:
        return np.full(cube.grid.channels, np.nan)
    y, x = np.divmod(weights.indices, cube.grid.shape[2])
    box = cube.planes.read_box(slice(0, cube.grid.channels), slice(y.min(), y.max() + 1), slice(x.min(), x.max() + 1))
    spectra = box[:, y - y.min(), x - x.min()]
    cover = np.isfinite(spectra) @ weights.data
    return np.nan_to_num(spectra) @ weights.data / np.where(cover >= LEAST_COVER, cover, np.nan)


def shares_of(matches: Table) -> dict[str, float]:
    """How many features are covered and matched, and the share of them that chance alone would match."""
    covered = matches[matches["covered"]]
    known = covered["chance"][np.isfinite(covered["chance"])]
    counts = {"features": len(matches), "covered": len(covered), "matched": int(covered["matched"].sum())}
    shares = {"matched_share": covered["matched"], "chance_share": known}
    return counts | {name: round(float(np.mean(each)), 4) if len(each) else math.nan for name, each in shares.items()}


def _weights(prints: Footprints, count: int, cube: Cube, move_l: Any, move_b: Any) -> sparse.csr_array:
    """(feature, pixel of the other cube), in shares of each feature's whole absorption."""
    ny, nx = cube.grid.sky.shape
    if not len(prints.row):
        return sparse.csr_array((count, ny * nx), dtype=np.float32)
    y, x = np.rint(cube.grid.sky.pixel(prints.glon + move_l, np.clip(prints.glat + move_b, -90, 90)))
    on = (y >= 0) & (y < ny) & (x >= 0) & (x < nx)
    share = (prints.weight / np.bincount(prints.row, prints.weight)[prints.row])[on].astype(np.float32)
    return sparse.csr_array((share, (prints.row[on], (y[on] * nx + x[on]).astype(int))), shape=(count, ny * nx))


def _mean_spectra(weights: sparse.csr_array, cube: Cube) -> tuple[np.ndarray, CubeNoise]:
    """The spectra, NaN where too little is covered; and the cube's noise, which is measured on the way."""
    (nv, ny, nx), sampling = cube.grid.shape, cube.grid.sampling()
    spectra, meter, facts = np.empty((weights.shape[0], nv), np.float32), MapMeter((ny, nx), sampling, np.inf), []
    for start in range(0, nv, cube.slab_depth):
        maps = cube.planes.read(start, min(nv, start + cube.slab_depth))
        facts += [meter.add(image) for image in maps]
        flat = maps.reshape(len(maps), -1).T
        cover = weights @ np.isfinite(flat).astype(np.float32)
        spectra[:, start : start + len(maps)] = (
            weights @ np.nan_to_num(flat) / np.where(cover >= LEAST_COVER, cover, np.nan)
        )
    return spectra, combine_noise(
        facts, [meter.sums], (nv, ny, nx), sampling, lambda *box: cube.planes.within(*box).read(0, nv)
    )


def _noise_of_means(weights: sparse.csr_array, spectra: np.ndarray, noise: CubeNoise) -> np.ndarray:
    """The rms of each mean spectrum: by the cube's noise, or by its own values below zero if those say more."""
    cover = np.maximum(weights.sum(axis=1), 1e-6)
    pixels = cover**2 / np.maximum(weights.power(2).sum(axis=1), 1e-12)
    correlated = math.prod(max(1.0, 1 + 2 * sum(along.values)) for along in (noise.correlation.y, noise.correlation.x))
    expected = weights @ noise.quiet_map_k.ravel() / cover / np.sqrt(np.maximum(1, pixels / correlated))
    below = spectra < 0
    own = np.sqrt(np.sum(np.where(below, spectra, 0) ** 2, axis=1) / np.maximum(below.sum(axis=1), 1))
    return np.maximum(expected, own)


def _measure(
    spectra: np.ndarray, offset_kms: np.ndarray, half_kms: np.ndarray, rms_k: np.ndarray, noise: CubeNoise, cube: Cube
) -> dict[str, np.ndarray]:
    channel_kms = cube.grid.sampling().channel_kms
    half_kms = np.maximum(half_kms, channel_kms / 2)
    window = (abs(offset_kms) <= half_kms[:, None]) & np.isfinite(spectra)
    channels, inside = window.sum(axis=1), np.where(window, spectra, np.nan)
    covered = channels * channel_kms >= 2 * LEAST_COVER * half_kms

    along = noise.correlation.velocity
    variance = channels + 2 * sum(np.maximum(channels - lag, 0) * max(0.0, along.at(lag)) for lag in range(1, 7))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        peak, total = np.nanmax(inside, axis=1), np.nansum(inside, axis=1)
        bright = np.where(inside >= peak[:, None] / 2, inside, 0)
        values = {"peak": peak, "integral": total * channel_kms, "significance": total / (rms_k * np.sqrt(variance))}
        values["velocity_offset"] = (bright * offset_kms).sum(axis=1) / bright.sum(axis=1)
    return {"covered": covered} | {name: np.where(covered, each, np.nan) for name, each in values.items()}


def on_grid(cube: Cube, grid: Grid, low_kms: float, high_kms: float) -> np.ndarray:
    """The other cube's integral between two velocities, at each pixel of a map; NaN where it does not reach."""
    velocity, half = cube.grid.velocity, cube.grid.sampling().channel_kms / 2
    channels = np.flatnonzero((velocity >= low_kms - half) & (velocity <= high_kms + half))
    if not len(channels):
        return np.full(grid.sky.shape, np.nan)
    summed = 2 * half * cube.planes.read(int(channels[0]), int(channels[-1]) + 1).sum(axis=0)
    return reproject(summed, cube.grid.sky, grid.sky)[0]
