"""Blanks that a file does not mark as NaN: infinities, patches of zeros, and bad channels."""

import re

import numpy as np

LEAST_PATCH = 8
STANDS_OUT = 5.0


def contaminated_channels(history: str) -> list[tuple[int, int]]:
    """Ranges of channels, counted from 1, that a CGPS HISTORY calls contaminated.

    >>> contaminated_channels("Channels 1-18 and 272 are contaminated by mosaicing artifacts")
    [(1, 18), (272, 272)]
    """
    lists = re.findall(r"channels?((?:[\s\d,&-]|and|to)+?)(?:are|is)\s+contaminated", history, re.IGNORECASE)
    pairs = re.findall(r"(\d+)(?:\s*(?:-|to)\s*(\d+))?", ",".join(lists))
    return [(int(first), int(last or first)) for first, last in pairs]


def blank_zeros(image: np.ndarray, quantum: float) -> None:
    """Set to NaN the zeros of a map that stand for missing data.

    Those come in patches, or stand out from the pixels beside them. Other zeros are data: they are
    common where values are rounded, as integers are to steps of ``quantum``.
    """
    zero = abs(image) <= quantum / 2 if quantum else image == 0
    y, x = np.divmod(np.flatnonzero(zero), image.shape[1])
    if not len(y):
        return
    around = tuple(
        (place + np.array(steps)[:, None]).clip(0, length - 1)
        for place, steps, length in zip((y, x), ((0, 0, 1, -1), (1, -1, 0, 0)), image.shape, strict=True)
    )
    steps = abs(np.diff(image[:: -(-len(image) // 32)], axis=1))
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
    beside = np.where(zero[around] | np.isnan(image[around]), np.inf, abs(image[around])).min(axis=0)
    blank = beside > STANDS_OUT * usual
    if zero[around].sum(axis=0).max() > 1:  # some zero has two more beside it, so there may be a patch
        from scipy import ndimage

        patch = ndimage.label(zero)[0][y, x]
        blank |= np.bincount(patch)[patch] >= LEAST_PATCH
    image[y[blank], x[blank]] = np.nan
