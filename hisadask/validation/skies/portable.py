"""Arithmetic whose bits are the same on every processor, so that a seed names one sky everywhere.

BLAS orders its sums, and NumPy picks its exp, log and power, by the processor that it finds. These use only plain
sums and products in a fixed order. For powers, ``np.float_power`` has one form on all processors.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from hisadask.finders.search.filters import gaussian_taps
from hisadask.kernels.jit import inlined, kernel

HALVINGS, TERMS = 9, 9
LEAST_EXPONENT = -60.0
"""Keeps the far wings of a line out of the denormal floats, which are slow."""


def exp(exponent: ArrayLike) -> np.ndarray:
    """e ** exponent, to 1 part in 1e11 from -60 to 100, and held at -60 below that.

    It is float32 for float32, and else float64."""
    exponent = np.asarray(exponent)
    flat = np.ascontiguousarray(exponent, np.float32 if exponent.dtype == np.float32 else float).ravel()
    out = np.empty_like(flat)
    _exp(flat, out)
    return out.reshape(exponent.shape)


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The matrix product, in float32."""
    out = np.zeros((len(left), right.shape[1]), np.float32)
    _add_product(np.ascontiguousarray(left, np.float32), np.ascontiguousarray(right, np.float32), out)
    return out


def blurred(array: np.ndarray, fwhm: tuple[float, ...], mode: str = "reflect") -> np.ndarray:
    """``array`` convolved with a Gaussian, whose FWHM along each axis is given in samples."""
    for axis, width in enumerate(fwhm):
        if len(taps := gaussian_taps(width)) > 1:
            array = ndimage.correlate1d(array, taps, axis, mode=mode)
    return array


@inlined
def exp_of(exponent: float) -> float:
    """For kernels: exp(x) = exp(x / 2^n) ^ (2^n), with the first factor from its series."""
    small, value = max(exponent, LEAST_EXPONENT) * 0.5**HALVINGS, 1.0
    for term in range(TERMS, 0, -1):
        value = 1 + value * (small * (1 / term))
    for _ in range(HALVINGS):
        value *= value
    return value


@kernel
def _exp(exponents: np.ndarray, out: np.ndarray) -> None:
    for index in range(len(out)):
        out[index] = exp_of(np.float64(exponents[index]))


@kernel
def _add_product(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """out[i, k] += sum_j left[i, j] right[j, k], by rising j."""
    for row in range(len(left)):
        for inner in range(len(right)):
            factor, sums, terms = left[row, inner], out[row], right[inner]
            if factor != 0:
                for column in range(len(sums)):
                    sums[column] += factor * terms[column]
