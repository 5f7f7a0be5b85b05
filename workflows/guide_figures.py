"""Draw the figures of docs/guide.md, from the folder that hisadask demo wrote."""

import shutil
import sys
from pathlib import Path

import numpy as np
from scipy import ndimage

import hisadask

FIGURES = Path(__file__).parents[1] / "docs/figures"

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    paper, deep = (hisadask.open_result(folder / name) for name in ("demo.zarr", "deep/demo.zarr"))
    reliable = deep.hisa.select(min_p_real=0.9)
    catalog = reliable.hisa.catalog()
    strongest, in_paper = (rows[np.argmin(rows["integrated_absorption"])] for rows in (catalog, paper.hisa.catalog()))

    glow = ndimage.gaussian_filter(3.0 * (deep.delta_t.values < -20), (1, 3, 3))
    co = deep.t_obs.copy(data=glow + np.random.default_rng(0).normal(0, 0.1, glow.shape)).assign_attrs(stem="model CO")
    figures = {
        "absorption": reliable.hisa.plot.absorption(),
        "census": reliable.hisa.plot.census(hisadask.gas_properties(catalog, distance="kinematic")),
        "feature": reliable.hisa.plot.feature(strongest["label"], co=co),
        "why": paper.hisa.plot.why(in_paper["glon"], in_paper["glat"], in_paper["velocity"]),
    }
    for name, figure in figures.items():
        figure.savefig(FIGURES / f"{name}.png", dpi=85)
    shutil.copy(folder / "demo.png", FIGURES)
