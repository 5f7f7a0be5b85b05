"""A small seeded simulation of stirred, cooling hydrogen, which parts into warm gas and thin cold filaments.

Heating and cooling are those of Koyama and Inutsuka 2002. Lengths are in pc and speeds in km/s, so the unit of time
is 0.98 Myr. There is no gravity and no magnetic field.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from hisadask.kernels.jit import kernel
from hisadask.validation.skies.hydrodynamics import GAMMA, sweep
from hisadask.validation.skies.portable import exp

KMS2_PER_K = 0.008254 / 1.27
"""Pressure over density, for each kelvin, of atomic gas with its helium."""
HEATING_K = 2e-26 * 3.086e13 * (GAMMA - 1) / 1.381e-16
"""The rise of temperature in one unit of time, without cooling."""
COLDEST_K, HOTTEST_K, TABLE_STEPS_PER_ROOT_K = 15.0, 20_000.0, 40
COURANT, STEPS_PER_STIR, STIRRING_TIME = 0.8, 6, 2.0
SNAPSHOT_TIMES = (8.0, 9.5, 11.0, 12.5)


class Box(NamedTuple):
    """Gas on a grid of cubic cells (z, y, x)."""

    density_cm3: np.ndarray
    velocity_kms: np.ndarray
    """(component, z, y, x), with the components along z, y and x; or only the first of them."""
    temperature_k: np.ndarray
    cell_pc: float


@dataclass(frozen=True)
class Run:
    """The recipe of a simulation. ``cells`` along each side is a multiple of 4."""

    seed: tuple[int, ...]
    cells: int = 64
    cell_pc: float = 0.6
    density_cm3: float = 2.0
    stirring_kms: float = 3.0
    """The rms velocity of the mass along each axis, which the stirring keeps up."""


@lru_cache(2)
def simulate(run: Run) -> tuple[Box, ...]:
    """The gas at each of the ``SNAPSHOT_TIMES``."""
    rng, cooling = np.random.default_rng(run.seed), _cooling_table()
    state = np.empty((5, *[run.cells] * 3), np.float32)
    state[0], state[4] = run.density_cm3, run.density_cm3 * KMS2_PER_K * 3000
    state[1:4] = run.stirring_kms * _eddies(rng, run.cells)

    boxes: list[Box] = []
    time = eddies_end = 0.0
    while len(boxes) < len(SNAPSHOT_TIMES):
        if time >= eddies_end:
            eddies, eddies_end = _eddies(rng, run.cells), time + STIRRING_TIME
        signal_kms = abs(state[1:4]).max(axis=0) + np.sqrt(np.float32(GAMMA) * state[4] / state[0])
        step = COURANT * run.cell_pc / float(signal_kms.max())
        _stir(state, eddies, run.stirring_kms, STEPS_PER_STIR * step)
        for _ in range(STEPS_PER_STIR):
            _flow(state, np.float32(step / run.cell_pc))
            _heat_and_cool(state[0].ravel(), state[4].ravel(), cooling, step)
        time += STEPS_PER_STIR * step
        if time >= SNAPSHOT_TIMES[len(boxes)]:
            temperature_k = state[4] / (state[0] * np.float32(KMS2_PER_K))
            boxes.append(Box(state[0].copy(), state[1:4].copy(), temperature_k, run.cell_pc))
    return tuple(boxes)


def _flow(state: np.ndarray, step_per_cell: np.float32) -> None:
    """Sweep along each axis, turning the box so that it comes first. Three turns bring the box back."""
    swept = np.empty_like(state)
    for _ in range(3):
        sweep(state, step_per_cell, swept)
        for place, turned in enumerate((0, 2, 3, 1, 4)):
            # In one move, the copy would miss the cache at every cell.
            state[place] = swept[turned].swapaxes(0, 1).copy().swapaxes(1, 2)


def _eddies(rng: np.random.Generator, cells: int) -> np.ndarray:
    """A flow (component, z, y, x) of unit rms without divergence, from waves that fit the box once or twice."""
    sines = np.array([math.sin(2 * math.pi * cell / cells) for cell in range(cells)], np.float32)
    z, y, x = np.ogrid[:cells, :cells, :cells]
    flow = np.zeros((3, cells, cells, cells), np.float32)
    for wave in product(range(-2, 3), repeat=3):
        squared = wave[0] ** 2 + wave[1] ** 2 + wave[2] ** 2
        if wave > (0, 0, 0) and squared <= 4:
            direction = (np.cross(wave, rng.normal(size=3)) / squared).astype(np.float32)
            phase = wave[0] * z + wave[1] * y + wave[2] * x + rng.integers(cells)
            flow += direction[:, None, None, None] * sines[phase % cells]
    return flow / np.float32(np.sqrt(np.square(flow).mean(dtype=float)))


def _stir(state: np.ndarray, eddies: np.ndarray, wanted_kms: float, duration: float) -> None:
    """Push the gas along the eddies, the harder the more its speed falls short, and keep its centre at rest."""
    weight = state[0] / np.float32(state[0].mean(dtype=float))
    for velocity in state[1:4]:
        velocity -= np.float32((weight * velocity).mean(dtype=float))
    speed_kms = math.sqrt((weight * np.square(state[1:4])).mean(dtype=float))
    state[1:4] += np.float32(4 * duration * max(0.0, 1.1 * wanted_kms - speed_kms)) * eddies


def _cooling_table() -> np.ndarray:
    """(step of sqrt(T), 2): the cooling over the heating at 1 atom a cm3, and its rise for each kelvin."""
    root_k = (np.arange(math.ceil(math.sqrt(HOTTEST_K)) * TABLE_STEPS_PER_ROOT_K) + 0.5) / TABLE_STEPS_PER_ROOT_K
    kelvin = root_k**2
    cooling = 1e7 * exp(-114_800 / (kelvin + 1000)) + 0.014 * root_k * exp(-92 / kelvin)
    return np.column_stack([cooling, np.gradient(cooling, kelvin)])


@kernel
def _heat_and_cool(density: np.ndarray, pressure: np.ndarray, cooling: np.ndarray, step: float) -> None:
    """dT/dt = heating (1 - n cooling(T)), by one implicit step, since dense gas cools faster than it moves."""
    heat_k = HEATING_K * step
    for cell in range(len(density)):
        kelvin = min(max(pressure[cell] / (density[cell] * KMS2_PER_K), COLDEST_K), HOTTEST_K)
        row = np.uint64(math.sqrt(kelvin) * TABLE_STEPS_PER_ROOT_K)
        kelvin += heat_k * (1 - density[cell] * cooling[row, 0]) / (1 + heat_k * density[cell] * cooling[row, 1])
        pressure[cell] = density[cell] * KMS2_PER_K * max(kelvin, COLDEST_K)
