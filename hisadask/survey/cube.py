"""A survey as one lazy cube. Each chunk is put together, when it is read, from the nearest voxels of their owners."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.base import tokenize

from hisadask.errors import HisaError
from hisadask.reading.grid import Grid
from hisadask.science.stored import mark_intact, stored_table
from hisadask.scratch.job import Job
from hisadask.store.checked import with_unabsorbed
from hisadask.store.results import summary_of
from hisadask.store.variables import CUBE, HISA_CUBES, VARIABLES
from hisadask.survey.members import jobs_of, stores_of
from hisadask.survey.ownership import UNOBSERVED, SightLines, caps, near
from hisadask.survey.tasks import MAP_TILE

CHUNK_CHANNELS = 16


def mosaic_stores(survey: xr.Dataset) -> dict[str, str]:
    """The store of each mosaic of an opened survey."""
    if "source" not in survey.encoding:
        raise HisaError("this Dataset no longer knows its store; take the mosaics from what open_survey returned")
    return stores_of(os.path.dirname(survey.encoding["source"]), summary_of(survey))


def owner_at(survey: xr.Dataset, glon: float, glat: float, velocity: float) -> str:
    """The name of the mosaic that owns a voxel; if none has searched it, of one that covers it."""
    stores = mosaic_stores(survey)
    lines = SightLines(dict(enumerate(jobs_of(stores.values()))), np.array([glon]), np.array([glat]))
    (key,) = lines.owners(np.zeros(1, int), np.array([velocity]))
    if key == UNOBSERVED:
        key = next(key for key, claim in lines.claims.items() if claim.channels(np.array([velocity]))[0] >= 0)
    if key < 0:
        raise HisaError(f"no mosaic covers l = {glon:g}, b = {glat:g} at {velocity:g} km/s")
    return list(stores)[key]


def with_cubes(survey: xr.Dataset) -> xr.Dataset:
    """The Dataset of a survey's maps with all the cubes of a result. A copy has them already."""
    if "t_obs" in survey:
        return survey
    grid, sky = Grid.of_dataset(survey), _Mosaics(survey[[]], mosaic_stores(survey))
    chunks = dask.array.core.normalize_chunks((CHUNK_CHANNELS, MAP_TILE, MAP_TILE), grid.shape)
    cubes = {}
    for name in ("t_obs", *HISA_CUBES):
        declared, key = (
            VARIABLES[name],
            f"survey-{name}-{tokenize(survey.encoding['source'], survey.attrs['identity'])}",
        )
        lazy = _Variable(sky, name, grid.shape, np.dtype(declared.dtype))
        values = dask.array.from_array(lazy, chunks, key, asarray=False, meta=np.zeros((0, 0, 0), lazy.dtype))
        cubes[name] = xr.Variable(CUBE, values, declared.attributes)
    return mark_intact(with_unabsorbed(survey.assign(cubes)))


@dataclass
class _Mosaics:
    """The mosaics' stores are opened when a voxel is first asked for, so the maps and the catalogue need none."""

    survey: xr.Dataset
    stores: dict[str, str]

    @cached_property
    def jobs(self) -> list[Job]:
        jobs = jobs_of(self.stores.values())
        if summary_of(self.survey).get("sealed", [job.sealed for job in jobs]) != [job.sealed for job in jobs]:
            raise HisaError("a mosaic has changed since the survey was merged; give hisadask survey again")
        return jobs

    @cached_property
    def circles(self) -> np.ndarray:
        return caps([job.grid.sky for job in self.jobs])

    @cached_property
    def labels(self) -> list[np.ndarray]:
        """For each mosaic, the survey's label for each of its own; 0 for one that the catalogue leaves out."""
        members, lookups = stored_table(self.survey, "members"), []
        for name in self.stores:
            rows = members[members["mosaic"] == name]
            lookups.append(np.zeros(np.max(rows["mosaic_label"], initial=0) + 2, np.int32))
            lookups[-1][rows["mosaic_label"]] = rows["label"]
        return lookups


@dataclass
class _Variable:
    """One cube, which reads any box of itself."""

    mosaics: _Mosaics
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    ndim: int = 3

    def __getitem__(self, index: Any) -> np.ndarray:
        index = (*index, slice(None), slice(None))[:3]
        channels, rows, columns = (np.arange(length)[part] for length, part in zip(self.shape, index, strict=True))
        shape = np.shape(channels) + np.shape(rows) + np.shape(columns)
        out = np.full(
            np.size(channels) * np.size(rows) * np.size(columns), np.nan if self.name == "t_obs" else 0, self.dtype
        )
        if out.size:
            self._fill(out, *map(np.atleast_1d, (channels, rows, columns)))
        return out.reshape(shape)

    def _fill(self, out: np.ndarray, channels: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
        grid, mosaics = Grid.of_attributes(self.mosaics.survey.attrs), self.mosaics
        box = grid.sky.sliced(slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1))
        lines = SightLines(near(box, mosaics.jobs, mosaics.circles), *grid.sky.galactic(rows[:, None], columns))
        count, velocity, seen = len(rows) * len(columns), grid.velocity[channels], np.zeros(len(out), bool)

        for key, claim in lines.claims.items():
            own = claim.channels(velocity)
            pairs = np.meshgrid(np.flatnonzero(own >= 0), np.flatnonzero(claim.covers), indexing="ij")
            k, line = (each.ravel() for each in pairs)
            values = claim.values(self.name, line, own[k])
            held = np.flatnonzero(np.isfinite(values) if self.name == "t_obs" else values != 0)
            k, line, values = k[held], line[held], values[held]

            # Only where mosaics overlap is there anything to decide.
            contested = sum(other.covers for other in lines.claims.values())[line] > 1  # type: ignore[index]
            owner = np.full(len(line), key)
            owner[contested] = lines.owners(line[contested], velocity[k[contested]])
            kept = (owner == key) | ((owner == UNOBSERVED) & ~seen[k * count + line])
            if self.name == "label":
                values = mosaics.labels[key].take(values, mode="clip")
            out[(k * count + line)[kept]], seen[(k * count + line)[kept]] = values[kept], True
