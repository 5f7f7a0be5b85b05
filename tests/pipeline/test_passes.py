import json
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import hisadask
from hisadask import Absorber, Config, Model, Sampling
from hisadask.io.store.variables import HISA_CUBES
from tests.helpers import (
    DATA,
    PUCKS,
    SMALL,
    assert_same_result,
    needs_real_data,
    overlap,
    real_header,
    run_here,
    with_an_empty_third,
    write_fits,
)
from tests.reference import extraction as reference


def test_three_passes_agree_with_the_literal_method(tmp_path):
    config = Config().updated({"spectral.noise_rule": "paper"})
    model = replace(SMALL, shape=(48, 40, 44), planted=(Absorber(28, 20, 22, 6, 2.5, 36),))
    result = run_here(write_fits(tmp_path / "a.fits", with_an_empty_third(model)), tmp_path, config, tile=32)
    (literal, found), delta_t = reference.run(result.t_obs.values, config, Sampling()), result.delta_t.values
    both = (literal < 0) & (delta_t < 0)
    assert overlap(literal < 0, delta_t < 0) >= 0.98
    assert np.sqrt(np.mean((literal - delta_t)[both] ** 2)) < 0.2
    assert (found == result.found_in_pass.values)[both].mean() > 0.98


@pytest.mark.parametrize(
    ("tile", "slab"), [(96, 56), (9, 29), (37, 1)], ids=["whole", "tiles under the halo", "ragged"]
)
def test_chunks_never_show(result, model_file, tmp_path, tile, slab):
    other = run_here(model_file, tmp_path, tile=tile, slab=slab)
    assert_same_result(result, other)
    for name, column in result.hisa.catalog().columns.items():
        if column.dtype.kind != "U":
            np.testing.assert_allclose(other.hisa.catalog()[name].data, column.data, rtol=1e-6, atol=1e-9, err_msg=name)


def test_workers_never_show(result, model_file, tmp_path, client):
    assert_same_result(
        result, hisadask.run(model_file, tmp_path / "named.zarr", client=client, tile=40, progress=False)
    )
    assert sorted(each.name for each in tmp_path.iterdir()) == [
        ".hisadask",
        "hisadask.log",
        "named.zarr",
        "named_catalog.ecsv",
    ]


def test_plain_xarray_opens_the_fixed_interface(result):
    data = xr.open_zarr(result.encoding["source"])
    assert all(data[name].dims == ("velocity", "y", "x") for name in ("t_obs", *HISA_CUBES))
    assert "t_u" not in data and {"velocity", "glon", "glat"} <= set(data.coords) and data.chunks
    assert (
        data.attrs["hisadask_format"] == 2
        and "CTYPE1" in data.attrs["fits_header"]
        and len(data.attrs["input_fingerprint"]) == 64
    )
    assert json.loads(data.attrs["config"])["spectral"]["gain"] == 0.25
    hisa = data.delta_t.values < 0
    assert np.array_equal(data.label, ndimage.label(hisa)[0]) and (result.t_u.values[hisa] >= 70).all()
    assert all(np.array_equal(data[name].values != 0, hisa) for name in HISA_CUBES if name != "f_true")
    assert (
        np.bincount(data.found_in_pass.values.ravel(), minlength=4)[1:].tolist()
        == result.hisa.summary["voxels_by_pass"]
    )
    assert data.hisa.spectrum(120.75, 0).t_u.size == 56


def test_a_40_arcmin_feature_gains_voxels_after_pass_1(tmp_path):
    model = Model(2, (48, 256, 256), pucks=0, planted=(Absorber(24, 128, 128, 40, 2.5, 30),), median_k=100)
    path = hisadask.write_model(tmp_path / "a.fits", model)
    result = run_here(path, tmp_path)
    gained = np.bincount(result.found_in_pass[22:27, 62:194, 62:194].values.ravel())[1:]
    assert gained[1] > 0.05 * gained[0] and hisadask.score(result, path)["f_det"] > 0.9


