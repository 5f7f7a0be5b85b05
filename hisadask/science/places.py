"""A place that a user names, and what is read round it. Nothing here needs a detection."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple, TypeVar

import numpy as np
from astropy.table import Table
from scipy import ndimage
from scipy.spatial import KDTree

from hisadask.io.reading.frames import to_lsr_kms
from hisadask.io.reading.grid import Grid
from hisadask.io.reading.sky_axes import unit_vectors
from hisadask.measurement.outlines import Outline
from hisadask.measurement.rings import CONTROL_REACH, OFF_FROM, OFF_TO, CloudBox
from hisadask.measurement.spectra import SAMPLES
from hisadask.results.patches.cells import FOUND, LARGEST_CELL, CellReader
from hisadask.results.patches.computing import on_view
from hisadask.results.patches.view import View
from hisadask.sampling import FWHM_PER_SIGMA

Value = TypeVar("Value")

CELLS_A_RADIUS = 6.0
"""A radius has at least so many cells, if pixels allow, and less than twice as many."""
MOST_CELLS_A_REACH = 120
SAMPLES_A_WIDTH = 4.0
SOURCE_NEGATIVE_K, SOURCE_CELL_K = 20.0, 10.0
"""A cell has a source if its brightness is so far below zero, or its continuum so far above the off region's."""
NEIGHBOUR_RADII = 1.2
"""Another listed cloud is kept out of the rings this far."""
LEAST_OVERLAP = 0.1
"""Two equal clouds overlap by this much when they are 1.3 FWHMs apart."""
ARCMIN = math.radians(1 / 60)
TASK_PIXELS, TASK_CHANNELS, PLACES_A_TASK = 1024, 48, 250
NOT_COVERED = "not covered"
NO_PLACE = "the list gives no usable position, velocity or size"


