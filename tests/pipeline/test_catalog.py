from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table
from scipy import ndimage

import hisadask
from hisadask import Sampling
from hisadask.measurement.columns import CATALOG, ROWS
from hisadask.validation.skies.sky import Sky
from tests.helpers import PUCKS, ROOT, SMALL, run_here, write_fits
from tests.reference import widths


def test_rows_are_sums_over_the_cube(result):
    catalog, data = result.hisa.catalog(), result.compute()
    label, index, depth = data.label.values, np.asarray(catalog["label"]), -data.delta_t.values.astype(float)
    assert index.tolist() == list(range(1, label.max() + 1)) and len(set(catalog["name"])) == len(catalog)

    def weighted(values):
        return ndimage.sum(
            depth * values.broadcast_like(data.label).transpose(*data.label.dims).values, label, index
        ) / ndimage.sum(depth, label, index)

    expected = {name: weighted(data[name]) for name in ("glon", "glat", "velocity", "delta_v", "delta_theta")}
    expected |= {
        "n_voxels": np.bincount(label.ravel())[1:],
        "area": [0.09 * (label == each).any(axis=0).sum() for each in index],
        "peak_delta_t": -ndimage.maximum(depth, label, index),
        "mean_delta_t": -ndimage.mean(depth, label, index),
        "integrated_absorption": -ndimage.sum(depth, label, index) * 0.09 * 0.82446,
        "mean_t_u": ndimage.mean(data.t_u.values, label, index),
        "bright_fraction": ndimage.mean(data.t_u.values > 80, label, index),
        "max_delta_theta": ndimage.maximum(data.delta_theta.values, label, index),
        "first_pass": ndimage.minimum(data.found_in_pass.values, label, index),
    }
    for axis, name in enumerate(("channel", "y", "x")):
        expected[f"{name}_min"], expected[f"{name}_max"] = np.array(
            [(box[axis].start, box[axis].stop - 1) for box in ndimage.find_objects(label)]
        ).T
    rim = np.ones(label.shape, bool)
    rim[1:-1, 1:-1, 1:-1] = False
    expected["touches_edge"] = np.isin(index, label[rim])
    for name, values in expected.items():
        np.testing.assert_allclose(catalog[name].data, values, rtol=2e-5, atol=1e-7, err_msg=name)
    rated = np.isfinite(data.f_true.values)
    counts = ndimage.sum(rated, label, index)
    means = ndimage.sum(np.nan_to_num(data.f_true.values), label, index) / np.maximum(1, counts)
    assert (counts > 0).any()
    np.testing.assert_allclose(
        catalog["reliability"], np.where(2 * counts >= catalog["n_voxels"], means, np.nan), rtol=1e-5
    )


def test_stored_widths_are_the_literal_ones(result):
    delta_t = result.delta_t.values
    np.testing.assert_allclose(result.delta_v[:, 40:52], widths.line_widths(delta_t[:, 40:52], Sampling()), rtol=1e-5)
    np.testing.assert_allclose(result.delta_theta[30], widths.angular_widths(delta_t[30] < 0, Sampling()), rtol=1e-5)


def test_the_ecsv_file_is_the_catalogue(result):
    stored, read = result.hisa.catalog(), Table.read(result.encoding["source"].replace(".zarr", "_catalog.ecsv"))
    assert read.colnames == CATALOG.names and read["name"].tolist() == stored["name"].tolist()
    assert read["integrated_absorption"].unit == u.K * u.km / u.s * u.arcmin**2
    for name in read.colnames[2:]:
        assert (
            read[name].unit == stored[name].unit and read[name].description and read[name].dtype == stored[name].dtype
        )
        if name == "flags":
            assert np.ma.filled(read[name], "").tolist() == stored[name].tolist()
        else:
            np.testing.assert_allclose(read[name].data, stored[name].data, rtol=1e-12)


@pytest.mark.parametrize(("centre", "seed"), [(120.75, 1), (120.75, 2), (0.0, 3), (0.0, 4)])
def test_isolated_pucks_are_placed_within_a_pixel_and_a_channel(tmp_path, centre, seed):
    sky = Sky(replace(SMALL, seed=seed, pucks=0, noise_k=1.0))
    emission = np.array([sky.background(k) for k in range(56)])
    cube = (
        sky.cubes().t_obs - emission + 115 * 0.5 ** ((np.arange(56)[:, None, None] - 31) / 20) ** 2
    )  # level and bright, so each is found whole
    catalog = run_here(write_fits(tmp_path / "a.fits", cube, CRVAL1=centre), tmp_path).hisa.catalog(300)
    for puck in PUCKS:
        row = catalog[np.argmin(abs(catalog["glat"] - (puck.y - 40) * 0.005))]
        assert abs((row["glon"] - centre + (puck.x - 48) * 0.005 + 180) % 360 - 180) < 0.005
        assert (
            abs(row["glat"] - (puck.y - 40) * 0.005) < 0.005
            and abs(row["velocity"] + 40 + (puck.channel - 28) * 0.82446) < 0.82
        )
        assert (row["glon_max"] - row["glon_min"]) % 360 == pytest.approx((row["x_max"] - row["x_min"]) * 0.005)


def test_bright_continuum_and_flecks_leave_the_catalogue_only(result, model_file, tmp_path):
    continuum = np.full((80, 96), 6, np.float32)
    continuum[:, 47:] = 21
    other = run_here(
        model_file, tmp_path, {"catalog.min_voxels": 20}, continuum=write_fits(tmp_path / "c.fits", continuum)
    )
    assert np.array_equal(other.label, result.label)
    assert (
        other.hisa.catalog(1)["n_voxels"].sum()
        == np.count_nonzero(result.label[:, :, :47])
        == other.hisa.histogram().n_out.sum()
    )
    assert Table.read(tmp_path / "small_catalog.ecsv")["n_voxels"].min() >= 20 > other.hisa.catalog(1)["n_voxels"].min()


def test_a_feature_cut_by_t_crit_is_flagged(result, model_file, tmp_path):
    biggest = result.hisa.catalog(300)[np.argmax(result.hisa.catalog(300)["n_voxels"])]
    other = run_here(model_file, tmp_path, {"extraction.t_crit_k": float(biggest["mean_t_u"])})
    assert not biggest["touches_t_crit"] and other.hisa.row(int(other.label[30, 40:53, 41:54].max()))["touches_t_crit"]


def test_no_hisa_gives_an_empty_table_with_all_columns(model_file, tmp_path):
    empty = run_here(model_file, tmp_path, {"extraction.t_crit_k": 900})
    assert Table.read(tmp_path / "small_catalog.ecsv").colnames == empty.hisa.catalog().colnames == CATALOG.names
    assert (
        len(hisadask.export(empty, tmp_path / "x")) > 10
        and "No HISA was found" in hisadask.report(empty, tmp_path / "r.html").read_text()
    )


def test_no_hisa_gives_a_census_of_zeros(model_file, tmp_path):
    empty = run_here(model_file, tmp_path, {"extraction.t_crit_k": 900})
    assert not hisadask.census(empty, tmp_path / "census")["hisa_voxels"].any()
    assert (tmp_path / "census" / "small_counts.png").exists()


def test_the_manual_defines_every_variable_and_column():
    from hisadask.io.store.variables import VARIABLES
    from hisadask.science.gas_columns import SOLUTION

    manual = "".join((ROOT / "docs" / name).read_text() for name in ("results.md", "science.md"))
    assert [name for name in (*VARIABLES, *ROWS.names, *SOLUTION.names) if f"`{name}`" not in manual] == []
