"""One step of the equations of an ideal gas along the first axis of a periodic box.

The scheme is MUSCL-Hancock with the HLLC solver (Toro, Riemann Solvers and Numerical Methods for Fluid Dynamics),
which keeps the sharp edge between warm and cold gas. The trick: 16 neighbouring columns of cells are swept at once.
"""

from typing import Any

import numpy as np

from hisadask.kernels.jit import inlined, kernel, subroutine
from hisadask.kernels.lanes import LANES, if_greater, load, root, store

GAMMA = 5 / 3
LEAST_DENSITY, LEAST_PRESSURE = 0.01, 1e-3
Cells = tuple[Any, Any, Any, Any, Any]
"""Density, velocity along the sweep, the two velocities across it, and pressure; or the fluxes that go with them."""


@kernel
def sweep(state: np.ndarray, step_per_cell: np.float32, out: np.ndarray) -> None:
    """U[i] -= (dt / dx) (F[i + 1/2] - F[i - 1/2]). Both arrays are ``Cells`` as (5, along, across, across)."""
    count, plane = state.shape[1], state.shape[2] * state.shape[3]
    for column in range(0, plane, LANES):
        before = here = after = upper_face = flux_in = _cells(state, column)
        for place in range(-3, count + 1):  # the first four turns only fill the values that are carried along
            before, here, after = here, after, _cells(state, (place + 1) % count * plane + column)
            lower_face, next_upper_face = _faces(before, here, after, step_per_cell)
            flux_out = _hllc_flux(upper_face, lower_face)
            if place > 0:
                at = (place - 1) * plane + column
                for value in _advanced(before, flux_in, flux_out, step_per_cell):
                    store(out, at, value)
                    at += count * plane
            upper_face, flux_in = next_upper_face, flux_out


@inlined
def _cells(state: np.ndarray, at: int) -> Cells:
    size = state.size // 5
    return (
        load(state, at, LANES),
        load(state, at + size, LANES),
        load(state, at + 2 * size, LANES),
        load(state, at + 3 * size, LANES),
        load(state, at + 4 * size, LANES),
    )


@inlined
def _at_least(value: Any, least: Any) -> Any:
    return if_greater(value, least, value, least)


@inlined
def _half_slope(before: Any, here: Any, after: Any) -> Any:
    """Half of van Leer's limited slope."""
    product = (here - before) * (after - here)
    return if_greater(product, 0, product / (after - before), 0)


@subroutine
def _faces(before: Cells, here: Cells, after: Cells, step: np.float32) -> tuple[Cells, Cells]:
    """The gas at a cell's lower and upper face, half a step later."""
    rho, u, v, w, p = here
    d_rho, d_u = _half_slope(before[0], rho, after[0]), _half_slope(before[1], u, after[1])
    d_v, d_w = _half_slope(before[2], v, after[2]), _half_slope(before[3], w, after[3])
    d_p = _half_slope(before[4], p, after[4])

    v, w = v - step * u * d_v, w - step * u * d_w
    rho, u, p = (
        rho - step * (u * d_rho + rho * d_u),
        u - step * (u * d_u + d_p / rho),
        p - step * (u * d_p + GAMMA * p * d_u),
    )
    lower = _at_least(rho - d_rho, LEAST_DENSITY), u - d_u, v - d_v, w - d_w, _at_least(p - d_p, LEAST_PRESSURE)
    upper = _at_least(rho + d_rho, LEAST_DENSITY), u + d_u, v + d_v, w + d_w, _at_least(p + d_p, LEAST_PRESSURE)
    return lower, upper


@subroutine
def _hllc_flux(left: Cells, right: Cells) -> Cells:
    """The fluxes of mass, the three momenta and energy through a face."""
    sound = root(GAMMA * _at_least(left[4] / left[0], right[4] / right[0]))
    slowest = if_greater(left[1], right[1], right[1], left[1]) - sound
    fastest = _at_least(left[1], right[1]) + sound
    swept_left, swept_right = left[0] * (slowest - left[1]), right[0] * (fastest - right[1])
    contact = (right[4] - left[4] + swept_left * left[1] - swept_right * right[1]) / (swept_left - swept_right)

    # The gas upwind of the contact, and the wave between them if that has not passed the face.
    rho, u = if_greater(contact, 0, left[0], right[0]), if_greater(contact, 0, left[1], right[1])
    v, w = if_greater(contact, 0, left[2], right[2]), if_greater(contact, 0, left[3], right[3])
    p, wave = if_greater(contact, 0, left[4], right[4]), if_greater(contact, 0, slowest, fastest)
    speed = if_greater(contact, 0, if_greater(wave, 0, 0, wave), _at_least(wave, 0))

    energy, swept = _energy((rho, u, v, w, p)), rho * (wave - u)
    star_rho = swept / (wave - contact)
    star_energy = star_rho * (energy / rho + (contact - u) * (contact + p / swept))
    mass = rho * u + speed * (star_rho - rho)
    momentum = rho * u * u + p + speed * (star_rho * contact - rho * u)
    return mass, momentum, mass * v, mass * w, (energy + p) * u + speed * (star_energy - energy)


@inlined
def _energy(cells: Cells) -> Any:
    rho, u, v, w, p = cells
    return p * (1 / (GAMMA - 1)) + 0.5 * rho * (u * u + v * v + w * w)


@subroutine
def _advanced(cells: Cells, flux_in: Cells, flux_out: Cells, step: np.float32) -> Cells:
    rho = _at_least(cells[0] + step * (flux_in[0] - flux_out[0]), LEAST_DENSITY)
    u = (cells[0] * cells[1] + step * (flux_in[1] - flux_out[1])) / rho
    v = (cells[0] * cells[2] + step * (flux_in[2] - flux_out[2])) / rho
    w = (cells[0] * cells[3] + step * (flux_in[3] - flux_out[3])) / rho
    heat = _energy(cells) + step * (flux_in[4] - flux_out[4]) - 0.5 * rho * (u * u + v * v + w * w)
    return rho, u, v, w, _at_least((GAMMA - 1) * heat, LEAST_PRESSURE)
