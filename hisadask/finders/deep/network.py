"""Running the networks on a block of their own grid. They share their inputs, and give one verdict.

The trick: a layer's channel is computed when a later layer first asks for it, and dropped once the output has moved
on. So a block needs no halo along velocity, its memory does not grow with the band, and channels that are not wanted
cost nothing. Across the sky, each layer covers only the margin that the layers after it need. Ratings need
verdicts on few voxels, and then each layer covers only what those depend on.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hisadask.finders.deep import inputs
from hisadask.finders.deep.convolution import Window, convolve, empty_plane, inside, join, packed, pool, project
from hisadask.finders.deep.layers import LAYERS, POOLING, SKY_STEP
from hisadask.finders.deep.needed_voxels import needed_by
from hisadask.finders.deep.provenance import shipped_weights

DEEPEST_K, MOST_ABOVE_LOWEST = 150.0, 1.0
INPUT = -1


class Verdict(NamedTuple):
    """Maps (y, x) of one channel; NaN at blanks. The depth is the mean one if there is absorption, and is positive."""

    log_odds: np.ndarray
    depth_k: np.ndarray
    roughness_k: np.ndarray


def _margins() -> list[int]:
    """How many pixels beyond the core each layer is needed; last, the same for the inputs."""
    margins, names = [0] * (len(LAYERS) + 1), [layer.name for layer in LAYERS]
    for place, layer in reversed(list(enumerate(LAYERS))):
        pixel = 2**layer.level
        margins[place] = -(-margins[place] // pixel) * pixel
        for source in (place - 1, names.index(layer.skip)) if layer.skip else (place - 1,):
            margins[source] = max(margins[source], margins[place] + pixel)
    return margins


MARGINS = _margins()
NETWORK_HALO = -(-MARGINS[INPUT] // SKY_STEP) * SKY_STEP
HALO = NETWORK_HALO + inputs.REACH
"""How many of the network's pixels away a voxel can affect a verdict."""


