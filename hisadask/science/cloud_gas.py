"""The gas of each row of a catalogue: values, errors, and the range that the assumptions allow."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Column, Table
from numpy.typing import ArrayLike

from hisadask.errors import HisaError, HisaWarning
from hisadask.measurement import flags
from hisadask.measurement.catalog import added_columns_last
from hisadask.measurement.lines import FAULTS, GAUSSIAN_AREA
from hisadask.sampling import FWHM_PER_SIGMA
from hisadask.science.distances import ASYMMETRIC, distances_of
from hisadask.science.gas import CMB_K, COLUMNS, check_assumptions
from hisadask.science.line_gas import Gas, Problem, solve, two_sight_lines, warmest
from hisadask.science.rotation import Rotation
from hisadask.science.saturation import GREATEST_TAU

ATOMIC_SHARES = (0.01, 0.03, 0.1, 0.3, 1.0)
"""The f_n that the range covers; the lowest is that of the paper's Table 1."""
COLDEST_K = 10.0
"""The least spin temperature that the range covers, when one is assumed."""
WITH_ERRORS = ("t_spin", "tau", "column_density", "density", "mass")
WITH_RANGES = ("t_spin", "tau", "column_density", "mass")
FROM_THE_MAP = "from the continuum map"
CAVEAT = (
    "Values hold only under these assumptions, and errors are of the measurement alone. Ranges are for {}. "
    "Gas that does not absorb is not counted."
)
RANGES = {
    "pressure": f"any p, and f_n from {ATOMIC_SHARES[0]:g} to 1",
    "t_spin": f"any p, and any T_s from {COLDEST_K:g} K that needs a tau under {GREATEST_TAU:g}",
}


def gas_properties(
    catalog: Table,
    *,
    distance_pc: ArrayLike | None = None,
    distance: ArrayLike | str | PathLike[str] | Mapping[str, float] | Table | None = None,
    rotation: Rotation | None = None,
    path_length_pc: ArrayLike | None = None,
    p: ArrayLike = 1.0,
    f_n: ArrayLike = 1.0,
    t_c: ArrayLike | None = None,
    pressure: ArrayLike = 4000.0,
    resolution_kms: float | None = None,
    t_spin: ArrayLike | None = None,
) -> Table:
    """Add to a catalogue each row's distance and gas, with errors and ranges. A row with no sound line gets no gas.

    Parameters
    ----------
    catalog
        From ``ds.hisa.catalog()``.
    distance_pc
        One for all or one a row. The mass needs a distance.
    distance
        The same, or text such as ``"2.5 kpc"``; or ``"kinematic"``; or a table, its file or a mapping of distances by
        name; or the table of ``probe``, whose verdicts then choose the near or the far side.
    rotation
        For kinematic distances, another curve or other constants.
    path_length_pc
        By default the gas is as deep as it is wide (``delta_theta``).
    p, f_n
        The share of the emission that lies behind the gas, and the atomic share of its particles.
    t_c
        The continuum behind it in K. By default that of the run's map, or else 2.725.
    pressure
        P/k in K cm-3, which with the path length gives the spin temperature.
    resolution_kms
        The FWHM of the spectrometer's response, which is taken out of the lines. By default the catalogue's
        ``resolution_kms``, or else that of one channel.
    t_spin
        The spin temperature in K, if it is assumed rather than found from the pressure.

    Returns
    -------
    A copy of the catalogue, with the assumptions in its ``meta``.

    Examples
    --------
    >>> gas_properties(ds.hisa.catalog(50), distance="kinematic", t_spin=40)["mass", "mass_error"]  # doctest: +SKIP
    """
    if distance is not None and distance_pc is not None:
        raise HisaError("gas properties: give distance or distance_pc, not both")
    given = distance_pc if distance is None else distance
    if given is None and path_length_pc is None and t_spin is None:
        raise HisaError("gas properties: give a distance, a path length or a spin temperature")
    table = catalog.copy()
    if given is not None:
        distances = distances_of(catalog, given, rotation)
        table.update(distances)
        table.meta.update(distances.meta)
    resolution_kms = resolution_of(catalog) if resolution_kms is None else resolution_kms
    if resolution_kms is None:
        message = (
            "This table does not state its spectral response, so tau is too low for narrow lines; give resolution_kms."
        )
        warnings.warn(message, HisaWarning, stacklevel=2)
        resolution_kms = 0.0
    resolution_kms = float(units.Quantity(resolution_kms, "km/s").value)
    has_map = t_c is None and np.isfinite(_column(table, "t_continuum")).any()
    assumed = {"p": p, "f_n": f_n, "t_c": CMB_K if t_c is None else t_c, "pressure": pressure}
    assumed |= {"path_length": path_length_pc, "t_spin": t_spin}  # type: ignore[dict-item]
    problem = _problem(table, assumed, resolution_kms)
    if has_map:
        problem = replace(problem, t_c=np.fmax(_column(table, "t_continuum"), CMB_K))

    gas = solve(problem)
    _add_values(table, gas)
    _add_errors(table, problem)
    _add_totals(table, problem.f_n)
    _add_ranges(table, problem)
    meaning = f"The warmest that the gas can be, for this p: the line then needs a tau of {GREATEST_TAU:g}"
    table["t_spin_limit"] = Column(warmest(problem), unit="K", description=meaning)

    recorded: dict[str, Any] = {key: assumed[key] for key in ("p", "f_n", "t_c", "pressure", "t_spin")}
    recorded |= {"distance_pc": distance_pc, "resolution_kms": round(resolution_kms, 3)}
    recorded["path_length_pc"] = "the width on the sky" if path_length_pc is None else path_length_pc
    recorded["t_c"] = FROM_THE_MAP if has_map else recorded["t_c"]
    table.meta |= {f"gas_{key}": str(value) if np.ndim(value) == 0 else "by row" for key, value in recorded.items()}
    table.meta["gas_note"] = CAVEAT.format(RANGES["pressure" if t_spin is None else "t_spin"])
    return added_columns_last(table, ["vetting", "vetting_note", "t_spin_limit", *ASYMMETRIC])


