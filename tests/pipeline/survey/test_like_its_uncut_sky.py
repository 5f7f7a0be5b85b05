"""The deep method sees only so far, so with enough overlap a survey has all but a few of its uncut sky's voxels."""

import numpy as np
import pytest
from astropy.io import fits

import hisadask
from hisadask import Absorber, Model
from tests.helpers import run_here, write_fits

pytestmark = pytest.mark.filterwarnings("ignore::hisadask.HisaWarning")
SHAPE, OVERLAP = (32, 216, 274), 210
ACROSS_THE_SEAM = tuple(
    Absorber(k, y, x - 20, 8, 2.5, 30) for k, y, x in ((12, 90, 192), (18, 104, 190), (21, 112, 205))
)
REGIONS = [None, (120.7, 121.35, -0.38, 0.1)]
RTOL = {"line_depth_error": 0.02, "mass": 0.01, "n_voxels": 0.01}
SUMMED = ("n_voxels", "integrated_absorption", "glon", "velocity", "line_depth", "line_depth_error", "size", "p_real")


@pytest.fixture(scope="module")
def both(tmp_path_factory, client):
    folder, model = (
        tmp_path_factory.mktemp("uncut"),
        Model(3, SHAPE, planted=ACROSS_THE_SEAM, median_k=90).of_kind("physical"),
    )
    paths = hisadask.write_model_survey(folder / "in", model, (1, 2), OVERLAP, uncut=folder / "uncut.fits")
    cube, sky = fits.getdata(folder / "uncut.fits", header=True)
    y, x = np.indices(cube.shape[2:])
    continuum = write_fits(folder / "continuum.fits", np.float32(5 + 20 * (abs(y - 80 - x / 8) < 3))[None, None], sky)
    write_fits(
        folder / "co.fits",
        np.float32(np.maximum(0, 100 - cube) / 10 + np.random.default_rng(0).normal(0, 0.3, cube.shape)),
        sky,
    )
    listing = "".join(f'[[mosaic]]\ncube = "{path}"\ncontinuum = "{continuum}"\n' for path in paths)
    (folder / "survey.toml").write_text(listing)
    survey = hisadask.survey(
        folder / "survey.toml", folder / "out", method="deep", client=client, tile=128, progress=False
    )
    return survey, run_here(folder / "uncut.fits", folder, {"method": "deep"}, continuum=continuum), folder


def in_order(table):
    return table[np.lexsort((table["velocity"].round(4), table["glat"].round(6), table["glon"].round(6)))]


def assert_same_rows(survey, uncut, names=SUMMED):
    survey, uncut = in_order(survey), in_order(uncut)
    assert len(uncut) and survey["flags"].tolist() == uncut["flags"].tolist()
    for name in names:
        np.testing.assert_allclose(survey[name], uncut[name], rtol=RTOL.get(name, 2e-3), err_msg=name)


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("clouds", [False, True])
def test_rows_maps_and_gas(both, region, clouds):
    results = [(data.hisa.clouds() if clouds else data).hisa.select(region=region, min_voxels=30) for data in both[:2]]
    assert both[0].hisa.summary["across_seams"]
    tables = [hisadask.gas_properties(data.hisa.catalog(), distance_pc=2000, t_spin=30) for data in results]
    assert_same_rows(*tables, (*SUMMED, "mass"))
    images = [
        data.hisa.maps().merge(data.hisa.gas_maps(gas)).compute() for data, gas in zip(results, tables, strict=True)
    ]
    for name in images[0]:
        assert np.isclose(images[0][name], images[1][name], rtol=0.01, equal_nan=True).mean() > 0.999, name
    assert not images[0].column_density.where(results[0].continuum > 20).sum()
    assert np.isclose(results[0].longitude_velocity, results[1].longitude_velocity, rtol=0.01).mean() > 0.998


@pytest.mark.parametrize("region", REGIONS)
def test_a_census_counts_the_voxels_inside_its_region(both, region):
    survey, uncut = (hisadask.census(data, select={"region": region}) for data in both[:2])
    for name in ("bright_voxels", "hisa_voxels", "bright_sight_lines", "hisa_sight_lines"):
        np.testing.assert_allclose(survey[name], uncut[name], rtol=0.005, atol=3)
    sky = both[0].compute()
    bright = (sky.t_u > 80) & (sky.continuum <= 20)
    if region:
        bright &= (abs(sky.glon - np.mean(region[:2])) <= 0.3251) & (abs(sky.glat - np.mean(region[2:])) <= 0.2401)
    rows = survey[survey["axis"] == "glat"]
    assert (rows["bright_voxels"].sum(), rows["hisa_voxels"].sum()) == (bright.sum(), (bright & (sky.label > 0)).sum())


@pytest.mark.parametrize("region", REGIONS)
def test_matching_and_comparing(both, region, tmp_path):
    select = {"region": region, "min_voxels": 30}
    survey, uncut = (hisadask.match(data, both[2] / "co.fits", select=select) for data in both[:2])
    np.testing.assert_allclose(np.sort(survey["integral"]), np.sort(uncut["integral"]), rtol=2e-3)
    pairs = hisadask.compare(*both[:2], tmp_path, select=select)
    assert set(pairs["status"]) == {"kept"} and len(pairs) == len(uncut)
    for when in ("before", "after"):
        np.testing.assert_allclose(pairs["shared_voxels"], pairs[f"n_voxels_{when}"], rtol=0.005)


def test_a_slice_keeps_the_continuum_mask(both):
    assert_same_rows(both[0].isel(velocity=slice(1, None)).hisa.catalog(30), both[1].hisa.catalog(30))
