"""Opening a store in xarray, so that a missing or damaged chunk is an error when it is read, and never zeros."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, WrapperStore, ZipStore

from hisadask.errors import HisaError
from hisadask.io.store import files
from hisadask.io.store.checksums import REMEDY, Damaged, Manifest
from hisadask.io.store.encoding import encodings_of, tell_encodings
from hisadask.io.store.metadata import is_ours
from hisadask.io.store.results import FORMAT_KEY, Output, check_format, manifest_of, stores_in, unfinished_in
from hisadask.io.store.scaled_integers import Steps
from hisadask.io.store.variables import VARIABLES
from hisadask.io.store.zipped import is_sealed_zip, root_in, zipped_faults


class CheckedStore(WrapperStore):
    """Holds each chunk against a manifest."""

    def __init__(self, store: Store, manifest: Manifest | None = None) -> None:
        super().__init__(store)
        self._manifest = manifest

    def _with_store(self, store: Store) -> "CheckedStore":
        return CheckedStore(store, self._manifest)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await self._store.get(key, prototype, byte_range)
        if self._manifest and byte_range is None:
            self._manifest.check(key, None if found is None else found.as_numpy_array().data)
        return found

    def __dask_tokenize__(self) -> tuple[Any, ...]:
        return repr(self._store), self._manifest and self._manifest.attributes.get("summary")


def open_store(path: files.Location, kind: str = "cube") -> xr.Dataset:
    """A finished store, or a copy that xarray made of one, as a lazy Dataset. That of a cube gains ``t_u``."""
    store = files.resolve(path)
    manifest, data = manifest_of(store), None
    if files.is_file(store) and is_sealed_zip(store) and (fault := next(zipped_faults(store), "")):
        raise Damaged(f"{store}: {fault}; {REMEDY}")
    if manifest or files.is_file(store) or any(files.exists(f"{store}/{root}") for root in ("zarr.json", ".zgroup")):
        data = _lazily(store, manifest)
    if data is None or FORMAT_KEY not in data.attrs:
        raise _not_a_result(path, store)
    check_format(store, data.attrs)
    if manifest:
        manifest.refuse_changes()
    if kind and data.attrs["kind"] != kind:
        raise HisaError(f"{path}: this is the store of a {data.attrs['kind']}, not of a {kind}")

    encodings = encodings_of(data)
    data = _in_our_types(data.drop_encoding(), manifest)
    lazy = {name: each for name, each in data.coords.items() if each.ndim == 1 and each.chunks}
    data = data.assign_coords({name: each.variable.compute(scheduler="synchronous") for name, each in lazy.items()})
    data.encoding["source"] = store
    return tell_encodings(with_unabsorbed(data), encodings)


def with_unabsorbed(data: xr.Dataset) -> xr.Dataset:
    """The Dataset with a lazy ``t_u``, if it has the cubes for one."""
    if "t_u" in data or not {"t_obs", "delta_t"} <= set(data):
        return data
    return data.assign(t_u=unabsorbed(data.t_obs.variable, data.delta_t.variable))


def unabsorbed(t_obs: xr.Variable, delta_t: xr.Variable) -> xr.Variable:
    """The variable ``t_u``."""
    t_u = t_obs - delta_t
    t_u.attrs = VARIABLES["t_u"].attributes
    return t_u


def _lazily(store: str, manifest: Manifest | None) -> xr.Dataset | None:
    inner: Store
    if files.is_file(store):
        inner = ZipStore(store, mode="r")
    else:
        inner = (
            FsspecStore.from_url(store, read_only=True) if files.is_url(store) else LocalStore(store, read_only=True)
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            group = root_in(store) if isinstance(inner, ZipStore) else None
            decodes: Any = dict.fromkeys(_sealed_names(manifest), False) or True
            data = xr.open_zarr(
                CheckedStore(inner, manifest),
                group=group,
                consolidated=False if group else None,
                mask_and_scale=decodes,
                decode_timedelta=False,
            )
    except HisaError:
        raise
    except Exception as error:
        if manifest:
            raise HisaError(f"{store}: its metadata are damaged ({error}); hisadask verify says where") from None
        return None
    return data.assign_attrs(manifest.attributes) if manifest else data


def _sealed_names(manifest: Manifest | None) -> list[str]:
    """The arrays that we wrote, and so read as they are. xarray decodes all others."""
    return [name for name, metadata in manifest.members.items() if is_ours(metadata)] if manifest else []


def _in_our_types(data: xr.Dataset, manifest: Manifest | None) -> xr.Dataset:
    """Our 16-bit ``t_obs`` becomes kelvin, and what xarray has decoded to float64 gets its usual type."""
    if "t_obs" in data and (steps := Steps.of_attributes(data.t_obs.attrs)):
        kept = {key: value for key, value in data.t_obs.attrs.items() if key not in steps.attributes}
        kelvin = data.t_obs.data.map_blocks(steps.values, meta=np.zeros((0,) * data.t_obs.ndim, np.float32))
        data["t_obs"] = xr.Variable(data.t_obs.dims, kelvin, kept)
    for variable in data.variables.values():
        variable.attrs.pop("_FillValue", None)
    for name in VARIABLES.keys() & data.keys() - set(_sealed_names(manifest)):
        variable, usual = data[name].variable, np.dtype(VARIABLES[name].dtype)
        if variable.dtype.kind == "f" and usual.kind != "f":  # a mask has made floats of whole numbers
            whole = variable.fillna(-1 if name == "mosaic" else 0).round()
            data[name] = variable.copy(data=whole.data.astype(usual))
        elif variable.dtype != usual:
            data[name] = variable.astype(usual)
    return data


def _not_a_result(path: files.Location, store: str) -> HisaError:
    if files.exists(Output.of_store(store).work):
        return HisaError(f"{path}: this result is unfinished; give the same command again to resume it")
    if not files.exists(store):
        return HisaError(f"{path}: no such result")
    if begun := unfinished_in(store):
        return HisaError(f"{path}: {', '.join(begun[:3])} is unfinished; give the same command again to resume it")
    inside = [files.name_of(each) for each in stores_in(store)]
    return HisaError(f"{path}: not a hisadask result" + (f"; it holds {', '.join(inside[:3])}" if inside else ""))
