"""Mean spectra on each feature, and of the sky round it.

A spectrum alone cannot tell a dip from the shape of the emission, and the sky round a cloud can. From each sight line,
eight rays run out of the HISA. The brightness a few beams beyond its edge, weighted by nearness, is that sight line's
*off* spectrum. A sight line counts by the square of its integrated absorption, and is centred on its own velocity.

The same pattern of sight lines and rays is then moved to nearby places, and counted where it meets no HISA. Those
*controls* show what the measurement gives for no cloud at all. Everything is a sum, which adds up across blocks.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hisadask.kernels.jit import kernel
from hisadask.measurement.sight_lines import SightLines
from hisadask.sampling import Sampling

SAMPLES, SAMPLE_KMS = 29, 0.6
"""A mean spectrum has so many samples, about this far apart, or one channel."""
OFF_BEAMS, RAY_BEAMS = (3.0, 5.0), 18.0
"""A ray is read so far beyond the HISA, and given up at this length."""
CLEAR_KMS = 1.6
"""HISA within this of a sight line's velocity is in the way."""
CONTROLS, CONTROL_BEAMS, MOST_BEAM_PIXELS = 8, 12.0, 6.0
DIRECTIONS = np.array([(-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1)])


class Surroundings(NamedTuple):
    """A box from the voxel ``corner``, which reaches ``halo`` beyond some sight lines. It is NaN off the map."""

    t_obs: np.ndarray
    is_hisa: np.ndarray
    corner: tuple[int, ...]
    anchor: tuple[int, int]
    """A pixel that is fixed on the sky. The controls take one sight line in each beam, counted from it."""


class Samples(NamedTuple):
    """The step of some mean spectra, and their odd number of samples."""

    step_kms: float
    length: int = SAMPLES


class Spectra(NamedTuple):
    """Weighted sums for each feature, by rising label. The last axis of a spectrum has the ``SAMPLES``."""

    label: np.ndarray
    on: np.ndarray
    off: np.ndarray
    weight: np.ndarray
    """Of each sample of those two."""
    own: np.ndarray
    """The depth that the finder gave the feature, on all its sight lines."""
    others: np.ndarray
    """The same for other features on those sight lines."""
    controls: np.ndarray
    """(feature, control, sample): off less on."""
    control_weight: np.ndarray
    """(feature, control + 1). The last is the weight that a control has if no HISA is in its way."""


def sample_kms(sampling: Sampling) -> float:
    """The step of the mean spectra."""
    return sampling.channel_kms * max(1, round(sampling.channels(SAMPLE_KMS)))


