"""The outline of a cloud round its centre: an ellipse, or any footprint. Offsets are Galactic, in arcmin."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from hisadask.sampling import FWHM_PER_SIGMA


@dataclass(frozen=True)
class Footprint:
    """An image (north, east) of what lies inside, whose middle pixel is the centre."""

    is_inside: np.ndarray
    step_arcmin: float

    def holds(self, north: np.ndarray, east: np.ndarray) -> np.ndarray:
        """Whether some offsets lie inside."""
        middle = (np.array(self.is_inside.shape) - 1) / 2
        pixels = [north / self.step_arcmin + middle[0], east / self.step_arcmin + middle[1]]
        return ndimage.map_coordinates(self.is_inside, pixels, order=0, mode="grid-constant")


@dataclass(frozen=True)
class Outline:
    """An ellipse by its whole axes, which are a cloud's FWHMs. For a footprint, it has the same area and direction."""

    major_arcmin: float
    minor_arcmin: float
    angle_deg: float = 0.0
    """Of the major axis, from north through growing longitude."""
    footprint: Footprint | None = None

    @classmethod
    def of_axes(cls, along_arcmin: float, across_arcmin: float, angle_deg: float) -> "Outline":
        """Either may be the longer. The angle is that of the first."""
        if along_arcmin < across_arcmin:
            return cls(across_arcmin, along_arcmin, (angle_deg + 90) % 180)
        return cls(along_arcmin, across_arcmin, angle_deg % 180)

    @classmethod
    def of_moments(cls, covariance: np.ndarray) -> "Outline":
        """The FWHMs of a Gaussian with these second moments along (north, east).

        >>> round(Outline.of_moments(np.diag([1.0, 4.0])).angle_deg)
        90
        """
        (minor, major), axes = np.linalg.eigh(covariance)
        angle_deg = math.degrees(math.atan2(axes[1, 1], axes[0, 1])) % 180
        return cls(FWHM_PER_SIGMA * math.sqrt(major), FWHM_PER_SIGMA * math.sqrt(minor), angle_deg)

    @classmethod
    def of_footprint(cls, footprint: Footprint) -> "Outline":
        """With the ellipse that stands for it."""
        pixels = np.argwhere(footprint.is_inside)
        shape = cls.of_moments(np.cov(pixels.T, bias=True) + np.eye(2) / 12)
        radius_arcmin = footprint.step_arcmin * math.sqrt(len(pixels) / math.pi)
        return replace(shape.scaled(radius_arcmin / shape.radius_arcmin), footprint=footprint)

    @property
    def radius_arcmin(self) -> float:
        """That of a circle of the same area."""
        return math.sqrt(self.major_arcmin * self.minor_arcmin) / 2

    @property
    def moments(self) -> np.ndarray:
        """The inverse of ``of_moments``."""
        angle = math.radians(self.angle_deg)
        axes = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
        return axes @ np.diag([self.major_arcmin**2, self.minor_arcmin**2]) @ axes.T / FWHM_PER_SIGMA**2

    def reach_arcmin(self, radii: float) -> float:
        """How far from the centre a place at so many ``radii`` may lie."""
        if self.footprint is None:
            return radii * self.major_arcmin / 2
        return max(self.footprint.is_inside.shape) * self.footprint.step_arcmin / 2 + (radii - 1) * self.radius_arcmin

    def scaled(self, factor: float) -> "Outline":
        """Its ellipse, so many times as wide."""
        return Outline(factor * self.major_arcmin, factor * self.minor_arcmin, self.angle_deg)

    def in_beam(self, beam_arcmin: float) -> "Outline":
        """As a telescope sees it."""
        major, minor = math.hypot(self.major_arcmin, beam_arcmin), math.hypot(self.minor_arcmin, beam_arcmin)
        return replace(self, major_arcmin=major, minor_arcmin=minor)

    def elliptical_radii(self, north: np.ndarray, east: np.ndarray) -> np.ndarray:
        """At any offsets: 1 on the ellipse."""
        angle = math.radians(self.angle_deg)
        along = north * math.cos(angle) + east * math.sin(angle)
        across = east * math.cos(angle) - north * math.sin(angle)
        return np.sqrt((along * (2 / self.major_arcmin)) ** 2 + (across * (2 / self.minor_arcmin)) ** 2)

    def radii(self, north: np.ndarray, east: np.ndarray) -> np.ndarray:
        """On a map of offsets: 1 on the outline. Whatever its shape, a radius of r encloses r**2 times its area."""
        is_inside = np.zeros(0, bool) if self.footprint is None else self.footprint.holds(north, east)
        if is_inside.sum() < 4:  # a footprint that the map does not resolve has no shape
            return self.elliptical_radii(north, east)
        beyond = ndimage.distance_transform_edt(~is_inside) - ndimage.distance_transform_edt(is_inside)
        order = np.lexsort((ndimage.uniform_filter(beyond, 3).ravel(), ~is_inside.ravel()))
        enclosed = np.empty(is_inside.size)
        enclosed[order] = np.arange(is_inside.size) + 0.5
        return np.sqrt(enclosed / is_inside.sum()).reshape(is_inside.shape)
