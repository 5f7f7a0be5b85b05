"""The table's lines and columns beside the truth of whole skies, for the reliable clouds of both methods.

A cloud's true line is that of the model's own delta_t on the deeper half of the cloud's sight lines:

- its depth is the mean true depth in each sight line's deepest channel;
- its width is the full width at half depth of the mean true spectrum, with each sight line centred as in the table;
- its velocity is the mean over all the cloud's sight lines, weighted by the true depth within that width to each side;
- its column is that of all the cold gas which absorbs within the same reach.

Models and results are kept in SCRATCH, so a second call only measures.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from astropy.io import fits
from astropy.table import Row, Table, vstack
from scipy import ndimage

import hisadask
from hisadask import Model
from hisadask.measurement.lines import FAULTS
from hisadask.science.gas import COLUMN_PER_K_KMS
from hisadask.validation.skies.model_files import truth_path
from hisadask.validation.skies.sky import Sky

SHAPE, REACH_CHANNELS, LEAST_VOXELS = (96, 256, 256), 14, 500
DISTANCE_PC, T_SPIN_K = 2000.0, 40.0


class Truth(NamedTuple):
    """Cubes of a model: the depth of its absorption, and T_s tau of the gas that absorbs, if that is known."""

    depth_k: np.ndarray
    absorbing_k: np.ndarray | None


def families(data: Path | None) -> dict[str, Model]:
    """Those from real profiles need the folder that holds them."""
    models = {kind: Model(0, SHAPE).of_kind(kind) for kind in ("physical", "fluid")}
    for name, file in (("Arecibo", "arecibo_spectra.csv"), ("slice", "cgps_lv_slice.csv")) if data else ():
        models[name] = Model(0, SHAPE, profiles=f"{data}/{file}").of_kind("synthesis+pucks")
    return models


def true_line(depth_k: np.ndarray, truth: Truth, box: tuple[slice, ...], velocity: np.ndarray) -> dict[str, float]:
    """Of the cloud that has ``depth_k`` in a box, and 0 elsewhere there."""
    y, x = np.nonzero(depth_k.any(axis=0))
    spectra, y, x = depth_k[:, y, x], y + box[1].start, x + box[2].start
    is_deeper = spectra.max(axis=0) >= np.median(spectra.max(axis=0))
    depth = truth.depth_k[spectra.argmax(axis=0) + box[0].start, y, x][is_deeper].mean()

    centre = np.rint(np.r_[box[0]] @ spectra / spectra.sum(axis=0)).astype(int)
    offsets = np.arange(-REACH_CHANNELS, REACH_CHANNELS + 1)
    channels = (centre + offsets[:, None]).clip(0, len(velocity) - 1)
    width = _half_width(offsets, truth.depth_k[channels, y, x][:, is_deeper].mean(axis=1))
    near, channel_kms = channels[abs(offsets) <= max(1.0, np.nan_to_num(width))], abs(velocity[1] - velocity[0])
    weights = truth.depth_k[near, y, x]
    line = {"depth": -depth, "fwhm": width * channel_kms, "column": np.nan}
    line["velocity"] = np.average(velocity[near], weights=weights) if weights.any() else np.nan
    if truth.absorbing_k is not None:
        line["column"] = COLUMN_PER_K_KMS * channel_kms * truth.absorbing_k[near, y, x].sum(axis=0)[is_deeper].mean()
    return line


def scored(result: xr.Dataset, truth: Truth) -> Table:
    """The reliable clouds of a result, with their gas by both assumptions and with their truth."""
    clouds = result.hisa.clouds().hisa.select(min_p_real=0.9, min_voxels=LEAST_VOXELS)
    table = hisadask.gas_properties(clouds.hisa.catalog(), distance_pc=DISTANCE_PC)
    assumed = hisadask.gas_properties(clouds.hisa.catalog(), t_spin=T_SPIN_K)
    for end in ("min", "max"):
        table[f"assumed_column_{end}"] = assumed[f"column_density_{end}"]
    label, depth_k = clouds.label.values, -clouds.delta_t.values
    boxes = ndimage.find_objects(label)

    def line_of(row: Row) -> dict[str, float]:
        box = boxes[row["label"] - 1]
        return true_line(np.where(label[box] == row["label"], depth_k[box], 0), truth, box, result.velocity.values)

    lines = [line_of(row) for row in table]
    for name in ("depth", "fwhm", "velocity", "column"):
        table[f"true_{name}"] = np.array([line[name] for line in lines], float)
    return Table(table, meta={})


def measure(scratch: Path, family: str, model: Model, methods: list[str]) -> list[Table]:
    """Each method's rows on one model."""
    path = scratch / f"{family}-{model.seed}.fits"
    if not path.exists():
        hisadask.write_model(path, model, overwrite=True)
    truth, tables = (
        Truth(-fits.getdata(truth_path(path))[0].astype(np.float32), Sky(replace(model, fluid=False)).absorbing_k()),
        [],
    )
    for method in methods:
        rows = scored(hisadask.run(path, scratch / method, config={"method": method}, progress=False), truth)
        rows["family"], rows["method"] = np.full(len(rows), family), np.full(len(rows), method)
        rows["seed"] = np.full(len(rows), model.seed)
        tables.append(rows)
    return tables


