"""Everything that can be checked before a cluster starts. Nothing is written here."""

import json
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from hisadask.cluster.scheduling.journal import JOURNAL
from hisadask.config import BY_BAND_KEYS, REVISABLE, UNNAMED_BEFORE, Config
from hisadask.errors import HisaError
from hisadask.finder import FINDERS
from hisadask.finders.deep.provenance import network_for, network_of
from hisadask.finders.search import spectral
from hisadask.io.reading import fingerprint
from hisadask.io.reading.companions import Companion, find_companion, read_companion
from hisadask.io.reading.cube import Cube, read_cube
from hisadask.io.reading.hdus import FitsImage
from hisadask.io.reading.notes import Notes
from hisadask.io.store import files
from hisadask.io.store.catalog import is_our_ecsv
from hisadask.io.store.checksums import Damaged, Manifest
from hisadask.io.store.layout import Layout
from hisadask.io.store.reliability import ReliabilityTable, read_reliability
from hisadask.io.store.results import FORMAT_KEY, Output, faults_of, manifest_of, sealed_attributes
from hisadask.note_kinds import NoteKind
from hisadask.pipeline.planning.scales import warn_of_scales

FORMER_DEFAULTS = {f"spectral.{key}": getattr(Config().spectral, key) for key in BY_BAND_KEYS}
"""Those of stores that were written before the noise was measured."""
FORMER_SEARCH = {key: UNNAMED_BEFORE[key] for key in ("spectral.noise_rule", "spectral.search_channel_kms")}
"""The defaults of stores that were written before narrow channels were averaged."""
READ_BY_BOTH = ("spectral.continuum_", "spectral.noise_rule", "spectral.noise_fwhm", *FORMER_DEFAULTS)
"""The deep method drops sight lines of continuum absorption by the spectral search's test."""
OF_THE_INPUT = ("input", "weight", "continuum")
FAILED = "failed"
"""An empty file in the scratch folder of a cube whose last run ended in an error of its own."""


@dataclass(frozen=True)
class Request:
    """One input, with the maps and the name that the user gave it."""

    source: Any
    weight: files.Location | None = None
    continuum: files.Location | None = None
    stem: str | None = None
    rms: files.Location | None = None


@dataclass(frozen=True)
class Options:
    """What holds for every cube of a run."""

    config: Config = field(default_factory=Config)
    tile: int | None = None
    slab: int | None = None
    overwrite: bool = False
    reliability: files.Location | None = None


