"""Setting a result beside the absorption that was put in, voxel by voxel (section 3.3)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from astropy.table import Table

from hisadask.errors import HisaError
from hisadask.finders.extraction.widths import angular_widths, line_widths
from hisadask.io.reading.grid import Grid
from hisadask.io.store import files
from hisadask.io.store.reliability import OBSERVABLES
from hisadask.io.store.results import summary_of
from hisadask.results.catalog import catalog_of
from hisadask.results.parts import slabs_of
from hisadask.results.stored import config_of
from hisadask.validation.skies.absorbers import Absorber, Absorption
from hisadask.validation.skies.model_files import read_truth
from hisadask.validation.skies.sky import Sky

Columns = dict[str, np.ndarray]
DEEP_K, BRIGHT_K, WIDE_ARCMIN, NARROW_KMS = -20.0, 80.0, 5.0, 3.5
"""The corner of parameter space in which the paper expects nearly everything to be found."""
PLAIN_TRUTH_K, SURE = -1.0, 0.9
RATING_BINS, FINE_RATING_BINS = 10, 50


@dataclass(frozen=True)
class Matched:
    """``put_in`` has the true observables, and ``out_<name>`` for those recovered; ``found`` has ``true_delta_t``.

    Both have ``smooth_t_u``, the emission without noise; NaN where that is not known.
    """

    put_in: Columns
    found: Columns
    bright_voxels: int
    """Those that reach the run's cut on T_U."""
    clear_voxels: int
    """Those that reach 80 K."""
    p_real: np.ndarray
    """By label."""


def match(
    result: xr.Dataset, absorbers: Sequence[Absorber], *, sky: Sky | None = None, baseline: xr.Dataset | None = None
) -> Matched:
    """Pair true and found voxels.

    ``sky`` gives the emission without noise and any absorbing gas, where those are known. Voxels that are HISA
    in a ``baseline`` result count on neither side.
    """
    sampling, (_, ny, nx) = Grid.of_dataset(result).sampling(), result.t_obs.shape
    cut, absorption = config_of(result).extraction, Absorption(list(absorbers), (ny, nx), sampling)
    suits = np.array(
        [False] + [each.diameter_arcmin >= WIDE_ARCMIN and each.fwhm_kms <= NARROW_KMS for each in absorbers]
    )
    usable = (result.weight.values >= cut.min_weight).ravel() if "weight" in result else np.ones(ny * nx, bool)
    put_in, found, bright, clear = list[Columns](), list[Columns](), 0, 0
    for k, maps in _channels(result, baseline):
        true, number = absorption.channel(k)
        true += sky.gas_delta_t(k) if sky else 0
        t_u = maps["t_obs"] - true.ravel()
        smooth = sky.background(k).ravel() if sky else np.full(ny * nx, np.nan, np.float32)
        true[true > -(sky.model.least_true_k if sky else 0)] = 0
        widths, true, number = angular_widths(true < 0, sampling).ravel(), true.ravel(), number.ravel()

        counted = usable & np.isfinite(maps["t_obs"]) & (maps.get("held", 0) == 0)
        is_clear = (smooth if sky else t_u) >= BRIGHT_K
        bright += int(np.count_nonzero(counted & (t_u >= cut.t_crit_k)))
        clear += int(np.count_nonzero(counted & is_clear))

        at = np.flatnonzero(true < 0)
        whole = {"counted": counted, "delta_t": true, "t_u": t_u, "delta_theta": widths, "smooth_t_u": smooth}
        whole |= {f"out_{name}": maps[name] for name in ("delta_t", "delta_theta", "delta_v", "f_true")}
        places = {"channel": np.full(len(at), k, np.int32), "pixel": at.astype(np.int32), "absorber": number[at]}
        put_in.append({name: image[at] for name, image in whole.items()} | places | {"is_clear": is_clear[at]})

        at = np.flatnonzero((maps["delta_t"] < 0) & counted)
        recovered = {name: maps[name][at] for name in ("delta_t", "delta_theta", "delta_v", "f_true", "label")}
        recovered["t_u"] = maps["t_obs"][at] - maps["delta_t"][at]
        found.append(recovered | {"true_delta_t": true[at], "is_clear": is_clear[at]})

    inputs, outputs = (
        {name: np.concatenate([part[name] for part in parts]) for name in parts[0]} for parts in (put_in, found)
    )
    inputs["delta_v"] = line_widths(inputs.pop("channel"), inputs.pop("pixel"), inputs["delta_t"], sampling)
    inputs["suits"], kept = suits[inputs["absorber"]], inputs.pop("counted")
    catalog = catalog_of(result, 1)
    p_real = np.full(summary_of(result)["features"] + 1, np.nan)
    p_real[catalog["label"]] = catalog["p_real"]
    return Matched({name: column[kept] for name, column in inputs.items()}, outputs, bright, clear, p_real)


