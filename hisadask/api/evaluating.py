"""Measuring completeness and reliability, on models and on the user's own cube."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import TypedDict, Unpack

import xarray as xr
from astropy.table import Table
from distributed import Client

from hisadask.api.execution import Compute, execute, locked_cluster
from hisadask.api.opening import inspect_cube, open_result
from hisadask.api.options import ConfigLike, CubeLike, as_config
from hisadask.cluster.scheduling.batch import while_publishing
from hisadask.config import Config
from hisadask.errors import HisaError
from hisadask.finder import Method
from hisadask.io.reading.cube import stem_of
from hisadask.io.reading.grid import Grid
from hisadask.io.store import files, tables
from hisadask.io.store.reliability import read_reliability
from hisadask.io.store.results import check_format
from hisadask.outputs.figures import evaluation as figures
from hisadask.pipeline.batch import Batch, plan_batch
from hisadask.pipeline.planning.plan import Options, Request
from hisadask.validation.evaluation import own_cube, study, truth
from hisadask.validation.evaluation.study import Evaluation, Study
from hisadask.validation.evaluation.trials import save_counts
from hisadask.validation.skies.sky import Model


class EvaluateOptions(TypedDict, total=False):
    """The arguments that ``evaluate_like`` passes on."""

    method: Method | None
    compare: Mapping[str, ConfigLike] | None
    reliability: files.Location | None
    overwrite: bool
    client: Client | None
    workers: int | None
    cluster: files.Location | None
    progress: bool


def evaluate(
    output: files.Location,
    model: Model | str = "paper",
    *,
    models: int = 64,
    config: ConfigLike = None,
    method: Method | None = None,
    compare: Mapping[str, ConfigLike] | None = None,
    reliability: files.Location | None = None,
    overwrite: bool = False,
    client: Client | None = None,
    workers: int | None = None,
    cluster: files.Location | None = None,
    progress: bool = True,
) -> list[Evaluation]:
    """Measure completeness and reliability on models. The same call resumes, or adds models.

    Parameters
    ----------
    output
        A folder, which gets histograms, scores, figures and ``reliability.npz``.
    model
        A recipe, whose seed is the first, or a kind such as ``"cgps+turbulent"``.
    models
        How many to search.
    config
        The parameters: a Config, a TOML file, or a mapping such as ``{"spectral.gain": 0.1}``.
    method
        "paper" or "deep", in place of the parameter of that name.
    compare
        Named sets of parameters to try on the same models, in place of ``config``.
    reliability
        A table whose ratings are to be checked.
    overwrite
        Whether to replace another evaluation.
    client, workers, cluster
        Where the work runs: on a Dask client, on that many threads of this process, or on the cluster that a TOML
        file defines. Give at most one; by default the open client is used, or else a thread for each core.
    progress
        Whether to print the log as it grows.

    Returns
    -------
    An Evaluation for each set of parameters.

    Examples
    --------
    >>> model = hisadask.Model(shape=(32, 48, 48))
    >>> (outcome,) = hisadask.evaluate("scores", model, models=1, progress=False)
    >>> "f_true" in outcome.scores
    True
    """
    name, recipe = (model, Model().of_kind(model)) if isinstance(model, str) else ("custom", model)
    configs = {key: as_config(each, method) for key, each in (compare or {name: config}).items()}
    plan = plan_study(output, name, recipe, models, configs, reliability)
    return run_study(plan, Compute.in_python(client, workers, cluster, progress), overwrite, "hisadask.evaluate")


def evaluate_like(
    cube: CubeLike,
    output: files.Location,
    *,
    models: int = 16,
    seed: int = 0,
    config: ConfigLike = None,
    **options: Unpack[EvaluateOptions],
) -> list[Evaluation]:
    """Evaluate on models with a cube's pixels, beam, channels and noise, for a table that suits it.

    Parameters
    ----------
    cube
        A FITS file, a Zarr store, an xarray object or a SpectralCube.
    output, models, config
        As for ``evaluate``.
    seed
        That of the first model.
    **options
        Any other argument of ``evaluate``.

    Returns
    -------
    What ``evaluate`` does.

    Examples
    --------
    >>> hisadask.evaluate_like("cube.fits", "like", models=2)  # doctest: +SKIP
    """
    chosen = as_config(config)
    model = own_cube.model_like(inspect_cube(cube, config=chosen), chosen, seed)
    return evaluate(output, model, models=models, config=chosen, **options)


def inject(
    cube: CubeLike,
    output: files.Location,
    *,
    seed: int = 0,
    rounds: int = 1,
    config: ConfigLike = None,
    method: Method | None = None,
    weight: files.Location | None = None,
    overwrite: bool = False,
    client: Client | None = None,
    workers: int | None = None,
    cluster: files.Location | None = None,
    progress: bool = True,
) -> Evaluation:
    """Plant pucks in a cube, search it again, and measure what is recovered of them.

    Voxels that are HISA in the cube as it is count on neither side.

    Parameters
    ----------
    cube
        A FITS file, a Zarr store, an xarray object or a SpectralCube.
    output
        A folder for the scores and figures.
    seed, rounds
        The first seed, and how many times to plant.
    config
        The parameters: a Config, a TOML file, or a mapping such as ``{"spectral.gain": 0.1}``.
    method
        "paper" or "deep", in place of the parameter of that name.
    weight
        The cube's weight map.
    overwrite
        Whether to replace another evaluation.
    client, workers, cluster
        Where the work runs: on a Dask client, on that many threads of this process, or on the cluster that a TOML
        file defines. Give at most one; by default the open client is used, or else a thread for each core.
    progress
        Whether to print the log as it grows.

    Returns
    -------
    The Evaluation.

    Examples
    --------
    >>> "f_det" in hisadask.inject("cube.fits", "planted", progress=False).scores
    True
    """
    compute = Compute.in_python(client, workers, cluster, progress)
    return run_injection(
        Request(cube, weight),
        output,
        Options(as_config(config, method), overwrite=overwrite),
        range(seed, seed + rounds),
        compute,
    )


def open_evaluation(folder: files.Location) -> xr.Dataset:
    """Open a finished evaluation.

    Parameters
    ----------
    folder
        The output folder of ``evaluate``.

    Returns
    -------
    Its histograms, with f_det, f_true and the drifts.

    Examples
    --------
    >>> hisadask.open_evaluation("evaluation").f_det.dims
    ('delta_t', 't_u', 'delta_theta', 'delta_v')
    """
    path = f"{files.resolve(folder)}/{study.HISTOGRAMS}"
    attributes = (files.read_json(f"{path}/zarr.json") or {}).get("attributes", {})
    if attributes.get("kind") != "evaluation":
        raise HisaError(f"{folder}: no finished evaluation is here")
    check_format(path, attributes)
    return xr.open_zarr(path)


def plan_study(
    output: files.Location,
    name: str,
    model: Model,
    count: int,
    configs: Mapping[str, Config],
    reliability: files.Location | None,
) -> Study:
    """Check what is asked."""
    if count < 1:
        raise HisaError(f"the number of models must be at least 1, not {count}")
    if reliability:
        read_reliability(reliability)
    return Study(
        files.resolve(output), name, model, count, configs, files.resolve(reliability) if reliability else None
    )


def run_study(plan: Study, compute: Compute, overwrite: bool, command: str) -> list[Evaluation]:
    """Run the models that are missing, and write the products."""
    anew = study.check_folder(plan.folder, plan.identity(), overwrite)
    with locked_cluster(plan.folder, [study.STEM], compute, idle=not (anew or plan.pending())) as (runner, board):
        study.claim_folder(plan.folder, plan.identity(), overwrite)
        while_publishing(lambda: plan.run(runner, board), runner, board)
        evaluations = [_drawn(plan.conclude(name, command)) for name in plan.configs]
    if len(evaluations) > 1:
        table = Table([{"set": each.name} | each.scores for each in evaluations], descriptions=truth.SCORES)
        table.write(f"{plan.folder}/comparison.ecsv", overwrite=True)
        figures.comparison(table).savefig(f"{plan.folder}/comparison.png")
    return evaluations


def run_injection(
    request: Request, output: files.Location, options: Options, seeds: range, compute: Compute
) -> Evaluation:
    """Search the cube as it is, and then once for each seed with absorbers planted."""
    folder, config = files.resolve(output), options.config
    if len(seeds) < 1:
        raise HisaError("the number of rounds must be at least 1")
    batch = plan_batch([request], f"{folder}/baseline", options)
    plan = batch.plans[0]
    identity = {"planted in": plan.output.stem, "weight": plan.identity["weight"], "network": plan.network("new")}
    identity = json.loads(json.dumps(identity | config.flat()))
    study.check_folder(folder, identity, options.overwrite)
    with locked_cluster(folder, [study.STEM], replace(compute, progress=False)) as (runner, _):
        study.claim_folder(folder, identity, options.overwrite or batch.states[plan.output.stem] == "new")
        shared = replace(compute, client=getattr(runner, "client", None), performance_report=None)
        baseline = _finished(batch, shared)
        files.make_folder(f"{folder}/models/planted")
        for seed in (each for each in seeds if not files.exists(f"{folder}/models/{each}")):
            absorbers, path = (
                own_cube.absorbers_for(baseline, config, seed),
                f"{folder}/models/planted/planted-{seed}.fits",
            )
            if not files.exists(path):
                own_cube.write_planted(path, baseline, absorbers)
            weight = own_cube.write_weight(f"{folder}/models/planted/weight.fits", baseline)
            again = plan_batch(
                [Request(path, weight)], f"{folder}/models/planted", replace(options, config=study.for_models(config))
            )
            result = _finished(again, shared)
            save_counts(f"{folder}/models/{seed}", result, truth.match(result, absorbers, baseline=baseline))
            for spent in (path, f"{folder}/models/planted/{stem_of(path)}.zarr"):
                files.remove(spent)
        files.remove(f"{folder}/models/planted")
        counts = [tables.Table(f"{folder}/models/{seed}").arrays() for seed in seeds]
        return _drawn(
            study.conclude(plan.output.stem, folder, counts, seeds, Grid.of_dataset(baseline).sampling(), config)
        )


def _finished(batch: Batch, compute: Compute) -> xr.Dataset:
    execute(batch, compute)
    for failure in batch.failures.values():
        raise failure
    return open_result(batch.plans[0].output.store)


def _drawn(evaluation: Evaluation) -> Evaluation:
    if evaluation.histograms.n_in.any():
        for draw in (figures.counts, figures.fractions, figures.drifts):
            draw(evaluation.histograms).savefig(f"{evaluation.folder}/{draw.__name__}.png")
    return evaluation
