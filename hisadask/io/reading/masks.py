"""What was done to a cube of another line before it was handed out: a fill value, or a mask round its signal."""

from dataclasses import replace

import numpy as np

from hisadask.io.reading.cube import Cube, Planes
from hisadask.note_kinds import NoteKind

SAMPLED_CHANNELS, SAMPLED_VALUES, MASKED_SHARE = 24, 100_000, 0.4
NOISY_SHARE, FULL_SHARE = 0.35, 0.95
"""A map is unmasked noise if so many of its values are negative, and it fills so much of the cube's field."""
HALF_NORMAL_MEDIAN = 0.6745
LEAST_FILL, LEAST_NEGATIVES, CUT_SIGMAS = 99.0, 0.05, 2.0


def without_fill(cube: Cube) -> Cube:
    """With blanks where one number, such as -1000, stands for no data."""
    raw = replace(cube.planes, zeros_are_blank=False, kelvin=np.where(np.isnan(cube.planes.kelvin), np.nan, 1))
    channels, rows, columns = cube.grid.shape
    through_the_band = raw.within(slice(rows // 2, rows // 2 + 1), slice(0, columns)).read(0, channels)[:, 0]
    images = (raw.read(channel, channel + 1)[0] for channel in _sampled(channels))
    fill = _fill_of(through_the_band) or next(filter(None, map(_fill_of, images)), None)
    if fill is None:
        return cube
    cube.notes.warn(NoteKind.FILL_VALUE, f"Many voxels are exactly {fill:g}; that is taken as a fill value, and blank.")
    return replace(cube, planes=replace(cube.planes, fill=fill))


def _fill_of(image: np.ndarray) -> float | None:
    """An extreme value that repeats, and is over twice any other."""
    values = image[np.isfinite(image)]
    for extreme in (values.min(initial=0), values.max(initial=0)):
        others = values[values != extreme]
        if extreme == 0 or len(values) - len(others) < 2:
            continue
        is_large = abs(extreme) >= LEAST_FILL
        if extreme < 0:
            is_whole = extreme == round(extreme) and others.any()
            stands_apart = extreme < 2 * others.min(initial=0) and (is_large or is_whole)
        else:
            stands_apart = is_large and extreme > 2 * abs(others).max(initial=0)
        if stands_apart:
            return float(extreme)
    return None


def with_mask_known(cube: Cube) -> Cube:
    """If only the signal was kept, the zeros or blanks round it are no emission, and ``masked_noise_k`` is set.

    Sight lines that have data are then empty in much of the band. Missing data would fill all of it.
    """
    planes, channels = replace(cube.planes, zeros_are_blank=False), cube.grid.channels
    tally = _Tally(planes, _sampled(channels))
    if not tally.kept.any():
        tally = _Tally(planes, list(range(channels)))
    has_data = tally.kept > 0
    least = MASKED_SHARE * has_data.sum() * tally.channels
    has_whole_maps = sum(count >= FULL_SHARE * has_data.sum() for count in tally.noisy_counts) > 1
    is_masked_by_blanks = tally.blank[has_data].sum() > least and not has_whole_maps
    is_masked_by_zeros = tally.zero[has_data].sum() > MASKED_SHARE * (tally.zero + tally.kept)[has_data].sum()
    if is_masked_by_zeros or not has_data.any():
        sentence = "The cube is moment-masked, so a zero is taken as no emission."
    elif is_masked_by_blanks:
        planes = replace(planes, blanks_are_zero=True)
        sentence = "The cube is masked, so a blank is taken as no emission, even where nothing was observed."
    else:
        return cube
    kept_share = tally.kept.sum() / max(1, has_data.sum() * tally.channels)
    noise_k = _noise_k(np.concatenate([np.zeros(0), *tally.values]), kept_share)
    cube.notes.assume(NoteKind.MOMENT_MASKED, f"{sentence} What the mask left gives a noise of {noise_k:.2g} K.")
    return replace(cube, planes=planes, masked_noise_k=noise_k)


class _Tally:
    """For each sight line, in how many of some channels it has a value, a zero or a blank; and some of the values."""

    def __init__(self, planes: Planes, channels: list[int]) -> None:
        shape = [side.stop - side.start for side in planes.window[1:]]
        self.kept, self.zero, self.blank = np.zeros((3, *shape), np.int32)
        self.values: list[np.ndarray] = []
        self.noisy_counts: list[int] = []
        self.channels = 0
        for channel in (channel for channel in channels if np.isfinite(planes.kelvin[channel])):
            image = planes.read(channel, channel + 1)[0]
            is_kept = abs(image) > planes.image.quantum * planes.kelvin[channel] / 2
            self.channels += 1
            self.kept += is_kept
            self.blank += np.isnan(image)
            self.zero += ~is_kept & ~np.isnan(image)
            values = image[is_kept]
            self.values.append(values[:: 1 + len(values) // SAMPLED_VALUES].copy())
            if (values < 0).sum() > NOISY_SHARE * len(values):
                self.noisy_counts.append(len(values))


def _noise_k(kept: np.ndarray, kept_share: float) -> float:
    """A wide mask leaves noise, which its negative values show. A cut at zero leaves its upper half, and so
    much of the cube. A tight mask was cut at twice the noise or more."""
    if not len(kept):
        return 0.0
    negative = kept[kept < 0]
    of_negatives = float(np.sqrt(np.mean(negative**2))) if len(negative) else 0.0
    if len(negative) > LEAST_NEGATIVES * len(kept):
        return of_negatives
    if not len(negative) and kept_share > NOISY_SHARE:
        return float(np.median(kept)) / HALF_NORMAL_MEDIAN
    return max(of_negatives, float(np.percentile(abs(kept), 1)) / CUT_SIGMAS)


def _sampled(channels: int) -> list[int]:
    return np.unique(np.linspace(0, channels - 1, SAMPLED_CHANNELS).astype(int)).tolist()
