"""Distances: one for all, from a table by name, or kinematic."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any, Literal

import numpy as np
from astropy import units
from astropy.table import Column, Table

from hisadask.config import read_rows, read_text
from hisadask.errors import HisaError, HisaWarning

CURVES = {
    "flat": "a flat rotation curve (the default constants are the IAU's: Kerr and Lynden-Bell 1986)",
    "brand-blitz": "the curve of Brand and Blitz 1993",
}
BLIND_DEG = 15.0
"""Nearer than this to l = 0 or 180, velocity says little about distance."""
PERSEUS_GLON, PERSEUS_KMS = (90.0, 150.0), (-65.0, -25.0)
"""Here streaming makes kinematic distances up to about twice the true ones."""
RADII = np.geomspace(0.01, 6, 2000)
"""In units of R0."""


@dataclass(frozen=True)
class Rotation:
    """A rotation curve, the Sun's radius and speed, and the streaming motion that errors are taken from."""

    curve: Literal["flat", "brand-blitz"] = "flat"
    r0_kpc: float = 8.5
    theta0_kms: float = 220.0
    streaming_kms: float = 7.0

    def __post_init__(self) -> None:
        if self.curve not in CURVES:
            raise HisaError(f"unknown rotation curve {self.curve!r}; choose from {', '.join(CURVES)}")
        if not (1 < self.r0_kpc < 30 and 50 < self.theta0_kms < 500 and 0 <= self.streaming_kms < 100):
            raise HisaError("a rotation curve needs r0_kpc of 1-30, theta0_kms of 50-500, and streaming_kms of 0-100")

    def __str__(self) -> str:
        return (
            f"kinematic, by {CURVES[self.curve]}, with R0 = {self.r0_kpc:g} kpc and {self.theta0_kms:g} km/s; "
            f"the near side in the inner Galaxy; errors from streaming of {self.streaming_kms:g} km/s"
        )

    def distances_pc(self, glon: np.ndarray, glat: np.ndarray, velocity: np.ndarray) -> tuple[np.ndarray, ...]:
        """Near and far distance, from v = (Theta(R) R0 / R - Theta0) sin l cos b; and whether v is beyond the curve.

        Beyond the terminal velocity both are the tangent point's. What would lie behind the Sun is NaN.
        """
        sine, cosine, tilt = np.sin(np.radians(glon)), np.cos(np.radians(glon)), np.cos(np.radians(glat))
        speed = 1.00767 * RADII**0.0394 + 0.00712 if self.curve == "brand-blitz" else np.ones_like(RADII)
        with np.errstate(divide="ignore", invalid="ignore"):
            radius = np.interp(
                1 + velocity / (self.theta0_kms * sine * tilt), (speed / RADII)[::-1], RADII[::-1], np.nan
            )
        half_chord = np.sqrt(np.maximum(radius**2 - sine**2, 0))
        near, far = (np.where(cosine + side * half_chord > 0, cosine + side * half_chord, np.nan) for side in (-1, 1))
        scale = 1e3 * self.r0_kpc / tilt
        return np.where(np.isnan(near), far, near) * scale, far * scale, radius < abs(sine)


def kinematic_distances(catalog: Table, rotation: Rotation | None = None) -> Table:
    """Distances from the velocities, for any table with ``glon``, ``glat`` and an LSR ``velocity``.

    In the inner Galaxy the near side is taken, since self-absorption needs bright gas behind it.

    Parameters
    ----------
    catalog
        Positions in degrees, and velocities in km/s.
    rotation
        The curve and its constants; by default flat, with 8.5 kpc and 220 km/s.

    Returns
    -------
    ``distance``, ``distance_error`` and ``distance_far`` in pc, and ``distance_flag``, which is ``ok`` or says why
    the method fails there.

    Examples
    --------
    >>> cloud = Table({"glon": [30.0], "glat": [0.0], "velocity": [50.0]})
    >>> round(float(kinematic_distances(cloud)["distance"][0]), -2)
    3400.0
    """
    rotation, frame = rotation or Rotation(), catalog.meta.get("velocity_frame", "LSRK")
    if frame == "unknown":
        warnings.warn(
            "The cube names no velocity frame; kinematic distances take it as the LSR.", HisaWarning, stacklevel=2
        )
    elif frame not in ("LSRK", "LSRD"):
        raise HisaError(f"kinematic distances need LSR velocities, and these are in the {frame} frame")
    glon, glat, velocity = (np.asarray(catalog[name], float) for name in ("glon", "glat", "velocity"))
    near, far, is_beyond = rotation.distances_pc(glon, glat, velocity)
    moved = [rotation.distances_pc(glon, glat, velocity + side * rotation.streaming_kms)[0] for side in (-1, 1)]

    # A shifted velocity may put the cloud at the Sun, or across the solar circle on the far side.
    shifts = [np.where(abs(other - near) < np.maximum(near, 3e3), abs(other - near), near) for other in moved]
    at_tangent = abs(rotation.distances_pc(glon, glat, velocity - np.sign(velocity) * rotation.streaming_kms)[0] - near)
    error = np.where(is_beyond, np.fmax(at_tangent, 0.15 * near), np.mean(shifts, axis=0))

    in_perseus = (
        (glon > PERSEUS_GLON[0]) & (glon < PERSEUS_GLON[1]) & (velocity > PERSEUS_KMS[0]) & (velocity < PERSEUS_KMS[1])
    )
    faults = {
        "near l = 0 or 180": abs((glon + 90) % 180 - 90) < BLIND_DEG,
        "forbidden velocity": np.isnan(near) | (is_beyond & (at_tangent == 0)),
        "tangent point": is_beyond,
        "local velocity": abs(velocity) < rotation.streaming_kms,
        "Perseus arm: too far": in_perseus,
    }
    flag = np.select(list(faults.values()), list(faults), "ok")
    return _table(near, error, flag, str(rotation), far)


