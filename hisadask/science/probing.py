"""Near or far: the absorption at each of a list of places, and what it says of a cloud's distance.

A cloud on the near side of the inner Galaxy has the bright gas of the far side behind it, at its own velocity, and so
absorbs. One on the far side has none (Anderson and Bania 2009; Roman-Duval et al. 2009).
"""

from dataclasses import asdict, astuple
from typing import NamedTuple

import numpy as np
import xarray as xr
from astropy.table import Column, Table

from hisadask.io.reading.frames import to_lsr_kms
from hisadask.io.reading.grid import Grid
from hisadask.measurement import spectra
from hisadask.measurement.aperture import Absorption, Aperture, Pattern, measure_aperture
from hisadask.measurement.lines import sample_velocities
from hisadask.results import stored
from hisadask.results.patches.arrays import Arrays
from hisadask.results.patches.computing import computed, shared, task
from hisadask.results.patches.ownership import UNOBSERVED, SightLines
from hisadask.results.patches.view import View
from hisadask.science.distances import UNDECIDED, distances_on_sides, has_two_sides
from hisadask.science.rotation import Rotation

NEAR_SIGMAS, LEAST_DEPTH_K, LIMIT_SIGMAS = 3.0, 5.0, 2.0
TYPICAL_SPIN_K, TYPICAL_TAU = 40.0, 0.5
"""The typical near cloud, whose absence is needed for ``far``."""
SOURCE_K, SOURCE_SHARE, FOUND_SHARE = 3.0, 0.3, 0.25
"""Continuum matters if it exceeds that of the ring by so much, and by this share of the depth. So does found HISA."""
PLACES_A_TASK = 25
NOT_COVERED = "not covered"
COLUMNS = {
    "depth": ("K", "Depth of a line of this velocity and width, in the circle; negative for absorption"),
    "depth_error": ("K", "Its scatter at nearby empty places"),
    "depth_limit": ("K", f"The deepest that a line within 1.5 km/s can be, at {LIMIT_SIGMAS:g} sigma; negative"),
    "verdict": ("", "near, far or undecided"),
    "reason": ("", "Why"),
    "background": ("K", "The brightness that the circle would have with no line"),
    "typical_depth": ("K", f"That of a near cloud of {TYPICAL_SPIN_K:g} K and a tau of {TYPICAL_TAU:g}"),
    "continuum_excess": ("K", "The continuum in the circle less that of the ring; NaN if the run had no map"),
    "found_share": ("", "The share of the circle in which the blind search found HISA at this velocity"),
    "covered": ("", "The circle and its surroundings were observed at this velocity"),
}


class Probed(NamedTuple):
    """What was measured at one place."""

    absorption: Absorption
    velocity: np.ndarray
    """Of the spectra's samples, from the place's own."""
    continuum_excess: float
    has_source: bool
    """Whether the circle holds continuum that the catalogue leaves out, or brightness far below zero."""
    found_share: float


def probe_positions(data: xr.Dataset, positions: Table, rotation: Rotation) -> tuple[Table, list[Probed | None]]:
    """The table of verdicts on what ``read_positions`` gave, and each row's measurement; None if it is off the data."""
    glon, glat, lsr_kms = (positions[name].data for name in ("glon", "glat", "velocity"))
    velocity = lsr_kms - to_lsr_kms(Grid.of_attributes(data.attrs).spectral.frame, glon, glat)
    places = np.column_stack([glon, glat, velocity, positions["radius"].data, positions["width"].data])
    order = np.lexsort((glat, glon.round()))  # so that a task reads few mosaics
    node = shared(stored.view_of(stored.unbounded(data)))
    groups = [order[first : first + PLACES_A_TASK] for first in range(0, len(order), PLACES_A_TASK)]
    outcomes = computed("probe_places", *(task("probe_places", probe_places, node, places[group]) for group in groups))
    by_row = dict(zip(order.tolist(), (probed for group in outcomes for probed in group), strict=True))
    probed = [by_row[row] for row in range(len(positions))]

    is_inner, t_crit_k = has_two_sides(glon, glat, lsr_kms, rotation), stored.config_of(data).extraction.t_crit_k
    rows = [_judged(place, inner, t_crit_k) for place, inner in zip(probed, is_inner, strict=True)]
    table = Table(meta={"velocity_frame": "LSRK", "rotation": asdict(rotation)})
    table["name"] = positions["name"]
    for name, (unit, meaning) in COLUMNS.items():
        kind = str if name in ("verdict", "reason") else bool if name == "covered" else float
        table[name] = Column([row[name] for row in rows], dtype=kind, unit=unit or None, description=meaning)
    for name, unit in (("glon", "deg"), ("glat", "deg"), ("velocity", "km/s")):
        table[name] = Column(positions[name].data, unit=unit)
    table["radius_arcmin"], table["width_kms"] = positions["radius"].data, positions["width"].data
    distances = distances_on_sides(table, table["verdict"].data, rotation)
    table.update(distances)
    table.meta.update(distances.meta)
    stated = " ".join(map(str, astuple(rotation)))
    table["rotation"] = Column(np.full(len(table), stated), description="The curve, R0, its speed and the streaming")
    return table, probed


