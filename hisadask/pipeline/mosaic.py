"""One cube from input to sealed result: the loop over passes of section 2.4."""

import json
import time
from dataclasses import asdict
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from hisadask.io import files, fingerprint
from hisadask.io.catalog import ECSV_MARK, read_table_group, write_ecsv
from hisadask.io.companions import read_companion
from hisadask.io.hdus import FitsImage
from hisadask.io.reliability import write_reliability
from hisadask.io.store import seal, sealed_attributes, write_array
from hisadask.io.variables import CUBE, HISA_CUBES, MAPS, VARIABLES
from hisadask.pipeline import rating
from hisadask.pipeline.board import Board
from hisadask.pipeline.extraction import collect_shells, interpolate_unabsorbed
from hisadask.pipeline.ingest import ChannelFacts, ingest
from hisadask.pipeline.job import Job
from hisadask.pipeline.journal import Journal
from hisadask.pipeline.labelling import join_seams, label_hisa, label_union, number_features
from hisadask.pipeline.layout import Layout
from hisadask.pipeline.measuring import measure, measure_angles, write_catalog
from hisadask.pipeline.plan import JOURNAL, Plan
from hisadask.pipeline.runner import Runner, Task
from hisadask.pipeline.searching import spatial_search, spectral_search
from hisadask.pipeline.summary import Findings, summarise
from hisadask.search import spectral
from hisadask.version import __version__


