"""A survey as one lazy cube. Each chunk is put together, when it is read, from the nearest voxels of their owners."""

import os
from functools import partial

import numpy as np
import xarray as xr

from hisadask.errors import HisaError
from hisadask.io.reading.grid import Grid
from hisadask.io.store import files
from hisadask.io.store.checked import mark_intact
from hisadask.io.store.results import FORMAT_KEY, manifest_of, summary_of
from hisadask.io.store.variables import HISA_CUBES, VARIABLES
from hisadask.pipeline.survey.members import jobs_of, stores_of
from hisadask.pipeline.survey.tasks import MAP_CHUNK
from hisadask.results.lazy import lazy_variable
from hisadask.results.patches.mosaics import Mosaics
from hisadask.results.patches.ownership import TIES_KEY, UNOBSERVED, SightLines
from hisadask.results.patches.view import Source, View
from hisadask.results.stored import VIEW_KEY, stored_table
from hisadask.sampling import Sampling

CHUNK_CHANNELS = 16
MOSAIC_MAPS = ("weight", "continuum", "noise_map", "bright_noise_map")


def mosaic_stores(survey: xr.Dataset) -> dict[str, str]:
    """The store of each mosaic of an opened survey."""
    if "source" not in survey.encoding:
        raise HisaError("this Dataset no longer knows its store; take the mosaics from what open_survey returned")
    return stores_of(os.path.dirname(survey.encoding["source"]), summary_of(survey))


def owner_at(survey: xr.Dataset, glon: float, glat: float, velocity: float) -> str:
    """The name of the mosaic that owns a voxel; if none has searched it, of one that covers it."""
    stores = mosaic_stores(survey)
    jobs = dict(enumerate(jobs_of(stores.values())))
    lines = SightLines(jobs, np.array([glon]), np.array([glat]), TIES_KEY in summary_of(survey))
    (key,) = lines.owners(np.zeros(1, int), np.array([velocity]))
    if key == UNOBSERVED:
        key = next(key for key, claim in lines.claims.items() if claim.channels(np.array([velocity]))[0] >= 0)
    if key < 0:
        raise HisaError(f"no mosaic covers l = {glon:g}, b = {glat:g} at {velocity:g} km/s")
    return list(stores)[key]


def with_cubes(survey: xr.Dataset) -> xr.Dataset:
    """The Dataset of a survey's maps with all the cubes and maps of a result. A copy has them already."""
    if "t_obs" in survey:
        return survey
    grid, stores = Grid.of_dataset(survey), mosaic_stores(survey)
    sampling = summary_of(survey).get("sampling")
    sampling = Sampling(**sampling | {"flipped": tuple(sampling["flipped"])}) if sampling else grid.sampling()
    view = View(Source(partial(_open_mosaics, survey[[]], stores)), grid, sampling)
    optional = (*MOSAIC_MAPS, "faults")
    held = [name for name in optional if any(files.exists(f"{store}/{name}/zarr.json") for store in stores.values())]
    chunks = CHUNK_CHANNELS, MAP_CHUNK, MAP_CHUNK
    whole = survey.assign({name: lazy_variable(view, name, chunks) for name in ("t_obs", *HISA_CUBES, "t_u", *held)})
    whole["searched"] = (survey.mosaic >= 0).drop_attrs(deep=False).assign_attrs(VARIABLES["searched"].attributes)
    whole.encoding = survey.encoding | {VIEW_KEY: view}
    return mark_intact(whole)


def _open_mosaics(survey: xr.Dataset, stores: dict[str, str]) -> Mosaics:
    jobs = jobs_of(stores.values())
    if summary_of(survey).get("sealed", [job.sealed for job in jobs]) != [job.sealed for job in jobs]:
        raise HisaError("a mosaic has changed since the survey was merged; give hisadask survey again")
    members, labels = stored_table(survey, "members"), {}
    for key, name in enumerate(stores):
        rows = members[members["mosaic"] == name]
        labels[key] = np.zeros(np.max(rows["mosaic_label"], initial=0) + 2, np.int32)
        labels[key][rows["mosaic_label"]] = rows["label"]
    manifest = manifest_of(survey.encoding["source"])
    owner_map = manifest.array("mosaic") if manifest and manifest.attributes[FORMAT_KEY] > 1 else None
    return Mosaics(
        dict(enumerate(jobs)), Grid.of_attributes(survey.attrs), labels, owner_map, TIES_KEY in summary_of(survey)
    )
