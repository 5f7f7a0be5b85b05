"""The task of ``measure``: one named cloud's line, spectra, profile and map, none of which assume a gas."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hisadask.measurement.lines import DEPTH_FLOOR, GAUSSIAN_AREA, WIDTH_FLOOR
from hisadask.measurement.profiles import SCALE_LIMITS, USUAL_SCALE, Profile
from hisadask.measurement.rings import OFF_FROM, OFF_TO
from hisadask.results.patches.cells import CellReader
from hisadask.sampling import FWHM_PER_SIGMA
from hisadask.science.on_and_off import CUT_RADII, FLAGGED_SHARE, LIMIT_SIGMAS, FittedCloud, OnAndOff, on_and_off
from hisadask.science.overruling import FREE_SIGMAS, LARGER, MOVED, overruled
from hisadask.science.places import Cells, Place, as_observed, read_around

DETECTED_SIGMAS = 3.0
BRIGHT_SHARE = 0.5
BASELINE_WIDTHS = 3.0
LARGEST_SCALE = 0.85 * SCALE_LIMITS[1]


@dataclass(frozen=True)
class CloudValues:
    """The columns of the same names, in the cube's frame. Without a detection, the line is that of the limit."""

    velocity: float
    radius_arcmin: float
    velocity_error: float = math.nan
    significance: float = math.nan
    line_depth: float = math.nan
    line_depth_error: float = math.nan
    line_fwhm: float = math.nan
    line_fwhm_error: float = math.nan
    line_t_u: float = math.nan
    t_continuum: float = math.nan
    size: float = math.nan
    whole_absorption: float = math.nan
    whole_absorption_error: float = math.nan
    line_area: float = math.nan
    sight_line_absorption: float = math.nan
    sight_line_spread: float = math.nan
    sight_line_skew: float = math.nan


class CloudMap(NamedTuple):
    """The cells that a cloud's rings reach. Maps are (y, x)."""

    corner: tuple[int, int]
    """The first cell, counted in cells of the result's grid."""
    cell_pixels: int
    cell_arcmin2: float
    radii: np.ndarray
    is_off: np.ndarray
    observed_k: np.ndarray
    """The depth of the line in each cell's spectrum, less that of the off spectrum."""
    depth_k: np.ndarray
    """What of that is the cloud's. It is NaN beyond the off region."""
    towards_north: np.ndarray
    """The direction of growing latitude, as (x, y)."""
    towards_east: np.ndarray


class RadialProfile(NamedTuple):
    """For each ring, in arcmin from the centre of a round cloud of the same area."""

    radius_arcmin: np.ndarray
    observed_k: np.ndarray
    fitted_k: np.ndarray


class Weighed(NamedTuple):
    """What was measured of a cloud. Without a detection, its map is that of the limit."""

    values: CloudValues
    extent: Place
    """All that its mass may have been taken from: the outline or the fitted cloud, whichever is larger."""
    is_detected: bool
    lies_on_source: bool
    flags: list[str]
    spectra: OnAndOff
    """With velocities in the frame of the cube."""
    profile: RadialProfile
    cloud_map: CloudMap


def weigh(reader: CellReader, place: Place) -> Weighed | None:
    """None if the place is off the data."""
    is_searched = math.isnan(place.velocity_kms)
    if is_searched:
        place = replace(place, velocity_kms=_velocity_of_deepest_dip(reader, place))
    if (cloud := on_and_off(read_around(reader, place))) is None:
        return None
    cloud, disagreements = overruled(reader, cloud)
    if is_searched and MOVED in disagreements:
        disagreements.remove(MOVED)
    place = cloud.around.place
    is_detected = cloud.significance >= (FREE_SIGMAS if is_searched else DETECTED_SIGMAS)
    values = CloudValues(
        math.nan if is_searched else place.velocity_kms,
        place.outline.radius_arcmin,
        significance=cloud.significance,
        line_t_u=cloud.background_k,
        t_continuum=cloud.continuum_k,
    )
    if is_detected:
        values, depth_k = _with_line(values, cloud), cloud.depth_map()
        outline = place.outline.scaled(max(1, cloud.fit.profile.scale / USUAL_SCALE))
        extent = Place(place.glon, place.glat, values.velocity, as_observed(reader.view, outline), values.line_fwhm)
    else:
        limit, extent = _limit(cloud), replace(place, neighbours=())
        values = replace(values, line_depth=-cloud.depth_k(limit), line_fwhm=limit.fwhm_kms)
        depth_k = np.where(cloud.is_counted, limit.on_sky(cloud.around.box.radii), np.nan)

    spectra, observed_k = cloud.spectra(), cloud.observed_depths()
    return Weighed(
        _with_sums(values, depth_k, cloud.around.cell_arcmin2),
        extent,
        is_detected,
        cloud.lies_on_source,
        list(dict.fromkeys(_flags(cloud, is_searched, is_detected) + disagreements)),
        spectra._replace(velocity=spectra.velocity + place.velocity_kms),
        _radial_profile(cloud, observed_k),
        _cloud_map(cloud, observed_k, depth_k),
    )


