"""The molecular gas that a match with CO implies, and how much cold HI there is beside it."""

import numpy as np
from astropy.table import Table

from hisadask.errors import HisaError
from hisadask.io.reading.rest_frequency import line_meant
from hisadask.measurement.schema import Field, Schema
from hisadask.measurement.upgrading import numbers
from hisadask.science.assumptions import GasAssumptions
from hisadask.science.cloud_gas import beam_dilution
from hisadask.science.matching import MATCHES
from hisadask.science.saturation import tau_at

USUAL_X_FACTOR = 2e20
"""For the first line of 12CO, N(H2) is usually taken as this many cm-2 for each K km/s."""
USUAL_SPIN_K = 40.0
MOLECULES = Schema(
    Field("h2_column_density", "float64", "cm-2", "phys.columnDensity", "X times the integral; NaN unless matched"),
    Field("hi_column_density", "float64", "cm-2", "phys.columnDensity", "Of the absorbing HI, on the same sight lines"),
    Field("hi_h2_ratio", "float64", "", "phys.abund", "N(HI) / N(H2)"),
)


def x_factor_for(rest_hz: float, given: float | None) -> float:
    """The given one; or the usual one if the cube is of 12CO (1-0), and else NaN."""
    if given is not None and not 1e17 < given < 1e25:
        raise HisaError(f"the X factor is in cm-2 for each K km/s, such as 2e20, not {given:g}")
    return given or (USUAL_X_FACTOR if line_meant(rest_hz) == "12CO (1-0)" else np.nan)


def add_molecules(matches: Table, gas: Table, x_factor: float) -> None:
    """Add the columns of both kinds of gas. Like the integral, both are means weighted by absorption."""
    column_h2 = x_factor * np.where(matches["matched"], matches["integral"].data, np.nan)
    column_hi = gas["column_density"].data * beam_dilution(gas)
    share = numbers(gas, "sight_line_absorption") * numbers(gas, "line_area") / numbers(gas, "integrated_absorption")
    tau = numbers(gas, "tau")
    column_hi *= np.where(np.isnan(share), 1, tau_at(tau, np.nan_to_num(share, nan=1)) / tau)
    values = {"h2_column_density": column_h2, "hi_column_density": column_hi, "hi_h2_ratio": column_hi / column_h2}
    columns = [field.column(values[field.name]) for field in MOLECULES]
    matches.add_columns(columns, indexes=[len(MATCHES.names)] * len(columns))
    stated = (
        f"X = {x_factor:g} cm-2 per K km/s"
        if np.isfinite(x_factor)
        else "none, as the line is not known to be 12CO (1-0) and no X was given"
    )
    matches.meta.update(x_factor=x_factor, molecules=f"N(H2): {stated}. {GasAssumptions.of(gas.meta)}")
