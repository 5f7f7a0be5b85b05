"""Which cold clouds a model sky gets: how many, how large, of what form, and where."""

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from hisadask.errors import HisaError
from hisadask.sampling import Sampling
from hisadask.validation.skies.cloud_shapes import CloudForm, ColdCloud
from hisadask.validation.skies.fields import log_uniform
from hisadask.validation.skies.portable import exp

Range = tuple[float, float]
HOTTEST_K_PER_KMS2 = 21.86
"""Gas of this temperature has a thermal line of 1 km/s FWHM."""
ELBOW_ARCMIN = 12.0
"""A cloud takes up its own size and this much more, so that small ones stay rare enough to lie alone."""
LARGEST_OF_MAP = 0.8
"""No cloud is wider than this share of the map, where nothing would tell it from a gap in the emission."""
BRIGHT_OF_PEAK, PLACEMENT_TRIES = 0.75, 30
FILAMENT_SHARE, FILAMENT_ELONGATION, THINNEST_ARCMIN = 0.2, (3.0, 12.0), 1.0


@dataclass(frozen=True)
class CloudPopulation:
    """The statistics of a sky's cold clouds. Each pair is the range from which a cloud draws its value."""

    size_arcmin: Range = (1.5, 120.0)
    """FWHMs. Each octave takes up as much room as any other."""
    fwhm_kms: Range = (1.0, 8.0)
    peaked: bool = False
    """Whether sizes and widths gather round the geometric middles of their ranges instead."""
    tau: Range = (0.15, 2.5)
    spin_k: Range = (15.0, 70.0)
    """A cloud is colder still if its line is too narrow for that."""
    p: Range = (0.3, 1.0)
    """The share of the emission that lies behind a cloud with gas in front."""
    bare_share: float = 0.5
    """The share of the clouds with no gas in front."""
    filling: float = 0.2
    """The share of the bright channels' volume that the clouds take up."""
    apart: bool = True
    """Whether clouds keep out of each other's way, as far as there is room."""

    def __post_init__(self) -> None:
        for name in ("size_arcmin", "fwhm_kms", "tau", "spin_k", "p"):
            low, high = getattr(self, name)
            if not 0 < low <= high < math.inf:
                raise HisaError(f"the clouds' {name} must be a range from low to high, above 0; not {(low, high)}")
        if not (self.p[1] <= 1 and 0 <= self.bare_share <= 1 and 0 < self.filling <= 1):
            raise HisaError("the clouds' p, bare_share and filling are shares, between 0 and 1")

    @classmethod
    def of_recipe(cls, recipe: dict) -> "CloudPopulation":
        """From JSON, which has lists for the ranges."""
        ranges: dict = {each.name: tuple(recipe[each.name]) for each in fields(cls) if isinstance(each.default, tuple)}
        return cls(**recipe | ranges)


LIKE_THE_GRS = CloudPopulation((7.5, 46.0), (1.45, 8.0), peaked=True, tau=(0.4, 1.6), spin_k=(20.0, 50.0))
"""The sizes and widths of the Galactic Ring Survey's clouds (Roman-Duval et al. 2009): 19' and 3.4 km/s, +-40%."""


def draw_clouds(
    rng: np.random.Generator,
    population: CloudPopulation,
    spectrum_k: np.ndarray,
    shape: tuple[int, ...],
    sampling: Sampling,
) -> list[ColdCloud]:
    """Clouds, the largest first, in the channels where the mean spectrum is bright."""
    sides_arcmin = shape[0] * sampling.pixel_y_arcmin, shape[1] * sampling.pixel_x_arcmin
    bright = np.flatnonzero(spectrum_k >= min(BRIGHT_OF_PEAK * spectrum_k.max(), spectrum_k.max()))
    volume = math.prod(sides_arcmin) * len(bright) * sampling.channel_kms

    largest = min(population.size_arcmin[1], LARGEST_OF_MAP * min(sides_arcmin))
    population = replace(population, size_arcmin=(min(population.size_arcmin[0], largest), largest))
    typical_area = np.mean(np.square(_sizes(rng, population, 500) + ELBOW_ARCMIN))
    typical_kms = math.sqrt(math.prod(population.fwhm_kms))
    count = math.ceil(population.filling * volume / (typical_area * typical_kms))

    clouds, taken = [], np.empty((count, 5))
    for number, size_arcmin in enumerate(sorted(_sizes(rng, population, count).tolist(), reverse=True)):
        cloud = _draw_cloud(rng, population, size_arcmin, max(sides_arcmin))
        for _ in range(PLACEMENT_TRIES if population.apart else 1):
            channel = rng.choice(bright) + rng.uniform(-0.5, 0.5)
            y, x = rng.uniform(0, np.subtract(shape, 1))
            cloud = replace(cloud, channel=float(channel), y=float(y), x=float(x))
            taken[number] = _room_of(cloud, sampling)
            if not _touches(taken[number], taken[:number]):
                break
        clouds.append(cloud)
    return clouds


