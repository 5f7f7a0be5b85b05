"""Each feature's size, elongation and velocity gradient, from the second moments of its absorption on the sphere."""

import numpy as np

from hisadask.features.statistics import AXES, Partial
from hisadask.sampling import FWHM_PER_SIGMA

ARCMIN_PER_RADIAN = 60 * 180 / np.pi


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
    (minor, major), axes = (each.T for each in np.linalg.eigh(covariance))
    northward, eastward = np.linalg.solve(covariance, plane @ drift[..., None])[..., 0].T
    return {
        "size": FWHM_PER_SIGMA * (major * minor) ** 0.25,
        "elongation": np.sqrt(major / minor),
        "position_angle": np.degrees(np.arctan2(axes[1, 1], axes[1, 0])).round(3) % 180,
        "velocity_gradient": np.hypot(northward, eastward),
        "gradient_angle": np.degrees(np.arctan2(eastward, northward)).round(3) % 360,
    }
