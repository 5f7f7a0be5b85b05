"""Rings round a bright source: its absorption, seen through the sidelobes of the beam.

A continuum map has been cleaned of them, so it cannot show them. But an interferometer's beam is the same on opposite
sides of its centre, and a cloud is not. So a dip is explained by as much as a thin arc opposite it is dark.
"""

import numpy as np
from scipy import ndimage

from hisadask.screening.cells import Dips

LEAST_SOURCE_K, MOST_SOURCES = 120.0, 100
GREATEST_SHARE = 0.1
"""Of the depth in the source's own cell, which dilutes a point by up to a half."""
REACH_CELLS, FLANK_CELLS = (3.0, 80.0), 2.0
HALO_CELLS, HALO_CHANNELS = 30.0, 2
ALONG_CELLS = np.linspace(-4.5, 4.5, 7)


def bright_sources(excess_k: np.ndarray) -> np.ndarray:
    """(source, 2): the centres (y, x), in cells, of the brightest peaks of a map of the continuum's excess."""
    peaks = np.argwhere((excess_k >= LEAST_SOURCE_K) & (excess_k == ndimage.maximum_filter(excess_k, 7)))
    peaks = peaks[np.argsort(-excess_k[tuple(peaks.T)], kind="stable")[:MOST_SOURCES]]
    padded = np.pad(excess_k, 1)
    shifts = [np.subtract(ndimage.center_of_mass(padded[y : y + 3, x : x + 3]), 1) for y, x in peaks]
    return peaks + np.reshape(shifts, (-1, 2))


def sidelobe_depth(
    cube: np.ndarray, dips: Dips, sources: np.ndarray, excess_k: np.ndarray, level_k: np.ndarray
) -> np.ndarray:
    """How deep a dip the ``sources``' sidelobes make at each of the ``dips`` of a cube of cells."""
    depth_k = np.zeros(len(dips.channel))
    for centre in sources:
        most_k = GREATEST_SHARE * _absorbed_k(cube, centre, excess_k, level_k)[dips.channel]
        offset = (dips.y - centre[0]) + 1j * (dips.x - centre[1])
        is_in_reach = (abs(offset) > REACH_CELLS[0]) & (abs(offset) < REACH_CELLS[1])
        rows = np.flatnonzero(is_in_reach & (most_k > dips.depth_k / 2))
        channel = dips.channel[rows]
        arc_k = _arc_depth(cube, channel, centre, -offset[rows])
        for turn in (1j, -1j):  # where the opposite side is off the map, a ring is taken to be round
            lacks = np.isnan(arc_k)
            arc_k[lacks] = _arc_depth(cube, channel[lacks], centre, turn * offset[rows][lacks])
        depth_k[rows] = np.fmax(depth_k[rows], np.minimum(arc_k, most_k[rows]))
    return depth_k


def in_a_halo(
    cube: np.ndarray, dips: Dips, sources: np.ndarray, excess_k: np.ndarray, level_k: np.ndarray
) -> np.ndarray:
    """Which dips lie near a bright source, in or beside the channels where it is absorbed.

    Its depth upsets the filters of either method far beyond its rim, and they then take noise for clouds.
    """
    is_near = np.zeros(len(dips.channel), bool)
    for centre in sources:
        absorbed_k = ndimage.maximum_filter1d(_absorbed_k(cube, centre, excess_k, level_k), 2 * HALO_CHANNELS + 1)
        rows = np.flatnonzero(absorbed_k[dips.channel] > LEAST_SOURCE_K)
        is_near[rows] |= np.hypot(dips.y[rows] - centre[0], dips.x[rows] - centre[1]) < HALO_CELLS
    return is_near


def _absorbed_k(cube: np.ndarray, centre: np.ndarray, excess_k: np.ndarray, level_k: np.ndarray) -> np.ndarray:
    """A source's depth in each channel. If a user has blanked it, all of it may be absorbed."""
    y, x = np.rint(centre).astype(int)
    is_blanked = np.isnan(cube[:, y, x]).all()
    return np.nan_to_num(level_k - cube[:, y, x], nan=excess_k[y, x] if is_blanked else 0)


def _arc_depth(cube: np.ndarray, channel: np.ndarray, centre: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """How much darker than its flanks an arc is, at each ``offset`` (y + ix) from a centre; NaN if it is unknown."""
    radius = abs(offset)[:, None]
    direction = offset[:, None] / radius * np.exp(1j * ALONG_CELLS / np.maximum(radius, 8))
    arcs = []
    for outwards in (-FLANK_CELLS, 0, FLANK_CELLS):
        place = direction * (radius + outwards)
        y, x = np.rint(centre[0] + place.real).astype(int), np.rint(centre[1] + place.imag).astype(int)
        is_on_map = (y >= 0) & (y < cube.shape[1]) & (x >= 0) & (x < cube.shape[2])
        arcs.append(np.where(is_on_map, cube[channel[:, None], y % cube.shape[1], x % cube.shape[2]], np.nan))
    depth_k = (arcs[0] + arcs[2]) / 2 - arcs[1]
    known = np.isfinite(depth_k).sum(axis=1)
    return np.nansum(depth_k, axis=1) / np.where(known >= 3, known, np.nan)
