"""From full-size model mosaics to their tables: each command's time beside the deep search's, and its memory.

One physical sky, which repeats after 800 pixels, lies under the headers of all the mosaics, so they overlap as the
CGPS's do and agree where they do. Run it on an idle machine. Each mosaic needs 1.3 GB of disk, and its CO 0.6 GB.
"""

import argparse
import shutil
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from hisadask.pipeline.survey.cgps import MOSAICS

import hisadask
from hisadask.outputs.export.fits_writer import write_image
from hisadask.validation.skies.model_files import model_header
from hisadask.validation.skies.sky import Sky
from workflows.timing import MOSAIC, watched

PERIOD, CO_HZ, CONTINUUM_K = 800, 115.2712018e9, 6.0
MODEL = hisadask.Model(1, (MOSAIC[0], PERIOD, PERIOD)).of_kind("physical")
RELIABLE = "--min-p-real", "0.9"


def write_mosaics(folder: Path, count: int, with_co: bool) -> None:
    """The first mosaics of the CGPS, with their weights and continuum, and perhaps CO where the gas absorbs."""
    folder.mkdir(parents=True, exist_ok=True)
    first = {line: folder.parent / f"{line}.fits" for line in ("HI", "CO")}
    if not first["CO"].exists():
        _write_sky(first)
    for number, name in enumerate(MOSAICS[:count]):
        column, row = divmod(number, 2)
        place = {"CRVAL1": 144.75, "CRPIX1": 513.0 - PERIOD * column, "CRPIX2": 713.0 - PERIOD * row}
        for line in ("HI", "CO") if with_co else ("HI",):
            if not (path := folder / f"CGPS_{name}_{line}_line_image.fits").exists():
                with fits.open(shutil.copy(first[line], path), "update", do_not_scale_image_data=True) as file:
                    file[0].header.update(place)
        header = model_header(MODEL)
        header.update(place)
        del header["BSCALE"], header["BZERO"], header["BLANK"]
        for kind, value in (("HI_line_wght", 1.0), ("1420_MHz_I_image", CONTINUUM_K)):
            if not (path := folder / f"CGPS_{name}_{kind}.fits").exists():
                write_image(path, header, (1, 1, *MOSAIC[1:]), "float32", [np.full(MOSAIC[1:], value)])


def write_positions(path: Path) -> Path:
    """A thousand places at random on the first six mosaics."""
    places = np.random.default_rng(0).uniform((134.5, -3.3, -100), (147.0, 5.3, 20), (1000, 3))
    Table(places, names=("glon", "glat", "velocity")).write(path, overwrite=True)
    return path


def commands(scratch: Path, count: int, workers: int, searches: bool) -> None:
    """Print a row for each command. With fewer than all mosaics, ``match``, ``compare`` and clouds are timed too."""
    data, output, is_whole = scratch / f"data-{count}", scratch / f"survey-{count}", count == len(MOSAICS)
    write_mosaics(data, count, not is_whole)
    gas, table = ("--distance", "kinematic"), scratch / "table"
    steps: dict[str, tuple] = {"survey --method deep": ("survey", data, output, "--method", "deep")} if searches else {}
    steps["export"] = ("export", output, table, *RELIABLE, *gas, "--only", "catalog,maps")
    steps["census"] = ("census", output, table, *RELIABLE, *gas)
    steps["report"] = ("report", output, scratch / "report.html", *RELIABLE)
    if not is_whole:
        steps["match"] = ("match", output, table, *RELIABLE)
        steps["compare"] = ("compare", output, table, output, *RELIABLE)
        steps["export --clouds --only regions"] = ("export", output, table, "--clouds", "--only", "regions")
        steps["probe"] = ("probe", output, table, write_positions(scratch / "positions.csv"))

    print("| Command | Seconds | Core-seconds | Of the first | Client (GB) | Worker (GB) |\n|---|---|---|---|---|---|")
    first_seconds = None
    for name, arguments in steps.items():
        run = watched(*arguments, "--workers", workers)
        first_seconds = first_seconds or run.seconds
        memory = f"{run.client_bytes / 1e9:.2f} | {run.worker_bytes / 1e9:.2f}"
        print(
            f"| `{name}` | {run.seconds:.0f} | {run.core_seconds:.0f} | {run.seconds / first_seconds:.2f} | {memory} |",
            flush=True,
        )
    in_a_notebook(output)


def in_a_notebook(output: Path) -> None:
    """Print how long a first look at a channel, a spectrum and a feature takes, once the catalogue is there."""
    survey = hisadask.open_survey(output)
    print({key: survey.hisa.summary[key] for key in ("hisa_voxels", "features", "reliable_features")})
    rows = survey.hisa.catalog(2000)
    row = rows[np.argsort(rows["n_voxels"])[len(rows) // 2]]
    looks: dict[str, Callable[[], object]] = {
        "opening the mosaics, with a first spectrum": lambda: (
            survey.hisa.spectrum(rows["glon"][0], rows["glat"][0]).t_obs.values
        ),
        "a spectrum": lambda: survey.hisa.spectrum(row["glon"], row["glat"])[["t_obs", "delta_t"]].compute(),
        "a channel": lambda: survey.hisa.channel(row["velocity"])[["t_obs", "delta_t"]].compute(),
        "a feature": lambda: survey.hisa.feature(row["name"])[["t_obs", "delta_t", "in_feature"]].compute(),
    }
    for name, look in looks.items():
        start = time.perf_counter()
        look()
        print(f"{name}: {time.perf_counter() - start:.2f} s")


def _write_sky(paths: dict[str, Path]) -> None:
    cubes, header = Sky(MODEL).cubes(), model_header(MODEL)
    repeated = np.ix_(*[np.arange(MOSAIC[1]) % PERIOD] * 2)
    write_image(paths["HI"], header, (1, *MOSAIC), "int16", (image[repeated] for image in cubes.t_obs))
    header["RESTFRQ"], rng = CO_HZ, np.random.default_rng(0)
    co = (np.maximum(0, -image - 15)[repeated] / 5 + rng.normal(0, 0.2, MOSAIC[1:]) for image in cubes.delta_t)
    write_image(paths["CO"], header, (1, *MOSAIC), "int16", co)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--mosaics", type=int, default=6, help="6 make a survey of 2 x 3, and 36 the CGPS")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--no-search", action="store_true", help="use the survey that is there")
    given = parser.parse_args()
    commands(given.scratch, given.mosaics, given.workers, not given.no_search)
