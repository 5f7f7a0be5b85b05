"""Weight and continuum maps: finding them beside a CGPS cube, and putting them on the cube's grid."""

import os
import re

import numpy as np

from hisadask.config import InputConfig
from hisadask.reading.axes import identify
from hisadask.reading.brightness import kelvin_per_unit, read_beam
from hisadask.reading.cube import Cube, Planes
from hisadask.reading.hdus import open_image, text, value_of
from hisadask.reading.notes import Notes
from hisadask.reading.sky_axes import SkyGrid, is_cgps, read_sky_axes

CGPS_ENDINGS = {"weight": "HI_line_wght", "continuum": "1420_MHz_I_image"}
SAME_PIXEL = 0.02


def find_companion(cube: Cube, kind: str) -> str | None:
    """The ``weight`` or ``continuum`` file that the CGPS naming puts beside a cube."""
    match = re.fullmatch(r"(.*_)HI_line_image", cube.stem, re.IGNORECASE)
    if not match or not os.path.isfile(cube.path):
        return None
    folder = os.path.dirname(cube.path)
    wanted = re.compile(re.escape(match[1] + CGPS_ENDINGS[kind]) + r"\.fits?(\.gz|\.fz)?", re.IGNORECASE)
    return next((os.path.join(folder, name) for name in sorted(os.listdir(folder)) if wanted.fullmatch(name)), None)


def read_companion(path: str, kind: str, cube: Cube, config: InputConfig) -> tuple[np.ndarray, list[str]]:
    """A ``weight`` (0 to 1) or ``continuum`` (K) map on the cube's grid, and any warnings about it."""
    notes = Notes(f"{path} (the {kind} map)")
    image, header = open_image(path, notes, None, 2)
    axes = identify(header, image.shape, notes, cube=False)
    ny, nx = image.shape[-axes.latitude], image.shape[-axes.longitude]
    # A map that copies a CGPS cube's cards means the same grid, whoever wrote it.
    alike = is_cgps(cube.header) and all(
        value_of(header, card) == value_of(cube.header, card) for card in ("CRVAL1", "CRVAL2")
    )
    reading = "linear" if alike and config.car_reading == "auto" else config.car_reading
    sky, factor = read_sky_axes(header, axes, (ny, nx), reading, notes), np.ones(1)
    if kind == "continuum":
        beam, frequency = read_beam(header, sky, notes), np.array([cube.grid.spectral.rest_hz])
        if not text(header, "BUNIT"):
            raise notes.refuse("the header has no BUNIT; add the card (K, mK or Jy/beam)")
        factor = kelvin_per_unit(text(header, "BUNIT"), np.array([beam] if beam else []), frequency, notes)
    values = Planes(image, axes, (slice(0, 1), slice(0, ny), slice(0, nx)), factor, False).read(0, 1)[0]
    if not np.isfinite(values).any():
        raise notes.refuse("every pixel is blank")
    if kind == "weight":
        if not (np.nanmin(values) >= 0 and 0 < np.nanmax(values) <= 1.01):
            span = f"{np.nanmin(values):g} to {np.nanmax(values):g}"
            raise notes.refuse(f"weights must run from 0 to 1, as in the CGPS, and these run from {span}")
        values = np.nan_to_num(values)
    values, covered = reproject(values, sky, cube.grid.sky)
    if covered == 0 or (kind == "weight" and covered < 0.99):
        raise notes.refuse(
            f"it covers {covered:.0%} of the cube; give a map of the whole field, or set input.region_deg"
        )
    if covered < 1:
        fate = "count as weight 0" if kind == "weight" else "stay in the catalogue"
        notes.warnings.append(f"The {kind} map covers {covered:.1%} of the cube; the other sight lines {fate}.")
    return np.nan_to_num(values) if kind == "weight" else values, notes.warnings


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
