"""``hisadask evaluate``."""

import itertools
import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hisadask.cli import options as o
from hisadask.cli.modelling import chosen_model
from hisadask.cli.printing import aligned, say
from hisadask.errors import HisaError

if TYPE_CHECKING:
    from hisadask.config import Config

INJECTION_LIMITS = (
    "Injection tells how much of the planted absorption is found in this cube. It cannot tell how many of the cube's "
    "own detections are false, since nobody knows its truth; p_real estimates that."
)


def evaluate(
    output: o.Folder = "evaluation",
    models: Annotated[
        int | None, typer.Option(min=1, help="Number of models: 64, or 16 with --like, or 1 round of --inject.")
    ] = None,
    kind: o.Kind = "paper",
    seed: o.Seed = 0,
    size: o.Size = None,
    profiles: o.Profiles = None,
    like: Annotated[
        str | None, typer.Option(metavar="CUBE", help="Give the models this cube's sampling and noise.")
    ] = None,
    inject: Annotated[str | None, typer.Option(metavar="CUBE", help="Plant absorbers in this cube instead.")] = None,
    compare: Annotated[
        list[str] | None, typer.Option(metavar="FILE.toml", help="Also try these parameters.", rich_help_panel=o.METHOD)
    ] = None,
    sweep: Annotated[
        list[str] | None, typer.Option(metavar="SECTION.KEY=A,B,C", help="Try each value.", rich_help_panel=o.METHOD)
    ] = None,
    config: o.ConfigFile = None,
    settings: o.Settings = None,
    method: o.Method = None,
    passes: o.Passes = None,
    *,
    workers: o.Workers,
    weight: o.Weight = None,
    reliability: o.Reliability = None,
    overwrite: o.Overwrite = False,
    simulation: o.Simulation = None,
) -> None:
    """Measure completeness and reliability on models, or on your own cube. It resumes."""
    if inject and (like or compare or sweep or size or profiles or simulation or kind != "paper"):
        raise HisaError(
            "--inject uses the cube itself and one set of parameters; leave out --like, --compare, --sweep, "
            "--size, --profiles, --simulation and --kind"
        )
    if weight and not inject:
        raise HisaError("--weight goes with --inject")
    base, name = o.chosen_config(config, settings, passes, method=method), f"like {Path(like).name}" if like else kind
    configs = _parameter_sets(
        name,
        base,
        compare or [],
        sweep or [],
        lambda path, more: o.chosen_config(path or config, [*(settings or []), *more], passes, method=method),
    )
    from hisadask.api import evaluating
    from hisadask.api.opening import inspect_cube
    from hisadask.pipeline.planning.plan import Options, Request
    from hisadask.validation.evaluation.own_cube import model_like

    compute = workers.compute()
    if inject:
        options = Options(base, overwrite=overwrite, reliability=reliability)
        results = [
            evaluating.run_injection(
                Request(inject, weight), output, options, range(seed, seed + (models or 1)), compute
            )
        ]
    else:
        model = chosen_model(kind, seed, size, profiles, simulation)
        if like:
            alike = model_like(inspect_cube(like, config=base), base, seed, model.shape if size else None)
            if simulation:
                alike = replace(alike, simulation=model.simulation, pucks=0)
            model = replace(alike.of_kind(kind), profiles=model.profiles)
        count = models or (16 if like else 64)
        command = f"hisadask evaluate --kind {kind} --seed {seed} --models {count}"
        if size:
            command += f" --size {' '.join(map(str, size))}"
        if like:
            command += f" --like {Path(like).name}"
        results = evaluating.run_study(
            evaluating.plan_study(output, name, model, count, configs, reliability), compute, overwrite, command
        )
    _print_scores(results, output)
    if inject:
        say(INJECTION_LIMITS)


def _parameter_sets(name: str, base: "Config", compare: list[str], sweep: list[str], load: Any) -> dict[str, "Config"]:
    choices = []
    for each in sweep:
        key, equals, values = each.partition("=")
        if not equals:
            raise HisaError(f"--sweep {each}: write section.key=a,b,c")
        choices.append([f"{key}={value}" for value in values.split(",")])
    sets = (
        {" ".join(each): load(None, each) for each in itertools.product(*choices)}
        if sweep
        else {"base" if compare else name: base}
    )
    return sets | {path: load(path, ()) for path in compare}


def _print_scores(results: list[Any], output: str) -> None:
    from hisadask.validation.evaluation.truth import SCORES

    def shown(value: float) -> str:
        if math.isnan(value):
            return "-"
        return f"{value:,}" if isinstance(value, int) else f"{value:.3g}" if 0 < abs(value) < 0.01 else f"{value:.3f}"

    rows = [["", *(each.name for each in results), ""]]
    unknown = [key for key in SCORES if all(math.isnan(each.scores[key]) for each in results)]
    rows += [[key, *(shown(each.scores[key]) for each in results), SCORES[key]] for key in SCORES if key not in unknown]
    say(f"\n{aligned(rows)}")
    if unknown:
        say(f"Not measured, for want of such voxels: {', '.join(unknown)}.")
    if len(results) == 1 and len(results[0].calibration):
        rows = [["Rated f_true", "True share", "Voxels"]]
        rows += [
            [f"{rated:.3f}", f"{true:.3f}", f"{count:,}"] for count, rated, true in results[0].calibration.iterrows()
        ]
        say(f"\n{aligned(rows)}")
    written = sorted(each.name for each in Path(output).iterdir() if not each.name.startswith("."))
    say(f"\nIn {output}: {', '.join(written)}")
