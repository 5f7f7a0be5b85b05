"""The second promise, for what was made of a result: marks, probes, exported tables and saved Datasets."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from astropy.table import Table

import hisadask
from tests.released.releases import THIRD, assert_same_cells, cli, on_outputs_since

pytestmark = on_outputs_since(THIRD)
MARKS, PROBES = "result/cube_vetting.csv", "probes/cube_probes.ecsv"
DOUBTFUL, ARTEFACT = "HDSA 120.75+0.00-43", "HDSA 120.76+0.07-38"
NOTE = "=faint, but CO agrees"


@pytest.fixture
def old_result(released):
    return hisadask.open_result("result/cube.zarr")


def test_released_marks_apply(old_result):
    vetted = old_result.hisa.select(vetting=MARKS)
    assert set(old_result.hisa.catalog()["name"]) - set(vetted.hisa.catalog()["name"]) == {ARTEFACT}
    row = vetted.hisa.row(DOUBTFUL)
    assert row["vetting"] == "doubtful"
    assert row["vetting_note"] == NOTE
    assert "doubtful by eye" in row["flags"]


@pytest.mark.filterwarnings("ignore:1 of 2 marks")
def test_released_marks_find_the_rows_of_the_other_method_and_of_clouds(old_result):
    for data in (hisadask.open_result("deep/cube.zarr"), old_result.hisa.clouds()):
        catalog = data.hisa.select(vetting=MARKS).hisa.catalog()
        assert catalog["vetting"][np.argmax(catalog["n_voxels"])] == "doubtful"


def test_the_explorer_shows_released_marks_and_adds_to_them(old_result):
    before = Path(MARKS).read_text().splitlines()
    panel = old_result.hisa.explore().vetting
    assert panel.note.value == NOTE
    panel.step(2)
    panel.mark("good")
    assert Path(MARKS).read_text().splitlines()[:-1] == before


def test_a_released_probe_table_gives_the_released_gas(released):
    cli(f"export result/cube.zarr -o files --only catalog --distance {PROBES}")
    table, probes = Table.read("files/cube_catalog.fits"), Table.read(PROBES)
    assert list(table["name"]) == list(probes["name"])
    np.testing.assert_allclose(table["distance"], probes["distance"], rtol=1e-3)
    assert_same_cells(table, Table.read("exported/cube_catalog.fits"))


def test_a_released_list_of_places_gives_the_released_probes(old_result):
    assert_same_cells(hisadask.probe(old_result, "places.csv", progress=False), Table.read(PROBES), rtol=1e-4)


@pytest.mark.parametrize("ending", ["fits", "vot", "csv"])
def test_an_exported_catalogue_gives_its_gas_again(released, ending):
    exported = Table.read(f"exported/cube_catalog.{ending}")
    mass = np.ma.filled(exported["mass"], np.nan)
    assert np.isfinite(mass).any()
    np.testing.assert_allclose(hisadask.gas_properties(exported, distance=PROBES)["mass"], mass, rtol=1e-4)


@pytest.mark.parametrize("opener", [hisadask.open_result, xr.open_zarr])
@pytest.mark.parametrize("name", ["selection", "clouds"])
def test_a_saved_dataset_opens_whole_and_has_the_rows_that_it_had(old_result, name, opener):
    saved = opener(f"saved/{name}.zarr")
    made = old_result.hisa.select(min_voxels=100) if name == "selection" else old_result.hisa.clouds()
    for variable in ("t_obs", "delta_t", "label", "f_true", "faults", "integrated_absorption"):
        np.testing.assert_allclose(saved[variable], made[variable], rtol=1e-6, err_msg=variable)
    columns = "label", "name", "glon", "velocity", "n_voxels", "integrated_absorption", "p_real", "flags"
    assert_same_cells(saved.hisa.catalog()[columns], made.hisa.catalog()[columns], rtol=1e-5)


@pytest.mark.parametrize("name", ["selection", "clouds"])
def test_a_saved_dataset_is_exported(released, name):
    cli(f"export saved/{name}.zarr -o files --only catalog --t-spin 40")
    (path,) = Path("files").glob("*_catalog.fits")
    assert Table.read(path)["n_voxels"].sum() == (xr.open_zarr(f"saved/{name}.zarr").label > 0).sum()
