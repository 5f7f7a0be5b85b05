"""Narrow channels, averaged to about the CGPS's width for the paper's method.

Its thresholds, fits and shells all take one channel at a time. In channels far narrower than a line, noise would cut
the line to pieces. So the method runs on means of a few channels, and its delta_t is spread back over them.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hisadask.config import Config
from hisadask.sampling import Sampling


@dataclass(frozen=True)
class ChannelBins:
    """Bins of ``factor`` channels. They run in the CGPS direction, and the last in that may be short."""

    channels: int
    factor: int
    flipped: bool

    @classmethod
    def of(cls, channels: int, sampling: Sampling, config: Config) -> "ChannelBins":
        """Those in which a cube is searched.

        >>> ChannelBins.of(640, Sampling(channel_kms=0.1), Config()).factor
        8
        """
        wanted_kms = config.spectral.search_channel_kms if config.finder.searches_in_passes else 0.0
        factor = round(sampling.channels(wanted_kms))
        return cls(channels, max(1, min(factor, channels)), sampling.flipped[0])

    @property
    def count(self) -> int:
        """How many bins there are."""
        return -(-self.channels // self.factor)

    @property
    def bin_of_channel(self) -> np.ndarray:
        """Each channel's bin."""
        return (np.arange(self.channels) + self._lead) // self.factor

    @property
    def _lead(self) -> int:
        """How many channels the first bin lacks."""
        return -self.channels % self.factor if self.flipped else 0

    def channels_of(self, number: int) -> slice:
        """One bin's channels."""
        first = number * self.factor - self._lead
        return slice(max(0, first), min(self.channels, first + self.factor))

    def sampling(self, sampling: Sampling) -> Sampling:
        """That of the averaged cube."""
        return replace(sampling, channel_kms=self.factor * sampling.channel_kms)

    def config(self, config: Config) -> Config:
        """The parameters, with the one that is counted in channels counted in bins."""
        if self.factor == 1 or config.spectral.rule != "by band":
            return config
        return config.updated({"spectral.noise_fwhm_channels": config.spectral.noise_fwhm_channels / self.factor})

    def mean(self, maps: np.ndarray) -> np.ndarray:
        """The mean of one bin's maps. It is blank where under half of a whole bin is finite."""
        finite = np.isfinite(maps).sum(axis=0)
        means = np.nansum(maps, axis=0, dtype=float) / np.maximum(finite, 1)
        return np.where(2 * finite >= self.factor, means, np.nan).astype(np.float32)

    def averaged(self, cube: Any) -> np.ndarray:
        """A whole band in its bins. A lazy cube is read one bin at a time."""
        if self.factor == 1:
            return np.asarray(cube)
        return np.stack([self.mean(np.asarray(cube[self.channels_of(number)])) for number in range(self.count)])

    def spread(self, where: np.ndarray, delta_t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From voxels (bin, y, x) in raster order to those of their channels: ``where``, delta_t and source.

        delta_t runs linearly from the middle of a bin to its neighbours', and is scaled to keep the bin's mean.
        """
        key = (where.astype(np.int64) << (32, 16, 0)).sum(axis=1)
        offsets = (np.arange(self.factor) + 0.5) / self.factor - 0.5
        values = np.outer(delta_t, 1 - abs(offsets))
        for side in (-1, 1):
            place = np.minimum(np.searchsorted(key, key + (side << 32)), len(key) - 1)
            neighbour = np.where(key[place] == key + (side << 32), delta_t[place], 0)
            values += np.outer(neighbour, np.maximum(side * offsets, 0))
        values *= np.divide(delta_t, values.mean(axis=1), out=np.zeros(len(key)), where=delta_t != 0)[:, None]

        channel = (where[:, :1].astype(np.int64) * self.factor - self._lead + np.arange(self.factor)).ravel()
        kept = np.flatnonzero((channel >= 0) & (channel < self.channels))
        kept = kept[np.argsort(channel[kept], kind="stable")]
        source = kept // self.factor
        spread = np.column_stack([channel[kept], where[source, 1:]]).astype(where.dtype)
        return spread, values.ravel()[kept].astype(np.float32), source
