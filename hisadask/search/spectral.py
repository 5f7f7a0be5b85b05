"""The spectral search of section 2.2."""

from dataclasses import dataclass

import numpy as np

from hisadask.config import SpectralConfig
from hisadask.jit import kernel
from hisadask.lanes import load, store, zeros
from hisadask.sampling import Sampling
from hisadask.search.filters import aligned, box_mean, gaussian_taps, smooth_and_cull, widened
from hisadask.search.spectral_clean import LANES, CleanRules, Spectra, clean_spectra
from hisadask.search.spectral_fit import SEGMENT_COLUMNS, VERDICTS, FitRules, detect_lines
from hisadask.search.spectral_stop import SpectralNoise


def halo(config: SpectralConfig, sampling: Sampling) -> tuple[int, int]:
    """How many pixels away, along (y, x), a voxel can affect a flag."""
    box_y, box_x = sampling.box(config.box_arcmin)
    taps_y, taps_x = map(gaussian_taps, sampling.pixels(config.smooth_fwhm_arcmin))
    return box_y // 2 + len(taps_y) // 2, box_x // 2 + len(taps_x) // 2


def flag_spectra(
    cube: np.ndarray,
    noise: SpectralNoise,
    config: SpectralConfig,
    sampling: Sampling,
    *,
    has_halo: bool = False,
    dtype: type = bool,
) -> np.ndarray:
    """Spectral flags of a (velocity, y, x) cube in K, given its ``spectral_noise``.

    Sight lines whose ``stop`` is NaN are dropped. With ``has_halo``, the outer pixels serve only
    to average S and are not searched. With a float ``dtype``, a flag is the smoothed amplitude.
    """
    turn = sampling.turn
    observed, sigma = widened(cube[turn]), widened(noise.stop[turn[1:]])
    box_y, box_x = sampling.box(config.box_arcmin)
    amplitude = _box_means(observed, box_y, box_x)
    rim_y, rim_x = (box_y // 2, box_x // 2) if has_halo else (0, 0)
    rules = CleanRules.of(config, sampling), FitRules.of(config, sampling)
    spectra, segments = Spectra.empty(len(cube)), np.empty((len(cube), len(SEGMENT_COLUMNS)))
    searched = np.zeros(sigma.shape, bool)
    searched[rim_y : cube.shape[1] - rim_y, rim_x : cube.shape[2] - rim_x] = True
    _detect_all(observed, np.where(searched, sigma, np.float32("nan")), *rules, spectra, segments, amplitude)

    if (noise.cull_scale > 1).any():
        amplitude /= widened(noise.cull_scale[turn[1:]], 1)
    taps_y, taps_x = map(gaussian_taps, sampling.pixels(config.smooth_fwhm_arcmin))
    flags: np.ndarray = np.empty(observed.shape, dtype)
    kept = np.isfinite(sigma)
    for k in range(len(cube)):
        smooth_and_cull(amplitude[k], observed[k], taps_y, taps_x, config.cull_k, flags[k])
        flags[k] *= kept
    return flags[:, :, : cube.shape[2]][turn]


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
    observed, spectra = widened(cube[turn]), Spectra.empty(nv)
    spectra.observed[:nv, 0] = observed[:, y, x]
    spectra.smoothed[:nv, 0] = _box_means(observed, *sampling.box(config.box_arcmin))[:, y, x]
    spectra.sigma_obs[0] = stop
    clean_spectra(spectra, CleanRules.of(config, sampling))
    rows, detected = np.empty((nv, len(SEGMENT_COLUMNS))), np.zeros_like(spectra.residual)
    count = detect_lines(*spectra[:3], 0, spectra.sigma_pos[0], FitRules.of(config, sampling), rows, detected)
    channel, segments = np.arange(nv)[turn[0]], []
    for row in rows[:count]:
        first, last, k_min = channel[row[:3].astype(int)].tolist()
        verdicts = VERDICTS[int(row[3])], VERDICTS[int(row[4])]
        segments.append(Segment(min(first, last), max(first, last), k_min, verdicts, (row[5], row[6])))
    smoothed = spectra.smoothed[channel, 0]
    return SpectralTrace(
        smoothed,
        smoothed - spectra.residual[channel, 0],
        detected[channel, 0],
        float(spectra.sigma_pos[0]),
        int(spectra.iterations[0]),
        tuple(segments),
    )


def _box_means(cube: np.ndarray, box_y: int, box_x: int) -> np.ndarray:
    smoothed = aligned(cube.shape)
    for image, out in zip(cube, smoothed, strict=True):
        box_mean(image, box_y, box_x, out)
    return smoothed


@kernel
def _detect_all(
    observed: np.ndarray,
    sigma_obs: np.ndarray,
    clean: CleanRules,
    fits: FitRules,
    spectra: Spectra,
    segments: np.ndarray,
    cube: np.ndarray,
) -> None:
    """Replace each spectrum of S in ``cube`` by its detected HISA spectrum."""
    nv, area = len(cube), sigma_obs.size
    lanes_o, lanes_s, residual, detected = (spectra.observed, spectra.smoothed, spectra.residual, spectra.detected)
    sigma_pos = spectra.sigma_pos
    for pixel in range(0, area, LANES):
        store(spectra.sigma_obs, 0, load(sigma_obs, pixel, LANES))
        for k in range(nv):
            store(lanes_o, k * LANES, load(observed, k * area + pixel, LANES))
            store(lanes_s, k * LANES, load(cube, k * area + pixel, LANES))
        clean_spectra(spectra, clean)
        for k in range(len(detected)):
            store(detected, k * LANES, zeros(detected, LANES))
        for lane in range(LANES):
            if not np.isnan(sigma_pos[lane]):
                detect_lines(lanes_o, lanes_s, residual, lane, sigma_pos[lane], fits, segments, detected)
        for k in range(nv):
            store(cube, k * area + pixel, load(detected, k * LANES, LANES))
