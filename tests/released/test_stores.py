"""The second promise: the results, surveys and evaluations that a release wrote still open, and work."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from astropy.table import Table

import hisadask
from tests.released.releases import FIRST, SECOND, THIRD, assert_same_cells, cli, on_outputs_since


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in files if ".zarr" in str(path) or path.suffix == ".ecsv"}


@on_outputs_since(FIRST)
def test_a_released_store_opens_whole(released):
    result, plain = hisadask.open_result("result/cube.zarr"), xr.open_zarr("result/cube.zarr")
    for name in plain.data_vars:
        np.testing.assert_array_equal(result[name], plain[name].astype(result[name].dtype), err_msg=name)
    catalog, listed = result.hisa.catalog(), Table.read("result/cube_catalog.ecsv")
    assert catalog["name"].tolist() == listed["name"].tolist()
    assert set(listed.colnames) <= set(catalog.colnames)

    hisa, row = result.hisa, catalog[np.argmax(catalog["n_voxels"])]
    place = row["glon"], row["glat"], row["velocity"]
    assert hisa.feature(row["name"], pixels=2, channels=1).in_feature.sum() == hisa.row(row["label"])["n_voxels"]
    assert hisa.spectrum(*place[:2]).delta_t.min() < -20
    assert hisa.channel(place[2]).hisa.wcs.naxis == 2
    assert hisa.maps().peak_delta_t.min() == row["peak_delta_t"]
    assert hisa.config.passes == 3
    assert hisa.histogram().n_out.sum() == hisa.summary["hisa_voxels"]
    assert hisa.explain(*place).spectral_flag
    assert hisa.explain(*place).spatial_flag
    plot = hisa.plot
    figures = plot.channel(place[2]), plot.spectrum(*place[:2]), plot.maps(), plot.longitude_velocity()
    assert all(each.axes for each in (*figures, plot.passes(), plot.feature(row["label"]), plot.why(*place)))
    assert hisadask.gas_properties(catalog, distance_pc=2000)["mass"][row.index] > 0


@on_outputs_since(FIRST)
def test_a_released_store_is_exported_and_reported(released):
    cli("export result/cube.zarr -o files --min-voxels 2 --distance-pc 2000 --path-length-pc 1 --p 0.9 --f-n 0.5")
    cli("export result/cube.zarr -o files --only maps --feature 1 --distance-pc 99 --t-c 5 --pressure 3000 --overwrite")
    result = hisadask.open_result("result/cube.zarr")
    np.testing.assert_array_equal(fits.getdata("files/cube_delta_t.fits"), result.hisa.select(min_voxels=2).delta_t)
    hisadask.export(result, "files", min_voxels=2, overwrite=True)
    np.testing.assert_array_equal(fits.getdata("files/cube_delta_t.fits"), result.delta_t)
    assert len(Table.read("files/cube_voxels.fits")) == result.hisa.summary["hisa_voxels"]
    cli("report result -o page.html --overwrite")
    assert result.hisa.catalog(100)["name"][0] in Path("page.html").read_text()


@on_outputs_since(FIRST)
def test_a_released_survey_opens_and_is_exported_and_reported(released):
    survey = hisadask.open_survey("survey")
    catalog = survey.hisa.catalog()
    assert catalog["name"].tolist() == Table.read("survey/survey_catalog.ecsv")["name"].tolist()
    assert survey.hisa.members()["n_voxels"].sum() == catalog["n_voxels"].sum() == survey.hisa.histogram().n_out.sum()
    assert survey.hisa.mosaic(catalog["mosaic"][0]).label.any()
    assert survey.hisa.plot.overview().axes
    cli("export survey -o files")
    assert len(Table.read("files/survey_catalog.fits")) == len(catalog)
    assert catalog[np.argmax(catalog["n_voxels"])]["name"] in hisadask.report("survey", "page.html").read_text()


@on_outputs_since(FIRST)
def test_running_again_leaves_released_outputs_as_they_are(released):
    before = contents(".")
    assert "already finished" in cli("run cube.fits -o result")
    assert "already finished" in cli("run cube.fits -o result --config parameters.toml")
    cli("survey mosaics -o survey")
    with pytest.raises(hisadask.HisaError, match="--overwrite"):
        cli("run cube.fits -o result --passes 2")
    assert contents(".") == before
    assert "finished" in cli("status result --json")


@on_outputs_since(FIRST)
def test_a_released_evaluation_opens_and_its_table_rates_a_run(released, client):
    assert hisadask.open_evaluation("evaluation").n_out.sum() == Table.read("evaluation/scores.ecsv")["n_found"].sum()
    flags = "--passes 1 --velocity-range -60 -20 --region 120 121 -1 1 --ignore-channels 1 --tile 20 --slab 8"
    flags += " --in-flight 1 --set spectral.gain=0.2 --reliability evaluation/reliability.npz"
    cli(f"run cube.fits -o new {flags} --scheduler {client.scheduler.address}")
    result = hisadask.open_result("new/cube.zarr")
    assert result.hisa.summary["reliability_table"] == "custom"
    assert result.f_true.max() > 0.9


@on_outputs_since(SECOND)
def test_both_methods_stores_are_whole(released):
    for folder in ("result", "deep", "survey"):
        assert not any(hisadask.verify(folder).values())
    deep, listed = hisadask.open_result("deep/cube.zarr").load(), Table.read("deep/cube_catalog.ecsv")
    assert deep.hisa.config.method == "deep"
    assert (deep.label > 0).sum() == deep.hisa.summary["hisa_voxels"] > 0
    catalog = hisadask.open_result("deep/cube.zarr").hisa.catalog()
    assert catalog["name"].tolist() == listed["name"].tolist()
    np.testing.assert_allclose(catalog["p_real"], listed["p_real"])
    cli("export deep/cube.zarr -o files --only catalog")
    assert "already finished" in cli("run cube.fits -o deep --method deep")


@on_outputs_since(FIRST)
def test_an_opened_variable_tells_how_it_is_stored(released):
    for opened in (hisadask.open_result("result/cube.zarr"), hisadask.open_survey("survey")):
        plain = xr.open_zarr(opened.encoding["source"])
        for key in ("chunks", "preferred_chunks", "compressors", "dtype"):
            assert opened.peak_delta_t.encoding[key] == plain.peak_delta_t.encoding[key]


@pytest.mark.parametrize("released", [FIRST, SECOND], indirect=True)
def test_rating_an_unscreened_mosaic_screens_it_and_its_survey_still_merges(released, client):
    store = min(path for path in Path("survey").glob("*.zarr") if path.stem != "survey")
    assert "faults" not in hisadask.open_result(store)
    on_cluster = f"--scheduler {client.scheduler.address}"
    assert "Continuum was not checked" in cli(f"rate {store} --set rating.source=none", on_cluster)
    assert "faults" in hisadask.open_result(store)
    assert not any(hisadask.verify(store).values())

    assert "Not screened" in cli("survey survey -o merged", on_cluster)
    survey = hisadask.open_survey("merged")
    assert survey.faults.shape == survey.label.shape
    assert not (survey.faults.values > 0)[survey.label.values == 0].any()
    assert "flags" in survey.hisa.summary
    assert len(survey.hisa.clouds().hisa.catalog())


@on_outputs_since(THIRD)
@pytest.mark.parametrize("folder", ["result", "deep", "screened"])
def test_a_released_store_keeps_its_faults_and_every_cell_of_its_catalogue(released, folder):
    result = hisadask.open_result(f"{folder}/cube.zarr")
    np.testing.assert_array_equal(result.faults, xr.open_zarr(f"{folder}/cube.zarr").faults)
    assert_same_cells(result.hisa.catalog(), Table.read(f"{folder}/cube_catalog.ecsv"))


@on_outputs_since(THIRD)
def test_a_released_survey_keeps_every_cell_of_its_tables(released):
    survey = hisadask.open_survey("survey")
    assert_same_cells(survey.hisa.catalog(), Table.read("survey/survey_catalog.ecsv"))
    assert_same_cells(survey.hisa.members(), Table.read("survey/survey_members.ecsv"))


@on_outputs_since(THIRD)
def test_released_faults_flag_a_row_that_is_measured_again(released):
    screened = hisadask.open_result("screened/cube.zarr")
    assert not any(hisadask.verify("screened").values())
    (row,) = screened.isel(x=slice(1, None)).hisa.catalog(500)
    assert "continuum source" in row["flags"]
    assert row["p_real"] < 0.05


@on_outputs_since(THIRD)
def test_rating_a_released_survey_again_keeps_its_features(released, client):
    listed = Table.read("survey/survey_catalog.ecsv")
    cli("rate survey", f"--scheduler {client.scheduler.address}")
    assert not any(hisadask.verify("survey").values())
    assert_same_cells(
        hisadask.open_survey("survey").hisa.catalog()["name", "n_voxels", "integrated_absorption"],
        listed["name", "n_voxels", "integrated_absorption"],
    )
