"""Why a voxel was flagged or not. The searches' own kernels are run again on the stored cube."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hisadask.config import Config
from hisadask.errors import HisaError
from hisadask.finders.search import spectral
from hisadask.finders.search.channel_bins import ChannelBins
from hisadask.finders.search.cube_noise import measure_noise
from hisadask.finders.search.spatial import MapSearch, SpatialTrace
from hisadask.finders.search.spectral_stop import spectral_noise
from hisadask.io.reading.grid import Grid
from hisadask.pipeline.explain.deep_method import DeepExplanation, explain_deep
from hisadask.pipeline.tasks.noise import stored_noise
from hisadask.results.stored import config_of
from hisadask.sampling import Sampling


@dataclass(frozen=True)
class Explanation:
    """One voxel's stages in both searches, and the rule that decided each. Printing it gives the verdicts."""

    index: tuple[int, int, int]
    place: str
    config: Config
    searched_pass: int
    spectrum: np.ndarray
    sigma_obs: float
    spectral: spectral.SpectralTrace
    image: np.ndarray
    spatial: SpatialTrace
    spectral_flag: bool
    spatial_flag: bool
    spectral_rule: str
    spatial_rule: str
    verdict: str

    def __str__(self) -> str:
        lines = (
            f"{self.place}: {self.verdict}",
            f"Spectral search: {self.spectral_rule}",
            f"Spatial search: {self.spatial_rule}",
        )
        return "\n".join(lines)


def explain(result: Any, k: int, y: int, x: int) -> Explanation | DeepExplanation:
    """The stages of pass 1, or of the pass that found the voxel.

    A later pass searched an earlier T_U, which is not stored; the final T_U of the voxels found before
    it stands in.
    """
    if list(result.t_obs.shape) != result.attrs["grid_shape"] or "selection" in result.attrs:
        raise HisaError("an explanation needs the whole result, since the searches see whole spectra and maps")
    config, grid = config_of(result), Grid.of_dataset(result)
    place = "l = {:.3f}, b = {:.3f}, v = {:.2f} km/s".format(*grid.sky.galactic(y, x), grid.velocity[k])
    if config.finder.detects_by_network:
        return explain_deep(result, config, (k, y, x), place)
    bins, cubes = ChannelBins.of(grid.shape[0], grid.sampling(), config), result[["t_obs", "delta_t", "found_in_pass"]]
    sampling, rules, searched = bins.sampling(grid.sampling()), bins.config(config).spectral, bins.bin_of_channel[k]
    reach_y, reach_x = spectral.halo(config.spectral, sampling)
    rows, columns = slice(max(0, y - reach_y), y + reach_y + 1), slice(max(0, x - reach_x), x + reach_x + 1)
    near, maps = cubes.isel(y=rows, x=columns).compute(), cubes.isel(velocity=bins.channels_of(searched)).compute()
    plane = maps.isel(velocity=k - bins.channels_of(searched).start)
    number, at = max(1, int(plane.found_in_pass[y, x])), (y - rows.start, x - columns.start)
    cube, image = (
        part.t_obs.values - part.delta_t.where(part.found_in_pass < number, 0).values for part in (near, maps)
    )
    cube, image = bins.averaged(cube), bins.mean(image)

    measured = stored_noise(result.isel(y=rows, x=columns)) if rules.measures_noise else None
    if measured and bins.factor > 1:  # the store has only the noise of the cube's own channels
        measured = measure_noise(bins.averaged(result.t_obs), sampling).within(rows, columns)
    noise = spectral_noise(bins.averaged(near.t_obs.values), measured, rules, sampling)
    by_spectrum = bool(spectral.flag_spectra(cube, noise, rules, sampling)[searched, *at])
    along = _by_channel(spectral.trace_spectrum(cube, *at, noise.stop[at], rules, sampling), bins)
    search = MapSearch(image.shape, config.spatial, sampling, measured.correlation if measured else None)
    across = search.trace(image, search.noise(bins.mean(maps.t_obs.values)))
    by_map, t_obs = bool(across.flags[y, x]), float(plane.t_obs[y, x])
    spectral_rule = (
        f"rejected: O(k) < -{config.spectral.continuum_sigmas:g} sigma_obs marks continuum absorption"
        if noise.absorbs_continuum[at]
        else _spectral_rule(along, k, by_spectrum, config, grid.sampling())
    )
    spatial_rule = _spatial_rule(across, image, (y, x), config)

    cut, delta_t = config.extraction, float(plane.delta_t[y, x])
    if np.isnan(t_obs):
        verdict = spectral_rule = spatial_rule = "rejected: the voxel is blank"
    elif delta_t < 0:
        verdict = f"HISA, found in pass {number}, with delta_t = {delta_t:.1f} K and T_U = {t_obs - delta_t:.1f} K"
        if number > 1:
            verdict += " (the input of that pass is rebuilt approximately)"
    elif not (by_spectrum and by_map):
        failed = (
            "neither search flagged it"
            if by_spectrum == by_map
            else f"the {'spatial' if by_spectrum else 'spectral'} search did not flag it"
        )
        verdict = f"not HISA, by the intersection filter: in pass 1 {failed}"
    elif "weight" in result and float(result.weight[y, x]) < cut.min_weight:
        verdict = f"not HISA, by the weight filter: {float(result.weight[y, x]):.3f} < {cut.min_weight:g}"
    else:  # with delta_t < 0, T_U exceeds T_obs; so T_obs tells which of the two filters it was
        verdict = (
            "not HISA, by the filter delta_t < 0"
            if bins.mean(maps.t_obs.values[:, y, x]) >= cut.t_crit_k
            else f"not HISA, by the filter T_U >= {cut.t_crit_k:g} K"
        )
    stages = cube[bins.bin_of_channel, *at], float(noise.sigma_obs[at]), along, image, across
    return Explanation(
        (k, y, x), place, config, number, *stages, by_spectrum, by_map, spectral_rule, spatial_rule, verdict
    )


