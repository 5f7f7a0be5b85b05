"""The gas of each feature, from its fitted line: values, errors, and the range that unknown p and f_n allow."""

from collections.abc import Mapping
from functools import cache
from os import PathLike
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Column, Table
from numpy.typing import ArrayLike
from scipy import optimize

from hisadask.errors import HisaError
from hisadask.sampling import FWHM_PER_SIGMA
from hisadask.science.distances import Rotation, distances_of
from hisadask.science.gas import CMB_K, COLUMNS, solve_gas

GAUSSIAN_AREA = float(np.sqrt(np.pi / (4 * np.log(2))))
ATOMIC_SHARES = (0.01, 0.03, 0.1, 0.3, 1.0)
"""The f_n that the range covers; the lowest is that of the paper's Table 1."""
WITH_ERRORS, WITH_RANGES = (
    ("t_spin", "tau", "column_density", "density", "mass"),
    ("t_spin", "tau", "column_density", "mass"),
)
LOWER_LIMITS = "Columns and masses are lower limits: HISA shows only the gas that is colder than a bright background."


def gas_properties(
    catalog: Table,
    *,
    distance_pc: ArrayLike | None = None,
    distance: ArrayLike | str | PathLike[str] | Mapping[str, float] | None = None,
    rotation: Rotation | None = None,
    path_length_pc: ArrayLike | None = None,
    p: ArrayLike = 1.0,
    f_n: ArrayLike = 1.0,
    t_c: ArrayLike = CMB_K,
    pressure: ArrayLike = 4000.0,
    resolution_kms: float | None = None,
) -> Table:
    """Add to a catalogue each feature's distance and gas, with errors and ranges.

    Parameters
    ----------
    catalog
        From ``ds.hisa.catalog()``.
    distance_pc
        One for all or one a row. The mass needs a distance.
    distance
        The same; or ``"kinematic"``; or a CSV or ECSV file, or a mapping, of distances by name.
    rotation
        For kinematic distances, another curve or other constants.
    path_length_pc
        By default the gas is as deep as it is wide (``delta_theta``).
    p, f_n
        The share of the emission that lies behind the gas, and the atomic share of its particles.
    t_c, pressure
        The continuum behind it in K, and P/k in K cm-3.
    resolution_kms
        The FWHM of the spectrometer's response, which is taken out of the lines. By default that of one channel.

    Returns
    -------
    A copy of the catalogue, with the assumptions in its ``meta``.

    Examples
    --------
    >>> gas_properties(ds.hisa.catalog(50), distance="kinematic")["mass", "mass_error"]  # doctest: +SKIP
    """
    if distance is not None and distance_pc is not None:
        raise HisaError("gas properties: give distance or distance_pc, not both")
    given = distance_pc if distance is None else distance
    if given is None and path_length_pc is None:
        raise HisaError("gas properties: give a distance or a path length")
    table = catalog.copy()
    if given is not None:
        distances = distances_of(catalog, given, rotation)
        table.update(distances)
        table.meta.update(distances.meta)
    if resolution_kms is None:
        resolution_kms = catalog.meta.get("channel_kms", 0.0) * FWHM_PER_SIGMA / np.sqrt(12)
    assumed = {"p": p, "f_n": f_n, "t_c": t_c, "pressure": pressure}
    clouds = _Clouds(table, path_length_pc, resolution_kms, assumed)

    gas = clouds.solve()
    table["line_delta_t"] = Column(gas.meta["depth"], unit="K", description="Depth at the centre of the true line")
    table.update(Table(gas, meta={}))
    _add_errors(table, clouds)
    _add_totals(table, units.Quantity(f_n, "").value)
    _add_ranges(table, clouds)

    recorded: dict[str, Any] = {**assumed, "distance_pc": distance_pc, "resolution_kms": round(resolution_kms, 3)}
    recorded["path_length_pc"] = "the width on the sky" if path_length_pc is None else path_length_pc
    table.meta.update(
        {f"gas_{key}": str(value) if np.ndim(value) == 0 else "by row" for key, value in recorded.items()}
    )
    table.meta.pop("depth", None)
    table.meta["gas_note"] = LOWER_LIMITS
    return table


