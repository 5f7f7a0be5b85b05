"""The spectral search of section 2.2."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hisadask.config import SpectralConfig
from hisadask.finders.search.filters import MapFilter, box_means, gaussian_taps, smooth_and_cull, whole_vectors, widened
from hisadask.finders.search.spectral_clean import (
    PATCH,
    Cleaned,
    CleanedSpectra,
    CleanRules,
    clean_patches,
    observed_sigma_pos,
)
from hisadask.finders.search.spectral_fit import VERDICTS, DetectedLines, FitRules, detect_lines
from hisadask.finders.search.spectral_stop import SpectralNoise
from hisadask.kernels.lanes import ROWS, aligned
from hisadask.sampling import Sampling

CACHED_VOXELS, BATCH_VOXELS = 300_000, 100_000
BAND = math.lcm(PATCH, ROWS)
"""The rows of S that are made at a time."""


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
    search, stop = _PatchSearch(cube, config, sampling), widened(stop[sampling.turn[1:]])
    corners, indices, amplitudes = _patches(np.isfinite(stop)), [np.zeros(0, np.int64)], [np.zeros(0, np.float32)]
    for first, lines in search.batches(stop, corners):
        indices.append(lines.places + first * len(cube) * PATCH**2)
        amplitudes.append(lines.amplitudes.copy())

    index, amplitude = np.concatenate(indices), np.concatenate(amplitudes)
    row, lane = index // PATCH**2, index % PATCH**2
    patch, where = row // len(cube), np.empty((len(index), 3), np.uint16)
    where[:, 0] = row - patch * len(cube)
    where[:, 1], where[:, 2] = corners[:, 0][patch] + lane // PATCH, corners[:, 1][patch] + lane % PATCH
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
    search = _PatchSearch(cube, config, sampling)
    stops, lane = np.full((cube.shape[1], whole_vectors(cube.shape[2])), np.nan, np.float32), x % PATCH
    stops[y, x] = stop
    (_, lines), detected = next(search.batches(stops, np.array([[y, x - lane]]))), np.zeros(nv, np.float32)
    detected[lines.places // PATCH**2] = lines.amplitudes

    cleaned, channel, segments = search.cleaned, np.arange(nv)[turn[0]], []
    for row in lines.segments:
        first, last, k_min = channel[row[:3].astype(int)].tolist()
        verdicts = VERDICTS[int(row[3])], VERDICTS[int(row[4])]
        segments.append(Segment(min(first, last), max(first, last), k_min, verdicts, (row[5], row[6])))
    smoothed = cleaned.smoothed[0, channel, lane]
    return SpectralTrace(
        smoothed,
        smoothed - cleaned.residual[0, channel, lane],
        detected[channel],
        float(cleaned.sigma_pos[0, lane]),
        int(cleaned.iterations[0, lane]),
        tuple(segments),
    )


class _PatchSearch:
    """Searches one cube, turned to the CGPS direction, in batches of patches that stay in cache."""

    def __init__(self, cube: np.ndarray, config: SpectralConfig, sampling: Sampling) -> None:
        self._observed = widened(cube[sampling.turn])
        nv, _, width = self._observed.shape
        self._smoothed, self._box = aligned((nv, BAND, width)), MapFilter.box(*sampling.box(config.box_arcmin), width)
        self._clean, self._fits = CleanRules.of(config, sampling), FitRules.of(config, sampling)
        self._spectra = CleanedSpectra.empty(nv, self._clean)
        self.cleaned = Cleaned.empty(math.ceil(BATCH_VOXELS / (nv * PATCH**2)), nv)
        self._lines = DetectedLines.empty(self.cleaned)

    def batches(self, stop: np.ndarray, corners: np.ndarray) -> Iterator[tuple[int, DetectedLines]]:
        """Each batch's first patch and its lines. The next overwrites them, and ``cleaned``."""
        first, stop = 0, np.pad(stop, ((0, BAND), (0, 0)), constant_values=np.nan)
        while first < len(corners):
            top = int(corners[first, 0])
            box_means(self._observed, self._box, top, self._smoothed)
            end = int(np.searchsorted(corners[:, 0], top + BAND))
            for start in range(first, end, len(self.cleaned.residual)):
                batch = corners[start:end][: len(self.cleaned.residual)]
                clean_patches(self._smoothed, stop[top:], batch - (top, 0), self._clean, self._spectra, self.cleaned)
                if self._clean.converges:
                    observed_sigma_pos(self._observed, stop, batch, self._clean, self.cleaned)
                voxels, segments = detect_lines(self._observed, batch, self.cleaned, self._fits, self._lines)
                places, amplitudes, rows, spectrum = self._lines
                yield start, DetectedLines(places[:voxels], amplitudes[:voxels], rows[:segments], spectrum)
            first = end


def _patches(is_searched: np.ndarray) -> np.ndarray:
    """The corners (y, x) of the patches that cover the searched pixels. They keep within the map's width."""
    rows, columns = (np.flatnonzero(is_searched.any(axis)) for axis in (1, 0))
    if not len(rows):
        return np.zeros((0, 2), np.int64)
    corner = rows[0], columns[0] if columns[-1] + PATCH <= is_searched.shape[1] else 0
    rest = np.pad(is_searched[corner[0] :, corner[1] :], (0, PATCH - 1))
    patches = np.lib.stride_tricks.sliding_window_view(rest, (PATCH, PATCH))[::PATCH, ::PATCH]
    return np.ascontiguousarray(np.argwhere(patches.any(axis=(2, 3))) * PATCH + corner)
