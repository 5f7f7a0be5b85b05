"""Why the deep method kept a voxel or not. The network is run again round it, and gives just what the run had."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import expit

from hisadask.config import Config
from hisadask.finders.deep.binning import Binning, interpolated
from hisadask.finders.deep.layers import SKY_STEP
from hisadask.finders.deep.network import judge
from hisadask.finders.deep.provenance import network_of, shipped_network
from hisadask.io.reading.grid import Grid
from hisadask.io.store.results import summary_of
from hisadask.pipeline.tasks.network_tasks import read_block

SHOWN_BEAMS = 16


@dataclass(frozen=True)
class Seen:
    """Values along the voxel's spectrum, or over a map round it."""

    t_obs: np.ndarray
    chance: np.ndarray
    depth_k: np.ndarray


@dataclass(frozen=True)
class DeepExplanation:
    """What the network made of a voxel and its surroundings. Printing it gives the verdict."""

    index: tuple[int, int, int]
    place: str
    config: Config
    spectrum: Seen
    image: Seen
    box: tuple[slice, slice]
    """The rows and columns of ``image``."""
    chance: float
    verdict: str

    def __str__(self) -> str:
        depth_k = self.spectrum.depth_k[self.index[0]]
        network = f"Network: a chance of {self.chance:.3f}, and a depth of {depth_k:.1f} K if it is absorption"
        verdict = f"{self.place}: {self.verdict}"
        return f"{verdict}\n{network}" if np.isfinite(self.chance) else verdict


def explain_deep(result: xr.Dataset, config: Config, index: tuple[int, int, int], place: str) -> DeepExplanation:
    """The network's verdicts on the spectrum and the map through voxel (channel, y, x)."""
    (k, y, x), sampling, shape = index, Grid.of_dataset(result).sampling(), result.t_obs.shape
    binning = Binning(shape, sampling)
    rows, columns = (
        slice(max(0, centre - int(reach)), min(length, centre + int(reach) + 1))
        for centre, reach, length in zip(
            (y, x), sampling.pixels(SHOWN_BEAMS * sampling.beam_arcmin), shape[1:], strict=True
        )
    )
    box, places = binning.around((slice(0, shape[0]), rows, columns))
    block = [slice(part.start // SKY_STEP * SKY_STEP, -(-part.stop // SKY_STEP) * SKY_STEP) for part in box[1:]]
    cube, core = read_block(binning, (block[0], block[1]), lambda region: _padded(result.t_obs, region))
    outputs = np.array(
        [verdict[:2] for _, verdict in judge(cube, binning.channel_kms, range(len(cube)), core)], np.float16
    )
    outputs = outputs[:, :, box[1].start - block[0].start :, box[2].start - block[1].start :]
    t_obs = result.t_obs[:, rows, columns].values

    def seen(part: tuple[slice | int, ...]) -> Seen:
        where = np.stack([axis[part] for axis in np.broadcast_arrays(*np.indices(t_obs.shape, sparse=True))], axis=-1)
        log_odds, depth_k = (
            interpolated(outputs[:, output], places, where.reshape(-1, 3)).reshape(where.shape[:-1])
            for output in (0, 1)
        )
        return Seen(t_obs[part], np.where(np.isnan(t_obs[part]), np.nan, expit(log_odds)), depth_k)

    spectrum = seen((slice(None), y - rows.start, x - columns.start))
    chance = float(spectrum.chance[k])
    verdict = _verdict(result.isel(velocity=k, y=y, x=x), chance, config)
    if (network := network_of(summary_of(result))) != shipped_network():
        verdict = verdict if verdict.startswith(("HISA", "rejected")) else "not HISA"
        verdict += f" (by an earlier network, {network}; the chances and depths shown are those of today's)"
    return DeepExplanation(index, place, config, spectrum, seen((k,)), (rows, columns), chance, verdict)


def _verdict(voxel: xr.Dataset, chance: float, config: Config) -> str:
    t_obs, delta_t = float(voxel.t_obs), float(voxel.delta_t)
    if np.isnan(t_obs):
        return "rejected: the voxel is blank"
    if delta_t < 0:
        return f"HISA, with delta_t = {delta_t:.1f} K and T_U = {t_obs - delta_t:.1f} K"
    if chance < config.deep.min_chance:
        return f"not HISA: its chance is under deep.min_chance = {config.deep.min_chance:g}"
    if not voxel.searched:
        return "not HISA: the sight line has too little weight, or absorbs continuum"
    return f"not HISA, by the filter T_U >= {config.extraction.t_crit_k:g} K on the smooth background"


def _padded(t_obs: xr.DataArray, region: tuple[slice, ...]) -> np.ndarray:
    """A region, with NaN where it reaches beyond the cube."""
    out = np.full([part.stop - part.start for part in region], np.nan, np.float32)
    inner = tuple(
        slice(*np.clip([part.start, part.stop], 0, length)) for part, length in zip(region, t_obs.shape, strict=True)
    )
    if all(part.stop > part.start for part in inner):
        shifted = (
            slice(part.start - whole.start, part.stop - whole.start) for part, whole in zip(inner, region, strict=True)
        )
        out[tuple(shifted)] = t_obs[inner].values
    return out
