"""Each fault is told from a cloud of the same depth, on arrays."""

import numpy as np
import pytest
from scipy import ndimage

from hisadask.finders.screening import verdict
from hisadask.finders.screening.cells import Cells
from hisadask.finders.screening.faults import Fault
from hisadask.sampling import Sampling

SHAPE, NOISE_K, SAMPLING = (48, 150, 141), 5.0, Sampling()
CHANNEL, Y, X = np.ogrid[: SHAPE[0], : SHAPE[1], : SHAPE[2]]
EMISSION = 105 * np.exp(-0.5 * ((CHANNEL - 24) / 13) ** 2) * (1 + 0.001 * (X - Y))
NOISE = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(SHAPE), (0.7, 1.4, 1.4), mode="wrap")
NOISE *= NOISE_K / NOISE.std()


def radius(y, x):
    return np.hypot(Y - y, X - x)


def blob(y, x, fwhm):
    return 0.5 ** ((2 * radius(y, x) / fwhm) ** 2)


def line(centre=24, fwhm=3.0):
    return 0.5 ** ((2 * (CHANNEL - centre) / fwhm) ** 2)


def channels(first, count):
    return (first <= CHANNEL) & (first + count > CHANNEL)


def wave(period, angle):
    return np.sin(2 * np.pi * (Y * np.sin(angle) + X * np.cos(angle)) / period)


CLOUD = -30 * line() * ndimage.gaussian_filter(1.0 * (radius(115, 105) < 12), (0, 1.4, 1.4))
HII_REGION, BRIGHT_POINT = 40 * blob(100, 70, 16), 1500 * blob(70, 60, 3.3)
RING = 25 * 0.5 ** ((2 * (np.hypot(Y - 70, 1.2 * (X - 60)) - 36) / 5) ** 2)


def faults(change, continuum=None, noise_ratio=1.0):
    """The bits of the voxels that a change makes 10 K darker, and those of a cloud's."""
    cells, halo = Cells(SHAPE[1:], SAMPLING), verdict.halo(SAMPLING)
    cube = cells.binned(EMISSION + NOISE * noise_ratio + change + CLOUD)
    noise_k = cells.binned(np.broadcast_to(NOISE_K * noise_ratio, (1, *SHAPE[1:]))[0])
    continuum_k = None if continuum is None else cells.binned(continuum[0])
    backdrop = verdict.backdrop_of(cube.__getitem__, verdict.levels_of(cube), noise_k, continuum_k, SAMPLING)
    delta_t = change + CLOUD + NOISE * (noise_ratio - 1) * (EMISSION > 70)
    dips, dip_of = cells.dips(np.argwhere(delta_t < -10), delta_t[delta_t < -10])
    padded = np.pad(cube, ((halo, halo), (0, 0), (0, 0)), constant_values=np.nan)
    bits, in_cloud = verdict.faults_of(padded, -halo, dips, backdrop, SAMPLING)[dip_of], CLOUD[delta_t < -10] < -10
    return bits[~in_cloud], bits[in_cloud]


@pytest.mark.parametrize(
    "fault, change, continuum",
    [
        (Fault.CONTINUUM, -0.7 * line() * HII_REGION, HII_REGION + 18),
        (Fault.CONTINUUM, -0.7 * line() * 400 * blob(50, 50, 14), None),
        (Fault.SIDELOBE, -0.8 * line() * (BRIGHT_POINT + RING), None),
        (Fault.DIM, -0.6 * EMISSION * blob(40, 40, 7), None),
        (Fault.DIM, -EMISSION * 0.5 ** ((X / 3) ** 2), None),
        (Fault.FRINGE, 15 * line(14, 2) * wave(11, 0.5), None),
        (Fault.FRINGE, 15 * line(34, 2) * wave(45, 2.0), None),
        (Fault.FRINGE, 25 * line(14, 2) * wave(16, 1.0) * blob(60, 60, 90), None),
        (Fault.FIELD, -0.3 * EMISSION * channels(16, 3) * blob(50, 50, 60), None),
        (Fault.FIELD, -0.9 * EMISSION * channels(14, 2), None),
        (Fault.SPIKE, -80 * channels(20, 1) * (blob(30, 30, 4) + blob(90, 40, 4)), None),
    ],
)
def test_a_fault_is_named_and_a_cloud_beside_it_is_spared(fault, change, continuum):
    of_fault, of_cloud = faults(change, continuum)
    assert np.mean(of_fault & fault.value > 0) > 0.6
    assert np.mean(of_cloud > 0) < 0.15


def test_a_noisy_rim_is_doubted():
    of_rim, of_cloud = faults(0.0, noise_ratio=1 + 3.0 * (X < 30))
    assert np.mean(of_rim & Fault.NOISE.value > 0) > 0.9 and not of_cloud.any()


@pytest.mark.parametrize("continuum", [np.full((1, *SHAPE[1:]), 18.0), 5 + 0.1 * X + 0 * Y, 12 * blob(115, 105, 3.3)])
def test_a_cloud_before_even_or_faint_continuum_is_spared(continuum):
    assert np.mean(faults(0.0, continuum)[1] > 0) < 0.15


@pytest.mark.parametrize("cloud", [line(20, 2.2) * (radius(50, 50) < 35), line(18, 2.5) * (abs(Y - 0.3 * X - 30) < 4)])
def test_a_wide_narrow_lined_cloud_and_a_straight_filament_are_spared(cloud):
    assert np.mean(faults(-30 * cloud)[0] > 0) < 0.05
