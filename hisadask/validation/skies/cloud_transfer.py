"""Radiative transfer through cold clouds that lie within the emission of any other model.

With T the brightness of that emission, and D the change that the farther clouds have made, a cloud does

    D += (f T_s - p T - D) (1 - exp(-tau)),     f = 1 - (1 - p) T / T_warm.

p T comes from behind the cloud, and f is the share of light that passes the gas in front, whose spin temperature is
T_warm. For thin gas f is 1, and this is the paper's equation 1. The truth is D where that is negative. Where a cloud
is warmer than what lies behind it, as in the faint wings of the emission, it shines.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from hisadask.kernels.jit import kernel
from hisadask.sampling import Sampling
from hisadask.validation.skies.cloud_shapes import CloudMaps, ColdCloud
from hisadask.validation.skies.physical import GasMaps, Transfer
from hisadask.validation.skies.portable import exp_of


class CloudsInChannels:
    """The clouds that reach each channel, from far to near. Only the maps of those in use are held."""

    def __init__(self, clouds: Sequence[ColdCloud], shape: tuple[int, ...], sampling: Sampling) -> None:
        self._clouds, self._shape, self._sampling = clouds, shape, sampling
        self._far_to_near = sorted(range(len(clouds)), key=lambda index: clouds[index].p)
        self._held: dict[int, CloudMaps] = {}

    def at(self, channel: float) -> dict[int, CloudMaps]:
        """Their maps, by their places in the list."""
        present = (index for index in self._far_to_near if self._clouds[index].reaches(channel, self._sampling))
        self._held = {
            index: self._held.get(index) or self._clouds[index].maps(self._shape, self._sampling) for index in present
        }
        return self._held


class GivenGas:
    """Gas whose channels are made elsewhere. Beyond the band, it stays as in the last channel."""

    beyond_edge = "nearest"

    def __init__(self, maps_of: Callable[[int], GasMaps], channels: int, channel_kms: float) -> None:
        self._maps_of, self._channels, self._channel_kms = maps_of, channels, channel_kms

    def channel(self, velocity_kms: float, *, absorbing: bool = True) -> GasMaps:
        """The nearest channel, as it was made."""
        return self._maps_of(min(max(round(velocity_kms / self._channel_kms), 0), self._channels - 1))


class CloudyGas:
    """Other gas, with clouds in it."""

    beyond_edge = "nearest"  # the other gas may wrap round the map, but a cloud does not

    def __init__(
        self,
        gas: Transfer,
        clouds: Sequence[ColdCloud],
        shape: tuple[int, ...],
        sampling: Sampling,
        warm_spin_k: float = math.inf,
    ) -> None:
        self._gas, self._clouds, self._sampling, self._warm_spin_k = gas, clouds, sampling, warm_spin_k
        self._in_channels = CloudsInChannels(clouds, shape, sampling)

    def channel(self, velocity_kms: float, *, absorbing: bool = True) -> GasMaps:
        """One channel before the beam. ``absorbing`` is for the other gas; the clouds always absorb."""
        brightness, delta_t, stopped = self._gas.channel(velocity_kms, absorbing=absorbing)
        change, passed = np.zeros_like(brightness), 1 - stopped
        channel = self._sampling.channels(velocity_kms)
        for index, (box, tau, centre) in self._in_channels.at(channel).items():
            cloud = self._clouds[index]
            sigma, height = cloud.line(self._sampling)
            line, corner = (channel, sigma, height), (box[0].start, box[1].start)
            gas = float(cloud.spin_k), float(cloud.p), float(self._warm_spin_k)
            _pass_cloud(tau, centre, line, gas, corner, brightness, change, passed)
        return GasMaps(brightness + change, delta_t + np.minimum(change, 0), 1 - passed)


@kernel
def _pass_cloud(
    tau: np.ndarray,
    centre: np.ndarray,
    line: tuple[float, float, float],
    gas: tuple[float, float, float],
    corner: tuple[int, int],
    brightness: np.ndarray,
    change: np.ndarray,
    passed: np.ndarray,
) -> None:
    """The module's equation in a cloud's box, whose first pixel is ``corner``. ``change`` is D.

    ``line`` is the channel, and the line's sigma and relative height. ``gas`` is T_s, p and T_warm.
    """
    (channel, sigma, height), (spin_k, p, warm_spin_k), (top, left) = line, gas, corner
    curvature, share_of_emission = -0.5 / (sigma * sigma), p + (1 - p) * spin_k / warm_spin_k
    for row in range(len(tau)):
        emission_k, change_k, light = brightness[top + row, left:], change[top + row, left:], passed[top + row, left:]
        for x in range(tau.shape[1]):
            offset = centre[row, x] - channel
            through = exp_of(-height * tau[row, x] * exp_of(curvature * offset * offset))
            change_k[x] += (spin_k - share_of_emission * emission_k[x] - change_k[x]) * (1 - through)
            light[x] *= through
