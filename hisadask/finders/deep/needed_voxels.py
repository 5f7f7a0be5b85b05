"""Which of each layer's voxels the verdicts on some voxels depend on. The others need not be computed."""

from functools import reduce

import numpy as np

from hisadask.finders.deep.layers import LAYERS, POOLING


def needed_by(wanted: np.ndarray) -> list[np.ndarray]:
    """For each layer, a boolean (channel, y, x) mask on its own level. ``wanted`` is that of the last layer."""
    names, masks = [layer.name for layer in LAYERS], {len(LAYERS) - 1: wanted}
    for place in range(len(LAYERS) - 1, 0, -1):
        layer, level_before = LAYERS[place], LAYERS[place - 1].level
        read = _dilated(masks[place], (0, 1, 2) if layer.depth > 1 else (1, 2))
        if layer.skip:
            masks[names.index(layer.skip)] = read
            read = _coarser(read, POOLING[layer.level])
        elif level_before < layer.level:
            read = _finer(read, POOLING[level_before])
        masks[place - 1] = read | masks[place - 1] if place - 1 in masks else read
    return [np.ascontiguousarray(masks[place]) for place in range(len(LAYERS))]


def _dilated(mask: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    for axis in axes:
        before, mask = mask.swapaxes(0, axis), mask.copy()
        after = mask.swapaxes(0, axis)
        after[1:] |= before[:-1]
        after[:-1] |= before[1:]
    return mask


def _coarser(mask: np.ndarray, factors: tuple[int, ...]) -> np.ndarray:
    for axis, factor in enumerate(factors):
        along = mask.swapaxes(0, axis)
        mask = reduce(np.logical_or, (along[first::factor] for first in range(factor))).swapaxes(0, axis)
    return mask


def _finer(mask: np.ndarray, factors: tuple[int, ...]) -> np.ndarray:
    for axis, factor in reversed(list(enumerate(factors))):
        mask = mask.repeat(factor, axis)
    return mask
