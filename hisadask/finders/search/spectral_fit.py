"""Segments of a CLEANed spectrum, their Gaussian fits, and the dip filter (section 2.2)."""

from typing import NamedTuple

import numpy as np

from hisadask.config import SpectralConfig
from hisadask.finders.search.spectral_clean import PATCH, Cleaned
from hisadask.kernels.jit import kernel, subroutine
from hisadask.kernels.lanes import LANES, item
from hisadask.sampling import FWHM_PER_SIGMA, Sampling

ACCEPTED, NEGATIVE, FAINT, TOO_FEW, NOISY_FIT, WEAK_FIT, NO_DIP = range(7)
VERDICTS = (
    "accepted",
    "S(k_min) < 2 F sigma_pos",
    "U(k_min) < T_crit",
    "too few channels to fit",
    "A / sigma_fit < D",
    "A / sigma_pos < D",
    "no dip in O(k)",
)
SEGMENT_COLUMNS = ("first", "last", "k_min", "narrow_verdict", "broad_verdict", "narrow_a", "broad_a")


class FitRules(NamedTuple):
    """``profiles[fit, offset]`` is the narrow (0) or broad (1) Gaussian; ``windows`` are half-widths."""

    profiles: np.ndarray
    windows: np.ndarray
    threshold: float
    t_crit: float
    significance: float
    dip_threshold: float
    wing_fraction: float

    @classmethod
    def of(cls, config: SpectralConfig, sampling: Sampling) -> "FitRules":
        fwhm = np.array([sampling.channels(config.narrow_fwhm_kms), sampling.channels(config.broad_fwhm_kms)])
        windows = np.maximum(2, np.floor(config.fit_window_fwhm * fwhm + 0.5)).astype(np.int64)
        sigma = fwhm[:, None] / FWHM_PER_SIGMA
        wing = int(sigma.max() * np.sqrt(-2 * np.log(config.wing_fraction)))
        profiles = np.exp(-0.5 * (np.arange(max(windows.max(), wing) + 1) / sigma) ** 2)
        cuts = (config.threshold, config.t_crit_k, config.significance, config.dip_threshold, config.wing_fraction)
        return cls(profiles, windows, *cuts)


class DetectedLines(NamedTuple):
    """What was detected in some patches: flat indices in (patch, channel, lane), and the amplitudes there."""

    places: np.ndarray
    amplitudes: np.ndarray
    segments: np.ndarray
    """Those of the last spectrum that was searched; see ``SEGMENT_COLUMNS``."""
    spectrum: np.ndarray
    """Room for the accepted fits of one spectrum, and 0 between spectra."""

    @classmethod
    def empty(cls, cleaned: Cleaned) -> "DetectedLines":
        size, channels = cleaned.residual.size + 1, cleaned.residual.shape[1]
        segments = np.empty((channels, len(SEGMENT_COLUMNS)))
        return cls(np.empty(size, np.int64), np.empty(size, np.float32), segments, np.zeros(channels, np.float32))