def test_blanks_neither_spread_nor_create_detections(tmp_path):
    k, y, x = np.indices((56, 80, 96))
    cube = (20 + 90 * np.exp(-0.5 * ((k - 28) / 14) ** 2) + np.random.default_rng(0).normal(0, 1, k.shape)).astype(
        np.float32
    )
    cube[(x < 8 + (5 * y + 3 * k) % 11) | (np.hypot(y - 60, x - 70) < 6) | (k == 20) | (k == 33) | (k > 52)] = np.nan
    assert not run_here(write_fits(tmp_path / "empty.fits", cube), tmp_path, tile=40).label.any()
    dip = 30 * (np.hypot(y - 52, x - 66) < 9) * np.exp(-0.5 * (k - 28.0) ** 2)
    result = run_here(write_fits(tmp_path / "dip.fits", cube - dip), tmp_path, tile=40)
    assert np.array_equal(np.isnan(result.t_u), np.isnan(cube)) and np.isfinite(result.delta_t).all()
    assert (result.delta_t.values[(dip > 20) & np.isfinite(cube)] < -15).all()
    assert result.hisa.catalog(100)["touches_blank"].tolist() == [True]


def test_an_all_blank_cube_runs_and_says_so(tmp_path):
    result = run_here(write_fits(tmp_path / "a.fits", np.full((9, 12, 12), np.nan, np.float32)), tmp_path)
    assert "Every voxel of the cube is blank." in result.hisa.summary["warnings"]


def test_weight_and_continuum_absorption_drop_sight_lines(result, tmp_path):
    cube, weight, puck = result.t_obs.values.copy(), np.ones((80, 96), np.float32), PUCKS[0]
    weight[:, 60:], weight[:, :30] = 0.38, 0.382
    cube[5, puck.y, puck.x] = -60
    other = run_here(write_fits(tmp_path / "a.fits", cube), tmp_path, weight=write_fits(tmp_path / "w.fits", weight))
    assert result.label[:, :, 60:].any() and not other.label[:, :, 60:].any() and other.label[:, :, :30].any()
    assert not other.label[:, puck.y, puck.x].any() and other.label[:, puck.y, puck.x + 1].any()


def test_the_direction_of_an_axis_never_shows(result, tmp_path):
    flipped = {"CDELT1": 0.005, "CRPIX1": 48.0, "CDELT2": -0.005, "CRPIX2": 40.0, "CDELT3": 0.82446, "CRPIX3": 28.0}
    other = run_here(write_fits(tmp_path / "a.fits", np.flip(result.t_obs.values), **flipped), tmp_path, tile=50)
    for name in ("delta_t", "delta_v", "delta_theta"):
        np.testing.assert_allclose(np.flip(other[name].values), result[name], atol=1e-4)
    assert sorted(each[:19] for each in other.hisa.catalog()["name"]) == sorted(
        each[:19] for each in result.hisa.catalog()["name"]
    )


@needs_real_data
@pytest.mark.parametrize(
    ("name", "warning"),
    [("gass_295_-41.fits.gz", "Nothing in this cube reaches 70 K"), ("meerkat_c2.fits", "too wide")],
)
def test_real_cubes_run_to_the_end_with_no_hisa(tmp_path, name, warning):
    result = run_here(DATA / name, tmp_path)
    assert result.hisa.summary["voxels_by_pass"] == [0, 0, 0] and warning in " ".join(result.hisa.summary["warnings"])
    assert len(result.hisa.catalog()) == 0 and "reliability" in result.hisa.catalog().colnames


@needs_real_data
def test_a_model_under_the_real_cgps_header_needs_no_options(tmp_path):
    model = replace(SMALL, shape=(272, 64, 64), planted=(Absorber(170, 30, 30, 6, 2.5, 36),), weighted=True)
    header = real_header("CGPS_MC2_HI_line_image.fits.header")
    result = run_here(hisadask.write_model(tmp_path / "CGPS_MC2_HI_line_image.fits", model, header=header), tmp_path)
    blank = np.flatnonzero(np.isnan(result.t_obs).all(("y", "x")).values) + 1
    assert blank.tolist() == [*range(1, 19), 272] and np.isnan(result.noise[:18]).all()
    assert "weight" in result and result.delta_t[170, 30, 30] < -15
    np.testing.assert_allclose([result.glon[0], result.glat[0], result.velocity[144]], [123.31, 0.44, -60], atol=1e-5)
