"""The last stages: widths, reliability, the cubes and maps of the result, and the catalogue."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hisadask.features import statistics
from hisadask.features.lines import line_reach, line_sums, rough_noise_k, sample_kms
from hisadask.features.statistics import BLANK, CUT, EDGE, Voxels
from hisadask.features.widths import angular_widths_at, line_widths
from hisadask.science.catalog import placed, rated_catalog
from hisadask.science.expected_false import what_to_believe
from hisadask.science.stored import FLAGS_KEY, TOUCHES, packed_flags
from hisadask.scratch.job import Job
from hisadask.scratch.layout import Region, corner_of, shape_of
from hisadask.scratch.records import Extracted
from hisadask.scratch.voxel_tables import counted_in, load_voxels, voxels_in
from hisadask.store.catalog import ECSV_MARK, read_table_group, without_flecks, write_ecsv, write_table_group
from hisadask.store.variables import HISA_CUBES
from hisadask.tasks.label_tasks import labels_of
from hisadask.tasks.rating import Rater
from hisadask.version import __version__


class ColumnCounts(NamedTuple):
    """One column's HISA voxels by the pass that found them, and how many have no rating."""

    by_pass: list[int]
    unrated: int
    searched: int


class CatalogOutcome(NamedTuple):
    """What the summary says of the ECSV file's rows, and every feature's flags, packed for an attribute."""

    counts: dict[str, Any]
    feature_flags: str


class ColumnRows(NamedTuple):
    """One column's part of the catalogue. Its arrays are the ``statistics.STATISTICS``."""


def measure_angles(job: Job, pass_number: int, slab: int) -> None:
    """Write ``delta_theta`` for one slab. A circle may span any number of tiles, so maps are whole."""
    region, area = job.layout.channels(slab), math.prod(job.layout.shape[1:])
    found = [
        (index[voxels.delta_t < 0], voxels.where[voxels.delta_t < 0])
        for index, voxels in voxels_in(job, Extracted, pass_number, region)
    ]
    index = np.sort(np.concatenate([in_column for in_column, _ in found]))
    widths = np.empty(len(index), np.float32)
    for low, high in pairwise(np.searchsorted(index, area * np.arange(shape_of(region)[0] + 1))):
        if low < high:
            widths[low:high] = angular_widths_at(index[low:high] % area, job.layout.shape[1:], job.sampling)

    for column, (in_column, where) in zip(job.layout.columns, found, strict=True):
        chunk = region[0], *job.layout.column(column)[1:]
        job.variable("delta_theta").write_sparse(chunk, where, widths[np.searchsorted(index, in_column)])


def catalogued(job: Job, region: Region, voxels: Voxels) -> Voxels:
    """The voxels whose sight lines have no bright continuum."""
    if not job.has("continuum"):
        return voxels
    bright = job.variable("continuum").read(region[1:]) > job.config.catalog.max_continuum_k
    return voxels.take(~bright[voxels.y - region[1].start, voxels.x - region[2].start])


def rows_of(job: Job, region: Region, voxels: Voxels, t_obs: np.ndarray, step_kms: float = 0) -> statistics.Partial:
    """What some voxels of a region, whose brightness is ``t_obs``, add to the catalogue."""
    voxels, sampling, origin = catalogued(job, region, voxels), job.sampling, corner_of(region)
    if job.has("bright_noise_map"):
        noise_k = job.variable("bright_noise_map").read(region[1:])
    else:  # a store of format 1
        noise_k = np.full(t_obs.shape[1:], rough_noise_k(t_obs, sampling))
    lines = line_sums(voxels, t_obs, noise_k, origin, sampling, step_kms or sample_kms(sampling))
    return statistics.summarise(voxels, sampling.channel_kms) | lines


