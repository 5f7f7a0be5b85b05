"""The absorption of a whole cloud at a place: its spectra on and off, its fitted profile, and its map."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from hisadask.measurement.lines import GAUSSIAN_AREA
from hisadask.measurement.profiles import Prior, Profile, ProfileFit, fit_profile
from hisadask.measurement.rings import ENOUGH_CONTROLS, OFF_FROM, OFF_TO, Rings, rings_of
from hisadask.sampling import FWHM_PER_SIGMA
from hisadask.science.places import Neighbourhood, Place

LISTED_SCALE_SPREAD, DRAWN_SCALE_SPREAD = 0.1, 0.35
"""How well a FWHM gives the size of the absorption, and how well any other outline does."""
LISTED_WIDTH_SPREAD, USUAL_WIDTH_SPREAD = 0.15, 0.45
VELOCITY_SPREAD_KMS, VELOCITY_SPREAD_WIDTHS = 0.5, 0.1
"""HI and CO differ a little in velocity."""
SOURCE_EXCESS_K, SOURCE_DEPTHS, SOURCE_SHARE = 3.0, 0.3, 0.5
"""Continuum matters if it exceeds that of the off region by so much, and by this share of the depth; or if sources,
whose cells are left out, cover so much of the outline."""
SHAPE_ERROR = 0.12
"""The share of the absorption that is in doubt because no cloud has just the fitted profile."""
LIMIT_SIGMAS = 2.0
CUT_RADII, FLAGGED_SHARE = 1.5, 0.05
"""A cloud is cut if this share of the sky within so many radii was not observed."""
GRADIENT_WIDTHS, GRADIENT_SIGMAS = 0.3, 2.5
"""A gradient matters if it moves the line, across the cloud's FWHM, by this share of its width."""


class OnAndOff(NamedTuple):
    """Mean spectra in K, within the outline and in the off region."""

    velocity: np.ndarray
    """From the place's own, in km/s."""
    on: np.ndarray
    off: np.ndarray
    line: np.ndarray
    """The fitted absorption within the outline, as a positive depth."""
    difference: np.ndarray
    """What the fit gives for on less off. The off region holds a little of the cloud too."""


