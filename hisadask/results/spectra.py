"""The mean spectra from which rows' lines were measured, and the fits to them, for drawing."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from astropy.table import Table

from hisadask.measurement.lines import Dips, fit_gaussians, sample_velocities
from hisadask.measurement.spectra import Spectra, sample_kms
from hisadask.results.parts import pixel_box
from hisadask.results.patches.computing import on_patches
from hisadask.results.patches.rows import RowSums, row_sums
from hisadask.results.patches.view import Patch
from hisadask.results.stored import view_of


class LineSpectrum(NamedTuple):
    """In km/s and K. Each sight line was moved to the row's velocity. ``fitted`` is NaN if the line is not sound."""

    velocity: np.ndarray
    on: np.ndarray
    off: np.ndarray
    unabsorbed: np.ndarray
    fitted: np.ndarray


def patches_of(data: xr.Dataset, rows: Table) -> list[Patch]:
    """Those that hold some rows, of a view of just these."""
    view, patches = view_of(data).only(np.asarray(rows["label"])), dict[tuple[int, int], Patch]()
    for row in range(len(rows)):
        box = pixel_box(data, rows[row : row + 1], pixels=1)
        patches |= {(patch.key, patch.column): patch for patch in view.patches((box["y"], box["x"]))}
    return list(patches.values())


def line_spectra(data: xr.Dataset, rows: Table) -> dict[int, LineSpectrum]:
    """By label. A fleck has none."""
    if not (patches := patches_of(data, rows)):
        return {}
    sums, stacks = RowSums.combined(on_patches("mean_spectra", row_sums, patches))
    spectra, step_kms = Spectra(**stacks), sample_kms(patches[0].view.sampling)
    weight = sums["integral_2"][np.searchsorted(sums["label"], spectra.label)]
    dips = Dips.of(spectra, weight)
    fit, offsets = fit_gaussians(dips.measured, step_kms), sample_velocities(step_kms)
    cover = np.where(spectra.weight > 0, spectra.weight, np.nan)
    on, off = spectra.on / cover, spectra.off / cover
    unabsorbed = off - fit.baseline
    fitted = unabsorbed - fit.line(offsets) - dips.others

    found = {}
    for entry, label in enumerate(spectra.label.tolist()):
        row = rows[np.flatnonzero(rows["label"] == label)[0]]
        is_sound = "line_fitted" not in row.colnames or row["line_fitted"]
        shown = (curve[entry] if is_sound else np.full(len(offsets), np.nan) for curve in (unabsorbed, fitted))
        found[label] = LineSpectrum(row["velocity"] - offsets, on[entry], off[entry], *shown)
    return found
