"""Check that this checkout finds the same bits as another commit, on small cubes of many forms."""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from astropy.io import fits

import hisadask
from hisadask import Absorber, Model, Sampling
from workflows.speed.bench import ROOT, checked_out

RUN = """
import json, sys, hisadask
for source, output, config, tile in json.loads(sys.argv[1]):
    hisadask.run(source, output, config=config, tile=tile, overwrite=True, progress=False)
"""
BASE = Model(5, (61, 110, 131), median_k=95)
HARD = BASE.of_kind("cgps+turbulent+pucks")
MODELS = {
    "hard": HARD,
    "physical": BASE.of_kind("physical"),
    "weighted": BASE.of_kind("cgps+weighted"),
    "sampled": replace(HARD, shape=(24, 401, 450)),
    "narrow": replace(HARD, shape=(50, 150, 32)),
    "coarse": replace(HARD, pucks=0, planted=(Absorber(35, 50, 60, 12, 4, 45),), sampling=Sampling(1.0, 0.8, 1.6, 3.0)),
    "fine": replace(HARD, pucks=0, planted=(Absorber(35, 50, 60, 4, 2, 35),), sampling=Sampling(0.12, 0.15, 0.25, 0.6)),
}
SETTINGS: list[dict[str, Any]] = [
    {"method": "deep"},
    {"spectral.noise_rule": "paper", "passes": 4},
    {"spectral.noise_fwhm_channels": 1.6, "spectral.smooth_fwhm_arcmin": 0, "spatial.smooth_fwhm_arcmin": 6},
    {"spatial.peak_rank": 300, "spatial.max_iterations": 30, "spectral.max_iterations": 35},
    {"spatial.clean_fwhm_arcmin": 3.0, "spatial.box_arcmin": 0.3, "spatial.noise_scale": 0.7},
    {"spectral.clean_fwhm_kms": 30, "spectral.stop_fraction": 0.1},
    {"spatial.stop_fraction": 0.2, "spatial.gain": 1, "spectral.clip": 0.1, "spectral.box_arcmin": 6},
]


def spoiled(path: Path, copy: Path) -> Path:
    """The cube as float32, with blanks of every kind, and each axis reversed."""
    data, header = fits.getdata(path, header=True)
    cube = data.reshape(data.shape[-3:]).astype(np.float32)
    cube[np.random.default_rng(0).uniform(size=cube.shape) < 0.003] = np.nan
    cube[:2] = cube[30] = cube[35, :40] = cube[:, -17:, :50] = np.nan
    for axis, length in enumerate(cube.shape[::-1], 1):
        header[f"CDELT{axis}"] *= -1
        header[f"CRPIX{axis}"] = length + 1 - header[f"CRPIX{axis}"]
    for card in ("BLANK", "BSCALE", "BZERO"):
        header.remove(card, ignore_missing=True)
    fits.writeto(copy, np.flip(cube).reshape(data.shape), header, overwrite=True)
    return copy


def cases(folder: Path) -> Iterator[tuple[Path, dict[str, Any], int]]:
    """Each cube, its parameters, and a tile."""
    paths = [hisadask.write_model(folder / f"{name}.fits", model, overwrite=True) for name, model in MODELS.items()]
    paths.append(spoiled(paths[0], folder / "spoiled.fits"))
    yield from ((path, {}, 67) for path in paths)
    yield from ((paths[-1], settings, 64) for settings in SETTINGS)


def differences(then: Path, now: Path) -> list[str]:
    """What one store holds that a later one lacks, or has otherwise. The later may add variables and summary keys."""
    old, new = xr.open_zarr(then).load(), xr.open_zarr(now).load()
    names = [str(name) for name in old.variables if name not in new.variables or not old[name].equals(new[name])]
    before, after = hisadask.open_result(then).hisa, hisadask.open_result(now).hisa
    if before.catalog().as_array().tobytes() != after.catalog().as_array().tobytes():
        names.append("catalogue")
    lasting = {key: value for key, value in before.summary.items() if key not in ("timings", "finished")}
    return names + [key for key, value in lasting.items() if key not in after.summary or after.summary[key] != value]


def main(folder: Path, commit: str) -> None:
    """Exits with 1 if any variable of a store, its catalogue or its summary differs."""
    folder.mkdir(parents=True, exist_ok=True)
    listed, differs = list(cases(folder)), False
    for version, source in (("then", checked_out(commit, folder / commit)), ("now", ROOT)):
        runs = [(path.name, f"{version}/{n}.zarr", config, tile) for n, (path, config, tile) in enumerate(listed)]
        environment = os.environ | {"PYTHONPATH": str(source), "PYTHONWARNINGS": "ignore"}
        subprocess.run([sys.executable, "-c", RUN, json.dumps(runs)], env=environment, cwd=folder, check=True)

    for number, (path, config, _) in enumerate(listed):
        then, now = (folder / version / f"{number}.zarr" for version in ("then", "now"))
        names = differences(then, now)
        voxels = hisadask.open_result(now).hisa.summary["hisa_voxels"]
        print(f"{path.stem} {config}: {voxels:,} voxels; {', '.join(names) or 'identical'}")
        differs |= bool(names)
    raise SystemExit(int(differs))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=lambda text: Path(text).resolve(), help="a scratch folder")
    parser.add_argument("commit")
    main(**vars(parser.parse_args()))
