"""Properties of the absorbing gas, from

    delta_t = (T_s - T_C - p T_U) (1 - exp(-tau)),   N = 1.823e18 tau T_s delta_v,
    n T_s = f_n P / k,                               N = n x path length.

``p`` is the share of the emission that lies behind the gas, and ``f_n`` the atomic share of its particles.
"""

import numpy as np
from astropy import constants, units
from astropy.table import Column, Table
from numpy.typing import ArrayLike

from hisadask.errors import HisaError

COLUMN_PER_K_KMS = 1.823e18
CMB_K = 2.725
PC_CM = constants.pc.to_value("cm")
HYDROGEN_MSUN = ((constants.m_p + constants.m_e) / constants.M_sun).to_value("")
COLUMNS = {
    "t_spin": ("K", "Spin temperature"),
    "tau": ("", "Optical depth at the line's centre"),
    "column_density": ("cm-2", "HI column density"),
    "density": ("cm-3", "HI density"),
    "path_length": ("pc", "Length of the sight line through the gas"),
    "mass": ("solMass", "HI mass; NaN without an area"),
    "gas_status": ("", "ok, or why there is no solution"),
}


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
    for name, sound, rule in (
        ("p", (p > 0) & (p <= 1), "above 0 and at most 1"),
        ("f_n", (f_n > 0) & (f_n <= 1), "above 0 and at most 1"),
        ("t_c", t_c >= 0, "at least 0"),
        ("pressure", pressure > 0, "above 0"),
        ("the path length or distance", length > 0, "above 0"),
        ("delta_v", delta_v > 0, "above 0"),
    ):
        if not sound.all():
            raise HisaError(f"gas properties: {name} must be {rule}")

    # With tau = depth_scale / T_s^2, the absorption weakens steadily as T_s rises, so there is one root.
    depth_scale, background = f_n * pressure * length * PC_CM / (COLUMN_PER_K_KMS * delta_v), t_c + p * t_u

    def too_deep(t_spin: np.ndarray) -> np.ndarray:
        return (t_spin - background) * -np.expm1(-depth_scale / t_spin**2) <= delta_t

    low, high = np.full(len(delta_t), CMB_K), np.maximum(background, CMB_K)
    status = np.where(too_deep(low), "ok", "no solution: the gas would be colder than 2.7 K")
    status = np.where(delta_t < 0, status, "no solution: no absorption")
    for _ in range(50):
        middle = (low + high) / 2
        low, high = np.where(too_deep(middle), (middle, high), (low, middle))
    t_spin = np.where(status == "ok", low, np.nan)
    density = f_n * pressure / t_spin
    column = density * length * PC_CM
    values = (
        t_spin,
        depth_scale / t_spin**2,
        column,
        density,
        length,
        column * area * PC_CM**2 * HYDROGEN_MSUN,
        status,
    )
    return Table(
        [
            Column(each, name, unit=unit or None, description=meaning)
            for each, (name, (unit, meaning)) in zip(values, COLUMNS.items(), strict=True)
        ]
    )


def _value(given: ArrayLike, unit: str) -> np.ndarray:
    return units.Quantity(given, unit, dtype=float).value
