"""A place that a user names, what is read round it, and its spectra on and off. Nothing here depends on a search."""

from typing import NamedTuple

import numpy as np

from hisadask.measurement import spectra
from hisadask.measurement.aperture import Aperture, ApertureLine, Pattern, measure_aperture
from hisadask.measurement.lines import sample_velocities
from hisadask.results.patches.readers import CubeReader
from hisadask.results.patches.view import View

NEGATIVE_K, NEGATIVE_SIGMAS = 20.0, 4.0
"""Brightness so far below zero is absorption of a continuum source that has been subtracted."""


class Place(NamedTuple):
    """A circle on the sky and a line in it. The velocity is in the frame of the cube."""

    glon: float
    glat: float
    velocity_kms: float
    radius_arcmin: float
    width_kms: float


class Neighbourhood(NamedTuple):
    """A box that has the reach of ``pattern`` round a place, from the mosaic that owns its centre."""

    place: Place
    cube: CubeReader
    pattern: Pattern
    t_obs: np.ndarray
    """(sample, y, x). Samples are ``step_kms`` apart, from high velocity to low."""
    step_kms: float
    offset_kms: float
    """The velocity of the middle sample, less the place's own."""
    is_hisa: np.ndarray
    """(y, x): where the search found HISA within the line."""
    continuum: np.ndarray | None


class OnAndOff(NamedTuple):
    """What was measured at one place."""

    line: ApertureLine
    velocity: np.ndarray
    """Of the spectra's samples, from the place's own."""
    continuum_excess: float
    has_source: bool
    """Whether the circle holds continuum that the catalogue leaves out, or brightness far below zero."""
    found_share: float


def read_around(view: View, place: Place) -> Neighbourhood | None:
    """None if the place is off the data."""
    if (key := view.mosaics.owner_at(place.glon, place.glat, place.velocity_kms)) is None:
        return None
    cube = view.mosaics.cubes[key]
    grid, sampling = cube.grid, cube.sampling
    voxel = np.rint([grid.channel_of(np.array(place.velocity_kms)), *grid.sky.pixel(place.glon, place.glat)])
    if not ((voxel >= 0) & (voxel < grid.shape)).all():
        return None
    channel, *centre = voxel.astype(int).tolist()
    pattern = Pattern.of(place.radius_arcmin, sampling)
    box = tuple(slice(int(at - reach), int(at + reach + 1)) for at, reach in zip(centre, pattern.reach, strict=True))

    step_kms = sampling.channel_kms * max(1, round(sampling.channels(max(spectra.SAMPLE_KMS, place.width_kms / 5))))
    channels = channel + spectra.sample_offsets(sampling, step_kms)
    t_obs = cube.read("t_obs", (slice(int(channels.min()), int(channels.max()) + 1), *box))[channels - channels.min()]
    half = max(1, round(sampling.channels(place.width_kms / 2)))
    is_hisa = cube.read("found_in_pass", (slice(channel - half, channel + half + 1), *box)).max(axis=0) > 0
    continuum = cube.read("continuum", box) if cube.has("continuum") else None
    offset_kms = float(grid.velocity[channel] - place.velocity_kms)
    return Neighbourhood(place, cube, pattern, t_obs, step_kms, offset_kms, is_hisa, continuum)


def on_and_off(around: Neighbourhood) -> OnAndOff:
    """The circle against its ring, in the line and in the continuum."""
    place, pattern = around.place, around.pattern
    aperture = Aperture(place.radius_arcmin, place.width_kms, around.offset_kms)
    line = measure_aperture(around.t_obs, around.is_hisa, pattern, aperture, around.step_kms)

    circle, over_ring_k = pattern.at(pattern.circle), _continuum_over_ring_k(around)
    is_negative = around.t_obs[:, *circle] < -max(NEGATIVE_K, NEGATIVE_SIGMAS * np.nan_to_num(line.error))
    is_bright = over_ring_k > around.cube.config.catalog.max_continuum_k
    return OnAndOff(
        line,
        velocity=around.offset_kms - sample_velocities(around.step_kms),
        continuum_excess=float(over_ring_k.mean()) if len(over_ring_k) else np.nan,
        has_source=bool(is_bright.any() or is_negative.any()),
        found_share=float(around.is_hisa[circle].mean()),
    )


def _continuum_over_ring_k(around: Neighbourhood) -> np.ndarray:
    """At each point of the circle that has a continuum."""
    if around.continuum is None:
        return np.zeros(0)
    pattern = around.pattern
    in_circle, in_ring = around.continuum[pattern.at(pattern.circle)], around.continuum[pattern.at(pattern.ring)]
    ring_k = np.nanmedian(in_ring) if np.isfinite(in_ring).any() else 0
    return in_circle[np.isfinite(in_circle)] - ring_k
