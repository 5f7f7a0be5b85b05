"""After any chain of ordinary xarray operations, all answers are those of a plain copy of the Dataset in memory."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from astropy.table import Table

import hisadask
from hisadask import HisaWarning
from hisadask.io.store.variables import CUBE, DERIVED

INHERITED = ("name", "parent", "flags", "touches_edge", "touches_blank", "touches_t_crit")
"""What a row takes from the row that held its voxels before, of which a copy knows less."""


def cut(data, rng, _):
    axis = rng.choice(CUBE)
    length = data.sizes[axis]
    return data.isel({axis: slice(rng.integers(length // 3), length - rng.integers(length // 3))})


def flip(data, rng, _):
    return data.isel({rng.choice(CUBE): slice(None, None, -1)})


def mask(data, rng, _):
    return data.where(data.glon > np.quantile(data.glon.values, rng.uniform(0.1, 0.45)))


def shift(data, rng, _):
    return data.assign_coords(velocity=data.velocity + rng.uniform(-20, 20))


def move(data, rng, _):
    return data.assign_coords(glon=data.glon + rng.uniform(0.5, 3))


def keep_deep(data, rng, _):
    return data.assign(delta_t=data.delta_t.where(data.delta_t < -rng.uniform(3, 12), 0))


def deepen(data, rng, _):
    return data.assign(delta_t=data.delta_t * np.float32(rng.uniform(1.1, 1.5)))


def relabel_in_place(data, rng, _):
    data = data.copy()
    data.hisa.catalog()
    data["label"] = data.label.where(data.glat > np.median(data.glat.values), 2 * data.label)
    return data


def erase_in_memory(data, rng, _):
    data = data.compute().copy(deep=True)
    data.hisa.catalog()
    data.label.values[data.label.values % 3 == rng.integers(3)] = 0
    return data


def labels_from_a_file(data, rng, folder):
    path = folder / f"labels{rng.integers(10**9)}.zarr"
    xr.Dataset({"label": (data.label > 0).astype("i4").variable}).chunk(-1).to_zarr(path, consolidated=False)
    return data.assign(label=xr.open_zarr(path, consolidated=False).label)


def save(data, rng, folder):
    path = folder / f"copy{rng.integers(10**9)}.zarr"
    data.chunk(-1).to_zarr(path)
    return (hisadask.open_result if rng.integers(2) else xr.open_zarr)(path)


def select(data, rng, _):
    return data.hisa.select(min_voxels=int(rng.integers(2, 30)))


OPERATIONS = {
    **{
        operation.__name__: operation
        for operation in (cut, flip, mask, shift, move, keep_deep, deepen, relabel_in_place, erase_in_memory)
    },
    "labels_from_a_file": labels_from_a_file,
    "save": save,
    "select": select,
    "clouds": lambda data, *_: data.hisa.clouds(min_delta=2, min_npix=20),
    "load": lambda data, *_: data.compute(),
    "chunk": lambda data, *_: data.chunk(x=31),
    "transpose": lambda data, *_: data.transpose("x", "y", "velocity"),
    "pickle": lambda data, *_: pickle.loads(pickle.dumps(data)),
    "add": lambda data, *_: data.assign(mine=2 * data.t_obs),
}


def plain_copy(data):
    """Fresh arrays and attributes, with no record, no encoding, and nothing that follows from the cubes."""
    loaded = data.drop_vars(DERIVED, errors="ignore").compute()

    def fresh(variables):
        return {name: (each.dims, each.values.copy(), dict(each.attrs)) for name, each in variables.items()}

    attributes = copy.deepcopy(data.attrs | {"hisadask_format": int(data.attrs["hisadask_format"])})
    return xr.Dataset(fresh(loaded.data_vars), fresh(loaded.coords), attributes)


def assert_same_rows(ours, theirs):
    for name in (name for name in theirs.colnames if name not in INHERITED):
        if theirs[name].dtype.kind == "f":
            np.testing.assert_allclose(ours[name], theirs[name], 2e-3, 2e-3, err_msg=name)
        else:
            np.testing.assert_array_equal(ours[name], theirs[name], err_msg=name)


def assert_rows_and_maps_are_sums_over_the_cubes(data, plain):
    label, delta_t = (plain[name].transpose(*CUBE).fillna(0).values for name in ("label", "delta_t"))
    depth = np.where((label > 0) & (delta_t < 0), delta_t, 0).astype(float)
    labels, voxels = np.unique(label[depth < 0], return_counts=True)
    catalog = data.hisa.catalog(1)
    assert catalog["label"].tolist() == labels.tolist()
    assert catalog["n_voxels"].tolist() == voxels.tolist()
    velocity = [np.average(plain.velocity, weights=(depth * (label == each)).sum(axis=(1, 2))) for each in labels]
    np.testing.assert_allclose(catalog["velocity"], velocity, atol=1e-3)
    integral = depth.sum(axis=0) * abs(np.diff(plain.velocity)[0])
    np.testing.assert_allclose(data.hisa.maps().integrated_absorption.fillna(0), integral, 1e-4, 1e-3)


def assert_same_exports(data, plain, label, folder):
    ours, theirs = (
        hisadask.export(each, folder / name, products=["cubes", "maps", "voxels"], features=[label], progress=False)
        for name, each in (("ours", data), ("theirs", plain))
    )
    assert [path.name for path in ours] == [path.name for path in theirs]
    for first, second in zip(ours, theirs, strict=True):
        if first.name.endswith((".ecsv", "voxels.fits")):
            tables = [Table.read(path) for path in (first, second)]
            if "channel" in tables[0].colnames:
                for table in tables:
                    table.sort(["channel", "y", "x"])
            assert_same_rows(*tables)
        else:
            np.testing.assert_allclose(fits.getdata(first), fits.getdata(second), 1e-4, 1e-3, err_msg=first.name)
    t_u, delta_t = (fits.getdata(folder / "ours" / f"small_{name}.fits") for name in ("t_u", "delta_t"))
    np.testing.assert_allclose(t_u + delta_t, plain.t_obs.transpose(*CUBE), atol=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_a_chain_of_operations_answers_as_a_plain_copy(result, seed, tmp_path):
    rng, data = np.random.default_rng(seed), result
    with warnings.catch_warnings(action="ignore", category=HisaWarning):
        for name in rng.choice(list(OPERATIONS), rng.integers(2, 6)):
            print(name)
            data = OPERATIONS[name](data, rng, tmp_path)
        plain = plain_copy(data)

        catalog = data.hisa.catalog(1)
        assert_rows_and_maps_are_sums_over_the_cubes(data, plain)
        assert_same_rows(catalog, plain.hisa.catalog(1))
        xr.testing.assert_allclose(data.hisa.maps().compute(), plain.hisa.maps(), 1e-4, 1e-3)

        largest = catalog[catalog["n_voxels"].argmax()]
        ours, theirs = (each.hisa.spectrum(largest["glon"], largest["glat"]) for each in (data, plain))
        for name in ("velocity", "t_obs", "delta_t", "t_u"):
            np.testing.assert_allclose(ours[name], theirs[name], atol=1e-3, err_msg=name)
        assert_same_exports(data, plain, int(largest["label"]), tmp_path)
