"""Clouds of known gas: how well T_s and tau are recovered, and how often each error covers the truth."""

import argparse
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from astropy.table import Table, vstack
from scipy import ndimage

import hisadask
from hisadask import Config, Model
from hisadask.io.reading.grid import Grid
from hisadask.measurement.lines import GAUSSIAN_AREA
from hisadask.results.catalog import catalog_of
from hisadask.sampling import FWHM_PER_SIGMA, Sampling
from hisadask.science.gas import CMB_K, COLUMN_PER_K_KMS, HYDROGEN_MSUN, PC_CM
from hisadask.validation.evaluation.trials import search_model
from hisadask.validation.skies.model_files import model_header
from hisadask.validation.skies.sky import Sky

SHAPE, CELL, FINE, PRESSURE, LARGE_ARCMIN = (48, 256, 256), 64, 8, 4000.0, 6.0
DISTANCE_PC = 2000.0
SCORED = (
    "glat",
    "velocity",
    "integrated_absorption",
    "line_depth",
    "line_fwhm",
    "t_spin",
    "tau",
    "assumed_tau",
    "assumed_mass",
)
"""The last two are at the true spin temperature, and the two before them at the true path length."""


class Cloud(NamedTuple):
    """A uniform disk with a Gaussian line of optical depth."""

    channel: float
    y: float
    x: float
    diameter_arcmin: float
    fwhm_kms: float
    t_spin: float
    tau: float

    @property
    def path_length_pc(self) -> float:
        """Its depth, at the usual pressure."""
        return self.column * self.t_spin / PRESSURE / PC_CM

    @property
    def column(self) -> float:
        """In cm-2."""
        return COLUMN_PER_K_KMS * self.tau * self.t_spin * GAUSSIAN_AREA * self.fwhm_kms

    @property
    def mass(self) -> float:
        """In solar masses, at ``DISTANCE_PC``."""
        radius_cm = DISTANCE_PC * np.radians(self.diameter_arcmin / 120) * PC_CM
        return HYDROGEN_MSUN * self.column * np.pi * radius_cm**2

    def covered(self, sampling: Sampling) -> np.ndarray:
        """1 - exp(-tau), averaged over each channel."""
        offset_kms = ((np.arange(SHAPE[0] * FINE) + 0.5) / FINE - 0.5 - self.channel) * sampling.channel_kms
        tau = self.tau * np.exp(-0.5 * (offset_kms * FWHM_PER_SIGMA / self.fwhm_kms) ** 2)
        return -np.expm1(-tau).reshape(-1, FINE).mean(axis=1)


