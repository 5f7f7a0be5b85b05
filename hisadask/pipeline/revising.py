"""Rating a finished result again, and remaking its catalogue, with no new search.

The store is unsealed meanwhile, and its root is kept in the journal. Only ``faults``, ``f_true`` and the catalogue
are written, from what is never written here, so an interrupted revision can always be done again.
"""

import json
from typing import Any

import numpy as np

from hisadask.cluster.scheduling.board import Board
from hisadask.cluster.scheduling.journal import JOURNAL, Journal, Stage
from hisadask.cluster.scheduling.runner import Runner, Task
from hisadask.config import REVISABLE, Config
from hisadask.errors import HisaError
from hisadask.finders.deep.provenance import network_for, network_of
from hisadask.io.reading import fingerprint
from hisadask.io.store import files
from hisadask.io.store.checksums import Damaged
from hisadask.io.store.chunks import ChunkedArray
from hisadask.io.store.reliability import ReliabilityTable
from hisadask.io.store.results import FORMAT_KEY, Output, faults_of, restore_chunks, seal, sealed_attributes
from hisadask.io.store.scaled_integers import Steps
from hisadask.measurement.flags import with_faults
from hisadask.measurement.statistics import CUT
from hisadask.note_kinds import Note, NoteKind
from hisadask.pipeline.planning.input_checks import bad_channels
from hisadask.pipeline.scratch.job import Job
from hisadask.pipeline.screening import screen_hisa
from hisadask.pipeline.summary import RunNotes
from hisadask.pipeline.tasks import measuring, rating
from hisadask.pipeline.tasks.measuring import ColumnRows, CutLabels
from hisadask.results.ancestry import FLAGS_KEY, stored_flags, unpacked_at
from hisadask.results.patches.sealed import SealedCube
from hisadask.results.patches.view import Patch, View
from hisadask.version import __version__

SHARES = {"network": 0.65, "bin": 0.02, "backdrop": 0.01, "screen": 0.02, "rate": 0.1, "rows": 0.15, "catalog": 0.05}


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
    cube, summary = SealedCube.of(output.store, attributes), json.loads(attributes["summary"])
    job = Job(output, cube.layout, config, cube.grid, cube.sampling, Steps.of_attributes(stored_t_obs["attributes"]))
    network = network_for(config, table is not None)
    keeps_ratings = False
    if config.finder.detects_by_network and network_of(summary) != network:
        network = network_of(summary)
        keeps_ratings = table is None and config.rating.source == "network"
        if keeps_ratings and summary["reliability_table"] != "network":
            raise HisaError(
                f"{output.store}: network {network} found its voxels, so today's cannot rate them; "
                "run its cube again with --overwrite"
            )
    identity = json.loads(attributes["identity"])
    identity["config"] |= revised
    identity["reliability"] = fingerprint.table_digest(table)
    record = {"version": __version__, "identity": identity, "revises": attributes, "stages": {}}
    journal = Journal(output.work, output.stem, record, SHARES, runner, board)

    attributes[FLAGS_KEY] = stored_flags(output.store, attributes)
    if sealed_attributes(output.store):
        if fault := next(faults_of(output.store), ""):  # a new seal would vouch for the damage
            raise Damaged(f"{output.store}: {fault}; run its cube again")
        restore_chunks(output.store)
    for kind_of_record in (ColumnRows, CutLabels):
        files.make_folder(job.folder(0, kind_of_record.__name__))
    journal.save()
    files.remove(f"{output.store}/zarr.json")

    noise = {key: summary["noise"][key] for key in ("quiet_k", "bright_k")}
    rater = rating.choose_rater(job, table, noise)
    scope_warning = None
    if keeps_ratings:
        sentence = f"An earlier network ({network}) found these voxels, so they keep the f_true that it gave them."
        scope_warning = Note(NoteKind.EARLIER_NETWORK, sentence)
    elif rater.by_network:
        slabs = [Task(survey_channels, (job, slab)) for slab in job.layout.slabs]
        is_bright, level_k = np.concatenate([outcome.value for _, outcome in sorted(runner.run(slabs))], axis=1)
        scope_warning = rating.consult_network(job, journal, is_bright.tolist(), noise["bright_k"], level_k)
    screen_hisa(job, journal, _stored_bad_channels(job))
    anew = None if keeps_ratings else rater
    tasks = [Task(rate_again, (job, column, anew, attributes[FLAGS_KEY])) for column in job.layout.columns]
    unrated = sum(journal.values(Stage("rate", tasks), int))
    journal.run(Stage("rows", [Task(measuring.measure_rows, (job, 0, column)) for column in job.layout.columns]))
    writing = Task(measuring.write_catalog, (job, 0, attributes["fits_header"], network))
    ((counts, _),) = journal.values(Stage("catalog", [writing]), measuring.CatalogOutcome)

    notes = RunNotes.surviving_revision(summary)
    notes.add_ratings(rater, scope_warning, summary["hisa_voxels"], unrated)
    notes.add_screening(counts, job.has("continuum"), summary["hisa_voxels"])
    summary |= notes.stored()
    summary |= counts | {
        "reliability_table": rater.name,
        "network": network,
        "timings": summary["timings"] + journal.timings(),
    }
    kept = {key: value for key, value in attributes.items() if key not in (FORMAT_KEY, "hisadask_version", "kind")}
    changed = {"config": config.model_dump_json(), "identity": json.dumps(identity), "summary": json.dumps(summary)}
    seal(output, "cube", kept | changed)


def survey_channels(job: Job, slab: int) -> np.ndarray:
    """(2, channel): whether a voxel reaches the cut on T_U, and the mean brightness."""
    maps = job.variable("t_obs").read(job.layout.channels(slab))
    means = np.nansum(maps, axis=(1, 2)) / np.maximum(1, np.isfinite(maps).sum(axis=(1, 2)))
    return np.array([(maps >= job.config.extraction.t_crit_k).any(axis=(1, 2)), means])


def rate_again(job: Job, column: int, rater: rating.Rater | None, flags: str) -> int:
    """Write one column's f_true, anew if there is a rater, and low at faults. Returns how many voxels are unrated."""
    region = job.layout.column(column)
    found = Patch(View.of_one(job), 0, column).hisa("t_obs", "delta_t", "delta_theta", "delta_v", "f_true", "faults")
    delta_t, t_u = found.values["delta_t"], found.values["t_obs"] - found.values["delta_t"]
    where, f_true = found.where.astype(np.uint16), found.values["f_true"]
    if rater:
        f_true = rater.f_true(job, region, where, (delta_t, t_u, found.values["delta_theta"], found.values["delta_v"]))
    f_true = with_faults(f_true, found.values["faults"])
    job.variable("f_true").write_sparse(region, where, f_true)

    labels = np.unique(found.label)
    job.save(0, column, CutLabels(labels[unpacked_at(flags, labels) & CUT > 0]))
    return int(np.isnan(f_true).sum())


def _stored_bad_channels(job: Job) -> np.ndarray:
    """Those that the run warned of. The first release kept no medians of the channels, and warned of none."""
    if not job.has("median_t_obs"):
        return np.zeros(0, int)
    paths = (f"{job.output.store}/{name}" for name in ("median_t_obs", "noise"))
    arrays = (ChunkedArray.of_metadata(path, files.read_json(f"{path}/zarr.json")) for path in paths)
    return bad_channels(*(array.read(job.layout.column(0)[:1]) for array in arrays))
