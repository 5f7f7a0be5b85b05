"""The gas of each row of a catalogue: values, errors, and the range that the assumptions allow."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Table
from numpy.typing import ArrayLike

from hisadask.errors import HisaError, warn
from hisadask.measurement import flags
from hisadask.measurement.columns import in_order
from hisadask.measurement.lines import FAULTS
from hisadask.measurement.upgrading import has_early_line, has_mean_line, is_fitted, numbers, upgraded
from hisadask.note_kinds import NoteKind
from hisadask.sampling import FWHM_PER_SIGMA
from hisadask.science.assumptions import AS_WIDE, ATOMIC_SHARES, COLDEST_K, FROM_THE_MAP, GasAssumptions
from hisadask.science.distances import ASYMMETRIC, distances_of
from hisadask.science.gas import CMB_K, check_assumptions
from hisadask.science.gas_columns import DISTANCES, GAS, WITH_ERRORS, WITH_RANGES
from hisadask.science.line_gas import GasInputs, SolvedGas, solve, two_sight_lines, warmest
from hisadask.science.rotation import Rotation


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
    columns: Mapping[str, str] | None = None,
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
    columns
        For a table of distances or verdicts, the heading of any column by its key, as ``{"distance": "Dnear"}``.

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
        distances = distances_of(catalog, given, rotation, columns)
        table.update(distances)
        table.meta.update(distances.meta)
    resolution_kms = _response_kms(catalog, resolution_kms)
    rows = _with_every_input(table)
    has_map = t_c is None and np.isfinite(numbers(rows, "t_continuum")).any()
    t_c = CMB_K if t_c is None else t_c
    assumed = {"p": p, "f_n": f_n, "t_c": t_c, "pressure": pressure, "t_spin": t_spin}
    inputs = _inputs(rows, assumed | {"path_length": path_length_pc}, resolution_kms)
    if has_map:
        inputs = replace(inputs, t_c=np.fmax(numbers(rows, "t_continuum"), CMB_K))

    gas, faults = solve(inputs), _line_faults(rows)
    GAS.put(table, **gas._replace(gas_status=np.where(faults != "", "no gas: " + faults, gas.gas_status))._asdict())
    GAS.put(table, **_errors(rows, inputs, gas))
    GAS.put(table, **_totals(gas, inputs.f_n))
    GAS.put(table, **_ranges(inputs, gas), t_spin_limit=warmest(inputs))

    if has_mean_line(rows).any():
        table.meta["gas_line"] = "the mean line, which the rim dilutes; hisadask rate fits the line instead"
    elif (has_early_line(rows) & is_fitted(rows)).any():
        table.meta["gas_line"] = (
            "the lines are an earlier release's, and often far off; hisadask rate measures them again"
        )
    table.meta |= GasAssumptions.given(
        **assumed | {"t_c": FROM_THE_MAP if has_map else t_c},
        distance_pc=distance_pc,
        resolution_kms=round(resolution_kms, 3),
        path_length_pc=AS_WIDE if path_length_pc is None else path_length_pc,
    ).meta
    return in_order(table, ["t_spin_limit", *ASYMMETRIC])


def resolution_of(table: Table) -> float | None:
    """The spectral response in km/s: the one that a table states, or else that of one of its channels."""
    if "resolution_kms" in table.colnames and len(table):
        return float(table["resolution_kms"][0])
    if "resolution_kms" in table.meta:
        return table.meta["resolution_kms"]
    return table.meta["channel_kms"] * FWHM_PER_SIGMA / np.sqrt(12) if "channel_kms" in table.meta else None


def beam_dilution(table: Table) -> np.ndarray:
    """The share of the beam that each row's gas covers. An earlier release's lines were corrected already."""
    return np.nan_to_num(numbers(upgraded(table), "line_dilution"), nan=1)


def _response_kms(catalog: Table, given: float | None) -> float:
    stated = resolution_of(catalog) if given is None else given
    if stated is None:
        sentence = "This table does not state its spectral response, so tau is too low for narrow lines"
        warn(NoteKind.NO_SPECTRAL_RESPONSE, f"{sentence}; give resolution_kms.")
    return 0.0 if stated is None else float(units.Quantity(stated, "km/s").value)


def _with_every_input(table: Table) -> Table:
    rows = upgraded(table)
    for field in DISTANCES.only("distance", "distance_error"):
        if field.name not in rows.colnames:
            rows[field.name] = field.column(np.full(len(rows), np.nan))
    return rows


def _inputs(rows: Table, assumed: dict[str, Any], resolution_kms: float) -> GasInputs:
    """The catalogue's lines, without the beam's dilution. One that is not sound has a depth of NaN."""
    depth, area, integral = (numbers(rows, name) for name in ("line_depth", "line_area", "integrated_absorption"))
    depth[_line_faults(rows) != ""] = np.nan
    mean = np.nan_to_num(numbers(rows, "sight_line_absorption") * area / integral, nan=1)
    spread = np.nan_to_num(numbers(rows, "sight_line_spread") * area / -integral)
    shares, share_weights = two_sight_lines(mean, spread, np.nan_to_num(numbers(rows, "sight_line_skew")))
    check_assumptions({"resolution_kms": resolution_kms}, len(rows))
    dilution = beam_dilution(rows)
    return GasInputs(
        depth=depth / dilution,
        fwhm=numbers(rows, "line_fwhm"),
        distance=numbers(rows, "distance"),
        t_u=numbers(rows, "line_t_u"),
        area_arcmin2=area * dilution,
        width_arcmin=numbers(rows, "delta_theta"),
        shares=shares,
        share_weights=share_weights,
        resolution_kms=resolution_kms,
        **check_assumptions(assumed, len(rows)),
    )


def _line_faults(rows: Table) -> np.ndarray:
    faults = np.full(len(rows), "", object)
    faults[~is_fitted(rows) & ~has_mean_line(rows)] = "the line was not fitted"
    raised = flags.raised_in(rows["flags"])
    for fault in raised.keys() & set(FAULTS):
        faults[raised[fault]] = fault
    return faults


def _errors(rows: Table, inputs: GasInputs, gas: SolvedGas) -> dict[str, np.ndarray]:
    """Each input is moved by its error, to both sides. The mean shift of each result adds in quadrature."""
    squares = np.tile(np.where(has_mean_line(rows), np.nan, 0), (len(WITH_ERRORS), 1))
    for name, column in (("distance", "distance_error"), ("depth", "line_depth_error"), ("fwhm", "line_fwhm_error")):
        value, error = getattr(inputs, name), np.nan_to_num(numbers(rows, column))
        moved = (np.sign(value) * np.maximum(abs(value) + side * error, 0.2 * abs(value)) for side in (-1, 1))
        solved = [solve(replace(inputs, **{name: values})) for values in moved]
        shifts = np.array([[abs(getattr(other, key) - getattr(gas, key)) for key in WITH_ERRORS] for other in solved])
        squares += np.where(np.isnan(shifts).any(axis=0), np.fmax(*shifts), shifts.mean(axis=0)) ** 2
    return {f"{name}_error": np.sqrt(square) for name, square in zip(WITH_ERRORS, squares, strict=True)}


def _totals(gas: SolvedGas, f_n: np.ndarray) -> dict[str, np.ndarray]:
    """As in the paper's Table 1, the particles that are not atoms are molecules of twice the mass."""
    return {
        "total_column_density": gas.column_density / f_n,
        "total_density": gas.density / f_n,
        "total_mass": gas.mass * (2 / f_n - 1),
    }


