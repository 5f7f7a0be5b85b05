"""Weight and continuum maps: finding them beside a CGPS cube, and putting them on the cube's grid."""

import os
import re
import warnings
from typing import NamedTuple

import numpy as np

from hisadask.config import InputConfig
from hisadask.io.reading.axes import identify
from hisadask.io.reading.continuum_maps import in_beam_of, kelvin_at_21_cm
from hisadask.io.reading.cube import Cube, Planes
from hisadask.io.reading.hdus import open_image, value_of
from hisadask.io.reading.notes import Notes
from hisadask.io.reading.sky_axes import SkyGrid, is_cgps, read_sky_axes
from hisadask.io.reading.weights import as_weight
from hisadask.note_kinds import NoteKind

CGPS_ENDINGS = {"weight": "HI_line_wght", "continuum": "1420_MHz_I_image", "co": "CO_line_image"}
SAME_PIXEL, SAMPLED_PLANES = 0.02, 9


class Companion(NamedTuple):
    """A file that goes with a cube, and whether it is a ``weight``, ``rms`` or ``continuum`` map."""

    path: str
    kind: str


def find_companion(cube: Cube, kind: str) -> str | None:
    """The ``weight``, ``continuum`` or ``co`` file that the CGPS naming puts beside a cube."""
    match = re.fullmatch(r"(.*_)HI_line_image", cube.stem, re.IGNORECASE)
    if not match or not os.path.isfile(cube.path):
        return None
    folder = os.path.dirname(cube.path)
    wanted = re.compile(re.escape(match[1] + CGPS_ENDINGS[kind]) + r"\.fits?(\.gz|\.fz)?", re.IGNORECASE)
    return next((os.path.join(folder, name) for name in sorted(os.listdir(folder)) if wanted.fullmatch(name)), None)


def read_companion(path: str, kind: str, cube: Cube, config: InputConfig) -> tuple[np.ndarray, Notes]:
    """A ``continuum`` map in K, or a ``weight`` or ``rms`` map as a weight, on the cube's grid; and notes on it."""
    notes, about_grid = (Notes(f"{path} (the {kind} map)", takes_options=False) for _ in range(2))
    image, header = open_image(path, notes, None, 2)
    is_cube = kind != "continuum" and sum(length > 1 for length in image.shape) > 2
    axes = identify(header, image.shape, about_grid, cube=is_cube)
    ny, nx = image.shape[-axes.latitude], image.shape[-axes.longitude]

    # A map that copies a CGPS cube's cards means the same grid, whoever wrote it.
    alike = is_cgps(cube.header) and all(
        value_of(header, card) == value_of(cube.header, card) for card in ("CRVAL1", "CRVAL2")
    )
    reading = "linear" if alike and config.car_reading == "auto" else config.car_reading
    sky, factor = read_sky_axes(header, axes, (ny, nx), reading, about_grid), np.ones(1)
    if kind == "continuum":
        factor = kelvin_at_21_cm(header, sky, cube.grid, config, notes)

    depth = image.shape[-axes.spectral] if is_cube else 1
    planes = Planes(image, axes, (slice(0, depth), slice(0, ny), slice(0, nx)), factor.repeat(depth), False)
    values = _typical_plane(planes, depth, notes) if is_cube else planes.read(0, 1)[0]
    if not np.isfinite(values).any():
        raise notes.refuse("every pixel is blank")
    if kind == "continuum":
        values = in_beam_of(cube.grid, values, header, sky, config, notes)
    else:
        values = as_weight(values, kind == "rms", path, header, notes)
    values, covered = reproject(values, sky, cube.grid.sky)
    if covered == 0 or (kind != "continuum" and covered < 0.99):
        raise notes.refuse(
            f"it covers {covered:.0%} of the cube; give a map of the whole field, or set input.region_deg"
        )
    the_rest = f"The {kind} map covers {covered:.1%} of the cube; the other sight lines"
    if covered < 1 and kind == "continuum":
        notes.warn(NoteKind.PARTIAL_CONTINUUM_MAP, f"{the_rest} stay in the catalogue.")
    elif covered < 1:
        notes.warn(NoteKind.PARTIAL_WEIGHT_MAP, f"{the_rest} count as weight 0.")
    elif kind == "continuum" and (blanks := np.isnan(values).sum()):
        notes.warn(
            NoteKind.BLANKS_IN_CONTINUUM,
            f"The continuum map has {blanks:,} blank pixels; a source there cannot be flagged by it.",
        )
    return values if kind == "continuum" else np.nan_to_num(values), notes


def _typical_plane(planes: Planes, depth: int, notes: Notes) -> np.ndarray:
    """The median of some evenly spaced planes of a cube, leaving out empty ones."""
    picked = np.unique(np.linspace(0, depth - 1, SAMPLED_PLANES).round().astype(int)).tolist()
    maps = [planes.read(channel, channel + 1)[0] for channel in picked]
    maps = [image for image in maps if (image > 0).any()] or maps
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        typical = np.nanmedian(maps, axis=0)
        shapes = [image / np.nanmean(image) - typical / np.nanmean(typical) for image in maps]
        if max(np.nanpercentile(abs(shape), 90) for shape in shapes) > 0.25:
            notes.warn(
                NoteKind.WEIGHT_PLANES_DIFFER,
                "The planes of the weight or rms cube differ by over 25%, but one map serves them all.",
            )
    notes.assume(NoteKind.MAP_FROM_CUBE, f"That file is a cube; the median of {len(maps)} of its planes is used.")
    return typical


def reproject(values: np.ndarray, source: SkyGrid, target: SkyGrid) -> tuple[np.ndarray, float]:
    """A map on another grid by linear interpolation, NaN beyond it, and the share of that grid it covers."""
    if source == target:
        return values, 1.0
    from scipy import ndimage

    out, covered = np.full(target.shape, np.nan, np.float32), 0
    for rows in target.strips():
        at = np.array(source.pixel(*target.galactic(*np.mgrid[rows, : target.shape[1]])))
        inside = ((at >= -0.5) & (at <= np.array(source.shape)[:, None, None] - 0.5)).all(axis=0)
        at = at[:, inside]
        aligned = (abs(at - at.round()) < SAME_PIXEL).all()
        out[rows][inside] = ndimage.map_coordinates(values, at, order=0 if aligned else 1, mode="nearest")
        covered += int(inside.sum())
    return out, covered / out.size
