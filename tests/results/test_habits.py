"""A table is that of the Dataset in hand, after each of a notebook's habits; and an untouched one reads no voxel."""

import pickle

import dask
import numpy as np
import pytest
import xarray as xr
import yaml
from astropy.io import fits
from astropy.table import Table

import hisadask
from hisadask import HisaError, HisaWarning
from hisadask.results import edited
from hisadask.results.spectra import line_spectra
from tests.helpers import run_here


@pytest.fixture
def store(result):
    return result.encoding["source"]


@pytest.fixture
def largest(result):
    rows = result.hisa.catalog()
    return rows[rows["n_voxels"].argmax()]


@pytest.fixture
def no_measuring(monkeypatch):
    def refuse(*_):
        raise AssertionError("rows were measured again")

    monkeypatch.setattr(edited, "on_patches", refuse)


def test_an_untouched_result_gives_its_stored_rows(result, store, no_measuring):
    stored = result.hisa.catalog().as_array().tobytes()
    habits = (
        result.copy(deep=True),
        result.assign(mine=result.t_obs * 2).assign_attrs(comment="mine"),
        result.drop_vars("delta_t"),
        result.swap_dims(x="glon", y="glat"),
        result.rename(velocity="v"),
        result.hisa.maps(),
        result.compute(),
        xr.open_zarr(store),
    )
    for data in habits:
        assert data.hisa.catalog().as_array().tobytes() == stored


def test_changing_a_table_changes_no_later_one(result, largest):
    table = result.hisa.catalog()
    table["n_voxels"][:] = 0
    table.meta["parameters"].append("mine")
    result.hisa.row(largest["label"])["n_voxels"] = 0
    assert result.hisa.row(largest["label"])["n_voxels"] == largest["n_voxels"]
    assert "mine" not in result.hisa.catalog().meta["parameters"]


def test_shifted_velocities_move_the_rows_the_maps_and_the_header(result, largest):
    shifted = result.assign_coords(velocity=result.velocity + 10)
    assert shifted.hisa.row(largest["label"])["velocity"] == pytest.approx(largest["velocity"] + 10)
    np.testing.assert_allclose(shifted.hisa.maps().mean_velocity, result.mean_velocity + 10, atol=1e-3)
    assert shifted.hisa.wcs.spectral.pixel_to_world_values(0) / 1000 == pytest.approx(float(result.velocity[0]) + 10)


def test_a_slice_that_cannot_be_measured_is_refused(result):
    with pytest.raises(HisaError, match="lacks delta_t"):
        result.isel(x=slice(40)).drop_vars("delta_t").hisa.catalog()


def test_labels_from_another_file_get_their_own_rows(result, store, tmp_path):
    xr.Dataset({"label": (result.label > 0).astype("i4")}).to_zarr(tmp_path / "one.zarr")
    mine = xr.open_zarr(store).assign(label=xr.open_zarr(tmp_path / "one.zarr").label)
    assert mine.hisa.catalog()["n_voxels"].tolist() == [result.hisa.catalog(1)["n_voxels"].sum()]


def test_a_row_follows_an_edit_in_place(store, largest):
    data, label = hisadask.open_result(store), largest["label"]
    data.hisa.row(label)
    data["label"] = data.label.where(data.glon > largest["glon"], 0)
    assert data.hisa.row(label)["n_voxels"] == (data.label == label).sum() < largest["n_voxels"]


def test_a_row_that_a_mask_cut_says_so_even_in_a_copy(result, largest, tmp_path):
    masked = result.where(result.glon > largest["glon"])
    masked.to_zarr(tmp_path / "copy.zarr")
    for data in (masked, hisadask.open_result(tmp_path / "copy.zarr")):
        assert data.hisa.row(largest["label"])["flags"] == "cut by the edge"


def test_maps_show_only_what_has_a_label(result, largest):
    only = result.assign(label=result.label.where(result.label == largest["label"], 0))
    xr.testing.assert_allclose(only.hisa.maps(), result.hisa.select(labels=[largest["label"]]).hisa.maps())


def test_t_u_follows_delta_t(result, tmp_path):
    masked = result.assign(delta_t=result.delta_t.where(result.delta_t < -15, 0))
    hisadask.export(masked, tmp_path, products=["cubes"])
    np.testing.assert_allclose(fits.getdata(tmp_path / "small_t_u.fits"), masked.t_obs - masked.delta_t, atol=1e-4)
    plane = masked.hisa.channel(-41)
    np.testing.assert_allclose(plane.t_u, plane.t_obs - plane.delta_t, atol=1e-4)


def test_a_change_to_t_u_alone_is_reported(result):
    with pytest.warns(HisaWarning, match="t_u follows from"):
        result.assign(t_u=result.t_u + 5).hisa.catalog()


def test_saved_clouds_keep_their_parents_and_marks(result, largest, tmp_path):
    marks = {"name": [largest["name"]], "verdict": ["doubtful"], "note": ["odd"]}
    clouds = result.hisa.select(vetting=marks).hisa.clouds()
    clouds.to_zarr(tmp_path / "clouds.zarr")
    made, saved = clouds.hisa.catalog(), hisadask.open_result(tmp_path / "clouds.zarr").hisa.catalog()
    assert set(made["vetting"][made["parent"] == largest["label"]]) == {"doubtful"}
    for name in ("label", "parent", "vetting", "vetting_note", "flags"):
        assert saved[name].tolist() == made[name].tolist()


