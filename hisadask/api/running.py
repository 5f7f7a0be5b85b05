"""Running cubes and surveys."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

from hisadask.api.execution import Compute, execute
from hisadask.api.opening import open_result, open_survey
from hisadask.api.options import ConfigLike, as_config
from hisadask.errors import HisaError, HisaWarning
from hisadask.io import files
from hisadask.io.store import Output
from hisadask.pipeline.batch import Batch, plan_batch
from hisadask.pipeline.plan import Options, Request
from hisadask.pipeline.survey_list import list_mosaics


def run(
    cube: Any,
    output: files.Location,
    *,
    config: ConfigLike = None,
    client: Any = None,
    workers: int | None = None,
    cluster: files.Location | None = None,
    weight: files.Location | None = None,
    continuum: files.Location | None = None,
    reliability: files.Location | None = None,
    tile: int | None = None,
    slab: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Any:
    """Find the HISA in a cube, and return the result as ``open_result`` does.

    ``cube`` is a FITS file, a Zarr store, an xarray object or a SpectralCube. ``output`` is a folder,
    which gets ``<stem>.zarr`` and ``<stem>_catalog.ecsv``, or the path of the ``.zarr`` store itself.
    ``config`` is a Config, a TOML file or a mapping. The work runs on ``client``, on the cluster in the
    file ``cluster``, on the open Dask client, or else on ``workers`` local threads. The same call
    resumes an unfinished result, and returns a finished one at once.
    """
    folder, stem = files.resolve(output), None
    if folder.endswith(".zarr"):
        folder, stem = Output.of_store(folder).folder, Output.of_store(folder).stem
    compute = Compute.in_python(client, workers, cluster, progress)
    batch = plan_batch(
        [Request(cube, weight, continuum, stem)], folder, Options(as_config(config), tile, slab, overwrite, reliability)
    )
    execute(batch, compute)
    _report(batch)
    return open_result(batch.plans[0].output.store)


def survey(
    mosaics: files.Location | Sequence[Any],
    output: files.Location,
    *,
    config: ConfigLike = None,
    client: Any = None,
    workers: int | None = None,
    cluster: files.Location | None = None,
    reliability: files.Location | None = None,
    tile: int | None = None,
    slab: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Any:
    """Run a folder, TOML list or sequence of mosaics, merge them, and return what ``open_survey`` does.

    The options are those of ``run``. If a mosaic fails, the rest are finished and merged, and then
    HisaError is raised.
    """
    requests = list_mosaics(mosaics) if isinstance(mosaics, str | os.PathLike) else [Request(each) for each in mosaics]
    compute = Compute.in_python(client, workers, cluster, progress)
    batch = plan_batch(requests, output, Options(as_config(config), tile, slab, overwrite, reliability), survey=True)
    merged = execute(batch, compute, survey=True)
    _report(batch, merged["warnings"] if merged else [])
    return open_survey(output)


def _report(batch: Batch, more: Sequence[str] = ()) -> None:
    for line in [f"{stem}: {each}" for stem, summary in batch.summaries.items() for each in summary["warnings"]] + list(
        more
    ):
        warnings.warn(line, HisaWarning, stacklevel=3)
    failures = list(batch.failures.values())
    if len(failures) == 1:
        raise failures[0]
    if failures:
        raise HisaError("\n".join(f"{stem}: {error}" for stem, error in batch.failures.items())) from failures[0]
