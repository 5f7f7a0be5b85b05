"""The 1-sigma errors of a feature's measurements.

Each is what the noise would give, times a factor for the error of T_U and of the outline, with a floor. Those two were
set on model clouds (``python -m workflows.check_errors``).
"""

import math

import numpy as np

from hisadask.features.lines import AREA_PER_FWHM2, CORRELATED_CHANNELS, Lines
from hisadask.features.statistics import Partial
from hisadask.sampling import FWHM_PER_SIGMA, Sampling

INTEGRAL = {"paper": (1.5, 0.12), "deep": (1.0, 0.22)}
"""The factor on the noise, and the floor as a share, for each method."""
POSITION, VELOCITY, LINE_FLOOR = (0.5, 0.06), (0.8, 0.085), 0.065
"""The same as shares of the rms radius and of the line's dispersion; and the floor of the fitted line."""


def errors_of(sums: Partial, lines: Lines, sampling: Sampling, method: str) -> dict[str, np.ndarray]:
    """The catalogue's columns of errors."""
    correlated_voxels = AREA_PER_FWHM2 * math.prod(sampling.pixels(sampling.beam_arcmin)) * CORRELATED_CHANNELS
    noise_k, voxels = sums["line_noise"] / sums["line_power_2"], sums["n_voxels"]
    noise_share = noise_k * np.sqrt(voxels * np.minimum(voxels, correlated_voxels)) / sums["depth"]
    factor, floor = INTEGRAL[method]
    radius_arcmin = np.sqrt(sums["area"] / (4 * np.pi))
    dispersion_kms = np.hypot(lines.fwhm / FWHM_PER_SIGMA, sampling.channel_kms / 2)
    return {
        "integrated_absorption_error": sums["depth_area"] * np.hypot(factor * noise_share, floor),
        "position_error": np.hypot(POSITION[0] * noise_share, POSITION[1]) * radius_arcmin,
        "velocity_error": np.hypot(VELOCITY[0] * noise_share, VELOCITY[1]) * dispersion_kms,
        "line_depth_error": np.hypot(lines.depth_error, LINE_FLOOR * lines.depth),
        "line_fwhm_error": np.hypot(lines.fwhm_error, LINE_FLOOR * lines.fwhm),
    }
