"""What was done to a cube of another line before it was handed out: a fill value, or a mask round its signal."""

from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from hisadask.io.reading.cube import Cube, Planes
from hisadask.note_kinds import NoteKind

SAMPLED_CHANNELS, SAMPLED_VALUES, MASKED_SHARE = 24, 100_000, 0.4
NOISY_SHARE, FULL_SHARE = 0.35, 0.95
"""A map is unmasked noise if so many of its values are negative, and it fills so much of the cube's field."""
HALF_NORMAL_MEDIAN = 0.6745
LEAST_NEGATIVES, CUT_SIGMAS = 0.05, 2.0
NEXT_TO_NOTHING = 0.03
"""Of the upper half of noise, the first percentile is 0.019 of the median."""
FADING_CHANNELS, FADED_SHARE = 8, 0.5
"""A line has faded if its last channel holds at most this share of the brightest among so many."""
LEAST_FILL, MOST_FILLS = 99.0, 3
MANY_REPEATS, SPIKE = 100, 50
"""A fill that is neither large nor whole repeats so often in a map; within the noise, so many times any other value."""


def without_fill(cube: Cube) -> Cube:
    """With blanks where a number, such as -1000, stands for no data."""
    raw = replace(cube.planes, zeros_are_blank=False, kelvin=np.where(np.isnan(cube.planes.kelvin), np.nan, 1))
    channels, rows, columns = cube.grid.shape
    through_the_band = raw.within(slice(rows // 2, rows // 2 + 1), slice(0, columns)).read(0, channels)[:, 0]
    images = (raw.read(channel, channel + 1)[0] for channel in _sampled(channels))
    found = (_fills_of(image, raw.image.quantum) for image in chain([through_the_band], images))
    if not (fills := tuple(sorted(set().union(*found)))):
        return cube
    listed = " or ".join(f"{fill:g}" for fill in fills)
    cube.notes.warn(NoteKind.FILL_VALUE, f"Many voxels are exactly {listed}; that is taken as a fill value, and blank.")
    return replace(cube, planes=replace(cube.planes, fills=fills))


def _fills_of(image: np.ndarray, quantum: float) -> set[float]:
    """Values that repeat and stand apart from the data. One within a ``quantum`` of zero is a mask's, not a fill."""
    values, counts = np.unique(image[abs(image) > quantum], return_counts=True)
    fills = _lowest_fills(values, counts) | _spike(values, counts)
    if len(values) and values[-1] >= LEAST_FILL and counts[-1] > 1:
        others = np.setdiff1d(values[:-1], list(fills))
        if values[-1] > 2 * abs(others).max(initial=0):
            fills.add(float(values[-1]))
    return fills


def _lowest_fills(values: np.ndarray, counts: np.ndarray) -> set[float]:
    """The few lowest of some rising values, if each looks like a fill and all are twice as low as any other."""
    for count in range(min(MOST_FILLS, (values < 0).sum()), 0, -1):
        lowest, repeats, others = values[:count], counts[:count], values[count:]
        looks_like_fill = lowest <= -LEAST_FILL
        if len(others):
            is_whole = (lowest == lowest.round()) & (count == 1)
            is_common = (repeats >= MANY_REPEATS) & (lowest < -_typical(others))
            looks_like_fill |= is_whole | is_common
        if looks_like_fill.all() and (repeats > 1).all() and lowest[-1] < 2 * others.min(initial=0):
            return set(lowest.tolist())
    return set()


def _spike(values: np.ndarray, counts: np.ndarray) -> set[float]:
    """A fill such as -1 may lie within the noise, where only its count shows it."""
    if len(values) < MANY_REPEATS:
        return set()
    second, first = np.argpartition(counts, -2)[-2:]
    stands_out = counts[first] >= max(MANY_REPEATS, SPIKE * counts[second])
    return {float(values[first])} if stands_out and values[first] < -_typical(values) else set()


def _typical(values: np.ndarray) -> float:
    return float(np.median(abs(values)))


def with_mask_known(cube: Cube) -> Cube:
    """If only the signal was kept, the zeros or blanks round it are no emission, and ``masked_noise_k`` is set.

    Sight lines that have data are then empty in much of the band. Missing data would fill all of it. A band that was
    padded is as empty, but its other channels are whole maps of noise, which no mask leaves.
    """
    planes, channels = replace(cube.planes, zeros_are_blank=False), cube.grid.channels
    tally = _Tally(planes, _sampled(channels))
    if not tally.kept.any():
        tally = _Tally(planes, list(range(channels)))
    has_data = tally.kept > 0
    if sum(size >= FULL_SHARE * has_data.sum() for size in tally.sizes_of_noise_maps) > 1:
        return cube
    kept, zero, blank = (counts[has_data].sum() for counts in (tally.kept, tally.zero, tally.blank))
    has_blanks_round_signal = tally.blanks_over_zeros[has_data].sum() > 0
    if blank > MASKED_SHARE * (blank + kept) and (has_blanks_round_signal or zero <= MASKED_SHARE * (zero + kept)):
        true_blanks = _Tally(replace(planes, fills=()), tally.sampled).blank if planes.fills else tally.blank
        is_masked_by_fills = 2 * true_blanks[has_data].sum() < blank
        planes = replace(cube.planes, blanks_are_zero=not is_masked_by_fills, fills_are_zero=is_masked_by_fills)
        mask = "its fill value" if is_masked_by_fills else "a blank"
        sentence = f"The cube is masked, so {mask} is taken as no emission, even where nothing was observed."
    elif zero > MASKED_SHARE * (zero + kept) or not kept:
        sentence = "The cube is moment-masked, so a zero is taken as no emission."
    else:
        return cube
    noise_k = _noise_k(tally)
    cube.notes.assume(NoteKind.MOMENT_MASKED, f"{sentence} What the mask left gives a noise of {noise_k:.2g} K.")
    return replace(cube, planes=planes, masked_noise_k=noise_k)


class SignalExtent(NamedTuple):
    """What a masked cube shows to have been observed. Beyond it, padding cannot be told from the mask."""

    is_observed: np.ndarray
    """(y, x): the pixels that have signal on every side; or all, if blanks mark those that were not observed."""
    low_kms: float
    high_kms: float
    abrupt_ends_kms: list[float]
    """Those of the two at which the signal stops without fading, as it does where padding cuts it."""

    @classmethod
    def of(cls, cube: Cube) -> "SignalExtent":
        """This reads the whole cube."""
        has_signal, has_value = np.zeros((2, *cube.grid.sky.shape), bool)
        totals = np.zeros(cube.grid.channels)
        for channel in range(cube.grid.channels):
            image = cube.planes.read(channel, channel + 1)[0]
            is_kept = _is_kept(image, cube.planes, channel)
            has_signal |= is_kept
            has_value |= ~np.isnan(image)
            totals[channel] = abs(image[is_kept]).sum()
        if not totals.any():
            return cls(has_signal, np.nan, np.nan, [])

        filled = np.flatnonzero(totals)
        totals, velocity = (values[filled[0] : filled[-1] + 1] for values in (totals, cube.grid.velocity))
        ends = (velocity[0], totals[:FADING_CHANNELS]), (velocity[-1], totals[::-1][:FADING_CHANNELS])
        abrupt = [end_kms for end_kms, inwards in ends if inwards[0] > FADED_SHARE * inwards.max()]
        return cls(_surrounded(has_signal) if has_value.all() else has_value, velocity.min(), velocity.max(), abrupt)


def _surrounded(has_signal: np.ndarray) -> np.ndarray:
    """The pixels with signal in each of their four quadrants."""
    is_surrounded = np.ones_like(has_signal)
    for axes in ((), (0,), (1,), (0, 1)):
        turned = np.flip(has_signal, axes)
        is_surrounded &= np.flip(np.maximum.accumulate(np.maximum.accumulate(turned, 0), 1), axes)
    return is_surrounded


def _is_kept(image: np.ndarray, planes: Planes, channel: int) -> np.ndarray:
    return abs(image) > planes.image.quantum * planes.kelvin[channel] / 2


class _Tally:
    """For each sight line, in how many of some channels it has a value, a zero or a blank; and some of the values."""

    def __init__(self, planes: Planes, channels: list[int]) -> None:
        shape = [side.stop - side.start for side in planes.window[1:]]
        self.kept, self.zero, self.blank = np.zeros((3, *shape), np.int32)
        self.blanks_over_zeros = np.zeros(shape, np.int32)
        """In the channels that have some value, and so are no padding."""
        self.values: list[np.ndarray] = []
        self.sizes_of_noise_maps: list[int] = []
        """How many values each channel has, if so many are negative that it holds plain noise."""
        self.sampled = channels
        for channel in (channel for channel in channels if np.isfinite(planes.kelvin[channel])):
            image = planes.read(channel, channel + 1)[0]
            is_kept, is_blank = _is_kept(image, planes, channel), np.isnan(image)
            is_zero = ~is_kept & ~is_blank
            self.kept += is_kept
            self.blank += is_blank
            self.zero += is_zero
            if is_kept.any():
                self.blanks_over_zeros += is_blank.astype(np.int32) - is_zero
            values = image[is_kept]
            self.values.append(values[:: 1 + len(values) // SAMPLED_VALUES].copy())
            if (values < 0).sum() > NOISY_SHARE * len(values):
                self.sizes_of_noise_maps.append(len(values))


def _noise_k(tally: _Tally) -> float:
    """A wide mask leaves noise, which its negative values show. A cut at zero leaves its upper half, and so much of
    the cube; or, if that is padded, values down to nothing. A tight mask was cut at twice the noise or more."""
    kept = np.concatenate([np.zeros(0), *tally.values])
    if not len(kept):
        return 0.0
    negative = kept[kept < 0]
    of_negatives = float(np.sqrt(np.mean(negative**2))) if len(negative) else 0.0
    if len(negative) > LEAST_NEGATIVES * len(kept):
        return of_negatives
    faintest, median = np.percentile(abs(kept), [1, 50]).tolist()
    kept_share = tally.kept[tally.kept > 0].mean() / len(tally.values)
    if not len(negative) and (kept_share > NOISY_SHARE or faintest < NEXT_TO_NOTHING * median):
        return median / HALF_NORMAL_MEDIAN
    return max(of_negatives, faintest / CUT_SIGMAS)


def _sampled(channels: int) -> list[int]:
    return np.unique(np.linspace(0, channels - 1, SAMPLED_CHANNELS).astype(int)).tolist()
