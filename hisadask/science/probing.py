"""Near or far: the absorption at each of a list of places, and what it says of a cloud's distance.

A cloud on the near side of the inner Galaxy has the bright gas of the far side behind it, at its own velocity, and so
absorbs. One on the far side has none (Anderson and Bania 2009; Roman-Duval et al. 2009). The chance of each follows
from the measured depth, the scatter at empty places, and the depths that near clouds have.
"""

from dataclasses import asdict, astuple, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from astropy.table import Table

from hisadask.io.reading.grid import Grid
from hisadask.measurement.outlines import Outline
from hisadask.measurement.profiles import Profile, Trials
from hisadask.measurement.schema import Field, Schema
from hisadask.results.patches.cells import CellReader
from hisadask.results.settling import unbounded, view_of
from hisadask.results.stored import config_of
from hisadask.science.distances import UNDECIDED, distances_on_sides, has_two_sides
from hisadask.science.gas import CMB_K
from hisadask.science.on_and_off import LIMIT_SIGMAS, FittedCloud, OnAndOff, on_and_off
from hisadask.science.places import NO_PLACE, NOT_COVERED, Place, on_places, places_of, read_around, with_neighbours
from hisadask.science.rotation import Rotation

NEAR_CHANCE, FAR_CHANCE = 0.8, 0.2
NEAR_SIGMAS = 3.0
TYPICAL_SPIN_K, TYPICAL_TAU, TYPICAL_P = 40.0, 0.5, 2 / 3
"""The faint near cloud, behind a third of the emission, whose absence is needed for ``far``."""
NEAR_SPINS_K, NEAR_TAUS, NEAR_PS = (20, 35, 50), (0.3, 0.55, 1.0, 1.8), (0.55, 0.7, 0.85, 1, 1)
"""A near cloud is as likely to have any of these as any other."""
DEPTH_SPREAD = 0.25
"""A depth scatters by this share round each such cloud's."""
TAIL_FREEDOM = 8
"""The emission's dips have the tails of Student's t."""
TRIED_RADII_ARCMIN, WIDEST_NEEDED_ARCMIN = (3.0, 1.5, 6.0, 12.0, 24.0), 12.0
"""For a cloud of no size. It is far only if it would have been seen at each, up to the second."""
FOUND_SHARE = 0.25
LEAST_DILUTION = 0.3
"""The depth of a cloud that is more diluted hangs on a size that no list knows well enough."""
VERDICTS = Schema(
    Field(
        "depth",
        "float64",
        "K",
        "spect.line.intensity",
        "Depth of the line, averaged within the outline; negative for absorption",
    ),
    Field("depth_error", "float64", "K", "stat.error;spect.line.intensity", "Its scatter at nearby empty places"),
    Field(
        "depth_limit",
        "float64",
        "K",
        "spect.line.intensity;stat.max",
        f"The deepest that a line at this velocity can be, at {LIMIT_SIGMAS:g} sigma; negative",
    ),
    Field("verdict", "str", "", "meta.code.class", "near, far or undecided"),
    Field("reason", "str", "", "meta.note", "Why"),
    Field("background", "float64", "K", "phot.antennaTemp", "The brightness that the outline would have with no line"),
    Field(
        "typical_depth",
        "float64",
        "K",
        "spect.line.intensity;meta.modelled",
        f"That of a near cloud of {TYPICAL_SPIN_K:g} K and a tau of {TYPICAL_TAU:g}, with p = {TYPICAL_P:.2f}",
    ),
    Field(
        "continuum_excess",
        "float64",
        "K",
        "phot.antennaTemp;arith.diff",
        "The continuum within the outline less that of the off region; NaN if the run had no map",
    ),
    Field(
        "found_share",
        "float64",
        "",
        "stat.value;arith.ratio",
        "The share of the outline in which the blind search found HISA at this velocity",
    ),
    Field("covered", "bool", "", "meta.code", "The outline and its surroundings were observed at this velocity"),
)
PROBES = Schema(
    Field("name", "str", "", "meta.id;meta.main", "The name in the list"),
    *VERDICTS,
    Field("glon", "float64", "deg", "pos.galactic.lon", "Galactic longitude"),
    Field("glat", "float64", "deg", "pos.galactic.lat", "Galactic latitude"),
    Field("velocity", "float64", "km/s", "spect.dopplerVeloc", "Velocity in the LSR"),
    Field("radius_arcmin", "float64", "", "phys.angSize", "Half the FWHM that was given or tried, in arcmin"),
    Field("width_kms", "float64", "", "spect.line.width", "FWHM of the line, in km/s"),
)
AFTER_DISTANCES = Schema(
    Field("rotation", "str", "", "meta.note", "The curve, R0, its speed and the streaming"),
    Field("p_near", "float64", "", "stat.probability", "The chance that it absorbs as a near cloud, from even odds"),
)


