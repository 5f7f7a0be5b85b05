"""The molecular gas that a match with CO implies, and how much cold HI there is beside it."""

import numpy as np
from astropy.table import Column, Table

from hisadask.errors import HisaError
from hisadask.science.cloud_gas import assumptions_of, beam_dilution
from hisadask.science.saturation import tau_at

CO_HZ, USUAL_X_FACTOR = 115.2712e9, 2e20
"""Of the first line of 12CO, for which N(H2) is usually taken as this many cm-2 for each K km/s."""
USUAL_SPIN_K = 40.0


def x_factor_for(rest_hz: float, given: float | None) -> float:
    """The given one; or the usual one if the cube is of 12CO (1-0), and else NaN."""
    if given is not None and not 1e17 < given < 1e25:
        raise HisaError(f"the X factor is in cm-2 for each K km/s, such as 2e20, not {given:g}")
    return given or (USUAL_X_FACTOR if abs(rest_hz / CO_HZ - 1) < 1e-3 else np.nan)


def add_molecules(matches: Table, gas: Table, x_factor: float) -> None:
    """Add the columns of both kinds of gas. Like the integral, both are means weighted by absorption."""
    column_h2 = x_factor * np.where(matches["matched"], matches["integral"].data, np.nan)
    column_hi = gas["column_density"].data * beam_dilution(gas)
    if "sight_line_absorption" in gas.colnames:
        share = gas["sight_line_absorption"].data * gas["line_area"].data / gas["integrated_absorption"].data
        column_hi = column_hi * tau_at(gas["tau"].data, share) / gas["tau"].data
    matches["h2_column_density"] = Column(
        column_h2, unit="cm-2", description="X times the integral; NaN unless matched"
    )
    matches["hi_column_density"] = Column(
        column_hi, unit="cm-2", description="Of the absorbing HI, on the same sight lines"
    )
    matches["hi_h2_ratio"] = Column(column_hi / column_h2, description="N(HI) / N(H2)")
    stated = (
        f"X = {x_factor:g} cm-2 per K km/s"
        if np.isfinite(x_factor)
        else "none, as the line is not 12CO (1-0) and no X was given"
    )
    matches.meta.update(x_factor=x_factor, molecules=f"N(H2): {stated}. {assumptions_of(gas.meta)}")