def _velocity_of_deepest_dip(reader: CellReader, place: Place) -> float:
    """Of a line of the place's width, in the outline less the ring round it, where the emission is bright."""
    grid, outline = reader.view.grid, as_observed(reader.view, place.outline)
    if (cells := Cells.around(grid, place, outline, outline.reach_arcmin(OFF_FROM))) is None:
        return math.nan
    radii = outline.radii(cells.north, cells.east)
    t_obs = reader.read("t_obs", cells.side, (slice(0, grid.channels), *cells.box))
    on, off = (_mean_spectrum(t_obs[:, chosen]) for chosen in (radii <= 1, (radii > CUT_RADII) & (radii <= OFF_FROM)))
    if not (is_known := np.isfinite(off - on)).any():
        return math.nan
    dips, sigma = np.nan_to_num(off - on), reader.view.sampling.channels(place.width_kms) / FWHM_PER_SIGMA
    dips = ndimage.gaussian_filter1d(dips, sigma) - ndimage.gaussian_filter1d(dips, BASELINE_WIDTHS * sigma)
    is_bright = is_known & (off >= min(BRIGHT_SHARE * np.nanmax(off), np.nanmax(off)))
    return float(grid.velocity[np.argmax(np.where(is_bright, dips, -np.inf))])


def _mean_spectrum(spectra: np.ndarray) -> np.ndarray:
    counts = np.isfinite(spectra).sum(axis=1)
    return np.nansum(spectra, axis=1) / np.where(counts > 0, counts, np.nan)


def _limit(cloud: FittedCloud) -> Profile:
    """The deepest cloud of the listed size and width that the data allow."""
    trials = cloud.fit.trials
    given = np.argmax(trials.chance)
    peak_k = max(0, trials.peak_k[given]) + LIMIT_SIGMAS * trials.error_k[given]
    return Profile.usual(float(peak_k), cloud.around.place.width_kms)


def _with_line(values: CloudValues, cloud: FittedCloud) -> CloudValues:
    profile, others, depth_k = cloud.fit.profile, cloud.fit.at_controls, cloud.depth_k(cloud.fit.profile)

    def error_of(fitted: float, at_controls: list[float], floor: float) -> float:
        return float(np.sqrt(np.mean((np.array(at_controls) - fitted) ** 2) + floor**2))

    floor_kms = WIDTH_FLOOR * profile.fwhm_kms
    return replace(
        values,
        velocity=cloud.around.place.velocity_kms + profile.centre_kms,
        velocity_error=error_of(profile.centre_kms, [other.centre_kms for other in others], floor_kms / 2),
        line_depth=-depth_k,
        line_depth_error=error_of(depth_k, [cloud.depth_k(other) for other in others], DEPTH_FLOOR * depth_k),
        line_fwhm=profile.fwhm_kms,
        line_fwhm_error=error_of(profile.fwhm_kms, [other.fwhm_kms for other in others], floor_kms),
        size=2 * cloud.around.radius_arcmin * profile.scale,
        whole_absorption_error=cloud.absorption_error,
    )


def _with_sums(values: CloudValues, depth_k: np.ndarray, cell_arcmin2: float) -> CloudValues:
    """The whole absorption of a map, and its moments over the sight lines, as a row of the catalogue has them."""
    integrals = depth_k[np.isfinite(depth_k)] * GAUSSIAN_AREA * values.line_fwhm
    mean = np.average(integrals, weights=integrals)
    spread = max(math.sqrt(np.average((integrals - mean) ** 2, weights=integrals)), 1e-6 * mean)
    whole = integrals.sum() * cell_arcmin2
    return replace(
        values,
        whole_absorption=-whole,
        line_area=whole / (-values.line_depth * GAUSSIAN_AREA * values.line_fwhm),
        sight_line_absorption=-mean,
        sight_line_spread=spread,
        sight_line_skew=np.average((integrals - mean) ** 3, weights=integrals) / spread**3,
    )


def _flags(cloud: FittedCloud, is_searched: bool, is_detected: bool) -> list[str]:
    around = cloud.around
    raised = {
        "velocity was searched for": is_searched,
        "sight lines to continuum sources are left out": around.share_of(around.has_source) > FLAGGED_SHARE,
        LARGER: is_detected and cloud.fit.profile.scale > LARGEST_SCALE,
    }
    return cloud.doubts + [words for words, is_raised in raised.items() if is_raised]


def _radial_profile(cloud: FittedCloud, observed_k: np.ndarray) -> RadialProfile:
    rings, radii = cloud.rings, cloud.around.box.radii.flat[cloud.rings.cells]
    fitted_k = cloud.fit.profile.on_sky(radii)
    in_off_k = fitted_k[radii > OFF_FROM].mean()
    means = rings.own_means_of(np.array([radii, observed_k[rings.cells] + in_off_k, fitted_k]))
    return RadialProfile(means[0] * cloud.around.radius_arcmin, means[1], means[2])


def _cloud_map(cloud: FittedCloud, observed_k: np.ndarray, depth_k: np.ndarray) -> CloudMap:
    around, radii = cloud.around, cloud.around.box.radii
    (box,) = ndimage.find_objects((radii <= OFF_TO).astype(np.uint8))
    is_used = np.zeros(radii.shape, bool)
    is_used.flat[cloud.rings.cells] = True
    return CloudMap(
        (around.corner[0] + box[0].start, around.corner[1] + box[1].start),
        around.cell_pixels,
        around.cell_arcmin2,
        radii=radii[box].astype(np.float32),
        is_off=(is_used & (radii > OFF_FROM))[box].copy(),
        observed_k=observed_k.reshape(radii.shape)[box].astype(np.float32),
        depth_k=depth_k[box].astype(np.float32),
        towards_north=_direction_of(around.north),
        towards_east=_direction_of(around.east),
    )


def _direction_of(offsets: np.ndarray) -> np.ndarray:
    step = np.array([offsets[0, 1], offsets[1, 0]]) - offsets[0, 0]
    return step / np.linalg.norm(step)