def test_a_copy_that_is_written_to_is_measured_again(result, tmp_path):
    result.to_zarr(tmp_path / "copy.zarr")
    opened = hisadask.open_result(tmp_path / "copy.zarr")
    assert len(opened.hisa.catalog()) > 1
    xr.Dataset({"label": (result.label > 0).astype("i4").variable}).to_zarr(tmp_path / "copy.zarr", mode="r+")
    assert len(opened.hisa.catalog()) == 1


def test_a_selection_outlasts_an_edit_of_the_arrays_that_it_came_from(result, largest):
    loaded = result.compute()
    chosen = loaded.hisa.select(labels=[largest["label"]])
    loaded.label.values[:] = 0
    assert (chosen.label > 0).sum() == largest["n_voxels"]


def test_the_exported_spectrum_is_that_of_the_sheet(result, largest, tmp_path):
    *_, path = hisadask.export(result, tmp_path, features=[largest["label"]])
    exported, drawn = Table.read(path), line_spectra(result, Table(largest))[largest["label"]]
    nearest = abs(exported["velocity"].data[:, None] - drawn.velocity).argmin(axis=0)
    np.testing.assert_allclose(exported["t_on"][nearest], drawn.on, rtol=1e-5)
    np.testing.assert_allclose(exported["t_off"][nearest], drawn.off, rtol=1e-5)


@pytest.mark.parametrize("step", [1, 2])
def test_the_coordinates_of_an_input_outrank_its_header(model_file, step, tmp_path):
    cube = hisadask.open_cube(model_file).isel(x=slice(8, None, step))
    moved = cube.assign_coords(velocity=cube.velocity + 10, glon=cube.glon - 2)
    found = run_here(moved, tmp_path, {"passes": 1, "rating.source": "none"})
    np.testing.assert_allclose(found.velocity, moved.velocity, atol=1e-6)
    np.testing.assert_allclose(found.glon, moved.glon, atol=1e-6)


def test_a_box_keeps_the_row_of_its_feature(result, largest):
    box = result.hisa.feature(largest["label"])
    for data in (box, box.compute(), result.compute().hisa.feature(largest["label"])):
        assert repr(list(data.hisa.row(largest["label"]))) == repr(list(largest))
    assert box.isel(x=slice(9)).hisa.row(largest["label"])["n_voxels"] < largest["n_voxels"]


def test_new_chunks_change_no_row_of_a_selection(result, largest):
    chosen = result.hisa.select(velocity=(largest["velocity"] - 1, largest["velocity"] + 1))
    assert chosen.chunk(x=50).hisa.catalog().as_array().tobytes() == chosen.hisa.catalog().as_array().tobytes()


def test_a_spectrum_shows_only_what_has_a_label(result, largest):
    without = result.assign(label=result.label.where(result.label != largest["label"], 0))
    for data in (without, without.compute()):
        line = data.hisa.spectrum(largest["glon"], largest["glat"])
        assert not line.delta_t.any()
        np.testing.assert_array_equal(line.t_u, line.t_obs)


def test_gas_maps_refuse_the_table_from_before_an_edit(result):
    gas = hisadask.gas_properties(result.hisa.catalog(), t_spin=40)
    for data in (result.assign(delta_t=result.delta_t / 2), result.assign(t_obs=result.t_obs + 40)):
        with pytest.raises(HisaError, match="make the table again"):
            data.hisa.gas_maps(gas)


def test_a_census_knows_what_was_done_after_its_bounds_were_selected(result):
    chosen = result.hisa.select(velocity=(-45, -38))
    with pytest.raises(HisaError, match="before the coordinates moved"):
        chosen.assign_coords(velocity=chosen.velocity + 30).hisa.select(velocity=(-15, -8)).hisa.census()
    with pytest.warns(HisaWarning, match="too low"):
        chosen.where(chosen.glat > -1).hisa.select(velocity=(-45, -38)).hisa.census()


def test_a_result_that_is_persisted_on_a_cluster_is_selected_and_exported(result, client, tmp_path):
    with client.as_current(), dask.config.set(scheduler=client):
        persisted = result.persist()
        assert len(persisted.hisa.select(min_voxels=20).compute().hisa.catalog()) == len(result.hisa.catalog(20))
        hisadask.export(persisted, tmp_path, products=["cubes"], progress=False)
    np.testing.assert_allclose(fits.getdata(tmp_path / "small_t_u.fits"), result.t_u)


def test_the_record_stays_out_of_yaml_and_keeps_no_cube_in_a_pickle(result):
    assert yaml.safe_load(yaml.safe_dump(result.attrs))["hisadask_format"] == 2
    line = result.compute().hisa.select().isel(x=5, y=5).compute()
    assert len(pickle.dumps(line)) < result.t_obs.nbytes / 10


def test_a_table_that_was_measured_again_says_so(result, tmp_path):
    hisadask.export(result.isel(x=slice(60)), tmp_path, products=["catalog"])
    for name in ("small_catalog_notes.txt", "small_methods.tex"):
        assert "measured again" in " ".join((tmp_path / name).read_text().split())
