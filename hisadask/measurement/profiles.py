"""A whole cloud, fitted to the mean spectra of its rings (see ``rings``) as

    depth(r, v) = peak x 2 ** -((r / scale) ** flatness) x a Gaussian in v.

The emission's own dips are the noise. They are strongest on wide scales and in broad lines, and the controls show by
how much. So each ring is taken less the outermost, the differences are turned into independent modes (eigenvectors
along the radius, cosines along velocity), and each mode is weighted by its scatter at the controls. The peak is then
linear, and the other four numbers are averaged over a grid, by their likelihood and their priors. The errors are the
scatter of the same fit, with the fitted cloud put on each control.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from hisadask.measurement.rings import ENOUGH_CONTROLS, Rings

SCALE_LIMITS = (0.4, 1.9)
USUAL_SCALE, USUAL_FLATNESS = 1.1, 2.2
"""Saturation makes the absorption a little wider and flatter than the gas; a sharp edge it does not move."""
FLATNESS_CHANCES = {1.3: 0.05, 1.7: 0.3, 2.2: 0.35, 3.0: 0.14, 4.5: 0.08, 8.0: 0.08}
"""The prior: from a cusp, through a Gaussian, to a disk."""
USUAL_WIDENING = 1.15
"""Of the mean line over a listed one, by saturation and by the motions within a cloud."""
SMOOTHED_MODES = 1.5
"""The variance of a mode is averaged with that of its neighbours along velocity, over this sigma."""
STEPS = np.linspace(-2.5, 2.5, 9)
"""The grid of a number, in sigmas of its prior."""
WIDTH_STEP = 0.15
"""A wide prior gets more steps, so that the logarithms of its widths lie no further apart."""
MISFIT = 0.35
"""A real cloud departs from the profile, in each ring, by this share of its depth."""
FITTING_ROUNDS = 3
MOST_SIGMAS = 2.5
HALF_NORMAL_MEDIAN = 0.6745
LEAST_ERROR_K = 1e-3
OTHER_VELOCITIES = (-8, -4, 4, 8)
"""Where the sky has room for few controls, they are moved by so many samples too."""


class Prior(NamedTuple):
    """What is known beforehand. The spreads are the sigmas of natural logarithms."""

    width_kms: float
    width_spread: float
    scale_spread: float
    velocity_spread_kms: float


class Profile(NamedTuple):
    """The numbers of the module's equation. The depth is positive, and the centre is from the given velocity."""

    peak_k: float
    scale: float
    flatness: float
    centre_kms: float
    fwhm_kms: float

    @classmethod
    def usual(cls, peak_k: float, width_kms: float) -> "Profile":
        """That of a cloud which is just as it was listed."""
        return cls(peak_k, USUAL_SCALE, USUAL_FLATNESS, 0.0, USUAL_WIDENING * width_kms)

    def on_sky(self, radii: np.ndarray) -> np.ndarray:
        """The depth at the line's centre."""
        return self.peak_k * _falling(radii, self.scale, self.flatness)

    def line(self, velocity: np.ndarray) -> np.ndarray:
        """With a peak of 1."""
        return _falling(abs(velocity - self.centre_kms), self.fwhm_kms / 2, 2)


class Trials(NamedTuple):
    """The peaks of a cloud of the usual shape, for each line that is tried. They are linear in the data."""

    centre_kms: np.ndarray
    chance: np.ndarray
    """The prior of each line. The likeliest is the one that was given."""
    peak_k: np.ndarray
    error_k: np.ndarray


class ProfileFit(NamedTuple):
    """A fitted profile."""

    profile: Profile
    peak_error_k: float
    """For a cloud of just this shape."""
    at_controls: list[Profile]
    """What the fit gives for that profile, when it is put on each control."""
    trials: Trials


