"""Which finished mosaics make up a survey. A survey only grows, unless it is told to drop some."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from hisadask.cluster.scheduling.journal import JOURNAL
from hisadask.errors import HisaError
from hisadask.finders.deep.provenance import check_one_network, network_of
from hisadask.io.store import files
from hisadask.io.store.results import SURVEY_STEM, Output, sealed_attributes
from hisadask.note_kinds import Note, NoteKind
from hisadask.pipeline.scratch.job import Job, finished_job

UNLIKE_HARMLESS = ("input.", "catalog.min_voxels")


def stores_of(folder: str, summary: Mapping[str, Any]) -> dict[str, str]:
    """The store of each mosaic that a survey's summary names. They lie in its folder, unless it says where."""
    paths = {name: summary.get("stores", {}).get(name, f"{name}.zarr") for name in summary["mosaics"]}
    if files.is_url(folder):
        return {name: path if "/" in path else f"{folder}/{path}" for name, path in paths.items()}
    return {
        name: path if files.is_url(path) else os.path.normpath(os.path.join(folder, path))
        for name, path in paths.items()
    }


def described(folder: str, stores: Mapping[str, str]) -> dict[str, Any]:
    """The inverse of ``stores_of``. Paths are relative where they can be, so that folders may be moved together."""
    elsewhere = {name: path for name, path in stores.items() if path != f"{folder}/{name}.zarr"}
    remote = {name: path for name, path in elsewhere.items() if files.is_url(path) or files.is_url(folder)}
    nearby = {name: os.path.relpath(path, folder) for name, path in elsewhere.items() if name not in remote}
    return {"mosaics": list(stores), "stores": remote | nearby}


def merged_before(folder: str) -> dict[str, str]:
    """The mosaics of the survey that a folder holds, or that it held when a merge was interrupted."""
    output = Output(folder, SURVEY_STEM)
    try:
        sealed = sealed_attributes(output.store)
    except HisaError:  # damaged; its mosaics are then those that lie beside it
        stores = (f"{folder}/{name}" for name in files.names_in(folder) if name.endswith(".zarr"))
        return {Output.of_store(store).stem: store for store in stores if store != output.store}
    summary = json.loads(sealed["summary"]) if sealed else files.read_json(f"{output.work}/{JOURNAL}") or {}
    return stores_of(folder, summary) if "mosaics" in summary else {}


def jobs_of(stores: Iterable[str]) -> list[Job]:
    """The jobs of finished mosaics, which must all come from one network."""
    jobs, networks = [], {}
    for store in stores:
        if (attributes := sealed_attributes(store)) is None:
            raise HisaError(
                f"{store} is part of the survey, but is missing or unfinished. Run its cube again, or give "
                "--only-these to make the survey from just the mosaics that you name"
            )
        jobs.append(finished_job(Output.of_store(store), attributes))
        networks[jobs[-1].output.stem] = network_of(json.loads(attributes["summary"]))
    check_one_network(networks)
    return jobs


def network_in(job: Job) -> str | None:
    """The network that a finished mosaic came from."""
    return network_of(json.loads((sealed_attributes(job.output.store) or {})["summary"]))


def unlike_parameters(jobs: Sequence[Job]) -> Note | None:
    """A warning if the mosaics were not all searched alike."""
    first = jobs[0].config.flat()
    for job in jobs[1:]:
        keys = [
            key
            for key, value in job.config.flat().items()
            if value != first[key] and not key.startswith(UNLIKE_HARMLESS)
        ]
        if keys:
            return Note(
                NoteKind.UNLIKE_PARAMETERS,
                f"The mosaics were not searched alike: {job.output.stem} and {jobs[0].output.stem} differ in "
                f"{', '.join(keys)}. Run them again with --overwrite before comparing parts of the sky.",
            )
    return None
