"""Spectra that jump between one channel and the next, and back a few channels on: faulty fields, and spikes.

A line has wings, since gas is warm and a spectrometer blurs. A fault of some channels has none. So the channels on
either side of a run of channels are compared with a baseline through the next two on each side.
"""

import math
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hisadask.finders.screening.cells import BLOCK_CELLS, AbsorbingCells

MARGIN = 3
"""The channels on either side of a run: a wing, and two for the baseline."""
WIDEST_CHANNEL_KMS = 1.3
"""In wider channels a true line may have no wings either."""
FIELD_KMS, FIELD_CHANNELS = 3.3, (4, 12)
LEAST_STEP_K, LEAST_FIELD_BLOCKS, FIELD_WINGS, FIELD_FLATNESS = 3.0, 16, 0.13, 0.5
FIELD_EDGES = 0.5
"""Like the wings, in units of the least height within the run. The top of a line of emission has less."""
SPIKE_CHANNELS, SPIKE_SIGMAS, SPIKE_WINGS, SPIKE_FLATNESS = 2, 4.0, 0.2, 0.5


class FieldKind(NamedTuple):
    """A field's sign and least height, and the dips that it explains: how far off, and what share of its height."""

    sign: int
    least_k: float
    channels: int
    blocks: int
    share: float


LOW_FIELD = FieldKind(sign=-1, least_k=4.0, channels=1, blocks=3, share=1.0)
HIGH_FIELD = FieldKind(sign=1, least_k=10.0, channels=2, blocks=5, share=0.7)
"""A low field is itself the dip. A high one makes dips of the channels and the sky beside it."""


def longest_run(channel_kms: float) -> int:
    """The most channels of a faulty field."""
    return int(np.clip(math.ceil(FIELD_KMS / channel_kms), *FIELD_CHANNELS))


def field_depth(blocks: np.ndarray, dips: AbsorbingCells, channel_kms: float) -> np.ndarray:
    """How deep a dip a field that is low or high in some channels makes at each of the ``dips``.

    ``blocks`` is the cube in blocks. It reaches ``longest_run`` + 2 ``MARGIN`` channels beyond the dips.
    """
    depth_k, longest = np.zeros(len(dips.channel)), longest_run(channel_kms)
    rises_k = np.diff(blocks, 3, axis=0) / -2  # of a step between channels k + 1 and k + 2; 0 for a smooth spectrum
    for sign, least_k, channels, reach, share in (LOW_FIELD, HIGH_FIELD):
        is_entered, is_left = sign * rises_k > LEAST_STEP_K, sign * rises_k < -LEAST_STEP_K
        firsts, stops = (
            np.flatnonzero(is_step.sum(axis=(1, 2)) >= LEAST_FIELD_BLOCKS) + 2 for is_step in (is_entered, is_left)
        )
        for first, stop in product(firsts[firsts >= MARGIN], stops[stops <= len(blocks) - MARGIN]):
            rows = dips.in_channels(first - channels, stop - 1 + channels)
            if not 0 < stop - first <= longest or rows.start == rows.stop:
                continue
            if np.count_nonzero(is_entered[first - 2] & is_left[stop - 2]) < LEAST_FIELD_BLOCKS:
                continue
            left = sign * np.tensordot(_kinks_and_run(stop - first), blocks[first - MARGIN : stop + MARGIN], 1)
            field_k = _wingless_fields(left, sign * (rises_k[first - 2] - rises_k[stop - 2]) / 2, least_k)
            if field_k.any():
                at = dips.y[rows] // BLOCK_CELLS, dips.x[rows] // BLOCK_CELLS
                depth_k[rows] = np.maximum(depth_k[rows], share * ndimage.maximum_filter(field_k, reach)[at])
    return depth_k


def _wingless_fields(left: np.ndarray, edges_k: np.ndarray, least_k: float) -> np.ndarray:
    """A map of the height of the wide patches that have no wings.

    ``left`` holds the maps of a run and its wings, and ``edges_k`` the mean of the steps into and out of it.
    """
    least, most = left[1:-1].min(axis=0), left[1:-1].max(axis=0)
    is_high = least > least_k
    label, _ = ndimage.label(is_high)
    field_k = np.zeros(label.shape)
    for number in np.flatnonzero(np.bincount(label.ravel())[1:] >= LEAST_FIELD_BLOCKS) + 1:
        is_patch = label == number
        is_core = is_patch & (least >= np.median(least[is_patch]))
        profile = np.median(left[:, is_core] / least[is_core], axis=1)
        wing, outer = (profile[0] + profile[-1]) / 2, max(abs(profile[0]), abs(profile[-1]))
        is_flat = profile[1:-1].min() > FIELD_FLATNESS * profile[1:-1].max()
        is_sudden = np.median(edges_k[is_core] / least[is_core]) > FIELD_EDGES
        if is_flat and is_sudden and abs(wing) < FIELD_WINGS and outer < 2 * FIELD_WINGS:
            field_k[is_patch] = most[is_patch]
    return field_k


def spike_depth(cube: np.ndarray, blocks: np.ndarray, dips: AbsorbingCells, noise_k: np.ndarray) -> np.ndarray:
    """How deep a spike is at each of the ``dips``. The dips that touch in one map are judged by their mean spectrum."""
    patch, weight = dips.patch, dips.weights()
    reach = SPIKE_CHANNELS + MARGIN
    spectra = []
    for channel in dips.channel + np.arange(-reach, reach + 1)[:, None]:
        contrast = blocks[channel, dips.y // BLOCK_CELLS, dips.x // BLOCK_CELLS] - cube[channel, dips.y, dips.x]
        spectra.append(np.bincount(patch, weight * contrast))
    error_k = np.sqrt(np.bincount(patch, np.square(weight * noise_k[dips.y, dips.x])))

    is_spike = np.zeros(len(error_k), bool)
    for count in range(1, SPIKE_CHANNELS + 1):
        for first in range(reach - count, reach + 2):  # the dips may lie in the run, or in a wing
            left = _less_baseline(count) @ spectra[first - MARGIN : first + count + MARGIN]
            least, most, wings = left[1:-1].min(axis=0), left[1:-1].max(axis=0), (left[0] + left[-1]) / 2
            is_sharp = (wings + error_k / 2 < SPIKE_WINGS * least) & (least > SPIKE_FLATNESS * most)
            is_spike |= is_sharp & (least > SPIKE_SIGMAS * error_k)
    return np.where(is_spike[patch], dips.depth_k, 0)


@cache
def _less_baseline(count: int) -> np.ndarray:
    """The matrix from a run of channels with its margins, to the run and its wings less a straight baseline."""
    powers = np.vander(np.linspace(-1, 1, count + 2 * MARGIN), 2)
    matrix, outer = np.eye(len(powers)), [0, 1, -2, -1]
    matrix[:, outer] -= powers @ np.linalg.pinv(powers[outer])
    return matrix[2:-2]


@cache
def _kinks_and_run(count: int) -> np.ndarray:
    """The same for a long run, under which no baseline is straight: each wing is compared with its own side alone."""
    matrix, along = np.eye(count + 2 * MARGIN)[2:-2], np.linspace(0, 1, count + 2)[1:-1]
    matrix[1:-1, 2], matrix[1:-1, -3] = along - 1, -along
    matrix[0, :2], matrix[-1, -2:] = (1, -2), (-2, 1)
    return matrix
