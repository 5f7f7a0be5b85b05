"""The mean spectra from which rows' lines were measured. Figures and exports take theirs from here."""

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from astropy.table import Row, Table

from hisadask.errors import warn
from hisadask.io.reading.grid import Grid
from hisadask.measurement.lines import Dips, fit_gaussians, sample_velocities
from hisadask.measurement.schema import Field, Schema
from hisadask.measurement.spectra import Samples, Spectra, sample_kms
from hisadask.note_kinds import NoteKind
from hisadask.results.parts import pixel_box
from hisadask.results.patches.computing import on_patches
from hisadask.results.patches.rows import RowSums, row_sums
from hisadask.results.patches.view import Patch
from hisadask.results.settling import view_of

SPECTRUM = Schema(
    Field("velocity", "float64", "km/s", "spect.dopplerVeloc", "Each sight line is moved to the feature's velocity"),
    Field("t_on", "float32", "K", "phot.antennaTemp", "Mean brightness on its sight lines, weighted by depth squared"),
    Field("t_off", "float32", "K", "phot.antennaTemp", "The same of the sky just beyond the HISA round each"),
    Field("t_u", "float32", "K", "phot.antennaTemp", "t_on with the absorption that was found put back"),
)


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
    """By label, with the fit that gave each row's line."""
    if not len(rows):
        return {}
    step_kms = sample_kms(view_of(data).sampling)
    offsets = sample_velocities(step_kms)
    spectra, weight = _stacked(data, rows, Samples(step_kms))
    dips = Dips.of(spectra, weight)
    fit, (on, off) = fit_gaussians(dips.measured, step_kms), _on_and_off(spectra)
    unabsorbed = off - fit.baseline
    fitted = unabsorbed - fit.line(offsets) - dips.others

    found = {}
    for entry, label in enumerate(spectra.label.tolist()):
        row = rows[np.flatnonzero(rows["label"] == label)[0]]
        shown = (np.where(row["line_fitted"], curve[entry], np.nan) for curve in (unabsorbed, fitted))
        found[label] = LineSpectrum(row["velocity"] - offsets, on[entry], off[entry], *shown)
    return found


def spectrum_table(data: xr.Dataset, row: Row, velocity: np.ndarray) -> Table:
    """The same means of one row, at the velocities of some of the Dataset's channels."""
    step_kms = Grid.of_dataset(data).sampling().channel_kms
    centre_kms = velocity[abs(velocity - row["velocity"]).argmin()]
    below_centre = np.rint((centre_kms - velocity) / step_kms).astype(int)  # samples run from high velocity to low
    reach = int(abs(below_centre).max())
    spectra, weight = _stacked(data, Table(row), Samples(step_kms, 2 * reach + 1))
    on, off = _on_and_off(spectra)
    curves = {"t_on": on, "t_off": off, "t_u": on + (spectra.own + spectra.others) / weight[:, None]}
    table = SPECTRUM.table(
        {name: curve[0, reach + below_centre] for name, curve in curves.items()} | {"velocity": velocity}
    )
    table.meta["feature"] = str(row["name"])
    return table


def _stacked(data: xr.Dataset, rows: Table, samples: Samples) -> tuple[Spectra, np.ndarray]:
    """With the sum of the weights of each row's sight lines."""
    parts = on_patches("mean_spectra", partial(row_sums, samples=samples), patches_of(data, rows))
    sums, stacks = RowSums.combined(parts)
    if len(lacking := stacks["label"][~stacks["weight"].any(axis=1)]):
        warn(
            NoteKind.EDITED_DATASET,
            f"Feature {lacking[0]} has no mean spectra, since all the sky round it is blank or HISA.",
        )
    return Spectra(**stacks), sums["integral_2"]


def _on_and_off(spectra: Spectra) -> tuple[np.ndarray, np.ndarray]:
    cover = np.where(spectra.weight > 0, spectra.weight, np.nan)
    return spectra.on / cover, spectra.off / cover