def shares(rows: Table) -> dict[str, float]:
    """The figures of the manual. A cloud with no true absorption counts as wrong."""
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = {name: rows[f"line_{name}"].data / rows[f"true_{name}"].data for name in ("depth", "fwhm")}
        is_near = [abs(np.log2(ratio)) < 1 for ratio in ratios.values()]
    is_flagged = np.array([any(fault in words for fault in FAULTS) for words in rows["flags"].tolist()])
    figures = {f"{name} within 25%": np.mean(abs(ratio - 1) <= 0.25) for name, ratio in ratios.items()}
    figures |= {f"median {name} ratio": np.nanmedian(ratio) for name, ratio in ratios.items()}
    figures |= {"flagged": is_flagged.mean(), "off by 2, unflagged": np.mean(~np.all(is_near, axis=0) & ~is_flagged)}
    for name, column in (("depth", "line_depth"), ("fwhm", "line_fwhm"), ("velocity", "velocity")):
        figures[f"{name} within its error"] = np.mean(
            abs(rows[column] - rows[f"true_{name}"].data).data <= rows[f"{column}_error"].data
        )
    for name, prefix in (("pressure", "column_density"), ("t_spin", "assumed_column")):
        known = rows[np.isfinite(rows["true_column"].data + rows[f"{prefix}_min"].data)]
        is_inside = (known[f"{prefix}_min"].data <= known["true_column"].data) & (
            known["true_column"].data <= known[f"{prefix}_max"].data
        )
        figures[f"column in range, by {name}"] = is_inside.mean() if len(known) else np.nan
    return figures


def report(table: Table) -> None:
    """Print Markdown, with a column for each family and method."""
    groups = table.group_by(["family", "method"]).groups
    figures = [shares(rows) for rows in groups]
    print("| |", " | ".join(f"{rows['family'][0]}, {rows['method'][0]} ({len(rows)})" for rows in groups), "|")
    print("|---" * (len(groups) + 1) + "|")
    for name in figures[0]:
        form = "{:.2f}" if "ratio" in name else "{:.0%}"
        print(f"| {name} |", " | ".join(form.format(of[name]) if np.isfinite(of[name]) else "" for of in figures), "|")


def _half_width(offsets: np.ndarray, spectrum: np.ndarray) -> float:
    """In channels, round the deepest place within two channels of the middle."""
    fine = np.linspace(offsets[0], offsets[-1], 20 * len(offsets))
    depth = np.interp(fine, offsets, spectrum)
    peak = np.argmax(np.where(abs(fine) <= 2, depth, -1))
    is_outside = np.append(depth < depth[peak] / 2, True)
    is_outside[0] = is_outside[-2] = True
    return (
        fine[peak + is_outside[peak:].argmax()] - fine[peak - is_outside[peak::-1].argmax()]
        if depth[peak] > 0
        else np.nan
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--data", type=Path, help="the folder of real profiles")
    parser.add_argument("--models", type=int, default=6, help="of each family")
    parser.add_argument("--seed", type=int, default=60_000)
    parser.add_argument("--families", nargs="+", help="some of physical, fluid, Arecibo and slice")
    parser.add_argument("--methods", nargs="+", default=["paper", "deep"])
    given = parser.parse_args()
    warnings.simplefilter("ignore", hisadask.HisaWarning)
    chosen = {name: model for name, model in families(given.data).items() if name in (given.families or [name])}
    tables = [
        rows
        for family, model in chosen.items()
        for seed in range(given.seed, given.seed + given.models)
        for rows in measure(given.scratch, family, replace(model, seed=seed), given.methods)
        if len(rows)
    ]
    vstack(tables).write(given.scratch / "clouds.ecsv", overwrite=True)
    report(vstack(tables))
