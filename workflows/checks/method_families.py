"""The test skies on which the two methods are compared, and what is counted on each."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy import ndimage

from hisadask import Absorber, Config, Model, Sampling
from hisadask.sampling import FWHM_PER_SIGMA
from hisadask.validation.evaluation import truth
from hisadask.validation.evaluation.trials import search_model
from hisadask.validation.skies.model_files import model_header
from hisadask.validation.skies.sky import Sky
from workflows.checks.known_skies import KnownSky

METHODS = {"paper": Config(), "deep": Config(method="deep")}
SHAPE, GRID_SHAPE = (96, 256, 256), (56, 256, 256)
DIAMETERS_ARCMIN, WIDTHS_KMS = (1.5, 2.5, 5, 10, 14), (0.8, 2, 4, 6, 8)
Counts = dict[str, np.ndarray]


def families(data: Path | None) -> dict[str, Callable[[int], Model]]:
    """Each family's model for a seed. Those from real profiles need the folder that holds them."""

    def of_kind(kind: str, **changes: object) -> Callable[[int], Model]:
        return lambda seed: replace(Model(seed, SHAPE).of_kind(kind), **changes)  # type: ignore[arg-type]

    made = {kind: of_kind(kind) for kind in ("physical", "physical+null", "fluid", "cloudlets")}
    made["physical, bright"] = of_kind("physical", median_k=95.0)
    made |= {kind: of_kind(kind, median_k=85.0) for kind in ("cgps+turbulent", "cgps+turbulent+null", "paper", "null")}
    made["isolated pucks, flat"] = lambda seed: replace(puck_grid(seed), median_k=100.0)
    made["isolated pucks, peak"] = lambda seed: puck_grid(seed).of_kind("peak")
    for name, file in (("slice", "cgps_lv_slice.csv"), ("Arecibo", "arecibo_spectra.csv")) if data else ():
        for kind in ("pucks", "null"):
            made[f"{name}+{kind}"] = of_kind(f"synthesis+{kind}", profiles=f"{data}/{file}", shape=GRID_SHAPE)
    return made


def puck_grid(seed: int) -> Model:
    """Sixteen pucks of 25-40 K, 19' apart: one from each bin of diameter and of line width."""
    rng, pucks = np.random.default_rng((seed, 5)), []
    for row, diameters in enumerate(pairwise(DIAMETERS_ARCMIN)):
        for column, widths in enumerate(pairwise(WIDTHS_KMS)):
            k = GRID_SHAPE[0] // 2 + rng.uniform(-2, 2)
            y, x = 64 * np.array([row, column]) + rng.uniform(30, 34, 2)
            pucks.append(Absorber(k, y, x, rng.uniform(*diameters), rng.uniform(*widths), rng.uniform(25, 40)))
    return Model(seed, GRID_SHAPE, pucks=0, planted=tuple(pucks)).of_kind("synthesis")


def count(sky: KnownSky, method: str) -> Counts:
    """A method's tallies on one model.

    ``by_puck`` is (4, puck): deep voxels, those found, and both integrals. ``false_features`` holds how many there
    are, and how many the summary expects, with the two ends of its range.
    """
    result = sky.result(method, METHODS[method])
    matched, summary = sky.matched(result), result.hisa.summary
    put_in, found = matched.put_in, matched.found
    deep = put_in["is_clear"] & (put_in["delta_t"] <= -20)
    summed = deep, deep & (put_in["out_delta_t"] < 0), put_in["delta_t"], put_in["out_delta_t"]
    by_puck = [np.bincount(put_in["absorber"], each, 17)[1:17] for each in summed]

    false = np.sum(np.bincount(found["label"], found["true_delta_t"] < 0) < np.bincount(found["label"]) / 2)
    false_features = [false, summary["expected_false_features"], *summary["expected_false_range"]]
    return truth.tally(matched) | {"by_puck": np.array(by_puck), "false_features": np.array(false_features)}


def real_dips(data: Path) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray, float]]:
    """Real spectra: velocities, the spectrum as observed and with its dip filled in, and the dip's velocity."""
    table = Table.read(data / "L1544_fig2.csv")
    velocity, observed = np.asarray(table["velocity (km/s)"]), np.asarray(table["I_data (K)"])
    dips = {"L1544": (velocity, observed, observed + abs(np.asarray(table["HINSA_I (K)"])), 6.92)}

    table = Table.read(data / "arecibo_spectra.csv")
    for name, centre_kms in (("4C+10.20", 3.7), ("4C+01.19", 17.9)):
        velocity, observed = (np.asarray(table[table["source"] == name][key]) for key in ("velocity_kms", "t_b_k"))
        sides = (
            np.flatnonzero((side * (velocity - centre_kms) > 0) & (abs(velocity - centre_kms) < 3.5))
            for side in (-1, 1)
        )
        shoulders = [side[observed[side].argmax()] for side in sides]
        bridge = np.interp(velocity, velocity[shoulders], observed[shoulders], 0, 0)
        dips[name] = velocity, observed, np.maximum(observed, bridge), centre_kms
    return dips


def found_share_of_dip(dip: tuple[np.ndarray, np.ndarray, np.ndarray, float], as_cloud: bool, config: Config) -> float:
    """Make a cube of one spectrum, with its dip in a cloud 8' across or all over the map, and search it."""
    velocity, observed, filled, centre_kms = dip
    model = Model(7, (48, 128, 128), pucks=0, median_k=1e-6).of_kind("synthesis")
    fine = centre_kms - (np.arange(48 * 8) / 8 - 24) * Sampling().channel_kms
    order = np.argsort(velocity)
    with_dip, without = (
        ndimage.gaussian_filter1d(np.interp(fine, velocity[order], each[order]), 8 / FWHM_PER_SIGMA)[::8, None, None]
        for each in (observed, filled)
    )
    inside = np.hypot(*np.indices((128, 128)) - 64) < (13 if as_cloud else 999)
    cube = without + (with_dip - without) * ndimage.gaussian_filter(1.0 * inside, 1.4)
    header = model_header(model)
    del header["BSCALE"], header["BZERO"], header["BLANK"]
    with tempfile.TemporaryDirectory() as folder:
        fits.writeto(
            path := Path(folder, "dip.fits"), (cube + Sky(model).cubes().t_obs * (1 + cube / 105))[None], header
        )
        return float((search_model(path, config).label.values[24] > 0)[inside].mean())