def _sizes(rng: np.random.Generator, population: CloudPopulation, count: int) -> np.ndarray:
    low, high = map(math.log, population.size_arcmin)
    if population.peaked:
        return exp(rng.uniform(low, high, (2, count)).mean(axis=0))
    # One from each of ``count`` equal shares of the distribution, so that every sky has its few large clouds.
    sizes = exp(np.linspace(low, high, 200))
    cumulative = np.append(0, np.cumsum(1 / np.square(sizes[1:] + ELBOW_ARCMIN)))
    return np.interp((np.arange(count) + rng.uniform(size=count)) / count, cumulative / cumulative[-1], sizes)


def _draw_cloud(
    rng: np.random.Generator, population: CloudPopulation, size_arcmin: float, longest_arcmin: float
) -> ColdCloud:
    """A cloud that has no place yet."""
    fwhm_kms = log_uniform(rng, *population.fwhm_kms)
    if population.peaked:
        fwhm_kms = math.sqrt(fwhm_kms * log_uniform(rng, *population.fwhm_kms))
    is_filament = rng.uniform() < FILAMENT_SHARE
    elongation = log_uniform(rng, *FILAMENT_ELONGATION) if is_filament else log_uniform(rng, 1, 2.2)
    elongation = max(1, min(elongation, (size_arcmin / THINNEST_ARCMIN) ** 2, (longest_arcmin / size_arcmin) ** 2))
    return ColdCloud(
        channel=0,
        y=0,
        x=0,
        major_arcmin=size_arcmin * math.sqrt(elongation),
        minor_arcmin=size_arcmin / math.sqrt(elongation),
        angle_rad=rng.uniform(0, math.pi),
        fwhm_kms=fwhm_kms,
        tau=log_uniform(rng, *population.tau),
        spin_k=min(rng.uniform(*population.spin_k), HOTTEST_K_PER_KMS2 * fwhm_kms**2),
        p=1.0 if rng.uniform() < population.bare_share else rng.uniform(*population.p),
        form=_draw_form(rng, fwhm_kms, size_arcmin),
    )


def _draw_form(rng: np.random.Generator, fwhm_kms: float, size_arcmin: float) -> CloudForm:
    def mostly(highest: float) -> float:
        """One cloud in five lacks each kind of structure."""
        return rng.uniform(0, highest) if rng.uniform() < 0.8 else 0.0

    is_flat_topped, is_veined = rng.uniform() < 0.3, rng.uniform() < 0.2
    motion_kms = math.sqrt(fwhm_kms * min(size_arcmin, 60) / 20)  # larger clouds move faster, as in Larson's law
    return CloudForm(
        flatness=log_uniform(rng, 2.5, 10) if is_flat_topped else rng.uniform(1.5, 2.4),
        bend=mostly(0.3) * (1 if rng.uniform() < 0.5 else -1),
        ragged=mostly(0.4),
        clumpy=rng.uniform(0.4, 1.2) if is_veined else mostly(0.9),
        clump_index=rng.uniform(-4.2, -3.2) if is_veined else rng.uniform(-3.5, -2.5),
        veined=is_veined,
        gradient_kms=mostly(1.0) * motion_kms,
        turbulence_kms=mostly(0.55) * motion_kms,
        seed=int(rng.integers(2**62)),
    )


def _room_of(cloud: ColdCloud, sampling: Sampling) -> tuple[float, ...]:
    """A cylinder round it: the centre's y and x and the radius in arcmin, and its middle and half height in km/s."""
    y_arcmin, x_arcmin = cloud.y * sampling.pixel_y_arcmin, cloud.x * sampling.pixel_x_arcmin
    radius_arcmin = 0.75 * cloud.major_arcmin + ELBOW_ARCMIN / 4
    return y_arcmin, x_arcmin, radius_arcmin, cloud.channel * sampling.channel_kms, 0.75 * cloud.fwhm_kms


def _touches(room: np.ndarray, others: np.ndarray) -> bool:
    on_sky = np.hypot(others[:, 0] - room[0], others[:, 1] - room[1]) < others[:, 2] + room[2]
    in_velocity = abs(others[:, 3] - room[3]) < others[:, 4] + room[4]
    return bool((on_sky & in_velocity).any())
