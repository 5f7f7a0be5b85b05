import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from hisadask.finders.extraction import bits
from hisadask.finders.extraction.labels import group, label_block, voxels_of
from hisadask.finders.extraction.shells import find_shells

WIDTHS = st.sampled_from([1, 7, 63, 64, 65, 128, 200])


def mask_of(seed, width, share):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, 1 + rng.choice([2, 150]), 12 * width)
    return np.repeat(rng.uniform(size=len(lengths)) < share, lengths)[: 12 * width].reshape(3, 4, width)


@given(st.integers(0, 10**6), WIDTHS, st.floats(0, 1))
def test_labels_hold_across_the_ends_of_words(seed, width, share):
    mask = mask_of(seed, width, share)
    words = bits.packed(mask)
    where, piece = voxels_of(label_block(words), words)
    assert bits.count(words) == mask.sum()
    np.testing.assert_array_equal(where, np.argwhere(mask))
    np.testing.assert_array_equal(piece + 1, ndimage.label(mask)[0][mask])


@given(st.integers(0, 10**6), WIDTHS, st.floats(0, 0.8))
def test_shells_hold_across_the_ends_of_words(seed, width, share):
    mask, blank = mask_of(seed, width, share), mask_of(seed + 1, width, 0.1)
    numbers = np.where(blank & ~mask, np.nan, np.arange(mask.size, dtype=np.float32).reshape(mask.shape))
    pieces, labels = label_block(bits.packed(mask)), ndimage.label(mask)[0]
    order, starts = group(pieces.run_piece, len(pieces.longest))
    shells = find_shells(numbers, pieces.runs[order], starts, (5, 70))
    np.testing.assert_array_equal(numbers[tuple((shells.where - (0, 5, 70)).T)], shells.t_off)
    for label, t_off in enumerate(np.split(shells.t_off, shells.starts[1:])[:-1], 1):
        shell = ndimage.binary_dilation(labels == label) & ~mask & ~blank
        np.testing.assert_array_equal(np.sort(t_off), numbers[shell])
