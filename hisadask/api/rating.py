"""Rating a finished result again."""

from collections.abc import Mapping
from typing import Any

import xarray as xr
from distributed import Client

from hisadask.api.execution import Compute, execute, locked_cluster, plan_survey
from hisadask.api.opening import open_result, open_survey
from hisadask.cluster.scheduling.batch import while_publishing
from hisadask.cluster.scheduling.journal import JOURNAL
from hisadask.config import REVISABLE, Config
from hisadask.errors import HisaError
from hisadask.io.store import files
from hisadask.io.store.reliability import read_reliability
from hisadask.io.store.results import Output, sealed_attributes, stores_in, unfinished_in
from hisadask.pipeline.planning.plan import Options
from hisadask.pipeline.revising import attributes_to_revise, revise
from hisadask.pipeline.survey.members import merged_before
from hisadask.results.stored import config_of


def rate(
    store: files.Location,
    *,
    settings: Mapping[str, Any] | None = None,
    reliability: files.Location | None = None,
    client: Client | None = None,
    workers: int | None = None,
    cluster: files.Location | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Rate a result's voxels and features again, in place. It needs neither the input nor a new search.

    Parameters
    ----------
    store
        A cube's ``<stem>.zarr``, or an output folder. A survey's mosaics are all rated, and merged again.
    settings
        New values of ``rating`` and ``catalog`` parameters. By default the network rates it.
    reliability
        A table from ``evaluate`` to rate it with instead.
    client, workers, cluster, progress
        As for ``run``.

    Returns
    -------
    The result or the survey, opened. Of a folder with several results, the first.

    Examples
    --------
    >>> bool(hisadask.rate("result/cube.zarr", progress=False).hisa.catalog()["p_real"].max() > 0.9)
    True
    """
    return rate_on(Compute.in_python(client, workers, cluster, progress), store, settings or {}, reliability)[0]


def rate_on(
    compute: Compute, store: files.Location, settings: Mapping[str, Any], reliability: files.Location | None
) -> list[xr.Dataset]:
    """``rate``, on any kind of cluster. It returns the survey, or else every result."""
    path = files.resolve(store)
    if not files.exists(path):
        raise HisaError(f"{store}: no such result or folder")
    if (sealed_attributes(path) or {}).get("kind") == "survey":
        path = Output.of_store(path).folder
    if path.endswith(".zarr"):
        return [_rate_one(compute, path, settings, reliability)]
    mosaics = [] if files.is_file(path) else list(merged_before(path).values())
    stores = mosaics or ([] if files.is_file(path) else _stores_to_rate(path))
    if not stores:
        raise HisaError(f"{store}: this is neither a result nor a folder that holds one")
    results = [_rate_one(compute, each, settings, reliability) for each in stores]
    if not mosaics:
        return results
    survey = plan_survey([], mosaics, path, Options(config_of(results[0])), keep=True)
    execute(survey.batch, compute, survey)
    return [open_survey(path)]


def _stores_to_rate(folder: str) -> list[str]:
    """The finished ones, and those on which a rating was interrupted."""
    begun = [Output(folder, stem) for stem in unfinished_in(folder)]
    resumed = [each.store for each in begun if (files.read_json(f"{each.work}/{JOURNAL}") or {}).get("revises")]
    return sorted({*stores_in(folder), *resumed})


def _rate_one(
    compute: Compute, store: str, settings: Mapping[str, Any], reliability: files.Location | None
) -> xr.Dataset:
    output = Output.of_store(store)
    before = Config.stored(attributes_to_revise(output)["config"])
    config = before.updated({"rating.source": "network"}).updated(settings)
    for key, value in config.flat().items():
        if value != before.flat()[key] and not key.startswith(REVISABLE):
            raise HisaError(f"{key} changes what is found, so it needs a new run; only rating.* and catalog.* do not")
    table = read_reliability(reliability) if reliability else None

    with locked_cluster(output.folder, [output.stem], compute) as (runner, board):
        board.add(output.stem)
        while_publishing(lambda: revise(output, config, table, runner, board), runner, board)
        files.remove(output.work)
        board.update(output.stem, state="finished", stage="", fraction=1.0)
    return open_result(output.store)
