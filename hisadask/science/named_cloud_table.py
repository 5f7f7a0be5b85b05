"""The table of named clouds, with their gas, their spectra, and their maps of tau and N."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from astropy.table import Table

from hisadask.io.reading.frames import FRAME_KEY, to_lsr_kms
from hisadask.io.reading.grid import Grid
from hisadask.measurement.schema import Field, Schema
from hisadask.results import stored
from hisadask.results.settling import unbounded, view_of
from hisadask.science.assumptions import GasAssumptions
from hisadask.science.cloud_gas import gas_properties
from hisadask.science.gas_columns import DISTANCES, GAS, WHOLE
from hisadask.science.named_cloud_fit import CloudValues, Weighed, weigh
from hisadask.science.named_clouds import NamedClouds
from hisadask.science.on_and_off import LIMIT_SIGMAS
from hisadask.science.places import NO_PLACE, NOT_COVERED, Place, on_places, overlapping, with_neighbours
from hisadask.science.saturation import tau_at

NOT_DETECTED = "not detected"
ON_A_SOURCE = "no gas: a continuum source lies here"
OVERLAPS = "overlaps another cloud"
DEPTH_UCD = "spect.line.intensity"
ABSORPTION_UNIT = "K km s-1 arcmin2"
AT_LIMIT = f"at {LIMIT_SIGMAS:g} sigma"
LINES = Schema(
    Field("name", "str", "", "meta.id;meta.main", "The name in the list, the region's text, or the label"),
    Field("glon", "float64", "deg", "pos.galactic.lon", "Galactic longitude of the outline's centre"),
    Field("glat", "float64", "deg", "pos.galactic.lat", "Galactic latitude of the outline's centre"),
    Field(
        "velocity", "float64", "km/s", "spect.dopplerVeloc", "In the LSR: the line's, or else the one that was given"
    ),
    Field("velocity_error", "float64", "km/s", "stat.error;spect.dopplerVeloc", "Error of velocity"),
    Field("radius_arcmin", "float64", "", "phys.angSize", "Of a circle with the outline's area, in arcmin"),
    Field("detected", "bool", "", "meta.code", "There is a line; if not, there are only limits"),
    Field("significance", "float64", "", "stat.snr", "The depth over the scatter of the same fit at empty places"),
    Field("line_depth", "float64", "K", DEPTH_UCD, "Depth of the line, averaged within the outline; negative"),
    Field("line_depth_error", "float64", "K", f"stat.error;{DEPTH_UCD}", "Error of line_depth"),
    Field("line_fwhm", "float64", "km/s", "spect.line.width;stat.fwhm", "FWHM of that line"),
    Field("line_fwhm_error", "float64", "km/s", "stat.error;spect.line.width", "Error of line_fwhm"),
    Field("line_t_u", "float64", "K", "phot.antennaTemp", "Unabsorbed brightness at its centre"),
    Field("size", "float64", "arcmin", "phys.angSize", "Fitted FWHM of the absorption, for a round cloud of its area"),
    Field("whole_absorption", "float64", ABSORPTION_UNIT, DEPTH_UCD, "Summed over velocity and the whole cloud"),
    Field("whole_absorption_error", "float64", ABSORPTION_UNIT, f"stat.error;{DEPTH_UCD}", "Its error"),
)
OF_THE_LINE = Schema(
    GAS["t_spin"],
    GAS["tau"]._replace(meaning="Optical depth at the centre of the mean line within the outline"),
    GAS["tau_error"],
    GAS["column_density"]._replace(meaning="HI column density of the mean line within the outline"),
    GAS["column_density_error"],
)
RANGES = Schema(*(GAS[f"mass_{end}"]._replace(name=f"whole_mass_{end}") for end in ("min", "max")))
LIMITS = Schema(
    Field("depth_limit", "float64", "K", f"{DEPTH_UCD};stat.max", f"If not detected: the greatest depth, {AT_LIMIT}"),
    Field(
        "whole_mass_limit", "float64", "solMass", "phys.mass;stat.max", f"If not detected: the most mass, {AT_LIMIT}"
    ),
)
MEASURED = Schema(
    *LINES,
    *OF_THE_LINE,
    *WHOLE,
    *RANGES,
    *LIMITS,
    GAS["t_spin_limit"],
    GAS["gas_status"],
    *DISTANCES.only("distance", "distance_error", "distance_flag"),
    Field("flags", "str", "", "meta.code.qual", "Why the row is doubtful, in words parted by semicolons"),
)
SPECTRA = Schema(
    LINES["name"],
    Field("velocity", "float64", "km/s", "spect.dopplerVeloc", "Velocity in the LSR"),
    Field("on", "float32", "K", "phot.antennaTemp", "Mean brightness within the outline"),
    Field("off", "float32", "K", "phot.antennaTemp", "Mean brightness of the off region"),
    Field("difference", "float32", "K", "phot.antennaTemp;arith.diff", "On less off"),
    Field("fitted", "float32", "K", "phot.antennaTemp;meta.modelled", "What the fit gives for that difference"),
)


class Measurement(NamedTuple):
    """The table, and what was measured for each of its rows; None if the cloud is off the data."""

    table: Table
    clouds: list[Weighed | None]

    def spectra(self) -> Table:
        """The ``SPECTRA`` of all clouds, one after another."""
        named = [(name, cloud.spectra) for name, cloud in zip(self.table["name"], self.clouds, strict=True) if cloud]
        names = np.repeat([name for name, _ in named], [len(spectra.on) for _, spectra in named] or 0)
        velocity, on, off, fitted = (
            np.concatenate([[], *(getattr(spectra, part) for _, spectra in named)])
            for part in ("velocity", "on", "off", "difference")
        )
        values = {"name": names, "velocity": velocity, "on": on, "off": off, "difference": on - off, "fitted": fitted}
        return Table(SPECTRA.table(values), meta={FRAME_KEY: self.table.meta[FRAME_KEY]})

    def gas_maps(self, row: int) -> dict[str, np.ndarray]:
        """``optical_depth`` and ``column_density`` on the cells of a row's ``cloud_map``. Without gas they are NaN."""
        cloud, values = self.clouds[row], self.table[row]
        assert cloud is not None
        tau = tau_at(np.array(values["tau"]), cloud.cloud_map.depth_k / -values["line_depth"])
        return {"optical_depth": tau, "column_density": values["column_density"] * tau / values["tau"]}