def sample_offsets(sampling: Sampling, step_kms: float, count: int = SAMPLES) -> np.ndarray:
    """The channel of each sample from the line's centre. Samples run the CGPS way, from high velocity to low."""
    offsets = np.rint((np.arange(count) - count // 2) * sampling.channels(step_kms)).astype(np.int64)
    return -offsets if sampling.flipped[0] else offsets


def halo(sampling: Sampling) -> tuple[int, int]:
    """How many pixels beyond a sight line are read, along (y, x)."""
    along_y, along_x = (RAY_BEAMS + CONTROL_BEAMS) * _beam_pixels(sampling)
    return math.ceil(along_y) + 1, math.ceil(along_x) + 1


def on_and_off(
    lines: SightLines, weights: np.ndarray, around: Surroundings, sampling: Sampling, offsets: np.ndarray
) -> dict[str, np.ndarray]:
    """The fields of ``Spectra`` that come from the observed brightness, at some ``sample_offsets``."""
    labels, feature = np.unique(lines.label, return_inverse=True)
    beam = _beam_pixels(sampling)
    turns = 2 * np.pi * np.arange(CONTROLS) / CONTROLS
    shifts = np.rint(CONTROL_BEAMS * beam * np.column_stack([np.sin(turns), np.cos(turns)])).astype(np.int64)
    spacing = np.maximum(1, beam.astype(int))
    has_controls = ((lines.y - around.anchor[0]) % spacing[0] == 0) & ((lines.x - around.anchor[1]) % spacing[1] == 0)

    _, ny, nx = around.t_obs.shape
    pixel = (lines.y - around.corner[1]) * nx + lines.x - around.corner[2]
    centre = np.rint(lines.channel).astype(np.int64) - around.corner[0]
    reach = round(sampling.channels(CLEAR_KMS))
    is_in_the_way = _widened(around.is_hisa, reach).reshape(len(around.t_obs), ny * nx)
    step_beams = np.hypot(*(DIRECTIONS / beam).T)

    means = np.zeros((3, len(labels), len(offsets)))
    controls, control_weight = np.zeros((len(labels), CONTROLS, len(offsets))), np.zeros((len(labels), CONTROLS + 1))
    _stack(
        around.t_obs.reshape(len(around.t_obs), ny * nx),
        is_in_the_way,
        np.column_stack([feature, pixel, centre, has_controls]),
        weights,
        (offsets, DIRECTIONS @ [nx, 1], shifts @ [nx, 1]),
        step_beams,
        (np.zeros(2 * len(DIRECTIONS), np.int64), np.zeros(2 * len(DIRECTIONS)), np.zeros(len(offsets))),
        (means, controls, control_weight),
    )
    on, off, weight = means
    return {
        "label": labels,
        "on": on,
        "off": off,
        "weight": weight,
        "controls": controls.astype(np.float32),
        "control_weight": control_weight,
    }


def along(lines: SightLines, box: np.ndarray, corner: tuple[int, ...], offsets: np.ndarray) -> np.ndarray:
    """(sight line, sample): the values of a box that begins at ``corner``. Blanks count as 0."""
    channels = np.rint(lines.channel).astype(np.int64)[:, None] - corner[0] + offsets
    return np.nan_to_num(box[channels, lines.y[:, None] - corner[1], lines.x[:, None] - corner[2]])


def stacked(lines: SightLines, weights: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """(feature, sample): the weighted sums of the sight lines' spectra."""
    return np.add.reduceat(spectra * weights[:, None], np.unique(lines.label, return_index=True)[1])


def _beam_pixels(sampling: Sampling) -> np.ndarray:
    """Along (y, x). A cube that is sampled very finely gets shorter rays, or no task could hold their reach."""
    return np.minimum(sampling.pixels(sampling.beam_arcmin), MOST_BEAM_PIXELS)


def _widened(mask: np.ndarray, channels: int) -> np.ndarray:
    if channels > 4:
        return ndimage.maximum_filter1d(mask, 2 * channels + 1, axis=0)
    wide = mask.copy()
    for step in range(1, channels + 1):
        wide[step:] |= mask[:-step]
        wide[:-step] |= mask[step:]
    return wide


@kernel
def _stack(
    t_obs: np.ndarray,
    is_in_the_way: np.ndarray,
    lines: np.ndarray,
    weights: np.ndarray,
    steps: tuple[np.ndarray, np.ndarray, np.ndarray],
    step_beams: np.ndarray,
    room: tuple[np.ndarray, np.ndarray, np.ndarray],
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """off(v) = sum(T(v, end of a ray) / length) / sum(1 / length). Boxes are (channel, pixel).

    ``lines`` has the columns feature, pixel, central channel, and whether it serves the controls. ``steps`` are the
    offsets of the samples in channels, and of the rays and the controls in pixels.
    """
    (offsets, directions, shifts), (ends, nearness, off), (means, controls, control_weight) = steps, room, out
    for line in range(len(lines)):
        feature, pixel, centre, weight = lines[line, 0], lines[line, 1], lines[line, 2], weights[line]
        count = 0
        for ray in range(len(directions)):
            clear, taken = 0, 0
            for step in range(1, int(RAY_BEAMS / step_beams[ray]) + 1):
                clear = 0 if is_in_the_way[centre, pixel + step * directions[ray]] else clear + 1
                if clear * step_beams[ray] >= OFF_BEAMS[taken]:
                    ends[count], nearness[count] = step * directions[ray], 1 / (step * step_beams[ray])
                    count, taken = count + 1, taken + 1
                    if taken == len(OFF_BEAMS):
                        break

        for control in range(-1, len(shifts) * lines[line, 3]):  # -1 is the sight line itself
            place = pixel + shifts[control] if control >= 0 else pixel
            if control >= 0 and (is_in_the_way[centre, place] or np.isnan(t_obs[centre, place])):
                continue
            total = 0.0
            for sample in range(len(offsets)):
                off[sample] = 0
            for end in range(count):
                there = place + ends[end]
                if not (is_in_the_way[centre, there] or np.isnan(t_obs[centre, there])):
                    total += nearness[end]
                    for sample in range(len(offsets)):
                        off[sample] += nearness[end] * t_obs[centre + offsets[sample], there]
            if total == 0:
                continue
            for sample in range(len(offsets)):
                on, around = t_obs[centre + offsets[sample], place], off[sample] / total
                if np.isnan(on + around):
                    continue
                if control >= 0:
                    controls[feature, control, sample] += weight * (around - on)
                else:
                    means[0, feature, sample] += weight * on
                    means[1, feature, sample] += weight * around
                    means[2, feature, sample] += weight
            if lines[line, 3]:
                control_weight[feature, control] += weight
