"""A survey as one lazy cube. Each chunk is put together, when it is read, from the nearest voxels of their owners."""

import json
import os
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from hisadask.errors import HisaError, warn
from hisadask.finders.deep.provenance import check_one_network, network_of
from hisadask.io.reading.grid import Grid
from hisadask.io.store import files
from hisadask.io.store.checksums import Manifest
from hisadask.io.store.results import FORMAT_KEY, Output, sealed_attributes
from hisadask.io.store.variables import HISA_CUBES, VARIABLES
from hisadask.note_kinds import NoteKind
from hisadask.results.patches.mosaics import Mosaics
from hisadask.results.patches.ownership import TIES_KEY
from hisadask.results.patches.sealed import SealedCube, checked_manifest, seal_of
from hisadask.results.patches.view import Source, View
from hisadask.results.stored import stored_members
from hisadask.sampling import Sampling

MAP_CHUNK, CHUNK_CHANNELS = 512, 16
IF_ANY_MOSAIC_HAS = ("weight", "continuum", "noise_map", "bright_noise_map", "faults")


def stores_of(folder: str, summary: Mapping[str, Any]) -> dict[str, str]:
    """The store of each mosaic that a survey's summary names. They lie in its folder, unless it says where."""
    paths = {name: summary.get("stores", {}).get(name, f"{name}.zarr") for name in summary["mosaics"]}
    if files.is_url(folder):
        return {name: path if "/" in path else f"{folder}/{path}" for name, path in paths.items()}
    return {
        name: path if files.is_url(path) else os.path.normpath(os.path.join(folder, path))
        for name, path in paths.items()
    }


def sealed_cubes(stores: Iterable[str]) -> list[SealedCube]:
    """Some finished mosaics, which must all come from one network."""
    cubes, networks = [], {}
    for store in stores:
        if (attributes := sealed_attributes(store)) is None:
            raise HisaError(
                f"{store} is part of the survey, but is missing or unfinished. Run its cube again, or give "
                "--only-these to make the survey from just the mosaics that you name"
            )
        cubes.append(SealedCube.of(store, attributes))
        networks[cubes[-1].name] = network_of(json.loads(attributes["summary"]))
    check_one_network(networks)
    return cubes


def outdated_because(store: str, attributes: Mapping[str, Any]) -> str:
    """In a phrase, which mosaics have changed since a survey was merged; empty if none has.

    One that is not there has not changed, since a survey's catalogue and maps may be handed on without its mosaics.
    """
    summary = json.loads(attributes["summary"])
    stores = stores_of(files.split(store)[0], summary)
    seals = dict(zip(stores, summary.get("sealed", ()), strict=False))
    changed = [name for name, path in stores.items() if _has_changed(path, seals.get(name), attributes[FORMAT_KEY])]
    return f"{', '.join(changed)} changed after the survey was merged; give hisadask survey again" if changed else ""


def _has_changed(store: str, seal: str | None, survey_format: int) -> bool:
    try:
        attributes = sealed_attributes(store)
    except (HisaError, OSError):  # damage is reported by whatever reads the mosaic
        return False
    if attributes is None:
        return files.exists(Output.of_store(store).work)
    return seal_of(attributes) != seal if seal else attributes[FORMAT_KEY] > survey_format


def view_of_survey(manifest: Manifest) -> View:
    """All of a merged survey."""
    if cause := outdated_because(manifest.store, manifest.attributes):
        warn(NoteKind.OUTDATED_SURVEY, f"The catalogue and the maps of {manifest.store} are out of date: {cause}.")
    grid = Grid.of_attributes(manifest.attributes)
    stated = json.loads(manifest.attributes["summary"]).get("sampling")
    sampling = Sampling(**stated | {"flipped": tuple(stated["flipped"])}) if stated else grid.sampling()
    return View(Source(partial(_open_mosaics, manifest.store, seal_of(manifest.attributes))), grid, sampling)


def with_cubes(maps: Any, view: View, manifest: Manifest) -> Any:
    """The Dataset of a survey's maps, with all the cubes and maps of a result."""
    from hisadask.results.lazy import lazy_variable  # a run from the command line starts sooner without xarray

    stores = _mosaic_stores(manifest).values()
    held = [name for name in IF_ANY_MOSAIC_HAS if any(files.exists(f"{store}/{name}/zarr.json") for store in stores)]
    chunks = CHUNK_CHANNELS, MAP_CHUNK, MAP_CHUNK
    whole = maps.assign({name: lazy_variable(view, name, chunks) for name in ("t_obs", *HISA_CUBES, "t_u", *held)})
    whole["searched"] = (maps.mosaic >= 0).drop_attrs(deep=False).assign_attrs(VARIABLES["searched"].attributes)
    return whole


def _mosaic_stores(manifest: Manifest) -> dict[str, str]:
    return stores_of(files.split(manifest.store)[0], json.loads(manifest.attributes["summary"]))


def _open_mosaics(store: str, seal: str) -> Mosaics:
    manifest = checked_manifest(store, seal)
    summary, stores = json.loads(manifest.attributes["summary"]), _mosaic_stores(manifest)
    cubes = sealed_cubes(stores.values())
    seals = [cube.seal for cube in cubes]
    if summary.get("sealed", seals) != seals:
        raise HisaError("a mosaic has changed since the survey was merged; give hisadask survey again")

    members, labels = stored_members(store, seal), {}
    for key, name in enumerate(stores):
        rows = members[members["mosaic"] == name]
        labels[key] = np.zeros(np.max(rows["mosaic_label"], initial=0) + 2, np.int32)
        labels[key][rows["mosaic_label"]] = rows["label"]
    owner_map = manifest.array("mosaic") if manifest.attributes[FORMAT_KEY] > 1 else None
    grid = Grid.of_attributes(manifest.attributes)
    return Mosaics(dict(enumerate(cubes)), grid, labels, owner_map, TIES_KEY in summary)
