"""The gas of each row of a catalogue: values, errors, and the range that the assumptions allow."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr
from astropy import units
from astropy.table import Table
from numpy.typing import ArrayLike

from hisadask.errors import HisaError, warn
from hisadask.measurement.columns import in_order
from hisadask.measurement.lines import GAUSSIAN_AREA
from hisadask.measurement.upgrading import has_early_line, has_mean_line, is_fitted, numbers, upgraded
from hisadask.note_kinds import NoteKind
from hisadask.results.catalog import Catalog, catalog_of
from hisadask.results.names import rows_of_names
from hisadask.sampling import FWHM_PER_SIGMA
from hisadask.science.assumptions import AS_WIDE, FROM_THE_MAP, GasAssumptions, Ranges
from hisadask.science.distances import ASYMMETRIC, distances_of
from hisadask.science.gas import CMB_K, check_assumptions, checked_range
from hisadask.science.gas_columns import DISTANCES, GAS, WHOLE, WINGS, WITH_ERRORS
from hisadask.science.gas_ranges import ranges_of, totals_of
from hisadask.science.line_gas import (
    GasInputs,
    SolvedGas,
    line_faults,
    solve,
    thermal_limit_k,
    two_sight_lines,
    warmest,
)
from hisadask.science.rotation import Rotation
from hisadask.science.wings import FAILURES, no_wings, wings_of

WHOLE_SPREAD = 0.55
"""The depths of a soft cloud scatter by this share of their mean."""
UNSATURATED = 0.45
"""Its mean line is taken at no more than this share of the contrast, so that only the deeper sight lines saturate."""
LEAST_DEPTH_K = 0.1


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
    t_spin_range: ArrayLike | None = None,
    p_range: ArrayLike | None = None,
    result: xr.Dataset | None = None,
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
    t_spin_range, p_range
        The least and the greatest T_s in K, and p, for the ``_min`` and ``_max`` columns. By default, all that the
        line allows.
    result
        The Dataset of a catalogue that was read from a file. The wings of ``whole_mass`` are measured in its cube. A
        table from ``ds.hisa.catalog()`` knows its own, and one that already has ``whole_absorption`` needs none.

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
    if result is not None:
        _check_rows(catalog, result)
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

    ranges = Ranges(checked_range("t_spin", t_spin_range), checked_range("p", p_range))
    gas, faults = solve(inputs), line_faults(rows)
    GAS.put(table, **gas._replace(gas_status=np.where(faults != "", "no gas: " + faults, gas.gas_status))._asdict())
    GAS.put(table, **_errors(rows, inputs, gas))
    GAS.put(table, **totals_of(gas, inputs.f_n))
    GAS.put(table, **ranges_of(inputs, gas, ranges), t_spin_limit=warmest(inputs))
    _add_wings(table, rows, result if result is not None else getattr(catalog, "result", None))
    WHOLE.put(table, **_whole_mass(table, rows, inputs))

    if has_mean_line(rows).any():
        table.meta["gas_line"] = "the mean line, which the rim dilutes; hisadask rate fits the line instead"
    elif (has_early_line(rows) & is_fitted(rows)).any():
        table.meta["gas_line"] = (
            "the lines are an earlier release's, and often far off; hisadask rate measures them again"
        )
    table.meta |= GasAssumptions.given(
        **assumed | {"t_c": FROM_THE_MAP if has_map else t_c},
        **ranges.stated,
        distance_pc=distance_pc,
        resolution_kms=round(resolution_kms, 3),
        path_length_pc=AS_WIDE if path_length_pc is None else path_length_pc,
    ).meta
    table = in_order(table, ["t_spin_limit", *ASYMMETRIC, *WHOLE.names, *WINGS.names])
    return Catalog.of(table, catalog.result) if isinstance(catalog, Catalog) else table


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


def _check_rows(catalog: Table, result: xr.Dataset) -> None:
    if not isinstance(result, xr.Dataset):
        raise HisaError("gas properties: result must be a Dataset, from open_result or open_survey")
    if (rows_of_names(catalog_of(result, 1), np.asarray(catalog["name"]).astype(str).tolist()) < 0).any():
        raise HisaError("gas properties: the table has rows that this result lacks; is it split into clouds alike?")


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
    depth[line_faults(rows) != ""] = np.nan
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
        thermal_limit_k=thermal_limit_k(numbers(rows, "line_fwhm"), numbers(rows, "line_fwhm_error"), resolution_kms),
        **check_assumptions(assumed, len(rows)),
    )


def _has_wings(table: Table) -> bool:
    if not set(WINGS.names) <= set(table.colnames):
        return False
    return bool(np.any(np.isfinite(numbers(table, "whole_depth")) | (table["whole_status"] == "ok")))


def _add_wings(table: Table, rows: Table, data: xr.Dataset | None) -> None:
    """Only a mass needs them, and they take a pass over the cube."""
    if _has_wings(table):
        return
    WINGS.put(table, **no_wings(len(table)))
    if not np.isfinite(numbers(rows, "distance")).any() or (line_faults(rows) != "").all():
        return
    if data is None:
        cause = "this table does not know its cube; give result=, or take it from ds.hisa.catalog()"
        warn(NoteKind.NO_WINGS, f"There is no whole_mass, since {cause}.")
        return
    try:
        WINGS.put(table, **wings_of(np.asarray(table["name"]).astype(str).tolist(), data))
    except HisaError as cause:  # the rest needs only the table
        warn(NoteKind.NO_WINGS, f"There is no whole_mass, since the cube cannot be read: {cause}")
    if failed := np.isin(table["whole_status"].data, FAILURES).sum():
        warn(NoteKind.NO_WINGS, f"{failed} of {len(table)} rows have no measured wings; see whole_status.")


def _whole_mass(table: Table, rows: Table, inputs: GasInputs) -> dict[str, np.ndarray]:
    """That of the row's share of its complex. It is never less than what was found; see ``whole_status``."""
    mass, per_absorption = table["mass"].data, _mass_per_absorption(table, inputs)
    whole_mass = np.maximum(mass, -numbers(table, "whole_absorption") * per_absorption)

    distance_share = 2 * np.nan_to_num(numbers(rows, "distance_error") / inputs.distance)
    line_variance = np.nan_to_num(table["mass_error"].data) ** 2 - (distance_share * mass) ** 2
    of_line = np.sqrt(np.maximum(line_variance, 0))
    of_wings = numbers(table, "whole_absorption_error") * per_absorption
    error = np.hypot(np.maximum(of_wings, of_line), distance_share * whole_mass)
    return {"whole_mass": whole_mass, "whole_mass_error": error}


def _mass_per_absorption(table: Table, inputs: GasInputs) -> np.ndarray:
    """For 1 K km/s arcmin2 of a soft cloud with the complex's depth and T_U, and the row's T_s.

    The row's own line and T_U will not do: where little of a cloud is found, they are measured against its wings.
    """
    t_spin, t_u = table["t_spin"].data, numbers(table, "whole_t_u")
    depth_k = np.fmax(-numbers(table, "whole_depth"), LEAST_DEPTH_K)
    contrast_k = np.fmax(inputs.t_c + inputs.p * t_u - t_spin, LEAST_DEPTH_K)
    line_k = np.minimum(depth_k, UNSATURATED * contrast_k)
    mean_share = depth_k / line_k
    shares, weights = two_sight_lines(mean_share, WHOLE_SPREAD * mean_share, skew=np.zeros(len(table)))
    unit_area = 1 / (line_k * inputs.fwhm * GAUSSIAN_AREA)
    soft_cloud = replace(inputs, depth=-line_k, t_u=t_u, t_spin=t_spin, area_arcmin2=unit_area)
    return solve(replace(soft_cloud, shares=shares, share_weights=weights)).mass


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
