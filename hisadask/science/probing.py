"""Near or far: the absorption at each of a list of places, and what it says of a cloud's distance.

A cloud on the near side of the inner Galaxy has the bright gas of the far side behind it, at its own velocity, and so
absorbs. One on the far side has none (Anderson and Bania 2009; Roman-Duval et al. 2009).
"""

from dataclasses import asdict, astuple
from typing import Any

import numpy as np
import xarray as xr
from astropy.table import Table

from hisadask.io.reading.frames import to_lsr_kms
from hisadask.io.reading.grid import Grid
from hisadask.measurement.schema import Field, Schema
from hisadask.results.patches.computing import on_view
from hisadask.results.patches.view import View
from hisadask.results.settling import unbounded, view_of
from hisadask.results.stored import config_of
from hisadask.science.distances import UNDECIDED, distances_on_sides, has_two_sides
from hisadask.science.places import OnAndOff, Place, on_and_off, read_around
from hisadask.science.rotation import Rotation

NEAR_SIGMAS, LEAST_DEPTH_K, LIMIT_SIGMAS = 3.0, 5.0, 2.0
TYPICAL_SPIN_K, TYPICAL_TAU = 40.0, 0.5
"""The typical near cloud, whose absence is needed for ``far``."""
SOURCE_K, SOURCE_SHARE, FOUND_SHARE = 3.0, 0.3, 0.25
"""Continuum matters if it exceeds that of the ring by so much, and by this share of the depth. So does found HISA."""
PLACES_A_TASK = 25
NOT_COVERED, NO_PLACE = "not covered", "the list gives no usable position or velocity"
VERDICTS = Schema(
    Field(
        "depth",
        "float64",
        "K",
        "spect.line.intensity",
        "Depth of a line of this velocity and width, in the circle; negative for absorption",
    ),
    Field("depth_error", "float64", "K", "stat.error;spect.line.intensity", "Its scatter at nearby empty places"),
    Field(
        "depth_limit",
        "float64",
        "K",
        "spect.line.intensity;stat.max",
        f"The deepest that a line within 1.5 km/s can be, at {LIMIT_SIGMAS:g} sigma; negative",
    ),
    Field("verdict", "str", "", "meta.code.class", "near, far or undecided"),
    Field("reason", "str", "", "meta.note", "Why"),
    Field("background", "float64", "K", "phot.antennaTemp", "The brightness that the circle would have with no line"),
    Field(
        "typical_depth",
        "float64",
        "K",
        "spect.line.intensity;meta.modelled",
        f"That of a near cloud of {TYPICAL_SPIN_K:g} K and a tau of {TYPICAL_TAU:g}",
    ),
    Field(
        "continuum_excess",
        "float64",
        "K",
        "phot.antennaTemp;arith.diff",
        "The continuum in the circle less that of the ring; NaN if the run had no map",
    ),
    Field(
        "found_share",
        "float64",
        "",
        "stat.value;arith.ratio",
        "The share of the circle in which the blind search found HISA at this velocity",
    ),
    Field("covered", "bool", "", "meta.code", "The circle and its surroundings were observed at this velocity"),
)
PROBES = Schema(
    Field("name", "str", "", "meta.id;meta.main", "The name in the list"),
    *VERDICTS,
    Field("glon", "float64", "deg", "pos.galactic.lon", "Galactic longitude"),
    Field("glat", "float64", "deg", "pos.galactic.lat", "Galactic latitude"),
    Field("velocity", "float64", "km/s", "spect.dopplerVeloc", "Velocity in the LSR"),
    Field("radius_arcmin", "float64", "", "phys.angSize", "Radius of the circle, in arcmin"),
    Field("width_kms", "float64", "", "spect.line.width", "FWHM of the line, in km/s"),
)
ROTATION = Field("rotation", "str", "", "meta.note", "The curve, R0, its speed and the streaming")
"""It follows the columns of the distances."""


