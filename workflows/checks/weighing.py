"""Whole masses, and near-or-far verdicts, beside the whole truth of skies with soft-edged and GRS-sized clouds.

Half of the clouds have gas in front, with p from 0.6. Each is given its true T_s and p. A cloud that was not detected
counts as wrong. The far clouds are the same list on the same sky without its clouds, where they absorb nothing.
Models and results are kept in SCRATCH, so a second call only measures.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from astropy.table import Table, vstack

import hisadask
from hisadask import Model, Sampling
from hisadask.measurement.outlines import Outline
from hisadask.validation.skies.cloud_population import LIKE_THE_GRS
from hisadask.validation.skies.model_files import clouds_path, model_header
from hisadask.validation.skies.sky import Sky

SKY = Model(shape=(64, 256, 256), sampling=Sampling(pixel_y_arcmin=0.5, pixel_x_arcmin=0.5))
INNER, DISTANCE = (30.0, 0.0, 50.0), "1 kpc"
GRS_SIZED = replace(LIKE_THE_GRS, p=(0.6, 1.0))
SOFT_EDGED = replace(GRS_SIZED, size_arcmin=(4.0, 10.0), fwhm_kms=(1.5, 5.0), peaked=False, filling=0.1)
PLACE = ["name", "glon", "glat", "velocity"]
SIZES = ["major_arcmin", "minor_arcmin", "angle_deg", "width_kms"]
MATCHED_RADII = 3.0


def families(data: Path | None) -> dict[str, Model]:
    """That of real profiles needs the folder that holds them."""
    models = {
        "4-10', `thick`": replace(SKY.of_kind("thick"), clouds=SOFT_EDGED),
        "GRS, `thick`": replace(SKY.of_kind("thick"), clouds=GRS_SIZED),
        "GRS, `physical`": replace(SKY.of_kind("physical+null"), clouds=GRS_SIZED),
    }
    if data:
        profiles = f"{data}/cgps_lv_slice.csv"
        models["GRS, `slice`"] = replace(SKY.of_kind("synthesis+null"), profiles=profiles, clouds=GRS_SIZED)
    return models


def searched(path: Path, model: Model) -> xr.Dataset:
    """A model in the inner Galaxy, by the deep method."""
    if not path.exists():
        hisadask.write_model(path, model, header=model_header(model, INNER), overwrite=True)
    return hisadask.run(path, path.parent / "deep", config={"method": "deep"}, workers=1, progress=False)


def truth_of(path: Path, model: Model) -> Table:
    """With the p of the paper's equation, which has no term for the opacity of the gas in front."""
    truth = Table.read(clouds_path(path))
    truth["is_bare"], truth["t_c"] = truth["p"] == 1, 0.0
    truth["p"] += (1 - truth["p"]) * truth["t_spin"] / Sky(model).warm_spin_k
    return truth


def weighed(result: xr.Dataset, truth: Table) -> Table:
    """For each true cloud, what ``measure`` gives, and the sums of the reliable rows that lie on it.

    ``stray_mass`` adds up to the whole mass of the rows that lie on none.
    """
    gas = {name: truth[name].data for name in ("t_spin", "p", "t_c")}
    listed = hisadask.measure(result, truth[PLACE + SIZES], distance=DISTANCE, workers=1, progress=False, **gas)
    table = Table({"truth": truth["mass_at_1_kpc"].data, "listed": listed["whole_mass"].data})
    table["listed_error"] = listed["whole_mass_error"].data

    rows = result.hisa.clouds().hisa.select(min_p_real=0.9, min_voxels=100).hisa.catalog()
    radii = np.array([_radii_from(cloud, rows) for cloud in truth])
    nearest, is_on_it = radii.argmin(axis=0), radii.min(axis=0) < MATCHED_RADII
    found = hisadask.gas_properties(rows, distance=DISTANCE, **{name: values[nearest] for name, values in gas.items()})
    for name in ("mass", "whole_mass", "whole_mass_error"):
        table[name] = np.bincount(nearest[is_on_it], np.nan_to_num(found[name].data[is_on_it]), len(truth))
    table["stray_mass"] = np.nansum(found["whole_mass"].data[~is_on_it]) / len(truth)
    return table


