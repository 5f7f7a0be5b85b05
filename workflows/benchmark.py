"""Benchmarks for docs/performance.md and docs/cluster.md. Run them on an idle machine, from the checkout."""

import argparse
import json
import math
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits

import hisadask
from workflows.speed.timing import MOSAIC, Watched, costs, folder_bytes, hard_sky, model_file, watched, yardstick

PRINTED_RULE = "spectral.noise_rule=paper"
CATALOGUE_TASKS = ("label_hisa", "measure_angles", "number_features", "measure", "write_catalog")


def mosaic(folder: Path) -> None:
    """A full mosaic on two workers, in yardsticks and by stage."""
    path, output = model_file(folder / "mosaic.fits", MOSAIC), folder / "mosaic"
    shutil.rmtree(output, ignore_errors=True)
    before, run, after = yardstick(path), watched("run", path, output, "--workers", 2), yardstick(path)
    stick, spectra, by_task = min(before, after), MOSAIC[1] * MOSAIC[2], costs(output)
    summary = hisadask.open_result(output / "mosaic.zarr").hisa.summary
    print(f"yardstick {before:.1f} and {after:.1f} s; run {run.seconds:.1f} s = {run.seconds / stick:.2f} yardsticks")
    print(
        f"{spectra / run.seconds:,.0f} spectra/s; worker {run.worker_bytes / 1e9:.2f} GB, "
        f"client {run.client_bytes / 1e9:.2f} GB"
    )
    print(f"disk {run.disk_bytes / 1e9:.2f} GB at its peak, {folder_bytes(output) / 1e9:.2f} GB at the end")
    print({key: summary[key] for key in ("bright_voxels", "union_voxels", "hisa_voxels", "features", "voxels_by_pass")})
    print("| Task | Number | Core-seconds | Yardsticks on 2 cores | Spectra a core-second | Read (MB) | Written (MB) |")
    for name, cost in by_task.items():
        speed = f"{cost['seconds']:.1f} | {cost['seconds'] / 2 / stick:.2f} | {spectra / cost['seconds']:,.0f}"
        print(
            f"| `{name}` | {cost['tasks']} | {speed} | {cost['bytes_read'] / 1e6:,.0f} | "
            f"{cost['bytes_written'] / 1e6:,.0f} |"
        )
    late = sum(stage["seconds"] for stage in summary["timings"] if set(stage["costs"]) <= set(CATALOGUE_TASKS))
    print(f"outside stages {run.seconds - sum(stage['seconds'] for stage in summary['timings']):.1f} s")
    print(f"labels, widths, maps and catalogue add {late / (run.seconds - late):.1%}")


def workers(folder: Path) -> None:
    """A full mosaic on one worker and on two."""
    one, two = (
        watched("run", model_file(folder / "mosaic.fits", MOSAIC), folder / "mosaic", "--workers", count).seconds
        for count in (1, 2)
    )
    print(f"1 worker {one:.1f} s, 2 workers {two:.1f} s: {one / two:.2f} times as fast")


def reference(folder: Path) -> None:
    """One core against the literal steps of tests/reference, on the same cube."""
    from tests.reference import extraction

    path = model_file(folder / "reference.fits", (136, 128, 128))
    config, result = hisadask.load_config(settings=[PRINTED_RULE]), folder / "reference/reference.zarr"
    run = watched("run", path, folder / "reference", "--workers", 1, "--set", PRINTED_RULE)
    delta_t, start = hisadask.open_result(result).delta_t.values, time.perf_counter()
    literal, _ = extraction.run(hisadask.open_cube(path).values, config, hisadask.Sampling())
    slow = time.perf_counter() - start
    for _ in range(2):  # the first call loads the kernels
        start = time.perf_counter()
        hisadask.run(path, folder / "reference", config=config, workers=1, overwrite=True, progress=False)
    warm, both = time.perf_counter() - start, (literal < 0) & (delta_t < 0)
    work = sum(each["seconds"] for each in costs(folder / "reference").values())
    print(
        f"literal {slow:.0f} s; tasks {work:.2f} s ({slow / work:.0f} times); "
        f"hisadask.run {warm:.2f} s ({slow / warm:.0f} times)"
    )
    print(f"command line with start-up {run.seconds:.1f} s ({slow / run.seconds:.0f} times)")
    print(
        f"overlap {both.sum() / ((literal < 0) | (delta_t < 0)).sum():.4f}; "
        f"T_U {np.sqrt(np.mean((literal - delta_t)[both] ** 2)):.3f} K rms"
    )


