"""Rating a finished result again, and remaking its catalogue, with no new search.

The store is unsealed meanwhile, and its root is kept in the journal. Only ``f_true`` and the catalogue are written,
from what is never written here, so an interrupted revision can always be done again.
"""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from hisadask.config import REVISABLE, Config
from hisadask.errors import HisaError
from hisadask.pipeline.summary import rating_notes
from hisadask.reading import fingerprint
from hisadask.scheduling.board import Board
from hisadask.scheduling.journal import JOURNAL, Journal, Stage
from hisadask.scheduling.runner import Runner, Task
from hisadask.science.stored import FLAGS_KEY, unpacked_at
from hisadask.scratch.job import Job, finished_job
from hisadask.store import files
from hisadask.store.checksums import Damaged
from hisadask.store.reliability import ReliabilityTable
from hisadask.store.results import FORMAT_KEY, Output, faults_of, restore_chunks, seal, sealed_attributes
from hisadask.store.scaled_integers import Steps
from hisadask.tasks import measuring, rating
from hisadask.tasks.measuring import ColumnRows
from hisadask.version import __version__

SHARES = {"network": 0.7, "rate": 0.25, "catalog": 0.05}


def attributes_to_revise(output: Output) -> dict[str, Any]:
    """The root attributes of a result that is finished, or that a revision was interrupted on."""
    attributes = sealed_attributes(output.store) or (files.read_json(f"{output.work}/{JOURNAL}") or {}).get("revises")
    if not attributes or attributes["kind"] != "cube":
        raise HisaError(f"{output.store}: this is not the finished result of a cube")
    return attributes


def revise(output: Output, config: Config, table: ReliabilityTable | None, runner: Runner, board: Board) -> None:
    """Rate a result by the revisable part of ``config``, or by a table, and seal it again."""
    attributes = attributes_to_revise(output)
    revised = {key: value for key, value in config.flat().items() if key.startswith(REVISABLE)}
    config = Config.stored(attributes["config"]).updated(revised)
    stored_t_obs = files.read_json(f"{output.store}/t_obs/zarr.json") or {"attributes": {}}
    job, summary = (
        replace(
            finished_job(output, attributes),
            config=config,
            sealed="",
            steps=Steps.of_attributes(stored_t_obs["attributes"]),
        ),
        json.loads(attributes["summary"]),
    )
    identity = json.loads(attributes["identity"])
    identity["config"] |= revised
    identity["reliability"] = fingerprint.table_digest(table)
    record = {"version": __version__, "identity": identity, "revises": attributes, "stages": {}}
    journal = Journal(output.work, output.stem, record, SHARES, runner, board)

    attributes[FLAGS_KEY] = measuring.feature_flags(job, attributes)
    if sealed_attributes(output.store):
        if fault := next(faults_of(output.store), ""):  # a new seal would vouch for the damage
            raise Damaged(f"{output.store}: {fault}; run its cube again")
        restore_chunks(output.store)
    files.make_folder(job.folder(0, ColumnRows.__name__))
    journal.save()
    files.remove(f"{output.store}/zarr.json")

    noise = {key: summary["noise"][key] for key in ("quiet_k", "bright_k")}
    rater, scope_warning = rating.choose_rater(job, table, noise), ""
    if rater.by_network:
        slabs = [Task(survey_channels, (job, slab)) for slab in job.layout.slabs]
        is_bright, level_k = np.concatenate([outcome.value for _, outcome in sorted(runner.run(slabs))], axis=1)
        scope_warning = rating.consult_network(job, journal, is_bright.tolist(), noise["bright_k"], level_k)
    tasks = [Task(rate_again, (job, column, rater, attributes[FLAGS_KEY])) for column in job.layout.columns]
    unrated = sum(journal.values(Stage("rate", tasks), int))
    ((counts, _),) = journal.values(
        Stage("catalog", [Task(measuring.write_catalog, (job, 0))]), measuring.CatalogOutcome
    )

    warnings, remarks = rating_notes(rater, scope_warning, summary["hisa_voxels"], unrated)
    for kind, notes in (("warnings", warnings), ("remarks", remarks)):
        summary[kind] = [line for line in summary[kind] if not _is_about_ratings(line)] + notes
    summary |= counts | {"reliability_table": rater.name, "timings": summary["timings"] + journal.timings()}
    kept = {key: value for key, value in attributes.items() if key not in (FORMAT_KEY, "hisadask_version", "kind")}
    changed = {"config": config.model_dump_json(), "identity": json.dumps(identity), "summary": json.dumps(summary)}
    seal(output, "cube", kept | changed)


def survey_channels(job: Job, slab: int) -> np.ndarray:
    """(2, channel): whether a voxel reaches the cut on T_U, and the mean brightness."""
    maps = job.variable("t_obs").read(job.layout.channels(slab))
    means = np.nansum(maps, axis=(1, 2)) / np.maximum(1, np.isfinite(maps).sum(axis=(1, 2)))
    return np.array([(maps >= job.config.extraction.t_crit_k).any(axis=(1, 2)), means])


def rate_again(job: Job, column: int, rater: rating.Rater, flags: str) -> int:
    """Write one column's f_true and its part of the catalogue. Returns how many voxels are unrated."""
    region = job.layout.column(column)
    voxels, t_obs = measuring.stored_voxels(job, region)
    where = np.column_stack([voxels.channel, voxels.y, voxels.x])
    voxels.f_true[:] = rater.f_true(
        job, region, where, (voxels.delta_t, voxels.t_u, voxels.delta_theta, voxels.delta_v)
    )
    voxels.touches[:] = unpacked_at(flags, voxels.label)

    job.variable("f_true").write_sparse(region, where, voxels.f_true)
    rows = measuring.rows_of(job, region, voxels, t_obs)
    job.save(0, column, ColumnRows(), **rows)
    return int(np.isnan(voxels.f_true).sum())


def _is_about_ratings(line: str) -> bool:
    return any(words in line for words in ("f_true", "The network was not trained", "The catalogue is empty"))
