"""Skies from boxes of simulated gas, which are turned, shifted and seen one behind another in spiral arms.

One box is far too thin to shine at 100 K, so an arm takes as many as it needs. Along a sight line, each box is cut
into slabs of warm and of cold gas. A slab does ``T += (T_s - T) (1 - exp(-tau))``, and the truth is as in physical.py.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hisadask.kernels.jit import kernel
from hisadask.sampling import Sampling
from hisadask.validation.skies.physical import GasMaps
from hisadask.validation.skies.portable import exp, exp_of
from hisadask.validation.skies.simulation import Box

COLD_K = 200.0
COLUMN_CM2_PER_K_KMS, CM_PER_PC, THERMAL_KMS2_PER_K = 1.823e18, 3.086e18, 0.008254
LINE_REACH_SIGMAS, WIDEST_KMS = 3.5, 60.0
MOST_BOXES_IN_ARM = 120


class Slab(NamedTuple):
    """Gas of one phase as (channel, cell of the sky); the middle channel is at rest."""

    tau: np.ndarray
    spin_k: np.ndarray


class BoxView(NamedTuple):
    """A box seen along one axis: its slabs from far to near, and its cells across the sky."""

    slabs: list[Slab]
    shape: tuple[int, int]


def view_of(box: Box, axis: int, channel_kms: float, parts: int = 1) -> BoxView:
    """Look along an ``axis`` from its low end, through ``parts`` stretches that each give a warm and a cold slab."""
    density, velocity, kelvin = (
        np.moveaxis(cube, axis, 0) for cube in (box.density_cm3, box.velocity_kms[axis], box.temperature_k)
    )
    shape = density.shape[1], density.shape[2]
    sigma_kms = np.sqrt(THERMAL_KMS2_PER_K * kelvin + channel_kms**2 / 12)
    reach_kms = min(WIDEST_KMS, float(np.quantile(abs(velocity) + 2.5 * sigma_kms, 0.99)))
    channels = 2 * math.ceil(reach_kms / channel_kms) + 1
    area_k_kms = density * (box.cell_pc * CM_PER_PC / COLUMN_CM2_PER_K_KMS)
    cells = np.stack([area_k_kms / (math.sqrt(2 * math.pi) * sigma_kms), velocity, sigma_kms, kelvin], axis=-1)

    slabs = []
    for stretch in np.array_split(cells.reshape(len(cells), -1, 4).astype(float), min(parts, len(cells)))[::-1]:
        tau, thin_k = np.zeros((2, 2, stretch.shape[1], channels), np.float32)
        _add_lines(stretch, channel_kms, tau, thin_k)
        spin_k = thin_k / np.maximum(tau, np.float32(1e-20))
        slabs += [Slab(tau[phase].T.copy(), spin_k[phase].T.copy()) for phase in range(2) if tau[phase].any()]
    return BoxView(slabs, shape)


@dataclass(frozen=True)
class Arms:
    """How boxes are stacked. Each pair is the range from which an arm or a box draws its value."""

    centres_kms: tuple[float, ...]
    """From far to near."""
    peaks_k: tuple[float, ...]
    """The mean brightness at which each arm has boxes enough."""
    scatter_kms: tuple[float, float] = (2.0, 4.0)
    cell_beams: tuple[float, float] = (0.7, 1.2)
    """The size of a cell on the sky. At 2 kpc, 0.6 pc is 1'."""
    thinning: float = 1.0
    """A factor on every box's density. More, fainter boxes make a smoother sky."""


class Placed(NamedTuple):
    """A view on the sky: the channel in which it is at rest, and the cell that each pixel sees."""

    view: BoxView
    channel: int
    cell_of_pixel: np.ndarray


class Stack:
    """Placed views from far to near."""

    beyond_edge = "reflect"

    def __init__(self, placed: list[Placed], shape: tuple[int, ...], channel_kms: float, thinning: float = 1) -> None:
        self._placed, self._shape, self._channel_kms, self._thinning = placed, shape, channel_kms, thinning

    def channel(self, velocity_kms: float, *, absorbing: bool = True) -> GasMaps:
        """One channel before the beam. Without ``absorbing`` this is the null twin."""
        brightness, delta_t = np.zeros((2, math.prod(self._shape)), np.float32)
        passed = np.ones_like(brightness)
        for view, at_rest, cell_of_pixel in self._placed:
            for tau, spin_k in view.slabs:
                k = round(velocity_kms / self._channel_kms) - at_rest + len(tau) // 2
                if 0 <= k < len(tau):
                    through = exp(tau[k] * np.float32(-self._thinning))
                    _shine_through(through, spin_k[k], cell_of_pixel, absorbing, brightness, delta_t, passed)
        return GasMaps(*(image.reshape(self._shape) for image in (brightness, delta_t, 1 - passed)))


