"""Model emission built from real line profiles: a table of spectra, or a row of any cube."""

import re
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from scipy import ndimage

from hisadask.config import InputConfig
from hisadask.errors import HisaError, warn
from hisadask.io.reading.cube import read_cube
from hisadask.io.reading.table_files import is_table_file, text_table
from hisadask.io.reading.user_tables import ColumnSpec, body_of, has_columns, number_in, read_columns
from hisadask.note_kinds import NoteKind
from hisadask.sampling import Sampling
from hisadask.validation.skies.fields import Turbulence
from hisadask.validation.skies.portable import blurred, exp

NEIGHBOURS, WANDER = 20, 50
"""Neighbouring spectra are averaged over this FWHM, to lower their own noise; a sky wanders this far among them."""
DRIFT_KMS, CONTRAST, FINE = 1.0, 0.05, 4
LEAST_POINTS, WIDEST_CHANNEL_KMS = 8, 20.0
COLUMNS = (
    ColumnSpec("name", ("source", "id", "spectrum", "object")),
    ColumnSpec("velocity", ("vlsr", "v_lsr", "vrad", "vel", "v"), "km/s", True, "km/s"),
    ColumnSpec("brightness", ("t_b", "tb", "t_mb", "t_a", "temperature", "t"), "K", True, "K"),
)


class Profiles(NamedTuple):
    """Spectra (spectrum, channel) in K at rising velocities. ``in_a_row`` if each lies beside the last on the sky."""

    velocity_kms: np.ndarray
    spectra: np.ndarray
    in_a_row: bool


def read_profiles(path: str, rng: np.random.Generator) -> Profiles:
    """A random row of a cube, or a table.

    A table has velocities in its first row and a spectrum in each further row, after its position; or it has
    columns of a name, a velocity and a brightness.
    """
    if is_table_file(path):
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
    table = text_table(path)
    rows = [start for start, row in enumerate(table.rows) if len(row.cells) >= 3 and not row.is_comment]
    if len(rows) < 2:
        raise HisaError(f"{path}: wanted a heading and rows, with three or more columns")
    heading = table.rows[rows[0]]
    if not has_columns(table, COLUMNS) and re.match(r"[-+.\d\N{MINUS SIGN}]", heading.cells[1]):
        lines = [heading, *body_of(table, rows[0], len(heading.cells))]
        numbers = np.array([[number_in(path, line.place, cell) for cell in line.cells[1:]] for line in lines])
        is_known = np.isfinite(numbers[0])
        return _in_kms(path, numbers[0, is_known]), numbers[1:, is_known], True

    if not has_columns(table, COLUMNS) and len(heading.cells) == 3 and heading.cells[1].lower().startswith("v"):
        # Three columns need no other names than their order gives them.
        cells = zip(heading.cells, COLUMNS, strict=True)
        heading.cells[:] = [
            cell if has_columns(table._replace(rows=[heading]), [each]) else each.key for cell, each in cells
        ]
    return *_spectra_by_name(path, read_columns(table, COLUMNS)), False


def _spectra_by_name(path: str, points: Table) -> tuple[np.ndarray, np.ndarray]:
    """On the velocities of the longest."""
    is_whole = np.isfinite(points["velocity"].data + points["brightness"].data)
    if not is_whole.all():
        first = points["place"][~is_whole][0]
        message = f"{path}: {np.sum(~is_whole)} rows, such as {first}, lack a number and are left out."
        warn(NoteKind.ROWS_LEFT_OUT, message)
    points, pairs = points[is_whole], []
    for name in dict.fromkeys(points["name"].tolist()):
        own = points[points["name"] == name]
        velocity, first = np.unique(own["velocity"].data, return_index=True)
        if len(velocity) < LEAST_POINTS:
            raise HisaError(
                f"{path}: {own['place'][0]}: the spectrum {name!r} has under {LEAST_POINTS} distinct velocities"
            )
        pairs.append((_in_kms(path, velocity), own["brightness"].data[first]))
    if not pairs:
        raise HisaError(f"{path}: no row has both a velocity and a brightness")
    velocity = max((velocity for velocity, _ in pairs), key=len)
    return velocity, np.array([np.interp(velocity, *pair) for pair in pairs])


def _in_kms(path: str, velocity: np.ndarray) -> np.ndarray:
    if len(velocity) > 1 and np.median(abs(np.diff(velocity))) > WIDEST_CHANNEL_KMS:
        raise HisaError(
            f"{path}: its velocities are over {WIDEST_CHANNEL_KMS:g} km/s apart; if in m/s, head them velocity_m_s"
        )
    return velocity
