"""f_true of a voxel, interpolated from a 4-D table (section 3.5)."""

import numpy as np

from hisadask.kernels.jit import kernel


def rate(axes: tuple[np.ndarray, ...], f_true: np.ndarray, observables: tuple[np.ndarray, ...]) -> np.ndarray:
    """f_true at each (delta_t, T_U, delta_theta, delta_v).

    It is NaN beyond the table, and where most of the interpolation's weight falls on empty nodes.
    """
    places = np.empty((4, len(observables[0])), np.float32)
    for place, axis, values in zip(places, axes, observables, strict=True):
        place[:] = np.interp(values, axis, np.arange(len(axis)), np.nan, np.nan)
    out = np.empty(places.shape[1], np.float32)
    known = np.isfinite(f_true)
    _interpolate(np.stack([np.where(known, f_true, 0), known], axis=-1).astype(np.float32), places, out)
    return out


@kernel
def _interpolate(table: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    """Multilinear means of ``table`` (4 axes, then value and known) at fractional ``places`` (4, voxel)."""
    for voxel in range(len(out)):
        a, b, c, d = places[0, voxel], places[1, voxel], places[2, voxel], places[3, voxel]
        if np.isnan(a + b + c + d):
            out[voxel] = np.nan
            continue
        i, j = min(int(a), table.shape[0] - 2), min(int(b), table.shape[1] - 2)
        k, m = min(int(c), table.shape[2] - 2), min(int(d), table.shape[3] - 2)
        value = known = 0.0
        for corner in range(16):
            p, q, r, s = i + (corner >> 3), j + (corner >> 2 & 1), k + (corner >> 1 & 1), m + (corner & 1)
            weight = (1 - abs(a - p)) * (1 - abs(b - q)) * (1 - abs(c - r)) * (1 - abs(d - s))
            value += weight * table[np.uint64(p), np.uint64(q), np.uint64(r), np.uint64(s), 0]
            known += weight * table[np.uint64(p), np.uint64(q), np.uint64(r), np.uint64(s), 1]
        out[voxel] = value / known if known >= 0.5 else np.nan
