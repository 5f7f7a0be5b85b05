"""Mean spectra in rings round a cloud, and in the same rings at places nearby, which are its *controls*."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

EDGES = np.array([0.35, 0.55, 0.7, 0.85, 1.0, 1.15, 1.3, 1.5, 1.75, 2.1, 2.5, 3.0])
"""The outer edges of the rings, in radii of the outline."""
OFF_FROM, OFF_TO = 2.1, EDGES[-1]
"""The *off* region."""
CONTROL_CIRCLES = ((2.5, 7), (3.75, 10), (5.0, 13))
"""The controls' distances in radii, and their numbers."""
CONTROL_REACH, LEAST_APART = CONTROL_CIRCLES[-1][0], 2.0
LEAST_COVER, LEAST_CELLS, LEAST_SAMPLES = 0.3, 0.1, 8
"""Shares: of a ring's cells that a control must have too, and of all its cells that the off region must have."""
MOST_HISA, ENOUGH_CONTROLS = 0.25, 10


class CloudBox(NamedTuple):
    """Cells round a cloud, which lies in the middle one. Maps are (y, x)."""

    t_obs: np.ndarray
    """(sample, y, x)."""
    velocity: np.ndarray
    """Of the samples, rising, from the cloud's own."""
    radii: np.ndarray
    """1 on the outline."""
    radius_cells: float
    found: np.ndarray
    """The share of each cell in which the search found HISA, within the line."""
    is_excluded: np.ndarray
    """Cells that belong to another cloud, or that have a continuum source."""


class Rings(NamedTuple):
    """The rings that have data, from the inside out. The first place is the cloud's own."""

    spectra: np.ndarray
    """(place, ring, sample)."""
    velocity: np.ndarray
    t_obs: np.ndarray
    """(cell, sample): the box, flattened, with just the samples that were observed."""
    is_observed: np.ndarray
    """(cell)."""
    averaging: sparse.csr_array
    """(place x ring, cell): the weights that make the means."""
    cells: np.ndarray
    """Those of the cloud's own rings, in their order."""
    starts: np.ndarray
    """Where each ring begins among those."""

    def means_of(self, values: np.ndarray) -> np.ndarray:
        """(place, ring), for a value in each cell."""
        return (self.averaging @ values).reshape(self.spectra.shape[:2])

    def own_means_of(self, values: np.ndarray) -> np.ndarray:
        """(..., ring), for values in the ``cells``."""
        return np.add.reduceat(values, self.starts, axis=-1) / np.diff(self.starts, append=len(self.cells))


def rings_of(box: CloudBox) -> Rings | None:
    """None if too little of the cloud, of its off region or of its spectrum was observed."""
    radii, is_finite = box.radii.ravel(), np.isfinite(box.t_obs).reshape(len(box.velocity), -1)
    is_on, is_off = radii <= max(1, radii.min()), (radii > OFF_FROM) & (radii <= OFF_TO)
    cover = is_finite[:, radii <= OFF_TO].sum(axis=1)
    is_sampled = (cover > 0) & (cover >= 0.9 * np.median(cover[cover > 0])) if cover.any() else cover > 0
    if is_sampled.sum() < LEAST_SAMPLES:
        return None
    is_observed = is_finite[is_sampled].all(axis=0)
    is_usable = is_observed & ~box.is_excluded.ravel()
    if is_usable[is_on].mean() < 2 * LEAST_CELLS or is_usable[is_off].sum() < max(1, LEAST_CELLS * is_off.sum()):
        return None

    is_hisa = box.found.ravel() > MOST_HISA
    is_clear = is_usable & ~is_hisa
    has_clear_off = is_clear[is_off].sum() >= MOST_HISA * is_usable[is_off].sum()
    cells = np.flatnonzero(np.where(is_off & has_clear_off, is_clear, is_usable) & (radii <= OFF_TO))
    cells = cells[np.argsort(radii[cells], kind="stable")]
    starts = np.unique(np.searchsorted(EDGES, radii[cells]), return_index=True)[1]

    moved = cells + _control_shifts(box)[:, None]
    is_counted = is_usable[moved] & ~(is_hisa[moved] & (radii[cells] > OFF_FROM) & has_clear_off)
    counts = np.add.reduceat(is_counted, starts, axis=1, dtype=np.int32)
    sizes = np.diff(starts, append=len(cells))
    is_kept = np.min(counts / sizes, axis=1) >= LEAST_COVER
    is_empty = is_hisa[moved[:, radii[cells] <= max(1, radii[cells[0]])]].mean(axis=1) < MOST_HISA
    if (is_kept & is_empty)[1:].sum() >= ENOUGH_CONTROLS:
        is_kept[1:] &= is_empty[1:]

    counts = counts[is_kept].ravel()
    weights = np.repeat(1 / counts, counts).astype(np.float32)
    layout = weights, moved[is_kept][is_counted[is_kept]], np.append(0, np.cumsum(counts))
    averaging = sparse.csr_array(layout, (len(counts), radii.size))
    t_obs = np.ascontiguousarray(box.t_obs.reshape(len(box.velocity), -1)[is_sampled].T)
    spectra = (averaging @ t_obs).reshape(is_kept.sum(), len(starts), -1).astype(float)
    return Rings(spectra, box.velocity[is_sampled], t_obs, is_observed, averaging, cells, starts)


def _control_shifts(box: CloudBox) -> np.ndarray:
    """In the flattened box, and first 0. A long cloud has no controls along its length."""
    offsets = []
    for distance, count in CONTROL_CIRCLES:
        turns = 2 * np.pi * np.arange(count) / count
        offsets.append(distance * box.radius_cells * np.column_stack([np.sin(turns), np.cos(turns)]))
    y, x = np.rint(np.concatenate(offsets)).astype(int).T
    ny, nx = box.radii.shape
    rows, columns = np.nonzero(box.radii <= OFF_TO)
    fits = (rows.min() + y >= 0) & (rows.max() + y < ny) & (columns.min() + x >= 0) & (columns.max() + x < nx)
    y, x = y[fits], x[fits]
    is_apart = box.radii[ny // 2 + y, nx // 2 + x] >= LEAST_APART
    return np.append(0, (y * nx + x)[is_apart])
