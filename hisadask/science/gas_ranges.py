"""The least and the greatest gas that a line allows, within the ranges of what is assumed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hisadask.errors import warn
from hisadask.note_kinds import NoteKind
from hisadask.science.assumptions import ATOMIC_SHARES, COLDEST_K, Ranges
from hisadask.science.gas import CMB_K
from hisadask.science.gas_columns import WITH_RANGES
from hisadask.science.line_gas import GasInputs, SolvedGas, solve, warmest, warmest_by_depth


class Extreme(NamedTuple):
    """Gas at an end of the ranges, which is NaN for a row that cannot reach it, and its atomic share."""

    gas: SolvedGas
    f_n: np.ndarray | float


def totals_of(gas: SolvedGas, f_n: np.ndarray | float) -> dict[str, np.ndarray]:
    """As in the paper's Table 1, the particles that are not atoms are molecules of twice the mass."""
    return {
        "total_column_density": gas.column_density / f_n,
        "total_density": gas.density / f_n,
        "total_mass": gas.mass * (2 / f_n - 1),
    }


def ranges_of(inputs: GasInputs, gas: SolvedGas, ranges: Ranges) -> dict[str, np.ndarray]:
    """The ``_min`` and ``_max`` columns. They hold the value itself, unless a user's ranges leave it out."""
    if inputs.t_spin is None:
        extremes = _at_any_atomic_share(inputs, ranges)
    else:
        extremes = [Extreme(corner, inputs.f_n) for corner in _corners(inputs, ranges, COLDEST_K)]
    is_outside = _is_outside(gas.t_spin, ranges.t_spin) | _is_outside(inputs.p, ranges.p)
    if is_outside.any():
        cause = "lies outside t_spin_range or p_range, so their values may lie outside their ranges"
        warn(NoteKind.OUTSIDE_RANGE, f"The T_s or the p of {is_outside.sum()} rows {cause}.")
    solutions = [_only(gas, ~is_outside), *(extreme.gas for extreme in extremes)]
    columns: dict[str, np.ndarray] = {}
    for name in WITH_RANGES:
        values = [getattr(solution, name) for solution in solutions]
        columns |= {f"{name}_min": np.fmin.reduce(values), f"{name}_max": np.fmax.reduce(values)}
    return columns | {"total_mass_max": np.fmax.reduce([totals_of(*extreme)["total_mass"] for extreme in extremes])}


def _is_outside(values: np.ndarray, ends: tuple[float, float] | None) -> np.ndarray:
    low, high = ends or (-np.inf, np.inf)
    return (values < low) | (values > high)


def _only(gas: SolvedGas, is_kept: np.ndarray) -> SolvedGas:
    return gas._replace(**{name: np.where(is_kept, getattr(gas, name), np.nan) for name in (*WITH_RANGES, "density")})


def _corners(inputs: GasInputs, ranges: Ranges, usual_coldest_k: float) -> list[SolvedGas]:
    """The least gas is the coldest, with the most emission behind it. The most is the warmest, with the least."""
    least_p, most_p = ranges.p or (0.0, 1.0)
    inputs = replace(inputs, p=np.full(len(inputs.depth), most_p))
    limit_k = warmest(inputs)
    coldest_k, most_k = ranges.t_spin or (np.minimum(usual_coldest_k, limit_k), np.inf)
    is_possible = coldest_k <= limit_k
    warmest_k = np.where(is_possible, np.minimum(most_k, limit_k), np.nan)
    p_that_saturates = most_p - (warmest_by_depth(inputs) - warmest_k) / inputs.t_u
    least = solve(replace(inputs, t_spin=np.where(is_possible, coldest_k, np.nan)))
    return [least, solve(replace(inputs, t_spin=warmest_k, p=np.maximum(least_p, p_that_saturates)))]


def _at_any_atomic_share(inputs: GasInputs, ranges: Ranges) -> list[Extreme]:
    """At one pressure and f_n, a lower p makes the gas colder, and tau and N follow from T_s alone."""
    ones, extremes = np.ones(len(inputs.depth)), []
    least_p, most_p = ranges.p or (0.0, 1.0)
    coldest_k, warmest_k = ranges.t_spin or (CMB_K, np.inf)
    for f_n in ATOMIC_SHARES:
        unbounded = replace(inputs, f_n=f_n * ones, thermal_limit_k=np.inf * ones)
        gas = solve(replace(unbounded, p=most_p * ones))
        low_k = np.fmax(coldest_k, solve(replace(unbounded, p=least_p * ones)).t_spin if least_p else np.nan * ones)
        high_k = np.minimum(gas.t_spin, np.minimum(warmest_k, inputs.thermal_limit_k))
        extremes += [Extreme(_only(_cooled(gas, end_k), low_k <= high_k), f_n) for end_k in (low_k, high_k)]
    for corner in _corners(inputs, ranges, CMB_K):  # they lie between those f_n, if at any
        needed = corner.density * corner.t_spin / inputs.pressure
        extremes.append(Extreme(_only(corner, (needed >= ATOMIC_SHARES[0]) & (needed <= 1)), needed))
    return extremes


def _cooled(gas: SolvedGas, t_spin: np.ndarray) -> SolvedGas:
    colder = gas.t_spin / t_spin
    denser = {name: getattr(gas, name) * colder for name in ("column_density", "density", "mass")}
    return gas._replace(t_spin=t_spin, tau=gas.tau * colder**2, **denser)
