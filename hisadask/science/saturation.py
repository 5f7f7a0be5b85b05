"""How a line of Gaussian optical depth saturates: its shape, and its curve of growth."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize

GREATEST_TAU = 5.0
"""Beyond this a line hardly deepens, so noise would decide its optical depth."""


class _Curves(NamedTuple):
    tau: np.ndarray
    deepening: np.ndarray
    widening: np.ndarray
    growth: np.ndarray


def deepening(tau: np.ndarray) -> np.ndarray:
    """How much deeper than the line a fitted Gaussian is."""
    return np.interp(tau, _curves().tau, _curves().deepening)


def widening(tau: np.ndarray) -> np.ndarray:
    """How much wider than the line's optical depth a fitted Gaussian is."""
    return np.interp(tau, _curves().tau, _curves().widening)


def tau_at(tau: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The central optical depth of a line whose equivalent width is a ``share`` of that of a line with ``tau``.

    The equivalent width is the integral of 1 - exp(-tau(v)), which a spectrometer's response does not change.

    >>> tau_at(np.array([0.01, 1.0, 1.0]), np.array([2.0, 1.0, 0.5])).round(2).tolist()
    [0.02, 1.0, 0.42]
    """
    curves = _curves()
    growth = np.interp(tau, curves.tau, curves.growth) * share
    return np.minimum(np.interp(growth, curves.growth, curves.tau), np.maximum(tau, GREATEST_TAU))


@cache
def _curves() -> _Curves:
    def gaussian(offset: np.ndarray, height: float, sigma: float) -> np.ndarray:
        return height * np.exp(-0.5 * (offset / sigma) ** 2)

    coarse, fine, offset = (
        np.geomspace(0.02, 30, 28),
        np.append(0, np.geomspace(1e-3, 30, 300)),
        np.linspace(-5, 5, 101),
    )
    lines = np.expm1(-gaussian(offset, coarse[:, None], 1)) / np.expm1(-coarse[:, None])  # type: ignore[arg-type]
    heights, sigmas = np.transpose([optimize.curve_fit(gaussian, offset, line, (1, 1))[0] for line in lines])
    growth = -np.expm1(-fine[:, None] * gaussian(offset, 1, 1)).sum(axis=1)
    return _Curves(fine, np.interp(fine, coarse, heights), np.interp(fine, coarse, sigmas), growth)
