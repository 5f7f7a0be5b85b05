import csv
import shutil
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from regions import Regions
from spectral_cube import SpectralCube

import hisadask
from hisadask import HisaError
from hisadask.io.store.variables import HISA_CUBES, MAPS
from hisadask.outputs.export.tables import write_csv
from tests.helpers import run_here, write_fits


@pytest.fixture(scope="module", params=["cgps", "equatorial"])
def exported(request, result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    cards = (
        {"ORIGIN": "CGPS Consortium", "CRVAL2": 3.0, "CRPIX1": 500.0}
        if request.param == "cgps"
        else {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CRVAL2": 60.0, "CROTA2": 10.0}
    )
    data = run_here(write_fits(folder / "é.fits", result.t_obs.values, **cards), folder, slab=20)
    products = ["cubes", "maps", "catalog", "regions", "voxels"]
    hisadask.export(
        data, folder / "x", products=products, features=[int(data.label[30, 46, 47])], gas={"distance_pc": 2000}
    )
    return data, folder / "x"


@pytest.mark.filterwarnings("error")
def test_cubes_and_maps_open_without_warnings_at_the_same_positions(exported):
    data, folder = exported
    for name in ("t_u", *HISA_CUBES, *MAPS):
        values, header = fits.getdata(folder / f"é_{name}.fits", header=True)
        np.testing.assert_array_equal(values, data[name])
        corner = WCS(header).celestial.pixel_to_world(95, 79).galactic
        np.testing.assert_allclose(
            [corner.l.deg, corner.b.deg],
            [data.glon.isel(x=95, y=79, missing_dims="ignore"), data.glat.isel(x=95, y=79, missing_dims="ignore")],
            atol=1e-9,
        )
        assert header["INSHA256"] == data.attrs["input_fingerprint"] and "spectral.gain = 0.25" in header["HISTORY"]
        if values.ndim == 3:
            cube = SpectralCube.read(folder / f"é_{name}.fits")
            np.testing.assert_allclose(cube.spectral_axis.to_value("km/s"), data.velocity)
            assert cube.unit == data[name].attrs.get("units", "") and cube.beam.major.to_value(
                "arcmin"
            ) == pytest.approx(1)


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="fitsverify is not on the PATH")
def test_fitsverify_passes_every_file(exported):
    report = subprocess.run(
        ["fitsverify", "-q", *exported[1].glob("*.fits")], capture_output=True, text=True, errors="replace"
    ).stdout
    assert report.count("verification OK") == 18, report


def test_tables_and_regions_hold_the_catalogue(exported):
    data, folder = exported
    catalog = data.hisa.catalog()
    for ending in ("fits", "vot", "csv"):
        table = Table.read(folder / f"é_catalog.{ending}")
        assert list(table["name"]) == list(catalog["name"]) and "t_spin" in table.colnames
        np.testing.assert_allclose(table["integrated_absorption"].data, catalog["integrated_absorption"].data)
    regions = Regions.read(folder / "é_features.reg")
    assert [each.meta["text"] for each in regions] == list(catalog["name"])
    assert abs(regions[0].center.b.deg - catalog["glat"][0]) < 0.03
    voxels = Table.read(folder / "é_voxels.fits")
    assert len(voxels) == catalog["n_voxels"].sum()
    assert np.array_equal(data.delta_t.values[voxels["channel"], voxels["y"], voxels["x"]], voxels["delta_t"])


def test_a_cut_out_keeps_its_place_and_shows_the_dip(exported):
    data, folder = exported
    prefix = f"é_feature{int(data.label[30, 46, 47])}"
    values, header = fits.getdata(folder / f"{prefix}_t_obs.fits", header=True)
    x, y, k = np.rint(WCS(header).world_to_pixel_values(*data.hisa.wcs.pixel_to_world_values(47, 46, 30))).astype(int)
    assert values[k, y, x] == data.t_obs[30, 46, 47] and values.size < data.t_obs.size
    spectra = Table.read(folder / f"{prefix}_spectrum.ecsv")
    assert np.argmin(spectra["t_on"] - spectra["t_off"]) == k and spectra["t_u"][k] > spectra["t_on"][k] + 10


def test_files_are_not_replaced_unasked(exported):
    with pytest.raises(HisaError, match="--overwrite"):
        hisadask.export(*exported)
    with pytest.raises(HisaError, match="Did you mean maps"):
        hisadask.export(*exported, products=["map"])


def test_text_stays_text_in_csv(tmp_path):
    write_csv(tmp_path / "a.csv", Table({"mosaic": ["=1+1", 'a,"b"'], "glat": [-1.5, 2]}))
    assert list(csv.reader((tmp_path / "a.csv").read_text().splitlines())) == [
        ["mosaic", "glat"],
        ["'=1+1", "-1.5"],
        ['a,"b"', "2.0"],
    ]
