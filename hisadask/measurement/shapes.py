"""Each feature's size, elongation and velocity gradient, from the second moments of its absorption on the sphere."""

import numpy as np

from hisadask.measurement.statistics import AXES, Partial
from hisadask.sampling import FWHM_PER_SIGMA

ARCMIN_PER_RADIAN = 60 * 180 / np.pi
ROUNDING = 1e-5
"""A gradient or an elongation under this is rounding error, and must not give a direction."""


def shapes_of(sums: Partial, pixel_arcmin2: float) -> dict[str, np.ndarray]:
    """The catalogue's columns. Angles run from Galactic north through growing longitude."""
    depth = sums["depth"]
    mean = np.column_stack([sums[f"depth_{axis}"] / depth for axis in AXES])
    products = [[sums[f"depth_{min(one, other)}_{max(one, other)}"] / depth for one in AXES] for other in AXES]
    spread = np.moveaxis(np.array(products), -1, 0) - mean[:, :, None] * mean[:, None, :]
    drift = np.column_stack([sums[f"depth_velocity_{axis}"] / depth for axis in AXES])
    drift -= mean * (sums["depth_velocity"] / depth)[:, None]

    east = np.column_stack([-mean[:, 1], mean[:, 0], np.zeros(len(mean))])
    plane = np.stack([np.cross(mean, east), east], axis=1)
    plane *= ARCMIN_PER_RADIAN / np.maximum(np.linalg.norm(plane, axis=2, keepdims=True), 1e-12)
    covariance = plane @ spread @ plane.swapaxes(1, 2) + pixel_arcmin2 / 12 * np.eye(2)
    variances, axes = np.linalg.eigh(covariance)
    minor, major = variances.T
    long_axis = np.where((major / minor > 1 + ROUNDING)[:, None], axes[:, :, 1], (1, 0))
    gradient = np.linalg.solve(covariance, plane @ drift[..., None])[..., 0]
    northward, eastward = np.where(abs(gradient) > ROUNDING, gradient, 0).T
    return {
        "size": FWHM_PER_SIGMA * (major * minor) ** 0.25,
        "elongation": np.sqrt(major / minor),
        "position_angle": np.degrees(np.arctan2(long_axis[:, 1], long_axis[:, 0])).round(3) % 180,
        "velocity_gradient": np.hypot(northward, eastward),
        "gradient_angle": np.degrees(np.arctan2(eastward, northward)).round(3) % 360,
    }
