"""Statistics by which a model sky is set beside a real one. They use only (velocity, x), so a slice will do."""

import numpy as np
from scipy import ndimage

from hisadask.sampling import FWHM_PER_SIGMA, Sampling

BRIGHT_K = 60.0


def roughness(cube: np.ndarray, sampling: Sampling) -> tuple[float, float]:
    """The rms in K of the bright voxels on scales of 6-20' along x, noise included; and of its part under 8 km/s."""
    small, large = (_smoothed(cube, sampling.pixels(arcmin)[1], 2) for arcmin in (6, 20))
    band, is_bright = small - large, large > BRIGHT_K
    narrow = band - _smoothed(band, sampling.channels(8), 0)
    return float(band[is_bright].std()), float(narrow[is_bright].std())


def line_shapes(cube: np.ndarray, sampling: Sampling) -> tuple[float, float]:
    """The median width in km/s of the stretches above half a spectrum's peak, and their mean number."""
    spectra = _smoothed(cube, sampling.pixels(20)[1], 2)[:, ::8, ::8].reshape(len(cube), -1)
    above = np.pad(spectra > spectra.max(axis=0) / 2, ((1, 1), (0, 0))).T.ravel()
    widths = np.diff(np.flatnonzero(np.diff(above)))[::2] * sampling.channel_kms
    return float(np.median(widths)), len(widths) / spectra.shape[1]


def _smoothed(cube: np.ndarray, fwhm: float, axis: int) -> np.ndarray:
    return ndimage.gaussian_filter1d(cube, fwhm / FWHM_PER_SIGMA, axis)
