"""The spatial search of section 2.3."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hisadask.config import SpatialConfig
from hisadask.finders.search.bands import Resampler, gaussian_band, gaussian_nodes, linear_band, resample, whole_tiles
from hisadask.finders.search.correlation import Correlation
from hisadask.finders.search.filters import WIDE, MapFilter, box_means, smooth_and_cull, whole_vectors, widened
from hisadask.finders.search.noise import map_noise, noise_cell_edges
from hisadask.finders.search.spatial_clean import MapRoom, MapRules, clean_map, renormalise
from hisadask.kernels.jit import kernel
from hisadask.kernels.lanes import aligned, if_greater, load, store
from hisadask.sampling import FWHM_PER_SIGMA, Sampling

LEAST_SAMPLES = 192
"""Along each axis. With fewer, their scatter moves the loop at which the CLEAN stops."""


@dataclass(frozen=True)
class SpatialTrace:
    """The stages of the search of one map, as in the paper's figure 3. All maps are in K."""

    smoothed: np.ndarray
    unabsorbed: np.ndarray
    sigma_obs: np.ndarray
    sigma_pos: np.ndarray
    suspected: np.ndarray
    flags: np.ndarray
    iterations: int


class _Maps(NamedTuple):
    """Room for whole maps. U is ``components / support``."""

    smoothed: np.ndarray
    sigma_obs: np.ndarray
    components: np.ndarray
    support: np.ndarray
    suspected: np.ndarray


