"""Rotation curves, and the distances at which they give a velocity."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from hisadask.errors import HisaError
from hisadask.io.reading.frames import SUN_IN_LSRK
from hisadask.io.reading.sky_axes import unit_vectors

RADII = np.geomspace(0.01, 6, 2000)
"""In units of R0."""
UNSET = math.nan


class Curve(NamedTuple):
    """A curve's source, and the constants that go with it."""

    source: str
    r0_kpc: float = 8.5
    theta0_kms: float = 220.0
    streaming_kms: float = 7.0
    sun_kms: tuple[float, float, float] = SUN_IN_LSRK


CURVES = {
    "flat": Curve("a flat rotation curve (the default constants are the IAU's: Kerr and Lynden-Bell 1986)"),
    "brand-blitz": Curve("the curve of Brand and Blitz 1993"),
    # Streaming is the usual 7 km/s together with the 7.5 km/s by which their young stars depart from the curve.
    "reid-2019": Curve("the curve and the solar motion of Reid et al. 2019", 8.15, 236.0, 10.0, (10.6, 10.7, 7.6)),
}


@dataclass(frozen=True)
class Rotation:
    """A rotation curve, the Sun's radius and speed, and the streaming motion that errors are taken from.

    A constant that is not given is the curve's own.

    >>> Rotation().r0_kpc, Rotation("reid-2019").r0_kpc
    (8.5, 8.15)
    """

    curve: Literal["flat", "brand-blitz", "reid-2019"] = "flat"
    r0_kpc: float = UNSET
    theta0_kms: float = UNSET
    streaming_kms: float = UNSET

    def __post_init__(self) -> None:
        if self.curve not in CURVES:
            raise HisaError(f"unknown rotation curve {self.curve!r}; choose from {', '.join(CURVES)}")
        for name in ("r0_kpc", "theta0_kms", "streaming_kms"):
            if getattr(self, name) is UNSET:
                object.__setattr__(self, name, getattr(CURVES[self.curve], name))
        if not (1 < self.r0_kpc < 30 and 50 < self.theta0_kms < 500 and 0 <= self.streaming_kms < 100):
            raise HisaError("a rotation curve needs r0_kpc of 1-30, theta0_kms of 50-500, and streaming_kms of 0-100")

    def __str__(self) -> str:
        return f"kinematic, by {self.in_words('the near side in the inner Galaxy')}"

    def in_words(self, side: str) -> str:
        """The curve and its constants, with what is said of the side."""
        return (
            f"{CURVES[self.curve].source}, with R0 = {self.r0_kpc:g} kpc and {self.theta0_kms:g} km/s; "
            f"{side}; errors from streaming of {self.streaming_kms:g} km/s"
        )

    def at_rest_kms(self, glon: np.ndarray, glat: np.ndarray) -> np.ndarray:
        """The LSR velocity of gas beside the Sun, which is not 0 if the curve has a solar motion of its own."""
        return unit_vectors(glon, glat) @ np.subtract(SUN_IN_LSRK, CURVES[self.curve].sun_kms)

    def distances_pc(self, glon: np.ndarray, glat: np.ndarray, velocity: np.ndarray) -> tuple[np.ndarray, ...]:
        """Near and far distance, from v = (Theta(R) R0 / R - Theta0) sin l cos b; and whether v is beyond the curve.

        Beyond the terminal velocity both are the tangent point's. What would lie behind the Sun is NaN.
        """
        sine, cosine, tilt = np.sin(np.radians(glon)), np.cos(np.radians(glon)), np.cos(np.radians(glat))
        with np.errstate(divide="ignore", invalid="ignore"):
            turning = 1 + (velocity - self.at_rest_kms(glon, glat)) / (self.theta0_kms * sine * tilt)
        radius = np.interp(turning, (self._speeds() / RADII)[::-1], RADII[::-1], np.nan)
        half_chord = np.sqrt(np.maximum(radius**2 - sine**2, 0))
        near, far = (np.where(cosine + side * half_chord > 0, cosine + side * half_chord, np.nan) for side in (-1, 1))
        scale = 1e3 * self.r0_kpc / tilt
        return np.where(np.isnan(near), far, near) * scale, far * scale, radius < abs(sine)

    def _speeds(self) -> np.ndarray:
        """At the ``RADII``, in units of Theta0."""
        if self.curve == "brand-blitz":
            return 1.00767 * RADII**0.0394 + 0.00712
        if self.curve == "reid-2019":
            return _universal_curve(RADII) / _universal_curve(np.ones(1))
        return np.ones_like(RADII)


def _universal_curve(radius: np.ndarray) -> np.ndarray:
    """The shape of that of Persic, Salucci and Stel 1996, with a2 = 0.96 and a3 = 1.62 (Reid et al.'s fit A5)."""
    x, luminosity = radius / 0.96, (1.62 / 1.5) ** 5
    disk = (0.72 + 0.44 * math.log10(luminosity)) * 1.97 * x**1.22 / (x**2 + 0.78**2) ** 1.43
    halo = 1.6 * math.exp(-0.4 * luminosity) * x**2 / (x**2 + 1.62**2)
    return np.sqrt(disk + halo)