def resolution_of(table: Table) -> float | None:
    """The spectral response in km/s: the one that a table states, or else that of one of its channels."""
    if "resolution_kms" in table.colnames and len(table):
        return float(table["resolution_kms"][0])
    if "resolution_kms" in table.meta:
        return table.meta["resolution_kms"]
    return table.meta["channel_kms"] * FWHM_PER_SIGMA / np.sqrt(12) if "channel_kms" in table.meta else None


def assumptions_of(meta: Mapping[str, Any]) -> str:
    """What ``gas_properties`` assumed for a table, as sentences."""
    shown = {"p": "p", "f_n": "f_n", "t_c": "T_C (K)", "pressure": "P/k (K cm-3)", "path_length_pc": "path length (pc)"}
    if meta.get("gas_t_spin", "None") != "None":
        shown = {"t_spin": "T_s (K)"} | {key: name for key, name in shown.items() if key != "pressure"}
    shown["resolution_kms"] = "spectral response (km/s)"
    values = "; ".join(f"{name} = {meta[f'gas_{key}']}" for key, name in shown.items())
    distances = f"Distances: {meta['distances']}. " if "distances" in meta else ""
    return f"{distances}Gas: {values}. {meta['gas_note']}"


def beam_dilution(table: Table) -> np.ndarray:
    """The share of the beam that each row's gas covers. An earlier release's lines were corrected already."""
    return np.nan_to_num(_column(table, "line_dilution"), nan=1)


def _column(table: Table, name: str) -> np.ndarray:
    if name not in table.colnames:
        return np.full(len(table), np.nan)
    return np.asarray(np.ma.filled(table[name].astype(float), np.nan))


def _problem(table: Table, assumed: dict[str, Any], resolution_kms: float) -> Problem:
    """The catalogue's lines. One that is not sound has a depth of NaN."""
    depth, fwhm, t_u, area = (_column(table, f"line_{name}") for name in ("depth", "fwhm", "t_u", "area"))
    integral = _column(table, "integrated_absorption")
    if "line_depth" not in table.colnames:  # a catalogue of format 1 has only the mean line
        t_u, area, fwhm = _column(table, "mean_t_u"), _column(table, "area"), _column(table, "delta_v")
        depth = integral / (area * fwhm * GAUSSIAN_AREA)
        table.meta["gas_line"] = "the mean line, which the rim dilutes; hisadask rate fits the line instead"
    elif "sight_line_spread" not in table.colnames:
        table.meta["gas_line"] = (
            "the lines are an earlier release's, and often far off; hisadask rate measures them again"
        )
    depth[_line_faults(table) != ""] = np.nan

    mean = np.nan_to_num(_column(table, "sight_line_absorption") * area / integral, nan=1)
    spread = np.nan_to_num(_column(table, "sight_line_spread") * area / -integral)
    shares = two_sight_lines(mean, spread, np.nan_to_num(_column(table, "sight_line_skew")))
    values = check_assumptions(assumed | {"resolution_kms": resolution_kms}, len(table))
    del values["resolution_kms"]
    kept = beam_dilution(table)
    measured = depth / kept, fwhm, _column(table, "distance"), t_u, area * kept, _column(table, "delta_theta")
    return Problem(*measured, *shares, resolution_kms, **values)