class MapSearch:
    """Searches channel maps of one shape, in arrays that are made once.

    Without a ``correlation``, noise is taken as correlated over the beam.
    With a float ``dtype``, a flag is the smoothed amplitude.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        config: SpatialConfig,
        sampling: Sampling,
        correlation: Correlation | None = None,
        dtype: type = bool,
    ) -> None:
        self._correlation = correlation or Correlation.assumed(sampling)
        self._config, self._sampling, self._turn, self._nx = config, sampling, sampling.turn[1:], shape[1]
        sides, width = sampling.box(config.box_arcmin), whole_vectors(shape[1])
        self._box, self._beam = (
            MapFilter.box(*sides, width),
            MapFilter.gaussian(*sampling.pixels(config.smooth_fwhm_arcmin), width),
        )
        pixels = [np.arange(length) for length in shape]
        sigmas = [fwhm / FWHM_PER_SIGMA for fwhm in sampling.pixels(config.clean_fwhm_arcmin)]
        steps = [
            max(1, min(box // config.clean_samples_per_box, int(sigma / 2), length // LEAST_SAMPLES))
            for box, sigma, length in zip(sides, sigmas, shape, strict=True)
        ]
        self._sampled = tuple(slice((n - 1) % step // 2, n, step) for n, step in zip(shape, steps, strict=True))
        samples = [axis[index] for axis, index in zip(pixels, self._sampled, strict=True)]
        nodes = list(map(gaussian_nodes, shape, sigmas))
        edges = map(noise_cell_edges, shape, sampling.pixels(config.noise_cell_arcmin))
        cells = [(each[1:] + each[:-1] - 1) / 2 for each in edges]

        self._gaussian = Resampler.of(map(gaussian_band, samples, nodes, sigmas), len(nodes[0]))
        self._full = Resampler.of(map(gaussian_band, pixels, nodes, sigmas), len(nodes[0]))
        self._noise = Resampler.of(map(linear_band, pixels, cells), len(cells[0]))

        rank = -(-config.peak_rank // (steps[0] * steps[1]))
        sigma_sm = config.noise_scale * self._correlation.box_ratio(sides)
        stops = config.stop_fraction, config.max_iterations, sigma_sm
        self._rules = MapRules(config.clip, config.gain, *stops)
        self._room = MapRoom.of(self._gaussian, len(nodes[1]), rank)
        self._maps = _Maps(*aligned((5, *self._full.shape), None))
        self._flags: np.ndarray = np.empty((shape[0], self._full.shape[1]), dtype)
        self._was_finite = np.zeros(0, bool)

    def noise(self, image: np.ndarray) -> np.ndarray:
        """sigma_obs in each noise cell of an observed map."""
        return map_noise(image[self._turn], self._config, self._sampling, self._correlation)

    def flag(self, image: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Spatial flags of a map in K. The next call overwrites them."""
        observed, room = widened(image[self._turn]), self._room
        sigma_pos, _ = self._clean(observed, noise)
        # U is a weighted mean of the ratios at the nodes, so it cannot exceed the highest of them.
        if np.isnan(sigma_pos) or (room.components <= 0.999 * self._config.t_crit_k * room.support).all():
            self._flags[:] = False
        else:
            self._flag(observed, sigma_pos)
        return self._flags[:, : self._nx][self._turn]

    def trace(self, image: np.ndarray, noise: np.ndarray) -> SpatialTrace:
        """Run the kernels of ``flag``, and keep every stage."""
        observed = widened(image[self._turn])
        sigma_pos, iterations = self._clean(observed, noise)
        self._flag(observed, sigma_pos)
        smoothed, sigma_obs, components, support, suspected = (each[: len(observed)] for each in self._maps)
        with np.errstate(invalid="ignore"):
            unabsorbed = np.where(np.isfinite(observed), components / support, np.nan)
        stages = smoothed, unabsorbed, sigma_obs, sigma_pos * sigma_obs, suspected, self._flags
        a, b, c, d, e, f = (stage[:, : self._nx][self._turn].copy() for stage in stages)
        return SpatialTrace(a, b, c, d, e, f, iterations)

    def _clean(self, observed: np.ndarray, noise: np.ndarray) -> tuple[float, int]:
        maps, room = self._maps, self._room
        box_means(observed[None], self._box, 0, maps.smoothed[None])
        cells = np.zeros((whole_tiles(len(noise)), noise.shape[1]), np.float32)
        cells[: len(noise)] = noise
        resample(cells, self._noise, maps.sigma_obs)
        self._sample(maps.sigma_obs, room.sigma_obs)
        self._sample(maps.smoothed, room.smoothed)

        is_finite = np.isfinite(room.smoothed)
        if not np.array_equal(is_finite, self._was_finite):  # most maps share their blanks
            renormalise(room, self._gaussian, is_finite, self._config.gain)
            resample(room.support, self._full, maps.support)
            room.smoothed[:], self._was_finite = np.nan, is_finite
            self._sample(maps.smoothed, room.smoothed)
        return clean_map(room, self._gaussian, self._rules)

    def _sample(self, full: np.ndarray, samples: np.ndarray) -> None:
        picked = full[self._sampled]
        samples[: picked.shape[0], : picked.shape[1]] = picked

    def _flag(self, observed: np.ndarray, sigma_pos: float) -> None:
        config, maps, room = self._config, self._maps, self._room
        resample(room.components, self._full, maps.components)
        cuts = config.threshold * sigma_pos, config.threshold, config.min_amplitude_k, config.t_crit_k
        _suspect(observed, maps, cuts)
        smooth_and_cull(maps.suspected[None], observed[None], self._beam, config.cull_k, self._flags[None])


@kernel
def _suspect(observed: np.ndarray, maps: _Maps, cuts: tuple[float, float, float, float]) -> None:
    """The map of suspected HISA: U - O where either condition holds and both cuts pass, else 0."""
    smoothed, sigma_obs, components, support, out = maps
    smooth_factor, factor, least_amplitude, t_crit = cuts
    for at in range(0, observed.size, WIDE):
        u, sigma = load(components, at, WIDE) / load(support, at, WIDE), load(sigma_obs, at, WIDE)
        difference = load(observed, at, WIDE) - u
        depth = 0 - difference
        amplitude = if_greater(sigma * factor, difference, depth, 0)
        amplitude = if_greater(sigma * smooth_factor, load(smoothed, at, WIDE) - u, depth, amplitude)
        store(out, at, if_greater(t_crit, u, 0, if_greater(least_amplitude, amplitude, 0, amplitude)))
