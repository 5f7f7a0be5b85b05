"""What a telescope and its pipeline leave in a cube. None of it is absorption, so none of it enters a model's truth.

Each form is drawn with its own place, size and strength. Those in a few channels lie where the sky is bright.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from hisadask.sampling import Sampling
from hisadask.validation.skies.fields import log_uniform, offsets_arcmin
from hisadask.validation.skies.portable import blurred, exp

Spoil = Callable[[int, np.ndarray, np.ndarray], np.ndarray]
"""From a channel's number, its map and the noise in that map, to the map as it is spoiled."""


class CleanSky(NamedTuple):
    """What an artefact is drawn on. ``spectrum_k`` is the sky's mean spectrum."""

    rng: np.random.Generator
    shape: tuple[int, ...]
    sampling: Sampling
    spectrum_k: np.ndarray

    def bright_channels(self, most_kms: float) -> dict[int, np.float32]:
        """A few channels in a row, and the artefact's strength in each; it is 1 in one of them."""
        chances = np.float_power(np.maximum(self.spectrum_k, 1e-3), 6)
        first = int(self.rng.choice(len(chances), p=chances / chances.sum()))
        count = max(1, round(self.sampling.channels(self.rng.uniform(0.5, most_kms))))
        strengths = self.rng.uniform(0.6, 1, count)
        return dict(enumerate((strengths / strengths.max()).astype(np.float32), first))

    def offsets(self, centre: np.ndarray | None = None) -> np.ndarray:
        """Beams along and across a random direction, from a ``centre`` or a random pixel."""
        centre = self.rng.uniform(0, self.shape) if centre is None else centre
        in_arcmin = offsets_arcmin(self.shape, self.sampling, centre, self.rng.uniform(0, math.pi))
        return in_arcmin / np.float32(self.sampling.beam_arcmin)

    @property
    def side_beams(self) -> float:
        """The shorter side of the map."""
        return float(min(np.divide(self.shape, self.sampling.pixels(self.sampling.beam_arcmin))))


def _fringes(canvas: CleanSky) -> Spoil:
    """Interference: a wave across the whole map, or across one field."""
    rng, strengths, (along, across) = canvas.rng, canvas.bright_channels(3.0), canvas.offsets()
    sines = np.array([math.sin(2 * math.pi * step / 256) for step in range(256)], np.float32)
    wave_k = log_uniform(rng, 4, 25) * sines[(along * (256 / log_uniform(rng, 3, 25))).astype(int) % 256]
    if rng.uniform() < 0.4:
        wave_k *= _bell(np.hypot(along, across), rng.uniform(0.5, 1) * min(canvas.side_beams, 100))
    return lambda k, image, noise: image + strengths[k] * wave_k if k in strengths else image


def _spikes(canvas: CleanSky) -> Spoil:
    """Single pixels, spots of a beam or short streaks, of either sign."""
    rng, strengths, spikes_k = canvas.rng, canvas.bright_channels(2.0), np.zeros(canvas.shape, np.float32)
    for _ in range(rng.integers(3, 13)):
        along, across = canvas.offsets(rng.integers(canvas.shape))
        width = 0.1 if rng.uniform() < 0.3 else rng.uniform(1, 1.5)
        length = rng.uniform(4, 20) if rng.uniform() < 0.2 else width
        sign = -1 if rng.uniform() < 0.7 else 1
        spikes_k += sign * log_uniform(rng, 20, 120) * _bell(along, length) * _bell(across, width)
    return lambda k, image, noise: image + strengths[k] * spikes_k if k in strengths else image


def _low_field(canvas: CleanSky) -> Spoil:
    """One field of a mosaic has too little gain in a few channels. Its edge is soft or sharp."""
    rng, strengths, radius = canvas.rng, canvas.bright_channels(3.0), np.hypot(*canvas.offsets())
    width = rng.uniform(0.3, 0.7) * min(canvas.side_beams, 120)
    field = _bell(radius, width) if rng.uniform() < 0.6 else np.clip(width / 2 - radius, 0, 2) / 2
    loss = rng.uniform(0.1, 0.5) * field
    return lambda k, image, noise: image * (1 - strengths[k] * loss) if k in strengths else image


