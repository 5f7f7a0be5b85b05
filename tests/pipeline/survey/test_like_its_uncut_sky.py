"""The deep method sees only so far, so with enough overlap a survey holds just the voxels of its uncut sky.

That takes twice the networks' reach, which is more than real mosaics share. With less, an edge is felt faintly at the
seam, and a voxel at the very threshold may go either way. Such voxels are counted, and excuse only their own share.
"""

import numpy as np
import pytest
from astropy.io import fits

import hisadask
from hisadask import Absorber, Model
from hisadask.finders.deep.network import HALO
from hisadask.validation.skies.sky import Sky
from tests.helpers import run_here, write_fits

pytestmark = pytest.mark.filterwarnings("ignore::hisadask.HisaWarning")
SHAPE, OVERLAP = (32, 216, 274), 210
ACROSS_THE_SEAM = tuple(
    Absorber(k, y, x - 20, 8, 2.5, 30) for k, y, x in ((12, 90, 192), (18, 104, 190), (21, 112, 205))
)
REGIONS = [None, (120.7, 121.35, -0.38, 0.1)]
RTOL, REACH_PIXELS = 2e-3, 2 * HALO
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


@pytest.fixture(scope="module")
def undecided(both):
    """The voxels that only one of the two holds."""
    return (both[0].label.values > 0) != (both[1].label.values > 0)


def in_order(table):
    return table[np.lexsort((table["velocity"].round(4), table["glat"].round(6), table["glon"].round(6)))]


def noise_shift(both):
    """Each mosaic takes the scale of its noise from a box of its own, and errors follow that."""
    return abs(both[0].bright_noise_map.values / both[1].bright_noise_map.values - 1).max()


def assert_same_rows(both, survey, uncut, names=SUMMED):
    survey, uncut = in_order(survey), in_order(uncut)
    assert len(uncut) > 2
    assert survey["flags"].tolist() == uncut["flags"].tolist()
    for name in names:
        rtol = RTOL + noise_shift(both) if name == "line_depth_error" else RTOL
        np.testing.assert_allclose(survey[name], uncut[name], rtol=rtol, err_msg=name)


def undecided_share(results, undecided, axis):
    """The share of the absorption along an axis that lies in undecided voxels."""
    undecided = undecided[:, results[1].y.values][:, :, results[1].x.values]  # a region cuts the map down
    depth_k = -np.minimum(results[0].delta_t.values, results[1].delta_t.values)
    return (depth_k * undecided).sum(axis) / np.maximum((depth_k * ~undecided).sum(axis), 1e-6)


def assert_every_pixel_agrees(survey, uncut, rtol):
    is_close = np.isclose(survey.values, uncut.values, rtol=rtol, atol=0, equal_nan=True)
    assert np.argwhere(~is_close).tolist() == [], uncut.name


