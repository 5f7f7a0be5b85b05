"""The spectral search of section 2.2."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hisadask.config import SpectralConfig
from hisadask.jit import kernel
from hisadask.lanes import LANES, aligned, any_greater, load, store, zeros
from hisadask.sampling import Sampling
from hisadask.search.filters import MapFilter, box_means, gaussian_taps, smooth_and_cull, whole_vectors, widened
from hisadask.search.spectral_clean import CleanRules, Spectra, clean_spectra
from hisadask.search.spectral_fit import SEGMENT_COLUMNS, VERDICTS, FitRules, detect_lines
from hisadask.search.spectral_stop import SpectralNoise

PATCH = 4
"""The side of the square of sight lines that are searched together."""
CACHED_VOXELS, LISTED_VOXELS = 300_000, 100_000


class Detections(NamedTuple):
    """The voxels of the accepted fits, by rising channel."""

    where: np.ndarray
    """(channel, y, x)"""
    amplitude: np.ndarray
    """In K, over the sight line's ``cull_scale``."""


def box_reach(config: SpectralConfig, sampling: Sampling) -> tuple[int, int]:
    """How many pixels away, along (y, x), a voxel can affect a detection."""
    box_y, box_x = sampling.box(config.box_arcmin)
    return box_y // 2, box_x // 2


def beam_reach(config: SpectralConfig, sampling: Sampling) -> tuple[int, int]:
    """How many pixels away a detection can affect a flag."""
    taps_y, taps_x = map(gaussian_taps, sampling.pixels(config.smooth_fwhm_arcmin))
    return len(taps_y) // 2, len(taps_x) // 2


def halo(config: SpectralConfig, sampling: Sampling) -> tuple[int, int]:
    """How many pixels away a voxel can affect a flag."""
    (box_y, box_x), (beam_y, beam_x) = box_reach(config, sampling), beam_reach(config, sampling)
    return box_y + beam_y, box_x + beam_x


def flag_spectra(
    cube: np.ndarray, noise: SpectralNoise, config: SpectralConfig, sampling: Sampling, dtype: type = bool
) -> np.ndarray:
    """Spectral flags of a (velocity, y, x) cube in K, given its ``spectral_noise``.

    Sight lines whose ``stop`` is NaN are dropped. With a float ``dtype``, a flag is the smoothed amplitude.
    """
    found, is_kept = detect_spectra(cube, noise.stop, noise.cull_scale, config, sampling), np.isfinite(noise.stop)
    flags: np.ndarray = np.zeros(cube.shape, dtype)
    for channels, maps in smoothed_detections(found, cube.shape[1:], config, sampling, dtype):
        flags[channels] = maps * (np.isfinite(cube[channels]) & is_kept)
    return flags


def detect_spectra(
    cube: np.ndarray, stop: np.ndarray, cull_scale: np.ndarray, config: SpectralConfig, sampling: Sampling
) -> Detections:
    """Search those spectra of a cube whose ``stop`` is a number. The others serve only to average S."""
    observed, stop = widened(cube[sampling.turn]), widened(stop[sampling.turn[1:]])
    smoothed, room = _box_means(observed, config, sampling), _Room.of(len(cube), config, sampling)
    patches, parts = _patches(np.isfinite(stop)), [Detections(room.where[:0], room.amplitude[:0])]
    while len(patches):
        done, count, _ = _detect(observed, smoothed, stop, patches, room)
        patches = patches[done:]
        parts.append(Detections(room.where[:count].copy(), room.amplitude[:count].copy()))

    where, amplitude = map(np.concatenate, zip(*parts, strict=True))
    for axis in np.flatnonzero(sampling.flipped):
        where[:, axis] = cube.shape[axis] - 1 - where[:, axis]
    return by_channel(where, amplitude / cull_scale[where[:, 1], where[:, 2]])


