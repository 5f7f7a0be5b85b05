"""From full-size model mosaics to their tables.

One physical sky, which repeats from one mosaic to the next, lies under the headers of them all, so they overlap as the
CGPS's do and agree where they do. Each mosaic needs 1.3 GB of disk, and its CO 0.6 GB.
"""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from astropy.table import Table

import hisadask
from hisadask.cli.cgps import MOSAICS
from hisadask.outputs.export.fits_writer import write_image
from hisadask.validation.skies.model_files import model_header
from hisadask.validation.skies.sky import Sky
from workflows.speed.bench import MOSAIC, MOSAIC_STEP, Bench, Shape

CO_HZ, CONTINUUM_K = 115.2712018e9, 6.0
CORNER_DEG = (147.31, -3.56)
"""The (l, b) of the first mosaic's first pixel."""
RELIABLE, GAS = ("--min-p-real", "0.9"), ("--distance", "kinematic")


def science(bench: Bench) -> None:
    """Each science command's time beside the deep search's, and its memory; on all 36 mosaics, the main three."""
    data, output = bench.folder / f"data-{bench.mosaics}", bench.folder / f"survey-{bench.mosaics}"
    is_whole = bench.mosaics == len(MOSAICS)
    _write_mosaics(bench, data, ("HI",) if is_whole else ("HI", "CO"))
    steps: dict[str, tuple] = {}
    if not bench.reuses_survey:
        steps["survey --method deep"] = ("survey", data, output.name, "--method", "deep")
    steps["export"] = ("export", output, "table", *RELIABLE, *GAS, "--only", "catalog,maps")
    steps["census"] = ("census", output, "table", *RELIABLE, *GAS)
    steps["report"] = ("report", output, "report.html", *RELIABLE)
    if not is_whole:
        steps["match"] = ("match", output, "table", *RELIABLE)
        steps["compare"] = ("compare", output, "table", output, *RELIABLE)
        steps["export --clouds --only regions"] = ("export", output, "table", "--clouds", "--only", "regions")
        steps["probe"] = ("probe", output, "table", _write_positions(bench))

    print("| Command | Seconds | Core-seconds | Of the first | Client (GB) | Worker (GB) |\n|---|---|---|---|---|---|")
    first_seconds = None
    for name, arguments in steps.items():
        run = bench.run(*arguments)
        first_seconds = first_seconds or run.seconds
        times = f"{run.seconds:.0f} | {run.core_seconds:.0f} | {run.seconds / first_seconds:.2f}"
        print(f"| `{name}` | {times} | {run.client_bytes / 1e9:.2f} | {run.worker_bytes / 1e9:.2f} |", flush=True)
    _in_a_notebook(output)


def _in_a_notebook(output: Path) -> None:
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


def _write_mosaics(bench: Bench, folder: Path, lines: tuple[str, ...]) -> None:
    """The first mosaics of the CGPS, with their weights and continuum. CO lies where the gas absorbs."""
    folder.mkdir(exist_ok=True)
    shape = bench.shrunk(MOSAIC)
    model = hisadask.Model(1, bench.shrunk((MOSAIC[0], MOSAIC_STEP, MOSAIC_STEP))).of_kind("physical")
    if not (bench.folder / "CO.fits").exists():
        _write_sky(bench.folder, model, shape)
    for number, name in enumerate(MOSAICS[: bench.mosaics]):
        for line in lines:
            if not (path := folder / f"CGPS_{name}_{line}_line_image.fits").exists():
                bench.copy_to_place(bench.folder / f"{line}.fits", path, number)
        header = model_header(model)
        header.update(bench.place(number))
        del header["BSCALE"], header["BZERO"], header["BLANK"]
        for kind, value in (("HI_line_wght", 1.0), ("1420_MHz_I_image", CONTINUUM_K)):
            if not (path := folder / f"CGPS_{name}_{kind}.fits").exists():
                write_image(path, header, (1, 1, *shape[1:]), "float32", [np.full(shape[1:], value)])


def _write_sky(folder: Path, model: "hisadask.Model", shape: Shape) -> None:
    cubes, header = Sky(model).cubes(), model_header(model)
    repeated = np.ix_(*[np.arange(shape[1]) % model.shape[1]] * 2)
    write_image(folder / "HI.fits", header, (1, *shape), "int16", (image[repeated] for image in cubes.t_obs))
    header["RESTFRQ"] = CO_HZ
    rng = np.random.default_rng(0)
    co = (np.maximum(0, -image - 15)[repeated] / 5 + rng.normal(0, 0.2, shape[1:]) for image in cubes.delta_t)
    write_image(folder / "CO.fits", header, (1, *shape), "int16", co)


def _write_positions(bench: Bench) -> Path:
    """A thousand places at random on the first six mosaics."""
    places = np.random.default_rng(0).uniform((134.5, -3.3, -100), (147.0, 5.3, 20), (1000, 3))
    places[:, :2] = CORNER_DEG + (places[:, :2] - CORNER_DEG) / bench.shrink
    Table(places, names=("glon", "glat", "velocity")).write(path := bench.folder / "positions.csv", overwrite=True)
    return path
