"""The absorption in a circle at a given velocity, whether or not a search found any there.

The mean spectrum of a ring round the circle, less that of the circle, is fitted by a Gaussian of the given centre and
width, on the same smooth baseline as a row's line (see ``lines``). The error is the scatter of the same measurement at
nearby places.
"""

from typing import NamedTuple

import numpy as np

from hisadask.measurement.lines import fixed_line_response, sample_velocities
from hisadask.measurement.spectra import SAMPLES
from hisadask.sampling import Sampling

GAP_BEAMS, RING_BEAMS = 1.5, 3.0
CONTROL_RINGS = ((1.0, 10), (1.5, 14))
"""The controls' distances, in units of the least at which their rings miss the circle, and their numbers."""
OFFSETS_KMS = (0.0, -1.5, -0.75, 0.75, 1.5)
"""HI and CO differ a little in velocity, so the limit is the greatest for these offsets."""
LEAST_COVER, MOST_HISA, LEAST_CONTROLS, POINTS_A_RADIUS = 0.5, 0.25, 5, 8


class Aperture(NamedTuple):
    """A circle's radius in arcmin, and its line's FWHM and offset from the middle sample in km/s."""

    radius_arcmin: float
    width_kms: float
    offset_kms: float


class ApertureLine(NamedTuple):
    """Depths are positive, in K. All are NaN where too little of the circle or its ring was observed."""

    depth: float
    error: float
    deepest: float
    """The greatest depth at any of the ``OFFSETS_KMS``."""
    background: float
    on: np.ndarray
    off: np.ndarray
    fitted: np.ndarray


class Pattern(NamedTuple):
    """Offsets (point, 2) in pixels: of the circle, of the ring, and of the controls' centres."""

    circle: np.ndarray
    ring: np.ndarray
    controls: np.ndarray

    @classmethod
    def of(cls, radius_arcmin: float, sampling: Sampling) -> "Pattern":
        """A large circle is sampled more thinly. One that is smaller than a pixel is that pixel."""
        pixel = np.array([sampling.pixel_y_arcmin, sampling.pixel_x_arcmin])
        inner = radius_arcmin + max(GAP_BEAMS * sampling.beam_arcmin, radius_arcmin / 4)
        outer = inner + max(RING_BEAMS * sampling.beam_arcmin, radius_arcmin / 2, 2 * pixel.max())
        spacing = np.maximum(1, radius_arcmin / POINTS_A_RADIUS / pixel).astype(int)
        reach = np.ceil(outer / pixel / spacing).astype(int)
        points = (np.argwhere(np.ones(2 * reach + 1)) - reach) * spacing
        apart = np.hypot(*(points * pixel).T)
        centres = []
        for factor, count in CONTROL_RINGS:
            turns = 2 * np.pi * np.arange(count) / count
            centres.append(factor * (radius_arcmin + outer) * np.column_stack([np.sin(turns), np.cos(turns)]) / pixel)
        ring = points[(apart >= inner) & (apart <= outer)]
        return cls(points[apart <= radius_arcmin], ring, np.rint(np.concatenate(centres)).astype(int))

    @property
    def reach(self) -> np.ndarray:
        """How many pixels are read to each side, along (y, x)."""
        return abs(self.controls).max(axis=0) + abs(self.ring).max(axis=0)

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The index of some offsets in a box that has the ``reach`` round the circle's centre."""
        y, x = np.moveaxis(points + self.reach, -1, 0)
        return y, x


def measure_aperture(
    spectra: np.ndarray, is_hisa: np.ndarray, pattern: Pattern, aperture: Aperture, step_kms: float
) -> ApertureLine:
    """From a box of ``spectra`` (sample, y, x) with the pattern's reach, and the map of found HISA at the line."""
    centres = np.concatenate([np.zeros((1, 2), int), pattern.controls])[:, None]
    circles, rings = pattern.at(centres + pattern.circle), pattern.at(centres + pattern.ring)
    is_clear = ~is_hisa[rings]
    is_clear[is_clear.mean(axis=1) < MOST_HISA] = True  # a ring that lies in HISA can only give a lower depth
    on = _mean(spectra[:, *circles], np.ones(circles[0].shape, bool), LEAST_COVER)
    off = _mean(spectra[:, *rings], is_clear, LEAST_COVER / 2)

    is_known = np.isfinite(off - on)[0]
    centres_kms = aperture.offset_kms + np.array(OFFSETS_KMS)
    is_near = abs(sample_velocities(step_kms) - aperture.offset_kms) <= max(aperture.width_kms / 2, step_kms / 2)
    if is_known.sum() < 8 or is_known[is_near].mean() < LEAST_COVER:
        return ApertureLine(np.nan, np.nan, np.nan, np.nan, on[0], off[0], np.full(SAMPLES, np.nan))
    response, lines, to_baseline = fixed_line_response(is_known, centres_kms, aperture.width_kms, step_kms)
    dips = np.where(is_known, off - on, 0)
    depths = np.nan_to_num(dips) @ response.T

    is_usable = np.isfinite(dips[1:]).all(axis=1)
    is_empty = is_usable & (is_hisa[circles].mean(axis=1)[1:] < MOST_HISA)
    controls = depths[1:][is_empty if is_empty.sum() >= 2 * LEAST_CONTROLS else is_usable]
    error = float(np.sqrt(np.mean(controls**2))) if len(controls) >= LEAST_CONTROLS else np.nan
    line = depths[0, 0] * lines[0]
    unabsorbed = off[0] - (dips[0] - line) @ to_baseline
    background = float(np.mean(unabsorbed[is_near & is_known]))
    return ApertureLine(
        float(depths[0, 0]), error, float(depths[0].max()), background, on[0], off[0], unabsorbed - line
    )


def _mean(values: np.ndarray, is_used: np.ndarray, least_cover: float) -> np.ndarray:
    """(place, sample) from (sample, place, point); NaN where too few of the points are observed."""
    is_counted = np.isfinite(values) & is_used
    count = is_counted.sum(axis=2)
    is_covered = (count > 0) & (count >= least_cover * is_used.sum(axis=1))
    return (np.where(is_counted, values, 0).sum(axis=2) / np.where(is_covered, count, np.nan)).T
