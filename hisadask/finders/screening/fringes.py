"""Interference: a plane wave in a few channels, over the whole map or over one field.

It is one peak in the Fourier transform of a map less those some km/s away. The sky's power is spread round a circle.
"""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from hisadask.finders.screening.cells import AbsorbingCells

APART_KMS = 3.3
LEAST_CYCLES, LEAST_CONTRAST, LEAST_AMPLITUDE_K, MOST_WAVES = 1.9, 20.0, 1.5, 3
RING_WIDTH, LEAST_TURN = 0.25, 0.4
"""A peak is compared with the frequencies within this share of its own, beyond this sine of an angle from it."""
ENVELOPE_PERIODS, LEAST_ENVELOPE_CELLS = 1.5, 8.0
"""The sigma of the Gaussian over which a wave's amplitude is measured. One filament must not fill it."""
DEPTH_PER_AMPLITUDE = 1.5
"""T_U of a trough is taken partly from the crests."""


class Annuli:
    """The frequencies of the transform of a map of cells, in rings of about equal power."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = tuple(fft.next_fast_len(length, real=True) for length in shape)
        self._frequency = (fft.fftfreq(self.shape[0])[:, None] + 1j * fft.rfftfreq(self.shape[1])).ravel()  # y + ix
        self._cycles = abs(self._frequency) * max(shape)
        self._ring = np.rint(4 * np.log(np.maximum(self._cycles, 2.5))).astype(int)
        self._counts = np.maximum(np.bincount(self._ring), 1)
        self._is_too_long = self._cycles < LEAST_CYCLES

    def peaks(self, image: np.ndarray) -> Iterator[tuple[float, float]]:
        """The frequencies (y, x), in cycles a cell, that stand far above the rest of their rings."""
        power = np.square(abs(fft.rfft2(image, self.shape))).ravel() + np.float32(1e-9)
        log_power = np.log(power)
        usual = np.bincount(self._ring, log_power) / self._counts + np.euler_gamma
        rows = np.flatnonzero(~self._is_too_long & (log_power - usual[self._ring] > np.log(LEAST_CONTRAST)))
        rows = rows[np.argsort(-power[rows], kind="stable")]
        for _ in range(MOST_WAVES):
            if not len(rows):
                return
            peak = self._frequency[rows[0]]
            ring = np.flatnonzero(abs(self._cycles / self._cycles[rows[0]] - 1) < RING_WIDTH)
            elsewhere = power[ring[abs(np.sin(np.angle(self._frequency[ring] / peak))) > LEAST_TURN]]
            if len(elsewhere) and power[rows[0]] > LEAST_CONTRAST * elsewhere.mean():
                yield peak.real, peak.imag
            apart = np.minimum(abs(self._frequency[rows] - peak), abs(self._frequency[rows] + peak))
            rows = rows[apart > max(2 / min(self.shape), RING_WIDTH * abs(peak))]


def fringe_depth(cube: np.ndarray, dips: AbsorbingCells, apart: int) -> np.ndarray:
    """How deep a dip fringes make at each of the ``dips`` of a cube of cells, which has ``apart`` + 1 more channels."""
    annuli, depth_k = Annuli(cube.shape[1:]), np.zeros(len(dips.channel))
    for channel in np.unique(np.unique(dips.channel)[:, None] + [-1, 0, 1]):
        before, after = cube[channel - apart], cube[channel + apart]
        change = cube[channel] - (np.fmin(before, after) + np.fmax(before, after)) / 2
        rows = dips.in_channels(channel - 1, channel + 1)  # either method blurs a dip by a channel
        for frequency in annuli.peaks(_centred(change)):
            wave = _wave(change, frequency)
            own = _wave(cube[channel], frequency)  # if this is weaker, the wave is in the other channels
            amplitude_k = np.minimum(abs(wave), 1.3 * abs(own))
            is_trough = (wave.real < 0.3 * abs(wave)) & (amplitude_k > LEAST_AMPLITUDE_K)
            troughs_k = np.where(is_trough, DEPTH_PER_AMPLITUDE * amplitude_k, 0)
            depth_k[rows] = np.maximum(depth_k[rows], troughs_k[dips.y[rows], dips.x[rows]])
    return depth_k


def _centred(image: np.ndarray) -> np.ndarray:
    """With a mean of 0, and 0 at blanks."""
    is_known = np.isfinite(image)
    return np.where(is_known, image - image.sum(where=is_known) / np.float32(max(1, is_known.sum())), 0)


def _wave(image: np.ndarray, frequency: tuple[float, float]) -> np.ndarray:
    """The complex wave of about that frequency at each cell. Its real part is what it adds to the map."""
    sigma = max(ENVELOPE_PERIODS / np.hypot(*frequency), LEAST_ENVELOPE_CELLS)
    sigma = min(sigma, max(image.shape) / 2)
    wave, weight = _centred(image).astype(np.complex64), np.isfinite(image).astype(np.float32)
    for axis in (1, 0):
        length = image.shape[axis]
        padded = fft.next_fast_len(length + int(3 * sigma))
        passed, smooth = (
            np.exp(-2 * np.square(np.pi * sigma * ((fft.fftfreq(padded) - middle + 0.5) % 1 - 0.5)), dtype=np.float32)
            for middle in (frequency[axis], 0)
        )
        wave = fft.ifft(fft.fft(wave, padded) * passed)[:, :length].T
        weight = fft.ifft(fft.fft(weight, padded) * smooth)[:, :length].real.T
    return 2 * wave / np.maximum(weight, 0.05)
