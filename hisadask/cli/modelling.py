"""``hisadask model`` and ``hisadask demo``."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hisadask.cli import options as o
from hisadask.cli.printing import aligned, say
from hisadask.cli.running import print_summary
from hisadask.errors import HisaError
from hisadask.finder import FINDERS

if TYPE_CHECKING:
    from hisadask.validation.skies.sky import Model

DEMO_SHAPE = (96, 256, 256)
DEMO_SCORES = {
    "found_below_10k": "Share found of the voxels below -10 K",
    "found_below_20k": "Share found of the voxels below -20 K",
    "true_share": "Share of the found voxels that are true",
    "integral_recovered": "Share of the absorption's integral",
}


def chosen_model(
    kind: str, seed: int, size: tuple[int, int, int] | None, profiles: str | None, simulation: str | None = None
) -> "Model":
    """The recipe that the options ask for."""
    from hisadask.validation.skies.sky import PAPER_SHAPE, Model

    recipe = Model(seed, size[::-1] if size else PAPER_SHAPE, profiles=profiles and os.path.abspath(profiles))
    if simulation:
        recipe = replace(recipe.of_kind("fluid"), simulation=os.path.abspath(simulation))
    return recipe.of_kind(kind)


def model(
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE.fits", help="The cube; with --mosaics, a folder.")
    ] = "model.fits",
    kind: o.Kind = "paper",
    seed: o.Seed = 0,
    size: o.Size = None,
    profiles: o.Profiles = None,
    pucks: Annotated[int | None, typer.Option(min=0, help="Number of pucks; by default the paper's density.")] = None,
    mosaics: Annotated[
        tuple[int, int] | None, typer.Option(metavar="ROWS COLUMNS", help="Cut a survey from one sky.")
    ] = None,
    overlap: Annotated[int, typer.Option(help="Pixels that those mosaics share.")] = 112,
    overwrite: o.Overwrite = False,
    simulation: o.Simulation = None,
    centre: Annotated[
        tuple[float, float, float] | None, typer.Option(metavar="GLON GLAT VELOCITY", help="In degrees and km/s.")
    ] = None,
    co: Annotated[bool, typer.Option("--co", help="Write model CO too, and a list of its clouds.")] = False,
) -> None:
    """Write a seeded model sky as CGPS-style FITS, with its truth."""
    from hisadask.validation.skies import model_files
    from hisadask.validation.skies.molecular import write_model_co

    if mosaics and (centre or co):
        raise HisaError("--centre and --co are for one cube, not for --mosaics")
    recipe = chosen_model(kind, seed, size, profiles, simulation)
    recipe = recipe if pucks is None else replace(recipe, pucks=pucks)
    if mosaics:
        paths = model_files.write_model_survey(output, recipe, mosaics, overlap, overwrite=overwrite)
        say(f"{output}: {len(paths)} model mosaics")
        return
    of_co = list(model_files.co_paths(output)) * co
    model_files.make_room(of_co, overwrite)
    header = model_files.model_header(recipe, centre or model_files.CENTRE)
    path = model_files.write_model(output, recipe, header=header, overwrite=overwrite)
    if co:
        write_model_co(path, seed)
    say("\n".join(map(str, model_files.paths_of(path, recipe) + of_co)))


def demo(output: o.Folder = "hisadask-demo", workers: o.LocalWorkers = None, seed: o.Seed = 0) -> None:
    """Find the HISA in a model sky by both methods, and compare it with the truth."""
    from hisadask.api.execution import Compute, execute
    from hisadask.api.opening import open_result
    from hisadask.config import Config
    from hisadask.outputs.figures.cubes import against_truth
    from hisadask.pipeline.batch import plan_batch
    from hisadask.pipeline.planning.plan import Options, Request
    from hisadask.validation.evaluation import truth
    from hisadask.validation.skies import model_files
    from hisadask.validation.skies.sky import Model, Sky

    recipe, path = Model(seed, DEMO_SHAPE).of_kind("physical"), Path(output, "demo.fits")
    say(f"Making a model sky in {path}. A first run also compiles the kernels.")
    model_files.write_model(path, recipe, overwrite=model_files.is_model(path))
    results = {}
    for method in FINDERS:
        folder = output if method == Config().method else f"{output}/{method}"
        batch = plan_batch([Request(path)], folder, Options(Config().updated({"method": method}), overwrite=True))
        execute(batch, Compute.of(workers))
        for failure in batch.failures.values():
            raise failure
        print_summary(batch)
        results[f"--method {method}"] = open_result(batch.plans[0].output.store)

    scores = [truth.scores(truth.tally(truth.match_model(result, path))) for result in results.values()]
    say("\nRecovered against true, where the background reaches 80 K")
    rows = [[f"  {words}", *(f"{each[key]:.2f}" for each in scores)] for key, words in DEMO_SCORES.items()]
    say(aligned([["", *FINDERS], *rows]))
    true_delta_t = Sky(recipe).cubes().delta_t
    k = int(true_delta_t.sum(axis=(1, 2)).argmin())
    against_truth(results, k, true_delta_t[k]).savefig(path.with_suffix(".png"))
    say(f"Picture: {path.with_suffix('.png')}")