@dataclass(frozen=True)
class Place:
    """An outline on the sky and a line in it. The velocity is in the frame of the cube, and NaN if it is not known."""

    glon: float
    glat: float
    velocity_kms: float
    outline: Outline
    width_kms: float
    has_size: bool = True
    """Whether the outline is known to be the FWHM."""
    has_width: bool = True
    neighbours: tuple["Place", ...] = ()
    """Other clouds near its velocity that may reach its rings or its controls."""
    gradient: tuple[float, float] = (0.0, 0.0)
    """Of its velocity towards north and east, in km/s an arcmin. It is taken out of what is read."""

    def offsets_of(self, glon: np.ndarray | float, glat: np.ndarray | float) -> np.ndarray:
        """(north, east) of some positions, in arcmin."""
        return np.moveaxis(unit_vectors(np.asarray(glon), np.asarray(glat)) @ self._axes[1:].T, -1, 0) / ARCMIN

    def position_at(self, north: np.ndarray | float, east: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The inverse."""
        north, east = np.broadcast_arrays(ARCMIN * np.asarray(north), ARCMIN * np.asarray(east))
        ahead = np.sqrt(np.maximum(1 - north**2 - east**2, 0))
        x, y, z = np.moveaxis(np.stack([ahead, north, east], axis=-1) @ self._axes, -1, 0)
        return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))

    def overlaps(self, other: "Place") -> bool:
        """Whether the two, as Gaussians on the sky and in velocity, may hold some of the same gas."""
        offsets = self.offsets_of(other.glon, other.glat)
        on_sky = offsets @ np.linalg.solve(self.outline.moments + other.outline.moments, offsets)
        sigma_kms = math.hypot(self.width_kms, other.width_kms) / FWHM_PER_SIGMA
        in_velocity = ((self.velocity_kms - other.velocity_kms) / sigma_kms) ** 2
        return math.exp(-(on_sky + in_velocity) / 2) > LEAST_OVERLAP

    @property
    def _axes(self) -> np.ndarray:
        """Towards it, and to its north and its east."""
        return unit_vectors(self.glon + np.array([0, 0, 90]), np.array([self.glat, self.glat + 90, 0]))


class Neighbourhood(NamedTuple):
    """What was read round a place. Maps are those of the ``box``."""

    place: Place
    box: CloudBox
    north: np.ndarray
    east: np.ndarray
    cell_arcmin2: float
    cell_pixels: int
    corner: tuple[int, int]
    """The first cell, counted in cells of the view's grid."""
    continuum: np.ndarray
    """NaN if the run had no map."""
    has_source: np.ndarray
    dilution: float
    """The share of the peak of a cloud like the place that the beam and the channels leave."""

    @property
    def radius_arcmin(self) -> float:
        """That of the outline, as observed."""
        return self.box.radius_cells * math.sqrt(self.cell_arcmin2)

    def share_of(self, values: np.ndarray) -> float:
        """The mean of a map within the outline."""
        return float(values[self.box.radii <= max(1, self.box.radii.min())].mean())


def places_of(positions: Table, frame: str) -> list[Place]:
    """Those of ``read_positions``, for a cube in a velocity frame. Axes with no angle give a circle of their area."""
    velocities = positions["velocity"].data - to_lsr_kms(frame, positions["glon"].data, positions["glat"].data)
    places = []
    for row, velocity_kms in zip(positions, velocities.tolist(), strict=True):
        outline = Outline.of_axes(float(row["major"]), float(row["minor"]), float(row["angle"]))
        if not row["has_angle"]:
            outline = Outline(2 * float(row["radius"]), 2 * float(row["radius"]))
        given = bool(row["has_size"]), bool(row["has_width"])
        places.append(Place(float(row["glon"]), float(row["glat"]), velocity_kms, outline, float(row["width"]), *given))
    return places


def with_neighbours(places: Sequence[Place]) -> list[Place]:
    """Each with those of the others whose lines come near its own, and that lie within its reach."""
    known = [place for place in places if math.isfinite(place.glon + place.glat + place.velocity_kms)]
    if not known:
        return [replace(place, neighbours=()) for place in places]
    glon, glat, velocity, width = np.array([(p.glon, p.glat, p.velocity_kms, p.width_kms) for p in known]).T
    tree = KDTree(unit_vectors(glon, glat))

    def neighbours_of(place: Place) -> tuple[Place, ...]:
        if not math.isfinite(place.glon + place.glat + place.velocity_kms):
            return ()
        reach = ARCMIN * _reach_arcmin(place.outline)
        near = np.array(tree.query_ball_point(unit_vectors(np.array(place.glon), np.array(place.glat)), reach), int)
        near = near[abs(velocity[near] - place.velocity_kms) < width[near] + place.width_kms]
        return tuple(known[row] for row in np.sort(near) if known[row] is not place)

    return [replace(place, neighbours=neighbours_of(place)) for place in places]


def overlapping(places: Sequence[Place]) -> np.ndarray:
    """Whether each overlaps any of the others. A small cloud may lie beyond its own reach of a large one's centre."""
    row_of = {id(place): row for row, place in enumerate(places)}
    overlaps = np.zeros(len(places), bool)
    for row, place in enumerate(with_neighbours(places)):
        for other in filter(place.overlaps, place.neighbours):
            overlaps[[row, row_of[id(other)]]] = True
    return overlaps


def on_places(
    step: str, function: Callable[[CellReader, Place], Value], view: View, places: Sequence[Place]
) -> list[Value | None]:
    """The function's value at each place; None for one that has no position. A task has places that share reads."""
    glon, glat, velocity = np.reshape([(place.glon, place.glat, place.velocity_kms) for place in places], (-1, 3)).T
    rows = np.flatnonzero(np.isfinite(glon + glat))
    if not len(rows):
        return [None] * len(places)
    y, x = np.nan_to_num(view.grid.sky.pixel(glon[rows], glat[rows]))
    channel = np.nan_to_num(view.grid.channel_of(velocity[rows]), nan=-1)
    parts = dict(
        zip(rows.tolist(), zip(y // TASK_PIXELS, x // TASK_PIXELS, channel // TASK_CHANNELS, strict=True), strict=True)
    )
    groups = []
    for _, members in groupby(sorted(parts, key=parts.__getitem__), key=parts.__getitem__):
        group = list(members)
        groups += [group[first : first + PLACES_A_TASK] for first in range(0, len(group), PLACES_A_TASK)]
    outcomes = on_view(step, _on_group, view, [(function, [places[row] for row in group]) for group in groups])
    by_row = {
        row: value
        for group, values in zip(groups, outcomes, strict=True)
        for row, value in zip(group, values, strict=True)
    }
    return [by_row.get(row) for row in range(len(places))]


def _on_group(view: View, function: Callable[[CellReader, Place], Value], places: list[Place]) -> list[Value]:
    reader = CellReader(view)
    return [function(reader, place) for place in places]


class Cells(NamedTuple):
    """A box of cells whose middle one holds a place, with the offsets of each from that place."""

    side: int
    box: tuple[slice, slice]
    north: np.ndarray
    east: np.ndarray
    cell_arcmin2: float

    @classmethod
    def around(cls, grid: Grid, place: Place, outline: Outline, reach_arcmin: float) -> "Cells | None":
        """Of a size that suits the outline; None if the box is off the map."""
        y, x = grid.sky.pixel(*place.position_at(np.array([0, 1, 0]), np.array([0, 0, 1])))
        to_pixels = np.array([y[1:] - y[0], x[1:] - x[0]])
        if not np.isfinite(to_pixels).all():
            return None
        pixel_arcmin = abs(np.linalg.det(to_pixels)) ** -0.5
        least_side = max(outline.radius_arcmin / CELLS_A_RADIUS / 2, reach_arcmin / MOST_CELLS_A_REACH) / pixel_arcmin
        side = min(2 ** max(0, math.ceil(math.log2(least_side))), LARGEST_CELL)
        centre = (np.array([y[0], x[0]]) + 0.5) / side - 0.5
        middle = np.rint(centre).astype(int)
        half = np.ceil(reach_arcmin * np.linalg.norm(to_pixels, axis=1) / side).astype(int) + 2
        if (middle + half < 0).any() or ((middle - half) * side >= grid.sky.shape).any():
            return None
        rows, columns = (slice(int(at - reach), int(at + reach + 1)) for at, reach in zip(middle, half, strict=True))
        along_y, along_x = np.r_[rows][:, None] - centre[0], np.r_[columns] - centre[1]
        north, east = (per_y * along_y + per_x * along_x for per_y, per_x in side * np.linalg.inv(to_pixels))
        return cls(side, (rows, columns), north, east, (side * pixel_arcmin) ** 2)


def read_around(reader: CellReader, place: Place) -> Neighbourhood | None:
    """None if the place is off the data."""
    view, outline = reader.view, as_observed(reader.view, place.outline)
    channel = float(view.grid.channel_of(np.array(place.velocity_kms)))
    if math.isnan(channel) or (cells := Cells.around(view.grid, place, outline, _reach_arcmin(outline))) is None:
        return None
    t_obs, velocity = _samples(reader, cells, round(channel), place.width_kms)
    half = max(1, round(view.sampling.channels(place.width_kms / 2)))
    found = reader.read(FOUND, cells.side, (slice(round(channel) - half, round(channel) + half + 1), *cells.box))
    continuum = reader.read("continuum", cells.side, cells.box)

    radii = outline.radii(cells.north, cells.east)
    off_k = continuum[(radii > OFF_FROM) & (radii <= OFF_TO) & np.isfinite(continuum)]
    has_source = continuum > SOURCE_CELL_K + (np.median(off_k) if len(off_k) else 0)
    has_source |= (t_obs < -SOURCE_NEGATIVE_K).any(axis=0)
    if any(place.gradient):
        t_obs = _straightened(t_obs, velocity, place.gradient[0] * cells.north + place.gradient[1] * cells.east, radii)
    box = CloudBox(
        t_obs,
        velocity - place.velocity_kms,
        radii,
        radius_cells=outline.radius_arcmin / math.sqrt(cells.cell_arcmin2),
        found=np.nan_to_num(found).max(axis=0),
        is_excluded=has_source | _of_neighbours(place, cells, radii),
    )
    corner = cells.box[0].start, cells.box[1].start
    in_beam = (place.outline.radius_arcmin / outline.radius_arcmin) ** 2
    dilution = in_beam * place.width_kms / math.hypot(place.width_kms, view.sampling.channel_kms)
    return Neighbourhood(
        place, box, cells.north, cells.east, cells.cell_arcmin2, cells.side, corner, continuum, has_source, dilution
    )


def as_observed(view: View, outline: Outline) -> Outline:
    """Widened by the beam, which is taken to be at least two pixels."""
    sampling = view.sampling
    return outline.in_beam(max(sampling.beam_arcmin, 2 * sampling.pixel_y_arcmin, 2 * sampling.pixel_x_arcmin))


def _reach_arcmin(outline: Outline) -> float:
    return outline.reach_arcmin(OFF_TO) + CONTROL_REACH * outline.radius_arcmin


def _samples(reader: CellReader, cells: Cells, channel: int, width_kms: float) -> tuple[np.ndarray, np.ndarray]:
    """Maps that are each the mean of some channels, and their rising velocities."""
    grid = reader.view.grid
    depth = max(1, round(reader.view.sampling.channels(width_kms / SAMPLES_A_WIDTH)))
    starts = channel - depth // 2 + depth * (np.arange(SAMPLES) - SAMPLES // 2)
    maps = reader.read("t_obs", cells.side, (slice(int(starts[0]), int(starts[-1]) + depth), *cells.box))
    maps = maps.reshape(SAMPLES, depth, *maps.shape[1:]).mean(axis=1) if depth > 1 else maps
    velocity = np.interp(starts + (depth - 1) / 2, np.arange(grid.channels), grid.velocity, np.nan, np.nan)
    order = slice(None, None, 1 if grid.velocity[-1] > grid.velocity[0] else -1)
    return maps[order], velocity[order]


def _straightened(t_obs: np.ndarray, velocity: np.ndarray, shifts_kms: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Within the off region, each cell's difference from the off spectrum is moved back by its shift."""
    is_observed = np.isfinite(t_obs)
    is_off = is_observed & (radii > OFF_FROM) & (radii <= OFF_TO)
    if not is_off.any() or np.isfinite(velocity).sum() < 2:
        return t_obs
    counts = is_off.sum(axis=(1, 2))
    off_k = (np.sum(t_obs, axis=(1, 2), where=is_off) / np.where(counts > 0, counts, np.nan))[:, None]
    is_inner = radii <= OFF_FROM
    difference_k = np.nan_to_num(t_obs[:, is_inner] - off_k)
    sample, cell = np.indices(difference_k.shape)
    moved = sample + shifts_kms[is_inner] / np.nanmedian(np.diff(velocity))
    straight = t_obs.copy()
    straight[:, is_inner] = off_k + ndimage.map_coordinates(difference_k, [moved, cell], mode="reflect")
    return np.where(is_observed, straight, np.nan)


def _of_neighbours(place: Place, cells: Cells, radii: np.ndarray) -> np.ndarray:
    """The cells beyond the outline that are nearer to another cloud. One that holds this cloud is its background."""
    is_theirs = np.zeros(radii.shape, bool)
    for other in place.neighbours:
        north, east = place.offsets_of(other.glon, other.glat)
        shares_line = abs(other.velocity_kms - place.velocity_kms) < (other.width_kms + place.width_kms) / 2
        if shares_line and other.outline.elliptical_radii(north, east) > NEIGHBOUR_RADII:
            theirs = other.outline.elliptical_radii(cells.north - north, cells.east - east)
            is_theirs |= (theirs < NEIGHBOUR_RADII) & (theirs < radii)
    return is_theirs & (radii > 1)