def measure_clouds(data: xr.Dataset, named: NamedClouds, gas: Mapping[str, Any]) -> Measurement:
    """``gas`` has arguments of ``gas_properties``, with a spin temperature among them."""
    places = with_neighbours(named.places)
    clouds = on_places("measure_clouds", weigh, view_of(unbounded(data)), places)
    solved = gas_properties(_lines(data, named.names, places, clouds), **gas)
    lies_on_source = np.array([bool(cloud and cloud.lies_on_source) for cloud in clouds])

    values = _numbers(solved, lies_on_source)
    values["gas_status"] = _status(solved, np.array([cloud is not None for cloud in clouds]), lies_on_source)
    values["flags"] = _flags(places, clouds)
    assumptions = GasAssumptions.of(solved.meta)
    assert assumptions is not None
    meta = solved.meta | replace(assumptions, sight_lines="within the outline", path_length_pc=None).meta
    table = Table(MEASURED.table(values), meta=meta | {"outlines": named.source})
    shifts_kms = to_lsr_kms(_frame_of(data), *np.nan_to_num([values["glon"], values["glat"]]))
    return Measurement(table, [cloud and _moved(cloud, shift) for cloud, shift in zip(clouds, shifts_kms, strict=True)])


def _numbers(solved: Table, lies_on_source: np.ndarray) -> dict[str, Any]:
    """What was solved is a measurement for a cloud that was detected, and a limit for any other."""
    is_detected = solved["detected"].data
    has_gas = is_detected & ~lies_on_source
    gas = {name: solved[name].data for name in OF_THE_LINE.names}
    gas |= {f"whole_mass{end}": solved[f"mass{end}"].data for end in ("", "_min", "_max")}
    gas["whole_mass_error"] = _mass_error(solved)

    values = {name: solved[name].data for name in LINES.names}
    values |= {name: np.where(has_gas, column, np.nan) for name, column in gas.items()}
    for name in ("line_depth", "line_fwhm", "whole_absorption", "t_spin_limit"):
        values[name] = np.where(is_detected, solved[name].data, np.nan)
    values["depth_limit"] = np.where(is_detected, np.nan, solved["line_depth"].data)
    values["whole_mass_limit"] = np.where(is_detected | lies_on_source, np.nan, solved["mass"].data)
    for field in DISTANCES:
        values[field.name] = solved[field.name].data if field.name in solved.colnames else [field.blank] * len(solved)
    return values