@dataclass(frozen=True)
class Plan:
    """One cube, understood, and what its output already holds."""

    cube: Cube
    output: Output
    options: Options
    companions: dict[str, Companion]
    table: ReliabilityTable | None
    identity: dict[str, Any]
    """What the result depends on: the input, the maps, the reliability table and the parameters."""

    def layout(self, memory: float = math.inf) -> Layout:
        """The chunking for worker threads with ``memory`` bytes each."""
        return Layout.choose(self.cube.grid.shape, self.options.tile, self.options.slab, memory)

    def worker_bytes(self, layout: Layout) -> int:
        """The memory that a worker thread needs."""
        return layout.worker_bytes(spectral.halo(self.options.config.spectral, self.cube.grid.sampling()))

    def state(self) -> Literal["new", "resume", "revise", "finished"]:
        """What is left to do. Refuses an output that is not ours, or was made from something else."""
        output, sealed = self.output, claimed_attributes(self.output.store)
        journal = files.read_json(f"{output.work}/{JOURNAL}")
        check_ours(output, "cube", bool(journal))
        if self.options.overwrite or not (sealed or journal):
            return "new"
        changes = self._changes(json.loads(sealed["identity"]) if sealed else journal["identity"])
        was_finished = bool(sealed or "revises" in journal)
        if not was_finished and self._was_repaired(journal, changes):
            return "new"
        if needing_search := [
            text for key, text in changes.items() if not (was_finished and key.startswith(REVISABLE))
        ]:
            what = "was made" if was_finished else "is unfinished, and was begun"
            raise HisaError(
                f"{output.store} {what} with {'; '.join(needing_search)}. Choose another folder, "
                "or replace it with --overwrite"
            )
        if sealed and self.damage:
            return "new"
        if sealed:
            return "revise" if changes else "finished"
        return "revise" if was_finished else "resume"

    def _was_repaired(self, journal: dict[str, Any], changes: dict[str, str]) -> bool:
        """Whether just the input of an unfinished cube has changed, after it failed or before it was ever read."""
        has_failed = files.exists(f"{self.output.work}/{FAILED}") or "ingest" not in journal["stages"]
        return has_failed and bool(changes) and all(key.startswith(OF_THE_INPUT) for key in changes)

    def network(self, state: str) -> str | None:
        """The network that the result will have come from."""
        keeps_voxels = state == "finished" or (state == "revise" and self.options.config.finder.detects_by_network)
        if keeps_voxels and (sealed := claimed_attributes(self.output.store)):
            return network_of(json.loads(sealed["summary"]))
        return network_for(self.options.config, self.table is not None)

    @cached_property
    def damage(self) -> str:
        """The first fault of a finished store; empty if it is whole, or not there."""
        is_finished = files.exists(self.output.store) and not self.options.overwrite
        is_finished &= files.exists(f"{self.output.store}/zarr.json") or not files.exists(self.output.work)
        return next(faults_of(self.output.store), "") if is_finished else ""

    def _changes(self, stored: dict[str, Any]) -> dict[str, str]:
        """A phrase for each way in which an output's identity differs from this plan's, by parameter."""
        now, before = self.identity["config"], Config().flat() | FORMER_SEARCH | stored["config"]
        if "spectral.noise_rule" not in stored["config"]:  # what was then left unset is unset now
            before |= {key: None for key, value in FORMER_DEFAULTS.items() if before[key] == value and now[key] is None}
        if "spectral.search_channel_kms" not in stored["config"]:  # a result of the defaults is still one
            defaults = Config().flat()
            for key, value in FORMER_SEARCH.items():
                if before[key] == value and now[key] == defaults[key]:
                    before[key] = now[key]
        changes = {key: f"{key} = {before[key]}, not {value}" for key, value in now.items() if before[key] != value}
        if not fingerprint.same_input(stored["input"], self.identity["input"], self.cube.path):
            changes["input"] = f"other input ({stored['input']['name']} as it was then)"
        for key, name in (
            ("weight", "weight map"),
            ("continuum", "continuum map"),
            ("reliability", "reliability table"),
        ):
            if stored[key] != self.identity[key]:
                phrase = f"{'another' if self.identity[key] else 'a'} {name}" if stored[key] else f"no given {name}"
                changes["rating.table" if key == "reliability" else key] = phrase
        return changes


def claimed_attributes(store: str) -> dict[str, Any] | None:
    """Those of a finished store, from its root or its seal, whichever is left of a damaged one."""
    try:
        if (attributes := sealed_attributes(store)) or files.exists(Output.of_store(store).work):
            return attributes
    except Damaged:
        pass
    with suppress(Damaged):
        if manifest := Manifest.read(store):
            return manifest.attributes
    with suppress(HisaError):
        attributes = (files.read_json(f"{store}/zarr.json") or {}).get("attributes", {})
        return attributes if FORMAT_KEY in attributes and files.exists(f"{store}/catalog") else None
    return None


def check_ours(output: Output, kind: str, begun: bool) -> None:
    """Refuse to touch what hisadask did not write, even with --overwrite."""
    sealed = claimed_attributes(output.store)
    foreign = [output.store] if sealed and sealed["kind"] != kind else []
    if not sealed and not begun:
        foreign += [path for path in (output.store, output.work) if _holds_something(path)]
    if files.exists(output.catalog) and not is_our_ecsv(output.catalog):
        foreign.append(output.catalog)
    if foreign:
        raise HisaError(
            f"{foreign[0]} is in the way, and is not a hisadask {kind}'s; "
            "move it or choose another folder (--overwrite replaces only results)"
        )


def _holds_something(path: str) -> bool:
    return files.is_file(path) or any(not name.endswith(".partial") for name in files.names_in(path))


def understand(request: Request, config: Config) -> tuple[Cube, dict[str, Companion], dict[str, np.ndarray]]:
    """A cube with all its notes, and the files and the values of its ``weight`` and ``continuum`` maps."""
    if request.weight and request.rms:
        raise HisaError("give a weight map or an rms map, not both")
    cube = read_cube(request.source, config.input)
    warn_of_scales(cube.notes, config, cube.grid.sampling(), cube.grid.shape)
    _warn_of_idle_parameters(cube.notes, config)
    companions, maps = {}, {}
    for name, given in (("weight", request.weight or request.rms), ("continuum", request.continuum)):
        found = find_companion(cube, name) if config.input.find_companions and not given else None
        if path := given or found:
            companion = Companion(files.resolve(path), "rms" if name == "weight" and request.rms else name)
            maps[name], notes = read_companion(*companion, cube, config.input)
            companions[name] = companion
            where = ", found beside the cube" if found else ""
            kind = NoteKind.WEIGHT_MAP if name == "weight" else NoteKind.CONTINUUM_MAP
            cube.notes.assume(kind, f"The {companion.kind} map is {files.name_of(companion.path)}{where}.")
            cube.notes.assumptions += notes.assumptions
            cube.notes.warnings += notes.warnings
        elif name == "weight" and cube.stem.lower().endswith("_hi_line_image"):
            cube.notes.warn(
                NoteKind.NO_WEIGHT_MAP,
                "No weight map is used, so the noisy rim of the mosaic is searched too (see --weight).",
            )
    return cube, companions, maps