def scaling(folder: Path) -> None:
    """Time for each voxel and worker memory, from a tenth of a mosaic to four, and on extreme shapes."""
    shapes = {
        "tenth": (272, 324, 324),
        "third": (272, 592, 592),
        "mosaic": MOSAIC,
        "deep": (2048, 256, 256),
        "wide": (32, 4096, 4096),
    }
    for name, shape in shapes.items():
        path = model_file(folder / f"{name}.fits", shape)
        _row(name, math.prod(shape), watched("run", path, folder / "scaling", "--workers", 2), folder / "scaling")
    (folder / "four").mkdir(exist_ok=True)
    for number in range(4):  # one sky at four places on the survey's grid
        copy = shutil.copy(folder / "mosaic.fits", folder / f"four/{number}.fits")
        with fits.open(copy, "update", do_not_scale_image_data=True) as hdus:
            hdus[0].header.update(CRPIX1=513.0 - 800 * (number // 2), CRPIX2=513.0 - 800 * (number % 2))
    _row(
        "four",
        4 * math.prod(MOSAIC),
        watched("survey", folder / "four", folder / "scaling", "--workers", 2),
        folder / "scaling",
    )
    shutil.rmtree(folder / "four")


def ingest(folder: Path) -> None:
    """Peak memory of the first stage alone, for a mosaic and for a cube ten times as large."""
    source = model_file(folder / "mosaic.fits", MOSAIC)
    header = fits.getheader(source)
    for times in (1, 10):
        header["NAXIS3"], path = times * MOSAIC[0], folder / "long.fits"
        with open(path, "wb") as file, open(source, "rb") as original:
            data = original.read()[file.write(header.tostring().encode()) :][: 2 * math.prod(MOSAIC)]
            file.writelines([data] * times)
        command = [sys.executable, "-m", "hisadask", "run", str(path), "-o", str(folder / "long"), "--workers", "2"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as run:
            print(next(line for line in run.stdout or () if "ingest" in line).strip())
            run.terminate()
        stage = json.loads((folder / "long/long.work/journal.json").read_text())["stages"]["ingest"]
        print(f"{times} x: worker peak {stage['costs']['ingest']['peak_bytes'] / 1e9:.2f} GB")
        shutil.rmtree(folder / "long")
        path.unlink()


def survey(folder: Path) -> None:
    """36 reduced mosaics from one sky: the count against the uncut sky's, busy workers, and memory."""
    filament = hisadask.Absorber(58, 215, 1500, 4, 2.5, 38, 240, 0.1)
    model = replace(hard_sky((96, 256, 256)), planted=(filament,), median_k=95.0)
    if not (folder / "uncut.fits").exists():
        hisadask.write_model_survey(folder / "36", model, (2, 18), 56, uncut=folder / "uncut.fits")
    cubes = [str(each) for each in sorted((folder / "36").resolve().glob("*_image.fits"))]
    (folder / "4.toml").write_text(f"cubes = {cubes[:4]}")
    for source, count in (("4.toml", 2), ("36", 1), ("36", 2)):
        shutil.rmtree(output := folder / "survey", ignore_errors=True)
        run, merged = watched("survey", folder / source, output, "--workers", count), hisadask.open_survey(output)
        work = sum(each["seconds"] for each in costs(output).values()) + merged.hisa.summary["task_seconds"]
        print(
            f"{source}, {count} workers: {run.seconds:.1f} s, busy {work / count / run.seconds:.1%}, "
            f"client and scheduler {run.client_bytes / 1e9:.3f} GB",
            flush=True,
        )
    watched("run", folder / "uncut.fits", folder / "uncut", "--workers", 2)
    whole, catalog = (
        hisadask.open_result(folder / "uncut/uncut.zarr").hisa.summary["hisa_voxels"],
        merged.hisa.catalog(),
    )
    print(f"survey {catalog['n_voxels'].sum():,} voxels, uncut {whole:,}: {catalog['n_voxels'].sum() / whole - 1:+.1%}")
    row = catalog[np.argmax(catalog["glon_max"] - catalog["glon_min"])]
    print(
        f"the 240' filament: one row of {60 * (row['glon_max'] - row['glon_min']):.0f}' from {row['n_members']} labels"
    )


def ragged(folder: Path) -> None:
    """Three mosaics with ragged edges, a blank patch and unequal bands, feature by feature against the uncut sky."""
    model = hisadask.Model(2, (64, 256, 256), median_k=105.0).of_kind("synthesis+pucks")
    paths = hisadask.write_model_survey(
        folder / "ragged", model, (1, 3), 112, uncut=folder / "whole.fits", overwrite=True
    )
    for number, path in enumerate(paths):
        data, header = fits.getdata(path, header=True)
        y, x = np.indices(data.shape[2:])
        data[..., ((x < 12 + 10 * np.sin(y / 9)) & (number > 0)) | ((x > 243 + 10 * np.cos(y / 7)) & (number < 2))] = (
            np.nan
        )
        if number == 1:
            data[..., np.hypot(y - 100, x - 70) < 20] = np.nan
        fits.writeto(path, data[:, : 60 if number == 2 else 64], header, overwrite=True, output_verify="silentfix")
    for method in ("paper", "deep"):
        options = {"config": {"method": method}, "overwrite": True, "progress": False}
        whole = hisadask.run(folder / "whole.fits", folder / f"whole-{method}", **options)  # type: ignore[arg-type]
        merged = hisadask.survey(folder / "ragged", folder / f"ragged-{method}", **options)  # type: ignore[arg-type]
        table = hisadask.compare(whole, merged)
        table = table[(table["n_voxels_before"] >= 500) & (table["shared_voxels"] >= 0.5 * table["n_voxels_after"])]
        table = table[np.argsort(-table["shared_voxels"])]
        table = table[np.unique(table["label_before"], return_index=True)[1]]
        miss = abs(table["integrated_absorption_after"].data / table["integrated_absorption_before"].data - 1)
        total = merged.hisa.summary["hisa_voxels"] / whole.hisa.summary["hisa_voxels"] - 1
        print(
            f"{method}: voxels {total:+.1%}; of {len(miss)} features, {np.mean(miss <= 0.03):.0%} within 3%, ", end=""
        )
        print(f"median {np.nanmedian(miss):.1%}, worst {np.nanmax(miss):.0%}, lost {np.isnan(miss).sum()}")


def _row(name: str, voxels: int, run: Watched, output: Path) -> None:
    work = sum(each["seconds"] for each in costs(output).values())
    times = f"{run.seconds:.1f} s | {run.seconds / voxels * 1e9:.0f} ns elapsed | {work / voxels * 1e9:.0f} ns in tasks"
    print(f"| {name} | {voxels / 1e6:.0f} M | {times} | {run.worker_bytes / 1e9:.2f} GB |", flush=True)
    shutil.rmtree(output)


BENCHMARKS = {each.__name__: each for each in (mosaic, workers, reference, scaling, ingest, survey, ragged)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a scratch folder with 25 GB free; models in it are used again")
    parser.add_argument("names", nargs="+", choices=list(BENCHMARKS))
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    watched(
        "run", model_file(given.folder / "warm.fits", (32, 96, 96)), given.folder / "warm", "--workers", 1, "--tile", 48
    )
    for chosen in given.names:
        print(f"\n== {chosen}: {BENCHMARKS[chosen].__doc__}", flush=True)
        BENCHMARKS[chosen](given.folder)