def probe_places(view: View, places: np.ndarray) -> list[Probed | None]:
    """The task. Each place is (l, b, velocity, radius, width), and is measured in the mosaic that owns its centre."""
    return [_probe(view, *place) for place in places]


def _mosaic_at(view: View, glon: float, glat: float, velocity: float) -> Arrays | None:
    y, x = np.nan_to_num(np.rint(view.mosaics.grid.sky.pixel(glon, glat)), nan=-9).astype(int)
    keys = view.mosaics.near(view.mosaics.grid, slice(y, y + 1), slice(x, x + 1))
    if len(keys) < 2:
        return view.mosaics.arrays[keys[0]] if keys else None
    jobs = {key: view.mosaics.arrays[key] for key in keys}
    lines = SightLines(jobs, np.array([glon]), np.array([glat]), view.mosaics.ties_by_middle)  # type: ignore[arg-type]
    (key,) = lines.owners(np.zeros(1, int), np.array([velocity]))
    if key == UNOBSERVED:  # a continuum source drops its sight lines from the search, but they were observed
        key = next(key for key, claim in lines.claims.items() if claim.channels(np.array([velocity]))[0] >= 0)
    return jobs.get(key)


def _probe(
    view: View, glon: float, glat: float, velocity: float, radius_arcmin: float, width_kms: float
) -> Probed | None:
    if (cube := _mosaic_at(view, glon, glat, velocity)) is None:
        return None
    sampling, place = (
        cube.sampling,
        np.rint([cube.grid.channel_of(np.array(velocity)), *cube.grid.sky.pixel(glon, glat)]),
    )
    if not ((place >= 0) & (place < cube.grid.shape)).all():
        return None
    (channel, *centre), pattern = place.astype(int), Pattern.of(radius_arcmin, sampling)
    step_kms = sampling.channel_kms * max(1, round(sampling.channels(max(spectra.SAMPLE_KMS, width_kms / 5))))
    channels = channel + spectra.sample_offsets(sampling, step_kms)
    box = tuple(slice(int(at - reach), int(at + reach + 1)) for at, reach in zip(centre, pattern.reach, strict=True))
    t_obs = cube.read("t_obs", (slice(int(channels.min()), int(channels.max()) + 1), *box))[channels - channels.min()]
    half = max(1, round(sampling.channels(width_kms / 2)))
    is_hisa = cube.read("found_in_pass", (slice(int(channel - half), int(channel + half + 1)), *box)).max(axis=0) > 0

    offset_kms = float(cube.grid.velocity[channel] - velocity)  # samples run from high velocity to low
    absorption = measure_aperture(t_obs, is_hisa, pattern, Aperture(radius_arcmin, width_kms, offset_kms), step_kms)
    circle, ring, excess_k, has_source = pattern.at(pattern.circle), pattern.at(pattern.ring), np.nan, False
    if cube.has("continuum") and np.isfinite((continuum := cube.read("continuum", box))[circle]).any():
        around_k = np.nanmedian(continuum[ring]) if np.isfinite(continuum[ring]).any() else 0
        excess_k = float(np.nanmean(continuum[circle]) - around_k)
        has_source = bool(np.nanmax(continuum[circle]) - around_k > cube.config.catalog.max_continuum_k)
    has_source |= bool((t_obs[:, *circle] < -max(20, 4 * np.nan_to_num(absorption.error))).any())
    return Probed(
        absorption, offset_kms - sample_velocities(step_kms), excess_k, has_source, float(is_hisa[circle].mean())
    )


def _judged(probed: Probed | None, is_inner: bool, t_crit_k: float) -> dict[str, object]:
    """One row's ``COLUMNS``."""
    row: dict[str, object] = dict.fromkeys(COLUMNS, np.nan) | {
        "verdict": UNDECIDED,
        "reason": NOT_COVERED,
        "covered": False,
    }
    if probed is None or np.isnan(probed.absorption.depth):
        return row
    depth_k, error_k, deepest_k, background_k = probed.absorption[:4]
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
        (probed.found_share >= FOUND_SHARE, UNDECIDED, "the search found HISA in the circle"),
        (limit_k >= typical_k, UNDECIDED, "a typical near cloud could have been missed"),
        (True, "far", "a typical near cloud would have been seen"),
    )
    verdict, reason = next((verdict, reason) for holds, verdict, reason in verdicts if holds)
    row |= {"depth": -depth_k, "depth_error": error_k, "depth_limit": -limit_k, "verdict": verdict, "reason": reason}
    row |= {"background": background_k, "typical_depth": -typical_k, "covered": True}
    return row | {"continuum_excess": probed.continuum_excess, "found_share": probed.found_share}