def measure(seed: int, methods: list[str]) -> Table:
    """Sixteen clouds before a smooth model sky with the CGPS's noise: what each method measured, and the truth."""
    rng, model = np.random.default_rng((seed, 6)), Model(seed, SHAPE, pucks=0, median_k=105.0).of_kind("synthesis")
    sky, sampling, (y, x) = Sky(model), model.sampling, np.indices(SHAPE[1:])
    cube, t_u = sky.cubes().t_obs, np.array([sky.background(k) for k in range(SHAPE[0])])
    clouds, truths = [], []
    for corner in np.ndindex(4, 4):
        place = rng.uniform(20, 28), *(CELL * np.array(corner) + rng.uniform(30, 34, 2))
        cloud = Cloud(*place, *rng.uniform((2.5, 1.8, 30, 0.5), (12, 3.5, 55, 2)))
        disk = np.hypot(y - cloud.y, x - cloud.x) * sampling.pixel_x_arcmin < cloud.diameter_arcmin / 2
        dip = (cloud.t_spin - CMB_K - t_u) * cloud.covered(sampling)[:, None, None] * disk
        box = np.s_[:, *(slice(CELL * each, CELL * (each + 1)) for each in corner)]
        cube[box] += ndimage.gaussian_filter(dip[box], (0, *np.divide(sampling.pixels(1.0), FWHM_PER_SIGMA)))
        clouds.append(cloud)
        truths.append(dip.sum() * sampling.channel_kms * sampling.pixel_x_arcmin**2)

    header, tables = model_header(model), []
    del header["BSCALE"], header["BZERO"], header["BLANK"]
    with tempfile.TemporaryDirectory() as folder:
        fits.writeto(path := Path(folder, "clouds.fits"), cube[None], header)
        for method in methods:
            result = search_model(path, Config().updated({"method": method, "rating.source": "none"}))
            labels, catalog, grid = result.label.values, catalog_of(result), Grid.of_dataset(result)
            for cloud, integral in zip(clouds, truths, strict=True):
                if label := labels[round(cloud.channel), round(cloud.y), round(cloud.x)]:
                    row = hisadask.gas_properties(
                        catalog[catalog["label"] == label], path_length_pc=cloud.path_length_pc
                    )
                    assumed = hisadask.gas_properties(
                        catalog[catalog["label"] == label], distance_pc=DISTANCE_PC, t_spin=cloud.t_spin
                    )
                    for name in ("tau", "tau_error", "mass", "mass_error"):
                        row[f"assumed_{name}"] = assumed[name]
                    row["method"], row["diameter"] = [method], [cloud.diameter_arcmin]
                    true = {"t_spin": cloud.t_spin, "tau": cloud.tau, "integrated_absorption": integral}
                    true |= {"assumed_tau": cloud.tau, "assumed_mass": cloud.mass}
                    true["velocity"] = np.interp(cloud.channel, np.arange(SHAPE[0]), grid.velocity)
                    true["glat"] = float(grid.sky.galactic(cloud.y, cloud.x)[1])
                    true |= _true_line(cloud, sampling, t_u[round(cloud.channel), round(cloud.y), round(cloud.x)])
                    true["line_depth"] *= row["line_dilution"][0]
                    row.update({f"true_{name}": [value] for name, value in true.items()})
                    tables.append(Table(row, meta={}))
    return vstack(tables, metadata_conflicts="silent")


def _true_line(cloud: Cloud, sampling: Sampling, t_u: float) -> dict[str, float]:
    """The Gaussian that best fits the line as observed, without noise."""
    from scipy.optimize import curve_fit

    def gaussian(channel: np.ndarray, height: float, fwhm_kms: float) -> np.ndarray:
        return height * 0.5 ** ((2 * (channel - cloud.channel) * sampling.channel_kms / fwhm_kms) ** 2)

    height, fwhm_kms = curve_fit(gaussian, np.arange(SHAPE[0]), cloud.covered(sampling), (0.5, cloud.fwhm_kms))[0]
    return {"line_depth": height * (cloud.t_spin - CMB_K - t_u), "line_fwhm": fwhm_kms}


def report(table: Table) -> None:
    """Print Markdown: for each method and quantity, the bias, the scatter and the coverage."""
    table["glat_error"] = table["position_error"] / 60
    print("| Method | Quantity | Median bias | Within its error | Within 15% | From 6' |\n" + "|---" * 6 + "|")
    for rows in table.group_by("method").groups:
        for name in SCORED:
            miss = rows[name].data - rows[f"true_{name}"].data
            share, is_place = miss / rows[f"true_{name}"].data, name in ("glat", "velocity")
            cells = [f"{rows['method'][0]} ({len(rows)})", name, "" if is_place else f"{np.nanmedian(share):+.0%}"]
            cells.append(f"{np.mean(abs(miss) <= rows[f'{name}_error'].data):.0%}")
            for some in (share, share[rows["diameter"] >= LARGE_ARCMIN]):
                cells.append("" if is_place else f"{np.mean(abs(some) <= 0.15):.0%}")
            print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=8)
    parser.add_argument("--seed", type=int, default=50_000)
    parser.add_argument("--methods", nargs="+", default=["paper", "deep"])
    parser.add_argument("--save", type=Path, help="write every cloud's row as ECSV")
    given = parser.parse_args()
    clouds = vstack(
        [measure(given.seed + model, given.methods) for model in range(given.models)], metadata_conflicts="silent"
    )
    if given.save:
        clouds.write(given.save, overwrite=True)
    report(clouds)
