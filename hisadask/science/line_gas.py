"""The gas that makes each row's line: at an assumed pressure, or at an assumed spin temperature."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hisadask.measurement.lines import GAUSSIAN_AREA
from hisadask.science import saturation
from hisadask.science.gas import COLUMN_PER_K_KMS, HYDROGEN_MSUN, PC_CM, solve_gas
from hisadask.science.saturation import GREATEST_TAU

ROUNDS = 8
TOO_WARM = "no solution: gas at this t_spin cannot absorb so much"


@dataclass(frozen=True)
class GasInputs:
    """For each row, what was measured and what is assumed. Depths are negative, and lengths are in pc."""

    depth: np.ndarray
    fwhm: np.ndarray
    distance: np.ndarray
    t_u: np.ndarray
    area_arcmin2: np.ndarray
    width_arcmin: np.ndarray
    shares: np.ndarray
    """(row, 2): two sight lines that stand for all, by their absorption over the line's; see ``two_sight_lines``."""
    share_weights: np.ndarray
    resolution_kms: float
    p: np.ndarray
    f_n: np.ndarray
    t_c: np.ndarray
    pressure: np.ndarray
    path_length: np.ndarray | None
    t_spin: np.ndarray | None


class SolvedGas(NamedTuple):
    """The columns of the same names."""

    line_delta_t: np.ndarray
    t_spin: np.ndarray
    tau: np.ndarray
    column_density: np.ndarray
    density: np.ndarray
    path_length: np.ndarray
    mass: np.ndarray
    gas_status: np.ndarray


def two_sight_lines(mean: np.ndarray, spread: np.ndarray, skew: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two values, and their weights, that have this mean, spread and skewness (Gauss's quadrature).

    >>> two_sight_lines(np.array([1.0]), np.array([0.2]), np.array([0.0]))
    (array([[0.8, 1.2]]), array([[0.5, 0.5]]))
    """
    root = np.sqrt(1 + skew**2 / 4)
    below, above = skew / 2 - root, skew / 2 + root
    values = mean[:, None] + spread[:, None] * np.column_stack([below, above])
    return np.maximum(values, 1e-3), np.column_stack([above, -below]) / (2 * root[:, None])


def solve(inputs: GasInputs) -> SolvedGas:
    """The line's shape depends on tau, so the two are found in turn. The mass is a sum over the sight lines."""
    pc_per_arcmin = inputs.distance * np.radians(1 / 60)
    length = inputs.width_arcmin * pc_per_arcmin if inputs.path_length is None else inputs.path_length
    tau = np.ones(len(length))
    for _ in range(ROUNDS):
        centre_k, width_kms = true_line(inputs, tau)
        if inputs.t_spin is None:
            t_spin, solved, status = _at_pressure(inputs, centre_k, width_kms, length)
        else:
            t_spin, solved, status = _at_spin_temperature(inputs, inputs.t_spin, centre_k)
        tau = np.nan_to_num(solved, nan=GREATEST_TAU)

    column = COLUMN_PER_K_KMS * solved * t_spin * width_kms
    by_sight_line = saturation.tau_at(solved[:, None], inputs.shares) / (solved[:, None] * inputs.shares)
    area_cm2 = inputs.area_arcmin2 * (pc_per_arcmin * PC_CM) ** 2
    mass = HYDROGEN_MSUN * column * area_cm2 * np.sum(inputs.share_weights * by_sight_line, axis=1)
    return SolvedGas(centre_k, t_spin, solved, column, column / (length * PC_CM), length, mass, status)


def true_line(inputs: GasInputs, tau: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Without the spectrometer's response: the depth at the centre, and the integral of tau(v) over its peak."""
    intrinsic = np.sqrt(np.maximum(inputs.fwhm**2 - inputs.resolution_kms**2, inputs.fwhm**2 / 4))
    centre_k = inputs.depth * inputs.fwhm / intrinsic / saturation.deepening(tau)
    return centre_k, GAUSSIAN_AREA * intrinsic / saturation.widening(tau)


def warmest(inputs: GasInputs) -> np.ndarray:
    """The spin temperature at which the line would need a tau of ``GREATEST_TAU``; NaN if no gas could make it."""
    centre_k, _ = true_line(inputs, np.full(len(inputs.depth), GREATEST_TAU))
    limit = inputs.t_c + inputs.p * inputs.t_u - centre_k / np.expm1(-GREATEST_TAU)
    return np.where(limit > 0, limit, np.nan)


def _at_pressure(
    inputs: GasInputs, centre_k: np.ndarray, width_kms: np.ndarray, length: np.ndarray
) -> tuple[np.ndarray, ...]:
    known = np.isfinite(length + width_kms)
    assumed = {"p": inputs.p, "f_n": inputs.f_n, "t_c": inputs.t_c, "pressure": inputs.pressure}
    gas = solve_gas(centre_k, inputs.t_u, np.where(known, width_kms, 1), np.where(known, length, 1), **assumed)
    t_spin, tau = (np.where(known, gas[name].data, np.nan) for name in ("t_spin", "tau"))
    return t_spin, tau, np.where(known, gas["gas_status"].data, "no distance")


def _at_spin_temperature(inputs: GasInputs, t_spin: np.ndarray, centre_k: np.ndarray) -> tuple[np.ndarray, ...]:
    """delta_t = (T_s - T_C - p T_U) (1 - exp(-tau))."""
    is_possible = t_spin <= warmest(inputs) + 1e-9
    contrast_k = np.where(is_possible, t_spin - inputs.t_c - inputs.p * inputs.t_u, np.nan)
    tau = -np.log1p(-np.minimum(centre_k / contrast_k, -np.expm1(-GREATEST_TAU)))
    return np.where(is_possible, t_spin, np.nan), tau, np.where(is_possible, "ok", TOO_WARM)