class FittedCloud(NamedTuple):
    """A cloud's profile, with what it was fitted to."""

    around: Neighbourhood
    rings: Rings
    fit: ProfileFit

    @property
    def is_on(self) -> np.ndarray:
        """Which of the rings' cells lie within the outline."""
        return self._radii <= max(1, self._radii[0])

    @property
    def significance(self) -> float:
        """The depth over the scatter that the same shape has at the controls."""
        return self.fit.profile.peak_k / self.fit.peak_error_k

    @property
    def background_k(self) -> float:
        """The brightness that the outline would have at the line's centre, with no cloud."""
        spectra = self.spectra()
        return float(np.average(spectra.on + spectra.line, weights=self.fit.profile.line(spectra.velocity) ** 2))

    @property
    def continuum_k(self) -> float:
        """The mean on the sight lines within the outline that were used; NaN if the run had no map."""
        return self._continuum_in(self.is_on)

    @property
    def continuum_excess_k(self) -> float:
        """That, less the off region's."""
        return self.continuum_k - self._continuum_in(self._radii > OFF_FROM)

    @property
    def lies_on_source(self) -> bool:
        """Whether the dip may be that of a continuum source, which all gas absorbs."""
        least_k = max(SOURCE_EXCESS_K, SOURCE_DEPTHS * self.depth_k(self.fit.profile))
        return self.continuum_excess_k > least_k or self.around.share_of(self.around.has_source) > SOURCE_SHARE

    @property
    def has_controls(self) -> bool:
        """Whether the sky has room for any empty place. If not, other velocities must serve alone."""
        return len(self.rings.spectra) > 1

    @property
    def has_gradient(self) -> bool:
        """Whether the line moves across the cloud by much of its width, and by more than at the controls."""
        if not self.has_controls:
            return False
        gradients = self.gradients()
        variances = np.sum(gradients @ self.around.place.outline.moments * gradients, axis=1)
        own_kms, *at_controls = FWHM_PER_SIGMA * np.sqrt(variances)
        scatter_kms = np.sqrt(np.mean(np.square(at_controls)))
        return bool(own_kms > max(GRADIENT_WIDTHS * self.fit.profile.fwhm_kms, GRADIENT_SIGMAS * scatter_kms))

    @property
    def doubts(self) -> list[str]:
        """In words, why the fit or its error may be wrong."""
        raised = {
            "cut by the edge or by blanks": self._is_cut,
            "cut line": self._is_line_cut,
            "few empty places": len(self.rings.spectra) <= ENOUGH_CONTROLS // 2,
        }
        return [words for words, is_raised in raised.items() if is_raised]

    def depth_k(self, profile: Profile) -> float:
        """A profile's mean within the outline, at the line's centre."""
        return float(profile.on_sky(self._radii[self.is_on]).mean())

    def absorption(self, profile: Profile) -> float:
        """Its integral over velocity and the observed sky, in K km/s arcmin2."""
        radii = self.around.box.radii[self.is_counted]
        return float(profile.on_sky(radii).sum()) * self.around.cell_arcmin2 * GAUSSIAN_AREA * profile.fwhm_kms

    @property
    def absorption_error(self) -> float:
        """That of the fitted profile's."""
        fitted = self.absorption(self.fit.profile)
        scatter = np.sqrt(np.mean([(self.absorption(profile) - fitted) ** 2 for profile in self.fit.at_controls]))
        return float(np.hypot(scatter, SHAPE_ERROR * fitted))

    @property
    def is_counted(self) -> np.ndarray:
        """(y, x): the observed cells, out to the edge of the off region."""
        radii = self.around.box.radii
        return self.rings.is_observed.reshape(radii.shape) & (radii <= OFF_TO)

    def spectra(self) -> OnAndOff:
        """At the samples that were observed."""
        rings, profile, is_off = self.rings, self.fit.profile, self._radii > OFF_FROM
        on, off = (rings.t_obs[rings.cells[chosen]].mean(axis=0, dtype=float) for chosen in (self.is_on, is_off))
        line = self.depth_k(profile) * profile.line(rings.velocity)
        in_off = profile.on_sky(self._radii[is_off]).mean() * profile.line(rings.velocity)
        return OnAndOff(rings.velocity, on, off, line, in_off - line)

    def depth_map(self) -> np.ndarray:
        """(y, x): the profile, with as much of each cell's departure from its ring as stands out from the emission's.

        That is a Wiener filter, for clumps that are in proportion to the profile. The mean of each ring is kept.
        """
        rings, profile = self.rings, self.fit.profile
        sizes, smooth_k = np.diff(rings.starts, append=len(rings.cells)), profile.on_sky(self._radii)
        departure_k = self.observed_depths()[rings.cells] - smooth_k
        departure_k -= np.repeat(rings.own_means_of(departure_k), sizes)
        noise = np.mean(departure_k[self._radii > OFF_FROM] ** 2) + 1e-6
        clumpiness = max(0, np.sum(smooth_k**2 * (departure_k**2 - noise)) / max(np.sum(smooth_k**4), 1e-6))
        clumps_k = departure_k * clumpiness * smooth_k**2 / (clumpiness * smooth_k**2 + noise)

        depth_k = np.where(self.is_counted, profile.on_sky(self.around.box.radii), np.nan)
        depth_k.flat[rings.cells] = np.maximum(smooth_k + clumps_k, 0)
        return depth_k * np.sum(profile.on_sky(self.around.box.radii[self.is_counted])) / np.nansum(depth_k)

    def observed_depths(self) -> np.ndarray:
        """(cell): the fitted line's depth in each spectrum less the off one, weighted by the off cells' scatter."""
        rings = self.rings
        off = rings.t_obs[rings.cells[self._radii > OFF_FROM]]
        power = np.mean(fft.dct(off - off.mean(axis=0), norm="ortho") ** 2, axis=0)
        line = self.fit.profile.line(rings.velocity)
        weights = fft.idct(fft.dct(line, norm="ortho") / ndimage.gaussian_filter1d(power + 1e-6, 1), norm="ortho")
        weights = (weights / (weights @ line)).astype(np.float32)
        return off.mean(axis=0) @ weights - rings.t_obs @ weights

    def gradients(self) -> np.ndarray:
        """(place, 2): in km/s an arcmin, north and east. A line moved by a small dv gains dv times its slope."""
        rings, around, profile = self.rings, self.around, self.fit.profile
        slope = np.gradient(profile.line(rings.velocity), rings.velocity)
        slope -= slope.mean()
        depth_times_shift = rings.t_obs @ (slope / (slope @ slope))
        depths_k = rings.own_means_of(profile.on_sky(self._radii))
        weights = depths_k * np.diff(rings.starts, append=len(rings.cells))

        def covariance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return rings.means_of(first * second) - rings.means_of(first) * rings.means_of(second)

        axes = around.north.ravel(), around.east.ravel()
        measured = np.array([covariance(depth_times_shift, axis) @ weights for axis in axes])
        expected = np.array([[covariance(one, other)[0] @ (weights * depths_k) for one in axes] for other in axes])
        return (np.linalg.pinv(expected) @ measured).T

    @property
    def _is_cut(self) -> bool:
        return bool(np.mean(~self.is_counted[self.around.box.radii <= CUT_RADII]) > FLAGGED_SHARE)

    @property
    def _is_line_cut(self) -> bool:
        """Whether the band ends, or has a gap, within a FWHM of the line's centre."""
        velocity, profile = self.rings.velocity, self.fit.profile
        step_kms = np.diff(velocity).min()
        in_line = profile.centre_kms + profile.fwhm_kms * np.linspace(-1, 1, 21)
        return bool(abs(in_line[:, None] - velocity).min(axis=1).max() > 0.75 * step_kms)

    def _continuum_in(self, chosen: np.ndarray) -> float:
        values = self.around.continuum.flat[self.rings.cells[chosen]]
        return float(np.nanmean(values)) if np.isfinite(values).any() else np.nan

    @property
    def _radii(self) -> np.ndarray:
        return self.around.box.radii.ravel()[self.rings.cells]


