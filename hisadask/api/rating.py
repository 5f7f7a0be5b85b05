"""Rating a finished result again."""

from collections.abc import Mapping
from typing import Any

import xarray as xr
from distributed import Client

from hisadask.api.execution import Compute, working
from hisadask.api.opening import open_result
from hisadask.config import REVISABLE, Config
from hisadask.errors import HisaError
from hisadask.pipeline.revising import attributes_to_revise, revise
from hisadask.scheduling.batch import while_publishing
from hisadask.store import files
from hisadask.store.reliability import read_reliability
from hisadask.store.results import Output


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
        A cube's ``<stem>.zarr``.
    settings
        New values of ``rating`` and ``catalog`` parameters. By default the network rates it.
    reliability
        A table from ``evaluate`` to rate it with instead.
    client, workers, cluster, progress
        As for ``run``.

    Returns
    -------
    The result, as ``open_result`` gives it.

    Examples
    --------
    >>> bool(hisadask.rate("result/cube.zarr", progress=False).hisa.catalog()["p_real"].max() > 0.9)
    True
    """
    return rate_on(Compute.in_python(client, workers, cluster, progress), store, settings or {}, reliability)


def rate_on(
    compute: Compute, store: files.Location, settings: Mapping[str, Any], reliability: files.Location | None
) -> xr.Dataset:
    """``rate``, on any kind of cluster."""
    output = Output.of_store(files.resolve(store))
    before = Config.stored(attributes_to_revise(output)["config"])
    config = before.updated({"rating.source": "network"}).updated(settings)
    for key, value in config.flat().items():
        if value != before.flat()[key] and not key.startswith(REVISABLE):
            raise HisaError(f"{key} changes what is found, so it needs a new run; only rating.* and catalog.* do not")
    table = read_reliability(reliability) if reliability else None

    with working(output.folder, [output.stem], compute) as (runner, board):
        board.add(output.stem)
        while_publishing(lambda: revise(output, config, table, runner, board), runner, board)
        files.remove(output.work)
        board.update(output.stem, state="finished", stage="", fraction=1.0)
    return open_result(output.store)
