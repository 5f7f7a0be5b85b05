"""Which mosaic each sky position belongs to: of those that cover it, the one whose middle is nearest."""

from collections.abc import Mapping, Sequence

import numpy as np

from hisadask.reading.sky_axes import SkyGrid, unit_vectors

TIE_ARCMIN = 1e-3
"""Nearer by less than this is a tie, which goes to the mosaic listed first."""


def owners(
    skies: Mapping[int, SkyGrid], glon: np.ndarray, glat: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The key of the owner of each position, or -1, and its nearest pixel (y, x) there."""
    owner, nearest = np.full(glon.shape, -1), np.full(glon.shape, np.inf)
    pixel = np.zeros((2, *glon.shape), np.int64)
    for key in sorted(skies):
        sky = skies[key]
        at = np.array(sky.pixel(glon, glat))
        offsets = [each - (length - 1) / 2 for each, length in zip(at, sky.shape, strict=True)]
        distance = np.hypot(*(offset * size for offset, size in zip(offsets, sky.pixel_arcmin(), strict=True)))
        wins = (
            (abs(offsets[0]) < sky.shape[0] / 2)
            & (abs(offsets[1]) < sky.shape[1] / 2)
            & (distance < nearest - TIE_ARCMIN)
        )
        owner[wins], nearest[wins], pixel[:, wins] = key, distance[wins], np.rint(at[:, wins])
    return owner, pixel[0], pixel[1]


def owned_sight_lines(skies: Sequence[SkyGrid], key: int) -> np.ndarray:
    """The pixels of one grid that are its own."""
    sky, circles = skies[key], caps(skies)
    around = {other: skies[other] for other in near(circles[key], circles)}
    if len(around) == 1:
        return np.ones(sky.shape, bool)
    return np.concatenate(
        [owners(around, *sky.galactic(*np.mgrid[rows, : sky.shape[1]]))[0] == key for rows in sky.strips()]
    )


def caps(skies: Sequence[SkyGrid]) -> np.ndarray:
    """For each grid, a circle round it: a unit vector to its middle, and a radius in radians."""
    rows = []
    for sky in skies:
        middle, edge = (unit_vectors(*sky.galactic(*(np.array(sky.shape) - 1) / 2)), unit_vectors(*sky.outline()))
        radius = np.nanmax(np.arccos(np.clip(edge @ middle, -1, 1))) + 3 * np.radians(max(sky.pixel_arcmin()) / 60)
        rows.append([*middle, 1.02 * radius])
    return np.array(rows)


def near(cap: np.ndarray, others: np.ndarray) -> list[int]:
    """Which of some ``caps`` overlap one."""
    return np.flatnonzero(np.arccos(np.clip(others[:, :3] @ cap[:3], -1, 1)) <= others[:, 3] + cap[3]).tolist()
