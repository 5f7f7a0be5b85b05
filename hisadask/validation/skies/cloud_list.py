"""The whole truth of a model's cold clouds as a table, which is also a list for ``hisadask probe``."""

import math
from collections.abc import Sequence

import numpy as np
from astropy import constants, units
from astropy.coordinates import position_angle
from astropy.table import Column, Table

from hisadask.io.reading.grid import Grid
from hisadask.sampling import FWHM_PER_SIGMA, Sampling
from hisadask.science.gas import COLUMN_PER_K_KMS
from hisadask.validation.skies.cloud_shapes import CloudMaps, ColdCloud

SUNS_PER_COLUMN = float(
    ((constants.m_p + constants.m_e) * (math.radians(1 / 60) * units.kpc / units.cm) ** 2).to_value(units.solMass)
)
"""The mass of 1 atom a cm2 over a square arcmin at 1 kpc."""
CUT_AT = 0.05
COLUMNS = {
    "name": ("", "In order of falling size"),
    "glon": ("deg", "Of the centre"),
    "glat": ("deg", "Of the centre"),
    "velocity": ("km/s", "Of the centre"),
    "radius_arcmin": ("arcmin", "Half the FWHM of a round cloud of the same area"),
    "major_arcmin": ("arcmin", "The FWHM of the smooth profile"),
    "minor_arcmin": ("arcmin", "The FWHM of the smooth profile"),
    "angle_deg": ("deg", "Of the major axis, from Galactic north towards rising longitude"),
    "width_kms": ("km/s", "The FWHM of the optical depth on one sight line"),
    "whole_width_kms": ("km/s", "The same for the whole cloud, with its motions, from the second moment"),
    "tau": ("", "The peak of the smooth profile"),
    "t_spin": ("K", "The spin temperature"),
    "p": ("", "The share of the emission that comes from behind the cloud"),
    "column_density": ("cm-2", "Of HI, at the peak of the smooth profile"),
    "mass_at_1_kpc": ("solMass", "Of all its HI on the map, without helium; it grows as the distance squared"),
    "is_cut": ("", f"The edge of the map cuts it, where it has over {CUT_AT:g} of its tau"),
}


def cloud_list(clouds: Sequence[ColdCloud], grid: Grid, sampling: Sampling) -> Table:
    """The ``COLUMNS`` of clouds that lie on a ``grid``."""
    rows = [
        {"name": f"cloud-{number}"} | _place(cloud, grid, sampling) | _gas(cloud, grid.shape[1:], sampling)
        for number, cloud in enumerate(clouds, 1)
    ]
    table = Table()
    for name, (unit, meaning) in COLUMNS.items():
        table[name] = Column([row[name] for row in rows], unit=unit or None, description=meaning)
    return table


def _place(cloud: ColdCloud, grid: Grid, sampling: Sampling) -> dict[str, object]:
    y = cloud.y + np.array([0, math.sin(cloud.angle_rad) / sampling.pixel_y_arcmin])
    x = cloud.x + np.array([0, math.cos(cloud.angle_rad) / sampling.pixel_x_arcmin])
    glon, glat = grid.sky.galactic(y, x)
    angle = position_angle(*np.radians([glon[0], glat[0], glon[1], glat[1]]))
    return {
        "glon": glon[0],
        "glat": glat[0],
        "velocity": grid.velocity[0] + cloud.channel * (grid.velocity[1] - grid.velocity[0]),
        "radius_arcmin": cloud.size_arcmin / 2,
        "major_arcmin": cloud.major_arcmin,
        "minor_arcmin": cloud.minor_arcmin,
        "angle_deg": angle.deg % 180,
    }


def _gas(cloud: ColdCloud, shape: tuple[int, ...], sampling: Sampling) -> dict[str, object]:
    maps = cloud.maps(shape, sampling)
    column_per_tau = COLUMN_PER_K_KMS * cloud.spin_k * cloud.fwhm_kms * math.sqrt(2 * math.pi) / FWHM_PER_SIGMA
    tau_arcmin2 = maps.tau.sum(dtype=float) * sampling.pixel_y_arcmin * sampling.pixel_x_arcmin
    motion_kms = sampling.channel_kms * math.sqrt(
        np.cov(maps.centre.ravel(), aweights=maps.tau.ravel() + 1e-12, bias=True)
    )
    return {
        "width_kms": cloud.fwhm_kms,
        "whole_width_kms": math.hypot(cloud.fwhm_kms, FWHM_PER_SIGMA * motion_kms),
        "tau": cloud.tau,
        "t_spin": cloud.spin_k,
        "p": cloud.p,
        "column_density": column_per_tau * cloud.tau,
        "mass_at_1_kpc": SUNS_PER_COLUMN * column_per_tau * tau_arcmin2,
        "is_cut": _at_edge(maps) > CUT_AT * cloud.tau,
    }


def _at_edge(maps: CloudMaps) -> float:
    """A box that the map does not cut has no gas at its edge."""
    return float(max(maps.tau[[0, -1]].max(), maps.tau[:, [0, -1]].max()))
