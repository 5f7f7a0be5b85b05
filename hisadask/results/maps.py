"""The maps of a Dataset as it is now: those of its store, or else sums over the voxels that its catalogue has."""

from dataclasses import replace
from typing import Any

import xarray as xr

from hisadask.errors import HisaError
from hisadask.io.store.variables import MAPS
from hisadask.results.lazy import absorption_maps, with_maps_of
from hisadask.results.settling import provenance_of, settled


def maps_of(data: xr.Dataset) -> Any:
    """The four maps. Those of a feature's box show that feature alone."""
    if "in_feature" in data and "label" in data:
        data = data.assign(label=data.label.where(data.in_feature.fillna(0).astype(bool), 0))
    return _holding(settled(data), *MAPS)[list(MAPS)]


def longitude_velocity_of(data: xr.Dataset) -> xr.DataArray:
    """The absorption summed across the map, on (velocity, x)."""
    data = settled(data)
    if "longitude_velocity" not in data and "delta_t" in data:
        data = with_maps_of(data, absorption_maps(provenance_of(data).view).at_once())
    return _holding(data, "longitude_velocity").longitude_velocity


def with_maps(data: xr.Dataset) -> xr.Dataset:
    """The settled Dataset. Any maps that take a pass over its cubes are made now, all in one."""
    data = settled(data)
    record = provenance_of(data)
    if record.has_ready_maps:
        return data
    mapped = with_maps_of(data, absorption_maps(record.view).at_once())
    return replace(record, data=mapped, has_ready_maps=True).stamped()


def _holding(data: xr.Dataset, *names: str) -> xr.Dataset:
    if lacking := [name for name in names if name not in data]:
        raise HisaError(f"this Dataset has no {lacking[0]} of its own channels, and lacks delta_t to make it from")
    return data
