"""The 4-D histograms of section 3.3.2 over (delta_t, T_U, delta_theta, delta_v), and their smoothing."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hisadask.io.store.reliability import OBSERVABLES, ReliabilityTable
from hisadask.results.parts import slabs_of
from hisadask.results.patches.view import Patch
from hisadask.sampling import FWHM_PER_SIGMA
from hisadask.validation.evaluation.truth import Columns, Matched

WIDTHS, LOWS, COUNTS = (2.5, 2.5, 0.5, 0.5), (-150.0, 0.0, 0.0, 0.0), (60, 100, 160, 48)
"""The paper's bins. A value beyond them goes into the last."""
UNITS = ("K", "K", "arcmin", "km/s")
DRIFTS = ("delta_t", "delta_theta", "delta_v")
LEAST_VOXELS = 10.0
"""A smoothed bin with less weight than this is empty."""
FINE_FWHM, FINE_SHARE, PRIOR_VOXELS = (4.0, 10.0, 0.2, 0.2), 0.06, 20.0
MEANINGS = {
    "n_in": "input voxels",
    "n_in_det": "input voxels that were found",
    "n_out": "found voxels",
    "n_out_true": "found voxels that were put in",
    **{f"sum_drift_{name}": f"sum of out - in of {name}" for name in DRIFTS},
}


def cells_of(columns: Columns) -> np.ndarray:
    """The flat bin of each voxel. Widths often lie on an edge, and then go into the bin above it."""
    bins = (
        np.floor((columns[name] - low) / width + 1e-4).astype(np.int64)
        for name, low, width in zip(OBSERVABLES, LOWS, WIDTHS, strict=True)
    )
    return np.ravel_multi_index(tuple(bins), COUNTS, mode="clip")


def count(matched: Matched) -> dict[str, np.ndarray]:
    """One model's histograms, as the occupied bins and their contents."""
    put_in, detected = matched.put_in, matched.put_in["out_delta_t"] < 0
    inputs = {"n_in": None, "n_in_det": detected}
    inputs |= {f"sum_drift_{name}": (put_in[f"out_{name}"] - put_in[name]) * detected for name in DRIFTS}
    outputs = {"n_out": None, "n_out_true": matched.found["true_delta_t"] < 0}
    sparse = {}
    for side, columns, weights in (("in", put_in, inputs), ("out", matched.found, outputs)):
        sparse[f"cells_{side}"], inverse = np.unique(cells_of(columns), return_inverse=True)
        sparse |= {name: np.bincount(inverse, each).astype(float) for name, each in weights.items()}
    return sparse


def merge(models: Iterable[Any]) -> xr.Dataset:
    """Add up sparse histograms, and keep the box of bins that they occupy."""
    dense, occupied = dict[str, np.ndarray](), []
    for model in models:
        for name in (each for each in MEANINGS if each in model):
            cells = model["cells_out" if name.startswith("n_out") else "cells_in"]
            dense.setdefault(name, np.zeros(COUNTS)).ravel()[cells] += model[name]  # untouched pages take no memory
            if name in ("n_in", "n_out"):
                occupied.append(cells[model[name] != 0])
    held = np.concatenate(occupied)
    box = tuple(
        slice(int(each.min()), int(each.max()) + 1) if len(each) else slice(0, 0)
        for each in np.unravel_index(held, COUNTS)
    )
    centres = {
        name: (name, (low + width * (np.arange(length) + 0.5))[part], {"units": unit})
        for name, low, width, length, unit, part in zip(OBSERVABLES, LOWS, WIDTHS, COUNTS, UNITS, box, strict=True)
    }
    kinds = {name: np.float32 if name.startswith("sum") else np.int64 for name in dense}
    return xr.Dataset(
        {
            name: (OBSERVABLES, each[box].astype(kinds[name]), {"long_name": MEANINGS[name]})
            for name, each in dense.items()
        },
        centres,
    )


def observed_counts(result: Any, chosen: np.ndarray) -> dict[str, np.ndarray]:
    """The sparse histogram of a result's HISA voxels on the ``chosen`` (y, x) sight lines."""
    cells = []
    for _, slab in slabs_of(result[["t_obs", "delta_t", "delta_theta", "delta_v"]]):
        at = np.flatnonzero((slab["delta_t"] < 0) & chosen)
        columns = {name: cube.ravel()[at] for name, cube in slab.items()}
        cells.append(cells_of(columns | {"t_u": columns["t_obs"] - columns["delta_t"]}))
    occupied, voxels = np.unique(np.concatenate(cells), return_counts=True)
    return {"cells_out": occupied, "n_out": voxels}


