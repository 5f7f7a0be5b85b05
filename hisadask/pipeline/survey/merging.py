"""Merging finished mosaics into one catalogue and survey-wide maps."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

from hisadask.cluster.scheduling.board import Board
from hisadask.cluster.scheduling.journal import JOURNAL
from hisadask.cluster.scheduling.runner import Runner, Task
from hisadask.errors import HisaError
from hisadask.finders.deep.provenance import check_one_network
from hisadask.io.reading.grid import Grid
from hisadask.io.reading.resolution import survey_resolution_kms
from hisadask.io.store import files
from hisadask.io.store.catalog import ECSV_MARK, read_table_group, write_table_group
from hisadask.io.store.checksums import Damaged
from hisadask.io.store.chunks import ChunkedArray
from hisadask.io.store.layout import Layout
from hisadask.io.store.results import SURVEY_STEM, Output, faults_of, seal, sealed_attributes, write_array
from hisadask.io.store.variables import MAP, MAPS, VARIABLES
from hisadask.io.stored_notes import grouped_warnings, stored_notes
from hisadask.note_kinds import Note, NoteKind
from hisadask.pipeline.batch import Batch
from hisadask.pipeline.planning.plan import check_ours
from hisadask.pipeline.survey import members
from hisadask.pipeline.survey.catalog import NAME_KEYS, survey_catalog
from hisadask.pipeline.survey.grid import check_frames, lines_up, survey_grid
from hisadask.pipeline.survey.tasks import survey_map, survey_share
from hisadask.results.patches.maps import tiles_of
from hisadask.results.patches.mosaics import Mosaics
from hisadask.results.patches.ownership import TIES_KEY
from hisadask.results.patches.placement import Region
from hisadask.results.patches.sealed import SealedCube
from hisadask.results.patches.view import Source, View
from hisadask.results.stored import run_notes
from hisadask.results.surveys import MAP_CHUNK, sealed_cubes
from hisadask.version import __version__


@dataclass(frozen=True)
class Survey:
    """A batch of cubes to run, and the stores, by name, of the finished mosaics that are merged with them."""

    batch: Batch
    finished: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, batch: Batch, given_stores: Sequence[str], keep: bool) -> "Survey":
        """Refuse mosaics that cannot be merged, or an output that is not ours. To ``keep`` is to let it only grow."""
        output = Output(batch.folder, SURVEY_STEM)
        check_ours(output, "survey", files.exists(f"{output.work}/{JOURNAL}"))
        finished = members.merged_before(batch.folder) if keep else {}
        finished |= {Output.of_store(store).stem: store for store in given_stores}
        finished |= {plan.output.stem: plan.output.store for plan in batch.plans}
        # The order settles ties, so it must not depend on how the survey grew.
        order = list(batch.states) if set(finished) == set(batch.states) else sorted(finished)
        finished = {name: finished[name] for name in order}

        kept = sealed_cubes(store for name, store in finished.items() if name not in batch.states)
        for cube in kept:
            if fault := next(faults_of(cube.store), ""):
                raise Damaged(f"{cube.store}: {fault}; run its cube again, or leave it out with --only-these")
        names = [cube.name for cube in kept] + [plan.cube.notes.name for plan in batch.plans]
        check_frames(names, [cube.grid for cube in kept] + [plan.cube.grid for plan in batch.plans])
        networks = {plan.output.stem: plan.network(batch.states[plan.output.stem]) for plan in batch.plans}
        check_one_network({cube.name: members.network_in(cube) for cube in kept} | networks)
        methods = {cube.config.method for cube in kept} | {plan.options.config.method for plan in batch.plans}
        if len(methods) > 1:
            raise HisaError(
                f"{batch.folder}: one survey cannot mix the paper's method and the deep one; choose another folder"
            )
        return cls(batch, finished)

    @property
    def output(self) -> Output:
        """The survey's own paths."""
        return Output(self.batch.folder, SURVEY_STEM)

    @property
    def stores(self) -> dict[str, str]:
        """Those that are finished now."""
        return {
            name: store
            for name, store in self.finished.items()
            if self.batch.states.get(name, "finished") == "finished"
        }

    @property
    def missing(self) -> list[str]:
        """The mosaics that failed, and have no earlier result."""
        return sorted(set(self.batch.failures) - set(self.stores))

    def identity(self) -> str:
        """A digest of all that the merged survey depends on."""
        digest = hashlib.sha256(json.dumps(self.missing).encode())
        for name, store in self.stores.items():
            sealed = sealed_attributes(store) or {}
            digest.update(json.dumps([name, sealed["identity"], sealed["summary"]]).encode())
        return digest.hexdigest()

    def is_merged(self) -> bool:
        """Whether the survey's store is whole, and was made from just the mosaics that are finished now."""
        if not files.exists(self.output.catalog) or next(faults_of(self.output.store), ""):
            return False
        return (sealed_attributes(self.output.store) or {}).get("identity") == self.identity()


