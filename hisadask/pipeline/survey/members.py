"""Which finished mosaics make up a survey. A survey only grows, unless it is told to drop some."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

from hisadask.cluster.scheduling.journal import JOURNAL
from hisadask.errors import HisaError
from hisadask.finders.deep.provenance import network_of
from hisadask.io.store import files
from hisadask.io.store.results import SURVEY_STEM, Output, sealed_attributes
from hisadask.note_kinds import Note, NoteKind
from hisadask.results.patches.sealed import SealedCube
from hisadask.results.surveys import stores_of

UNLIKE_HARMLESS = ("input.", "catalog.min_voxels")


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


def network_in(cube: SealedCube) -> str | None:
    """The network that a finished mosaic came from."""
    return network_of(json.loads(cube.manifest.attributes["summary"]))


def unlike_parameters(cubes: Sequence[SealedCube]) -> Note | None:
    """A warning if the mosaics were not all searched alike."""
    first = cubes[0].config.flat()
    for cube in cubes[1:]:
        keys = [
            key
            for key, value in cube.config.flat().items()
            if value != first[key] and not key.startswith(UNLIKE_HARMLESS)
        ]
        if keys:
            return Note(
                NoteKind.UNLIKE_PARAMETERS,
                f"The mosaics were not searched alike: {cube.name} and {cubes[0].name} differ in "
                f"{', '.join(keys)}. Run them again with --overwrite before comparing parts of the sky.",
            )
    return None
