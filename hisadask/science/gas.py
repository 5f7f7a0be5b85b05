"""Properties of the absorbing gas, from

    delta_t = (T_s - T_C - p T_U) (1 - exp(-tau)),   N = 1.823e18 tau T_s delta_v,
    n T_s = f_n P / k,                               N = n x path length.

``p`` is the share of the emission that lies behind the gas, and ``f_n`` the atomic share of its particles.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from astropy import constants, units
from astropy.table import Table
from numpy.typing import ArrayLike

from hisadask.errors import HisaError
from hisadask.science.gas_columns import SOLUTION

COLUMN_PER_K_KMS = 1.823e18
CMB_K = 2.725
PC_CM = constants.pc.to_value("cm")
HYDROGEN_MSUN = ((constants.m_p + constants.m_e) / constants.M_sun).to_value("")
RULES: dict[str, tuple[str, str, Callable[[np.ndarray], np.ndarray]]] = {
    "p": ("", "above 0 and at most 1", lambda p: (p > 0) & (p <= 1)),
    "f_n": ("", "above 0 and at most 1", lambda f_n: (f_n > 0) & (f_n <= 1)),
    "t_c": ("K", "at least 0", lambda t_c: t_c >= 0),
    "pressure": ("K cm-3", "above 0", lambda pressure: pressure > 0),
    "path_length": ("pc", "above 0, and so must a distance", lambda length: length > 0),
    "delta_v": ("km/s", "above 0", lambda width: width > 0),
    "resolution_kms": ("km/s", "at least 0", lambda width: width >= 0),
    "t_spin": ("K", f"at least {CMB_K} K", lambda t_spin: t_spin >= CMB_K),
}
"""For each assumption: its unit, its rule in words, and the test."""


def solve_gas(
    delta_t: ArrayLike,
    t_u: ArrayLike,
    delta_v: ArrayLike,
    path_length_pc: ArrayLike,
    *,
    area_pc2: ArrayLike = np.nan,
    p: ArrayLike = 1.0,
    f_n: ArrayLike = 1.0,
    t_c: ArrayLike = CMB_K,
    pressure: ArrayLike = 4000.0,
) -> Table:
    """Solve for the gas that makes a line. All arguments broadcast, and may be Quantities.

    Parameters
    ----------
    delta_t, t_u
        The line's depth, which is negative, and the unabsorbed brightness, in K.
    delta_v
        Its FWHM in km/s.
    path_length_pc, area_pc2
        The depth of the gas, and for a mass its area.
    p
        The share of the emission that lies behind the gas.
    f_n
        The atomic share of its particles.
    t_c
        The continuum behind it, in K.
    pressure
        P/k in K cm-3.

    Returns
    -------
    A row for each set of inputs. One with no solution has NaN, and the reason in ``gas_status``.

    Examples
    --------
    >>> round(float(solve_gas(-42, 104, 2.57, 0.59, t_c=5.8)["t_spin"][0]))
    41
    """
    given = (delta_t, "K"), (t_u, "K"), (delta_v, "km/s"), (path_length_pc, "pc"), (area_pc2, "pc2")
    assumed = (p, ""), (f_n, ""), (t_c, "K"), (pressure, "K cm-3")
    arrays = np.broadcast_arrays(*(np.atleast_1d(_value(each, unit)) for each, unit in given + assumed))
    delta_t, t_u, delta_v, length, area, p, f_n, t_c, pressure = (each.ravel() for each in arrays)
    checked = {"p": p, "f_n": f_n, "t_c": t_c, "pressure": pressure, "path_length": length, "delta_v": delta_v}
    check_assumptions(checked, len(delta_t))

    # With tau = depth_scale / T_s^2, the absorption weakens steadily as T_s rises, so there is one root.
    depth_scale, background = f_n * pressure * length * PC_CM / (COLUMN_PER_K_KMS * delta_v), t_c + p * t_u

    def too_deep(t_spin: np.ndarray) -> np.ndarray:
        return (t_spin - background) * -np.expm1(-depth_scale / t_spin**2) <= delta_t

    low, high = np.full(len(delta_t), CMB_K), np.maximum(background, CMB_K)
    status = np.where(too_deep(low), "ok", "no solution: the gas would be colder than 2.7 K")
    status = np.where(delta_t < 0, status, "no solution: no absorption")
    for _ in range(40):
        middle = (low + high) / 2
        low, high = np.where(too_deep(middle), (middle, high), (low, middle))
    t_spin = np.where(status == "ok", low, np.nan)
    density = f_n * pressure / t_spin
    column = density * length * PC_CM
    mass = column * area * PC_CM**2 * HYDROGEN_MSUN
    solved = {"t_spin": t_spin, "tau": depth_scale / t_spin**2, "column_density": column, "density": density}
    return SOLUTION.table(solved | {"path_length": length.copy(), "mass": mass, "gas_status": status})


def check_assumptions(assumed: dict[str, Any], rows: int) -> dict[str, Any]:
    """Each of the ``RULES``' values as a number for each row, or None if it is None."""
    values: dict[str, Any] = dict.fromkeys(assumed)
    for name, given in ((name, given) for name, given in assumed.items() if given is not None):
        unit, rule, is_sound = RULES[name]
        try:
            numbers = _value(given, unit)
            values[name] = np.broadcast_to(numbers, rows)
        except (TypeError, ValueError):
            raise HisaError(f"gas properties: give {name} in {unit or 'no unit'}, one for all or one a row") from None
        if not np.all(is_sound(numbers) & np.isfinite(numbers) | (np.isnan(numbers) & (name == "path_length"))):
            raise HisaError(f"gas properties: {name} must be {rule}")
    return values


def _value(given: ArrayLike, unit: str) -> np.ndarray:
    return units.Quantity(given, unit, dtype=float).value
