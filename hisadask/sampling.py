"""How a cube samples the sky and the band: what turns arcmin and km/s into pixels and channels."""

import math
from dataclasses import dataclass

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


@dataclass(frozen=True)
class Sampling:
    """Pixel, channel and beam sizes; the defaults are those of the paper's models.

    ``flipped`` says which of (velocity, y, x) run against the CGPS direction. The searches turn those
    round, so that the direction of an axis in a file never shows in a result.

    >>> Sampling().box(2.1), Sampling().box(4.5)
    ((7, 7), (15, 15))
    """

    pixel_y_arcmin: float = 0.3
    pixel_x_arcmin: float = 0.3
    channel_kms: float = 0.82446
    beam_arcmin: float = 1.0
    flipped: tuple[bool, bool, bool] = (False, False, False)

    def pixels(self, arcmin: float) -> tuple[float, float]:
        """An angle in pixels along (y, x)."""
        return arcmin / self.pixel_y_arcmin, arcmin / self.pixel_x_arcmin

    def channels(self, kms: float) -> float:
        """A velocity interval in channels."""
        return kms / self.channel_kms

    def box(self, arcmin: float) -> tuple[int, int]:
        """The nearest odd number of pixels along (y, x)."""
        along_y, along_x = self.pixels(arcmin)
        return 2 * int(along_y / 2) + 1, 2 * int(along_x / 2) + 1

    @property
    def turn(self) -> tuple[slice, ...]:
        """The index that turns a cube to the CGPS direction, and back."""
        return tuple(slice(None, None, -1 if flip else 1) for flip in self.flipped)