def _ranges(inputs: GasInputs, gas: SolvedGas) -> dict[str, np.ndarray]:
    extremes = _at_any_pressure_share(inputs) if inputs.t_spin is None else _at_any_spin_temperature(inputs)
    ranges: dict[str, np.ndarray] = {}
    for name in WITH_RANGES:
        values = [getattr(gas, name), *(getattr(extreme, name) for extreme, _ in extremes)]
        ranges |= {f"{name}_min": np.fmin.reduce(values), f"{name}_max": np.fmax.reduce(values)}
    return ranges | {"total_mass_max": np.fmax.reduce([_totals(*extreme)["total_mass"] for extreme in extremes])}


def _at_any_pressure_share(inputs: GasInputs) -> list[tuple[SolvedGas, Any]]:
    """For each f_n the extremes are at p = 1, and at the lowest p, which leaves the gas at 2.7 K."""
    extremes, ones = [], np.ones(len(inputs.depth))
    for f_n in ATOMIC_SHARES:
        gas = solve(replace(inputs, p=ones, f_n=f_n * ones))
        colder = gas.t_spin / CMB_K
        coldest = {"t_spin": gas.t_spin / colder, "tau": gas.tau * colder**2}
        coldest |= {"column_density": gas.column_density * colder, "mass": gas.mass * colder}
        extremes += [(gas, f_n), (gas._replace(**coldest), f_n)]
    return extremes


def _at_any_spin_temperature(inputs: GasInputs) -> list[tuple[SolvedGas, Any]]:
    """A lower p acts as a warmer gas does, so both extremes are at p = 1."""
    inputs = replace(inputs, p=np.ones(len(inputs.depth)))
    limit = warmest(inputs)
    return [(solve(replace(inputs, t_spin=t_spin)), inputs.f_n) for t_spin in (np.minimum(COLDEST_K, limit), limit)]
