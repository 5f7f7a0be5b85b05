"""Section 2.2, one spectrum at a time, in float64.

With ``noise_rule = "paper"`` all is as printed. Otherwise the stop and the dropped sight lines are ours, and are given.
"""

import math
from functools import cache

import numpy as np
from scipy import ndimage

FWHM = np.sqrt(8 * np.log(2))


def box_mean(image, box):
    finite = np.isfinite(image)
    sums = ndimage.uniform_filter(np.where(finite, image, 0.0).astype(float), box, mode="constant")
    counts = ndimage.uniform_filter(finite.astype(float), box, mode="constant")
    return np.where(finite, sums / np.where(finite, counts, 1), np.nan)


def second_difference(values, fwhm):
    """Along the first axis, scaled to the noise's own rms; NaN where it does not reach."""
    lag = max(1, int(np.ceil(1.25 * fwhm - 1e-6)))
    rho = [2.0 ** (-2 * (step / fwhm) ** 2) if fwhm else 0 for step in (lag, 2 * lag)]
    out = np.full(values.shape, np.nan)
    out[lag:-lag] = values[lag:-lag] - (values[: -2 * lag].astype(float) + values[2 * lag :]) / 2
    return out / np.sqrt(1.5 - 2 * rho[0] + 0.5 * rho[1])


def lowest_rms(thirds, least=1):
    thirds = [third[np.isfinite(third)] for third in thirds]
    enough = max(least, max(map(len, thirds)) / 2)
    values = [np.sqrt(np.mean(third**2)) for third in thirds if len(third) >= enough]
    return max(min(values), 1e-4) if values else np.nan


def printed_sigma_obs(spectrum):
    """The lowest of three rms noise measures over equal thirds."""
    third = 3 * np.arange(len(spectrum)) // len(spectrum)
    thirds = [spectrum[third == each].astype(float) for each in range(3)]
    return lowest_rms([each - each[np.isfinite(each)].sum() / max(1, np.isfinite(each).sum()) for each in thirds], 2)


def noise_by_band(spectrum, config):
    """sigma_obs and the level at which the CLEAN stops, where the factors for empty and filled bands are given."""
    difference = second_difference(spectrum, config.noise_fwhm_channels)
    third = 3 * np.arange(len(spectrum)) // len(spectrum)
    sigma = lowest_rms([difference[third == each] for each in range(3)])
    thirds = [spectrum[(third == each) & np.isfinite(difference)] for each in range(3)]
    empty = any(len(each) and each.mean() < 3 * sigma for each in thirds)
    return sigma, sigma * config.noise_scale * (config.empty_band_scale if empty else config.filled_band_scale)


@cache
def convolution_matrix(length, sigma, truncate=4.0):
    return ndimage.gaussian_filter1d(np.eye(length), sigma, mode="constant", truncate=truncate)


def clean(s, sigma_obs, config, sampling):
    """U, sigma_pos and the number of loops."""
    finite = np.isfinite(s)
    kernel = convolution_matrix(len(s), config.clean_fwhm_kms / sampling.channel_kms / FWHM)
    support = np.where(finite, kernel @ finite, np.inf)
    s = np.where(finite, s, 0)
    is_counted = s > config.t_crit_k if config.measures_noise else finite
    u, r, sigma_pos, loops = np.zeros(len(s)), s, np.nan, 0
    s_max = s.max()
    while loops < config.max_iterations and s_max > 0:
        r_max = r.max()
        if r_max < config.stop_fraction * s_max * (sigma_obs if config.rule == "converged" else 1):
            break
        c = config.gain * r * (r > config.clip * r_max)
        u += kernel @ c / support
        r = s - u
        positive = r[(r > 0) & is_counted]
        sigma_pos, loops = math.sqrt(positive @ positive / max(1, len(positive))), loops + 1
        if sigma_pos < sigma_obs and config.rule != "converged":
            break
    return u, sigma_pos, loops


def observed_sigma_pos(o, s, u, noisier, config):
    """That of O - U, on a sight line that is so much noisier than most."""
    positive = (o - u)[(o > u) & (s > config.t_crit_k)]
    return config.noise_scale * noisier**0.25 * np.sqrt(np.sum(positive**2) / max(1, len(positive)))


def dip(o, k_min, window):
    rises = []
    for side in (o[max(0, k_min - window) : k_min], o[k_min + 1 : k_min + window + 1]):
        side = side[np.isfinite(side)] - o[k_min]
        if not len(side):
            return 0.0
        rises.append(side.max() if side.max() >= 0 else side.min())
    return max(0.0, (1 + min(rises) / max(rises)) / 2) if max(rises) > 0 else 0.0


def detect(o, s, u, sigma_pos, config, sampling):
    """The detected HISA spectrum."""
    r, k = s - u, np.arange(len(s))
    detected = np.zeros(len(s))
    segments, count = ndimage.label(r < config.threshold * sigma_pos)
    for segment in range(1, count + 1):
        k_min = np.argmin(np.where(segments == segment, r, np.inf))
        if s[k_min] < 2 * config.threshold * sigma_pos or u[k_min] < config.t_crit_k:
            continue
        for fwhm_kms in (config.narrow_fwhm_kms, config.broad_fwhm_kms):
            fwhm = fwhm_kms / sampling.channel_kms
            window = max(2, int(config.fit_window_fwhm * fwhm + 0.5))
            gaussian = np.exp(-0.5 * ((k - k_min) * FWHM / fwhm) ** 2)
            used = (abs(k - k_min) <= window) & np.isfinite(s)
            if used.sum() < 4:
                continue
            design = np.column_stack([gaussian, np.ones(len(k)), k - k_min])[used]
            fit = np.linalg.lstsq(design, -r[used], rcond=None)[0]
            sigma_fit = np.sqrt(np.sum((design @ fit + r[used]) ** 2) / (used.sum() - 3))
            if fit[0] < config.significance * max(sigma_fit, sigma_pos):
                continue
            if dip(o, k_min, window) < config.dip_threshold:
                continue
            kept = (gaussian > config.wing_fraction) & np.isfinite(s)
            detected = np.maximum(detected, np.where(kept, fit[0] * gaussian, 0))
    return detected


def smooth_and_cull(amplitude, config, sampling):
    sigma = np.array(sampling.pixels(config.smooth_fwhm_arcmin)) / FWHM
    return ndimage.gaussian_filter(amplitude, sigma, mode="constant") >= config.cull_k


def search(cube, original, config, sampling, measured=None):
    """Spectral flags of ``cube``; the noise is that of the ``original`` observation."""
    smoothed = np.array([box_mean(image, sampling.box(config.box_arcmin)) for image in cube])
    amplitude, searched = np.zeros(cube.shape), np.zeros(cube.shape[1:], bool)
    for y, x in np.ndindex(cube.shape[1:]):
        stop = measured.stop[y, x] if measured else printed_sigma_obs(original[:, y, x])
        if np.isnan(stop) or (not measured and (original[:, y, x] < -config.continuum_sigmas * stop).any()):
            continue
        searched[y, x] = True
        u, sigma_pos, _ = clean(smoothed[:, y, x], stop, config, sampling)
        if config.rule == "converged":
            sigma_pos = observed_sigma_pos(cube[:, y, x], smoothed[:, y, x], u, stop, config)
        amplitude[:, y, x] = detect(cube[:, y, x], smoothed[:, y, x], u, sigma_pos, config, sampling)
    amplitude /= measured.cull_scale if measured else 1
    flags = np.array([smooth_and_cull(image, config, sampling) for image in amplitude])
    return flags & searched & np.isfinite(cube)
