import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import hisadask
from hisadask import HisaError
from tests.helpers import command


def voxels_in(data):
    return int((data.delta_t < 0).sum())


def integral_of(data):
    return float(data.hisa.maps().integrated_absorption.sum()) * 0.09


@pytest.mark.parametrize(
    "cuts",
    [
        {"velocity": (-38, -46)},
        {"velocity": (-46, -38)},
        {"min_voxels": 100},
        {"min_p_real": 0.5},
        {"region": (120.7, 120.85, -0.1, 0.1)},
    ],
    ids=str,
)
def test_one_selection_acts_on_the_catalogue_the_cubes_and_the_maps(result, cuts):
    part, whole = result.hisa.select(**cuts), result.hisa.catalog()
    catalog = part.hisa.catalog()
    assert 0 < len(catalog) < len(whole) and voxels_in(part) == catalog["n_voxels"].sum()
    assert integral_of(part) == pytest.approx(catalog["integrated_absorption"].sum(), rel=1e-3)
    assert catalog["n_voxels"].tolist() == whole[np.isin(whole["label"], catalog["label"])]["n_voxels"].tolist()
    np.testing.assert_array_equal(part.t_u, part.t_obs - part.delta_t)
    assert part.label.dtype == np.int32 and catalog.meta["selection"]


def test_labels_names_and_chains(result):
    rows = result.hisa.catalog(300)
    part = result.hisa.select(labels=[rows["label"][0], rows["name"][1]])
    assert part.hisa.catalog()["label"].tolist() == rows["label"][:2].tolist()
    assert len(part.hisa.select(min_voxels=10**6).hisa.catalog()) == 0
    assert voxels_in(part.hisa.select(min_voxels=10**6)) == 0


@pytest.mark.parametrize(
    ("cuts", "cause"),
    [
        ({"velocity": (500, 600)}, "holds no channel"),
        ({"velocity": 5}, "velocities as"),
        ({"region": (10, 11, 0, 1)}, "misses the map"),
        ({"min_p_real": 90}, "from 0 to 1"),
        ({"labels": [99999]}, "no feature"),
    ],
)
def test_a_bad_selection_names_its_cause(result, cuts, cause):
    with pytest.raises(HisaError, match=cause):
        result.hisa.select(**cuts)


def test_slices_and_masks_reach_the_catalogue_and_the_maps(result, tmp_path):
    for part in (result.isel(x=slice(0, 47)), result.assign(delta_t=result.delta_t.where(result.delta_t < -20))):
        catalog = part.hisa.catalog()
        assert catalog["n_voxels"].sum() == voxels_in(part) < voxels_in(result)
        assert integral_of(part) == pytest.approx(catalog["integrated_absorption"].sum(), rel=1e-3)
    hisadask.export(result.isel(x=slice(0, 47)), tmp_path, products=["catalog"])
    assert Table.read(tmp_path / "small_catalog.fits")["x_max"].max() == 46


def test_reliable_clouds_with_masses_as_a_table(result, tmp_path):
    cuts = ["--velocity-range", -30, -50, "--min-p-real", 0.5, "--min-voxels", 100]
    done = command(
        "export",
        result.encoding["source"],
        "-o",
        tmp_path,
        *cuts,
        "--distance",
        "kinematic",
        "--rotation",
        "r0_kpc=8.15",
    )
    assert done.returncode == 0, done.stderr
    table, rounded = (
        Table.read(tmp_path / "small_catalog.fits"),
        Table.read(tmp_path / "small_catalog.mrt", format="ascii.mrt"),
    )
    assert len(table) == len(rounded) == 3 and (table["mass_error"] > 0).all()
    assert (abs(rounded["MHI"] - table["mass"]) < 0.2 * table["mass_error"]).all()
    assert np.count_nonzero(fits.getdata(tmp_path / "small_delta_t.fits")) == table["n_voxels"].sum()
    for ending in ("tex", "vot"):
        text = " ".join((tmp_path / f"small_catalog.{ending}").read_text().split())
        assert "R0 = 8.15 kpc" in text and "velocity from -50 to -30 km/s" in text and "Ranges are for any p" in text
    assert np.nanmax(fits.getdata(tmp_path / "small_column_density.fits")) > 1e19


def test_a_census_adds_up(result, tmp_path):
    table = hisadask.census(result, tmp_path, gas={"distance_pc": 2000})
    bright = (result.t_u > 80) & result.searched
    for rows in table.group_by("axis").groups:
        assert (
            rows["bright_voxels"].sum() == bright.sum()
            and rows["hisa_voxels"].sum() == (bright & (result.delta_t < 0)).sum()
        )
    assert (tmp_path / "small_census.pdf").read_bytes().startswith(b"%PDF")
