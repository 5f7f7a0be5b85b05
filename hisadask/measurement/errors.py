"""The 1-sigma errors of a feature's measurements.

Those of a fitted line come from its controls (see ``lines``). Each of the others is what the noise would give, times a
factor for the error of T_U and of the outline, with a floor. Those two were set on model clouds
(``python -m workflows.checks.errors``).
"""

import math

import numpy as np

from hisadask.finder import FINDERS
from hisadask.measurement.lines import AREA_PER_FWHM2, CORRELATED_CHANNELS, Lines
from hisadask.measurement.statistics import Partial
from hisadask.sampling import FWHM_PER_SIGMA, Sampling

POSITION, VELOCITY = (0.5, 0.06), (0.8, 0.085)
"""The factor on the noise, and the floor, as shares of the rms radius and of the line's dispersion."""
FITTED_VELOCITY_FLOOR = 0.04


def errors_of(sums: Partial, lines: Lines, sampling: Sampling, method: str) -> dict[str, np.ndarray]:
    """The catalogue's columns of errors."""
    correlated_voxels = AREA_PER_FWHM2 * math.prod(sampling.pixels(sampling.beam_arcmin)) * CORRELATED_CHANNELS
    noise_k = sums["weighted_noise"] / sums["integral_2"]
    voxels = sums["n_voxels"]
    noise_share = noise_k * np.sqrt(voxels * np.minimum(voxels, correlated_voxels)) / sums["depth"]
    finder = FINDERS[method]
    integral_share = np.hypot(finder.integral_noise_factor * noise_share, finder.integral_error_floor)
    radius_arcmin = np.sqrt(sums["area"] / (4 * np.pi))
    dispersion_kms = np.hypot(lines.fwhm / FWHM_PER_SIGMA, sampling.channel_kms / 2)
    velocity_error = np.where(
        np.isnan(lines.centre_error),
        np.hypot(VELOCITY[0] * noise_share, VELOCITY[1]) * dispersion_kms,
        np.hypot(lines.centre_error, FITTED_VELOCITY_FLOOR * dispersion_kms),
    )
    return {
        "integrated_absorption_error": sums["depth_area"] * integral_share,
        "position_error": np.hypot(POSITION[0] * noise_share, POSITION[1]) * radius_arcmin,
        "velocity_error": velocity_error,
        "line_depth_error": lines.depth_error,
        "line_fwhm_error": lines.fwhm_error,
    }
