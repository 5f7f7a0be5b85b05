"""Each feature's line: a Gaussian, fitted to its mean off spectrum less its mean on spectrum (see ``spectra``).

The emission on a cloud is never quite that round it. The difference is smooth in velocity, and the fit takes it as
correlated noise, which leaves the baseline free without letting it swallow a broad line. The errors are the scatter of
the same fit on the controls. The finder's own depth is a second opinion, and the two are averaged by their errors.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from hisadask.measurement.spectra import CONTROLS, SAMPLES, Spectra
from hisadask.measurement.statistics import Partial
from hisadask.sampling import FWHM_PER_SIGMA, Sampling

LEAST_BEAMS = 1.5
"""A feature of fewer square beams has no fit."""
AREA_PER_FWHM2, CORRELATED_CHANNELS = math.pi / (2 * math.log(2)), 2.3
"""Noise that is smoothed by a Gaussian is correlated over this many square FWHM; and over this many channels."""
GAUSSIAN_AREA = math.sqrt(math.pi / (4 * math.log(2)))
DEEPER_HALF_SIGMAS = 0.82
"""The mean of the upper half of a distribution lies about this far above its mean, whatever its shape."""
LEAST_DILUTION = 0.6
"""A cloud that the beam dilutes more is not resolved, and its true depth is not known."""
BASELINE_KMS, BASELINE_RATIO, RIPPLE_KMS, WHITE_SHARE = 5.0, 2.5, 0.8, 0.1
"""The errors of a mean spectrum: a smooth baseline, that many times as strong as ripples, and a little white noise."""
LEAST_COVER, LEAST_CONTROLS, STEPS = 0.15, 3, 6
DEPTH_FLOOR, WIDTH_FLOOR, FINDER_ERROR = 0.08, 0.08, 0.35
"""Errors as shares: those that the controls cannot show, and that of the finder's depth."""
OF_DISAGREEMENT = 0.35
"""This share of the difference between the fit and the finder joins the errors of a depth and a width."""
UNFITTED_ERROR = 0.35
MOST_LUCK, LUCK_FROM = 0.18, 0.09
"""A cloud is found more often where the emission dips too. That makes up to this share of its measured depth, and half
of that when the controls scatter by ``LUCK_FROM`` of it, beyond what noise gives."""
MOST_MISFIT, MOST_OTHERS, MOST_DISAGREEMENT = 0.2, 0.6, 2.2
"""The rms misfit over the depth, and the absorption of other features over its own, from which a line is blended; and
the factor between the fit and the finder from which it has failed."""
SOUND, TOO_SMALL, FAILED, BLENDED, IMPOSSIBLE = (
    "",
    "too small for a line",
    "line fit failed",
    "blended line",
    "impossible line",
)
FAULTS = (TOO_SMALL, FAILED, BLENDED, IMPOSSIBLE)


class Lines(NamedTuple):
    """For each feature, in K, km/s and square arcmin. Where there is a ``fault``, delta_t stands in for the fit."""

    depth: np.ndarray
    depth_error: np.ndarray
    fwhm: np.ndarray
    fwhm_error: np.ndarray
    centre_error: np.ndarray
    """That of the finder's velocity, which includes how far the fit lies from it. NaN with no fit."""
    t_u: np.ndarray
    area: np.ndarray
    fault: np.ndarray


class Fit(NamedTuple):
    """Gaussians in some mean spectra. Velocities are counted along the samples, from the middle one."""

    amplitude: np.ndarray
    centre_kms: np.ndarray
    fwhm_kms: np.ndarray
    baseline: np.ndarray
    """(spectrum, sample)."""
    response: np.ndarray
    """(spectrum, 3, sample): how a change in the spectrum moves the first three."""
    is_settled: np.ndarray

    def line(self, velocity: np.ndarray) -> np.ndarray:
        """(spectrum, velocity)."""
        return self.amplitude[:, None] * _gaussian(velocity, self.centre_kms[:, None], self.fwhm_kms[:, None])


