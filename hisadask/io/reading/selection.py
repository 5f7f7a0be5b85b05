"""The part of a cube that is read: the window that the user asks for, and the channels that are left out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.io import fits

from hisadask.config import InputConfig, channel_ranges
from hisadask.errors import warn
from hisadask.io.reading.blanks import contaminated_channels
from hisadask.io.reading.grid import Grid
from hisadask.io.reading.hdus import history
from hisadask.io.reading.notes import Notes
from hisadask.note_kinds import NoteKind

EDGE_DEG = 1e-9
"""A pixel on the edge of a region is inside it, however it was rounded."""


def leave_out_channels(kelvin: np.ndarray, header: fits.Header, config: InputConfig, notes: Notes) -> None:
    """Set to NaN the factors of the channels that the user or HISTORY names."""
    asked = channel_ranges(config.ignore_channels)
    if any(last > len(kelvin) for _, last in asked):
        raise notes.refuse(f"input.ignore_channels = {config.ignore_channels!r}, but there are {len(kelvin)} channels")
    named = contaminated_channels(history(header)) if config.use_history else []
    if named:
        listed = ", ".join(f"{first}-{last}" if first < last else str(first) for first, last in named)
        if any(last > len(kelvin) for _, last in named):  # a cut-out keeps its mosaic's HISTORY
            named = []
            notes.warn(
                NoteKind.FOREIGN_HISTORY,
                f"HISTORY calls channels {listed} contaminated, but there are only {len(kelvin)}, so its numbers "
                "are not this file's and none is left out (see input.ignore_channels).",
            )
        else:
            notes.assume(
                NoteKind.CONTAMINATED_CHANNELS, f"Channels {listed} are left out: HISTORY calls them contaminated."
            )
    for first, last in asked + named:
        kelvin[max(0, first - 1) : last] = np.nan


def listed_channels(numbers: np.ndarray) -> str:
    """Rising channel numbers as ``input.ignore_channels`` takes them.

    >>> listed_channels(np.array([1, 2, 3, 9]))
    '1-3,9'
    """
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def in_region(glon: np.ndarray, glat: np.ndarray, region: Sequence[float]) -> np.ndarray:
    """Whether positions lie in (l_min, l_max, b_min, b_max). With l_min above l_max, it crosses l = 0."""
    if doubt := _doubt_about(region):
        warn(NoteKind.WIDE_REGION, doubt)
    return _in_box(glon, glat, region)


def _doubt_about(region: Sequence[float]) -> str:
    """Longitudes that were read off a map from left to right give all the sky but the part that was meant."""
    first, second = region[:2]
    if first <= second or (width := (second - first) % 360) <= 180:
        return ""
    return (
        f"The region runs from l = {first:g} up through 0 to {second:g}, and so is {width:g} degrees wide; "
        f"for the part between them, give {second:g} first."
    )


def _in_box(glon: np.ndarray, glat: np.ndarray, region: Sequence[float]) -> np.ndarray:
    l_min, l_max, b_min, b_max = region
    span = l_max - l_min if l_max >= l_min else (l_max - l_min) % 360
    along = (glon - l_min + EDGE_DEG) % 360 <= span + 2 * EDGE_DEG
    return along & (glat >= b_min - EDGE_DEG) & (glat <= b_max + EDGE_DEG)


def window_of(grid: Grid, config: InputConfig, notes: Notes) -> tuple[slice, slice, slice]:
    """The channels, rows and columns that hold the velocities and the region asked for."""
    kept: list[Any] = [np.ones(length, bool) for length in grid.shape]
    if config.velocity_range_kms:
        (low, high), velocity = sorted(config.velocity_range_kms), grid.velocity
        kept[0] = (velocity >= low) & (velocity <= high)
        if not kept[0].any():
            band = f"{velocity.min():.1f} to {velocity.max():.1f} km/s"
            raise notes.refuse(f"input.velocity_range_kms = [{low:g}, {high:g}] misses the band, {band}")
    if config.region_deg:
        if doubt := _doubt_about(config.region_deg):
            notes.warn(NoteKind.WIDE_REGION, doubt)
        inside = _in_box(*grid.sky.coordinates(), config.region_deg)
        kept[1], kept[2] = np.any(inside, axis=1), np.any(inside, axis=0)
        if min(kept[1].sum(), kept[2].sum()) < 2:
            middle = "l = {:.2f}, b = {:.2f}".format(*grid.sky.galactic(grid.shape[1] // 2, grid.shape[2] // 2))
            raise notes.refuse(
                f"input.region_deg = {list(config.region_deg)} misses the map, which is centred on {middle}"
            )
    channels, rows, columns = (slice(int(each.argmax()), len(each) - int(each[::-1].argmax())) for each in kept)
    return channels, rows, columns
