"""Blanks that a file does not mark as NaN: infinities, patches of zeros, and bad channels."""

import re

import numpy as np

LEAST_PATCH = 8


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

    They come in patches. In floats a lone zero beside a blank or the edge counts too. In integers with
    steps of ``quantum`` lone zeros are common, and are data.
    """
    zero = abs(image) <= quantum / 2 if quantum else image == 0
    y, x = np.divmod(np.flatnonzero(zero), image.shape[1])
    if not len(y):
        return
    around = [
        ((y + dy).clip(0, len(image) - 1), (x + dx).clip(0, image.shape[1] - 1))
        for dy, dx in ((0, 1), (0, -1), (1, 0), (-1, 0))
    ]
    if quantum and (sum(zero[each].astype(np.uint8) for each in around) < 2).all():
        return
    from scipy import ndimage

    patch = ndimage.label(zero)[0][y, x]
    blank = np.bincount(patch) >= LEAST_PATCH
    if not quantum:
        for near_y, near_x in around:
            blank[patch[np.isnan(image[near_y, near_x]) | ((near_y == y) & (near_x == x))]] = True
    image[y[blank[patch]], x[blank[patch]]] = np.nan