def _radii_from(cloud: Table, rows: Table) -> np.ndarray:
    """How far rows lie from a cloud, in halves of its FWHMs on the sky and in velocity."""
    outline = Outline(cloud["major_arcmin"], cloud["minor_arcmin"], cloud["angle_deg"])
    on_sky = outline.elliptical_radii(
        60 * (rows["glat"].data - cloud["glat"]), 60 * (rows["glon"].data - cloud["glon"])
    )
    return np.hypot(on_sky, 2 * (rows["velocity"].data - cloud["velocity"]) / cloud["width_kms"])


def probed(result: xr.Dataset, truth: Table, is_near: bool | np.ndarray) -> Table:
    """Each cloud twice: with its size and width, and without."""
    tables = []
    for has_size in (True, False):
        probes = hisadask.probe(result, truth[PLACE + SIZES if has_size else PLACE], workers=1, progress=False)
        table = Table({"verdict": probes["verdict"].data, "p_near": probes["p_near"].data})
        table["has_size"], table["is_near"], table["is_bare"] = has_size, is_near, truth["is_bare"].data
        tables.append(table)
    return vstack(tables)


def figures_of(masses: Table, probes: Table) -> dict[str, str]:
    """The cells of the manual's table."""
    truth, is_found = masses["truth"].data, masses["whole_mass"].data > 0
    whole = masses["whole_mass"].sum() + masses["stray_mass"].sum()
    off = {name: abs(masses[name].data - truth) for name in ("listed", "whole_mass")}
    is_wrong = probes["verdict"] == np.where(probes["is_near"], "far", "near")
    is_decided = probes["verdict"] != "undecided"
    shares = {
        "Listed clouds within 30%": off["listed"] < 0.3 * truth,
        "Truth within the error, listed": (off["listed"] < masses["listed_error"])[np.isfinite(off["listed"])],
        "Truth within the error, found blind": (off["whole_mass"] < masses["whole_mass_error"])[is_found],
        "Wrong verdicts, with sizes": is_wrong[probes["has_size"]],
        "Wrong verdicts, without": is_wrong[~probes["has_size"]],
        "Decided, with sizes and p = 1": is_decided[probes["has_size"] & probes["is_bare"]],
        "Decided, without sizes": is_decided[~probes["has_size"]],
        "Near, of those with `p_near` over 0.9": probes["is_near"][probes["p_near"] > 0.9],
    }
    return {
        "Clouds; found blind": f"{len(truth)}; {is_found.sum()}",
        "Sum of `mass` over the true sum": f"{masses['mass'].sum() / truth.sum():.2f}",
        "Sum of `whole_mass` over the true sum": f"{whole / truth.sum():.2f}",
        "The same, of the clouds that were found": f"{masses['whole_mass'].sum() / truth[is_found].sum():.2f}",
    } | {name: f"{np.mean(values):.{'Wrong' in name:d}%}" if len(values) else "" for name, values in shares.items()}


def report(figures: dict[str, dict[str, str]]) -> None:
    """Print Markdown, with a column for each family."""
    print("| |", " | ".join(figures), "|\n" + "|---" * (len(figures) + 1) + "|")
    for name in next(iter(figures.values())):
        print(f"| {name} |", " | ".join(cells[name] for cells in figures.values()), "|")


def score(scratch: Path, stem: str, models: list[Model]) -> dict[str, str]:
    """One family."""
    masses, probes = [], []
    for model in models:
        path = scratch / f"{stem}-{model.seed}.fits"
        result, empty = searched(path, model), searched(path.with_stem(f"{path.stem}-far"), replace(model, clouds=None))
        truth = truth_of(path, model)
        masses.append(weighed(result, truth))
        probes += [probed(result, truth, is_near=True), probed(empty, truth, is_near=False)]
    return figures_of(vstack(masses), vstack(probes))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--data", type=Path, help="the folder of real profiles")
    parser.add_argument("--models", type=int, default=6, help="of each family")
    parser.add_argument("--seed", type=int, default=90_000)
    given = parser.parse_args()
    warnings.simplefilter("ignore", hisadask.HisaWarning)
    seeds = range(given.seed, given.seed + given.models)
    report(
        {
            name: score(given.scratch, f"family{number}", [replace(model, seed=seed) for seed in seeds])
            for number, (name, model) in enumerate(families(given.data).items())
        }
    )
