"""The two steps of screening: what whole sight lines show, and then the faults of the HISA in some channels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hisadask.finders.screening import continuum, dimming, fringes, noisy_parts, sidelobes, steps
from hisadask.finders.screening.cells import AbsorbingCells, binned
from hisadask.finders.screening.faults import Fault
from hisadask.note_kinds import Note, NoteKind
from hisadask.sampling import Sampling

EXPLAINED_SHARE = 0.45
"""A dip has a fault that could explain this much of its depth. Noise deepens the dips that a search picks."""
DEPTH_PER_LOSS = 2.0
"""Behind a line of the gas, a source loses more than it does at most velocities."""


class Backdrop(NamedTuple):
    """What holds for all channels. Maps are of cells."""

    level_k: np.ndarray
    """The median brightness of each channel."""
    noise_k: np.ndarray
    noise_ratio: np.ndarray
    lost_share: np.ndarray
    excess_k: np.ndarray
    """Of continuum sources over their surroundings, by the map or by the cube's own deepest absorption."""
    sources: np.ndarray
    """(source, 2): the centres of those that are bright enough for sidelobes."""


def halo(sampling: Sampling) -> int:
    """How many channels ``faults_of`` needs beyond the dips."""
    return max(steps.longest_run(sampling.channel_kms) + 2 * steps.MARGIN, 2 * _apart(sampling))


def untested(level_k: np.ndarray, channel_kms: float) -> list[Note]:
    """A remark for each fault that cannot be sought in a cube whose channels have these levels."""
    remarks = []
    if channel_kms > steps.WIDEST_CHANNEL_KMS:
        sentence = "The channels are too wide to tell spikes and steps from narrow lines, so those are not flagged."
        remarks.append(Note(NoteKind.STEPS_UNTESTED, sentence))
    if dimming.parts_of(level_k, channel_kms).max() < 0:
        sentence = "The emission spans too few km/s to tell dim sight lines from clouds, so those are not flagged."
        remarks.append(Note(NoteKind.DIMMING_UNTESTED, sentence))
    return remarks


def levels_of(cube: np.ndarray) -> np.ndarray:
    """The median brightness of each map of cells; NaN for a blank one."""
    step = max(1, min(cube.shape[1:]) // 24)
    known = (image[np.isfinite(image)] for image in cube[:, ::step, ::step])
    return np.array([np.median(values) if values.size else np.nan for values in known], np.float32)


def backdrop_of(
    map_of: Callable[[int], np.ndarray],
    level_k: np.ndarray,
    noise_k: np.ndarray,
    continuum_k: np.ndarray | None,
    sampling: Sampling,
) -> Backdrop:
    """Go through a cube of cells once. ``map_of`` gives one channel of it."""
    part_of = dimming.parts_of(level_k, sampling.channel_kms)
    observed, expected = np.zeros((2, dimming.PARTS, *noise_k.shape), np.float32)
    lowest_k, lowest_channel = np.full(noise_k.shape, np.inf, np.float32), np.zeros(noise_k.shape, int)
    for channel, part in enumerate(part_of):
        image = map_of(channel)
        lowest_channel[image < lowest_k] = channel
        np.fmin(lowest_k, image, out=lowest_k)
        if part >= 0:
            is_known = np.isfinite(image)
            np.add(observed[part], image, out=observed[part], where=is_known)
            np.add(expected[part], level_k[channel], out=expected[part], where=is_known)

    excess_k = np.zeros(noise_k.shape, np.float32) if continuum_k is None else continuum.excess_of(continuum_k)
    for core in continuum.cores_of(lowest_k, lowest_channel, noise_k):
        if excess_k[core.y, core.x] < -lowest_k[core.y, core.x]:  # no map accounts for it
            box = core.box()
            excess_k[box] = np.maximum(excess_k[box], continuum.shadow_of(core, map_of(core.channel)))
    lost_share = dimming.lost_share(observed / np.where(expected > 0, expected, np.nan))
    ratio = noisy_parts.noise_ratio(noise_k, np.isfinite(lowest_k))
    return Backdrop(level_k, noise_k, ratio, lost_share, excess_k, sidelobes.bright_sources(excess_k))


def faults_of(cube: np.ndarray, first: int, dips: AbsorbingCells, backdrop: Backdrop, sampling: Sampling) -> np.ndarray:
    """The bits of each dip's ``Fault``s.

    ``cube`` holds the cells from channel ``first`` on, to a ``halo`` beyond the dips; it is NaN beyond the band.
    """
    level_k = backdrop.level_k.take(first + np.arange(len(cube)), mode="clip")
    dips, apart, blocks = dips._replace(channel=dips.channel - first), _apart(sampling), binned(cube)
    excess_k, noise_k = backdrop.excess_k, backdrop.noise_k
    explained_k = {
        Fault.CONTINUUM: continuum.continuum_depth(cube, dips, excess_k, noise_k),
        Fault.SIDELOBE: sidelobes.sidelobe_depth(cube, dips, backdrop.sources, excess_k, level_k),
        Fault.DIM: DEPTH_PER_LOSS * backdrop.lost_share[dips.y, dips.x] * level_k[dips.channel],
        Fault.FRINGE: fringes.fringe_depth(cube, dips, apart),
    }
    if sampling.channel_kms <= steps.WIDEST_CHANNEL_KMS:
        explained_k[Fault.FIELD] = steps.field_depth(blocks, dips, sampling.channel_kms)
        explained_k[Fault.SPIKE] = steps.spike_depth(cube, blocks, dips, noise_k)

    bits = np.zeros(len(dips.channel), np.uint8)
    for fault, depth_k in explained_k.items():
        bits[depth_k > EXPLAINED_SHARE * dips.depth_k] |= fault.value
    bits[noisy_parts.could_be_noise(cube, dips, noise_k, backdrop.noise_ratio, apart)] |= Fault.NOISE.value
    if (is_near := sidelobes.in_a_halo(cube, dips, backdrop.sources, excess_k, level_k)).any():
        is_faint = noisy_parts.in_faint_patches(cube - level_k[:, None, None], dips, noise_k, apart)
        bits[is_near & is_faint] |= Fault.SIDELOBE.value
    return bits


def _apart(sampling: Sampling) -> int:
    return max(2, round(sampling.channels(fringes.APART_KMS)))
