"""Where the cube clearly disagrees with what a list says of a cloud, the cube wins.

A list's size, width and velocity are tight priors, which steady the fit of a faint cloud. So each cloud is also fitted
with loose ones. A number that then lies too far from the list's is let go, and the cloud is read again to suit it.
No list gives a velocity gradient, which would spread the line over the rings; so that is measured, and taken out.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hisadask.measurement.profiles import USUAL_SCALE, USUAL_WIDENING, ProfileFit, fit_profile
from hisadask.results.patches.cells import CellReader
from hisadask.science.on_and_off import LISTED_WIDTH_SPREAD, FittedCloud, on_and_off, prior_of
from hisadask.science.places import Place, read_around

FREE_SIGMAS = 4.5
"""A line that was free to go where it liked must stand out more than one that was listed."""
DISAGREEING_SIGMAS = 2.0
FREE_VELOCITY_SPREADS = 2.0
MOST_READS = 3
GRADIENT_ROUNDS = 4
"""Each finds only a part of a steep gradient, since the estimate is linear."""
SETTLED = 0.15
"""A fit suits its place if its size and width differ by less than this share, and its velocity by less of a width."""
LARGER, SMALLER = "larger than its outline", "smaller than its outline"
WIDER, NARROWER = "line is wider than listed", "line is narrower than listed"
MOVED = "line is not at the listed velocity"
GRADIENT = "velocity gradient"
LIST_KEPT = "the list was kept"


class Departure(NamedTuple):
    """Of a fit from its place: the logarithms of the ratios of sizes and of widths, and the shift of the line."""

    size: float
    width: float
    velocity_kms: float


def overruled(reader: CellReader, cloud: FittedCloud) -> tuple[FittedCloud, list[str]]:
    """The fit to believe, and in words where it disagrees with the list. A drawn outline keeps its size."""
    place, free = cloud.around.place, _fitted_freely(cloud)
    if free.significance < FREE_SIGMAS:
        return cloud, []
    has_gradient = free.has_gradient
    has_neighbour = any(place.overlaps(other) or _as_fitted(free).overlaps(other) for other in place.neighbours)
    if has_gradient and not has_neighbour:
        cloud = straightened(reader, cloud)
        free = _fitted_freely(cloud)
    departure = _clear_departure(place, free.fit)
    raised = {
        LARGER: departure.size > 0,
        SMALLER: departure.size < 0,
        WIDER: departure.width > 0 and place.has_width,
        NARROWER: departure.width < 0 and place.has_width,
        MOVED: departure.velocity_kms != 0,
        GRADIENT: has_gradient,
    }
    flags = [words for words, is_raised in raised.items() if is_raised]
    if not any(departure):
        return cloud, flags
    would_spread = departure.size > 0 or departure.width > 0 or departure.velocity_kms != 0
    if has_neighbour and would_spread:  # it would take in the neighbour's gas
        return cloud, [*flags, LIST_KEPT] if flags else []
    followed = _followed(reader, free, is_resized=departure.size != 0)
    if followed is None or followed.significance < FREE_SIGMAS:
        return cloud, [*flags, LIST_KEPT] if flags else []
    return followed, flags


def straightened(reader: CellReader, cloud: FittedCloud) -> FittedCloud:
    """Read and fitted again without its velocity gradient; as it was, if that makes its line no deeper."""
    straight = cloud
    for _ in range(GRADIENT_ROUNDS):
        north, east = straight.around.place.gradient + _fitted_freely(straight).gradients()[0]
        straight = on_and_off(read_around(reader, replace(cloud.around.place, gradient=(north, east)))) or straight
    return max(cloud, straight, key=lambda fitted: fitted.depth_k(fitted.fit.profile))


def _followed(reader: CellReader, free: FittedCloud, is_resized: bool) -> FittedCloud | None:
    """Read and fitted again, until the place suits the fit; None if that leads off the data."""
    for _ in range(MOST_READS):
        place = _as_fitted(free, is_resized)
        if (cloud := on_and_off(read_around(reader, place))) is None:
            return None
        free, left = cloud, _departure(place, cloud.fit)
        is_sized = not is_resized or abs(left.size) < SETTLED
        if is_sized and max(abs(left.width), abs(left.velocity_kms) / place.width_kms) < SETTLED:
            break
    return free


def _as_fitted(cloud: FittedCloud, is_resized: bool = True) -> Place:
    """Its place, with the fit's line and perhaps its size, as loose priors."""
    place, profile = cloud.around.place, cloud.fit.profile
    if is_resized:
        place = replace(place, outline=place.outline.scaled(profile.scale / USUAL_SCALE), has_size=False)
    velocity_kms = place.velocity_kms + profile.centre_kms
    return replace(place, velocity_kms=velocity_kms, width_kms=profile.fwhm_kms / USUAL_WIDENING, has_width=False)


def _fitted_freely(cloud: FittedCloud) -> FittedCloud:
    prior = prior_of(replace(cloud.around.place, has_size=False, has_width=False))
    prior = prior._replace(velocity_spread_kms=FREE_VELOCITY_SPREADS * prior.velocity_spread_kms)
    return cloud._replace(fit=fit_profile(cloud.rings, cloud.around.box.radii.ravel(), prior))


def _departure(place: Place, fit: ProfileFit) -> Departure:
    profile, usual_kms = fit.profile, USUAL_WIDENING * place.width_kms
    return Departure(math.log(profile.scale / USUAL_SCALE), math.log(profile.fwhm_kms / usual_kms), profile.centre_kms)


def _clear_departure(place: Place, fit: ProfileFit) -> Departure:
    """With 0 for each number that the list's spread and the fit's scatter can account for."""
    departure, prior = np.array(_departure(place, fit)), prior_of(place)
    at_controls = np.array([_departure(place, fit._replace(profile=other)) for other in fit.at_controls])
    scatter = np.sqrt(np.mean((at_controls - departure) ** 2, axis=0))
    spread = Departure(prior.scale_spread if place.has_size else np.inf, LISTED_WIDTH_SPREAD, prior.velocity_spread_kms)
    is_clear = abs(departure) > DISAGREEING_SIGMAS * np.hypot(scatter, spread)
    return Departure(*np.where(is_clear, departure, 0).tolist())
