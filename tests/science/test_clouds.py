import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from astropy.table import Table

import hisadask
from hisadask import HisaError, Model
from tests import cold_gas
from tests.cold_gas import Layer, X, cube_of, disk, largest
from tests.helpers import invoke, run_here


@pytest.fixture(scope="module")
def two_lines(tmp_path_factory):
    return cold_gas.search(tmp_path_factory.mktemp("two"), cube_of(Layer(disk(6), -2), Layer(disk(6), 2)))


def test_two_lines_are_one_blended_feature_with_no_gas(two_lines):
    row = hisadask.gas_properties(largest(two_lines), distance_pc=2000)[0]
    assert "blended line" in row["flags"] and not row["line_fitted"] and -60 < row["line_depth"] < -35
    assert np.isnan(row["mass"]) and row["gas_status"] == "no gas: blended line"


def test_two_lines_become_two_clouds(two_lines):
    clouds = two_lines.hisa.clouds()
    rows = clouds.hisa.catalog(500)
    assert sorted(rows["velocity"]) == pytest.approx([-42, -38], abs=0.3)
    assert rows["line_depth"].tolist() == pytest.approx([-45, -45], rel=0.15) and set(rows["flags"]) == {""}
    assert set(rows["parent"]) == set(largest(two_lines)["label"]) and rows.colnames[-1] == "parent"
    np.testing.assert_array_equal(clouds.delta_t, two_lines.delta_t)
    assert np.bincount(clouds.label.values.ravel())[1:].tolist() == clouds.hisa.catalog()["n_voxels"].tolist()
    assert len(two_lines.hisa.clouds(min_delta=60).hisa.catalog(500)) == 1


def test_clouds_serve_all_that_a_result_does(two_lines, tmp_path):
    clouds = two_lines.hisa.clouds()
    row = largest(clouds)[0]
    assert int(clouds.hisa.feature(row["name"]).in_feature.sum()) == row["n_voxels"]
    assert int((clouds.hisa.select(labels=[row["label"]]).delta_t < 0).sum()) == row["n_voxels"]
    assert "fit" in {line.get_label() for axes in clouds.hisa.plot.feature(row["label"]).axes for line in axes.lines}
    assert clouds.isel(x=slice(50)).hisa.row(row["label"])["parent"] == row["parent"]

    invoke("export", two_lines.encoding["source"], "-o", tmp_path, "--clouds", "--min-voxels", 500, "--t-spin", 40)
    assert Table.read(tmp_path / "gas_catalog.fits")["tau"].tolist() == pytest.approx([1, 1], rel=0.2)
    assert len(np.unique(fits.getdata(tmp_path / "gas_label.fits"))) == 3
    assert "split into clouds" in (tmp_path / "gas_catalog.tex").read_text()
    with pytest.raises(HisaError, match="min_delta"):
        two_lines.hisa.clouds(min_delta=-1)


@pytest.mark.parametrize("method", ["paper", "deep"])
def test_a_flat_cloud_stays_whole(tmp_path, method):
    result = cold_gas.search(tmp_path, cube_of(Layer(disk(6))), method)
    assert largest(result.hisa.clouds())["n_voxels"][0] == largest(result)["n_voxels"][0] > 2000


def test_a_row_has_the_shape_and_the_drift_of_its_cloud(tmp_path):
    along, across = (cold_gas.Y - 50 + 50 - X) / np.sqrt(2), (cold_gas.Y - 50 + X - 50) / np.sqrt(2)
    ellipse = 1.0 * ((along / 30) ** 2 + (across / 12) ** 2 < 1)
    row = largest(cold_gas.search(tmp_path, cube_of(Layer(ellipse, 0.06 * (50 - X)))))[0]
    assert row["position_angle"] == pytest.approx(45, abs=3) and row["elongation"] == pytest.approx(2.45, rel=0.1)
    assert row["size"] == pytest.approx(2.355 * 0.3 * np.sqrt(30 * 12) / 2, rel=0.1)
    assert row["velocity_gradient"] == pytest.approx(0.2, rel=0.15) and row["gradient_angle"] == pytest.approx(
        90, abs=20
    )
    assert row["line_fwhm"] == pytest.approx(2.95, rel=0.12)


def test_clouds_and_their_rows_do_not_depend_on_chunks(tmp_path):
    path = hisadask.write_model(tmp_path / "sky.fits", Model(3, (48, 110, 120), median_k=85).of_kind("physical"))
    whole = run_here(path, tmp_path / "whole", {"method": "deep"}).hisa.clouds(2, 100, 0.1)
    cut = run_here(path, tmp_path / "cut", {"method": "deep"}, tile=37, slab=11)
    rows = whole.hisa.catalog()
    assert len(rows) > len(set(rows["parent"])) + 3
    for other in (cut.hisa.clouds(2, 100, 0.1), cut.compute().hisa.clouds(2, 100, 0.1)):
        xr.testing.assert_equal(whole.label, other.label)
        assert other.hisa.catalog()["flags"].tolist() == rows["flags"].tolist()
        for name in ("line_depth", "line_depth_error", "line_fwhm", "velocity_error", "size", "p_real"):
            np.testing.assert_allclose(other.hisa.catalog()[name], rows[name], rtol=1e-3, err_msg=name)


def test_the_error_of_a_velocity_covers_a_cloud_of_which_one_side_was_found(tmp_path):
    result = cold_gas.search(tmp_path, cube_of(Layer(disk(6))))
    whole = largest(result)[0]
    side = largest(result.assign(delta_t=result.delta_t.where(result.velocity > -40.5, 0)))[0]
    assert whole["velocity_error"] < 0.15 and side["velocity"] + 40 > 0.3
    assert side["velocity_error"] == pytest.approx(side["velocity"] + 40, rel=0.4)
