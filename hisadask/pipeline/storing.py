"""Beginning a cube's store and scratch folder, taking them up again, and sealing the result."""

import json
import socket
import time
from collections import ChainMap
from dataclasses import asdict
from typing import Any

import numpy as np
import psutil

from hisadask.cluster.scheduling.board import Board
from hisadask.cluster.scheduling.journal import JOURNAL, Journal, Stage
from hisadask.cluster.scheduling.runner import Runner, Task
from hisadask.io.reading.companions import read_companion
from hisadask.io.store import files
from hisadask.io.store.catalog import read_table_group, without_flecks, write_ecsv
from hisadask.io.store.checksums import checksum_chunks
from hisadask.io.store.layout import Layout
from hisadask.io.store.results import manifest_of, seal, unsealed_chunks, write_array
from hisadask.io.store.variables import HISA_CUBES, MAPS, VARIABLES
from hisadask.pipeline.planning.plan import FAILED, Plan
from hisadask.pipeline.scratch.job import Job
from hisadask.pipeline.stages import time_shares
from hisadask.pipeline.summary import Findings, summarise
from hisadask.pipeline.tasks.ingest import CHECKSUMS
from hisadask.pipeline.tasks.noise import MAP_NAMES
from hisadask.results.ancestry import FLAGS_KEY
from hisadask.version import __version__


def open_work(plan: Plan, state: str, runner: Runner, board: Board, priority: int) -> tuple[Job, Journal]:
    """The job and the journal of an unfinished result, which is begun anew unless it can be resumed."""
    output, grid, memory = plan.output, plan.cube.grid, runner.memory()
    record = files.read_json(f"{output.work}/{JOURNAL}") if state == "resume" else None
    # Scratch data are private to a version and its network, and without t_obs there is nothing to keep.
    # Nor are they synced, so after a restart of this machine they may be damaged.
    host, booted = socket.gethostname(), psutil.boot_time()
    restarted = record and record.get("host") == host and abs(record["booted"] - booted) > 60
    maker: dict[str, Any] = {"version": __version__, "network": plan.network(state)}
    resumes = bool(record and maker.items() <= record.items() and "ingest" in record["stages"] and not restarted)
    if not (record and resumes):
        chosen = plan.layout(memory)
        record = maker | {"identity": plan.identity, "tile": chosen.tile, "slab": chosen.slab}
        record |= {"host": host, "booted": booted, "stages": {}}

    job = Job(
        output,
        Layout(grid.shape, record["tile"], record["slab"]),
        plan.options.config,
        grid,
        grid.sampling(),
        steps=plan.cube.planes.steps(),
    )
    journal = Journal(output.work, output.stem, record, time_shares(job.config), runner, board, priority)
    if (needed := plan.worker_bytes(job.layout)) > memory:
        sizes = files.readable_size(needed), files.readable_size(memory)
        board.log(f"{output.stem}: a task may need {sizes[0]}, and a worker thread has {sizes[1]}")
    if not resumes:
        _clear(job, journal)
        _create_store(plan, job)
    files.remove(f"{output.work}/{FAILED}")
    return job, journal


def seal_result(plan: Plan, job: Job, journal: Journal, found: Findings) -> None:
    """Write what the run knows of itself, and declare the store finished."""
    for name, by_channel in (("noise", found.noise.channel_k), ("median_t_obs", found.noise.level_k)):
        path, declared, values = f"{job.output.store}/{name}", VARIABLES[name], np.array(by_channel, np.float32)
        write_array(path, declared.dimensions, values, declared.attributes, job.output.work, job.layout.chunk_sizes)

    checksums = checksums_of(job, journal)
    summary = summarise(found, plan)
    summary["timings"] = journal.timings()
    summary["sampling"] = asdict(job.sampling)
    summary["finished"] = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
    identity = journal.record["identity"]
    attributes = {
        "name": job.output.stem,
        "config": job.config.model_dump_json(),
        "fits_header": plan.cube.header_text,
        "input_fingerprint": identity["input"]["sha256"],
        "identity": json.dumps(identity),
        "summary": json.dumps(summary),
        "tile": job.layout.tile,
        "slab": job.layout.slab,
    }
    attributes[FLAGS_KEY] = found.feature_flags
    seal(job.output, "cube", attributes | job.grid.attributes(), checksums)


def checksums_of(job: Job, journal: Journal) -> dict[str, int]:
    """Have the workers put every chunk on the disk, and take its checksum."""
    keys, count = unsealed_chunks(job.output.store), len(job.layout.columns)
    folder = f"{job.output.work}/{CHECKSUMS}"
    known = ChainMap(*(files.read_json(f"{folder}/{name}") for name in files.names_in(folder)))
    shares = (keys[first::count] for first in range(count))
    tasks = [
        Task(checksum_chunks, (job.output.store, share, {key: known[key] for key in share if key in known}))
        for share in shares
    ]
    return dict(sorted(ChainMap(*journal.values(Stage("seal", tasks), dict)).items()))


def restore_catalog(plan: Plan) -> None:
    """Write a finished result's ECSV file again, if it has gone."""
    if not files.exists(plan.output.catalog):
        table = read_table_group(f"{plan.output.store}/catalog", manifest=manifest_of(plan.output.store))
        write_ecsv(plan.output.catalog, without_flecks(table, plan.options.config.catalog.min_voxels))


def _clear(job: Job, journal: Journal) -> None:
    """Remove what was there. In this order, whatever a crash leaves is known as ours, and as unfinished."""
    output = job.output
    files.make_folder(output.work)
    journal.save()
    for path in (f"{output.store}/zarr.json", output.catalog, output.store):
        files.remove(path)
    for name in set(files.names_in(output.work)) - {JOURNAL}:
        files.remove(f"{output.work}/{name}")


def _create_store(plan: Plan, job: Job) -> None:
    for name in ("t_obs", *HISA_CUBES, *MAPS, *MAP_NAMES, "searched", *plan.companions):
        declared = VARIABLES[name]
        job.variable(name).create(declared.dimensions, declared.attributes | {"coordinates": "glon glat"})
    for name, coordinate in job.grid.coordinates().items():
        write_array(f"{job.output.store}/{name}", *coordinate, job.output.work, job.layout.chunk_sizes)
    for name, companion in plan.companions.items():
        values, _ = read_companion(*companion, plan.cube, job.config.input)
        job.variable(name).write(job.layout.channels(0)[1:], values)
