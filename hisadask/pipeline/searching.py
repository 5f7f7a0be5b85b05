"""The two searches as tasks. Noise is always that of the observation, since T_U has none where it was filled in."""

import numpy as np

from hisadask.pipeline.extracted import restore_unabsorbed
from hisadask.pipeline.job import Job
from hisadask.pipeline.layout import shape_of
from hisadask.pipeline.noise import NoiseReport, noise_in
from hisadask.search import spectral
from hisadask.search.correlation import Correlation
from hisadask.search.filters import whole_vectors
from hisadask.search.spatial import MapSearch
from hisadask.search.spectral_stop import spectral_noise


def spectral_search(job: Job, pass_number: int, column: int, changed: bool, report: NoiseReport) -> int:
    """Flag one column, if its input has ``changed``. Returns how many sight lines absorb continuum."""
    config, core = job.config.spectral, job.layout.column(column)
    flags = job.flags(pass_number - 1, "spectral").read(core) if pass_number > 1 else np.zeros(shape_of(core), bool)
    dropped = 0
    if changed:
        halo = spectral.halo(config, job.sampling)
        channels, rows, columns = job.layout.column(column, halo)
        width = columns.stop - columns.start
        region = channels, rows, slice(columns.start, columns.start + whole_vectors(width))
        inner = tuple(slice(reach, reach + length) for reach, length in zip(halo, flags.shape[1:], strict=True))

        cube = job.variable("t_obs").read(region)
        noise = spectral_noise(cube, noise_in(job, report, region), config, job.sampling)
        noise.stop[:, width:] = np.nan
        dropped = int(noise.absorbs_continuum[inner].sum())
        if pass_number == 1:
            write_searched(job, column, np.isfinite(noise.stop[inner]))
        else:
            restore_unabsorbed(job, pass_number - 1, region, cube)
        flags |= spectral.flag_spectra(cube, noise, config, job.sampling, has_halo=True)[:, *inner]
    job.flags(pass_number, "spectral").write(core, flags)
    return dropped


def write_searched(job: Job, column: int, usable: np.ndarray) -> np.ndarray:
    """Store which of a column's sight lines can give HISA: those that are ``usable``, and have weight enough."""
    region = job.layout.column(column)[1:]
    if job.has("weight"):
        usable = usable & (job.variable("weight").read(region) >= np.float32(job.config.extraction.min_weight))
    job.variable("searched").write(region, usable)
    return usable


def spatial_search(job: Job, pass_number: int, slab: int, changed: list[int], correlation: Correlation | None) -> None:
    """Flag the maps of one slab whose input has ``changed``; they are counted from the slab's first."""
    region = job.layout.channels(slab)
    flags = job.flags(pass_number - 1, "spatial").read(region) if pass_number > 1 else np.zeros(shape_of(region), bool)
    if changed:
        maps = job.variable("t_obs").read(region)
        search = MapSearch(flags.shape[1:], job.config.spatial, job.sampling, correlation)
        noises = [search.noise(maps[channel]) for channel in changed]
        if pass_number > 1:
            restore_unabsorbed(job, pass_number - 1, region, maps)
        for channel, noise in zip(changed, noises, strict=True):
            flags[channel] |= search.flag(maps[channel], noise)
    job.flags(pass_number, "spatial").write(region, flags)
