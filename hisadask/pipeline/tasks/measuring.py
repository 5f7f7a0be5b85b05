"""The last stages: widths, reliability, the cubes and maps of the result, and the catalogue."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hisadask.finders.extraction.widths import angular_widths_at, line_widths
from hisadask.io.reading.resolution import survey_resolution_kms
from hisadask.io.store.catalog import ECSV_MARK, without_flecks, write_ecsv, write_table_group
from hisadask.io.store.layout import corner_of, shape_of
from hisadask.measurement import flags, statistics
from hisadask.measurement.statistics import CUT
from hisadask.pipeline.scratch.job import Job
from hisadask.pipeline.scratch.records import Extracted
from hisadask.pipeline.scratch.voxel_tables import counted_in, load_voxels, voxels_in
from hisadask.pipeline.tasks.label_tasks import labels_of
from hisadask.pipeline.tasks.rating import Rater
from hisadask.results.ancestry import packed_flags
from hisadask.results.patches.rows import RowSums, rated_catalog, row_sums
from hisadask.results.patches.view import Patch, View
from hisadask.results.stored import run_notes
from hisadask.science.expected_false import what_to_believe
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
    """One column's part of the catalogue. Its arrays are those of a ``RowSums``."""


class CutLabels(NamedTuple):
    """The features that, in one column, border a voxel which only the cut on T_U removed."""

    label: np.ndarray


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


def measure(job: Job, pass_number: int, column: int, rater: Rater) -> ColumnCounts:
    """Write one column of the result's cubes and maps."""
    region, extracted = job.layout.column(column), load_voxels(job, Extracted, pass_number, column)
    kept = np.flatnonzero(extracted.delta_t < 0)
    where, delta_t = extracted.where.take(kept, axis=0), extracted.delta_t[kept]
    within = counted_in(region, where)

    band = job.layout.band(column, where[:, 0], 0)
    in_band = tuple(counted_in(band, where).T)
    t_u, delta_theta = job.read("t_obs", band)[in_band] - delta_t, job.read("delta_theta", band)[in_band]
    sight_line = within[:, 1].astype(np.int64) * shape_of(region)[2] + within[:, 2]
    delta_v = line_widths(where[:, 0], sight_line, delta_t, job.sampling)
    f_true = rater.f_true(job, band, where, (delta_t, t_u, delta_theta, delta_v))
    cubes = {
        "label": labels_of(job, pass_number, column),
        "delta_t": delta_t,
        "delta_v": delta_v,
        "f_true": flags.with_faults(f_true, job.read("faults", band)[in_band]),
        "found_in_pass": extracted.found_in_pass[kept],
    }
    for name, values in cubes.items():
        job.variable(name).write_sparse(region, where, values)

    searched = job.read("searched", region[1:])
    sums = statistics.absorption_maps(within, delta_t, job.grid.velocity[where[:, 0]], delta_v, searched.shape)
    for name, image in statistics.finished_maps(sums, job.sampling.channel_kms, searched).items():
        job.variable(name).write(region[1:], image)
    borders_cut = _borders_the_cut(job, pass_number, column, band[0], where)
    job.save(pass_number, column, CutLabels(np.unique(cubes["label"][borders_cut])))

    by_pass = np.bincount(cubes["found_in_pass"], minlength=job.config.pass_count + 1)[1:]
    return ColumnCounts(by_pass.tolist(), int(np.isnan(cubes["f_true"]).sum()), int(searched.sum()))


def measure_rows(job: Job, pass_number: int, column: int) -> None:
    """Write one column's part of the catalogue, once all the cubes are there."""
    rows = row_sums(Patch(View.of_one(job), 0, column))
    rows.sums["touches"][np.isin(rows.sums["label"], job.load(CutLabels, pass_number, column).label)] |= CUT
    job.save(pass_number, column, ColumnRows(), **rows.arrays())


def write_catalog(job: Job, pass_number: int, header_text: str, network: str | None) -> CatalogOutcome:
    """Combine the columns' rows. The store keeps them all."""
    parts = (RowSums.of_arrays(job.table(ColumnRows, pass_number, column).arrays()) for column in job.layout.columns)
    table = rated_catalog(RowSums.combined(parts), job.sampling, job.config.method)
    table.meta[ECSV_MARK] = __version__
    table.meta.update(cube=job.output.stem, parameters=job.config.changes())
    table.meta |= run_notes(job.grid, network, job.config.catalog.resolution_kms or survey_resolution_kms(header_text))
    write_table_group(f"{job.output.store}/catalog", table, job.output.work)

    listed = without_flecks(table, job.config.catalog.min_voxels)
    write_ecsv(job.output.catalog, listed, job.output.work)
    counts = {"catalog_rows": len(listed)} | what_to_believe(listed) | flags.summarised(listed)
    counts["catalogued_voxels"] = int(table["n_voxels"].sum())
    return CatalogOutcome(counts, packed_flags(table))


def _borders_the_cut(job: Job, pass_number: int, column: int, band: slice, where: np.ndarray) -> np.ndarray:
    """Which of some voxels share a face with one that only the cut on T_U removed."""
    _, rows, columns = job.layout.column(column, (1, 1))
    region = slice(band.start - 1, band.stop + 1), rows, columns
    is_cut = np.zeros(shape_of(region), bool)
    channels = slice(max(0, region[0].start), region[0].stop)
    for index, voxels in voxels_in(job, Extracted, pass_number, (channels, rows, columns)):
        is_cut[channels.start - region[0].start :].ravel()[index[voxels.too_faint]] = True
    index = np.ravel_multi_index(tuple((where - np.array(corner_of(region))).T), is_cut.shape)
    borders = np.zeros(len(index), bool)
    for stride in is_cut.strides:
        borders |= is_cut.ravel()[index - stride] | is_cut.ravel()[index + stride]
    return borders
