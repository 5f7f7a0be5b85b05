"""Section 2.4: features, equations 1 and 2 as a plain sum, the filters and the passes."""

import numpy as np
from scipy import ndimage

from tests.reference import spatial, spectral


def longest_run(mask, axis):
    line = np.zeros((3, 3, 3), bool)
    line[tuple(slice(None) if each == axis else 1 for each in range(3))] = True
    return np.bincount(ndimage.label(mask, line)[0].ravel())[1:].max()


def unabsorbed(t_obs, union, wanted, config, sampling):
    """T_U at the ``wanted`` voxels of the union; NaN elsewhere."""
    t_u = np.full(t_obs.shape, np.nan)
    labels, _ = ndimage.label(union)
    sizes = np.array([sampling.channel_kms, sampling.pixel_y_arcmin, sampling.pixel_x_arcmin])
    low = [config.min_fwhm_kms, config.min_fwhm_arcmin, config.min_fwhm_arcmin]
    high = [config.max_fwhm_kms, config.max_fwhm_arcmin, config.max_fwhm_arcmin]
    for number, tight in enumerate(ndimage.find_objects(labels), 1):
        box = tuple(slice(max(0, each.start - 1), each.stop + 1) for each in tight)
        feature = labels[box] == number
        targets = np.argwhere(feature & wanted[box])
        if not len(targets):
            continue
        shell = ndimage.binary_dilation(feature) & ~union[box] & np.isfinite(t_obs[box])
        if not shell.any():
            continue
        lengths = np.array([longest_run(feature, axis) for axis in range(3)]) * sizes
        sigma = np.clip(config.fwhm_per_run * lengths, low, high) / spectral.FWHM
        off, t_off = (np.argwhere(shell) * sizes / sigma).T.copy(), t_obs[box][shell].astype(float)
        for target in targets:
            k, y, x = target * sizes / sigma
            exponent = -0.5 * ((off[0] - k) ** 2 + (off[1] - y) ** 2 + (off[2] - x) ** 2)
            w = np.exp(exponent - exponent.max())
            t_u[box][tuple(target)] = (w * t_off).sum() / w.sum()
    return t_u


def run(t_obs, config, sampling, weight=1.0, measured=None):
    """delta_t and found_in_pass."""
    by_spectra, by_maps = np.zeros((2, *t_obs.shape), bool)
    delta_t, found = np.zeros(t_obs.shape), np.zeros(t_obs.shape, int)
    for number in range(1, config.passes + 1):
        current = t_obs - delta_t
        by_spectra |= spectral.search(current, t_obs, config.spectral, sampling, measured)
        for k in range(len(t_obs)):
            by_maps[k] |= spatial.search(current[k], t_obs[k], config.spatial, sampling)
        t_u = unabsorbed(t_obs, by_spectra | by_maps, by_spectra & by_maps, config.extraction, sampling)
        kept = (t_obs < t_u) & (t_u >= config.extraction.t_crit_k) & (weight >= config.extraction.min_weight)
        delta_t = np.where(kept, t_obs - t_u, 0)
        found[kept & (found == 0)] = number
    return delta_t, np.where(delta_t < 0, found, 0)
