"""Seeded model skies: the paper's (section 3.2), and harder ones."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hisadask.config import suggest
from hisadask.errors import HisaError
from hisadask.sampling import Sampling
from hisadask.skies.absorbers import Absorber, Absorption, draw_absorbers
from hisadask.skies.backgrounds import Emission, RandomField, beam_amplitude, mosaic_weight, turbulent_amplitude

PAPER_SHAPE = (128, 512, 512)
PAPER_PUCKS, PAPER_COMPONENTS, FILAMENTS = 2048, 4096, 48
EMISSION_BAND = (0.40, 0.86)
"""Where a band with empty ends has its emission. As in the CGPS, a whole third is empty."""


@dataclass(frozen=True)
class Model:
    """The recipe of a model sky. The defaults are the paper's.

    Counts left as None keep the paper's number for each unit of volume. ``noise_k`` holds in empty
    channels at full weight; ``noise_growth`` is its relative rise for each 100 K of emission.
    """

    seed: int = 0
    shape: tuple[int, int, int] = PAPER_SHAPE
    sampling: Sampling = Sampling()
    pucks: int | None = None
    filaments: int | None = 0
    planted: tuple[Absorber, ...] = ()
    median_k: float = 70.0
    noise_k: float = 6.0
    noise_growth: float = 0.0
    noise_fwhm_channels: float = 1.6
    empty_ends: bool = False
    weighted: bool = False
    turbulence_k: float = 0.0
    turbulence_fwhm_kms: float = 4.0

    def __post_init__(self) -> None:
        if min(self.shape) < 8:
            raise HisaError(f"a model needs at least 8 voxels along each axis, not {self.shape}")
        if min(self.seed, self.pucks or 0, self.filaments or 0, self.noise_k, self.turbulence_k) < 0:
            raise HisaError("a model's seed, counts, noise and turbulence cannot be negative")

    def of_kind(self, kind: str) -> "Model":
        """This model changed by the named ``KINDS``, which may be joined with ``+``."""
        model = self
        for name in kind.split("+"):
            if name not in KINDS:
                raise HisaError(f"unknown kind of model {name!r}.{suggest(name, KINDS)} Kinds: {', '.join(KINDS)}")
            model = replace(model, **KINDS[name])
        return model


KINDS: dict[str, dict] = {
    "paper": {},
    "cgps": {"noise_k": 3.0, "noise_growth": 1.0, "empty_ends": True},
    "weighted": {"weighted": True},
    "turbulent": {"turbulence_k": 8.0},
    "filaments": {"filaments": None},
    "null": {"pucks": 0, "filaments": 0},
}


class Channel(NamedTuple):
    """One map of a model: as observed, its true delta_t, and each pixel's absorber numbered from 1."""

    t_obs: np.ndarray
    delta_t: np.ndarray
    absorber: np.ndarray


def paper_volumes(shape: tuple[float, ...], sampling: Sampling) -> float:
    """The volume of a cube, in arcmin and km/s, over that of one of the paper's models."""
    sizes = [each.pixel_y_arcmin * each.pixel_x_arcmin * each.channel_kms for each in (sampling, Sampling())]
    return float(np.prod(shape) * sizes[0] / (np.prod(PAPER_SHAPE) * sizes[1]))


class Sky:
    """A model, ready to be made channel by channel."""

    def __init__(self, model: Model) -> None:
        self.model, (nv, ny, nx), sampling = model, model.shape, model.sampling
        bounds, self._envelope = np.array([[-0.5, n - 0.5] for n in model.shape]), np.ones(nv)
        if model.empty_ends:
            bounds[0] = np.array(EMISSION_BAND) * nv
            beyond = np.maximum(0, np.maximum(bounds[0, 0] - np.arange(nv), np.arange(nv) - bounds[0, 1]))
            self._envelope = 0.5 ** ((2 * beyond / sampling.channels(10.0)) ** 2)
        filled = paper_volumes(tuple(bounds[:, 1] - bounds[:, 0]), sampling)
        pucks = round(PAPER_PUCKS * filled) if model.pucks is None else model.pucks
        filaments = round(FILAMENTS * filled) if model.filaments is None else model.filaments
        streams = [np.random.default_rng((model.seed, stream)) for stream in range(2)]
        self.absorbers = draw_absorbers(streams[0], (pucks, filaments), bounds, sampling, model.planted)
        components = max(64, round(PAPER_COMPONENTS * paper_volumes(model.shape, sampling)))
        self._emission = Emission(streams[1], components, model.shape, sampling, self._envelope, model.median_k)
        amplitude, correlated = turbulent_amplitude(sampling.beam_arcmin), sampling.channels(model.turbulence_fwhm_kms)
        self._turbulence = RandomField((model.seed, 3), (ny, nx), amplitude, correlated, sampling)
        self.weight = mosaic_weight((ny, nx), sampling) if model.weighted else None

    def background(self, k: int) -> np.ndarray:
        """One channel of the emission, without noise or absorption."""
        t_u = self._emission.channel(k)
        if self.model.turbulence_k:
            t_u += np.float32(self.model.turbulence_k * self._envelope[k]) * self._turbulence.channel(k)
        return t_u

    def channels(self) -> Iterator[Channel]:
        """Each channel in turn; only a few maps are in memory."""
        model, shape, sampling = self.model, self.model.shape[1:], self.model.sampling
        absorption, beam = Absorption(self.absorbers, shape, sampling), sampling.beam_arcmin
        noise = RandomField((model.seed, 2), shape, beam_amplitude(beam), model.noise_fwhm_channels, sampling)
        sigma = np.float32(model.noise_k) / np.sqrt(np.float32(1) if self.weight is None else self.weight)
        for k in range(model.shape[0]):
            t_u = self.background(k)
            t_u += sigma * (1 + model.noise_growth / 100 * t_u) * noise.channel(k)
            delta_t, number = absorption.channel(k)
            yield Channel(t_u + delta_t, delta_t, number)

    def cubes(self) -> Channel:
        """The whole model in memory."""
        cubes = Channel(*(np.empty(self.model.shape, kind) for kind in (np.float32, np.float32, np.int32)))
        for k, channel in enumerate(self.channels()):
            for cube, image in zip(cubes, channel, strict=True):
                cube[k] = image
        return cubes


def demo_model(seed: int = 0, shape: tuple[int, int, int] = (96, 384, 384)) -> Model:
    """A bright model with CGPS-like noise, and a group of clouds at one velocity that makes a good picture.

    Parameters
    ----------
    seed
        Chooses the sky.
    shape
        Its (velocity, y, x).

    Returns
    -------
    The recipe.

    Examples
    --------
    >>> len(demo_model().planted)
    16
    """
    rng, (nv, ny, nx) = np.random.default_rng((seed, 4)), shape
    rows, columns, clouds = max(1, ny // 96), max(1, nx // 96), []
    for row, column in np.ndindex(rows, columns):
        y, x = (np.array([row, column]) + rng.uniform(0.42, 0.58, 2)) * (ny / rows, nx / columns)
        size, length = (
            (rng.uniform(1.5, 4), rng.uniform(10, 16)) if (row + column) % 3 == 2 else (rng.uniform(5, 16), 0)
        )
        clouds.append(
            Absorber(
                0.62 * nv + rng.normal(0, 0.5),
                y,
                x,
                size,
                rng.uniform(2, 3.4),
                rng.uniform(22, 40),
                length,
                rng.uniform(0, np.pi),
            )
        )
    return Model(seed, shape, planted=tuple(clouds), median_k=90.0).of_kind("cgps")
