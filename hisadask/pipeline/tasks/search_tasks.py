"""The two searches as tasks. Noise is always that of the observation, since T_U has none where it was filled in."""

import numpy as np
from scipy import ndimage

from hisadask.finders.extraction import bits
from hisadask.finders.search import spectral
from hisadask.finders.search.correlation import Correlation
from hisadask.finders.search.filters import whole_vectors
from hisadask.finders.search.spatial import MapSearch
from hisadask.finders.search.spectral import Detections
from hisadask.finders.search.spectral_stop import spectral_noise
from hisadask.io.store.layout import Region, corner_of, shape_of
from hisadask.kernels.lanes import aligned
from hisadask.pipeline.scratch.flag_cubes import Flags, flags_before
from hisadask.pipeline.scratch.job import Job
from hisadask.pipeline.scratch.records import Extracted, SightLineNoise
from hisadask.pipeline.scratch.voxel_tables import gathered_in, load_voxels, moved, save_voxels, taken, voxels_in
from hisadask.pipeline.tasks.noise import NoiseReport, noise_in


def spectral_search(job: Job, pass_number: int, column: int, report: NoiseReport) -> int:
    """Save the detections in one column's spectra. Returns how many sight lines were found to absorb continuum."""
    if pass_number > 1:
        _search_changed_spectra(job, pass_number, column)
        return 0
    cube, core = _read_with_box(job, column)
    noise = spectral_noise(
        cube[:, *core], noise_in(job, report, job.layout.column(column)), job.config.spectral, job.sampling
    )
    sight_lines, is_kept = SightLineNoise(noise.stop, noise.cull_scale), np.isfinite(noise.stop)
    job.save(0, column, sight_lines)
    write_searched(job, column, is_kept)

    usable = Flags.of(job, 0, "usable")
    is_finite = bits.packed(np.isfinite(cube[:, *core]), usable.words)
    usable.array.write(usable.column(column), is_finite & bits.packed(is_kept, usable.words))
    save_voxels(job, 1, column, _detections(job, column, cube, core, sight_lines))
    return int(noise.absorbs_continuum.sum())


def _search_changed_spectra(job: Job, pass_number: int, column: int) -> None:
    """Only the sight lines whose box holds a voxel that the last pass changed can give other detections."""
    reach = spectral.box_reach(job.config.spectral, job.sampling)
    region, (_, rows, columns) = job.layout.column(column, reach), job.layout.column(column)
    last = gathered_in(job, Extracted, pass_number - 1, region)
    k, y, x = last.where.T

    has_changed = np.zeros(shape_of(region)[1:], bool)
    has_changed[y[last.has_changed], x[last.has_changed]] = True
    has_changed = ndimage.maximum_filter(has_changed, [2 * pixels + 1 for pixels in reach])[_core_of(region, reach)]

    found = load_voxels(job, Detections, pass_number - 1, column)
    if has_changed.any():
        cube, core = _read_with_box(job, column)
        cube[k, y, x] -= last.delta_t
        known = job.load(SightLineNoise, 0, column)
        stop = np.where(has_changed, known.stop, np.float32("nan"))
        anew = _detections(job, column, cube, core, SightLineNoise(stop, known.cull_scale))
        kept = taken(found, ~has_changed[found.where[:, 1] - rows.start, found.where[:, 2] - columns.start])
        found = spectral.by_channel(*map(np.concatenate, zip(kept, anew, strict=True)))
    save_voxels(job, pass_number, column, found)


def _core_of(region: Region, reach: tuple[int, int]) -> tuple[slice, ...]:
    return tuple(slice(pixels, length - pixels) for pixels, length in zip(reach, shape_of(region)[1:], strict=True))


def _read_with_box(job: Job, column: int) -> tuple[np.ndarray, tuple[slice, ...]]:
    """A column of T_obs with the halo that S needs, filled out to whole vectors; and the column's place in its maps."""
    reach = spectral.box_reach(job.config.spectral, job.sampling)
    region = job.layout.column(column, reach)
    nv, ny, nx = shape_of(region)
    cube = aligned((nv, ny, whole_vectors(nx)), None)
    cube[:, :, nx:] = 0
    return job.variable("t_obs").read(region, cube), _core_of(region, reach)


def _detections(
    job: Job, column: int, cube: np.ndarray, core: tuple[slice, ...], sight_lines: SightLineNoise
) -> Detections:
    """Those in the ``core`` of a cube, with their places in the whole cube."""
    stop, cull_scale = np.full((2, *cube.shape[1:]), np.nan, np.float32)
    stop[core], cull_scale[core] = sight_lines
    where, amplitude = spectral.detect_spectra(cube, stop, cull_scale, job.config.spectral, job.sampling)
    shift = np.subtract(corner_of(job.layout.column(column)), (0, core[0].start, core[1].start))
    return Detections(moved(where, shift), amplitude)


def spectral_flags(job: Job, pass_number: int, column: int) -> np.ndarray:
    """Add to one column's spectral flags, from its own and its neighbours' detections. Returns them as words."""
    config, flags = job.config.spectral, Flags.of(job, pass_number, "spectral")
    reach = spectral.beam_reach(config, job.sampling)
    region, own = job.layout.column(column, reach), flags.column(column)
    found = spectral.by_channel(*gathered_in(job, Detections, pass_number, region))

    words, usable = flags_before(job, pass_number, "spectral", own), Flags.of(job, 0, "usable").array.read(own)
    for channels, maps in spectral.smoothed_detections(found, shape_of(region)[1:], config, job.sampling):
        words[channels] |= bits.packed(maps[:, *_core_of(region, reach)], flags.words) & usable[channels]
    flags.array.write(own, words)
    return words


def write_searched(job: Job, column: int, usable: np.ndarray) -> np.ndarray:
    """Store which of a column's sight lines can give HISA: those that are ``usable``, and have weight enough."""
    region = job.layout.column(column)[1:]
    if job.has("weight"):
        usable = usable & (job.variable("weight").read(region) >= np.float32(job.config.extraction.min_weight))
    job.variable("searched").write(region, usable)
    return usable


def spatial_search(job: Job, pass_number: int, slab: int, changed: list[int], correlation: Correlation | None) -> None:
    """Flag the maps of one slab whose input has ``changed``; they are counted from the slab's first."""
    region, flags = job.layout.channels(slab), Flags.of(job, pass_number, "spatial")
    words = flags_before(job, pass_number, "spatial", flags.slab(slab))
    if changed:
        maps = job.variable("t_obs").read(region, aligned(shape_of(region), None))
        search = MapSearch(maps.shape[1:], job.config.spatial, job.sampling, correlation)
        noises = [search.noise(maps[channel]) for channel in changed]
        for index, voxels in voxels_in(job, Extracted, pass_number - 1, region) if pass_number > 1 else ():
            maps.ravel()[index] -= voxels.delta_t
        for channel, noise in zip(changed, noises, strict=True):
            words[channel] |= flags.packed_map(search.flag(maps[channel], noise))
    flags.array.write(flags.slab(slab), words)