def test_mosaics_that_share_twice_the_reach_give_the_very_voxels_of_their_sky(tmp_path, client):
    width, step = 2 * REACH_PIXELS + 80, 64
    planted = (Absorber(12, 30, (width + step) // 2, 8, 2.5, 30),)
    model = Model(3, (24, 64, width + step), planted=planted, median_k=90).of_kind("physical")
    cube = Sky(model).cubes().t_obs
    paths = [write_fits(tmp_path / f"{x}.fits", cube[..., x : x + width], CRPIX1=1.0 - x) for x in (0, step)]
    survey = hisadask.survey(paths, tmp_path / "out", method="deep", client=client, progress=False)
    uncut = run_here(write_fits(tmp_path / "uncut.fits", cube, CRPIX1=1.0), tmp_path, {"method": "deep"})
    assert survey.hisa.summary["across_seams"]
    np.testing.assert_array_equal(survey.delta_t, uncut.delta_t)


def test_with_less_overlap_each_voxel_is_still_that_of_its_owner(both):
    survey = both[0]
    first, second = (survey.hisa.mosaic(name).delta_t.values for name in survey.hisa.summary["mosaics"])
    own_pixels = SHAPE[2] - OVERLAP // 2
    np.testing.assert_array_equal(survey.delta_t, np.dstack([first[..., :own_pixels], second[..., -own_pixels:]]))


def test_with_less_overlap_an_edge_is_felt_only_faintly_and_within_the_reach(both, undecided):
    survey, uncut = both[0].delta_t.values, both[1].delta_t.values
    np.testing.assert_allclose(survey[~undecided], uncut[~undecided], rtol=RTOL)
    beyond_reach = SHAPE[2] - REACH_PIXELS
    np.testing.assert_array_equal(survey[..., :beyond_reach], uncut[..., :beyond_reach])
    np.testing.assert_array_equal(survey[..., -beyond_reach:], uncut[..., -beyond_reach:])
    assert noise_shift(both) < 0.01

    assert undecided.sum() < 2e-4 * np.count_nonzero(uncut)
    for channel, y, x in np.argwhere(undecided):
        sky = both[1].isel(velocity=channel, y=y, x=x)
        chance = both[1].hisa.explain(float(sky.glon), float(sky.glat), float(sky.velocity)).chance
        assert chance == pytest.approx(both[1].hisa.config.deep.min_chance, abs=1e-3)


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("clouds", [False, True])
def test_rows_maps_and_gas(both, undecided, region, clouds):
    results = [(data.hisa.clouds() if clouds else data).hisa.select(region=region, min_voxels=30) for data in both[:2]]
    assert both[0].hisa.summary["across_seams"]
    tables = [hisadask.gas_properties(data.hisa.catalog(), distance_pc=2000, t_spin=30) for data in results]
    assert_same_rows(both, *tables, (*SUMMED, "mass"))
    images = [
        data.hisa.maps().merge(data.hisa.gas_maps(gas)).compute() for data, gas in zip(results, tables, strict=True)
    ]
    rtol = RTOL + 2 * undecided_share(results, undecided, axis=0)  # tau grows faster than the absorption
    for name in images[0]:
        assert_every_pixel_agrees(images[0][name], images[1][name], rtol)
    assert not images[0].column_density.where(results[0].continuum > 20).sum()
    rtol = 1e-3 + undecided_share(results, undecided, axis=1)
    assert_every_pixel_agrees(results[0].longitude_velocity, results[1].longitude_velocity, rtol)


@pytest.mark.parametrize("region", REGIONS)
def test_a_census_counts_the_voxels_inside_its_region(both, undecided, region):
    tables = [hisadask.census(data, select={"region": region}) for data in both[:2]]
    for name in ("bright_voxels", "bright_sight_lines"):
        assert tables[0][name].tolist() == tables[1][name].tolist()
    for axis in ("glon", "glat", "velocity"):
        survey, uncut = (table[table["axis"] == axis] for table in tables)
        for name in ("hisa_voxels", "hisa_sight_lines"):
            assert abs(survey[name] - uncut[name]).sum() <= undecided.sum(), (axis, name)

    for data, table in zip(both[:2], tables, strict=True):
        sky = data.compute()
        bright = (sky.t_u > 80) & (sky.continuum <= 20)
        if region:
            bright &= abs(sky.glon - np.mean(region[:2])) <= 0.3251
            bright &= abs(sky.glat - np.mean(region[2:])) <= 0.2401
        rows = table[table["axis"] == "glat"]
        assert rows["bright_voxels"].sum() == bright.sum()
        assert rows["hisa_voxels"].sum() == (bright & (sky.label > 0)).sum()


@pytest.mark.parametrize("region", REGIONS)
def test_matching_and_comparing(both, undecided, region, tmp_path):
    select = {"region": region, "min_voxels": 30}
    survey, uncut = (hisadask.match(data, both[2] / "co.fits", select=select) for data in both[:2])
    np.testing.assert_allclose(np.sort(survey["integral"]), np.sort(uncut["integral"]), rtol=RTOL)
    pairs = hisadask.compare(*both[:2], tmp_path, select=select)
    assert set(pairs["status"]) == {"kept"}
    assert len(pairs) == len(uncut)
    for data, when in zip(both[:2], ("before", "after"), strict=True):
        unshared = data.label.values[undecided].tolist()
        expected = [
            voxels - unshared.count(label) for label, voxels in pairs.iterrows(f"label_{when}", f"n_voxels_{when}")
        ]
        assert pairs["shared_voxels"].tolist() == expected


def test_a_slice_keeps_the_continuum_mask(both):
    survey, uncut = (data.isel(velocity=slice(1, None)).hisa.catalog(30) for data in both[:2])
    assert_same_rows(both, survey, uncut)
    assert_same_rows(both, survey, both[1].hisa.catalog(30), ("n_voxels", "integrated_absorption"))
