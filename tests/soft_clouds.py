"""Soft-edged clouds of known mass in uneven emission of the inner Galaxy, and a result with known labels."""

from functools import cache
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from scipy import ndimage

from hisadask.validation.skies.cloud_list import SUNS_PER_COLUMN
from tests.helpers import clean_header, run_here, write_fits

SHAPE, PIXEL_ARCMIN, CHANNEL_KMS, SPIN_K, WIDTH_KMS = (40, 150, 150), 0.5, 0.8, 40.0, 2.5
CARDS = {"CRVAL1": 30.0, "CRVAL3": 50.0, "CDELT3": CHANNEL_KMS, "CDELT1": -0.5 / 60, "CDELT2": 0.5 / 60}
NORTH, WEST = PIXEL_ARCMIN * (np.indices(SHAPE[1:]) - 75)
VELOCITY = 50 + CHANNEL_KMS * (np.arange(SHAPE[0]) - 20)[:, None, None]
QUICK = {"passes": 1, "rating.source": "none"}


class Cloud(NamedTuple):
    name: str
    north: float
    east: float
    velocity: float
    major: float
    minor: float
    angle: float = 0.0
    tau: float = 1.0

    @property
    def radii(self):
        north, east, angle = NORTH - self.north, -WEST - self.east, np.radians(self.angle)
        along, across = north * np.cos(angle) + east * np.sin(angle), east * np.cos(angle) - north * np.sin(angle)
        return 2 * np.hypot(along / self.major, across / self.minor)

    @property
    def taus(self):
        return self.tau * 0.5 ** (self.radii**2 + (2 * (VELOCITY - self.velocity) / WIDTH_KMS) ** 2)

    @property
    def mass_at_1_kpc(self):
        return SUNS_PER_COLUMN * 1.823e18 * SPIN_K * self.taus.sum() * CHANNEL_KMS * PIXEL_ARCMIN**2

    @property
    def position(self):
        return 30 + self.east / 60, self.north / 60


ROUND, LONG = Cloud("round", 16, 15, 44.4, 12, 12), Cloud("long", -15, -14, 55.6, 16, 6, angle=40)
FAR = Cloud("far", 15, -15, 50.0, 10, 10, tau=0.0)


def listed(*clouds):
    rows = [(c.name, *c.position, c.velocity, c.major, c.minor, c.angle, WIDTH_KMS) for c in clouds]
    return Table(
        rows=rows, names=["name", "glon", "glat", "velocity", "major_arcmin", "minor_arcmin", "angle_deg", "width_kms"]
    )


def header(**changes):
    return clean_header(SHAPE, **CARDS | changes)


@cache
def absorption(p=1.0):
    return (SPIN_K - 2.725 - p * 105) * -np.expm1(-ROUND.taus - LONG.taus)


def sheared_absorption():
    """That of the round cloud alone, whose line moves by two widths across its FWHM."""
    velocity = ROUND.velocity + 2 * WIDTH_KMS * (0.6 * (NORTH - ROUND.north) + 0.8 * (WEST + ROUND.east)) / ROUND.major
    return (SPIN_K - 2.725 - 105) * -np.expm1(-ROUND._replace(velocity=velocity).taus)


def cube(p=1.0, seed=0):
    white = np.random.default_rng(seed).standard_normal((2, *SHAPE))
    swell, noise = (
        ndimage.gaussian_filter(*pair, mode="wrap") for pair in zip(white, [(3, 6, 6), (0, 1, 1)], strict=True)
    )
    return np.float32(105 + 2 * swell / swell.std() + 2 * noise / noise.std() + absorption(p))


def search(folder, values):
    folder.mkdir(exist_ok=True)
    return run_here(write_fits(folder / "soft.fits", values, header()), folder, QUICK)


def with_labels(result, label, depths=None):
    """As if a search had found just these voxels, with their true depths."""
    cubes = {
        "label": label,
        "delta_t": np.where(label > 0, absorption() if depths is None else depths, 0),
        "found_in_pass": label > 0,
    }
    cubes |= {
        "delta_v": WIDTH_KMS * (label > 0),
        "delta_theta": 6.0 * (label > 0),
        "f_true": np.where(label, 1, np.nan),
    }
    return result.assign(
        {name: result[name].copy(data=values.astype(result[name].dtype)) for name, values in cubes.items()}
    )
