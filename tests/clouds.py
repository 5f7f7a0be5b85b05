"""A cube with two known clouds, in parts, for tests that spoil it in one way."""

from functools import cache

import numpy as np
from scipy import ndimage

from tests.helpers import run_here, write_fits

SHAPE = (90, 120, 120)
CHANNEL, Y, X = np.ogrid[: SHAPE[0], : SHAPE[1], : SHAPE[2]]
RADIUS = np.hypot(Y - 60, X - 60)[0]
EMISSION = np.broadcast_to(102 * np.exp(-(((CHANNEL - 52) / 23) ** 4)), SHAPE)
ABSORPTION = sum(
    -32 * np.exp(-0.5 * ((CHANNEL - k) / 1.3) ** 2) * ndimage.gaussian_filter(1.0 * (np.hypot(Y - y, X - x) < 11), 1.4)
    for k, y, x in ((50, 60, 60), (56, 20, 22))
)


@cache
def noise(fwhm_channels=1.6, seed=7):
    white = np.random.default_rng(seed).standard_normal(SHAPE, np.float32)
    smooth = ndimage.gaussian_filter(white, np.array([fwhm_channels, 3.33, 3.33]) / 2.355, mode="wrap")
    return smooth / smooth.std() * (3 + 0.03 * EMISSION)


def control():
    return EMISSION + ABSORPTION + noise()


def search(folder, cube, cards=None, **options):
    folder.mkdir(exist_ok=True)
    return run_here(write_fits(folder / "cube.fits", cube.astype(np.float32), **(cards or {})), folder, **options)


def false_voxels(result):
    return int(((result.label.values > 0) & (ABSORPTION[-len(result.velocity) :] > -0.005)).sum())


def warnings_of(result):
    return " ".join(result.hisa.summary["warnings"])