def patch_counts(patch: Patch) -> dict[str, np.ndarray]:
    """The sparse histogram of the voxels of one patch that the catalogue counts."""
    columns = patch.catalogued("t_obs", "delta_t", "delta_theta", "delta_v").values
    occupied, voxels = np.unique(cells_of(columns | {"t_u": columns["t_obs"] - columns["delta_t"]}), return_counts=True)
    return {"cells_out": occupied, "n_out": voxels}


def smooth(
    histogram: xr.DataArray, least: Sequence[float], at: Sequence[np.ndarray] | None = None, share: float = 0.5
) -> np.ndarray:
    """Gaussian sums, of peak 1, at the bins or ``at`` other places.

    The FWHM are a ``share`` (the paper's is half) of |delta_t|, |T_U - 70 K|, delta_theta and delta_v,
    but at least ``least``.
    """
    values = histogram.values.astype(np.float32)
    for axis, name in enumerate(OBSERVABLES):
        centres = histogram[name].values
        places = centres if at is None else at[axis]
        sigma = np.maximum(share * abs(places - 70 * (name == "t_u")), least[axis]) / FWHM_PER_SIGMA
        offset = (centres - places[:, None]) / sigma[:, None]
        values = np.tensordot(values, (np.exp(-0.5 * offset**2) * (abs(offset) < 4)).astype(np.float32), (0, 1))
    return values


def with_measures(histograms: xr.Dataset, least: Sequence[float]) -> xr.Dataset:
    """Add f_det, f_true and the four drifts: ratios of the smoothed histograms, NaN where those are empty."""
    ratios = {"f_det": ("n_in_det", "n_in"), "f_true": ("n_out_true", "n_out")}
    ratios |= {f"drift_{name}": (f"sum_drift_{name}", "n_in_det") for name in DRIFTS}
    smoothed = {name: smooth(histograms[name], least) for name in MEANINGS}
    out = histograms.assign(
        {name: (OBSERVABLES, _ratio(smoothed[part], smoothed[whole])) for name, (part, whole) in ratios.items()}
    )
    return out.assign(drift_t_u=-out.drift_delta_t)


def reliability_table(
    histograms: xr.Dataset, least: Sequence[float], name: str, provenance: dict[str, Any]
) -> ReliabilityTable:
    """f_true for rating voxels.

    The paper's smoothing blurs the steep rise of f_true with width, and rates middling voxels up to
    0.2 too low. So each node takes a much narrower smoothing, and falls back on the paper's only as far
    as that holds few voxels.
    """
    fine = [max(width, each / 6) for width, each in zip(FINE_FWHM, least, strict=True)]
    depth, above, angle, line = map(_nodes, (150, 180, 80, 24), (2.5, 5.0, *WIDTHS[2:]))
    axes = -depth[::-1], 70 + np.concatenate([-above[above < 90][:0:-1], above]), angle, line
    broad = _ratio(smooth(histograms.n_out_true, least, axes), smooth(histograms.n_out, least, axes))
    true, found = (smooth(histograms[each], fine, axes, FINE_SHARE) for each in ("n_out_true", "n_out"))
    f_true = (true + PRIOR_VOXELS * broad) / (found + PRIOR_VOXELS)
    f_true[smooth(histograms.n_out, least, axes, share=0.25) < 1] = np.nan  # wide smoothing reaches far past the data
    f_true[:, axes[1] < provenance["config"]["extraction.t_crit_k"] - least[1]] = np.nan
    return ReliabilityTable(name, axes, np.clip(f_true, 0, 1).round(4), provenance)


def _nodes(top: float, step: float) -> np.ndarray:
    """0, the middles of the first bins, and then steps of a sixth."""
    nodes = [0.0, step / 2]
    while nodes[-1] < top:
        nodes.append(nodes[-1] + max(step, nodes[-1] / 6))
    return np.array(nodes)


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.where(whole >= LEAST_VOXELS, whole, np.float32("nan"))
