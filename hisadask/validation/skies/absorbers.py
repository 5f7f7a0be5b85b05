"""Model absorption: the paper's hockey pucks (section 3.2.1), and filaments."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chndtr, erf

from hisadask.errors import HisaError
from hisadask.sampling import FWHM_PER_SIGMA, Sampling
from hisadask.validation.skies.portable import exp

FAINTEST_K = 0.005
"""Absorbers end at this depth, the threshold at which the paper keeps them apart."""

DEPTH_K = (1.0, 40.0)
FILAMENT_WIDTH_ARCMIN, FILAMENT_LENGTH_ARCMIN = (1.0, 8.0), (10.0, 60.0)
PLACEMENT_TRIES = 2000


class Sizes(NamedTuple):
    """The ranges of pucks' diameters and line widths; by default the paper's."""

    diameter_arcmin: tuple[float, float] = (0.1, 60.0)
    diameter_index: int = -2
    fwhm_kms: tuple[float, float] = (0.355, 16.0)


@dataclass(frozen=True)
class Absorber:
    """A flat disk, convolved with the beam, with a Gaussian line averaged over each channel.

    A filament is that disk drawn out along a line. Positions are in voxels.
    """

    channel: float
    y: float
    x: float
    diameter_arcmin: float
    fwhm_kms: float
    depth_k: float
    length_arcmin: float = 0.0
    angle_rad: float = 0.0

    def radius_arcmin(self, sampling: Sampling) -> float:
        """How far from its spine it is deeper than ``FAINTEST_K``, at most."""
        sigma = sampling.beam_arcmin / FWHM_PER_SIGMA
        radii = self.diameter_arcmin / 2 + sigma * np.arange(0, 5.01, 0.25)
        return float(radii[np.argmax(self._across(radii, sigma) * self.depth_k < FAINTEST_K)])

    def reach_channels(self, sampling: Sampling) -> float:
        """The same along velocity."""
        sigma = sampling.channels(self.fwhm_kms) / FWHM_PER_SIGMA
        return float(sigma * np.sqrt(2 * math.log(max(1, self.depth_k / FAINTEST_K))) + 0.5)

    def line(self, channel: int, sampling: Sampling) -> float:
        """The depth in K in one channel, before dilution by the beam."""
        scale = np.sqrt(2) * sampling.channels(self.fwhm_kms) / FWHM_PER_SIGMA
        low, high = erf((channel - self.channel + np.array([-0.5, 0.5])) / scale)
        return float(self.depth_k * scale * np.sqrt(np.pi) / 2 * (high - low))

    def footprint(self, shape: tuple[int, ...], sampling: Sampling) -> tuple[tuple[slice, slice], np.ndarray]:
        """Its box on a map of ``shape``, and its relative depth there."""
        sine, cosine, radius = math.sin(self.angle_rad), math.cos(self.angle_rad), self.radius_arcmin(sampling)
        box, offsets = [], []
        for centre, length, size, slope in zip(
            (self.y, self.x), shape, (sampling.pixel_y_arcmin, sampling.pixel_x_arcmin), (sine, cosine), strict=True
        ):
            reach = (radius + abs(slope) * self.length_arcmin / 2) / size
            low, high = np.clip([np.floor(centre - reach), np.ceil(centre + reach) + 1], 0, length).astype(int)
            box.append(slice(low, high))
            offsets.append((np.arange(low, high) - centre) * size)
        dy, dx = offsets[0][:, None], offsets[1]
        along = np.clip(dy * sine + dx * cosine, -self.length_arcmin / 2, self.length_arcmin / 2)
        sigma = sampling.beam_arcmin / FWHM_PER_SIGMA
        radii = np.linspace(max(0, self.diameter_arcmin / 2 - 6 * sigma), radius, 96)
        distance = np.hypot(dy - along * sine, dx - along * cosine)
        return (box[0], box[1]), np.interp(distance, radii, self._across(radii, sigma), right=0).astype(np.float32)

    def _across(self, radii: np.ndarray, sigma: float) -> np.ndarray:
        half = self.diameter_arcmin / 2
        if self.length_arcmin:
            return (erf((half - radii) / (np.sqrt(2) * sigma)) + erf((half + radii) / (np.sqrt(2) * sigma))) / 2
        return chndtr((half / sigma) ** 2, 2, (radii / sigma) ** 2)


def power_law(rng: np.random.Generator, limits: tuple[float, float], index: int, count: int) -> np.ndarray:
    """Draws with P(x) proportional to x ** index, for an index of -1 or -2."""
    if index == -1:
        return exp(rng.uniform(math.log(limits[0]), math.log(limits[1]), count))
    return 1 / rng.uniform(1 / limits[1], 1 / limits[0], count)


def draw_absorbers(
    rng: np.random.Generator,
    counts: tuple[int, int],
    bounds: np.ndarray,
    sampling: Sampling,
    fixed: tuple[Absorber, ...] = (),
    sizes: Sizes = Sizes(),
) -> list[Absorber]:
    """``fixed``, then (pucks, filaments) placed at random within ``bounds[axis]``, no two touching.

    The largest are placed first and only positions are redrawn, so crowding does not skew the sizes.
    """
    pucks, filaments = counts
    total = pucks + filaments
    diameter = np.append(
        power_law(rng, sizes.diameter_arcmin, sizes.diameter_index, pucks),
        power_law(rng, FILAMENT_WIDTH_ARCMIN, -1, filaments),
    )
    length = np.append(np.zeros(pucks), power_law(rng, FILAMENT_LENGTH_ARCMIN, -1, filaments))
    fwhm, depth = power_law(rng, sizes.fwhm_kms, -1, total), rng.uniform(*DEPTH_K, total)
    taken, placed = _Occupied(sampling), list(fixed)
    for absorber in fixed:
        taken.claim(absorber, absorber.radius_arcmin(sampling), force=True)
    for i in np.argsort(-(diameter + 3) * (diameter + length + 3) * fwhm):
        properties = diameter[i], fwhm[i], depth[i], length[i]
        radius = Absorber(0, 0, 0, *properties).radius_arcmin(sampling)
        for _ in range(PLACEMENT_TRIES):
            k, y, x = rng.uniform(bounds[:, 0], bounds[:, 1])
            absorber = Absorber(k, y, x, *properties, rng.uniform(0, np.pi))
            if taken.claim(absorber, radius):
                placed.append(absorber)
                break
    if len(placed) - len(fixed) < 0.5 * total and total > 64:
        raise HisaError(f"only {len(placed)} of {total} absorbers fit without touching; ask for fewer")
    return placed


class _Occupied:
    """The cylinders claimed so far, by cells of the sky. A filament is a chain of cylinders."""

    CELL_ARCMIN = 20.0

    def __init__(self, sampling: Sampling) -> None:
        self._sampling = sampling
        self._cells: dict[tuple[int, int], np.ndarray] = {}

    def claim(self, absorber: Absorber, radius: float, force: bool = False) -> bool:
        sampling, half = self._sampling, absorber.length_arcmin / 2
        along = np.linspace(-half, half, 1 + int(np.ceil(4 * half / radius)))
        y = absorber.y * sampling.pixel_y_arcmin + along * math.sin(absorber.angle_rad)
        x = absorber.x * sampling.pixel_x_arcmin + along * math.cos(absorber.angle_rad)
        radius = radius * (1.04 if half else 1) + 0.75 * max(sampling.pixel_y_arcmin, sampling.pixel_x_arcmin)
        reach = absorber.reach_channels(sampling) + 0.75
        spans = [
            range(int((v.min() - radius) // self.CELL_ARCMIN), int((v.max() + radius) // self.CELL_ARCMIN) + 1)
            for v in (y, x)
        ]
        cells = [(row, column) for row in spans[0] for column in spans[1]]
        for other in (self._cells[cell] for cell in cells if cell in self._cells and not force):
            other = other[abs(other[:, 0] - absorber.channel) < other[:, 1] + reach]
            if (np.hypot(other[:, 2, None] - y, other[:, 3, None] - x) < other[:, 4, None] + radius).any():
                return False
        rows = np.column_stack(np.broadcast_arrays(absorber.channel, reach, y, x, radius))
        for cell in cells:
            self._cells[cell] = np.concatenate([self._cells.get(cell, rows[:0]), rows])
        return True


class Absorption:
    """Paints absorbers one channel at a time, holding only the footprints in use."""

    def __init__(self, absorbers: list[Absorber], shape: tuple[int, ...], sampling: Sampling) -> None:
        self._absorbers, self._shape, self._sampling = absorbers, shape, sampling
        self._centres = np.array([each.channel for each in absorbers])
        self._reaches = np.array([each.reach_channels(sampling) for each in absorbers])
        self._held: dict[int, tuple[tuple[slice, slice], np.ndarray]] = {}

    def channel(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The true delta_t in K, and each pixel's absorber, numbered from 1."""
        delta_t, number = np.zeros(self._shape, np.float32), np.zeros(self._shape, np.int32)
        present = np.flatnonzero(abs(self._centres - k) <= self._reaches).tolist()
        self._held = {
            i: self._held.get(i) or self._absorbers[i].footprint(self._shape, self._sampling) for i in present
        }
        for i, (box, footprint) in self._held.items():
            depth = footprint * np.float32(self._absorbers[i].line(k, self._sampling))
            inside = depth >= FAINTEST_K
            np.subtract(delta_t[box], depth, out=delta_t[box], where=inside)
            number[box][inside] = i + 1
        return delta_t, number
