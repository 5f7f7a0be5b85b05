"""``hisadask model`` and ``hisadask demo``."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hisadask.cli import options as o
from hisadask.cli.printing import aligned, say
from hisadask.cli.running import print_summary

if TYPE_CHECKING:
    from hisadask.skies.sky import Model


def chosen_model(kind: str, seed: int, size: tuple[int, int, int] | None, profiles: str | None) -> "Model":
    """The recipe that the options ask for."""
    from hisadask.skies.sky import PAPER_SHAPE, Model

    return Model(seed, size[::-1] if size else PAPER_SHAPE, profiles=profiles and os.path.abspath(profiles)).of_kind(
        kind
    )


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
) -> None:
    """Write a seeded model sky as CGPS-style FITS, with its truth."""
    from hisadask.skies import model_files

    recipe = chosen_model(kind, seed, size, profiles)
    recipe = recipe if pucks is None else replace(recipe, pucks=pucks)
    if mosaics:
        paths = model_files.write_model_survey(output, recipe, mosaics, overlap, overwrite=overwrite)
        say(f"{output}: {len(paths)} model mosaics")
        return
    path = model_files.write_model(output, recipe, overwrite=overwrite)
    written = [
        path,
        model_files.truth_path(path),
        model_files.absorbers_path(path),
        *[model_files.weight_path(path)] * recipe.weighted,
    ]
    say("\n".join(map(str, written)))


def demo(output: o.Folder = "hisadask-demo", workers: o.Workers = None, seed: o.Seed = 0) -> None:
    """Find the HISA in a model cube, and compare it with the truth."""
    from hisadask.api.execution import Compute, execute
    from hisadask.api.opening import open_result
    from hisadask.evaluation import truth
    from hisadask.figures.cubes import against_truth
    from hisadask.pipeline.batch import plan_batch
    from hisadask.pipeline.plan import Options, Request
    from hisadask.skies import model_files
    from hisadask.skies.absorbers import Absorption
    from hisadask.skies.sky import demo_model

    recipe, path = demo_model(seed), Path(output, "demo.fits")
    say(f"Making a model sky in {path}. A first run also compiles the kernels.")
    model_files.write_model(path, recipe, overwrite=model_files.is_model(path))
    batch = plan_batch([Request(path)], output, Options(overwrite=True))
    execute(batch, Compute.of(workers))
    for failure in batch.failures.values():
        raise failure
    print_summary(batch)

    result, absorbers = open_result(batch.plans[0].output.store), model_files.read_truth(path)[1]
    sums = truth.tally(truth.match_model(result, path))
    scores = truth.scores(sums)
    say("\nRecovered against true")
    rows = [
        [
            "  Strong true voxels recovered",
            f"{sums['strong_found']:,.0f} of {sums['strong']:,.0f}",
            f"f_det = {scores['f_det']:.3f}",
        ],
        [
            "  Found voxels below -20 K that are true",
            f"{sums['deep_true']:,.0f} of {sums['deep']:,.0f}",
            f"f_true = {scores['f_true_deep']:.3f}",
        ],
        [
            "  All found voxels that are true",
            f"{sums['true']:,.0f} of {sums['found']:,.0f}",
            f"f_true = {scores['f_true']:.3f}",
        ],
        ["  Mean error of T_U in strong voxels", f"{scores['t_u_error_k']:+.1f} K", ""],
    ]
    say(aligned(rows))
    k = int(result.delta_t.sum(("y", "x")).values.argmin())
    against_truth(result, k, Absorption(absorbers, recipe.shape[1:], recipe.sampling).channel(k)[0]).savefig(
        path.with_suffix(".png")
    )
    say(f"Picture: {path.with_suffix('.png')}")
