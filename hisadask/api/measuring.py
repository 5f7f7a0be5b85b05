"""Measuring the clouds that a user names."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from astropy import units
from astropy.table import Table
from distributed import Client
from numpy.typing import ArrayLike

from hisadask.api.opening import look_swapped, open_one
from hisadask.api.options import ResultLike
from hisadask.api.preparation import Preparation, compute_for
from hisadask.api.writing import Product, Writers, write_all, write_table
from hisadask.errors import HisaError, warn
from hisadask.io.reading.frames import to_lsr_kms
from hisadask.io.reading.grid import Grid
from hisadask.io.store import files
from hisadask.io.store.catalog import ECSV_MARK
from hisadask.note_kinds import NoteKind
from hisadask.outputs.export.cloud_maps import write_cloud_maps
from hisadask.results.settling import unbounded, view_of
from hisadask.science.named_cloud_table import OVERLAPS, Measurement, measure_clouds
from hisadask.science.named_clouds import NamedClouds, read_clouds
from hisadask.science.places import NOT_COVERED
from hisadask.science.rotation import Rotation
from hisadask.version import __version__


def measure(
    result: ResultLike,
    outlines: files.Location | Table | Mapping[str, Any],
    output: files.Location | None = None,
    *,
    t_spin: ArrayLike = 40.0,
    distance: ArrayLike | str | PathLike[str] | Mapping[str, float] | Table | None = None,
    rotation: Rotation | None = None,
    p: ArrayLike = 1.0,
    t_c: ArrayLike | None = None,
    resolution_kms: float | None = None,
    t_spin_range: ArrayLike | None = None,
    p_range: ArrayLike | None = None,
    velocity: float | units.Quantity | None = None,
    columns: Mapping[str, str] | None = None,
    overwrite: bool = False,
    client: Client | None = None,
    workers: int | None = None,
    cluster: files.Location | None = None,
    progress: bool = True,
) -> Table:
    """Measure the line and the whole cold mass of each cloud that you name, whether or not the search found it.

    Parameters
    ----------
    result
        A Dataset, a store, or a survey's folder.
    outlines
        A list as for ``probe``, with sizes; or a file of DS9 regions; or a FITS mask, map or cube of labels.
    output
        A folder for ``<stem>_measured.ecsv``, the sheets in ``<stem>_measured.pdf``, ``<stem>_measured_spectra.ecsv``
        and ``<stem>_measured_maps.fits``.
    t_spin, distance, rotation, p, t_c, resolution_kms, t_spin_range, p_range
        As for ``gas_properties``. A mass needs a distance.
    velocity
        In km/s in the LSR, for regions or a map, which have none. By default the deepest dip in the band is taken.
    columns
        For a list, the heading of any column by its key, as ``{"velocity": "Vco", "radius": "Size [deg]"}``.
    overwrite
        Whether the files may be replaced.
    client, workers, cluster, progress
        As for ``run``.

    Returns
    -------
    A row for each cloud, in their order. One that shows no line has upper limits.

    Examples
    --------
    >>> cloud = {"name": ["a"], "glon": [120.75], "glat": [0.0], "velocity": [-43.0], "radius_arcmin": [1.5]}
    >>> hisadask.measure("result/cube.zarr", cloud, t_spin=40, distance="2 kpc")["whole_mass"].unit
    Unit("solMass")
    """
    if look_swapped(result, outlines):
        raise HisaError(f"the result comes first, and then the outlines: measure {outlines} {result}")
    if t_spin is None:
        raise HisaError("measure needs a spin temperature")
    opened = open_one(result)
    frame = Grid.of_attributes(opened.attrs).spectral.frame
    named = _with_velocity(read_clouds(outlines, frame, columns), velocity, frame)
    gas = {"t_spin": t_spin, "distance": distance, "rotation": rotation, "p": p, "t_c": t_c}
    gas |= {"resolution_kms": resolution_kms, "t_spin_range": t_spin_range, "p_range": p_range}
    with Preparation(compute_for(client, workers, cluster, progress)).of(opened) as (data,):
        measurement = measure_clouds(data, named, gas)
    table = measurement.table
    table.meta[ECSV_MARK] = __version__
    if len(outside := table["name"][table["gas_status"] == NOT_COVERED]):
        message = f"{len(outside)} of {len(table)} clouds, such as {outside[0]}, are not covered by the data"
        warn(NoteKind.UNCOVERED_POSITIONS, f"{message}, or leave no sky round them for an off region.")
    if overlapping := sum(OVERLAPS in words for words in table["flags"][table["detected"]]):
        message = f"{overlapping} of {len(table)} clouds overlap another, and may count the same gas"
        warn(NoteKind.OVERLAPPING_CLOUDS, f"{message}; for their sum, measure one outline round them.")
    if output is not None:
        product = Product.of_table("measured", _writers(data, measurement), table, follows_selection=False)
        write_all(data, [product], output, overwrite)
    return table


def _with_velocity(named: NamedClouds, velocity: float | units.Quantity | None, frame: str) -> NamedClouds:
    has_none = not named.is_list and np.isnan(named.places[0].velocity_kms)
    if velocity is None:
        if has_none:
            remedy = "so the deepest dip in the band is taken for each; --velocity gives one"
            warn(NoteKind.NO_VELOCITIES, f"These outlines have no velocities, {remedy}.")
        return named
    if not has_none:
        raise HisaError("a velocity is for regions or a map; these outlines have their own")
    if not np.isfinite(lsr_kms := float(units.Quantity(velocity, "km/s").value)):
        raise HisaError("the velocity must be a number, in km/s")
    glon, glat = np.array([(place.glon, place.glat) for place in named.places]).T
    own_kms = (lsr_kms - to_lsr_kms(frame, glon, glat)).tolist()
    return named._replace(places=[replace(p, velocity_kms=v) for p, v in zip(named.places, own_kms, strict=True)])


def _writers(data: xr.Dataset, measurement: Measurement) -> Writers:
    from hisadask.outputs.figures.measured import write_sheets

    def write_spectra(path: Path) -> None:
        write_table(path, measurement.spectra())

    sky = view_of(unbounded(data)).grid.sky
    return {
        "measured.ecsv": partial(write_table, table=measurement.table),
        "measured_spectra.ecsv": write_spectra,
        "measured_maps.fits": partial(write_cloud_maps, measurement=measurement, data=data, sky=sky),
        "measured.pdf": partial(write_sheets, measurement=measurement, title=data.attrs["name"]),
    }