class Mosaic:
    """Takes one plan to its end, from wherever an earlier run left it."""

    def __init__(self, plan: Plan, state: str, runner: Runner, board: Board, priority: int = 0) -> None:
        self._plan, self._board = plan, board
        record = files.read_json(f"{plan.output.work}/{JOURNAL}") if state == "resume" else None
        if record and (record["version"] != __version__ or "ingest" not in record["stages"]):
            record = None  # scratch data are private to a version, and without t_obs there is nothing to keep
        self._fresh, shape = record is None, plan.cube.grid.shape
        layout = Layout(shape, record["tile"], record["slab"]) if record else plan.layout(runner.memory())
        self._job = Job(plan.output, layout, plan.options.config, plan.cube.grid, plan.cube.grid.sampling())
        record = record or {
            "version": __version__,
            "identity": plan.identity,
            "tile": layout.tile,
            "slab": layout.slab,
            "stages": {},
        }
        self._journal = Journal(self._job, record, runner, board, priority)
        if (needed := plan.worker_bytes(layout)) > runner.memory():
            sizes = map(files.readable_size, (needed, runner.memory()))
            board.log("{}: a task may need {}, and a worker thread has {}".format(plan.output.stem, *sizes))

    def run(self) -> None:
        """Do what is left, and seal the store."""
        job, findings = self._job, Findings()
        if self._fresh:
            self._begin()
        findings.channels = self._ingest()
        changed = [(1 << job.layout.shape[0]) - 1] * len(job.layout.columns)
        for number in range(1, job.config.passes + 1):
            findings.dropped.append(self._search(number, changed))
            findings.union.append(self._label_union(number))
            changed = self._interpolate_unabsorbed(number, findings)
            if not any(changed):  # the next pass would have the same input, and so the same result
                break
        self._measure(number, findings)
        self._seal(findings)

    def _begin(self) -> None:
        plan, job, output = self._plan, self._job, self._plan.output
        # In this order, whatever a crash leaves is known as ours, and as unfinished.
        files.make_folder(output.work)
        self._journal.save()
        for path in (f"{output.store}/zarr.json", output.catalog, output.store):
            files.remove(path)
        for name in set(files.names_in(output.work)) - {JOURNAL}:
            files.remove(f"{output.work}/{name}")
        for name in ("t_obs", *HISA_CUBES, *MAPS, *plan.companions):
            job.variable(name).create(
                VARIABLES[name].dimensions, VARIABLES[name].attributes | {"coordinates": "glon glat"}
            )
        for name, coordinate in job.grid.coordinates().items():
            write_array(f"{output.store}/{name}", *coordinate, output.work, job.layout.chunk_sizes)
        for kind, path in plan.companions.items():
            job.variable(kind).write(
                job.layout.channels(0)[1:], read_companion(path, kind, plan.cube, job.config.input)[0]
            )

    def _ingest(self) -> list[ChannelFacts]:
        cube, slabs = self._plan.cube, list(self._job.layout.slabs)
        image = cube.planes.image
        is_file = isinstance(image, FitsImage)
        groups = [slabs] if isinstance(image, FitsImage) and image.gzipped else [[slab] for slab in slabs]
        tasks = [Task(fingerprint.file_digest, (cube.path,))] * is_file
        tasks += [Task(ingest, (self._job, cube.planes, each)) for each in groups]
        values = self._journal.stage("ingest", 0, tasks, here=not is_file)
        if is_file:
            self._journal.record["identity"]["input"]["sha256"] = values[0]
        return [ChannelFacts(*facts) for value in values[is_file:] for facts in value]

    def _search(self, number: int, changed: list[int]) -> int:
        job, layout = self._job, self._job.layout
        halo, anywhere = spectral.halo(job.config.spectral, job.sampling), reduce(or_, changed)
        tasks = []
        for column in layout.columns:
            touched = any(changed[each] for each in layout.columns_in(layout.column(column, halo)))
            tasks.append(Task(spectral_search, (job, number, column, touched)))
        for slab in layout.slabs:
            channels = range(layout.shape[0])[layout.channels(slab)[0]]
            tasks.append(
                Task(spatial_search, (job, number, slab, [i for i, k in enumerate(channels) if anywhere >> k & 1]))
            )

        def prepare() -> None:
            for search in ("spectral", "spatial"):
                job.flags(number, search).create(CUBE)
            for kind in ("pieces", "shells", "voxels", "final", "rows"):
                files.make_folder(job.folder(number, kind))

        return sum(self._journal.stage("search", number, tasks, prepare)[: len(layout.columns)])

    def _label_union(self, number: int) -> int:
        voxels = sum(self._journal.stage("label", number, self._by_column(label_union, number)))
        self._journal.stage("join", number, [Task(join_seams, (self._job, number))])
        return voxels

    def _interpolate_unabsorbed(self, number: int, findings: Findings) -> list[int]:
        self._journal.stage("shells", number, self._by_column(collect_shells, number))
        columns = self._journal.stage("interpolate", number, self._by_column(interpolate_unabsorbed, number))
        for spent in (
            self._job.folder(number, "pieces"),
            self._job.folder(number, "shells"),
            self._job.folder(number - 1, ""),
        ):
            files.remove(spent)
        findings.after_pass.append(sum(each["voxels"] for each in columns))
        findings.no_shell = sum(each["no_shell"] for each in columns)
        self._board.update(self._job.output.stem, found=np.diff(findings.after_pass, prepend=0).tolist())
        return [int(each["changed"], 16) for each in columns]

    def _measure(self, number: int, findings: Findings) -> None:
        job, stage = self._job, self._journal.stage
        angles = [Task(measure_angles, (job, number, slab)) for slab in job.layout.slabs]
        stage("widths", 0, self._by_column(label_hisa, number) + angles)
        (findings.features,) = stage("number", 0, [Task(number_features, (job, number))])
        conditions = rating.conditions(job.config, job.sampling, rating.noise_levels(findings.channels))
        findings.table, findings.table_warning = rating.choose_table(self._plan.table, conditions)
        path = f"{job.output.work}/reliability.npz" if findings.table else None
        if path and findings.table:
            write_reliability(path, findings.table)
        columns = stage("measure", 0, self._by_column(measure, number, path))
        findings.by_pass = np.sum([each["by_pass"] for each in columns], axis=0).tolist()
        findings.unrated = sum(each["unrated"] for each in columns)
        meta = {ECSV_MARK: __version__, "cube": job.output.stem, "velocity_frame": job.grid.spectral.frame or "unknown"}
        (findings.rows,) = stage("catalog", 0, [Task(write_catalog, (job, number, meta))])

    def _seal(self, findings: Findings) -> None:
        job, cube, identity = self._job, self._plan.cube, self._journal.record["identity"]
        noise, declared = np.array([each.noise_k for each in findings.channels], np.float32), VARIABLES["noise"]
        write_array(
            f"{job.output.store}/noise",
            declared.dimensions,
            noise,
            declared.attributes,
            job.output.work,
            job.layout.chunk_sizes,
        )
        summary = summarise(findings, cube.notes, job.config) | {"timings": self._journal.timings()}
        summary |= {"sampling": asdict(job.sampling), "finished": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())}
        attributes = {"name": job.output.stem, "config": job.config.model_dump_json(), "fits_header": cube.header_text}
        attributes |= {"input_fingerprint": identity["input"]["sha256"], "identity": json.dumps(identity)}
        chunking = {"tile": job.layout.tile, "slab": job.layout.slab}
        seal(
            job.output.store,
            "cube",
            {**attributes, "summary": json.dumps(summary), **chunking, **job.grid.attributes()},
            job.output.work,
        )

    def _by_column(self, function: Any, number: int, *more: Any) -> list[Task]:
        return [Task(function, (self._job, number, column, *more)) for column in self._job.layout.columns]


def run_mosaic(plan: Plan, state: str, runner: Runner, board: Board, priority: int = 0) -> dict[str, Any]:
    """Finish one cube, remove its scratch data, and return its summary."""
    output = plan.output
    if state != "finished":
        Mosaic(plan, state, runner, board, priority).run()
    elif not files.exists(output.catalog):
        table = read_table_group(f"{output.store}/catalog")
        write_ecsv(output.catalog, table[table["n_voxels"] >= plan.options.config.catalog.min_voxels])
    files.remove(output.work)
    summary = json.loads((sealed_attributes(output.store) or {})["summary"])
    found = np.diff(summary["voxels_after_pass"], prepend=0).tolist()
    board.update(output.stem, state="finished", stage="", fraction=1.0, found=found)
    return summary


def finished_job(plan: Plan) -> Job:
    """The job of a sealed store, for tasks that read it."""
    attributes, grid = sealed_attributes(plan.output.store) or {}, plan.cube.grid
    layout = Layout(grid.shape, attributes["tile"], attributes["slab"])
    return Job(plan.output, layout, plan.options.config, grid, grid.sampling())