class Sighting(NamedTuple):
    """What was measured at one place, for one size. Depths are positive, and are means within the outline."""

    radius_arcmin: float
    depth_k: float
    error_k: float
    significance: float
    """The greatest of the lines that were tried, and the fitted profile."""
    odds: float
    """How much likelier the data are with a near cloud than without."""
    background_k: float
    typical_k: float
    continuum_excess_k: float
    lies_on_source: bool
    found_share: float
    spectra: OnAndOff | None = None
    dilution: float = 1.0

    @property
    def limit_k(self) -> float:
        """The deepest that the line can be."""
        return max(self.depth_k, 0) + LIMIT_SIGMAS * self.error_k


def probe_positions(data: xr.Dataset, positions: Table, rotation: Rotation) -> tuple[Table, list[OnAndOff | None]]:
    """The table of verdicts on what ``read_positions`` gave, and each row's spectra; None if it is off the data."""
    listed = {name: positions[name].data for name in ("name", "glon", "glat", "velocity")}
    glon, glat, lsr_kms = listed["glon"], listed["glat"], listed["velocity"]
    places = with_neighbours(places_of(positions, Grid.of_attributes(data.attrs).spectral.frame))
    probed = [sightings or [] for sightings in on_places("probe_places", probe_place, view_of(unbounded(data)), places)]

    is_inner, t_crit_k = has_two_sides(glon, glat, lsr_kms, rotation), config_of(data).extraction.t_crit_k
    rows = [judged(*arguments, t_crit_k) for arguments in zip(places, probed, is_inner, strict=True)]
    for row in np.flatnonzero(np.isnan(glon + glat + lsr_kms)):
        rows[row]["reason"] = NO_PLACE
    values = {name: [row[name] for row in rows] for name in rows[0]}
    table = PROBES.table(listed | values | {"width_kms": positions["width"].data})
    table.meta.update(velocity_frame="LSRK", rotation=asdict(rotation))
    distances = distances_on_sides(table, table["verdict"].data, rotation)
    table.update(distances)
    table.meta.update(distances.meta)
    curve = " ".join(map(str, astuple(rotation)))
    AFTER_DISTANCES.put(table, rotation=np.full(len(table), curve), p_near=values["p_near"])
    return table, values["spectra"]


def probe_place(reader: CellReader, place: Place) -> list[Sighting]:
    """The task for one place: a sighting for each size that could be measured."""
    outlines = [place.outline] if place.has_size else [Outline(2 * radius, 2 * radius) for radius in TRIED_RADII_ARCMIN]
    clouds = (on_and_off(read_around(reader, replace(place, outline=outline, has_size=True))) for outline in outlines)
    return [_sighting(cloud) for cloud in clouds if cloud is not None]


def _sighting(cloud: FittedCloud) -> Sighting:
    around, trials, background_k = cloud.around, cloud.fit.trials, cloud.background_k
    given, of_peak = np.argmax(trials.chance), cloud.depth_k(Profile.usual(1.0, around.place.width_kms))
    depth_k, error_k = of_peak * trials.peak_k[given], of_peak * trials.error_k[given]
    if cloud.significance >= NEAR_SIGMAS:
        depth_k = cloud.depth_k(cloud.fit.profile)
        error_k = depth_k / cloud.significance
    continuum_k = np.fmax(cloud.continuum_k, CMB_K)
    typical_peak_k = float(_near_peak_k(background_k * TYPICAL_P + continuum_k, TYPICAL_SPIN_K, TYPICAL_TAU))
    return Sighting(
        around.place.outline.radius_arcmin,
        depth_k,
        error_k,
        significance=max(cloud.significance, float(np.max(trials.peak_k / trials.error_k))),
        odds=_odds(trials, background_k, continuum_k, around.dilution),
        background_k=background_k,
        typical_k=of_peak * around.dilution * typical_peak_k,
        continuum_excess_k=cloud.continuum_excess_k,
        lies_on_source=cloud.lies_on_source,
        found_share=around.share_of(around.box.found),
        spectra=cloud.spectra(),
        dilution=around.dilution,
    )