def on_and_off(around: Neighbourhood | None) -> FittedCloud | None:
    """None if too little was observed of the outline, the off region or the line."""
    if around is None:
        return None
    exclusions = around.box.is_excluded, around.has_source, np.zeros_like(around.has_source)  # as many as leave room
    rings = next(filter(None, (rings_of(around.box._replace(is_excluded=cells)) for cells in exclusions)), None)
    if rings is None or not _has_line(rings, around):
        return None
    return FittedCloud(around, rings, fit_profile(rings, around.box.radii.ravel(), prior_of(around.place)))


def prior_of(place: Place) -> Prior:
    """What its list says of a cloud."""
    return Prior(
        place.width_kms,
        width_spread=LISTED_WIDTH_SPREAD if place.has_width else USUAL_WIDTH_SPREAD,
        scale_spread=LISTED_SCALE_SPREAD if place.has_size else DRAWN_SCALE_SPREAD,
        velocity_spread_kms=float(np.hypot(VELOCITY_SPREAD_KMS, VELOCITY_SPREAD_WIDTHS * place.width_kms)),
    )


def _has_line(rings: Rings, around: Neighbourhood) -> bool:
    """Whether over half of the samples within the line were observed, and some on either side of its centre."""
    step_kms = np.diff(rings.velocity).min()
    reach_kms = max(around.place.width_kms / 2, step_kms)
    is_straddled = rings.velocity[0] <= 0 <= rings.velocity[-1]
    return bool(is_straddled and np.sum(abs(rings.velocity) <= reach_kms) > reach_kms / step_kms)