def tally(matched: Matched) -> dict[str, np.ndarray]:
    """Counts and sums that add up over models, and from which ``scores`` follow."""
    put_in, found = matched.put_in, matched.found
    detected, true, deep = put_in["out_delta_t"] < 0, found["true_delta_t"] < 0, found["delta_t"] <= DEEP_K
    visible = (put_in["delta_t"] <= DEEP_K) & (put_in["t_u"] >= BRIGHT_K)
    strong = visible & put_in["suits"]
    corner = visible & (put_in["delta_theta"] >= WIDE_ARCMIN) & (put_in["delta_v"] <= NARROW_KMS)
    smooth = (put_in["delta_t"] <= DEEP_K) & (put_in["smooth_t_u"] >= BRIGHT_K) & put_in["suits"] & detected
    masks = {"strong": strong, "corner": corner, "visible": visible}
    masks |= {f"{name}_found": mask & detected for name, mask in masks.items()}
    masks |= {"smooth_found": smooth, "true": true, "deep": deep, "deep_true": deep & true}
    masks["deep_plainly_true"] = deep & (found["true_delta_t"] <= PLAIN_TRUTH_K)
    sums: dict[str, Any] = {name: np.count_nonzero(mask) for name, mask in masks.items()}
    error = put_in["delta_t"] - put_in["out_delta_t"]
    sums |= {
        "found": len(true),
        "bright": matched.bright_voxels,
        "t_u_error": error[strong & detected].sum(dtype=float),
    }
    sums["smooth_t_u_error"] = (error + put_in["t_u"] - put_in["smooth_t_u"])[smooth].sum(dtype=float)
    rated = np.isfinite(found["f_true"])
    bins = np.minimum(found["f_true"][rated] * RATING_BINS, RATING_BINS - 1).astype(int)
    for name, weights in (("rated", None), ("rated_sum", found["f_true"][rated]), ("rated_true", true[rated])):
        sums[name] = np.bincount(bins, weights, RATING_BINS)
    return {name: np.asarray(value, float) for name, value in (sums | _tally_clear(matched)).items()}


def _tally_clear(matched: Matched) -> dict[str, Any]:
    """The same for the voxels with T_U >= 80 K, and for the features that lie mostly on them."""
    put_in = {name: column[matched.put_in["is_clear"]] for name, column in matched.put_in.items()}
    found, is_clear, is_true = matched.found, matched.found["is_clear"], matched.found["true_delta_t"] < 0
    sums: dict[str, Any] = {"clear": matched.clear_voxels, "clear_found": is_clear.sum()}
    sums |= {"clear_true": (is_clear & is_true).sum(), "clear_unrated": np.isnan(found["f_true"][is_clear]).sum()}
    sums |= {"integral_in": put_in["delta_t"].sum(dtype=float), "integral_out": put_in["out_delta_t"].sum(dtype=float)}
    sums["depth_out"] = found["delta_t"][is_clear & is_true].sum(dtype=float)
    sums["depth_in"] = found["true_delta_t"][is_clear & is_true].sum(dtype=float)
    sums["clear_sure_false"] = np.count_nonzero(is_clear & ~is_true & (found["f_true"] >= SURE))
    for depth in (10, 20):
        below = put_in["delta_t"] <= -depth
        detected = below & (put_in["out_delta_t"] < 0)
        sums |= {f"below_{depth}": below.sum(), f"below_{depth}_found": detected.sum()}
        sums[f"below_{depth}_by_rating"] = _by_rating(put_in["out_f_true"][detected], np.ones(detected.sum()))[0]
    sums["voxel_ratings"] = _by_rating(found["f_true"][is_clear], is_true[is_clear])

    size, true, clear = (np.bincount(found["label"], each, len(matched.p_real)) for each in (None, is_true, is_clear))
    counted = clear > size / 2
    sums["feature_ratings"] = _by_rating(matched.p_real[counted], (true >= size / 2)[counted])
    sums["features_unrated"] = np.isnan(matched.p_real[counted]).sum()
    return sums


def _by_rating(ratings: np.ndarray, is_true: np.ndarray) -> np.ndarray:
    """(3, bin): the number of ratings, their sum, and how many were true."""
    rated = np.isfinite(ratings)
    bins = np.minimum(ratings[rated] * FINE_RATING_BINS, FINE_RATING_BINS - 1).astype(int)
    return np.array([np.bincount(bins, each, FINE_RATING_BINS) for each in (None, ratings[rated], is_true[rated])])


