"""Rings round a bright source: its absorption, seen through the sidelobes of the beam.

A continuum map has been cleaned of them, so it cannot show them. But an interferometer's beam is the same on opposite
sides of its centre, and a cloud is not. So a dip is explained by as much as a thin arc opposite it is dark.
"""

import numpy as np
from scipy import ndimage

from hisadask.finders.screening.cells import AbsorbingCells

LEAST_SOURCE_K, MOST_SOURCES = 120.0, 100
GREATEST_SHARE = 0.1
"""Of the depth in the source's own cell, which dilutes a point by up to a half."""
LEAST_RADIUS_CELLS, REACH_CELLS, FLANK_CELLS = 3.0, 45.0, 2.0
HALO_CELLS, HALO_CHANNELS = 30.0, 2
ALONG_CELLS = np.linspace(-4, 4, 5, dtype=np.float32)


def bright_sources(excess_k: np.ndarray) -> np.ndarray:
    """(source, 2): the centres (y, x), in cells, of the brightest peaks of a map of the continuum's excess."""
    peaks = np.argwhere((excess_k >= LEAST_SOURCE_K) & (excess_k == ndimage.maximum_filter(excess_k, 7)))
    peaks = peaks[np.argsort(-excess_k[tuple(peaks.T)], kind="stable")[:MOST_SOURCES]]
    padded = np.pad(excess_k, 1)
    shifts = [np.subtract(ndimage.center_of_mass(padded[y : y + 3, x : x + 3]), 1) for y, x in peaks]
    return peaks + np.reshape(shifts, (-1, 2))


def sidelobe_depth(
    cube: np.ndarray, dips: AbsorbingCells, sources: np.ndarray, excess_k: np.ndarray, level_k: np.ndarray
) -> np.ndarray:
    """How deep a dip the ``sources``' sidelobes make at each of the ``dips`` of a cube of cells."""
    depth_k, (_, ny, nx) = np.zeros(len(dips.channel)), cube.shape
    for centre in sources:
        absorbed_k = _absorbed_k(cube, centre, excess_k, level_k)
        rows = _near(dips, centre, absorbed_k > LEAST_SOURCE_K, REACH_CELLS)
        offset = ((dips.y[rows] - centre[0]) + 1j * (dips.x[rows] - centre[1])).astype(np.complex64)
        most_k = GREATEST_SHARE * absorbed_k[dips.channel[rows]]
        is_possible = (abs(offset) > LEAST_RADIUS_CELLS) & (most_k > dips.depth_k[rows] / 2)
        rows, offset, most_k = rows[is_possible], offset[is_possible], most_k[is_possible]
        arc_k = np.full(len(rows), np.nan)
        for turn in (-1, 1j, -1j):  # where the opposite side is off the map, a ring is taken to be round
            place = turn * offset + complex(*centre)
            is_on_map = (np.minimum(place.real, place.imag) > 1) & (place.real < ny - 2) & (place.imag < nx - 2)
            if len(lacking := np.flatnonzero(np.isnan(arc_k) & is_on_map)):
                arc_k[lacking] = _arc_depth(cube, dips.channel[rows[lacking]], centre, turn * offset[lacking])
        depth_k[rows] = np.fmax(depth_k[rows], np.minimum(arc_k, most_k))
    return depth_k


def in_a_halo(
    cube: np.ndarray, dips: AbsorbingCells, sources: np.ndarray, excess_k: np.ndarray, level_k: np.ndarray
) -> np.ndarray:
    """Which dips lie near a bright source, in or beside the channels where it is absorbed.

    Its depth upsets the filters of either method far beyond its rim, and they then take noise for clouds.
    """
    is_near = np.zeros(len(dips.channel), bool)
    for centre in sources:
        absorbed_k = ndimage.maximum_filter1d(_absorbed_k(cube, centre, excess_k, level_k), 2 * HALO_CHANNELS + 1)
        is_near[_near(dips, centre, absorbed_k > LEAST_SOURCE_K, HALO_CELLS)] = True
    return is_near


def _near(dips: AbsorbingCells, centre: np.ndarray, is_wanted: np.ndarray, reach_cells: float) -> np.ndarray:
    """The rows of the dips near a centre, in the wanted channels."""
    rows = np.flatnonzero(is_wanted[dips.channel])
    return rows[np.square(dips.y[rows] - centre[0]) + np.square(dips.x[rows] - centre[1]) < reach_cells**2]


def _absorbed_k(cube: np.ndarray, centre: np.ndarray, excess_k: np.ndarray, level_k: np.ndarray) -> np.ndarray:
    """A source's depth in each channel. If a user has blanked it, all of it may be absorbed."""
    y, x = np.rint(centre).astype(int)
    is_blank = np.isnan(cube[:, y, x])
    return np.where(is_blank, excess_k[y, x] if is_blank.all() else 0, level_k - cube[:, y, x])


def _arc_depth(cube: np.ndarray, channel: np.ndarray, centre: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """How much darker than its flanks an arc is, at each ``offset`` (y + ix) from a centre; NaN if it is unknown."""
    radius, (_, ny, nx) = abs(offset), cube.shape
    angle = ALONG_CELLS[:, None] / np.maximum(radius, 8)
    cosine, sine = np.cos(angle) / radius, np.sin(angle) / radius
    along_y, along_x = offset.real * cosine - offset.imag * sine, offset.real * sine + offset.imag * cosine
    arcs = []
    for outwards in (-FLANK_CELLS, 0, FLANK_CELLS):
        y = (float(centre[0]) + 0.5 + along_y * (radius + outwards)).astype(np.int32).clip(0, ny - 1)
        x = (float(centre[1]) + 0.5 + along_x * (radius + outwards)).astype(np.int32).clip(0, nx - 1)
        arcs.append(cube.take(channel * (ny * nx) + (y * nx + x)))
    depth_k = (arcs[0] + arcs[2]) / 2 - arcs[1]
    known = np.isfinite(depth_k).sum(axis=0)
    return np.nansum(depth_k, axis=0) / np.where(known >= 3, known, np.nan)