def _line_faults(table: Table) -> np.ndarray:
    faults = np.full(len(table), "", object)
    if "line_fitted" in table.colnames:
        faults[~np.isin(np.asarray(table["line_fitted"], str), ["True", "true", "1"])] = "the line was not fitted"
    raised = flags.raised_in(table["flags"]) if "flags" in table.colnames else {}
    for fault in raised.keys() & set(FAULTS):
        faults[raised[fault]] = fault
    return faults


def _add_values(table: Table, gas: Gas) -> None:
    faults = _line_faults(table)
    status = np.where(faults != "", "no gas: " + faults, gas.gas_status).astype(str)
    table["line_delta_t"] = Column(gas.line_delta_t, unit="K", description="Depth at the centre of the true line")
    for name, (unit, meaning) in COLUMNS.items():
        table[name] = Column(
            status if name == "gas_status" else getattr(gas, name), unit=unit or None, description=meaning
        )


def _add_errors(table: Table, problem: Problem) -> None:
    """Each input is moved by its error, to both sides. The mean shift of each result adds in quadrature."""
    squares = np.full((len(WITH_ERRORS), len(table)), 0.0 if "line_depth" in table.colnames else np.nan)
    for name, column in (("distance", "distance_error"), ("depth", "line_depth_error"), ("fwhm", "line_fwhm_error")):
        value, error = getattr(problem, name), np.nan_to_num(_column(table, column))
        moved = (np.sign(value) * np.maximum(abs(value) + side * error, 0.2 * abs(value)) for side in (-1, 1))
        solved = [solve(replace(problem, **{name: values})) for values in moved]
        shifts = np.array(
            [[abs(getattr(gas, result) - table[result].data) for result in WITH_ERRORS] for gas in solved]
        )
        squares += np.where(np.isnan(shifts).any(axis=0), np.fmax(*shifts), shifts.mean(axis=0)) ** 2
    for name, square in zip(WITH_ERRORS, squares, strict=True):
        meaning = "Its error, from the line and the distance alone"
        table[f"{name}_error"] = Column(np.sqrt(square), unit=table[name].unit, description=meaning)


def _add_totals(table: Table, f_n: np.ndarray) -> None:
    """As in the paper's Table 1, the particles that are not atoms are molecules of twice the mass."""
    for name, factor in (("column_density", 1 / f_n), ("density", 1 / f_n), ("mass", 2 / f_n - 1)):
        meaning = f"The {name.replace('_', ' ')} of atoms and molecules together"
        table[f"total_{name}"] = Column(table[name].data * factor, unit=table[name].unit, description=meaning)


def _add_ranges(table: Table, problem: Problem) -> None:
    extremes = _at_any_pressure_share(problem) if problem.t_spin is None else _at_any_spin_temperature(problem)
    allowed = RANGES["pressure" if problem.t_spin is None else "t_spin"]

    def add(name: str, values: np.ndarray, word: str) -> None:
        unit = table[name.rpartition("_")[0]].unit
        table[name] = Column(values, unit=unit, description=f"The {word} for {allowed}")

    for name in WITH_RANGES:
        values = [table[name].data, *(getattr(gas, name) for gas, _ in extremes)]
        add(f"{name}_min", np.fmin.reduce(values), "least")
        add(f"{name}_max", np.fmax.reduce(values), "greatest")
    add("total_mass_max", np.fmax.reduce([gas.mass * (2 / f_n - 1) for gas, f_n in extremes]), "greatest")


def _at_any_pressure_share(problem: Problem) -> list[tuple[Gas, Any]]:
    """For each f_n the extremes are at p = 1, and at the lowest p, which leaves the gas at 2.7 K."""
    extremes, ones = [], np.ones(len(problem.depth))
    for f_n in ATOMIC_SHARES:
        gas = solve(replace(problem, p=ones, f_n=f_n * ones))
        colder = gas.t_spin / CMB_K
        coldest = {"t_spin": gas.t_spin / colder, "tau": gas.tau * colder**2}
        coldest |= {"column_density": gas.column_density * colder, "mass": gas.mass * colder}
        extremes += [(gas, f_n), (gas._replace(**coldest), f_n)]
    return extremes


def _at_any_spin_temperature(problem: Problem) -> list[tuple[Gas, Any]]:
    """A lower p acts as a warmer gas does, so both extremes are at p = 1."""
    problem = replace(problem, p=np.ones(len(problem.depth)))
    limit = warmest(problem)
    return [(solve(replace(problem, t_spin=t_spin)), problem.f_n) for t_spin in (np.minimum(COLDEST_K, limit), limit)]
