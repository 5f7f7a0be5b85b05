"""Continuum sources behind the gas. A cube has the continuum subtracted, so they show only as absorption."""

import math
from typing import NamedTuple

import numpy as np

from hisadask.sampling import FWHM_PER_SIGMA, Sampling
from hisadask.validation.skies.fields import Turbulence, log_uniform, offsets_arcmin
from hisadask.validation.skies.portable import exp

SQUARE_BEAMS_PER_SOURCE, LEAST_SOURCES = 350.0, 6
POINT_K, REGION_K, REGION_BEAMS, EVEN_K = (8.0, 1500.0), (8.0, 300.0), (1.5, 12.0), (0.0, 8.0)
SIDELOBES_FROM_K, SIDELOBE_SHARE = 400.0, (0.004, 0.02)
WARM_SPIN_PER_PEAK = 2.5


class Continuum(NamedTuple):
    """Maps in K: the sources through the beam, and the same with the sidelobes that absorption leaves in a cube."""

    map_k: np.ndarray
    with_sidelobes_k: np.ndarray


def draw_continuum(rng: np.random.Generator, shape: tuple[int, ...], sampling: Sampling) -> Continuum:
    """Point sources, and HII regions that are oval, ragged or hollow, on an even Galactic glow. Most are faint."""
    square_beams = math.prod(shape) / math.prod(sampling.pixels(sampling.beam_arcmin))
    ragged = Turbulence(shape, sampling, -4.0, 10 * sampling.beam_arcmin).draw(rng)
    sources, sidelobes = np.full(shape, rng.uniform(*EVEN_K), np.float32), np.zeros(shape, np.float32)
    for number in range(max(LEAST_SOURCES, round(square_beams / SQUARE_BEAMS_PER_SOURCE))):
        box, (along, across) = _surroundings(rng, shape, sampling)
        is_point = number % 2 == 0
        low_k, high_k = POINT_K if is_point else REGION_K
        peak_k = low_k * (high_k / low_k) ** rng.uniform() ** 1.5
        if is_point:
            radius = np.hypot(along, across)
            sources[box] += peak_k * _gaussian(radius, 1.0)
            if peak_k > SIDELOBES_FROM_K:
                sidelobes[box] += peak_k * _rings(rng, radius)
        else:
            fwhm = log_uniform(rng, *REGION_BEAMS)
            radius = np.hypot(along, across * rng.uniform(1, min(2, fwhm)))
            radius *= exp(rng.uniform(0, 0.3) * ragged[box])
            is_hollow = fwhm > 4 and rng.uniform() < 0.3
            sources[box] += peak_k * (_gaussian(radius - fwhm / 2, fwhm / 2) if is_hollow else _gaussian(radius, fwhm))
    return Continuum(sources, sources + sidelobes)


class NeutralGas:
    """The opacity of a sky that has only a brightness: its emission, and narrow lines of gas that is just as warm.

    Those lines neither add to the emission nor take from it, so they show only against the continuum.
    """

    def __init__(
        self, rng: np.random.Generator, spectrum_k: np.ndarray, shape: tuple[int, ...], sampling: Sampling
    ) -> None:
        """``spectrum_k`` is the mean spectrum; the lines lie where it is bright."""
        self._spin_k = WARM_SPIN_PER_PEAK * max(1.0, float(spectrum_k.max()))
        chances = np.float_power(np.maximum(spectrum_k, 1e-3), 4)
        field = Turbulence(shape, sampling, -3.5, 70 * sampling.beam_arcmin)
        self._lines = []
        for centre in rng.choice(len(chances), rng.integers(1, 5), p=chances / chances.sum()):
            centres = np.float32(centre) + np.float32(sampling.channels(0.5)) * field.draw(rng)
            tau = np.float32(log_uniform(rng, 0.3, 1.5)) * exp(np.float32(0.3) * field.draw(rng))
            self._lines.append((tau, centres, max(1.0, sampling.channels(rng.uniform(1.5, 4.5)))))

    def stopped(self, k: int, brightness_k: np.ndarray) -> np.ndarray:
        """1 - exp(-tau) in a channel of this brightness."""
        tau = sum(peak * _gaussian(centres - k, fwhm) for peak, centres, fwhm in self._lines)
        return 1 - np.clip(1 - brightness_k / np.float32(self._spin_k), 0, 1) * exp(-tau)


def _surroundings(
    rng: np.random.Generator, shape: tuple[int, ...], sampling: Sampling
) -> tuple[tuple[slice, ...], np.ndarray]:
    """A box round a random place, and its pixels' offsets in beams along and across a random direction."""
    centre, reach = rng.uniform(0, shape), np.array(sampling.pixels(40 * sampling.beam_arcmin))
    first, stop = (np.clip(centre + side * reach, 0, shape).astype(int) for side in (-1, 1))
    offsets = offsets_arcmin(tuple(stop - first), sampling, centre - first, rng.uniform(0, math.pi))
    return tuple(map(slice, first, stop)), offsets / np.float32(sampling.beam_arcmin)


def _gaussian(offset: np.ndarray, fwhm: float) -> np.ndarray:
    return exp(np.square(offset) * np.float32(-0.5 * (FWHM_PER_SIGMA / fwhm) ** 2))


def _rings(rng: np.random.Generator, radius: np.ndarray) -> np.ndarray:
    """Two rings, each between two troughs, as shares of the source's peak."""
    share, first, width = log_uniform(rng, *SIDELOBE_SHARE), rng.uniform(5, 12), rng.uniform(1.2, 2.2)
    rings = (_gaussian(radius - at, width) - 0.5 * _gaussian(radius - at, 2 * width) for at in (first, 2.1 * first))
    return 2 * share * sum(rings, np.zeros_like(radius))
