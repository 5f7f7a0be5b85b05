"""T_U and the final filters (section 2.4) as tasks.

First each column lists the shell voxels that lie in it. Then each column sums equation 1 over its own
list and over those of its neighbours, one at a time. No task needs a halo of the cube.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from hisadask.finders.extraction import seams, wide_shells
from hisadask.finders.extraction.labels import group
from hisadask.finders.extraction.shells import Shells, find_shells
from hisadask.finders.extraction.unabsorbed import ShellNodes, ShellPart, final_filters, interpolate, kernel_sigmas
from hisadask.io.store.layout import corner_of
from hisadask.io.store.tables import Table
from hisadask.pipeline.scratch.job import Job
from hisadask.pipeline.scratch.records import ColumnPieces, ColumnShells, Extracted, SeamFeatures
from hisadask.pipeline.scratch.voxel_tables import counted_in, load_voxels, save_voxels
from hisadask.pipeline.tasks.label_tasks import read_face


class ColumnOutcome(NamedTuple):
    """What a pass left in one column."""

    voxels: int
    without_shell: int
    too_faint: int
    changed_channels: list[int]


def collect_shells(job: Job, pass_number: int, column: int) -> None:
    """Save one column's shells. Those of wide features, which hold nearly all the voxels, are kept only as nodes."""
    listed = _list_shells(job, pass_number, column)
    shells = Shells(listed.starts, listed.where, listed.t_off)
    sigmas = kernel_sigmas(listed.longest[: len(listed.shared)], job.config.extraction, job.sampling)
    node_boxes, nodes = wide_shells.summed(shells, sigmas, job.layout.shape)
    narrow = wide_shells.without(shells, node_boxes[:, 0])
    job.save(pass_number, column, listed._replace(**narrow._asdict(), node_boxes=node_boxes, nodes=nodes))


def _list_shells(job: Job, pass_number: int, column: int) -> ColumnShells:
    """One column's shell voxels by feature, those of features on seams first. None are summed."""
    pieces, on_seams = job.load(ColumnPieces, pass_number, column), job.load(SeamFeatures, pass_number, 0)
    seam_pieces, seam_features = _on_seams(job, pass_number, column)
    outside_runs, outside_features = _just_outside(job, pass_number, column)

    # Each feature that needs T_U gets a slot, and the others -1.
    needs_t_u = on_seams.has_core
    shared = np.unique(np.concatenate([seam_features, *outside_features]))
    shared = shared[needs_t_u[shared]]

    def slot_of(feature: np.ndarray) -> np.ndarray:
        return np.where(needs_t_u[feature], np.searchsorted(shared, feature), -1)

    is_inner = pieces.has_core.copy()
    is_inner[seam_pieces] = False
    slot = np.where(is_inner, len(shared) + np.cumsum(is_inner) - 1, -1).astype(np.int32)
    slot[seam_pieces] = slot_of(seam_features)
    longest = np.concatenate([on_seams.longest[shared], pieces.longest[is_inner]])

    order, run_starts = group(np.concatenate([slot[pieces.run_piece], *map(slot_of, outside_features)]), len(longest))
    runs = np.concatenate([pieces.runs, *outside_runs]).take(order, axis=0)
    region = job.layout.band(column, runs[:, 0], 1)
    t_obs, corner = job.variable("t_obs").read(region), corner_of(region)
    runs[:, 0] -= corner[0]
    shells = find_shells(t_obs, runs, run_starts, (corner[1], corner[2]))
    shells.where[:, 0] += np.uint16(corner[0])

    core_t_obs = t_obs[tuple(counted_in(region, pieces.core).T)]
    return ColumnShells(shared, longest, slot[pieces.core_piece], core_t_obs, *shells, np.zeros(0), np.zeros(0))


