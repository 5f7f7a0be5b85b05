"""How often ``probe`` calls a planted cloud near, and how often an empty place.

Clouds are 25 K deep, 6' across and 2.5 km/s wide, at the brightest velocity of their place, give or take 4 km/s. An
empty place is chosen alike, on the same sky without them, where the sky's own gas absorbs less than 2 K.
"""

import argparse
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table, vstack

import hisadask
from hisadask import Absorber, Config, Model
from hisadask.io.reading.grid import Grid
from hisadask.validation.evaluation.trials import search_model
from hisadask.validation.skies.model_files import model_header
from hisadask.validation.skies.sky import Sky
from workflows.checks.table import families

SHAPE, CELL, EMPTY_PLACES, INNER = (64, 256, 256), 64, 120, (30.0, 0.0, 50.0)


def probes_on(model: Model, method: str) -> Table:
    """The rows of the planted clouds and of the empty places of one sky, moved to the inner Galaxy."""
    rng, cubes = np.random.default_rng((model.seed, 11)), Sky(model).cubes()

    def channel_at(y: int, x: int) -> int:
        spectrum = (cubes.t_obs - cubes.delta_t)[:, y - 9 : y + 10, x - 9 : x + 10].mean(axis=(1, 2))
        return int(np.clip(spectrum.argmax() + rng.integers(-5, 6), 6, SHAPE[0] - 7))

    corners = [CELL * np.array(corner) + rng.integers(28, 37, 2) for corner in np.ndindex(4, 4)]
    planted = [(channel_at(y, x), y, x) for y, x in corners]
    empty = [(channel_at(y, x), y, x) for y, x in rng.integers(24, SHAPE[1] - 24, (EMPTY_PLACES, 2))]
    empty = [(k, y, x) for k, y, x in empty if cubes.delta_t[k, y - 9 : y + 10, x - 9 : x + 10].mean() > -2]

    tables, with_clouds = [], replace(model, planted=tuple(Absorber(*place, 6.0, 2.5, 25.0) for place in planted))
    for kind, sky, places in (("planted", with_clouds, planted), ("empty", model, empty)):
        with tempfile.TemporaryDirectory() as folder:
            header: fits.Header = model_header(sky, INNER)
            result = search_model(
                hisadask.write_model(f"{folder}/sky.fits", sky, header=header, truth=False),
                Config().updated({"method": method}),
            )
            grid, (channel, y, x) = Grid.of_dataset(result), np.transpose(places)
            glon, glat = grid.sky.galactic(y, x)
            table = hisadask.probe(
                result, {"glon": glon, "glat": glat, "velocity": grid.velocity[channel]}, progress=False
            )
        table["kind"] = np.full(len(table), kind)
        tables.append(Table(table, meta={}))
    return vstack(tables, metadata_conflicts="silent")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, help="the folder of real profiles")
    parser.add_argument("--models", type=int, default=4, help="of each family")
    parser.add_argument("--seed", type=int, default=70_000)
    parser.add_argument("--method", default="deep")
    parser.add_argument("--save", type=Path, help="write every row as ECSV")
    given = parser.parse_args()
    warnings.simplefilter("ignore", hisadask.HisaWarning)
    print("| Sky | Places | Near | Far | Undecided | Median depth (K) | Median error (K) |\n" + "|---" * 7 + "|")
    every = []
    for family, model in families(given.data).items():
        if family == "fluid":
            continue
        skies = (
            replace(model, seed=seed, shape=SHAPE, pucks=0) for seed in range(given.seed, given.seed + given.models)
        )
        every.append(table := vstack([probes_on(sky, given.method) for sky in skies], metadata_conflicts="silent"))
        table["family"] = np.full(len(table), family)
        for kind in ("planted", "empty"):
            rows = table[table["kind"] == kind]
            shares = " | ".join(
                f"{np.mean(rows['verdict'] == verdict):.1%}" for verdict in ("near", "far", "undecided")
            )
            medians = f"{np.nanmedian(rows['depth']):.1f} | {np.nanmedian(rows['depth_error']):.1f}"
            print(f"| {family} | {len(rows)} {kind} | {shares} | {medians} |", flush=True)
    if given.save:
        vstack(every, metadata_conflicts="silent").write(given.save, overwrite=True)