def merge_survey(survey: Survey, runner: Runner, board: Board) -> dict[str, Any]:
    """Write the survey's store and catalogue, unless they are up to date. Returns its summary."""
    output = survey.output
    if not survey.is_merged():
        board.update_merge(state="running")
        cubes = sealed_cubes(survey.stores.values())
        grid, visible = survey_grid([cube.grid for cube in cubes]), (f"{output.work}/{JOURNAL}",)
        listed = members.described(output.folder, survey.stores)
        _begin(output, listed)

        tasks = _tasks(cubes, grid, output)
        board.log(f"{SURVEY_STEM}: merging {len(cubes)} mosaics in {len(tasks) + 1} tasks")
        board.update_merge(tasks=len(tasks) + 1)
        busy = 0.0
        for done, (_, outcome) in enumerate(runner.run(tasks, visible), 1):
            busy += outcome.seconds
            board.update_merge(done=done)
        meta: dict[str, Any] = {
            ECSV_MARK: __version__,
            "method": cubes[0].config.method,
            "missing_mosaics": survey.missing,
        }
        network, resolution = next(filter(None, map(members.network_in, cubes)), None), _resolution(cubes[0])
        meta |= run_notes(grid, network, resolution.get("resolution_kms"))
        ((_, outcome),) = runner.run([Task(survey_catalog, (cubes, grid, output, meta))], visible)

        counts, flags = outcome.value
        summary = counts | listed | stored_notes(warnings=_warnings(survey, cubes, grid))
        summary["task_seconds"] = busy + outcome.seconds
        summary |= {"sampling": asdict(cubes[0].sampling), TIES_KEY: True}
        summary["network"] = network
        attributes = {
            "name": files.name_of(output.folder),
            "identity": survey.identity(),
            "summary": json.dumps(summary),
        }
        attributes |= {"config": cubes[0].config.model_dump_json(), "feature_flags": flags}
        seal(output, "survey", attributes | resolution | grid.attributes())
        board.log(f"{SURVEY_STEM}: finished")
    files.remove(output.work)
    board.update_merge(state="finished")
    return json.loads((sealed_attributes(output.store) or {})["summary"])


def _resolution(cube: SealedCube) -> dict[str, float]:
    """The spectral response of a mosaic, as an attribute; none if it is not known."""
    header_text = cube.manifest.attributes["fits_header"]
    resolution_kms = cube.config.catalog.resolution_kms or survey_resolution_kms(header_text)
    return {"resolution_kms": resolution_kms} if resolution_kms else {}


def _begin(output: Output, listed: dict[str, Any]) -> None:
    """Remove the old survey, once its mosaics and its features' names are safe in the scratch folder."""
    files.make_folder(output.work)
    files.write_json(f"{output.work}/{JOURNAL}", {"version": __version__} | listed)
    if files.exists(f"{output.store}/zarr.json") and not next(faults_of(output.store), ""):
        write_table_group(
            f"{output.work}/names", read_table_group(f"{output.store}/catalog", ("name", *NAME_KEYS)), output.work
        )
    for path in (f"{output.store}/zarr.json", output.catalog, output.store):
        files.remove(path)


def _warnings(survey: Survey, cubes: list[SealedCube], grid: Grid) -> list[Note]:
    warnings = [Note(NoteKind.MISSING_MOSAIC, f"The survey lacks {name}, which failed.") for name in survey.missing]
    if unlike := members.unlike_parameters(cubes):
        warnings.append(unlike)
    if astray := ", ".join(cube.name for cube in cubes if not lines_up(cube.grid, grid)):
        sentence = f"The grids of {astray} do not line up with the survey's; seams and maps use the nearest voxel."
        warnings.append(Note(NoteKind.MISALIGNED_GRIDS, sentence))
    if unscreened := ", ".join(cube.name for cube in cubes if not cube.has("faults")):
        sentence = f"Not screened for continuum and artefacts: {unscreened}. hisadask rate screens a store."
        warnings.append(Note(NoteKind.UNSCREENED_MOSAICS, sentence))
    sealed = {name: sealed_attributes(store) or {} for name, store in survey.stores.items()}
    return warnings + grouped_warnings({name: json.loads(attributes["summary"]) for name, attributes in sealed.items()})


def _tasks(cubes: list[SealedCube], grid: Grid, output: Output) -> list[Task]:
    layout, arrays = Layout(grid.shape, MAP_CHUNK, 1), {}
    for name in (*MAPS, "mosaic"):
        path, declared = f"{output.store}/{name}", VARIABLES[name]
        arrays[name] = ChunkedArray(path, grid.shape[1:], layout.chunks[1:], declared.dtype, "noshuffle", output.work)
        arrays[name].create(MAP, declared.attributes | {"coordinates": "glon glat"})
    for name, coordinate in grid.coordinates().items():
        write_array(f"{output.store}/{name}", *coordinate, output.work, layout.chunk_sizes)

    def view_of(box: Region, of_grid: Grid) -> View:
        """Of just the mosaics near a box, which is all that its task is sent."""
        near = {key: cubes[key] for key in whole.near(of_grid, *box)}
        return View(Source(partial(Mosaics, near, grid)), grid, cubes[0].sampling)

    whole, tasks = Mosaics(dict(enumerate(cubes)), grid), []
    for tile in (tile for row in tiles_of(grid.sky.shape) for tile in row):
        tasks.append(Task(survey_map, (view_of(tile, grid), tile, arrays, output)))
    for key, cube in enumerate(cubes):
        around = view_of(tuple(slice(-1, length + 1) for length in cube.grid.sky.shape), cube.grid)
        tasks += [Task(survey_share, (around, key, column, output)) for column in cube.layout.columns]
    return tasks