def _faint_channel(canvas: CleanSky) -> Spoil:
    """A bright channel is nearly blank."""
    channels, gain = canvas.bright_channels(1.3), log_uniform(canvas.rng, 1e-3, 0.4)
    return lambda k, image, noise: gain * image if k in channels else image


def _smoothed_zeros(canvas: CleanSky, is_zero: np.ndarray, beyond: str = "nearest") -> Spoil:
    fwhm = canvas.sampling.pixels(canvas.rng.uniform(0.8, 2.5) * canvas.sampling.beam_arcmin)
    kept = blurred(np.where(is_zero, np.float32(0), np.float32(1)), fwhm, beyond)
    return lambda k, image, noise: image * kept


def _zero_holes(canvas: CleanSky) -> Spoil:
    """Masked sources were zeros when the cube was smoothed."""
    holes = [np.hypot(*canvas.offsets()) < log_uniform(canvas.rng, 0.5, 2.5) for _ in range(canvas.rng.integers(2, 9))]
    return _smoothed_zeros(canvas, np.logical_or.reduce(holes))


def _zero_field(canvas: CleanSky) -> Spoil:
    """So was a missing field, round or square."""
    along, across = abs(canvas.offsets())
    distance = np.hypot(along, across) if canvas.rng.uniform() < 0.5 else np.maximum(along, across)
    return _smoothed_zeros(canvas, distance < canvas.rng.uniform(0.07, 0.16) * min(canvas.side_beams, 150))


def _zero_border(canvas: CleanSky) -> Spoil:
    """So was all beyond the map, and perhaps a margin within it."""
    is_zero = np.ones(canvas.shape, bool)
    top, bottom, left, right = canvas.rng.integers(0, 1 + min(canvas.shape) // 30, 4)
    is_zero[top : canvas.shape[0] - bottom, left : canvas.shape[1] - right] = False
    return _smoothed_zeros(canvas, is_zero, "constant")


def _noisy_rim(canvas: CleanSky) -> Spoil:
    """The map is corrected for the primary beam and blanked beyond some gain, and no weight map tells of it."""
    rng, least_gain = canvas.rng, canvas.rng.uniform(0.08, 0.3)
    beams = np.divide(canvas.shape, canvas.sampling.pixels(canvas.sampling.beam_arcmin))
    radius = np.hypot(*canvas.offsets(np.multiply(canvas.shape, rng.uniform(0.42, 0.58, 2))))
    rim = rng.uniform(0.75, 0.95) * float(np.hypot(*beams)) / 2
    flatness = 2 if rng.uniform() < 0.4 else 6  # one pointing, or a mosaic with an even middle
    gain = exp(math.log(least_gain) * np.float_power(radius / rim, flatness)).astype(np.float32)
    extra = np.where(radius < rim, 1 / gain - 1, np.float32("nan"))
    return lambda k, image, noise: image + extra * noise


def _bell(offset: np.ndarray, fwhm: float) -> np.ndarray:
    return exp(np.square(offset) * np.float32(-4 * math.log(2) / fwhm**2))


FORMS: dict[str, Callable[[CleanSky], Spoil]] = {
    "noisy rim": _noisy_rim,
    "fringes": _fringes,
    "spikes": _spikes,
    "low field": _low_field,
    "faint channel": _faint_channel,
    "zero holes": _zero_holes,
    "zero field": _zero_field,
    "zero border": _zero_border,
}
"""In the order in which they are applied."""


def draw_artefacts(canvas: CleanSky, forms: Iterable[str]) -> Spoil:
    """One artefact of each of the named ``FORMS``. Each is the same whichever others are asked for."""
    streams, wanted = dict(zip(FORMS, canvas.rng.spawn(len(FORMS)), strict=True)), set(forms)
    spoils = [draw(canvas._replace(rng=streams[name])) for name, draw in FORMS.items() if name in wanted]

    def spoil_all(k: int, image: np.ndarray, noise: np.ndarray) -> np.ndarray:
        for spoil in spoils:
            image = spoil(k, image, noise)
        return image

    return spoil_all
