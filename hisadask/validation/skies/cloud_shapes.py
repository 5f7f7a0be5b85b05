"""One cold cloud of a model sky: its optical depth and its velocity on each sight line.

The outline is an ellipse that may bend, and that a random field makes ragged. Two more fields make the clumps and
the turbulent motions. Each field's outer scale follows the cloud's size, so large clouds have large substructure.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from hisadask.sampling import FWHM_PER_SIGMA, Sampling
from hisadask.validation.skies.fields import Turbulence, offsets_arcmin
from hisadask.validation.skies.portable import exp

EDGE_HALVINGS = 7
"""A cloud ends where its profile has halved so many times. That level is taken off, so that the edge has no step."""
MOST_SIGMAS = 2.5
"""The random fields are held within this, which bounds a cloud's reach on the sky and in velocity."""
LINE_REACH_SIGMAS, MARGIN_BEAMS = 3.7, 1.5
OUTER_SIZES, OUTLINE_INDEX, MOTION_INDEX = 2.0, -3.8, -3.4


@dataclass(frozen=True)
class CloudForm:
    """How a cloud departs from a smooth Gaussian at one velocity, which the defaults give."""

    flatness: float = 2.0
    """The profile is 2 ** -(r ** flatness), with r = 1 at the FWHM. Below 2 it has a cusp, and above it a flat top."""
    bend: float = 0.0
    """The spine's offset at the ends of the major FWHM, as a share of half that length."""
    ragged: float = 0.0
    """The rms of the logarithm of the outline's radius."""
    clumpy: float = 0.0
    """The rms of the logarithm of the optical depth about the profile."""
    clump_index: float = -3.0
    veined: bool = False
    """Whether the dense gas lies in a web of filaments, rather than in clumps."""
    gradient_kms: float = 0.0
    """The change of velocity over a FWHM, in a random direction."""
    turbulence_kms: float = 0.0
    """The rms of the line's centre about that gradient."""
    seed: int = 0


class CloudMaps(NamedTuple):
    """A cloud in its box of the map: the peak optical depth, and the channel of the line's centre."""

    box: tuple[slice, slice]
    tau: np.ndarray
    centre: np.ndarray


@dataclass(frozen=True)
class ColdCloud:
    """A cloud of one spin temperature, with the share ``p`` of the emission behind it.

    Its centre is in voxels, and its sizes are the FWHMs of its smooth profile. ``tau`` is that profile's peak, and
    ``fwhm_kms`` the width of the optical depth on one sight line.
    """

    channel: float
    y: float
    x: float
    major_arcmin: float
    minor_arcmin: float
    angle_rad: float
    fwhm_kms: float
    tau: float
    spin_k: float
    p: float = 1.0
    form: CloudForm = CloudForm()

    @property
    def size_arcmin(self) -> float:
        """The FWHM of a round cloud of the same area."""
        return math.sqrt(self.major_arcmin * self.minor_arcmin)

    def line(self, sampling: Sampling) -> tuple[float, float]:
        """The line's sigma in channels, and the share of its peak that is left, once a channel has averaged it."""
        sigma = sampling.channels(self.fwhm_kms) / FWHM_PER_SIGMA
        widened = math.sqrt(sigma**2 + 1 / 12)
        return widened, sigma / widened

    def reaches(self, channel: float, sampling: Sampling) -> bool:
        """Whether any of its gas may lie in a channel."""
        motion = sampling.channels(self._fastest_kms)
        return abs(channel - self.channel) < motion + LINE_REACH_SIGMAS * self.line(sampling)[0]

    def maps(self, shape: tuple[int, ...], sampling: Sampling) -> CloudMaps:
        """The part of it that lies on a map of ``shape``, before the beam."""
        form, box = self.form, self._box(shape, sampling)
        rng = np.random.default_rng(form.seed)
        box_shape = tuple(part.stop - part.start for part in box)
        centre = np.array([self.y - box[0].start, self.x - box[1].start])
        along, across = offsets_arcmin(box_shape, sampling, centre, self.angle_rad)
        along /= np.float32(self.major_arcmin / 2)
        across -= np.float32(form.bend * self.major_arcmin / 2) * np.minimum(np.square(along), 4)
        across /= np.float32(self.minor_arcmin / 2)
        radius = np.sqrt(np.square(along) + np.square(across))
        is_inside = radius <= max(1.5, radius.min())

        def field(index: float) -> np.ndarray:
            """A random map whose mean over the cloud is 0."""
            padded = tuple(fft.next_fast_len(length, real=True) for length in box_shape)
            turbulence = Turbulence(padded, sampling, index, OUTER_SIZES * self.size_arcmin)
            drawn = turbulence.draw(rng)[: box_shape[0], : box_shape[1]]
            return np.clip(drawn - np.float32(drawn[is_inside].mean(dtype=float)), -MOST_SIGMAS, MOST_SIGMAS)

        profile = self._profile(radius * exp(np.float32(form.ragged) * field(OUTLINE_INDEX)))
        density = field(form.clump_index)
        if form.veined:  # the lines on which a field is 0 make a web; the factor keeps the rms at 1
            density = np.float32(-1.66) * abs(density)
        clumps = exp(np.float32(form.clumpy) * density)
        clumps /= np.float32(np.average(clumps.astype(float), weights=profile + 1e-12))

        turn = rng.uniform(0, 2 * math.pi)
        slope = np.float32(math.cos(turn)) * along + np.float32(math.sin(turn)) * across
        motion_kms = np.float32(form.gradient_kms / 2) * slope + np.float32(form.turbulence_kms) * field(MOTION_INDEX)
        motion_kms = np.clip(motion_kms, -self._fastest_kms, self._fastest_kms)
        centres = np.float32(self.channel) + motion_kms / np.float32(sampling.channel_kms)
        return CloudMaps(box, np.float32(self.tau) * profile * clumps, centres.astype(np.float32))

    @property
    def _fastest_kms(self) -> float:
        return 1.25 * abs(self.form.gradient_kms) + MOST_SIGMAS * self.form.turbulence_kms

    def _profile(self, radius: np.ndarray) -> np.ndarray:
        halvings = np.float_power(radius, self.form.flatness).astype(np.float32)
        edge = np.float32(0.5**EDGE_HALVINGS)
        return np.maximum(exp(np.float32(-math.log(2)) * halvings) - edge, 0) / (1 - edge)

    def _box(self, shape: tuple[int, ...], sampling: Sampling) -> tuple[slice, slice]:
        """It holds all of the cloud, and room for the beam to spread it."""
        radii = EDGE_HALVINGS ** (1 / self.form.flatness) * math.exp(MOST_SIGMAS * self.form.ragged)
        along, across = radii * self.major_arcmin / 2, radii * self.minor_arcmin / 2
        bent = 2 * abs(self.form.bend) * self.major_arcmin
        sine, cosine = abs(math.sin(self.angle_rad)), abs(math.cos(self.angle_rad))

        def part(centre: float, length: int, pixel_arcmin: float, of_along: float, of_across: float) -> slice:
            reach_arcmin = math.hypot(along * of_along, across * of_across) + bent * of_across
            reach = (reach_arcmin + MARGIN_BEAMS * sampling.beam_arcmin) / pixel_arcmin
            return slice(max(0, math.floor(centre - reach)), min(length, math.ceil(centre + reach) + 1))

        rows = part(self.y, shape[0], sampling.pixel_y_arcmin, sine, cosine)
        columns = part(self.x, shape[1], sampling.pixel_x_arcmin, cosine, sine)
        return rows, columns
