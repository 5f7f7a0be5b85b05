"""A cube of another line, such as CO, on any grid: reading it, and what it shows at a result's features."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hisadask.config import InputConfig
from hisadask.io.reading.companions import reproject
from hisadask.io.reading.cube import Cube, read_cube
from hisadask.io.reading.grid import Grid
from hisadask.io.reading.masks import with_mask_known, without_fill
from hisadask.measurement.sight_lines import sight_lines_of
from hisadask.note_kinds import NoteKind
from hisadask.results.patches.view import Patch

LEAST_COVER = 0.5


class Footprints(NamedTuple):
    """The sight lines of some features: the label of each, its place, and its absorption times its area."""

    label: np.ndarray
    glon: np.ndarray
    glat: np.ndarray
    velocity: np.ndarray
    weight: np.ndarray

    @classmethod
    def joined(cls, parts: list["Footprints"]) -> "Footprints":
        """Those of several patches as one."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def read_line_cube(source: Any, config: InputConfig, frame: str) -> Cube:
    """A cube of any line, whose velocities are in the same ``frame`` as the HI's."""
    cube = read_cube(source, config, is_hi=False)
    theirs = cube.grid.spectral.frame
    if frame and theirs and frame != theirs:
        raise cube.notes.refuse(f"its velocities are in the {theirs} frame, and the HI's in the {frame}; convert one")
    if not (frame and theirs):
        sentence = "One of the cubes names no velocity frame (SPECSYS); they are taken to be the same."
        cube.notes.warn(NoteKind.NO_VELOCITY_FRAME, sentence)
    return with_mask_known(without_fill(cube))


def footprints(patch: Patch) -> Footprints:
    """Those of one patch."""
    found, grid = patch.catalogued("delta_t"), patch.cube.grid
    lines, _ = sight_lines_of(found.label, found.where, found.values["delta_t"], patch.cube.sampling.channel_kms)
    if not len(lines.label):
        return Footprints(lines.label, *np.zeros((4, 0)))
    area = grid.sky.pixel_areas(*patch.region[1:])[patch.pixels_of(found.where[lines.voxel])]
    velocity = np.interp(lines.channel, np.arange(grid.channels), grid.velocity)
    return Footprints(lines.label, *grid.sky.galactic(lines.y, lines.x), velocity, lines.integral * area)


def mean_spectrum(glon: np.ndarray, glat: np.ndarray, weight: np.ndarray, cube: Cube) -> np.ndarray:
    """That of some sight lines, from just the box of the cube that they cover; NaN where too little is covered."""
    (nv, ny, nx), (y, x) = cube.grid.shape, np.rint(cube.grid.sky.pixel(glon, glat))
    is_on_map = (y >= 0) & (y < ny) & (x >= 0) & (x < nx)
    if not is_on_map.any():
        return np.full(nv, np.nan)
    shares = sparse.coo_array((weight[is_on_map] / weight.sum(), (y[is_on_map].astype(int), x[is_on_map].astype(int))))
    shares.sum_duplicates()
    y, x = shares.coords
    box = cube.planes.read_box(slice(0, nv), slice(y.min(), y.max() + 1), slice(x.min(), x.max() + 1))
    spectra = box[:, y - y.min(), x - x.min()]
    cover = np.isfinite(spectra) @ shares.data
    return np.nan_to_num(spectra) @ shares.data / np.where(cover >= LEAST_COVER, cover, np.nan)


def on_grid(cube: Cube, grid: Grid, low_kms: float, high_kms: float) -> np.ndarray:
    """The other cube's integral between two velocities, at each pixel of a map; NaN where it does not reach."""
    velocity, half = cube.grid.velocity, cube.grid.sampling().channel_kms / 2
    channels = np.flatnonzero((velocity >= low_kms - half) & (velocity <= high_kms + half))
    if not len(channels):
        return np.full(grid.sky.shape, np.nan)
    summed = 2 * half * cube.planes.read(int(channels[0]), int(channels[-1]) + 1).sum(axis=0)
    return reproject(summed, cube.grid.sky, grid.sky)[0]
