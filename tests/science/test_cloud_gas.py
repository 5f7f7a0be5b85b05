import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import hisadask
from hisadask import HisaError, gas_properties
from tests import cold_gas
from tests.cold_gas import SHAPE, SPIN_K, Layer, cube_of, disk, largest, true_mass
from tests.helpers import invoke, write_fits

CORED = Layer(1.6 * disk(3) + 0.4 * disk(9))


@pytest.fixture(scope="module")
def cored(tmp_path_factory):
    return cold_gas.search(tmp_path_factory.mktemp("cored"), cube_of(CORED))


def mapped_mass(result, gas):
    return float(result.hisa.gas_maps(gas).column_density.sum()) * (2000 * np.radians(0.3 / 60)) ** 2 * 8.01e-21


def test_the_mass_of_a_core_in_an_envelope_is_a_sum_that_its_map_shares(cored):
    gas = gas_properties(largest(cored), distance_pc=2000, t_spin=SPIN_K)
    assert gas["mass"][0] == pytest.approx(true_mass(CORED, 2000), rel=0.15)
    assert gas["mass_min"][0] < gas["mass"][0] < gas["mass_max"][0]
    for table in (gas, gas_properties(largest(cored), distance_pc=2000, path_length_pc=1)):
        assert mapped_mass(cored, table) == pytest.approx(table["mass"][0], rel=0.05)


def test_gas_cannot_be_warmer_than_its_limit(cored):
    limit = gas_properties(largest(cored), t_spin=SPIN_K)["t_spin_limit"][0]
    assert gas_properties(largest(cored), t_spin=limit - 0.2)["tau"][0] == pytest.approx(5, rel=0.25)
    too_warm = gas_properties(largest(cored), t_spin=limit + 1)[0]
    assert np.isnan(too_warm["tau"]) and "cannot absorb so much" in too_warm["gas_status"]
    for bad in (-5, np.nan, [30, 40, 50]):
        with pytest.raises(HisaError, match="t_spin"):
            gas_properties(largest(cored), t_spin=bad)


def test_the_continuum_map_enters_the_gas(tmp_path):
    continuum = write_fits(tmp_path / "continuum.fits", np.full(SHAPE[1:], 18, np.float32))
    result = cold_gas.search(tmp_path, cube_of(Layer(disk(5)), behind_k=18), continuum=continuum)
    gas, without = (gas_properties(largest(result), t_spin=SPIN_K, t_c=t_c) for t_c in (None, 2.725))
    assert gas["tau"][0] == pytest.approx(1, rel=0.12) and without["tau"][0] > 1.25 * gas["tau"][0]
    assert gas.meta["gas_t_c"] == "from the continuum map"


def test_the_response_of_the_cgps_is_taken_out_of_a_narrow_line(tmp_path):
    cube = cube_of(Layer(disk(5), fwhm_kms=1.0), response_kms=1.319)
    rows = largest(cold_gas.search(tmp_path, cube, cards={"ADC_ARCH": "CGPS"}))
    assert gas_properties(rows, t_spin=SPIN_K)["tau"][0] == pytest.approx(1, rel=0.25)
    assert gas_properties(rows, t_spin=SPIN_K, resolution_kms=0.56)["tau"][0] < 0.7


def test_every_file_with_gas_states_its_assumptions_and_tables_print_ranges(cored, tmp_path):
    options = ["--min-voxels", 500, "--distance-pc", 2000, "--t-spin", 35, "--p", 0.9, "-o", tmp_path]
    for name in ("export", "census"):
        invoke(name, cored.encoding["source"], *options)
    assert "T_s (K) = 35.0" in "".join(fits.getheader(tmp_path / "gas_column_density.fits")["HISTORY"]).replace(
        "\n", ""
    )
    for name in ("census", "gas_distribution"):
        assert Table.read(tmp_path / f"gas_{name}.ecsv").meta["gas_p"] == "0.9"
    row, printed = (
        Table.read(tmp_path / "gas_catalog.fits")[0],
        Table.read(tmp_path / "gas_catalog.mrt", format="ascii.mrt")[0],
    )
    assert 0.9 * row["mass_min"] < printed["b_MHI"] <= row["mass_min"] < row["mass_max"] <= printed["B_MHI"]
    latex = (tmp_path / "gas_catalog.tex").read_text()
    assert f"{printed['b_MHI']:g}--{printed['B_MHI']:g}" in latex and "lower limit" not in latex


def test_a_table_that_was_read_back_gives_the_same_gas(cored, tmp_path):
    hisadask.export(cored, tmp_path, products=["catalog"])
    expected = gas_properties(cored.hisa.catalog(), t_spin=SPIN_K, resolution_kms=0.5)
    for ending in ("fits", "csv", "vot"):
        again = gas_properties(Table.read(tmp_path / f"gas_catalog.{ending}"), t_spin=SPIN_K, resolution_kms=0.5)
        np.testing.assert_allclose(again["tau"], expected["tau"], rtol=1e-4)
        assert again["gas_status"].tolist() == expected["gas_status"].tolist()


def test_a_cloud_that_bright_continuum_cuts_is_flagged_and_its_lost_voxels_are_counted(tmp_path, cored):
    ramp = np.broadcast_to(20 + 0.02 * (np.arange(SHAPE[2], dtype=np.float32) - 50), SHAPE[1:])
    continuum = write_fits(tmp_path / "continuum.fits", ramp.copy())
    result = cold_gas.search(tmp_path, cube_of(Layer(disk(5)), behind_k=20), continuum=continuum)
    for data in (result, result.hisa.clouds()):
        assert "cut by bright continuum" in largest(data)["flags"][0]
    assert any("are in no row" in line for line in result.hisa.summary["warnings"])
    assert "continuum" not in largest(cored)["flags"][0]
    whole = hisadask.rate(result.encoding["source"], settings={"catalog.max_continuum_k": 30}, progress=False)
    assert "continuum" not in largest(whole)["flags"][0]
    assert not any("are in no row" in line for line in whole.hisa.summary["warnings"])


def test_an_exported_table_gives_the_same_gas_when_it_is_read_back(cored, tmp_path):
    gas = {"t_spin": SPIN_K, "resolution_kms": 1.319}
    hisadask.export(cored, tmp_path, products=["catalog"], select={"min_voxels": 500}, gas=gas, progress=False)
    for ending in ("fits", "vot", "csv"):
        table = Table.read(tmp_path / f"gas_catalog.{ending}")
        np.testing.assert_allclose(gas_properties(table, t_spin=SPIN_K)["tau"], table["tau"], rtol=1e-4)
    del table["resolution_kms"]
    with pytest.warns(hisadask.HisaWarning, match="spectral response"):
        gas_properties(table, t_spin=SPIN_K)


def test_gas_maps_refuse_the_table_of_other_labels(cored):
    with pytest.raises(HisaError, match="same clouds"):
        cored.hisa.gas_maps(gas_properties(cored.hisa.clouds().hisa.catalog(), t_spin=SPIN_K))
