"""Section 2.3 on every pixel, with convolutions as matrices, in float64."""

from itertools import pairwise

import numpy as np

from tests.reference.spectral import FWHM, box_mean, convolution_matrix, lowest_rms, second_difference, smooth_and_cull


def noise(image, config, sampling):
    """The map of sigma_obs."""
    beam_y, beam_x = sampling.pixels(sampling.beam_arcmin)
    differences = np.stack([second_difference(image, beam_y), second_difference(image.T, beam_x).T])
    edges = []
    for length, cell in zip(image.shape, sampling.pixels(config.noise_cell_arcmin), strict=True):
        cells = max(1, round(length / max(cell, 9)))
        edges.append(np.arange(cells + 1) * length // cells)
    grid = np.empty((len(edges[0]) - 1, len(edges[1]) - 1))
    for (i, (y0, y1)), (j, (x0, x1)) in (
        (row, column) for row in enumerate(pairwise(edges[0])) for column in enumerate(pairwise(edges[1]))
    ):
        strips = pairwise(y0 + (y1 - y0) * np.arange(4) // 3)
        grid[i, j] = lowest_rms([differences[:, a:b, x0:x1] for a, b in strips], least=8)
    if np.isfinite(grid).any():
        grid[np.isnan(grid)] = np.nanmedian(grid)
    for length, edge in zip(image.shape, edges, strict=True):
        grid = np.array([np.interp(np.arange(length), (edge[1:] + edge[:-1] - 1) / 2, line) for line in grid.T])
    return grid


def smoothed_noise_ratio(config, sampling):
    box_y, box_x = sampling.box(config.box_arcmin)
    y, x = np.mgrid[:box_y, :box_x].reshape(2, -1) * [[sampling.pixel_y_arcmin], [sampling.pixel_x_arcmin]]
    squares = np.subtract.outer(y, y) ** 2 + np.subtract.outer(x, x) ** 2
    return np.sqrt(np.mean(2.0 ** (-2 * squares / sampling.beam_arcmin**2)))


def clean(s, sigma_obs, config, sampling):
    """U, the map of sigma_pos, and the number of loops."""
    finite = np.isfinite(s)
    fwhms = sampling.pixels(config.clean_fwhm_arcmin)
    along_y, along_x = (convolution_matrix(n, fwhm / FWHM, 4.5) for n, fwhm in zip(s.shape, fwhms, strict=True))
    support = np.where(finite, along_y @ finite @ along_x, np.inf)
    weight = sigma_obs.mean() / sigma_obs
    sigma_sm = config.noise_scale * smoothed_noise_ratio(config, sampling) * sigma_obs.mean()
    s = np.where(finite, s, 0)
    u, r, sigma_pos, loops = np.zeros(s.shape), s, np.nan, 0
    while loops < config.max_iterations:
        r_max = np.partition(r.ravel(), -config.peak_rank)[-config.peak_rank]
        if r_max < config.stop_fraction * s.max() or r_max <= 0:
            break
        c = np.where(r > config.clip * r_max, config.gain * r, 0)
        u += along_y @ c @ along_x / support
        r = s - u
        sigma_pos, loops = np.sqrt(np.mean((r * weight)[r > 0] ** 2)) if (r > 0).any() else 0.0, loops + 1
        if sigma_pos < sigma_sm:
            break
    return u, sigma_pos / weight, loops


def search(image, original, config, sampling):
    """Spatial flags of one map; the noise is that of the ``original`` observation."""
    s, sigma_obs = box_mean(image, sampling.box(config.box_arcmin)), noise(original, config, sampling)
    u, sigma_pos, _ = clean(s, sigma_obs, config, sampling)
    noted = (s - u < config.threshold * sigma_pos) | (image - u < config.threshold * sigma_obs)
    suspected = np.where(noted, u - image, 0)
    suspected[(suspected < config.min_amplitude_k) | (u < config.t_crit_k)] = 0
    return smooth_and_cull(suspected, config, sampling) & np.isfinite(image)