def interpolate_unabsorbed(job: Job, pass_number: int, column: int) -> ColumnOutcome:
    """Find T_U in one column, and apply the filters."""
    config, shells = job.config.extraction, job.load(ColumnShells, pass_number, column)
    where, shared = job.load(ColumnPieces, pass_number, column).core, shells.shared
    sigmas = kernel_sigmas(shells.longest, config, job.sampling)

    def shell_within(reach_y: float, reach_x: float, is_first: bool) -> Iterator[ShellPart | ShellNodes]:
        summed = defaultdict(list)
        for other in job.layout.columns_in(job.layout.column(column, (int(reach_y) + 1, int(reach_x) + 1))):
            table, bounds = job.table(ColumnShells, pass_number, other), np.zeros((len(sigmas), 2), np.int64)
            if other == column:
                here = there = np.arange(len(sigmas))
            else:
                _, here, there = np.intersect1d(shared, table["shared"], assume_unique=True, return_indices=True)
            boxes = [
                (feature, box)
                for slot, *box in table["node_boxes"].tolist()
                for feature in here[there == slot].tolist()
            ]
            if boxes and not is_first:  # a doubled kernel has other nodes, so it needs the voxels that were not kept
                listed = _list_shells(job, pass_number, other)
                bounds[here] = listed.starts[there[:, None] + np.arange(2)]
                yield ShellPart(bounds, listed.where, listed.t_off)
                continue
            for feature, box in boxes:
                summed[feature].append(wide_shells.nodes_in(box, partial(table.rows, "nodes")))
            bounds[here] = table["starts"][there[:, None] + np.arange(2)]
            yield from _stretches(table, bounds)
        yield from (wide_shells.joined(feature, parts) for feature, parts in summed.items())

    t_u = interpolate(where, shells.core_slot, sigmas, job.layout.shape, shell_within)
    delta_t, too_faint = final_filters(shells.core_t_obs, t_u, _weights(job, column, where), config)

    delta_t_before, found_in_pass = np.zeros(len(where), np.float32), np.zeros(len(where), np.uint8)
    if pass_number > 1:  # flags only grow, so the last pass's voxels are all among these
        last = load_voxels(job, Extracted, pass_number - 1, column)
        index_now, index_then = (np.ravel_multi_index(tuple(each.T), job.layout.shape) for each in (where, last.where))
        at = np.searchsorted(index_now, index_then)
        delta_t_before[at], found_in_pass[at] = last.delta_t, last.found_in_pass
    found_in_pass[(delta_t < 0) & (found_in_pass == 0)] = pass_number

    has_changed = delta_t != delta_t_before
    save_voxels(job, pass_number, column, Extracted(where, delta_t, found_in_pass, too_faint, has_changed))
    changed_channels = np.flatnonzero(np.bincount(where[has_changed, 0]))
    voxels, without_shell, faint = (int(np.count_nonzero(each)) for each in (delta_t, np.isnan(t_u), too_faint))
    return ColumnOutcome(voxels, without_shell, faint, changed_channels.tolist())


def _stretches(table: Table, bounds: np.ndarray) -> Iterator[ShellPart]:
    """The rows that ``bounds`` name, read in stretches that leave out the long gaps between them."""
    wanted = np.flatnonzero(bounds[:, 1] > bounds[:, 0])
    gaps = np.flatnonzero(bounds[wanted[1:], 0] - bounds[wanted[:-1], 1] > wide_shells.LEAST_VOXELS)
    for features in np.split(wanted, gaps + 1) if len(wanted) else ():
        low, high, within = bounds[features[0], 0], bounds[features[-1], 1], np.zeros_like(bounds)
        within[features] = bounds[features] - low
        yield ShellPart(within, table.rows("where", low, high), table.rows("t_off", low, high))


def _weights(job: Job, column: int, where: np.ndarray) -> np.ndarray | None:
    if not job.has("weight"):
        return None
    _, rows, columns = job.layout.column(column)
    return job.variable("weight").read((rows, columns))[where[:, 1] - rows.start, where[:, 2] - columns.start]


def _on_seams(job: Job, pass_number: int, column: int) -> tuple[np.ndarray, np.ndarray]:
    """A column's pieces that lie on seams, and their features."""
    table = job.table(SeamFeatures, pass_number, 0)
    first, stop = table["starts"][column : column + 2]
    return table.rows("piece", first, stop), table.rows("feature", first, stop)


def _just_outside(job: Job, pass_number: int, column: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each neighbour, its flagged voxels that touch this column, as runs, and their features."""
    runs, features = [], []
    for axis, direction in seams.SIDES:
        if (other := job.layout.neighbour(column, axis, direction)) is not None:
            face = read_face(job, ColumnPieces, pass_number, other, axis, -direction)
            their_pieces, their_features = _on_seams(job, pass_number, other)
            runs.append(seams.runs_beyond(face, axis, -1 if direction < 0 else job.layout.tile))
            features.append(their_features[np.searchsorted(their_pieces, face[:, seams.PIECE])])
    return runs, features
