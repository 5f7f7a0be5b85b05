"""Each family of kernels, called on a few voxels with the types that a run gives it. No two share a large kernel."""

from collections.abc import Callable

import numpy as np

from hisadask.config import Config
from hisadask.finder import FINDERS, NETWORK_KERNELS
from hisadask.sampling import Sampling

SHAPE, SAMPLING = (8, 32, 32), Sampling()


def _cube() -> np.ndarray:
    return np.random.default_rng(0).normal(90, 5, SHAPE).astype(np.float32)


def _spatial() -> None:
    from hisadask.finders.search.spatial import MapSearch

    search, image = MapSearch(SHAPE[1:], Config().spatial, SAMPLING), _cube()[0]
    search.flag(image, search.noise(image))


def _spectral() -> None:
    from hisadask.finders.search.spectral import detect_spectra

    ones = np.ones(SHAPE[1:], np.float32)
    detect_spectra(_cube(), ones, ones, Config().spectral, SAMPLING)


def _network() -> None:
    from hisadask.finders.deep.network import judge

    list(judge(_cube(), SAMPLING.channel_kms, [0]))


def _interpolation() -> None:
    from hisadask.finders.extraction.unabsorbed import ShellPart, interpolate

    shell = ShellPart(np.array([[0, 1]]), np.zeros((1, 3), np.uint16), np.ones(1, np.float32))
    interpolate(np.ones((1, 3), np.uint16), np.zeros(1, np.int32), np.ones((1, 3)), SHAPE, lambda *_: [shell])


def _labels() -> None:
    from hisadask.finders.extraction.bits import packed
    from hisadask.finders.extraction.labels import label_block

    label_block(packed(_cube() < 85))


def _widths() -> None:
    from hisadask.finders.extraction.widths import angular_widths, line_widths

    angular_widths(_cube()[0] < 85, SAMPLING)
    line_widths(np.arange(3), np.zeros(3), np.full(3, -1, np.float32), SAMPLING)


def _noise() -> None:
    from hisadask.finders.search.cube_noise import MapMeter

    MapMeter(SHAPE[1:], SAMPLING, 70).add(_cube()[0])


def _binning() -> None:
    from hisadask.finders.deep.binning import Binning, interpolated

    binning = Binning(SHAPE, SAMPLING)
    _, places = binning.around(tuple(slice(0, length) for length in SHAPE))
    interpolated(binning.binned(_cube()), places, np.zeros((0, 3), np.int64))


def _shells() -> None:
    from hisadask.finders.extraction.shells import find_shells

    find_shells(_cube(), np.array([[1, 1, 1, 2]], np.int32), np.arange(2), (0, 0))


def _lines() -> None:
    from hisadask.measurement.sight_lines import sight_lines_of
    from hisadask.measurement.spectra import Surroundings, on_and_off

    lines, _ = sight_lines_of(np.zeros(0, np.int32), np.zeros((0, 3), np.int64), np.zeros(0), 1.0)
    on_and_off(lines, np.zeros(0), Surroundings(_cube(), _cube() > 0, (0, 0, 0), (0, 0)), SAMPLING, np.arange(3))


def _steps() -> None:
    from hisadask.io.store.scaled_integers import Steps

    whole = tuple(slice(0, length) for length in SHAPE)
    Steps(1, 0, 0).fill(_cube(), whole, np.frombuffer(bytes(2 * _cube().size), np.int16).reshape(SHAPE), whole)


SAMPLE_CALLS: dict[str, Callable[[], None]] = {
    "spatial": _spatial,
    "spectral": _spectral,
    "network": _network,
    "interpolation": _interpolation,
    "labels": _labels,
    "widths": _widths,
    "noise": _noise,
    "binning": _binning,
    "shells": _shells,
    "steps": _steps,
    "lines": _lines,
}
"""Those that take longest to compile come first."""


def uses_network(config: Config) -> bool:
    """Whether the network finds or rates the voxels."""
    return config.uses_network


def needed_by(config: Config) -> list[str]:
    """The families that a run uses."""
    unused = {family for finder in FINDERS.values() for family in finder.kernels} - set(config.finder.kernels)
    if config.uses_network:
        unused -= set(NETWORK_KERNELS)
    return [name for name in SAMPLE_CALLS if name not in unused]
