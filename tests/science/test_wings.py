import numpy as np
import pytest
from astropy.table import Table

import hisadask
from hisadask import HisaError, HisaWarning, gas_properties
from hisadask.outputs.export.published import write_mrt
from hisadask.science.on_and_off import FittedCloud
from tests import soft_clouds
from tests.soft_clouds import LONG, NORTH, ROUND, SPIN_K, absorption, with_labels

ASSUMED = {"t_spin": SPIN_K, "distance_pc": 1000}


def found_below(soft, depth_k, is_split=False):
    label = (absorption() < -depth_k) * np.where(ROUND.taus > LONG.taus, 1 + 2 * (is_split & (ROUND.north < NORTH)), 2)
    return with_labels(soft, label).hisa.select()


@pytest.fixture(scope="module")
def cores(soft):
    return found_below(soft, 28)


def test_the_whole_mass_does_not_depend_on_how_much_was_found(soft, cores):
    little, most = (gas_properties(data.hisa.catalog(), **ASSUMED) for data in (cores, found_below(soft, 4)))
    truth = np.array([ROUND.mass_at_1_kpc, LONG.mass_at_1_kpc])
    assert (little["mass"] < 0.5 * truth).all()
    assert (most["mass"] > 0.6 * truth).all()
    for table in (little, most):
        np.testing.assert_allclose(table["whole_mass"], truth, rtol=0.25)
        assert (abs(table["whole_mass"] - truth) < 2.5 * table["whole_mass_error"]).all()


def test_pieces_of_one_cloud_share_its_wings(soft):
    table = gas_properties(found_below(soft, 20, is_split=True).hisa.catalog(), **ASSUMED)
    pieces = table[table["label"] != 2]
    assert len(pieces) == 2
    assert pieces["whole_mass"].sum() == pytest.approx(ROUND.mass_at_1_kpc, rel=0.25)


def test_an_exported_table_keeps_its_wings_and_prints_the_whole_mass(cores, tmp_path):
    hisadask.export(cores, tmp_path, products=["catalog"], gas=ASSUMED, progress=False)
    table = Table.read(tmp_path / "soft_catalog.csv")
    np.testing.assert_allclose(
        gas_properties(table, t_spin=SPIN_K, distance_pc=2000)["whole_mass"], 4 * table["whole_mass"], rtol=1e-4
    )
    assert "wings" in (tmp_path / "soft_methods.tex").read_text()
    printed = Table.read(tmp_path / "soft_catalog.mrt", format="ascii.mrt")
    np.testing.assert_allclose(printed["MWhole"], table["whole_mass"], rtol=0.1)


def test_a_table_that_has_lost_its_cube_says_so_and_can_be_given_it(soft, cores):
    catalog = cores.hisa.catalog()
    with pytest.warns(HisaWarning, match="no whole_mass"):
        assert np.isnan(gas_properties(Table(catalog), **ASSUMED)["whole_mass"]).all()
    given = gas_properties(Table(catalog), result=cores, **ASSUMED)
    np.testing.assert_allclose(given["whole_mass"][:1], gas_properties(catalog[:1], **ASSUMED)["whole_mass"])
    with pytest.raises(HisaError, match="rows that this result lacks"):
        gas_properties(catalog, result=cores.hisa.select(labels=[1]), **ASSUMED)


def test_a_selection_does_not_change_a_rows_share(soft):
    pieces = found_below(soft, 20, is_split=True)
    together = gas_properties(pieces.hisa.catalog(), **ASSUMED)
    chosen = pieces.hisa.select(labels=[1])
    southern = pieces.hisa.select(region=(30.1, 31, 0, ROUND.north / 60))
    for rows in (chosen.hisa.catalog(), southern.hisa.catalog(), pieces.hisa.catalog()[:1]):
        assert gas_properties(rows, **ASSUMED)["whole_mass"].tolist() == pytest.approx([together["whole_mass"][0]])
    split_after = gas_properties(chosen.hisa.clouds().hisa.catalog(), **ASSUMED)
    assert split_after["whole_mass"].sum() == pytest.approx(together["whole_mass"][0], rel=0.1)


def test_a_velocity_gradient_loses_no_wings(sheared):
    depths = soft_clouds.sheared_absorption()
    found = with_labels(sheared, (depths < -20).astype(int), depths)
    (row,) = gas_properties(found.hisa.catalog(), **ASSUMED)
    assert row["whole_mass"] == pytest.approx(ROUND.mass_at_1_kpc, rel=0.25)


def test_a_row_with_no_sky_round_it_says_why_it_has_no_wings(cores):
    with pytest.warns(HisaWarning, match="no measured wings"):
        (row,) = gas_properties(cores.hisa.feature(1).hisa.catalog(), **ASSUMED)
    assert np.isnan(row["whole_mass"])
    assert row["whole_status"].startswith("no wings")


def test_a_fit_that_holds_less_than_was_found_is_a_lower_limit_and_is_not_printed(cores, tmp_path, monkeypatch):
    monkeypatch.setattr(FittedCloud, "absorption", lambda *_: 1.0)
    with pytest.warns(HisaWarning, match="no measured wings"):
        table = gas_properties(cores.hisa.catalog(), **ASSUMED)
    assert all(status.startswith("lower limit") for status in table["whole_status"])
    np.testing.assert_allclose(table["whole_mass"], table["mass"])
    write_mrt(tmp_path / "rows.mrt", table)
    assert "MWhole" not in (tmp_path / "rows.mrt").read_text()
