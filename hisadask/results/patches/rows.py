"""The one way in which rows are measured: what each patch adds to them, and the table that the sums give.

It serves a run, a survey, a slice, clouds, and any labels that a user assigns.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from scipy import ndimage

from hisadask.finders.deep.ratings import beams_of, calibration
from hisadask.io.store.layout import TASK_VOXELS, corner_of, shape_of
from hisadask.io.store.variables import HISA_CUBES
from hisadask.measurement import spectra, statistics
from hisadask.measurement.catalog import finalise, sound_reliability
from hisadask.measurement.flags import p_real_with_faults
from hisadask.measurement.lines import LEAST_BEAMS, measure_lines
from hisadask.measurement.sight_lines import SightLines, sight_lines_of
from hisadask.measurement.spectra import Samples, Spectra, Surroundings
from hisadask.measurement.statistics import BLANK, EDGE, MASKED, Partial, Voxels
from hisadask.results.patches.boxes import read_box
from hisadask.results.patches.ownership import BEYOND, UNOBSERVED
from hisadask.results.patches.readers import searched_in
from hisadask.results.patches.view import HisaVoxels, Patch
from hisadask.sampling import Sampling

SPECTRUM = "spectrum_"
MEASURED = tuple(name for name in HISA_CUBES if name != "label")
NEIGHBOURS = np.array([(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, 1), (0, 0, -1)])


class RowSums(NamedTuple):
    """What some voxels add to the catalogue. Flecks have no ``spectra``."""

    sums: Partial
    spectra: Partial

    def arrays(self) -> dict[str, np.ndarray]:
        """For a scratch table."""
        return self.sums | {SPECTRUM + name: values for name, values in self.spectra.items()}

    @classmethod
    def of_arrays(cls, arrays: dict[str, np.ndarray]) -> "RowSums":
        """The inverse."""
        named = {name.removeprefix(SPECTRUM): values for name, values in arrays.items() if name.startswith(SPECTRUM)}
        return cls({name: values for name, values in arrays.items() if not name.startswith(SPECTRUM)}, named)

    @classmethod
    def combined(cls, parts: Iterable["RowSums"]) -> "RowSums":
        """With one row for each label."""
        return cls(*map(statistics.combine, zip(*parts, strict=True)))

    def relabelled(self, labels: np.ndarray) -> "RowSums":
        """With these labels in place of those of ``sums``."""
        of_spectra = labels[np.searchsorted(self.sums["label"], self.spectra["label"])]
        return RowSums(self.sums | {"label": labels}, self.spectra | {"label": of_spectra})


class _Band(NamedTuple):
    """Some voxels and their sight lines. ``entry`` is the sight line of each voxel."""

    found: HisaVoxels
    lines: SightLines
    entry: np.ndarray
    area_arcmin2: np.ndarray
    needs_spectrum: np.ndarray


def row_sums(patch: Patch, found: HisaVoxels | None = None, samples: Samples | None = None) -> RowSums:
    """The part of one patch. ``touches`` lacks the cut on T_U, which only a run knows.

    With ``samples`` every feature gets spectra, and otherwise those that may be large enough for a line.
    """
    found = patch.catalogued(*MEASURED) if found is None else found
    sampling = patch.cube.sampling
    lines, entry = sight_lines_of(found.label, found.where, found.values["delta_t"], sampling.channel_kms)
    area = patch.cube.grid.sky.pixel_areas(*patch.region[1:])[_pixels(patch, lines)] if len(entry) else np.zeros(0)
    needs_spectrum = np.ones(len(area), bool) if samples else _may_be_large(patch, lines, area)
    offsets = spectra.sample_offsets(sampling, *samples or Samples(spectra.sample_kms(patch.view.sampling)))
    parts = []
    for chosen in _bands(patch, lines):
        is_chosen = chosen[entry]
        entries = (np.cumsum(chosen) - 1)[entry[is_chosen]]
        band = _Band(found.take(is_chosen), lines.take(chosen), entries, area[chosen], needs_spectrum[chosen])
        parts.append(_band_sums(patch, band, offsets))
    return RowSums.combined(parts)


def rated_catalog(rows: RowSums, sampling: Sampling, method: str) -> Table:
    """The table, with ``p_real``, that some combined sums give."""
    lines = measure_lines(rows.sums, Spectra(**rows.spectra), sampling, spectra.sample_kms(sampling))
    table = finalise(rows.sums, lines, sampling, method)
    beams = beams_of(np.asarray(table["n_voxels"]), sampling)
    p_real = calibration(method).p_real(sound_reliability(rows.sums), beams)
    table["p_real"][:] = p_real_with_faults(p_real, rows.sums)
    table.meta.update(method=method, channel_kms=sampling.channel_kms)
    return table


def _pixels(patch: Patch, lines: SightLines) -> tuple[np.ndarray, np.ndarray]:
    return lines.y - patch.region[1].start, lines.x - patch.region[2].start


def _may_be_large(patch: Patch, lines: SightLines, area: np.ndarray) -> np.ndarray:
    """The sight lines of the features that are large enough for a fit, or may go on beyond the patch."""
    is_own = np.ones(shape_of(patch.region)[1:], bool)
    if patch.territory.is_contested:
        is_own = patch.territory.usual_owner == patch.key
    is_on_rim = ~ndimage.binary_erosion(is_own)[_pixels(patch, lines)]
    _, feature = np.unique(lines.label, return_inverse=True)
    is_large = np.bincount(feature, area) >= LEAST_BEAMS * patch.cube.sampling.beam_arcmin**2
    return (is_large | (np.bincount(feature, is_on_rim) > 0))[feature]


def _bands(patch: Patch, lines: SightLines) -> Iterator[np.ndarray]:
    """The sight lines in groups by velocity, such that the surroundings of each fit in a task. There is always one."""
    sampling = patch.cube.sampling
    pixels = np.prod(shape_of(patch.cube.layout.column(patch.column, spectra.halo(sampling)))[1:])
    span = max(TASK_VOXELS // pixels, sampling.channels(spectra.SAMPLES * spectra.sample_kms(sampling)))
    band = (lines.channel - lines.channel.min(initial=np.inf)) // span
    for number in np.unique(band) if len(band) else [0]:
        yield band == number


def _band_sums(patch: Patch, band: _Band, offsets: np.ndarray) -> RowSums:
    cube, sampling = patch.cube, patch.cube.sampling
    found, lines, entry, area, needs_spectrum = band
    around = _surroundings(patch, found, abs(offsets).max() + 1)
    voxels = _voxels(patch, found, around, area[entry])

    noise_k, pixels = patch.map("bright_noise_map"), _pixels(patch, lines)
    if not cube.has("bright_noise_map") and len(entry):  # a store of format 1
        noise_k[:] = _rough_noise_k(around.t_obs, sampling)
    sums = statistics.summarise(voxels, sampling.channel_kms)
    sums |= statistics.summarise_sight_lines(lines, area, noise_k[pixels], patch.map("continuum")[pixels])

    # The depth that each sight line's own feature has in each sample of its spectrum, and that all features have.
    own = np.zeros((len(lines.label), len(offsets)), np.float32)
    apart = found.where[:, 0] - np.rint(lines.channel).astype(np.int64)[entry]
    for sample, offset in enumerate(offsets):
        own[entry[apart == offset], sample] = -found.values["delta_t"][apart == offset]
    lines, weights, own = lines.take(needs_spectrum), (area * lines.integral**2)[needs_spectrum], own[needs_spectrum]
    channels = slice(around.corner[0], around.corner[0] + len(around.t_obs))
    delta_t = cube.read("delta_t", (channels, *patch.region[1:]))
    every = spectra.along(lines, delta_t, (channels.start, *corner_of(patch.region)[1:]), offsets)

    stacks = spectra.on_and_off(lines, weights, around, sampling, offsets)
    stacks |= {name: spectra.stacked(lines, weights, depth) for name, depth in (("own", own), ("others", -every - own))}
    return RowSums(sums, stacks)


def _surroundings(patch: Patch, found: HisaVoxels, channels: int) -> Surroundings:
    cube, cards = patch.cube, dict(patch.cube.grid.sky.cards)
    first, last = (found.where[:, 0].min(), found.where[:, 0].max()) if len(found.where) else (channels, -channels - 1)
    box = cube.layout.column(patch.column, spectra.halo(cube.sampling))[1:]
    region = slice(int(first - channels), int(last + channels + 1)), *box
    is_hisa = cube.read("found_in_pass", region) > 0
    is_hisa[tuple((found.where - corner_of(region)).T)] = True
    anchor = int(np.floor(cards["CRPIX2"] - 0.499)), int(np.floor(cards["CRPIX1"] - 0.499))
    return Surroundings(cube.read("t_obs", region), is_hisa, corner_of(region), anchor)


def _voxels(patch: Patch, found: HisaVoxels, around: Surroundings, area: np.ndarray) -> Voxels:
    grid, (channel, y, x) = patch.cube.grid, found.where.T
    glon, glat = (along[patch.pixels_of(found.where)] for along in grid.sky.galactic(*np.mgrid[patch.region[1:]]))
    t_u = around.t_obs[tuple((found.where - around.corner).T)] - found.values["delta_t"]
    return Voxels(
        **found.values | {"label": found.label},
        parent=_parents(patch, found),
        faults=_faults(patch, found.where),
        channel=channel,
        y=y,
        x=x,
        velocity=grid.velocity[channel],
        glon=glon,
        glat=glat,
        pixel_arcmin2=area,
        t_u=t_u,
        touches=_touches(patch, found.where, around),
        is_bright=t_u > patch.cube.config.catalog.bright_t_u_k,
    )


def _faults(patch: Patch, where: np.ndarray) -> np.ndarray:
    if not len(where) or not patch.cube.has("faults"):
        return np.zeros(len(where), np.uint8)
    region = slice(int(where[0, 0]), int(where[-1, 0]) + 1), *patch.region[1:]
    return patch.cube.read("faults", region)[tuple((where - corner_of(region)).T)]


def _parents(patch: Patch, found: HisaVoxels) -> np.ndarray:
    origin = patch.view.origin
    if origin is None or patch.view.clouds is not None or not len(found.where):
        return found.feature
    region = slice(int(found.where[0, 0]), int(found.where[-1, 0]) + 1), *patch.region[1:]
    label = read_box(replace(origin, grid=patch.cube.grid), "label", region)
    return label[tuple((found.where - corner_of(region)).T)]


def _touches(patch: Patch, where: np.ndarray, around: Surroundings) -> np.ndarray:
    """EDGE, BLANK and MASKED, of each voxel's six neighbours. In a survey, another mosaic may have seen those."""
    cube, territory = patch.cube, patch.territory_within(1)
    searched, corner = searched_in(cube, territory.box), [side.start for side in territory.box]
    touches = np.zeros(len(where), np.uint8)
    is_masked = np.zeros(searched.shape, bool)
    if cube.has("continuum"):
        is_masked = cube.read("continuum", territory.box) > cube.config.catalog.max_continuum_k
    for step in NEIGHBOURS:
        beside = where + step
        y, x = (beside[:, 1:] - corner).T
        is_beyond = ((beside < 0) | (beside >= cube.grid.shape)).any(axis=1)
        is_blank = ~is_beyond & (np.isnan(around.t_obs[tuple((beside - around.corner).T)]) | ~searched[y, x])
        if territory.is_contested and len(at := np.flatnonzero(is_beyond | is_blank)):
            velocity = cube.grid.velocity[where[at, 0]] + step[0] * cube.grid.spectral.step_kms
            owner = territory.claims.owners(y[at] * searched.shape[1] + x[at], velocity)
            is_beyond[at], is_blank[at] = owner == BEYOND, owner == UNOBSERVED
        touches[is_beyond] |= EDGE
        touches[is_blank] |= BLANK
        touches[is_masked[y, x] & around.is_hisa[tuple((beside - around.corner).T)]] |= MASKED
    return touches


def _rough_noise_k(t_obs: np.ndarray, sampling: Sampling) -> float:
    """The noise of a box that has no map of it, from second differences two beams apart in the brightest map."""
    image = t_obs[np.nansum(t_obs, axis=(1, 2)).argmax()]
    lag = max(1, round(sampling.pixels(2 * sampling.beam_arcmin)[1]))
    differences = abs(image[:, : -2 * lag] - 2 * image[:, lag:-lag] + image[:, 2 * lag :])
    known = differences[np.isfinite(differences)]
    return float(1.4826 * np.median(known) / np.sqrt(6)) if known.size else np.nan
