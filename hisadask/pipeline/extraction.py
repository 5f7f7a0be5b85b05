"""T_U and the final filters (section 2.4) as tasks.

First each column lists the shell voxels that lie in it. Then each column sums equation 1 over its own
list and over those of its neighbours, one at a time. No task needs a halo of the cube.
"""

from collections.abc import Iterator

import numpy as np

from hisadask.features import seams
from hisadask.features.labels import group
from hisadask.features.shells import find_shells
from hisadask.features.unabsorbed import ShellPart, interpolate, kernel_sigmas
from hisadask.pipeline.extracted import Extracted, load_extracted, save_extracted
from hisadask.pipeline.job import Job
from hisadask.pipeline.labelling import face_name
from hisadask.pipeline.layout import corner_of


def collect_shells(job: Job, number: int, column: int) -> None:
    """List one column's shell voxels by feature, those of features on seams first."""
    region, own, joined = (
        job.layout.column(column),
        job.table(number, "pieces", column),
        job.table(number, "pieces", "joined"),
    )
    starts, needs_t_u = joined["starts"], joined["has_core"]

    def on_seams(which: int) -> tuple[np.ndarray, np.ndarray]:
        return joined.rows("piece", *starts[which : which + 2]), joined.rows("feature", *starts[which : which + 2])

    runs, beyond = [own["runs"]], []
    for axis, direction in seams.SIDES:
        if (other := job.layout.neighbour(column, axis, direction)) is not None:
            face, (pieces, features) = (
                job.table(number, "pieces", other)[face_name(axis, -direction)],
                on_seams(other),
            )
            runs.append(seams.runs_beyond(face, axis, -1 if direction < 0 else job.layout.tile))
            beyond.append(features[np.searchsorted(pieces, face[:, seams.PIECE])])

    pieces, features = on_seams(column)
    shared = np.unique(np.concatenate([features, *beyond]))
    shared = shared[needs_t_u[shared]]

    def place(feature: np.ndarray) -> np.ndarray:
        return np.where(needs_t_u[feature], np.searchsorted(shared, feature), -1)

    inner = own["has_core"].copy()
    inner[pieces] = False
    slot = np.where(inner, len(shared) + np.cumsum(inner) - 1, -1).astype(np.int32)
    slot[pieces] = place(features)
    longest = np.concatenate([joined["longest"][shared], own["longest"][inner]])
    order, run_starts = group(np.concatenate([slot[own["run_piece"]], *map(place, beyond)]), len(longest))
    t_obs, corner = job.variable("t_obs").read(region), corner_of(region)
    shells = find_shells(t_obs, np.concatenate(runs).take(order, axis=0), run_starts, (corner[1], corner[2]))
    core = {
        "core_slot": slot[own["core_piece"]],
        "core_t_obs": t_obs[tuple((own["core"] - np.array(corner, np.uint16)).T)],
    }
    job.save(number, "shells", column, shared=shared, longest=longest, **core, **shells._asdict())


def interpolate_unabsorbed(job: Job, number: int, column: int) -> dict[str, int | str]:
    """Find T_U in one column and apply the filters. Returns counts, and the changed channels as hex bits."""
    config, own = job.config.extraction, job.table(number, "shells", column)
    where, shared, t_obs = job.table(number, "pieces", column)["core"], own["shared"], own["core_t_obs"]
    sigmas = kernel_sigmas(own["longest"], config, job.sampling)

    def shell_within(reach_y: float, reach_x: float) -> Iterator[ShellPart]:
        for other in job.layout.columns_in(job.layout.column(column, (int(reach_y) + 1, int(reach_x) + 1))):
            table, bounds = job.table(number, "shells", other), np.zeros((len(sigmas), 2), np.int64)
            if other == column:
                here = there = np.arange(len(sigmas))
            else:
                _, here, there = np.intersect1d(shared, table["shared"], assume_unique=True, return_indices=True)
            if len(here):
                bounds[here] = table["starts"][there[:, None] + np.arange(2)]
                yield ShellPart(bounds, table.rows("where", 0, bounds.max()), table.rows("t_off", 0, bounds.max()))

    t_u = interpolate(where, own["core_slot"], sigmas, job.layout.shape, shell_within)
    absorbed = t_obs < t_u
    if job.has("weight"):
        region = job.layout.column(column)[1:]
        heavy = job.variable("weight").read(region) >= np.float32(config.min_weight)
        absorbed &= heavy[where[:, 1] - region[0].start, where[:, 2] - region[1].start]
    kept = absorbed & (t_u >= config.t_crit_k)
    delta_t, before = np.where(kept, t_obs - t_u, np.float32(0)), np.zeros(len(where), np.float32)
    found_in_pass = np.zeros(len(where), np.uint8)
    if number > 1:  # flags only grow, so the last pass's voxels are all among these
        last = load_extracted(job, number - 1, column)
        at = np.searchsorted(*(np.ravel_multi_index(tuple(each.T), job.layout.shape) for each in (where, last.where)))
        before[at], found_in_pass[at] = last.delta_t, last.found_in_pass
    found_in_pass[kept & (found_in_pass == 0)] = number
    save_extracted(job, number, column, Extracted(where, delta_t, found_in_pass, absorbed & ~kept))
    changed = sum(1 << channel for channel in np.flatnonzero(np.bincount(where[delta_t != before, 0])).tolist())
    return {"voxels": int(kept.sum()), "no_shell": int(np.isnan(t_u).sum()), "changed": f"{changed:x}"}