def distances_of(catalog: Table, given: Any, rotation: Rotation | None = None) -> Table:
    """The distance columns for ``"kinematic"``, a file, a mapping by name, or one number or one a row, in pc."""
    if isinstance(given, str) and given == "kinematic":
        return kinematic_distances(catalog, rotation)
    if isinstance(given, str | PathLike | Mapping):
        by_name = (
            {name: (_pc(each), np.nan) for name, each in given.items()}
            if isinstance(given, Mapping)
            else read_distances(given)
        )
        rows = [
            by_name.get(name, by_name.get(name.partition(" ")[2], (np.nan, np.nan)))
            for name in catalog["name"].tolist()
        ]
        distance, error = np.array(rows, float).reshape(-1, 2).T
        if len(catalog) and np.isnan(distance).all():
            raise HisaError(f"none of the {len(by_name)} names with a distance is in the catalogue")
        if lacking := int(np.isnan(distance).sum()):
            first = catalog["name"][np.isnan(distance)][0]
            warnings.warn(
                f"{lacking} features, such as {first}, have no distance by name, and so no gas.",
                HisaWarning,
                stacklevel=3,
            )
        described = "by name"
    else:
        distance, error = np.broadcast_to(_pc(given), len(catalog)), np.full(len(catalog), np.nan)
        described = f"{_pc(given):g} pc for all" if np.ndim(given) == 0 else "by row"
    if (distance <= 0).any() or np.isinf(distance).any():
        raise HisaError("gas properties: the distance must be above 0")
    return _table(distance, error, np.where(np.isnan(distance), "not given", "ok"), described)


def read_distances(path: str | PathLike[str]) -> dict[str, tuple[float, float]]:
    """Distance and error in pc by name, from ECSV with units or from CSV.

    The columns are ``name``, ``distance_pc`` or ``distance_kpc``, and perhaps ``distance_error``, in the same unit.
    """
    if (text := read_text(path)).startswith("# %ECSV"):
        table = Table.read(text, format="ascii.ecsv")
        heading = [f"{name}_{table[name].unit}" if name == "distance" else name for name in table.colnames]
        rows = list(enumerate(([str(cell).replace("--", "") for cell in row] for row in table), 1))
    else:
        (_, heading), *rows = read_rows(path) or [(0, [])]
    heading = ["_".join(name.lower().replace("(", " ").replace(")", " ").split()) for name in heading]
    column = next((name for name in ("distance_pc", "distance_kpc") if name in heading), None)
    if "name" not in heading or column is None:
        raise HisaError(f"{path}: wanted the columns name, and distance_pc or distance_kpc; found {', '.join(heading)}")

    by_name, scale = dict[str, tuple[float, float]](), 1e3 if column == "distance_kpc" else 1.0
    for line, cells in rows:
        row = dict(zip(heading, map(str.strip, cells), strict=False))
        try:
            distance, error = (scale * float(row.get(key) or "nan") for key in (column, "distance_error"))
        except ValueError as fault:
            raise HisaError(f"{path}: line {line}: {fault}; write plain numbers, with a decimal point") from None
        if (
            len(cells) > len(heading)
            or (name := " ".join(row.get("name", "").replace("\N{MINUS SIGN}", "-").split())) in by_name
        ):
            raise HisaError(f"{path}: line {line} has more cells than the heading, or a name that is there already")
        by_name[name] = distance, error
    return by_name


def _pc(given: Any) -> Any:
    return units.Quantity(given, "pc", dtype=float).value


def _table(distance: np.ndarray, error: np.ndarray, flag: np.ndarray, how: str, far: np.ndarray | None = None) -> Table:
    table = Table(meta={"distances": how})
    table["distance"] = Column(distance, unit="pc", description="Distance")
    table["distance_error"] = Column(error, unit="pc", description="Its error; NaN if none was given")
    if far is not None:
        table["distance_far"] = Column(
            far, unit="pc", description="The far kinematic distance; the same outside the solar circle"
        )
    table["distance_flag"] = Column(flag, description="ok, or why the distance is in doubt")
    return table
