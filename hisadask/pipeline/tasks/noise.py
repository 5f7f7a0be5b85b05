"""The stage that measures a cube's noise, and how later tasks and readers get it back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hisadask.finders.search.correlation import Along, Correlation
from hisadask.finders.search.cube_noise import ChannelFacts, CubeNoise, NoiseSums, combine_noise, quietest_third
from hisadask.io.store.layout import Region
from hisadask.io.store.results import summary_of
from hisadask.pipeline.scratch.job import Job

if TYPE_CHECKING:  # a run from the command line starts sooner without it
    import xarray as xr

MAP_NAMES = ("noise_map", "bright_noise_map")


class NoiseReport(NamedTuple):
    """The noise without its maps. All is in K, and NaN stands for what could not be measured."""

    correlations: list[list[float]]
    """Along (velocity, y, x), from a lag of 1."""
    channel_k: list[float]
    level_k: list[float]
    by_brightness: list[tuple[float, float]]
    least_quiet_k: float
    map_range_k: tuple[float, float]
    """The 10th and 98th percentiles of the quiet noise on the sight lines that have data and weight."""
    weight_slope: float
    """d log(noise) / d log(weight), which is -0.5 for a true weight."""

    @classmethod
    def of(cls, noise: CubeNoise, weight: np.ndarray | None, min_weight: float) -> NoiseReport:
        """``weight`` is a map."""
        has_data = noise.has_data
        assert has_data is not None
        used = has_data if weight is None else has_data & (weight >= min_weight)
        low, high = np.percentile(noise.quiet_map_k[used], [10, 98]).tolist() if used.any() else (np.nan, np.nan)
        slope = np.nan
        if weight is not None and (weighted := has_data & (weight > 0.01)).any():
            log_weight, log_noise = (np.log(each[weighted], dtype=float) for each in (weight, noise.quiet_map_k))
            if log_weight.std() > 0.05:
                slope = float(np.cov(log_weight, log_noise)[0, 1] / log_weight.var())
        along = noise.correlation.velocity, noise.correlation.y, noise.correlation.x
        vectors = noise.channel_k.tolist(), noise.level_k.tolist()
        return cls(
            [list(each.values) for each in along],
            *vectors,
            noise.by_brightness,
            noise.least_quiet_k,
            (low, high),
            slope,
        )

    @property
    def correlation(self) -> Correlation:
        """As the searches take it."""
        return Correlation(*(Along(tuple(values)) for values in self.correlations))

    def levels(self, facts: Sequence[ChannelFacts]) -> dict[str, float | None]:
        """The noise in the quietest third of the band, and where the sky is bright enough for HISA."""
        channel_k, bright = np.array(self.channel_k), np.array([channel.bright for channel in facts])
        bright = bright * np.isfinite(channel_k)
        bright_k = float(np.average(np.nan_to_num(channel_k), weights=bright)) if bright.any() else None
        return {"quiet_k": quietest_third(channel_k), "bright_k": bright_k}

    def described(self, facts: Sequence[ChannelFacts]) -> dict[str, Any]:
        """The ``noise`` of a result's summary."""
        return self.levels(facts) | {
            "correlation": dict(zip(("velocity", "y", "x"), self.correlations, strict=True)),
            "by_brightness": [[round(value, 4) for value in pair] for pair in self.by_brightness],
            "least_quiet_k": self.least_quiet_k,
            "map_range_k": list(self.map_range_k) if np.isfinite(self.map_range_k).all() else None,
        }

    def with_maps(self, quiet_map_k: np.ndarray, bright_map_k: np.ndarray) -> CubeNoise:
        """The noise of a block whose maps these are."""
        vectors = np.array(self.channel_k), np.array(self.level_k)
        return CubeNoise(self.correlation, *vectors, quiet_map_k, bright_map_k, self.by_brightness, self.least_quiet_k)


def measure_noise(job: Job, facts: list[ChannelFacts], parts: list[int]) -> NoiseReport:
    """Combine what the ingest tasks named by ``parts`` measured, and write the noise maps."""
    sums = (NoiseSums(**job.table(NoiseSums, 0, part).arrays()) for part in parts)
    channels, whole_map = job.layout.column(0)[0], job.layout.channels(0)[1:]
    t_obs = job.variable("t_obs")
    noise = combine_noise(facts, sums, job.layout.shape, job.sampling, lambda *box: t_obs.read((channels, *box)))
    for name, image in zip(MAP_NAMES, (noise.quiet_map_k, noise.bright_map_k), strict=True):
        job.variable(name).write(whole_map, image)
    weight = job.variable("weight").read(whole_map) if job.has("weight") else None
    return NoiseReport.of(noise, weight, job.config.extraction.min_weight)


def noise_in(job: Job, report: NoiseReport, region: Region) -> CubeNoise:
    """The noise of a column, which may have a halo."""
    return report.with_maps(*(job.variable(name).read(region[1:]) for name in MAP_NAMES))


def stored_noise(part: xr.Dataset) -> CubeNoise | None:
    """The noise of some sight lines of a result; None for a store that has no noise maps."""
    if MAP_NAMES[0] not in part:
        return None
    described = summary_of(part)["noise"]
    correlation = Correlation(*(Along(tuple(values)) for values in described["correlation"].values()))
    quiet_map_k, bright_map_k = (part[name].values for name in MAP_NAMES)
    return CubeNoise(
        correlation,
        part.noise.values,
        part.median_t_obs.values,
        quiet_map_k,
        bright_map_k,
        [],
        described["least_quiet_k"],
    )
