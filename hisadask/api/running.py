"""Running cubes and surveys."""

import os
from collections.abc import Sequence

import xarray as xr
from distributed import Client

from hisadask.api.execution import Compute, execute, plan_survey
from hisadask.api.opening import open_result, open_survey
from hisadask.api.options import ConfigLike, CubeLike, as_config
from hisadask.errors import HisaError, warn
from hisadask.finder import Method
from hisadask.io.store import files
from hisadask.io.store.results import Output
from hisadask.io.stored_notes import grouped_warnings, notes_in
from hisadask.note_kinds import Note
from hisadask.pipeline.batch import Batch, plan_batch
from hisadask.pipeline.planning.plan import Options, Request
from hisadask.pipeline.survey.listing import split_finished


def run(
    cube: CubeLike,
    output: files.Location,
    *,
    config: ConfigLike = None,
    method: Method | None = None,
    client: Client | None = None,
    workers: int | None = None,
    cluster: files.Location | None = None,
    weight: files.Location | None = None,
    rms: files.Location | None = None,
    continuum: files.Location | None = None,
    reliability: files.Location | None = None,
    tile: int | None = None,
    slab: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """Find the HISA in a cube. The same call resumes an unfinished result, and returns a finished one at once.

    Parameters
    ----------
    cube
        A FITS file, a Zarr store, an xarray object or a SpectralCube.
    output
        A folder, which gets ``<stem>.zarr`` and ``<stem>_catalog.ecsv``, or the path of the ``.zarr`` store itself.
    config
        The parameters: a Config, a TOML file, or a mapping such as ``{"spectral.gain": 0.1}``.
    method
        "paper" or "deep", in place of the parameter of that name.
    client, workers, cluster
        Where the work runs: on a Dask client, on that many threads of this process, or on the cluster that a TOML
        file defines. Give at most one; by default the open client is used, or else a thread for each core.
    progress
        Whether to print the log as it grows.
    weight, rms, continuum
        FITS maps of the weight or else the noise, and of the continuum. A CGPS cube's are found beside it.
    reliability
        A table from ``evaluate``, to rate the voxels with.
    tile, slab
        The side of a spatial tile in pixels, and the depth of a slab in channels. They never change a result.
    overwrite
        Whether to replace an earlier result, which is otherwise resumed or returned.

    Returns
    -------
    The result, as ``open_result`` gives it.

    Examples
    --------
    >>> ds = hisadask.run("cube.fits", "out", progress=False)
    >>> len(ds.hisa.catalog(min_voxels=200))
    1
    """
    folder, stem = files.resolve(output), None
    if folder.endswith(".zarr"):
        folder, stem = Output.of_store(folder).folder, Output.of_store(folder).stem
    compute = Compute.in_python(client, workers, cluster, progress)
    batch = plan_batch(
        [Request(cube, weight, continuum, stem, rms)],
        folder,
        Options(as_config(config, method), tile, slab, overwrite, reliability),
    )
    execute(batch, compute)
    _report(batch, grouped_warnings(batch.summaries))
    return open_result(batch.plans[0].output.store)


def survey(
    mosaics: files.Location | Sequence[CubeLike],
    output: files.Location,
    *,
    config: ConfigLike = None,
    method: Method | None = None,
    client: Client | None = None,
    workers: int | None = None,
    cluster: files.Location | None = None,
    reliability: files.Location | None = None,
    tile: int | None = None,
    slab: int | None = None,
    overwrite: bool = False,
    only_these: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """Run overlapping mosaics, and merge them into one catalogue.

    If a mosaic fails, the rest are finished and merged, and then HisaError is raised.

    Parameters
    ----------
    mosaics
        A folder of cubes or of finished stores, a TOML list of cubes, or a sequence of anything that ``run`` takes.
    output
        A folder, which gets each mosaic's result and the survey's.
    config
        The parameters: a Config, a TOML file, or a mapping such as ``{"spectral.gain": 0.1}``.
    method
        "paper" or "deep", in place of the parameter of that name.
    client, workers, cluster
        Where the work runs: on a Dask client, on that many threads of this process, or on the cluster that a TOML
        file defines. Give at most one; by default the open client is used, or else a thread for each core.
    progress
        Whether to print the log as it grows.
    reliability
        A table from ``evaluate``, to rate the voxels with.
    tile, slab
        The side of a spatial tile in pixels, and the depth of a slab in channels. They never change a result.
    overwrite
        Whether to replace an earlier result, which is otherwise resumed or returned.
    only_these
        Whether to leave out the mosaics of an earlier survey in ``output``. By default it only grows.

    Returns
    -------
    The survey, as ``open_survey`` gives it.

    Examples
    --------
    >>> hisadask.survey("mosaics", "merged", progress=False).hisa.summary["mosaics"]
    ['MODEL_01A_HI_line_image', 'MODEL_02A_HI_line_image']
    """
    sources = [mosaics] if isinstance(mosaics, str | os.PathLike) else [Request(each) for each in mosaics]
    compute, options = (
        Compute.in_python(client, workers, cluster, progress),
        Options(as_config(config, method), tile, slab, overwrite, reliability),
    )
    planned = plan_survey(*split_finished(sources, output), output, options, keep=not only_these)
    merged = execute(planned.batch, compute, planned)
    _report(planned.batch, notes_in(merged, "warnings") if merged else [])
    return open_survey(output)


def _report(batch: Batch, doubts: Sequence[Note]) -> None:
    for note in doubts:
        warn(note.kind, note.sentence)
    failures = list(batch.failures.values())
    if len(failures) == 1:
        raise failures[0]
    if failures:
        raise HisaError("\n".join(f"{stem}: {error}" for stem, error in batch.failures.items())) from failures[0]