def by_channel(where: np.ndarray, amplitude: np.ndarray) -> Detections:
    """Put detections in order."""
    order = np.argsort(where[:, 0], kind="stable")
    return Detections(where.take(order, axis=0), amplitude[order])


def smoothed_detections(
    found: Detections, shape: tuple[int, ...], config: SpectralConfig, sampling: Sampling, dtype: type = bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The channels that have detections, a few at a time, and their maps of flags, each of ``shape``.

    Blanks and dropped sight lines are still to be taken out. The next step overwrites the maps.
    """
    (ny, nx), width, (_, flips_y, flips_x) = shape, whole_vectors(shape[1]), sampling.flipped
    beam = MapFilter.gaussian(*sampling.pixels(config.smooth_fwhm_arcmin), width)
    amplitude = aligned((max(1, CACHED_VOXELS // (ny * nx)), ny, width))
    flags: np.ndarray = np.empty(amplitude.shape, dtype)

    k, y, x = (found.where[:, axis].astype(np.int64) for axis in range(3))
    counts = np.bincount(k)
    channels, stops = np.flatnonzero(counts), np.cumsum(counts)
    place = np.repeat(np.arange(len(channels)) % len(amplitude), counts[channels])
    index = (place * ny + (ny - 1 - y if flips_y else y)) * width + (nx - 1 - x if flips_x else x)
    for first in range(0, len(channels), len(amplitude)):
        batch = channels[first : first + len(amplitude)]
        part = slice(stops[batch[0]] - counts[batch[0]], stops[batch[-1]])
        amplitude.ravel()[index[part]] = found.amplitude[part]
        smooth_and_cull(amplitude, amplitude[: len(batch)], beam, config.cull_k, flags)
        amplitude.ravel()[index[part]] = 0
        yield batch, flags[: len(batch), :, :nx][:, *sampling.turn[1:]]


@dataclass(frozen=True)
class Segment:
    """Channels of suspected HISA, and the verdict and amplitude (K) of the narrow and the broad fit."""

    first: int
    last: int
    k_min: int
    verdicts: tuple[str, str]
    amplitudes: tuple[float, float]


@dataclass(frozen=True)
class SpectralTrace:
    """The stages of the search of one spectrum, as in the paper's figure 2."""

    smoothed: np.ndarray
    unabsorbed: np.ndarray
    detected: np.ndarray
    sigma_pos: float
    iterations: int
    segments: tuple[Segment, ...]


def trace_spectrum(
    cube: np.ndarray, y: int, x: int, stop: float, config: SpectralConfig, sampling: Sampling
) -> SpectralTrace:
    """Run the kernels of ``flag_spectra`` on one sight line, and keep every stage."""
    nv, turn = len(cube), sampling.turn
    y, x = np.arange(cube.shape[1])[turn[1]][y], np.arange(cube.shape[2])[turn[2]][x]
    observed, room = widened(cube[turn]), _Room.of(nv, config, sampling)
    stops = np.full(observed.shape[1:], np.nan, np.float32)
    stops[y, x] = stop
    lane = x % PATCH
    *_, count = _detect(observed, _box_means(observed, config, sampling), stops, np.array([[y, x - lane]]), room)

    spectra, channel, segments = room.spectra, np.arange(nv)[turn[0]], []
    for row in room.segments[:count]:
        first, last, k_min = channel[row[:3].astype(int)].tolist()
        verdicts = VERDICTS[int(row[3])], VERDICTS[int(row[4])]
        segments.append(Segment(min(first, last), max(first, last), k_min, verdicts, (row[5], row[6])))
    smoothed = spectra.smoothed[channel, lane]
    return SpectralTrace(
        smoothed,
        smoothed - spectra.residual[channel, lane],
        room.detected[channel, lane],
        float(spectra.sigma_pos[lane]),
        int(spectra.iterations[lane]),
        tuple(segments),
    )


class _Room(NamedTuple):
    """The rules of the search, and the arrays that it works in."""

    clean: CleanRules
    fits: FitRules
    spectra: Spectra
    segments: np.ndarray
    detected: np.ndarray
    """(channel, lane)"""
    where: np.ndarray
    """With ``amplitude``, a list of the detections."""
    amplitude: np.ndarray

    @classmethod
    def of(cls, channels: int, config: SpectralConfig, sampling: Sampling) -> "_Room":
        clean, fits = CleanRules.of(config, sampling), FitRules.of(config, sampling)
        spectra, segments = Spectra.empty(channels, clean), np.empty((channels, len(SEGMENT_COLUMNS)))
        size = LISTED_VOXELS + spectra.smoothed.size
        return cls(
            clean,
            fits,
            spectra,
            segments,
            aligned(spectra.smoothed.shape),
            np.empty((size, 3), np.uint16),
            np.empty(size, np.float32),
        )


def _box_means(cube: np.ndarray, config: SpectralConfig, sampling: Sampling) -> np.ndarray:
    smoothed = aligned(cube.shape, None)
    box_means(cube, MapFilter.box(*sampling.box(config.box_arcmin), cube.shape[2]), smoothed)
    return smoothed


def _patches(is_searched: np.ndarray) -> np.ndarray:
    """The corners (y, x) of the patches that cover the searched pixels. They keep within the map's width."""
    rows, columns = (np.flatnonzero(is_searched.any(axis)) for axis in (1, 0))
    if not len(rows):
        return np.zeros((0, 2), np.int64)
    corner = rows[0], columns[0] if columns[-1] + PATCH <= is_searched.shape[1] else 0
    rest = np.pad(is_searched[corner[0] :, corner[1] :], (0, PATCH - 1))
    patches = np.lib.stride_tricks.sliding_window_view(rest, (PATCH, PATCH))[::PATCH, ::PATCH]
    return np.ascontiguousarray(np.argwhere(patches.any(axis=(2, 3))) * PATCH + corner)


@kernel
def _detect(
    observed: np.ndarray, smoothed: np.ndarray, stop: np.ndarray, patches: np.ndarray, room: _Room
) -> tuple[int, int, int]:
    """Search patches of O and S, which are (velocity, y, x), until the list of detections is full.

    Returns the number of patches, that of detections, and the last spectrum's number of segments.
    """
    (nv, ny, nx), spectra, detected = observed.shape, room.spectra, room.detected
    patch = count = segments = 0
    while patch < len(patches) and count < LISTED_VOXELS:
        top, left = patches[patch, 0], patches[patch, 1]
        for row in range(PATCH):  # below the map, its last row is searched again
            at = min(top + row, ny - 1) * nx + left
            store(spectra.sigma_obs, row * PATCH, load(stop, at, PATCH))
            for k in range(nv):
                store(spectra.smoothed, k * LANES + row * PATCH, load(smoothed, k * ny * nx + at, PATCH))
        clean_spectra(spectra, room.clean)

        for k in range(len(detected)):
            store(detected, k * LANES, zeros(detected, LANES))
        for lane in range(min(PATCH, ny - top) * PATCH):
            if not np.isnan(spectra.sigma_pos[lane]):
                spectrum = observed[:, top + lane // PATCH, left + lane % PATCH]
                segments = detect_lines(
                    spectrum,
                    spectra.smoothed,
                    spectra.residual,
                    lane,
                    spectra.sigma_pos[lane],
                    room.fits,
                    room.segments,
                    detected,
                )
        for k in range(nv):
            if any_greater(load(detected, k * LANES, LANES), 0):
                for lane in range(detected.shape[1]):
                    entry = np.uint64(count)
                    room.where[entry, 0], room.where[entry, 1], room.where[entry, 2] = (
                        k,
                        top + lane // PATCH,
                        left + lane % PATCH,
                    )
                    room.amplitude[entry] = detected[k, lane]
                    count += detected[k, lane] > 0
        patch += 1
    return patch, count, segments