def probe_positions(data: xr.Dataset, positions: Table, rotation: Rotation) -> tuple[Table, list[OnAndOff | None]]:
    """The table of verdicts on what ``read_positions`` gave, and each row's measurement; None if it is off the data."""
    listed = {name: positions[name].data for name in ("name", "glon", "glat", "velocity")}
    listed |= {"radius_arcmin": positions["radius"].data, "width_kms": positions["width"].data}
    glon, glat, lsr_kms = listed["glon"], listed["glat"], listed["velocity"]
    velocity = lsr_kms - to_lsr_kms(Grid.of_attributes(data.attrs).spectral.frame, glon, glat)
    places = list(map(Place, glon, glat, velocity, listed["radius_arcmin"], listed["width_kms"]))

    is_placed = np.isfinite(glon + glat + velocity)
    order = [row for row in np.lexsort((glat, glon.round())).tolist() if is_placed[row]]  # a task reads few mosaics
    groups = [order[first : first + PLACES_A_TASK] for first in range(0, len(order), PLACES_A_TASK)]
    arguments = [([places[row] for row in group],) for group in groups]
    outcomes = on_view("probe_places", probe_places, view_of(unbounded(data)), arguments)
    by_row = dict(zip(order, (probed for group in outcomes for probed in group), strict=True))
    probed = [by_row.get(row) for row in range(len(positions))]

    is_inner, t_crit_k = has_two_sides(glon, glat, lsr_kms, rotation), config_of(data).extraction.t_crit_k
    rows = [_judged(place, inner, t_crit_k) for place, inner in zip(probed, is_inner, strict=True)]
    for row in np.flatnonzero(~is_placed):
        rows[row]["reason"] = NO_PLACE
    table = PROBES.table(listed | {name: [row[name] for row in rows] for name in VERDICTS.names})
    table.meta.update(velocity_frame="LSRK", rotation=asdict(rotation))
    distances = distances_on_sides(table, table["verdict"].data, rotation)
    table.update(distances)
    table.meta.update(distances.meta)
    table[ROTATION.name] = ROTATION.column(np.full(len(table), " ".join(map(str, astuple(rotation)))))
    return table, probed


def probe_places(view: View, places: list[Place]) -> list[OnAndOff | None]:
    """The task."""
    neighbourhoods = (read_around(view, place) for place in places)
    return [None if around is None else on_and_off(around) for around in neighbourhoods]


def _judged(probed: OnAndOff | None, is_inner: bool, t_crit_k: float) -> dict[str, Any]:
    """One row of the ``VERDICTS``."""
    row = {field.name: field.blank for field in VERDICTS} | {"verdict": UNDECIDED, "reason": NOT_COVERED}
    if probed is None or np.isnan(probed.line.depth):
        return row
    depth_k, error_k, deepest_k, background_k = probed.line[:4]
    limit_k = max(deepest_k, 0) + LIMIT_SIGMAS * error_k
    typical_k = max(0, background_k - TYPICAL_SPIN_K) * -np.expm1(-TYPICAL_TAU)
    is_seen = depth_k >= max(NEAR_SIGMAS * error_k, LEAST_DEPTH_K)
    is_hinted = max(deepest_k, abs(depth_k)) >= NEAR_SIGMAS * error_k  # a line beside the fit makes it a peak
    has_source = probed.has_source or probed.continuum_excess > max(SOURCE_K, SOURCE_SHARE * depth_k)
    verdicts = (
        (has_source, UNDECIDED, "a continuum source lies here"),
        (background_k < t_crit_k, UNDECIDED, "the background is faint"),
        (np.isnan(error_k), UNDECIDED, "too little sky round it to give an error"),
        (is_seen, "near", "it absorbs"),
        (not is_inner, UNDECIDED, "no absorption is seen, but the velocity has no near and far distance"),
        (is_hinted, UNDECIDED, "there is a faint line, or one at a nearby velocity"),
        (depth_k >= LEAST_DEPTH_K, UNDECIDED, "there is a dip, but the sky round it is too rough to be sure"),
        (probed.found_share >= FOUND_SHARE, UNDECIDED, "the search found HISA in the circle"),
        (limit_k >= typical_k, UNDECIDED, "a typical near cloud could have been missed"),
        (True, "far", "a typical near cloud would have been seen"),
    )
    verdict, reason = next((verdict, reason) for holds, verdict, reason in verdicts if holds)
    row |= {"depth": -depth_k, "depth_error": error_k, "depth_limit": -limit_k, "verdict": verdict, "reason": reason}
    row |= {"background": background_k, "typical_depth": -typical_k, "covered": True}
    return row | {"continuum_excess": probed.continuum_excess, "found_share": probed.found_share}