def channel_reach(channel_kms: float) -> int:
    """How many of the network's channels away a voxel can affect a verdict, at most."""
    steps = np.cumprod([1, *(pooling[0] for pooling in POOLING)])
    layers = sum(layer.depth // 2 * steps[layer.level] for layer in LAYERS)
    return int(layers + steps[-1] + len(inputs.velocity_taps(channel_kms)) // 2)


def agreed(outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each network's (log odds, log depth) to those of the verdict, which are their means.

    Networks that were trained on different skies are fooled in different places, so a voxel is sure only if all are:
    its log odds are at most ``MOST_ABOVE_LOWEST`` above the lowest.
    """
    log_odds, log_depth = outputs.mean(axis=0)
    return np.minimum(log_odds, outputs[:, 0].min(axis=0) + np.float32(MOST_ABOVE_LOWEST)), log_depth


def judge(
    cube: np.ndarray,
    channel_kms: float,
    channels: Iterable[int],
    core: tuple[slice, slice] | None = None,
    weights: dict[str, np.ndarray] | None = None,
    wanted: np.ndarray | None = None,
) -> Iterator[tuple[int, Verdict]]:
    """The verdict on each of some rising channels of a (velocity, y, x) cube in K, within the ``core`` of its maps.

    The cube's shape and the core's corners are multiples of the lowest level's voxel. The cube reaches ``HALO``
    beyond the core, or to the edge of the map. Given a mask of the core's ``wanted`` voxels, only they get log odds
    and depths, which are the same as without it.
    """
    core = core or (slice(0, cube.shape[1]), slice(0, cube.shape[2]))
    block = _Block(cube, channel_kms, core, weights or shipped_weights(), wanted)
    for channel in channels:
        yield channel, block.verdict(channel)


class _Planes(dict[int, list[np.ndarray]]):
    """One layer's planes by channel and network. Each is written in the same window, so a dropped one serves again."""

    def __init__(self, shape: tuple[int, int], features: int, networks: int, shared: bool = False) -> None:
        self._form, self._spare = (shape, features), list[list[np.ndarray]]()
        self._networks, self._shared = networks, shared

    def add(self, channel: int) -> list[np.ndarray]:
        if self._spare:
            self[channel] = self._spare.pop()
        elif self._shared:
            self[channel] = [empty_plane(*self._form)] * self._networks
        else:
            self[channel] = [empty_plane(*self._form) for _ in range(self._networks)]
        return self[channel]

    def drop(self, channel: int) -> None:
        if channel in self:
            self._spare.append(self.pop(channel))


class _Block:
    """The planes of each layer that are still needed. A layer's channels are counted on its own level."""

    def __init__(
        self,
        cube: np.ndarray,
        channel_kms: float,
        core: tuple[slice, slice],
        weights: dict[str, np.ndarray],
        wanted: np.ndarray | None,
    ) -> None:
        self._cube, self._channel_kms = cube, channel_kms
        self._crop = tuple(
            slice(max(0, part.start - NETWORK_HALO), min(length, part.stop + NETWORK_HALO))
            for part, length in zip(core, cube.shape[1:], strict=True)
        )
        self._core = [
            (part.start - crop.start, part.stop - crop.start) for part, crop in zip(core, self._crop, strict=True)
        ]
        self._shape = [crop.stop - crop.start for crop in self._crop]

        self._kernels = [
            list(zip(map(packed, weights[layer.name]), weights[f"{layer.name}_bias"], strict=True)) for layer in LAYERS
        ]
        self._heads = list(zip(weights["head"].swapaxes(1, 2).copy(), weights["head_bias"], strict=True))
        self._places = {layer.name: place for place, layer in enumerate(LAYERS)}
        self._channel_step = np.cumprod([1, *(pooling[0] for pooling in POOLING)]).tolist()
        shapes = [(self._shape[0] >> layer.level, self._shape[1] >> layer.level) for layer in LAYERS]
        forms, networks = list(zip(shapes, LAYERS, strict=True)), len(self._heads)
        self._fed = [_Planes(shape, layer.features_in, networks, layer is LAYERS[0]) for shape, layer in forms]
        self._made = [_Planes(shape, layer.features_out, networks) for shape, layer in forms]
        self._zeros = [[empty_plane(shape, layer.features_in)] * networks for shape, layer in forms]
        self._roughness: dict[int, np.ndarray] = {}

        self._in_core = slice(*self._core[0]), slice(*self._core[1])
        self._needed: Sequence[Any] = [[np.ones(shape, bool)] * len(cube) for shape in shapes]
        if wanted is not None:
            in_crop = np.zeros((len(cube), *self._shape), bool)
            in_crop[:, *self._in_core] = wanted
            self._needed = needed_by(in_crop)

    def verdict(self, channel: int) -> Verdict:
        window = self._window(0, 0)
        outputs = np.empty((len(self._heads), 2, window[1] - window[0], window[3] - window[2]), np.float32)
        for features, head, out in zip(self._output(len(LAYERS) - 1, channel), self._heads, outputs, strict=True):
            project(features, *head, window, out)
        roughness_k = self._roughness[channel]
        np.copyto(outputs, np.nan, where=np.isnan(roughness_k) | ~self._needed[-1][channel][self._in_core])
        log_odds, log_depth = agreed(outputs)
        depth_k = np.minimum(roughness_k * np.exp(np.minimum(log_depth, 20)), np.float32(DEEPEST_K))
        self._forget_before(channel)
        return Verdict(log_odds, depth_k, roughness_k)

    def _output(self, place: int, channel: int) -> list[np.ndarray]:
        if channel not in self._made[place]:
            layer, reach = LAYERS[place], LAYERS[place].depth // 2
            below, middle, above = (self._input(place, channel + step) for step in (-reach, 0, reach))
            window, needed = self._window(layer.level, MARGINS[place]), self._needed[place][channel]
            for network, out in enumerate(self._made[place].add(channel)):
                planes = below[network], middle[network], above[network]
                convolve(planes, *self._kernels[place][network], window, needed, out)
            self._fed[place].drop(channel - reach)
        return self._made[place][channel]

    def _input(self, place: int, channel: int) -> list[np.ndarray]:
        layer = LAYERS[place]
        if not 0 <= channel < len(self._cube) // self._channel_step[layer.level]:
            return self._zeros[place]
        level_before = LAYERS[place - 1].level if place else 0
        if place and level_before == layer.level:
            return self._output(place - 1, channel)
        if channel not in self._fed[place]:
            planes = self._fed[place].add(channel)
            if place == 0:
                self._fill_with_inputs(planes[0], channel)
            elif level_before < layer.level:
                depth = POOLING[level_before][0]
                firsts, seconds = (self._output(place - 1, depth * channel + step) for step in (0, depth - 1))
                for first, second, plane in zip(firsts, seconds, planes, strict=True):
                    pool(first, second, plane)
            else:
                lowers = self._output(place - 1, channel // POOLING[layer.level][0])
                window = self._window(layer.level, MARGINS[place] + 2**layer.level)
                skips = self._output(self._places[layer.skip], channel)
                for skip, lower, plane in zip(skips, lowers, planes, strict=True):
                    join(skip, lower, window, plane)
        return self._fed[place][channel]

    def _fill_with_inputs(self, plane: np.ndarray, channel: int) -> None:
        inputs.write_inputs(self._cube, channel, self._channel_kms, self._crop, plane, 1)
        core = inside(plane)[self._in_core]
        self._roughness[channel] = np.where(core[..., 0] > 0, inputs.roughness_k(core), np.float32("nan"))

    def _forget_before(self, channel: int) -> None:
        """No layer looks back more than one of its own channels behind the one that the output has reached."""
        for layer, *caches in zip(LAYERS, self._fed, self._made, strict=True):
            for planes in caches:
                for old in [key for key in planes if key < channel // self._channel_step[layer.level] - 1]:
                    planes.drop(old)
        self._roughness = {key: value for key, value in self._roughness.items() if key > channel}

    def _window(self, level: int, margin: int) -> Window:
        (top, bottom), (left, right) = self._core
        rows = max(0, top - margin) >> level, min(self._shape[0], bottom + margin) >> level
        return *rows, max(0, left - margin) >> level, min(self._shape[1], right + margin) >> level