def _near_peak_k(behind_k: np.ndarray | float, t_spin: np.ndarray | float, tau: np.ndarray | float) -> np.ndarray:
    return np.maximum(0, behind_k - t_spin) * -np.expm1(-tau)


def _odds(trials: Trials, background_k: float, continuum_k: float, dilution: float) -> float:
    """Averaged over the lines that were tried, and over the near clouds."""

    def likelihood(offset_k: np.ndarray, error_k: np.ndarray) -> np.ndarray:
        return (1 + (offset_k / error_k) ** 2 / TAIL_FREEDOM) ** (-(TAIL_FREEDOM + 1) / 2) / error_k

    t_spin, tau, p = (axis.reshape(-1, 1) for axis in np.meshgrid(NEAR_SPINS_K, NEAR_TAUS, NEAR_PS))
    peaks_k = dilution * _near_peak_k(p * background_k + continuum_k, t_spin, tau)
    if_near = likelihood(trials.peak_k - peaks_k, np.hypot(trials.error_k, DEPTH_SPREAD * peaks_k)).mean(axis=0)
    return float(trials.chance @ (if_near / likelihood(trials.peak_k, trials.error_k)))


def judged(place: Place, sightings: list[Sighting], is_inner: bool, t_crit_k: float) -> dict[str, Any]:
    """One row of the ``VERDICTS``, with ``radius_arcmin``, ``p_near`` and ``spectra``."""
    row = {field.name: field.blank for field in VERDICTS} | {"verdict": UNDECIDED, "reason": NOT_COVERED}
    row |= {"radius_arcmin": place.outline.radius_arcmin, "p_near": np.nan, "spectra": None}
    if not sightings:
        return row
    odds = float(np.mean([sighting.odds for sighting in sightings]))
    p_near, likeliest = odds / (1 + odds), max(sightings, key=lambda sighting: sighting.odds)
    is_seen = p_near >= NEAR_CHANCE and likeliest.significance >= NEAR_SIGMAS
    shown = likeliest if p_near > 0.5 else sightings[0]
    needed = [sighting for sighting in sightings if place.has_size or sighting.radius_arcmin <= WIDEST_NEEDED_ARCMIN]
    lacks_sizes = not place.has_size and len(needed) < sum(np.less_equal(TRIED_RADII_ARCMIN, WIDEST_NEEDED_ARCMIN))
    could_hide = any(sighting.limit_k >= sighting.typical_k for sighting in needed)
    is_unresolved = place.has_size and shown.dilution < LEAST_DILUTION
    verdicts = (
        (shown.lies_on_source, UNDECIDED, "a continuum source lies here"),
        (is_seen, "near", "it absorbs"),
        (shown.background_k < t_crit_k, UNDECIDED, "the background is faint"),
        (not is_inner, UNDECIDED, "no absorption is seen, but the velocity has no near and far distance"),
        (p_near > 0.5, UNDECIDED, "there is a dip, but the sky round it is too rough to be sure"),
        (shown.found_share >= FOUND_SHARE, UNDECIDED, "the search found HISA in the outline"),
        (lacks_sizes, UNDECIDED, "it has no size, and there is too little sky for a wide cloud"),
        (is_unresolved, UNDECIDED, "it is too small for the beam"),
        (could_hide or p_near > FAR_CHANCE, UNDECIDED, "a near cloud behind other gas could have been missed"),
        (True, "far", "a near cloud would have been seen, even behind other gas"),
    )
    verdict, reason = next((verdict, reason) for holds, verdict, reason in verdicts if holds)
    row |= {"depth": -shown.depth_k, "depth_error": shown.error_k, "depth_limit": -shown.limit_k, "covered": True}
    row |= {"verdict": verdict, "reason": reason, "p_near": np.nan if shown.lies_on_source else p_near}
    row |= {"background": shown.background_k, "typical_depth": -shown.typical_k, "found_share": shown.found_share}
    row |= {"continuum_excess": shown.continuum_excess_k, "radius_arcmin": shown.radius_arcmin}
    return row | {"spectra": shown.spectra}