def stack_arms(
    rng: np.random.Generator,
    views: Sequence[Callable[[], BoxView]],
    arms: Arms,
    shape: tuple[int, ...],
    sampling: Sampling,
) -> Stack:
    """Add random views to each arm until the mean spectrum reaches its peak there."""
    channel_kms, placed = sampling.channel_kms, []
    margin = 4 * math.ceil(WIDEST_KMS / channel_kms)
    mean_k = np.zeros(round(max(arms.centres_kms) / channel_kms) + 2 * margin)
    for centre_kms, peak_k in zip(arms.centres_kms, arms.peaks_k, strict=True):
        scatter_kms, middle = rng.uniform(*arms.scatter_kms), margin + round(centre_kms / channel_kms)
        in_arm = slice(middle - math.ceil(3 / channel_kms), middle + math.ceil(3 / channel_kms) + 1)
        for _ in range(MOST_BOXES_IN_ARM):
            if mean_k[in_arm].max() >= peak_k:
                break
            view = views[int(rng.integers(len(views)))]()
            at_rest = round(rng.normal(centre_kms, scatter_kms) / channel_kms)
            _add_to_mean(mean_k, margin + at_rest, view, arms.thinning)
            cell_arcmin = rng.uniform(*arms.cell_beams) * sampling.beam_arcmin
            turn, shift = rng.uniform(0, 2 * math.pi), rng.uniform(0, view.shape)
            placed.append(Placed(view, at_rest, cells_seen(view, shape, sampling, cell_arcmin, turn, shift)))
    return Stack(placed, shape, channel_kms, arms.thinning)


def views_of(boxes: Sequence[Box], channel_kms: float, parts: int = 1) -> list[Callable[[], BoxView]]:
    """Each box along each axis that it has a velocity for. A view is made when it is first asked for."""

    def lazily(box: Box, axis: int) -> Callable[[], BoxView]:
        return lru_cache(1)(lambda: view_of(box, axis, channel_kms, parts))

    return [lazily(box, axis) for box in boxes for axis in range(len(box.velocity_kms))]


def cells_seen(
    view: BoxView,
    shape: tuple[int, ...],
    sampling: Sampling,
    cell_arcmin: float,
    turn_rad: float = 0.0,
    shift_cells: Sequence[float] | np.ndarray = (0, 0),
) -> np.ndarray:
    """The cell behind each pixel of a map. The view repeats where the map is the larger."""
    y = (np.arange(shape[0])[:, None] + 0.5) * (sampling.pixel_y_arcmin / cell_arcmin)
    x = (np.arange(shape[1]) + 0.5) * (sampling.pixel_x_arcmin / cell_arcmin)
    cosine, sine = math.cos(turn_rad), math.sin(turn_rad)
    row = np.floor(y * cosine + x * sine + shift_cells[0]).astype(np.int32) % view.shape[0]
    column = np.floor(x * cosine - y * sine + shift_cells[1]).astype(np.int32) % view.shape[1]
    return (row * view.shape[1] + column).ravel()


def mean_peak_k(view: BoxView) -> float:
    """The peak of the mean spectrum of one view alone."""
    mean_k = np.zeros(len(view.slabs[0].tau))
    _add_to_mean(mean_k, len(mean_k) // 2, view, 1.0)
    return float(mean_k.max())


def _add_to_mean(mean_k: np.ndarray, at_rest: int, view: BoxView, thinning: float) -> None:
    """Pass a mean spectrum through a view, of whose sight lines a few hundred serve."""
    for tau, spin_k in view.slabs:
        some = np.s_[:, :: max(1, tau.shape[1] // 300) | 1]
        stopped = 1 - exp(tau[some] * np.float32(-thinning))
        behind_k = mean_k[at_rest - len(tau) // 2 :][: len(tau)]
        behind_k += (stopped * spin_k[some]).mean(axis=1) - behind_k * stopped.mean(axis=1)


@kernel
def _add_lines(cells: np.ndarray, channel_kms: float, tau: np.ndarray, thin_k: np.ndarray) -> None:
    """Sum each cell's Gaussian line into its phase: thin_k = N phi(v) / C, and tau = thin_k / T.

    ``cells`` is (depth, cell of the sky, 4): the line's height in K, its centre and sigma, and T. The sums are
    (phase, cell of the sky, channel). The trick: from channel to channel, a Gaussian's ratio falls by a fixed factor.
    """
    channels = tau.shape[2]
    for depth in range(cells.shape[0]):
        for place in range(cells.shape[1]):
            height_k, centre_kms, sigma_kms, kelvin = cells[depth, place]
            centre, sigma = centre_kms / channel_kms + channels // 2, sigma_kms / channel_kms
            first = max(0, math.ceil(centre - LINE_REACH_SIGMAS * sigma))
            stop = min(channels, math.floor(centre + LINE_REACH_SIGMAS * sigma) + 1)
            phase, offset, curvature = 1 if kelvin < COLD_K else 0, first - centre, 1 / (sigma * sigma)
            value_k = height_k * exp_of(-0.5 * offset * offset * curvature)
            ratio, fall, opacity = exp_of(-(offset + 0.5) * curvature), exp_of(-curvature), 1 / kelvin
            for k in range(first, stop):
                thin_k[phase, place, k] += value_k
                tau[phase, place, k] += value_k * opacity
                value_k, ratio = value_k * ratio, ratio * fall


@kernel
def _shine_through(
    through: np.ndarray,
    spin_k: np.ndarray,
    cell_of_pixel: np.ndarray,
    absorbing: bool,
    brightness: np.ndarray,
    delta_t: np.ndarray,
    passed: np.ndarray,
) -> None:
    """Pass the maps through one slab, whose exp(-tau) and spin temperature are given for each cell."""
    zero, one = np.float32(0), np.float32(1)
    for pixel in range(len(brightness)):
        cell = np.uint32(cell_of_pixel[pixel])
        change = (spin_k[cell] - brightness[pixel]) * (one - through[cell])
        absorbed = min(change, zero) if absorbing else zero
        brightness[pixel] += max(change, zero) + absorbed
        delta_t[pixel] = delta_t[pixel] * through[cell] + absorbed
        passed[pixel] *= through[cell]
