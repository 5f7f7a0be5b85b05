"""Surveys that are cut from one model sky, beside that sky uncut."""

from dataclasses import replace

import numpy as np
from astropy.io import fits

import hisadask
from workflows.speed.bench import Bench, hard_sky


def survey(bench: Bench) -> None:
    """36 reduced mosaics from one sky: the count against the uncut sky's, busy workers, and memory."""
    folder, shrink = bench.folder, bench.shrink
    filament = hisadask.Absorber(58, 215 // shrink, 1500 // shrink, 4, 2.5, 38, 240 / shrink, 0.1)
    model = replace(hard_sky(bench.shrunk((96, 256, 256))), planted=(filament,), median_k=95.0)
    if not (folder / "uncut.fits").exists():
        hisadask.write_model_survey(folder / "36", model, (2, 18), 56 // shrink, uncut=folder / "uncut.fits")
    cubes = [str(path) for path in sorted((folder / "36").glob("*_image.fits"))]
    (folder / "4.toml").write_text(f"cubes = {cubes[:4]}")
    for source, workers in (("4.toml", bench.workers), ("36", 1), ("36", bench.workers)):
        run = bench.run("survey", folder / source, "survey", "--workers", workers)
        merged = hisadask.open_survey(folder / "survey").hisa
        busy = (run.task_seconds + merged.summary["task_seconds"]) / workers / run.seconds
        print(f"{source}, {workers} workers: {run.seconds:.1f} s, busy {busy:.1%}, ", end="")
        print(f"client and scheduler {run.client_bytes / 1e9:.3f} GB", flush=True)
    bench.run("run", folder / "uncut.fits", "uncut")
    whole = hisadask.open_result(folder / "uncut/uncut.zarr").hisa.summary["hisa_voxels"]
    catalog = merged.catalog()
    print(f"survey {catalog['n_voxels'].sum():,} voxels, uncut {whole:,}: {catalog['n_voxels'].sum() / whole - 1:+.1%}")
    lengths = 60 * (catalog["glon_max"] - catalog["glon_min"])
    labels = catalog["n_members"][np.argmax(lengths)]
    print(f"the {filament.length_arcmin:.0f}' filament: one row of {lengths.max():.0f}' from {labels} labels")


def ragged(bench: Bench) -> None:
    """Three mosaics with ragged edges, a blank patch and unequal bands, feature by feature against the uncut sky."""
    cut, uncut = bench.folder / "ragged", bench.folder / "whole.fits"
    model = hisadask.Model(2, (64, 256, 256), median_k=105.0).of_kind("synthesis+pucks")
    for number, path in enumerate(hisadask.write_model_survey(cut, model, (1, 3), 112, uncut=uncut, overwrite=True)):
        data, header = fits.getdata(path, header=True)
        y, x = np.indices(data.shape[2:])
        data[..., (x < 12 + 10 * np.sin(y / 9)) & (number > 0)] = np.nan
        data[..., (x > 243 + 10 * np.cos(y / 7)) & (number < 2)] = np.nan
        data[..., (np.hypot(y - 100, x - 70) < 20) & (number == 1)] = np.nan
        fits.writeto(path, data[:, : 60 if number == 2 else 64], header, overwrite=True, output_verify="silentfix")
    for method in ("paper", "deep"):
        bench.run("run", uncut, "whole", "--method", method)
        bench.run("survey", cut, "merged", "--method", method)
        whole = hisadask.open_result(bench.folder / "whole/whole.zarr")
        merged = hisadask.open_survey(bench.folder / "merged")
        table = hisadask.compare(whole, merged)
        table = table[(table["n_voxels_before"] >= 500) & (table["shared_voxels"] >= 0.5 * table["n_voxels_after"])]
        table = table[np.argsort(-table["shared_voxels"])]
        table = table[np.unique(table["label_before"], return_index=True)[1]]
        miss = abs(table["integrated_absorption_after"].data / table["integrated_absorption_before"].data - 1)
        total = merged.hisa.summary["hisa_voxels"] / whole.hisa.summary["hisa_voxels"] - 1
        print(f"{method}: voxels {total:+.1%}; of {len(miss)} features, {np.mean(miss <= 0.03):.0%} within 3%")
        print(f"  median {np.nanmedian(miss):.1%}, worst {np.nanmax(miss):.0%}, lost {np.isnan(miss).sum()}")