def _by_channel(trace: spectral.SpectralTrace, bins: ChannelBins) -> spectral.SpectralTrace:
    """The trace of an averaged spectrum, in the cube's own channels."""
    segments = []
    for segment in trace.segments:
        first, last, deepest = map(bins.channels_of, (segment.first, segment.last, segment.k_min))
        middle = (deepest.start + deepest.stop) // 2
        segments.append(replace(segment, first=first.start, last=last.stop - 1, k_min=middle))
    spectra = {name: getattr(trace, name)[bins.bin_of_channel] for name in ("smoothed", "unabsorbed", "detected")}
    return replace(trace, segments=tuple(segments), **spectra)


def _spectral_rule(trace: spectral.SpectralTrace, k: int, flagged: bool, config: Config, sampling: Sampling) -> str:
    rules = config.spectral
    if flagged:
        return (
            f"flagged: the fitted line is {trace.detected[k]:.1f} K deep here"
            if trace.detected[k]
            else "flagged: smoothing spread the lines of its neighbours to it"
        )
    if trace.detected[k]:
        return f"rejected: a fit was accepted, but the smoothed amplitude is under the {rules.cull_k:g} K cull"
    nearest = min(trace.segments, key=lambda each: max(each.first - k, k - each.last), default=None)
    if nearest and (
        nearest.first <= k <= nearest.last or abs(k - nearest.k_min) <= sampling.channels(rules.narrow_fwhm_kms)
    ):
        if "accepted" in nearest.verdicts:
            return f"rejected: beyond the {rules.wing_fraction:.0%} wings of the segment's fit"
        return "rejected: " + (
            nearest.verdicts[0]
            if len(set(nearest.verdicts)) == 1
            else "narrow fit, {}; broad fit, {}".format(*nearest.verdicts)
        )
    residual = trace.smoothed[k] - trace.unabsorbed[k]
    return f"rejected: R = {residual:.1f} K is not below F sigma_pos = {rules.threshold * trace.sigma_pos:.1f} K"


def _spatial_rule(trace: SpatialTrace, image: np.ndarray, at: tuple[int, int], config: Config) -> str:
    rules, u = config.spatial, trace.unabsorbed[at]
    if trace.flags[at]:
        return (
            f"flagged: U - O = {u - image[at]:.1f} K"
            if trace.suspected[at]
            else "flagged: smoothing spread its neighbours' amplitudes to it"
        )
    if trace.suspected[at]:
        return f"rejected: suspected, but the smoothed amplitude is under the {rules.cull_k:g} K cull"
    if u < rules.t_crit_k:
        return f"rejected: U = {u:.1f} K < T_crit"
    smooth_limit, limit = rules.threshold * trace.sigma_pos[at], rules.threshold * trace.sigma_obs[at]
    if trace.smoothed[at] - u < smooth_limit or image[at] - u < limit:
        return f"rejected: U - O = {u - image[at]:.1f} K is under the {rules.min_amplitude_k:g} K cutoff"
    return (
        f"rejected: R = {trace.smoothed[at] - u:.1f} K is not below F sigma_pos = {smooth_limit:.1f} K, "
        f"nor O - U = {image[at] - u:.1f} K below F sigma_obs = {limit:.1f} K"
    )