class _Clouds:
    """The lines of a catalogue, ready to be solved with any input moved by its error."""

    def __init__(self, table: Table, path_length_pc: Any, resolution_kms: float, assumed: dict[str, Any]) -> None:
        def column(name: str) -> np.ndarray:
            return np.asarray(table[name], float) if name in table.colnames else np.full(len(table), np.nan)

        self.inputs = {"distance": column("distance"), "depth": column("line_depth"), "fwhm": column("line_fwhm")}
        self.errors = {"distance": np.nan_to_num(column("distance_error"))}
        self.errors |= {name: np.nan_to_num(column(f"line_{name}_error")) for name in ("depth", "fwhm")}
        self._t_u, self._area, self._width_arcmin = column("line_t_u"), column("line_area"), column("delta_theta")
        if "line_depth" not in table.colnames:  # a catalogue of format 1 has only the mean line
            self._t_u, self._area, self.inputs["fwhm"] = column("mean_t_u"), column("area"), column("delta_v")
            self.inputs["depth"] = column("integrated_absorption") / (self._area * column("delta_v") * GAUSSIAN_AREA)
            table.meta["gas_line"] = "the mean line, which the rim dilutes; hisadask rate fits the line instead"
        self._length = None if path_length_pc is None else units.Quantity(path_length_pc, "pc", dtype=float).value
        self._resolution_kms, self.assumed = resolution_kms, assumed

    def solve(self, moved: str = "", sign: int = 1, **assumed: Any) -> Table:
        """The columns of ``solve_gas``. The line's shape depends on tau, so the two are found in turn."""
        distance, depth, fwhm = (
            np.sign(value) * np.maximum(abs(value) + sign * self.errors[name], 0.2 * abs(value))
            if name == moved
            else value
            for name, value in self.inputs.items()
        )
        pc_per_arcmin = distance * np.radians(1 / 60)
        length = np.broadcast_to(
            self._width_arcmin * pc_per_arcmin if self._length is None else self._length, depth.shape
        )
        intrinsic = np.sqrt(np.maximum(fwhm**2 - self._resolution_kms**2, fwhm**2 / 4))
        known, tau = ~np.isnan(length), np.ones(len(depth))
        for _ in range(4):
            taus, deepening, widening = _saturation()
            centre = depth * fwhm / intrinsic / np.interp(tau, taus, deepening)
            width = GAUSSIAN_AREA * intrinsic / np.interp(tau, taus, widening)
            options = self.assumed | assumed | {"area_pc2": self._area * pc_per_arcmin**2}
            gas = solve_gas(centre, self._t_u, width, np.where(known, length, 1), **options)
            tau = np.nan_to_num(np.asarray(gas["tau"]), nan=taus[-1])

        gas["gas_status"] = Column(
            np.where(known, gas["gas_status"], "no distance"), description=COLUMNS["gas_status"][1]
        )
        for name in set(COLUMNS) - {"gas_status"}:
            gas[name][~known] = np.nan
        gas.meta["depth"] = centre
        return gas


@cache
def _saturation() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For some tau: how much deeper than the line, and how much wider than its optical depth, a fitted Gaussian is."""
    taus, offset = np.geomspace(0.02, 8, 24), np.linspace(-5, 5, 101)
    lines = np.expm1(-taus[:, None] * np.exp(-0.5 * offset**2)) / np.expm1(-taus[:, None])
    fits = [
        optimize.curve_fit(lambda x, a, w: a * np.exp(-0.5 * (x / w) ** 2), offset, line, (1, 1))[0] for line in lines
    ]
    deepening, widening = np.transpose(fits)
    return taus, deepening, widening


def _add_errors(table: Table, clouds: _Clouds) -> None:
    squares = np.full((len(WITH_ERRORS), len(table)), np.nan if "gas_line" in table.meta else 0.0)
    for moved in clouds.inputs:
        shifted = [clouds.solve(moved, sign) for sign in (-1, 1)]
        shifts = np.array([[abs(gas[name].data - table[name].data) for name in WITH_ERRORS] for gas in shifted])
        squares += np.where(np.isnan(shifts).any(axis=0), np.fmax(*shifts), shifts.mean(axis=0)) ** 2
    for name, square in zip(WITH_ERRORS, squares, strict=True):
        meaning = "Its error, from the line and the distance alone"
        table[f"{name}_error"] = Column(np.sqrt(square), unit=table[name].unit, description=meaning)


def _add_totals(table: Table, f_n: np.ndarray) -> None:
    """As in the paper's Table 1, the particles that are not atoms are molecules of twice the mass."""
    for name, factor in (("column_density", 1 / f_n), ("density", 1 / f_n), ("mass", 2 / f_n - 1)):
        meaning = f"The {name.replace('_', ' ')} of atoms and molecules together"
        table[f"total_{name}"] = Column(table[name].data * factor, unit=table[name].unit, description=meaning)


def _add_ranges(table: Table, clouds: _Clouds) -> None:
    """For each f_n the extremes are at p = 1, and at the lowest p, which leaves the gas at 2.7 K."""
    values: dict[str, list[np.ndarray]] = {name: [] for name in (*WITH_RANGES, "total_mass")}
    for f_n in ATOMIC_SHARES:
        gas = clouds.solve(p=1.0, f_n=f_n)
        colder = gas["t_spin"].data / CMB_K
        for name, power in zip(WITH_RANGES, (-1, 2, 1, 1), strict=True):
            values[name] += [gas[name].data, gas[name].data * colder**power]
        values["total_mass"].append(values["mass"][-1] * (2 / f_n - 1))
    for name, extremes in values.items():
        for end, pick in (("min", np.fmin), ("max", np.fmax))[name == "total_mass" :]:
            meaning = f"The {'least' if end == 'min' else 'greatest'} for any p, and f_n from {ATOMIC_SHARES[0]:g} to 1"
            table[f"{name}_{end}"] = Column(pick.reduce(extremes), unit=table[name].unit, description=meaning)