SCORES = {
    "found_below_10k": "Found share of the voxels absorbed by 10 K or more, on T_U >= 80 K",
    "found_below_20k": "The same from 20 K",
    "true_share": "True share of the found voxels on T_U >= 80 K",
    "false_share": "False voxels over all voxels, on T_U >= 80 K",
    "integral_recovered": "Absorption recovered in the true voxels over that put in, on T_U >= 80 K",
    "f_det": "Found share of voxels with delta_t <= -20 K and T_U >= 80 K in absorbers of >= 5' and <= 3.5 km/s",
    "f_det_corner": "The same, choosing by each voxel's own delta_theta and delta_v, as the paper does",
    "f_det_visible": "Found share of all voxels with delta_t <= -20 K and T_U >= 80 K",
    "t_u_error_k": "Mean error of T_U in such found voxels, choosing by and comparing with the emission without noise",
    "t_u_drift_k": "The same with the noisy emission, as in the paper; the cut at 80 K then favours high noise",
    "f_true": "True share of all found voxels",
    "f_true_deep": "True share of found voxels with delta_t <= -20 K",
    "f_true_deep_1k": "The same, counting only true absorption of at least 1 K",
    "false_rate": "False voxels over voxels with T_U >= 70 K",
    "false_rate_deep": "False voxels with delta_t <= -20 K over voxels with T_U >= 70 K",
    "n_found": "Number of found voxels",
    "n_strong": "Number of voxels that f_det counts",
    "depth_ratio": "delta_t summed over the true found voxels, over the truth in them, on T_U >= 80 K",
    "sure_false_share": "False voxels with f_true >= 0.9 over all voxels, on T_U >= 80 K",
}


def scores(sums: Mapping[str, np.ndarray]) -> dict[str, float]:
    """The ``SCORES``; NaN where nothing was counted."""

    def ratio(part: Any, whole: str) -> float:
        return float(part / sums[whole]) if sums[whole] else float("nan")

    return {
        "found_below_10k": ratio(sums["below_10_found"], "below_10"),
        "found_below_20k": ratio(sums["below_20_found"], "below_20"),
        "true_share": ratio(sums["clear_true"], "clear_found"),
        "false_share": ratio(sums["clear_found"] - sums["clear_true"], "clear"),
        "integral_recovered": ratio(sums["integral_out"], "integral_in"),
        "f_det": ratio(sums["strong_found"], "strong"),
        "f_det_corner": ratio(sums["corner_found"], "corner"),
        "f_det_visible": ratio(sums["visible_found"], "visible"),
        "t_u_error_k": ratio(sums["smooth_t_u_error"], "smooth_found"),
        "t_u_drift_k": ratio(sums["t_u_error"], "strong_found"),
        "f_true": ratio(sums["true"], "found"),
        "f_true_deep": ratio(sums["deep_true"], "deep"),
        "f_true_deep_1k": ratio(sums["deep_plainly_true"], "deep"),
        "false_rate": ratio(sums["found"] - sums["true"], "bright"),
        "false_rate_deep": ratio(sums["deep"] - sums["deep_true"], "bright"),
        "n_found": int(sums["found"]),
        "n_strong": int(sums["strong"]),
        "depth_ratio": ratio(sums["depth_out"], "depth_in"),
        "sure_false_share": ratio(sums["clear_sure_false"], "clear"),
    }


def calibration(sums: Mapping[str, np.ndarray]) -> Table:
    """For each tenth of f_true that holds voxels: their number, mean rating, and true share."""
    held = sums["rated"] > 0
    count = sums["rated"][held]
    return Table(
        {
            "n_voxels": count.astype(int),
            "rated": sums["rated_sum"][held] / count,
            "true": sums["rated_true"][held] / count,
        }
    )


def match_model(result: Any, model_file: files.Location) -> Matched:
    """``match`` against the truth that ``write_model`` left beside a model."""
    model, absorbers = read_truth(model_file)
    if tuple(result.t_obs.shape) != model.shape:
        raise HisaError(f"{model_file}: only the result of the whole model can be scored")
    return match(result, absorbers, sky=Sky(replace(model, pucks=0, filaments=0)))


def score(result: xr.Dataset, model_file: files.Location) -> dict[str, float]:
    """Set a result beside the truth of its model.

    Parameters
    ----------
    result
        The result of a whole model.
    model_file
        The file from ``write_model`` that it was made from.

    Returns
    -------
    The ``SCORES``, by name.

    Examples
    --------
    >>> import hisadask
    >>> hisadask.score(hisadask.run("model.fits", "out"), "model.fits")["f_det"]  # doctest: +SKIP
    """
    return scores(tally(match_model(result, model_file)))


def _channels(result: Any, baseline: Any) -> Iterator[tuple[int, Columns]]:
    wanted = result[["t_obs", "f_true", "label", *(name for name in OBSERVABLES if name != "t_u")]]
    if baseline is not None:
        wanted["held"] = baseline.label.variable
    for channels, slab in slabs_of(wanted):
        for k in range(channels.start, channels.stop):
            yield k, {name: cube[k - channels.start].ravel() for name, cube in slab.items()}
