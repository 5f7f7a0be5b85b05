"""One selection of whole features, which the catalogue, cubes, maps, figures and exports then all follow."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from astropy import units
from astropy.table import Table

from hisadask.errors import HisaError, warn
from hisadask.io.reading.grid import Grid
from hisadask.io.reading.named_columns import GivenTable, with_named_columns
from hisadask.io.reading.selection import in_region
from hisadask.note_kinds import NoteKind
from hisadask.results import vetting
from hisadask.results.ancestry import ancestry_attributes
from hisadask.results.catalog import catalog_of
from hisadask.results.lazy import showing
from hisadask.results.names import LISTS, items_of, labels_meant
from hisadask.results.parts import pixel_box
from hisadask.results.provenance import Rows
from hisadask.results.settling import provenance_of, settled, unbounded
from hisadask.results.stored import selections_of


def select(
    data: xr.Dataset,
    velocity: Sequence[Any] | None = None,
    region: Sequence[Any] | None = None,
    min_voxels: int | None = None,
    min_p_real: float | None = None,
    labels: Any = None,
    marks: Any = None,
    columns: Mapping[str, str] | None = None,
) -> xr.Dataset:
    """The result with only the chosen features, cut down to the limits and to all of those features."""
    limits, data = _checked(velocity, region, min_voxels, min_p_real), settled(data, is_lasting=True)
    if columns:
        labels, marks = _with_headings(labels, marks, columns)
    if not limits and labels is None and marks is None:
        return data
    if lacking := {"velocity", "y", "x"} - set(data.dims):
        raise HisaError(f"features are chosen in a cube, so select before you take one {min(lacking)}")
    catalog = catalog_of(data, 1 if labels is not None else min_voxels)
    if labels is not None:
        limits["labels"] = labels_meant(catalog, labels)
    if marks is not None:
        catalog = vetting.vetted(data, catalog, marks)
        verdicts = catalog["vetting"][_passes(catalog, limits)].tolist()
        limits["vetting"] = {"file": vetting.name_of(marks)} | {
            word: verdicts.count(word) for word in (*vetting.VERDICTS, "")
        }
    history = json.dumps([*selections_of(data), limits])
    chosen = catalog[_passes(catalog, limits)]
    box = _box(data, chosen, limits)
    if not len(chosen) and (rows_before := len(catalog) or len(catalog_of(data, 1))):
        lost = f"none of the {rows_before:,} {vetting.kind_of(data)}s"
        warn(NoteKind.EMPTY_SELECTION, f"The selection keeps {lost}: {selection_in_words([limits])}.")

    whole, beyond_bounds = unbounded(data), None
    if whole is not data or limits.keys() & {"velocity", "region"}:
        cuts = {key: value for key, value in limits.items() if key not in ("velocity", "region")}
        rows = catalog if whole is data else catalog_of(whole, 1)
        if marks is not None and whole is not data:
            rows = vetting.vetted(whole, rows, marks)
        beyond_bounds = _with_only(whole, rows[_passes(rows, cuts)], {}, history, None)
    return _with_only(data, chosen, box, history, beyond_bounds)


def _with_headings(labels: Any, marks: Any, columns: Mapping[str, str]) -> tuple[Any, Any]:
    items = [] if labels is None else items_of(labels)
    lists = [GivenTable(item if isinstance(item, os.PathLike) else str(item), LISTS) for item in items]
    marks, *items = with_named_columns(columns, [GivenTable(marks, vetting.WANTED), *lists])
    return None if labels is None else items, marks


class Bounds(NamedTuple):
    """The regions and the ranges of velocity that a Dataset was selected by."""

    regions: list[list[float]]
    velocities: list[list[float]]

    @classmethod
    def of(cls, data: xr.Dataset) -> "Bounds":
        """From the attribute ``selection``."""
        history = selections_of(data)
        return cls(*([limits[key] for limits in history if key in limits] for key in ("region", "velocity")))

    def holds_place(self, glon: np.ndarray, glat: np.ndarray) -> np.ndarray:
        """Whether each position lies in all the regions."""
        inside = np.ones(np.broadcast_shapes(glon.shape, glat.shape), bool)
        for region in self.regions:
            inside &= in_region(glon, glat, region)
        return inside

    def holds_velocity(self, velocity: np.ndarray) -> np.ndarray:
        """Whether each velocity lies in all the ranges."""
        inside = np.ones(velocity.shape, bool)
        for low, high in self.velocities:
            inside &= (velocity >= low) & (velocity <= high)
        return inside


def _with_only(
    data: xr.Dataset, rows: Table, box: dict[str, slice], history: str, whole: xr.Dataset | None
) -> xr.Dataset:
    record = provenance_of(data)
    part = data.isel(box).assign_attrs(ancestry_attributes(rows), selection=history)
    view = replace(record.view.only(np.asarray(rows["label"])), grid=Grid.of_dataset(part))
    shown = showing(part, view)
    return replace(record, data=shown, view=view, rows=Rows(rows.copy), has_ready_maps=False, unbounded=whole).stamped()


def selection_in_words(history: Sequence[dict[str, Any]]) -> str:
    """What the attribute ``selection``, or a table's, says."""
    phrases = {
        "velocity": lambda limits: "velocity from {:g} to {:g} km/s".format(*limits),
        "region": lambda limits: "l from {:g} to {:g} and b from {:g} to {:g} deg".format(*limits),
        "min_voxels": "at least {} voxels".format,
        "min_p_real": "p_real of at least {:g}".format,
        "vetting": _vetting_in_words,
        "labels": _labels_in_words,
    }
    return "; ".join(phrases[key](value) for limits in history for key, value in limits.items()) or "all features"  # type: ignore[operator]