@kernel
def detect_lines(
    cube: np.ndarray, corners: np.ndarray, cleaned: Cleaned, rules: FitRules, out: DetectedLines
) -> tuple[int, int]:
    """Judge each segment of the patches with these ``corners`` in a cube of O, and list the highest accepted fits.

    Returns how many voxels and segments it has left in ``out``.
    """
    (places, amplitudes, segments, detected), profiles, windows = out, rules.profiles, rules.windows
    nv, voxels, count = len(cube), np.uint64(0), 0
    for spectrum in range(len(corners) * LANES):
        patch, lane = spectrum // LANES, spectrum % LANES
        sigma_pos = cleaned.sigma_pos[patch, lane]
        if np.isnan(sigma_pos):
            continue
        smoothed, residual = cleaned.smoothed[patch], cleaned.residual[patch]
        observed = cube[:, corners[patch, 0] + lane // PATCH, corners[patch, 1] + lane % PATCH]
        level, count, k, low, high = np.float32(rules.threshold * sigma_pos), 0, 0, nv, 0
        while k < nv:
            if not item(residual, k * LANES + lane) < level:
                k += 1
                continue
            first = k_min = k
            while k < nv and residual[k, lane] < level:
                if residual[k, lane] < residual[k_min, lane]:
                    k_min = k
                k += 1
            segments[count, 0], segments[count, 1], segments[count, 2] = first, k - 1, k_min
            for fit in range(2):
                verdict, amplitude = ACCEPTED, 0.0
                if smoothed[k_min, lane] < 2 * level:
                    verdict = NEGATIVE
                elif smoothed[k_min, lane] - residual[k_min, lane] < rules.t_crit:
                    verdict = FAINT
                else:
                    amplitude, sigma_fit = _fit_gaussian(smoothed, residual, lane, k_min, profiles, fit, windows[fit])
                    if np.isnan(amplitude):
                        verdict = TOO_FEW
                    elif amplitude < rules.significance * sigma_fit:
                        verdict = NOISY_FIT
                    elif amplitude < rules.significance * sigma_pos:
                        verdict = WEAK_FIT
                    elif dip_filter(observed, k_min, windows[fit]) < rules.dip_threshold:
                        verdict = NO_DIP
                segments[count, 3 + fit], segments[count, 5 + fit] = verdict, amplitude
                if verdict == ACCEPTED:
                    start, high = max(0, k_min - profiles.shape[1] + 1), min(nv, k_min + profiles.shape[1])
                    for j in range(start, high):
                        shape = profiles[fit, abs(j - k_min)]
                        if shape > rules.wing_fraction and not np.isnan(smoothed[j, lane]):
                            detected[j] = max(detected[j], amplitude * shape)
                    low = min(low, start)
            count += 1

        for j in range(low, high):
            places[voxels], amplitudes[voxels] = (patch * nv + j) * LANES + lane, detected[j]
            voxels, detected[j] = voxels + np.uint64(detected[j] > 0), 0
    return int(voxels), count


@subroutine
def _fit_gaussian(
    smoothed: np.ndarray, residual: np.ndarray, lane: int, k_min: int, profiles: np.ndarray, fit: int, window: int
) -> tuple[float, float]:
    """A and sigma_fit of the least-squares fit ``-R(k) = A g(k - k_min) + a + b k``."""
    n = sx = sg = sy = xx = xg = xy = gg = gy = yy = 0.0
    for k in range(max(0, k_min - window), min(len(residual), k_min + window + 1)):
        if not np.isnan(smoothed[np.uint64(k), np.uint64(lane)]):
            x, g = float(k - k_min), profiles[np.uint64(fit), np.uint64(abs(k - k_min))]
            y = -np.float64(residual[np.uint64(k), np.uint64(lane)])
            n, sx, sg, sy = n + 1, sx + x, sg + g, sy + y
            xx, xg, xy, gg, gy, yy = xx + x * x, xg + x * g, xy + x * y, gg + g * g, gy + g * y, yy + y * y
    if n < 4:
        return np.nan, np.nan
    # Project out the constant, then the slope.
    mean_x, mean_g, mean_y = sx / n, sg / n, sy / n
    xx, xg, xy = xx - sx * mean_x, xg - sx * mean_g, xy - sx * mean_y
    gg, gy, yy = (gg - sg * mean_g - xg * xg / xx, gy - sg * mean_y - xg * xy / xx, yy - sy * mean_y - xy * xy / xx)
    amplitude = gy / gg
    return amplitude, np.sqrt(max(0.0, yy - amplitude * gy) / (n - 3))


@subroutine
def dip_filter(observed: np.ndarray, k_min: int, window: int) -> float:
    """1 between equal peaks, 0.5 at the foot of a step, 0 on a straight slope.

    The value is ``(1 + lower / higher) / 2`` for the highest rise of O on each side of ``k_min``.
    A side that only falls counts by its deepest fall.
    """
    higher, lower = -np.inf, np.inf
    for side in (-1, 1):
        top, bottom = -np.inf, np.inf
        for offset in range(1, min(window, k_min if side < 0 else len(observed) - 1 - k_min) + 1):
            rise = observed[k_min + side * offset] - observed[k_min]
            top, bottom = rise if rise > top else top, rise if rise < bottom else bottom
        if top == -np.inf:
            return 0.0
        rise = top if top >= 0 else bottom
        higher, lower = max(higher, rise), min(lower, rise)
    return max(0.0, (1 + lower / higher) / 2) if higher > 0 else 0.0
