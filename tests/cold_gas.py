"""Layers of cold gas of known optical depth before flat emission, as a telescope would see them."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tests.helpers import run_here, write_fits

SHAPE, CHANNEL_KMS, PIXEL_ARCMIN, SPIN_K, EMISSION_K = (48, 100, 100), 0.82446, 0.3, 40.0, 112.0
Y, X = np.indices(SHAPE[1:])


class Layer(NamedTuple):
    tau: np.ndarray
    centre_kms: np.ndarray | float = 0.0
    fwhm_kms: float = 2.5


def disk(radius_arcmin, y=50, x=50):
    return 1.0 * (np.hypot(Y - y, X - x) * PIXEL_ARCMIN < radius_arcmin)


def true_mass(layer, distance_pc):
    column = 1.823e18 * SPIN_K * 1.0645 * layer.fwhm_kms * layer.tau.sum()
    return column * (distance_pc * np.radians(PIXEL_ARCMIN / 60)) ** 2 * 8.01e-21


def cube_of(*layers, behind_k=2.725, response_kms=0.0, seed=0):
    """Velocities rise with the channel number, from the middle of the band."""
    velocity = ((np.arange(5 * SHAPE[0]) - 2) / 5 - SHAPE[0] // 2)[:, None, None] * CHANNEL_KMS
    sky = EMISSION_K * np.exp(-((velocity / 24) ** 2) / 2) + behind_k + np.zeros(SHAPE[1:])
    for layer in layers:
        passed = np.exp(-layer.tau * 0.5 ** ((2 * (velocity - layer.centre_kms) / layer.fwhm_kms) ** 2))
        sky = sky * passed + SPIN_K * (1 - passed)
    extra = np.sqrt(max(0, (response_kms / 2.355 / CHANNEL_KMS) ** 2 - 1 / 12))
    sky = ndimage.gaussian_filter(sky - behind_k, (5 * extra, 1.415, 1.415), mode="nearest")
    noise = ndimage.gaussian_filter(
        np.random.default_rng(seed).standard_normal(SHAPE), (0.68, 1.415, 1.415), mode="wrap"
    )
    return (sky.reshape(SHAPE[0], 5, *SHAPE[1:]).mean(axis=1) + 3.5 * noise / noise.std()).astype(np.float32)


def search(folder, cube, method="deep", cards=None, **options):
    folder.mkdir(exist_ok=True)
    path = write_fits(folder / "gas.fits", cube, CDELT3=CHANNEL_KMS, **(cards or {}))
    return run_here(path, folder, {"method": method}, **options)


def largest(data):
    catalog = data.hisa.catalog()
    return catalog[[np.argmax(catalog["n_voxels"])]]