class Modes(NamedTuple):
    """Independent combinations of the rings and of the samples, and the variance of each pair of them."""

    radial: np.ndarray
    """(ring, mode)."""
    spectral: np.ndarray
    """(sample, mode)."""
    variance: np.ndarray

    @classmethod
    def of(cls, controls: np.ndarray) -> "Modes":
        """From spectra (place, ring, sample) that hold no cloud."""
        _, rings, samples = controls.shape
        less_outermost = np.vstack([np.eye(rings - 1), -np.ones(rings - 1)])
        differences = (controls.swapaxes(1, 2) @ less_outermost).reshape(-1, rings - 1)
        radial = less_outermost @ np.linalg.eigh(differences.T @ differences)[1]
        power = np.mean((radial.T @ controls @ _cosines(samples)) ** 2, axis=0)
        smooth = np.exp(ndimage.gaussian_filter1d(np.log(power + 1e-6), SMOOTHED_MODES, axis=1, mode="nearest"))
        return cls(radial, _cosines(samples), smooth)

    def allowing_for(self, depths_k: np.ndarray, profile: Profile, velocity: np.ndarray) -> "Modes":
        """With the ``MISFIT`` of a cloud that has these depths in the rings, and may be of narrower parts."""
        along_radius = (MISFIT * depths_k) ** 2 @ self.radial**2
        offsets = profile.centre_kms + profile.fwhm_kms * np.array([[-0.4], [0], [0.4]])
        parts = _falling(abs(velocity - offsets), profile.fwhm_kms / 3, 2)
        along_velocity = np.sum((parts @ self.spectral) ** 2, axis=0)
        return self._replace(variance=self.variance + np.outer(along_radius, along_velocity))

    def peaks(self, spectra: np.ndarray, shapes: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best peak (place, shape, line) of each shape in the rings with each line, and its inverse variance."""
        shapes, lines = shapes @ self.radial, lines @ self.spectral
        weighted = self.radial.T @ spectra @ self.spectral / self.variance
        precision = np.maximum(shapes**2 @ (1 / self.variance) @ lines.T**2, 1e-12)
        return -(shapes @ weighted @ lines.T) / precision, precision


def fit_profile(rings: Rings, radii: np.ndarray, prior: Prior) -> ProfileFit:
    """``radii`` are those of all cells. The controls hold some of the cloud, so each round takes out the last fit."""
    grid = _Grid(rings, radii, prior)
    profile = Profile.usual(0.0, prior.width_kms)
    for _ in range(FITTING_ROUNDS):
        depths_k = rings.means_of(profile.on_sky(radii))
        cloud = depths_k[..., None] * profile.line(rings.velocity)
        controls = _controls(rings.spectra + cloud)
        modes = Modes.of(controls).allowing_for(depths_k[0], profile, rings.velocity)
        (profile,) = grid.fitted(modes, rings.spectra[:1])

    shape, line = (
        rings.own_means_of(profile._replace(peak_k=1).on_sky(radii[rings.cells])),
        profile.line(rings.velocity),
    )
    peaks_k, _ = modes.peaks(controls, shape[None], line[None])
    at_controls = grid.fitted(modes, controls - profile.peak_k * np.outer(shape, line))
    return ProfileFit(profile, float(_scatter(peaks_k).item()), at_controls, grid.trials(modes, controls))


def _scatter(peaks_k: np.ndarray) -> np.ndarray:
    """The rms over the controls. A few that lie on other clouds count as if at ``MOST_SIGMAS``."""
    typical_k = np.median(abs(peaks_k), axis=0) / HALF_NORMAL_MEDIAN
    return np.sqrt(np.mean(np.minimum(abs(peaks_k), MOST_SIGMAS * typical_k) ** 2, axis=0) + LEAST_ERROR_K**2)


def _controls(emission: np.ndarray) -> np.ndarray:
    """From the spectra of all places, without the cloud."""
    if len(emission) > ENOUGH_CONTROLS:
        return emission[1:]
    reach, samples = max(OTHER_VELOCITIES), emission.shape[2]
    padded = np.pad(emission, ((0, 0), (0, 0), (reach, reach)), "symmetric")
    return np.concatenate([emission[1:], *(padded[..., reach + shift :][..., :samples] for shift in OTHER_VELOCITIES)])


class _Grid:
    """The shapes in the rings and the lines that are tried, each with the logarithm of its prior."""

    def __init__(self, rings: Rings, radii: np.ndarray, prior: Prior) -> None:
        self._rings, self._radii = rings, radii[rings.cells].astype(np.float32)
        least, most = np.clip(USUAL_SCALE * np.exp(prior.scale_spread * STEPS[[0, -1]]), *SCALE_LIMITS)
        scales = np.geomspace(least, most, 11)
        self._scale, self._flatness = (axis.ravel() for axis in np.meshgrid(scales, list(FLATNESS_CHANCES)))
        self._shapes = self._in_rings(self._scale, self._flatness)
        usual_scale = USUAL_SCALE ** (USUAL_FLATNESS / self._flatness)
        of_shapes = (np.log(self._scale / usual_scale) / prior.scale_spread) ** 2
        of_shapes -= 2 * np.log(np.repeat(list(FLATNESS_CHANCES.values()), len(scales)))

        steps_a_side = max(len(STEPS) // 2, int(np.ceil(STEPS[-1] * prior.width_spread / WIDTH_STEP)))
        width_steps = np.linspace(STEPS[0], STEPS[-1], 2 * steps_a_side + 1)
        along_centre, along_width = (axis.ravel() for axis in np.meshgrid(STEPS, width_steps))
        self._centre = prior.velocity_spread_kms * along_centre
        self._fwhm = USUAL_WIDENING * prior.width_kms * np.exp(prior.width_spread * along_width)
        self._fwhm = np.maximum(self._fwhm, np.diff(rings.velocity).min())
        self._lines = self._along_velocity(self._centre, self._fwhm)
        self._of_lines = along_centre**2 + along_width**2
        self._log_prior = -0.5 * np.add.outer(of_shapes, self._of_lines)

    def trials(self, modes: Modes, controls: np.ndarray) -> Trials:
        """At the cloud's own place."""
        shape = self._in_rings(np.array([USUAL_SCALE]), np.array([USUAL_FLATNESS]))
        peaks_k = modes.peaks(np.concatenate([self._rings.spectra[:1], controls]), shape, self._lines)[0][:, 0]
        chance = np.exp(-0.5 * self._of_lines)
        return Trials(self._centre, chance / chance.sum(), peaks_k[0], _scatter(peaks_k[1:]))

    def fitted(self, modes: Modes, spectra: np.ndarray) -> list[Profile]:
        """For each place."""
        peaks_k, precision = modes.peaks(spectra, self._shapes, self._lines)
        log_chance = (0.5 * precision * np.maximum(peaks_k, 0) ** 2 + self._log_prior).astype(np.float32)
        chance = np.exp(np.maximum(log_chance - log_chance.max(axis=(1, 2), keepdims=True), -40))
        chance /= chance.sum(axis=(1, 2), keepdims=True)
        of_shape, of_line = chance.sum(axis=2), chance.sum(axis=1)
        scale, flatness = np.exp(of_shape @ np.log(self._scale)), np.exp(of_shape @ np.log(self._flatness))
        centre_kms, fwhm_kms = of_line @ self._centre, np.exp(of_line @ np.log(self._fwhm))

        peaks_k, _ = modes.peaks(spectra, self._in_rings(scale, flatness), self._along_velocity(centre_kms, fwhm_kms))
        numbers = np.column_stack([np.einsum("iii->i", peaks_k), scale, flatness, centre_kms, fwhm_kms])
        return [Profile(*row) for row in numbers.tolist()]

    def _in_rings(self, scale: np.ndarray, flatness: np.ndarray) -> np.ndarray:
        shapes = _falling(self._radii, scale[:, None].astype(np.float32), flatness[:, None].astype(np.float32))
        return self._rings.own_means_of(shapes)

    def _along_velocity(self, centre_kms: np.ndarray, fwhm_kms: np.ndarray) -> np.ndarray:
        return _falling(abs(self._rings.velocity - centre_kms[:, None]), fwhm_kms[:, None] / 2, 2)


def _falling(distance: np.ndarray, half_at: np.ndarray | float, flatness: np.ndarray | float) -> np.ndarray:
    return np.exp2(-np.minimum((distance / half_at) ** flatness, 60))


@cache
def _cosines(samples: int) -> np.ndarray:
    return fft.dct(np.eye(samples), norm="ortho")
