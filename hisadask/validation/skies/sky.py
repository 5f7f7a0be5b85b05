"""Seeded model skies: the paper's (section 3.2), and harder ones."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hisadask.config import suggest
from hisadask.errors import HisaError
from hisadask.sampling import Sampling
from hisadask.validation.skies.absorbers import Absorber, Absorption, Sizes, draw_absorbers
from hisadask.validation.skies.artefacts import FORMS, CleanSky, draw_artefacts
from hisadask.validation.skies.backgrounds import (
    Emission,
    RandomField,
    beam_amplitude,
    mosaic_weight,
    synthesis_amplitude,
    turbulent_amplitude,
)
from hisadask.validation.skies.cloudlets import Cloudlets
from hisadask.validation.skies.continuum import NeutralGas, draw_continuum
from hisadask.validation.skies.fluid import Arms, stack_arms, views_of
from hisadask.validation.skies.physical import Gas, Layers, ObservedGas, Transfer
from hisadask.validation.skies.profiles import ProfileEmission
from hisadask.validation.skies.simulation import Run, simulate
from hisadask.validation.skies.simulation_files import stack_of_file

PAPER_SHAPE = (128, 512, 512)
PAPER_PUCKS, PAPER_COMPONENTS, FILAMENTS = 2048, 4096, 48
RESOLVED_PUCKS, RESOLVED_SIZES = 600, Sizes((1.0, 15.0), -1, (0.8, 7.0))
PEAK_ABOVE_MEDIAN_K, BRIGHT_K, PUCK_SPIN_K = 40.0, 65.0, 30.0
EMISSION_BAND = (0.40, 0.86)
"""Where a band with empty ends has its emission. As in the CGPS, a whole third is empty."""
FLUID_CELLS, FLUID_THINNING = (32, 64), 0.8
"""A simulation has as many cells along a side as the map has beams, within this range."""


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
    synthesis_noise: bool = False
    """Noise that is correlated on the sky as the real CGPS's is, and not over a Gaussian beam."""
    resolved_pucks: bool = False
    """Pucks of 1-15' and 0.8-7 km/s in the bright channels. Most of the paper's are far below the beam."""
    physical: bool = False
    """Emission and absorption by two-phase gas. A voxel is then true if 1 K or more is absorbed."""
    gas_absorbs: bool = True
    profiles: str | None = None
    """A cube or a CSV table, whose spectra make the emission."""
    peak_fwhm_kms: float = 0.0
    """If above 0, the emission is one line of this width, ``median_k`` + 40 K high."""
    fluid: bool = False
    """The same as ``physical``, but the gas is that of a fluid simulation with this seed."""
    simulation: str | None = None
    """An npz or HDF5 file with a box of gas, which takes the place of that simulation."""
    continuum: bool = False
    """Sources behind the gas. What it absorbs of them is in the cube, and is no part of the truth."""
    artefacts: tuple[str, ...] = ()
    """Forms of ``skies.artefacts.FORMS``; the cube gets one of each."""
    cloudlets: bool = False
    """The same as ``physical``, but the gas is in separate puffs. No network or rating has seen such a sky."""

    def __post_init__(self) -> None:
        if min(self.shape) < 8:
            raise HisaError(f"a model needs at least 8 voxels along each axis, not {self.shape}")
        if min(self.seed, self.pucks or 0, self.filaments or 0, self.noise_k, self.turbulence_k) < 0:
            raise HisaError("a model's seed, counts, noise and turbulence cannot be negative")
        emissions = self.physical, self.fluid or self.simulation, self.cloudlets, self.profiles, self.peak_fwhm_kms
        if len([emission for emission in emissions if emission]) > 1:
            raise HisaError("a model's emission is physical, fluid, cloudlets, profiles or a peak, and not several")
        if unknown := set(self.artefacts) - set(FORMS):
            raise HisaError(f"unknown form of artefact {min(unknown)!r}. Forms: {', '.join(FORMS)}")

    @property
    def has_gas(self) -> bool:
        """Whether the emission and the absorption come from radiative transfer."""
        return bool(self.physical or self.fluid or self.simulation or self.cloudlets)

    @property
    def least_true_k(self) -> float:
        """The absorption from which a voxel counts as true."""
        return 1.0 if self.has_gas else 0.0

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
    "synthesis": {"noise_k": 3.0, "noise_growth": 0.95, "synthesis_noise": True},
    "pucks": {"pucks": None, "resolved_pucks": True},
    "peak": {"peak_fwhm_kms": 15.0},
    "null": {"pucks": 0, "filaments": 0, "gas_absorbs": False},
    "continuum": {"continuum": True},
    "artefacts": {"artefacts": tuple(FORMS)},
}
KINDS["physical"] = KINDS["synthesis"] | {"physical": True, "pucks": 0}
KINDS["fluid"] = KINDS["synthesis"] | {"fluid": True, "pucks": 0}
KINDS["cloudlets"] = KINDS["synthesis"] | {"cloudlets": True, "pucks": 0}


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
            self._envelope = np.float_power(0.5, (2 * beyond / sampling.channels(10.0)) ** 2)
        self._gas, self._emission = self._make_emission(self._stream(1))
        amplitude, correlated = turbulent_amplitude(sampling.beam_arcmin), sampling.channels(model.turbulence_fwhm_kms)
        self._turbulence = RandomField((model.seed, 3), (ny, nx), amplitude, correlated, sampling)
        self.weight = mosaic_weight((ny, nx), sampling) if model.weighted else None
        self.continuum = draw_continuum(self._stream(6), (ny, nx), sampling) if model.continuum else None

        if model.resolved_pucks and model.pucks != 0:
            bright = [k for k in range(0, nv, 2) if np.median(self._emission(k)) >= BRIGHT_K]
            bounds[0] = (bright[0] - 1, bright[-1] + 1) if bright else bounds[0]
        filled = paper_volumes(tuple(bounds[:, 1] - bounds[:, 0]), sampling)
        density, sizes = (RESOLVED_PUCKS, RESOLVED_SIZES) if model.resolved_pucks else (PAPER_PUCKS, Sizes())
        pucks = round(density * filled) if model.pucks is None else model.pucks
        filaments = round(FILAMENTS * filled) if model.filaments is None else model.filaments
        self.absorbers = draw_absorbers(self._stream(0), (pucks, filaments), bounds, sampling, model.planted, sizes)

    def background(self, k: int) -> np.ndarray:
        """One channel of the emission, without noise or absorption."""
        t_u = self._emission(k)
        if self.model.turbulence_k:
            t_u = t_u + np.float32(self.model.turbulence_k * self._envelope[k]) * self._turbulence.channel(k)
        return t_u

    def gas_delta_t(self, k: int) -> np.ndarray:
        """One channel of the absorption by a physical or fluid sky's cold gas; 0 on any other."""
        return self._gas.channel(k).delta_t if self._gas else np.zeros(self.model.shape[1:], np.float32)

    def absorbing_k(self) -> np.ndarray | None:
        """The cube of T_s tau of a physical sky's absorbing gas, before the beam; None for any other sky."""
        if not isinstance(layers := self._make_gas(self._stream(1)) if self.model.physical else None, Layers):
            return None
        return np.array([layers.absorbing_k(k * self.model.sampling.channel_kms) for k in range(self.model.shape[0])])

    def channels(self) -> Iterator[Channel]:
        """Each channel in turn; only a few maps are in memory."""
        model, shape, sampling = self.model, self.model.shape[1:], self.model.sampling
        absorption = Absorption(self.absorbers, shape, sampling)
        amplitude = (synthesis_amplitude if model.synthesis_noise else beam_amplitude)(sampling.beam_arcmin)
        noise = RandomField((model.seed, 2), shape, amplitude, model.noise_fwhm_channels, sampling)
        sigma = np.float32(model.noise_k) / np.sqrt(np.float32(1) if self.weight is None else self.weight)
        canvas = CleanSky(self._stream(8), shape, sampling, self._spectrum_k) if model.artefacts else None
        spoil = draw_artefacts(canvas, model.artefacts) if canvas else None
        for k in range(model.shape[0]):
            t_u, by_gas = self.background(k), self.gas_delta_t(k)
            noise_k = sigma * (1 + model.noise_growth / 100 * (t_u + by_gas)) * noise.channel(k)
            by_pucks, number = absorption.channel(k)
            delta_t = by_pucks + by_gas
            t_obs = t_u + noise_k + delta_t
            if self.continuum:
                t_obs -= self.continuum.with_sidelobes_k * self._stopped(k, t_u, by_pucks)
            yield Channel(spoil(k, t_obs, noise_k) if spoil else t_obs, delta_t, number)

    def _stream(self, number: int) -> np.random.Generator:
        return np.random.default_rng((self.model.seed, number))

    @cached_property
    def _spectrum_k(self) -> np.ndarray:
        return np.array([self._emission(k).mean() for k in range(self.model.shape[0])])

    @cached_property
    def _neutral_gas(self) -> NeutralGas:
        return NeutralGas(self._stream(7), self._spectrum_k, self.model.shape[1:], self.model.sampling)

    def _stopped(self, k: int, t_u: np.ndarray, by_pucks: np.ndarray) -> np.ndarray:
        """The share of the continuum that one channel's gas and pucks absorb."""
        by_gas = self._gas.channel(k).stopped if self._gas else self._neutral_gas.stopped(k, t_u)
        in_pucks = np.minimum(-by_pucks / np.maximum(t_u - PUCK_SPIN_K, 1), 1)
        return 1 - (1 - by_gas) * (1 - in_pucks)

    def _make_gas(self, rng: np.random.Generator) -> Transfer:
        model, shape, sampling = self.model, self.model.shape[1:], self.model.sampling
        band = EMISSION_BAND if model.empty_ends else (0.12, 0.88)
        low_kms, high_kms = np.multiply(band, model.shape[0] * sampling.channel_kms)
        gas = Gas(peak_k=(model.median_k / 70 * Gas.peak_k[0], model.median_k / 70 * Gas.peak_k[1]))
        if model.physical:
            return Layers(rng, gas, shape, sampling, (low_kms, high_kms))

        centres_kms = low_kms + (high_kms - low_kms) * (rng.permutation(2) + rng.uniform(0.3, 0.7, 2)) / 2
        peaks_k = (model.median_k + PEAK_ABOVE_MEDIAN_K) * rng.permutation([1, rng.uniform(0.75, 1)])
        arms = Arms(tuple(centres_kms), tuple(peaks_k), thinning=FLUID_THINNING)
        if model.cloudlets:
            return Cloudlets(rng, arms.centres_kms, arms.peaks_k, shape, sampling)
        if model.simulation:
            return stack_of_file(rng, model.simulation, arms, shape, sampling)
        beams = max(np.divide(shape, sampling.pixels(sampling.beam_arcmin)))
        boxes = simulate(Run((model.seed, 9), 4 * int(np.clip(beams, *FLUID_CELLS) // 4)))
        return stack_arms(rng, views_of(boxes, sampling.channel_kms), arms, shape, sampling)

    def _make_emission(self, rng: np.random.Generator) -> tuple[ObservedGas | None, Callable[[int], np.ndarray]]:
        model, shape, sampling = self.model, self.model.shape, self.model.sampling
        peak_k = model.median_k + PEAK_ABOVE_MEDIAN_K
        if model.has_gas:
            gas = ObservedGas(self._make_gas(rng), sampling, model.noise_fwhm_channels, model.gas_absorbs)
            return gas, lambda k: np.subtract(*gas.channel(k)[:2])
        if model.profiles:
            return None, ProfileEmission(rng, model.profiles, shape, sampling, peak_k).channel
        if model.peak_fwhm_kms:
            half_widths = 2 * (np.arange(shape[0]) - shape[0] // 2) / sampling.channels(model.peak_fwhm_kms)
            line = peak_k * np.float_power(0.5, half_widths**2)
            return None, lambda k: np.full(shape[1:], line[k], np.float32)
        components = max(64, round(PAPER_COMPONENTS * paper_volumes(shape, sampling)))
        return None, Emission(rng, components, shape, sampling, self._envelope, model.median_k).channel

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