def _status(solved: Table, is_covered: np.ndarray, lies_on_source: np.ndarray) -> np.ndarray:
    status = solved["gas_status"].data
    undetected = np.where(status == "ok", NOT_DETECTED, f"{NOT_DETECTED}, and gas as assumed could hide any mass")
    causes = np.isnan(solved["glon"].data), ~is_covered, lies_on_source, ~solved["detected"].data
    return np.select(causes, [NO_PLACE, NOT_COVERED, ON_A_SOURCE, undetected], status)


def _flags(places: list[Place], clouds: list[Weighed | None]) -> list[str]:
    """Fitted clouds may overlap too, since outlines may have no velocities and gas reaches beyond them."""
    extents = [cloud.extent if cloud else place for place, cloud in zip(places, clouds, strict=True)]
    overlaps = overlapping(places) | overlapping(extents)
    return [
        "; ".join([*cloud.flags, OVERLAPS] if does_overlap else cloud.flags) if cloud else ""
        for cloud, does_overlap in zip(clouds, overlaps, strict=True)
    ]


def _frame_of(data: xr.Dataset) -> str:
    return Grid.of_attributes(data.attrs).spectral.frame


def _moved(cloud: Weighed, shift_kms: float) -> Weighed:
    return cloud._replace(spectra=cloud.spectra._replace(velocity=cloud.spectra.velocity + shift_kms))


def _lines(data: xr.Dataset, names: list[str], places: list[Place], clouds: list[Weighed | None]) -> Table:
    """With the columns that ``gas_properties`` needs. A cloud that was not detected has the line of its limit."""
    measured = [
        cloud.values if cloud else CloudValues(place.velocity_kms, place.outline.radius_arcmin)
        for place, cloud in zip(places, clouds, strict=True)
    ]
    rows = Table({field.name: [getattr(values, field.name) for values in measured] for field in fields(CloudValues)})
    rows["name"] = names
    rows["detected"] = [bool(cloud and cloud.is_detected) for cloud in clouds]
    rows["glon"], rows["glat"] = [place.glon for place in places], [place.glat for place in places]
    rows["velocity"] += to_lsr_kms(_frame_of(data), *np.nan_to_num([rows["glon"], rows["glat"]]))
    rows["integrated_absorption"] = rows["whole_absorption"]
    rows["area"] = np.pi * rows["radius_arcmin"] ** 2
    rows["delta_v"] = [place.width_kms for place in places]
    rows["delta_theta"] = 2 * rows["radius_arcmin"]
    rows["whole_depth"], rows["whole_t_u"] = rows["line_depth"], rows["line_t_u"]
    rows["whole_status"] = "ok"  # so no more wings are looked for
    rows.meta = {FRAME_KEY: "LSRK", "channel_kms": view_of(data).sampling.channel_kms}
    if resolution_kms := stored.resolution_kms(data):
        rows.meta["resolution_kms"] = resolution_kms
    return rows


def _mass_error(solved: Table) -> np.ndarray:
    """That of the whole absorption, which saturation magnifies as it does that of the depth; and the distance's."""

    def share_of(name: str) -> np.ndarray:
        return abs(solved[f"{name}_error"].data / solved[name].data)

    magnification = np.fmax(share_of("tau") / share_of("line_depth"), 1)
    of_cube = np.sqrt(magnification) * share_of("whole_absorption")  # the root, since the wings hardly saturate
    of_distance = 2 * np.nan_to_num(share_of("distance")) if "distance" in solved.colnames else 0
    return solved["mass"].data * np.hypot(of_cube, of_distance)
