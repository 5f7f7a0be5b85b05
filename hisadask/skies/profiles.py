"""Model emission built from real line profiles: a table of spectra, or a row of any cube."""

import re
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hisadask.config import InputConfig, read_rows
from hisadask.errors import HisaError
from hisadask.reading.cube import read_cube
from hisadask.sampling import Sampling
from hisadask.skies.fields import Turbulence
from hisadask.skies.portable import blurred, exp

NEIGHBOURS, WANDER = 20, 50
"""Neighbouring spectra are averaged over this FWHM, to lower their own noise; a sky wanders this far among them."""
DRIFT_KMS, CONTRAST, FINE = 1.0, 0.05, 4


class Profiles(NamedTuple):
    """Spectra (spectrum, channel) in K at rising velocities. ``in_a_row`` if each lies beside the last on the sky."""

    velocity_kms: np.ndarray
    spectra: np.ndarray
    in_a_row: bool


def read_profiles(path: str, rng: np.random.Generator) -> Profiles:
    """A random row of a cube, or a CSV table.

    A table has velocities in its first row and a spectrum in each further row, after its position; or it has
    columns of a name, a velocity and a brightness.
    """
    if re.search(r"\.(csv|tsv|txt)$", path, re.IGNORECASE):
        velocity, spectra, in_a_row = _read_table(path)
    else:
        cube = read_cube(path, InputConfig())
        nv, ny, nx = cube.grid.shape
        row = int(rng.integers(ny // 4, ny - ny // 4))
        velocity, in_a_row = cube.grid.velocity, True
        spectra = cube.planes.within(slice(row, row + 1), slice(0, nx)).read(0, nv)[:, 0].T

    order = np.argsort(velocity)
    velocity, spectra = velocity[order], spectra[:, order]
    filled = [
        np.interp(velocity, velocity[known], line[known]) for line in spectra if (known := np.isfinite(line)).sum() > 7
    ]
    if not filled or not np.max(filled) > 0 or not np.diff(velocity).all():
        raise HisaError(f"{path}: no spectrum has emission and 8 or more distinct velocities")
    return Profiles(velocity, np.array(filled), in_a_row and len(filled) > NEIGHBOURS)


class ProfileEmission:
    """One of the brighter profiles, which drifts in velocity and height across the map, and turns into its neighbours.

    It is brightened, where need be, to peak at ``least_peak_k``.
    """

    def __init__(
        self, rng: np.random.Generator, path: str, shape: tuple[int, int, int], sampling: Sampling, least_peak_k: float
    ) -> None:
        velocity, spectra, in_a_row = read_profiles(path, rng)
        if in_a_row:
            spectra = blurred(spectra, (NEIGHBOURS, 0))
        peaks_k = spectra.max(axis=1)
        chosen = int(rng.choice(np.flatnonzero(peaks_k >= np.median(peaks_k))))
        middle_kms = np.average(velocity, weights=np.float_power(np.maximum(spectra[chosen], 0), 3))

        # On a finer grid in the model's direction, at no better than its resolution.
        finest = sampling.channel_kms / FINE
        grid = np.arange(velocity[-1], velocity[0], -finest)
        spectra = np.array([np.interp(grid, velocity, line) for line in spectra])
        blur = np.sqrt(max(1e-6, sampling.channel_kms**2 - np.median(np.diff(velocity)) ** 2)) / finest
        self._spectra = blurred(spectra, (0, blur)).astype(np.float32)

        field = Turbulence(shape[1:], sampling, -4.0, 100.0)
        drift = FINE * sampling.channels(DRIFT_KMS) * field.draw(rng)
        self._first = (velocity[-1] - middle_kms) / finest - FINE * shape[0] / 2 + drift
        self._which = chosen + WANDER * in_a_row * field.draw(rng)
        self._gain = np.float32(max(1.0, least_peak_k / peaks_k[chosen])) * exp(CONTRAST * field.draw(rng))

    def channel(self, k: int) -> np.ndarray:
        """Brightness in K."""
        along = np.clip(self._first + FINE * k, 0, self._spectra.shape[1] - 1)
        return self._gain * ndimage.map_coordinates(self._spectra, [self._which, along], order=1, mode="mirror")


def _read_table(path: str) -> tuple[np.ndarray, np.ndarray, bool]:
    rows = read_rows(path)
    if len(rows) < 2 or len(rows[0][1]) < 3:
        raise HisaError(f"{path}: wanted a heading and rows, with three or more columns split by commas")

    def numbers(place: int, cells: list[str], count: int) -> list[float]:
        try:
            return [float(cell.strip() or "nan") for cell in (cells + [""] * count)[:count]]
        except ValueError as error:
            raise HisaError(f"{path}: line {place}: {error}; write plain numbers, with a decimal point") from None

    (place, heading), body = rows[0], rows[1:]
    if any(len(cells) > len(heading) for _, cells in body):
        raise HisaError(f"{path}: a row has more cells than the heading on line {place}")
    if re.match(r"[-+.\d]", heading[1].strip()):
        count = len(heading) - 1
        spectra = [numbers(place, cells, count + 1)[1:] for place, cells in body]
        return np.array(numbers(place, heading[1:], count)), np.array(spectra), True
    if not heading[1].strip().lower().startswith("v"):
        raise HisaError(f"{path}: the second column must be the velocity, and is headed {heading[1]!r}")

    by_name: dict[str, list[list[float]]] = {}
    for place, cells in body:
        by_name.setdefault(cells[0].strip(), []).append(numbers(place, cells[1:], 2))
    pairs = [np.array(sorted(points)).T for points in by_name.values()]
    velocity = max(pairs, key=np.size)[0]
    return velocity, np.array([np.interp(velocity, *points) for points in pairs]), False