def measure(job: Job, pass_number: int, column: int, rater: Rater) -> ColumnCounts:
    """Write one column of the result, and its part of the catalogue."""
    region, extracted = job.layout.column(column), load_voxels(job, Extracted, pass_number, column)
    kept = np.flatnonzero(extracted.delta_t < 0)
    where, delta_t = extracted.where.take(kept, axis=0), extracted.delta_t[kept]
    within = counted_in(region, where)

    band = job.layout.band(column, where[:, 0], line_reach(job.sampling))
    in_band = tuple(counted_in(band, where).T)
    t_obs, touches = _surroundings(job, pass_number, column, band[0], where)
    t_u, delta_theta = t_obs[in_band] - delta_t, job.variable("delta_theta").read(band)[in_band]
    sight_line = within[:, 1].astype(np.int64) * shape_of(region)[2] + within[:, 2]
    delta_v = line_widths(where[:, 0], sight_line, delta_t, job.sampling)
    f_true = rater.f_true(job, band, where, (delta_t, t_u, delta_theta, delta_v))

    voxels = placed(
        job.grid,
        region,
        where,
        job.config.catalog.bright_t_u_k,
        label=labels_of(job, pass_number, column),
        delta_t=delta_t,
        t_u=t_u,
        delta_v=delta_v,
        delta_theta=delta_theta,
        f_true=f_true,
        found_in_pass=extracted.found_in_pass[kept],
        touches=touches,
    )
    for name in set(HISA_CUBES) - {"delta_theta"}:
        job.variable(name).write_sparse(region, where, getattr(voxels, name))
    searched = job.variable("searched").read(region[1:])
    origin, channel_kms = (region[1].start, region[2].start), job.sampling.channel_kms
    for name, image in statistics.absorption_maps(voxels, origin, shape_of(region)[1:], channel_kms).items():
        job.variable(name).write(region[1:], np.where(searched, image, np.nan))
    job.save(pass_number, column, ColumnRows(), **rows_of(job, band, voxels, t_obs))

    by_pass = np.bincount(voxels.found_in_pass, minlength=job.config.pass_count + 1)[1:]
    return ColumnCounts(by_pass.tolist(), int(np.isnan(f_true).sum()), int(searched.sum()))


def stored_voxels(job: Job, region: Region) -> tuple[Voxels, np.ndarray]:
    """The HISA voxels of a region of a finished store, whose ``touches`` is 0; and the region's T_obs."""
    label, t_obs = job.variable("label").read(region), job.variable("t_obs").read(region)
    index = np.flatnonzero(label)
    values = {"label": label.ravel()[index], "touches": np.zeros(len(index), np.uint8)}
    for name in set(HISA_CUBES) - {"label"}:
        array = job.variable(name)
        values[name] = array.read(region).ravel()[index] if len(index) else np.zeros(0, array.dtype)
    where = (np.column_stack(np.unravel_index(index, label.shape)) + corner_of(region)).astype(np.uint16)
    t_u = t_obs.ravel()[index] - values["delta_t"]
    return placed(job.grid, region, where, job.config.catalog.bright_t_u_k, t_u=t_u, **values), t_obs


def feature_flags(job: Job, attributes: Mapping[str, Any]) -> str:
    """The packed flags of a finished store's features. One of format 1 has them only in its catalogue."""
    if FLAGS_KEY in attributes:
        return attributes[FLAGS_KEY]
    return packed_flags(read_table_group(f"{job.output.store}/catalog", ("label", *TOUCHES)))


def write_catalog(job: Job, pass_number: int) -> CatalogOutcome:
    """Combine the columns' rows. The store keeps them all."""
    parts = (job.table(ColumnRows, pass_number, column).arrays() for column in job.layout.columns)
    table = rated_catalog(statistics.combine(parts), job.sampling, job.config.method)
    table.meta[ECSV_MARK] = __version__
    table.meta.update(cube=job.output.stem, parameters=job.config.changes())
    table.meta.update(velocity_frame=job.grid.spectral.frame or "unknown")
    write_table_group(f"{job.output.store}/catalog", table, job.output.work)

    listed = without_flecks(table, job.config.catalog.min_voxels)
    write_ecsv(job.output.catalog, listed, job.output.work)
    return CatalogOutcome({"catalog_rows": len(listed)} | what_to_believe(listed), packed_flags(table))


def _surroundings(
    job: Job, pass_number: int, column: int, band: slice, where: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Some channels of a column's T_obs, and the bits of what the six neighbours of some voxels are."""
    channels, (_, rows, columns) = band, job.layout.column(column, (1, 1))
    region = slice(channels.start - 1, channels.stop + 1), rows, columns
    t_obs = job.variable("t_obs").read(region)
    kind = np.isnan(t_obs).view(np.uint8)
    kind *= BLANK
    kind[:, ~job.variable("searched").read(region[1:])] = BLANK
    for index, voxels in voxels_in(job, Extracted, pass_number, (channels, rows, columns)):
        kind[1:].ravel()[index[voxels.too_faint]] = CUT
    for axis, (each, length) in enumerate(zip(region, job.layout.shape, strict=True)):
        for end in [0] * (each.start < 0) + [-1] * (each.stop > length):
            kind[(slice(None),) * axis + (end,)] = EDGE
    index = np.ravel_multi_index(tuple((where - np.array(corner_of(region))).T), kind.shape)
    touches = np.zeros(len(index), np.uint8)
    for stride in kind.strides:
        touches |= kind.ravel()[index - stride] | kind.ravel()[index + stride]
    return t_obs[1:-1, 1:-1, 1:-1], touches