def _labels_in_words(labels: list[int]) -> str:
    listed = ", ".join(map(str, labels[:20]))
    return f"labels {listed}, ..." if len(labels) > 20 else f"labels {listed}"


def _vetting_in_words(counts: dict[str, Any]) -> str:
    good, doubtful, unseen = counts[vetting.GOOD], counts[vetting.DOUBTFUL], counts[""]
    kept = f"{good} marked good, {doubtful} doubtful and {unseen} not marked"
    return f"{counts[vetting.ARTEFACT]} removed by eye as artefacts ({counts['file']}; of the rest, {kept})"


def _checked(
    velocity: Sequence[Any] | None, region: Sequence[Any] | None, min_voxels: int | None, min_p_real: float | None
) -> dict[str, Any]:
    def numbers(given: Sequence[Any], unit: str, count: int, form: str) -> list[float]:
        given = (given.start, given.stop) if isinstance(given, slice) else given
        try:
            values = [float(units.Quantity(each, unit).value) for each in given]
        except (TypeError, ValueError):
            values = []
        if len(values) != count or np.isnan(values).any():
            raise HisaError(f"give {form} in {unit}, not {given!r}")
        return values

    limits: dict[str, Any] = {}
    if velocity is not None:
        limits["velocity"] = sorted(numbers(velocity, "km/s", 2, "the velocities as (low, high)"))
    if region is not None:
        l_min, l_max, *latitudes = numbers(region, "deg", 4, "the region as (l_min, l_max, b_min, b_max)")
        limits["region"] = [l_min, l_max, *sorted(latitudes)]
    if min_voxels is not None:
        limits["min_voxels"] = int(min_voxels)
    if min_p_real is not None:
        if not 0 <= min_p_real <= 1:
            raise HisaError(f"min_p_real is a chance, from 0 to 1, not {min_p_real}")
        limits["min_p_real"] = float(min_p_real)
    return limits


def _passes(catalog: Table, limits: dict[str, Any]) -> np.ndarray:
    passes = np.asarray(catalog["n_voxels"] >= limits.get("min_voxels", 1))
    if "velocity" in limits:
        passes &= (catalog["velocity"] >= limits["velocity"][0]) & (catalog["velocity"] <= limits["velocity"][1])
    if "region" in limits:
        passes &= in_region(np.asarray(catalog["glon"]), np.asarray(catalog["glat"]), limits["region"])
    if "labels" in limits:
        passes &= np.isin(catalog["label"], limits["labels"])
    if "vetting" in limits:
        passes &= catalog["vetting"] != vetting.ARTEFACT
    if "min_p_real" in limits:
        if len(catalog) and np.isnan(catalog["p_real"]).all():
            raise HisaError(
                "no feature of this result is rated, so none can be chosen by p_real; hisadask rate rates them"
            )
        passes &= catalog["p_real"] >= np.float32(limits["min_p_real"])
    return passes


def _box(data: xr.Dataset, chosen: Table, limits: dict[str, Any]) -> dict[str, slice]:
    """Along each axis that has limits: all within them, and all that the chosen features reach."""
    inside = {}
    if "velocity" in limits:
        (low, high), band = limits["velocity"], data.velocity.values
        inside["velocity"] = (band >= low) & (band <= high)
        if not inside["velocity"].any() and not len(chosen):
            raise HisaError(
                f"{low:g} to {high:g} km/s holds no channel of the band, {band.min():.1f} to {band.max():.1f} km/s"
            )
    if "region" in limits:
        on_map = in_region(*Grid.of_dataset(data).sky.coordinates(), limits["region"])
        inside["y"], inside["x"] = on_map.any(axis=1), on_map.any(axis=0)
        if not on_map.any():
            raise HisaError(f"the region {limits['region']} misses the map")
    reached = pixel_box(data, chosen) if len(chosen) else {}
    for name in reached.keys() & inside.keys():
        inside[name][reached[name]] = True
    return {name: slice(int(kept.argmax()), len(kept) - int(kept[::-1].argmax())) for name, kept in inside.items()}