def _warn_of_idle_parameters(notes: Notes, config: Config) -> None:
    """Of those that were changed, but that only another finder reads."""
    changed = [change.partition(" ")[0] for change in config.changes() if not change.startswith(READ_BY_BOTH)]
    for other in FINDERS.values():
        idle = ", ".join(key for key in changed if key.startswith(other.sections))
        if idle and other != config.finder:
            notes.warn(
                NoteKind.IDLE_PARAMETERS, f"{idle} has no effect, as it is a parameter of --method {other.name}."
            )


def make_plan(request: Request, folder: str, options: Options) -> Plan:
    """Understand one input, or refuse it."""
    cube, companions, maps = understand(request, options.config)
    digests = {name: fingerprint.array_digest(values) for name, values in maps.items()}
    table = read_reliability(options.reliability) if options.reliability else None
    output = Output(folder, request.stem or cube.stem)
    if cube.path and f"{cube.path}/".startswith((f"{output.store}/", f"{output.work}/")):
        raise HisaError(f"{cube.notes.name}: the result would replace its own input; choose another folder")
    if isinstance(cube.planes.image, FitsImage):
        stamp = fingerprint.file_stamp(cube.path)
    else:
        _check_store_behind(request.source)
        stamp = {"name": files.name_of(cube.path) or cube.notes.name, "sha256": fingerprint.cube_digest(cube)}
    identity = {"input": stamp, "config": options.config.flat(), "weight": None, "continuum": None, **digests}
    identity["reliability"] = fingerprint.table_digest(table)
    plan = Plan(cube, output, options, companions, table, identity)
    plan.layout()
    return plan


def _check_store_behind(source: Any) -> None:
    """Plain xarray checks no chunk, so those of a result that it has opened lazily are checked here."""
    store = getattr(source, "encoding", {}).get("source")
    if isinstance(store, str) and _is_lazy(source) and (manifest := manifest_of(files.resolve(store))):
        manifest.check_array("t_obs")


def _is_lazy(source: Any) -> bool:
    return "t_obs" in getattr(source, "data_vars", ()) and source.t_obs.chunks is not None


def check_stems(plans: Sequence[Plan], reserved: str = "") -> None:
    """Refuse two inputs with one stem. Case is ignored, as some file systems ignore it."""
    seen = {reserved: f"the {reserved}'s own output"}
    for plan in plans:
        if (stem := plan.output.stem.casefold()) in seen:
            raise HisaError(
                f"{seen[stem]} and {plan.cube.notes.name} have the same stem, {plan.output.stem!r}, "
                "so their results would collide; rename one"
            )
        seen[stem] = plan.cube.notes.name


def disk_needed(plans: Sequence[Plan], states: Sequence[str], in_flight: int = 1) -> int:
    """Bytes still to be written, with the scratch data of ``in_flight`` cubes at once."""
    results, scratch = 0, []
    for plan, state in zip(plans, states, strict=True):
        if state in ("new", "resume"):
            result, work = plan.cube.disk_bytes
            results += max(0, result - _size(plan.output.store))
            scratch.append(max(0, work - _size(plan.output.work)))
    return results + sum(sorted(scratch, reverse=True)[:in_flight])


def check_disk(plans: Sequence[Plan], states: Sequence[str], folder: str) -> None:
    """Refuse a run that would not fit, even one cube at a time."""
    if (needed := disk_needed(plans, states)) > (free := files.free_bytes(folder)):
        raise HisaError(
            f"{folder}: too little disk: the run needs about {files.readable_size(needed)}, "
            f"and {files.readable_size(free)} is free"
        )


def _size(folder: str) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            try:
                total += os.path.getsize(os.path.join(parent, name))
            except FileNotFoundError:
                continue
    return total