def sample_velocities(step_kms: float) -> np.ndarray:
    """Those of a mean spectrum, counted along its samples."""
    return (np.arange(SAMPLES) - SAMPLES // 2) * step_kms


class Dips(NamedTuple):
    """Mean spectra (feature, sample) as positive depths, in K."""

    measured: np.ndarray
    """Off less on, less ``others``; NaN where too little of the feature has an off spectrum."""
    own: np.ndarray
    """The finder's."""
    others: np.ndarray
    """What other features absorb on the same sight lines: the finder's shape, at the depth that is observed."""

    @classmethod
    def of(cls, spectra: Spectra, total_weight: np.ndarray) -> "Dips":
        """``total_weight`` is that of all the sight lines of each feature."""
        total = total_weight[:, None]
        observed = (spectra.off - spectra.on) / np.where(spectra.weight > LEAST_COVER * total, spectra.weight, np.nan)
        own, others = spectra.own / total, spectra.others / total
        others = others * _scale(observed, own + others, others).clip(0, MOST_DISAGREEMENT)[:, None]
        return cls(observed - others, own, others)


def measure_lines(sums: Partial, spectra: Spectra, sampling: Sampling, step_kms: float) -> Lines:
    """The line of each feature of ``sums``, on the deeper half of its sight lines."""
    lines, deepening = _from_the_finder(sums)
    rows = np.searchsorted(sums["label"], spectra.label)
    is_large = sums["area"][rows] >= LEAST_BEAMS * sampling.beam_arcmin**2
    rows, spectra = rows[is_large], Spectra(*(field[is_large] for field in spectra))
    weight, finder_k, deepening = sums["integral_2"][rows], lines.depth[rows], deepening[rows]

    dips = Dips.of(spectra, weight)
    fit = fit_gaussians(dips.measured, step_kms)
    from_noise = _noise_k(sums, sampling)[rows, None] * np.linalg.norm(fit.response, axis=2)
    amplitude_error, centre_error, width_error = _errors(fit, spectra, from_noise).T
    with np.errstate(invalid="ignore", divide="ignore"):
        t_u = (spectra.off / spectra.weight - fit.baseline)[:, SAMPLES // 2]
        is_blended = _is_blended(fit, dips, amplitude_error, step_kms)
        measured_k = np.where(
            is_blended, finder_k * _scale(dips.measured, dips.own, dips.own), fit.amplitude * deepening
        )
        disagreement = abs(np.log(measured_k / finder_k))
        agrees = disagreement < np.log(MOST_DISAGREEMENT)
    has_failed = ~(fit.is_settled & agrees & (fit.amplitude > amplitude_error))
    is_impossible = measured_k >= t_u + np.nan_to_num(sums["weighted_continuum"][rows] / weight)
    fault = np.select([is_blended, is_impossible, has_failed], [BLENDED, IMPOSSIBLE, FAILED], SOUND)
    lines.fault[rows] = fault

    scatter = amplitude_error * deepening / np.maximum(measured_k, finder_k / MOST_DISAGREEMENT)
    luck = scatter**2 * np.maximum(0, 1 - (from_noise[:, 0] / np.maximum(amplitude_error, 1e-9)) ** 2)
    measured_k *= 1 - MOST_LUCK * luck / (luck + LUCK_FROM**2)
    share = np.hypot(scatter, DEPTH_FLOOR)
    trust = FINDER_ERROR**2 / (FINDER_ERROR**2 + share**2)
    used = agrees & ~is_impossible & np.isin(fault, (SOUND, BLENDED)) & np.isfinite(trust)
    lines.depth[rows[used]] = measured_k[used] ** trust[used] * finder_k[used] ** (1 - trust[used])
    sound, at = fault == SOUND, rows[fault == SOUND]
    lines.depth_error[at] = lines.depth[at] * np.hypot(share, OF_DISAGREEMENT * disagreement)[sound]
    unseen_kms = np.hypot(WIDTH_FLOOR * fit.fwhm_kms, OF_DISAGREEMENT * (fit.fwhm_kms - lines.fwhm[rows]))
    lines.fwhm[at], lines.fwhm_error[at] = fit.fwhm_kms[sound], np.hypot(width_error, unseen_kms)[sound]
    finder_kms = dips.own[sound] @ sample_velocities(step_kms) / dips.own[sound].sum(axis=1)
    lines.centre_error[at] = np.hypot(centre_error[sound], fit.centre_kms[sound] - finder_kms)
    lines.t_u[at] = t_u[sound]
    return lines._replace(depth=-lines.depth)


def dilution(line_area: np.ndarray, area: np.ndarray, sampling: Sampling) -> np.ndarray:
    """The share of a uniform disk's depth that the beam leaves on the deeper half of a feature's ``area``.

    The disk's own area is that share of the line's, so the two are found in turn.
    """
    sigma, kept = sampling.beam_arcmin / FWHM_PER_SIGMA, np.ones(len(area))
    rings = np.sqrt(area[:, None] / (2 * np.pi) * (np.arange(16) + 0.5) / 16)
    for _ in range(3):
        half_depth_radius = np.sqrt(np.maximum(kept * line_area / np.pi - sigma**2, 0))
        kept = np.maximum(ndtr((half_depth_radius[:, None] - rings) / sigma).mean(axis=1), LEAST_DILUTION)
    return kept


def fit_gaussians(spectra: np.ndarray, step_kms: float) -> Fit:
    """One Gaussian near the middle of each spectrum, by generalised least squares. NaN samples are left out."""
    count = len(spectra)
    amplitude, centre, fwhm = np.full((3, count), np.nan)
    fit = Fit(amplitude, centre, fwhm, np.zeros(spectra.shape), np.zeros((count, 3, SAMPLES)), np.zeros(count, bool))

    patterns, pattern_of = np.unique(np.isfinite(spectra), axis=0, return_inverse=True)
    for pattern, is_known in enumerate(patterns):
        if is_known[SAMPLES // 2 - 2 : SAMPLES // 2 + 3].sum() < 4 or is_known.sum() < 8:
            continue
        precision, smooth = _error_model(is_known, step_kms)
        rows = np.flatnonzero(pattern_of == pattern)
        for some in np.array_split(rows, -(-len(rows) // 4000)):
            for whole, part in zip(fit, _fit(np.nan_to_num(spectra[some]), precision, smooth, step_kms), strict=True):
                whole[some] = part
    return fit


def fixed_line_response(
    is_known: np.ndarray, centres_kms: np.ndarray, fwhm_kms: float, step_kms: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For lines of a given width at some centres: the weights (line, sample) that give each one's amplitude from a
    spectrum; their shapes; and the matrix that gives the baseline from what a line leaves."""
    precision, smooth = _error_model(is_known, step_kms)
    shapes = _gaussian(sample_velocities(step_kms), centres_kms[:, None], np.array(max(fwhm_kms, step_kms)))
    weights = shapes @ precision
    return weights / np.sum(weights * shapes, axis=1, keepdims=True), shapes, precision @ smooth


def _error_model(is_known: np.ndarray, step_kms: float) -> tuple[np.ndarray, np.ndarray]:
    """The inverse covariance of a mean spectrum's known samples, and the baseline's part of the covariance."""
    apart = sample_velocities(step_kms)[:, None] - sample_velocities(step_kms)
    smooth = BASELINE_RATIO**2 * np.exp(-0.5 * (apart / max(BASELINE_KMS, 4 * step_kms)) ** 2)
    covariance = smooth + np.exp(-0.5 * (apart / RIPPLE_KMS) ** 2) + WHITE_SHARE * np.eye(SAMPLES)
    precision, known = np.zeros_like(covariance), np.ix_(is_known, is_known)
    precision[known] = np.linalg.inv(covariance[known])
    return precision, smooth


def _from_the_finder(sums: Partial) -> tuple[Lines, np.ndarray]:
    """Lines from delta_t alone, with positive depths; and how much deeper the deeper half is than a mean spectrum."""
    weight, count, mean_peak_k = sums["integral_2"], len(sums["label"]), sums["peak_1"] / sums["area"]
    spread_k = np.sqrt(np.maximum(sums["peak_2"] / sums["area"] - mean_peak_k**2, 0))
    depth_k = np.minimum(mean_peak_k + DEEPER_HALF_SIGMAS * spread_k, -sums["peak_delta_t"])
    deepening = depth_k / (sums["weighted_peak"] / weight)
    integral = deepening * sums["integral_3"] / weight
    width_kms = integral / (GAUSSIAN_AREA * depth_k)
    lines = Lines(
        depth=depth_k,
        depth_error=UNFITTED_ERROR * depth_k,
        fwhm=width_kms,
        fwhm_error=UNFITTED_ERROR * width_kms,
        centre_error=np.full(count, np.nan),
        t_u=sums["t_u"] / sums["n_voxels"],
        area=sums["depth_area"] / integral,
        fault=np.full(count, TOO_SMALL, object),
    )
    return lines, deepening


def _scale(spectra: np.ndarray, shapes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The factor that brings each shape to its spectrum, where the weights are; 0 if they are nowhere."""
    weights = np.where(np.isfinite(spectra), weights, 0)
    return np.nansum(spectra * weights, axis=1) / np.maximum(np.sum(shapes * weights, axis=1), 1e-6)


def _gaussian(velocity: np.ndarray, centre: np.ndarray, fwhm: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * ((velocity - centre) * FWHM_PER_SIGMA / fwhm) ** 2)


def _fit(spectra: np.ndarray, precision: np.ndarray, smooth: np.ndarray, step_kms: float) -> Fit:
    """The best of a grid of centres and widths, and then Gauss-Newton steps, for all at once."""
    velocity, (narrowest, widest), furthest = sample_velocities(step_kms), step_kms * np.array([0.9, 14]), 2 * step_kms
    grid = np.meshgrid(np.linspace(-0.75, 0.75, 7) * furthest, np.geomspace(narrowest, widest, 20))
    centres, widths = (axis.ravel() for axis in grid)
    shapes = _gaussian(velocity, centres[:, None], widths[:, None])
    best = np.argmax(spectra @ precision @ shapes.T / np.sqrt(np.sum(shapes @ precision * shapes, axis=1)), axis=1)
    centre, fwhm = centres[best], widths[best]

    for _ in range(STEPS):
        shape = _gaussian(velocity, centre[:, None], fwhm[:, None])
        amplitude = np.sum(shape @ precision * spectra, axis=1) / np.sum(shape @ precision * shape, axis=1)
        line, offset = amplitude[:, None] * shape, (velocity - centre[:, None]) / fwhm[:, None]
        by_centre = line * offset * FWHM_PER_SIGMA**2 / fwhm[:, None]
        slopes = np.stack([shape, by_centre, by_centre * offset], axis=1)
        weighted = slopes @ precision
        response = np.linalg.solve(weighted @ slopes.swapaxes(1, 2) + 1e-6 * np.eye(3), weighted)
        _, to_centre, to_width = (response @ (spectra - line)[..., None])[..., 0].T
        centre = np.clip(centre + np.clip(0.7 * to_centre, -step_kms / 4, step_kms / 4), -furthest, furthest)
        fwhm = np.clip(fwhm + np.clip(0.7 * to_width, -fwhm / 8, fwhm / 8), narrowest, widest)
    is_settled = (abs(to_width) < 0.1 * fwhm) & (abs(centre) < furthest) & (fwhm > narrowest) & (fwhm < widest)
    return Fit(amplitude, centre, fwhm, (spectra - line) @ precision @ smooth, response, is_settled)


def _noise_k(sums: Partial, sampling: Sampling) -> np.ndarray:
    """What noise alone leaves in a sample of each mean spectrum, allowing for its correlation along velocity."""
    beams = sums["integral_2"] ** 2 / sums["integral_4"] / (AREA_PER_FWHM2 * sampling.beam_arcmin**2)
    noise_k = np.nan_to_num(sums["weighted_noise"] / sums["integral_2"])
    return noise_k * np.sqrt(CORRELATED_CHANNELS / 1.5 / np.maximum(1, beams))


def _errors(fit: Fit, spectra: Spectra, from_noise: np.ndarray) -> np.ndarray:
    """(feature, 3): the rms of what the controls do to the amplitude, the centre and the width.

    It is no less than the noise gives. With too few controls, as amid much HISA, it is twice that.
    """
    weight, full_weight = spectra.control_weight[:, :CONTROLS], spectra.control_weight[:, CONTROLS:]
    is_usable = weight > LEAST_COVER * full_weight
    controls = spectra.controls / np.where(is_usable, weight, np.inf)[..., None]
    usable = is_usable.sum(axis=1, keepdims=True)
    scatter = np.sqrt(np.sum((fit.response @ controls.swapaxes(1, 2)) ** 2, axis=2) / np.maximum(usable, 1))
    return np.maximum(scatter, np.where(usable >= LEAST_CONTROLS, from_noise, 2 * from_noise))


def _is_blended(fit: Fit, dips: Dips, error_k: np.ndarray, step_kms: float) -> np.ndarray:
    """Whether the finder sees a second dip, one Gaussian does not fit, or others do much of the absorbing."""
    velocity, deepest_k = sample_velocities(step_kms), dips.own.max(axis=1)
    from_the_left, from_the_right = (np.maximum.accumulate(own, axis=1) for own in (dips.own, dips.own[:, ::-1]))
    has_two_dips = (np.minimum(from_the_left, from_the_right[:, ::-1]) - dips.own).max(axis=1) > MOST_MISFIT * deepest_k

    is_near = abs(velocity - fit.centre_kms[:, None]) <= fit.fwhm_kms[:, None]
    is_absorbed = (is_near | (dips.own > 0.3 * deepest_k[:, None])) & np.isfinite(dips.measured)
    residual = np.where(is_absorbed, dips.measured - fit.line(velocity) - fit.baseline, 0)
    misfit_k = np.sqrt(np.sum(residual**2, axis=1) / is_absorbed.sum(axis=1))
    misfits = misfit_k > np.maximum(MOST_MISFIT * fit.amplitude, 1.5 * error_k)
    is_crowded = np.sum(dips.others * is_near, axis=1) > MOST_OTHERS * np.nansum(dips.measured * is_near, axis=1)
    return has_two_dips | ((misfits | is_crowded) & (fit.amplitude > error_k))
