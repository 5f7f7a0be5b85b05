"""What a cube's own numbers say against it: impossible brightness, baselines, bad channels and uneven noise."""

from collections.abc import Sequence

import numpy as np

from hisadask.finders.search.cube_noise import ChannelFacts, channel_excess
from hisadask.io.reading.cube import Cube
from hisadask.io.reading.selection import listed_channels
from hisadask.note_kinds import Note, NoteKind
from hisadask.pipeline.tasks.noise import NoiseReport

BRIGHTEST_LEVEL_K, BRIGHTEST_PEAK_K = 400.0, 500.0
"""Galactic HI stays under about 200 K."""
END_CHANNELS, BASELINE_K = 3, (2.0, 30.0)
NOISY_CHANNEL, OFFSET_CHANNEL_K, UNEVEN_NOISE = 1.8, 10.0, 1.6


def impossible_brightness(facts: Sequence[ChannelFacts]) -> str:
    """Why the cube cannot be HI in K; empty if it can."""
    level = max((abs(channel.levels_k[1]) for channel in facts if channel.levels_k), default=0.0)
    typical = np.median([channel.levels_k[1] for channel in facts if channel.levels_k] or [0.0])
    bright = sum(abs(channel.levels_k[1]) > BRIGHTEST_LEVEL_K for channel in facts if channel.levels_k)
    if bright <= 2 and abs(typical) <= BRIGHTEST_LEVEL_K:  # a few are bad channels, and are warned of
        return ""
    return f"whole channels lie {level:.3g} K from zero, which HI never does, so the unit or the beam is wrong"


def doubts_about(cube: Cube, facts: Sequence[ChannelFacts], noise: NoiseReport, has_weight: bool) -> list[Note]:
    """A warning for each doubt. ``facts`` and ``noise`` have an entry for each channel."""
    peak = max((channel.peak_k for channel in facts if channel.peak_k is not None), default=0.0)
    doubts = [_baseline(facts, noise), _outlying_channels(cube, noise), _uneven_noise(noise, has_weight)]
    if peak > BRIGHTEST_PEAK_K:
        sentence = (
            f"The cube peaks at {peak:.3g} K, which HI never reaches. If that is continuum or a bad voxel, spectra and "
            "maps that hold it are searched less deeply; if the unit is wrong, set input.brightness_unit."
        )
        doubts.append(Note(NoteKind.BRIGHT_PEAK, sentence))
    return [doubt for doubt in doubts if doubt]


def _baseline(facts: Sequence[ChannelFacts], noise: NoiseReport) -> Note | None:
    """An end of the band that is flat, and so free of lines, should lie at zero all over the map."""
    known = [place for place, channel in enumerate(facts) if channel.levels_k]
    if len(known) < 2 * END_CHANNELS:
        return None
    levels = np.array([facts[place].levels_k for place in known])
    scatter_k = 0.5 * float(np.nan_to_num(np.array(noise.channel_k)[known]).min())
    offsets = []
    for end in (levels[:END_CHANNELS], levels[-END_CHANNELS:]):
        percentiles = np.median(end, axis=0)
        furthest = float(percentiles[abs(percentiles).argmax()])
        is_flat = np.ptp(end[:, 1]) < 1 + 0.1 * abs(furthest)
        if abs(furthest) > BASELINE_K[0] + scatter_k and (furthest < 0 or (is_flat and furthest < BASELINE_K[1])):
            offsets.append(furthest if np.ptp(percentiles) > BASELINE_K[0] + 2 * scatter_k else float(percentiles[1]))
    if not offsets:
        return None
    offset = max(offsets, key=abs)
    side = "above" if offset > 0 else "below"
    return Note(
        NoteKind.BASELINE,
        f"The baseline is not zero: an end of the band lies up to {abs(offset):.0f} K {side} zero. Unless that is HI, "
        "T_U is off by as much and the cuts in K shift; subtract the continuum or the baseline.",
    )


def bad_channels(level_k: np.ndarray, noise_k: np.ndarray) -> np.ndarray:
    """Those that are far noisier than the channels beside them, or offset from them, by each one's median and noise."""
    level = np.pad(level_k, 1, "reflect")
    step = level[1:-1] - (level[:-2] + level[2:]) / 2
    usual = np.nanmedian(abs(step)) if np.isfinite(step).any() else 0.0
    stands_out = abs(step) > np.maximum(OFFSET_CHANNEL_K + 5 * usual, 2 * abs(level[:-2] - level[2:]))
    stands_out[[0, -1]] &= abs(step[[0, -1]]) > 3 * abs(np.diff(level_k)[[1, -2]])
    return np.flatnonzero((channel_excess(noise_k) > NOISY_CHANNEL) | stands_out)


def _outlying_channels(cube: Cube, noise: NoiseReport) -> Note | None:
    outlying = bad_channels(np.array(noise.level_k), np.array(noise.channel_k))
    if not len(outlying):
        return None
    listed = listed_channels(outlying + cube.planes.window[0].start + 1)
    return Note(
        NoteKind.BAD_CHANNELS,
        f"Channels {listed} of the file are outliers: far noisier than those beside them, or offset from them. "
        f"--ignore-channels {listed} leaves them out.",
    )


def _uneven_noise(noise: NoiseReport, has_weight: bool) -> Note | None:
    if noise.weight_slope > 0.25:
        return Note(
            NoteKind.WEIGHT_LIKE_RMS,
            "The noise rises where the weight does, so the weight map looks like an rms map: the quiet parts are "
            "masked and the noisy ones kept. Give it as --rms.",
        )
    low, high = noise.map_range_k
    if has_weight or not high > UNEVEN_NOISE * low:
        return None
    return Note(
        NoteKind.UNEVEN_NOISE,
        f"The noise varies across the map from {low:.3g} to {high:.3g} K, and there are no weights. The search follows "
        "it, but more of what it finds in noisy parts is false; --weight or --rms masks them.",
    )
