import numpy as np
import pytest

from hisadask import HisaError, HisaWarning, gas_properties, solve_gas
from tests.helpers import invoke
from tests.soft_clouds import LONG, ROUND, absorption, with_labels

RANGED = ("t_spin", "tau", "column_density")


@pytest.fixture(scope="module")
def found(soft):
    return with_labels(soft, (absorption() < -10) * np.where(ROUND.taus > LONG.taus, 1, 2)).hisa.select()


@pytest.fixture
def narrow(found):
    """The first row's line is that of gas of 14 K."""
    rows = found.hisa.catalog().copy()
    rows["line_fwhm"][0], rows["line_fwhm_error"][0] = 0.78, 0.02
    return rows


@pytest.mark.parametrize("assumed", [{"t_spin": 40}, {"path_length_pc": 3}])
def test_gas_is_never_warmer_than_its_line_allows(narrow, assumed):
    cold, usual = gas_properties(narrow, resolution_kms=0, **assumed)
    assert "too narrow" in cold["gas_status"]
    assert np.isnan(cold["t_spin"])
    assert cold["t_spin_limit"] == pytest.approx(14, abs=0.1)
    assert not cold["t_spin_max"] > cold["t_spin_limit"]
    assert usual["gas_status"] == "ok"
    assert gas_properties(narrow, resolution_kms=0, t_spin=12)["gas_status"][0] == "ok"


def test_nor_is_that_of_plain_numbers():
    assert "too narrow" in solve_gas(-20, 100, 0.8, 2)["gas_status"][0]


def test_maps_hold_nan_where_no_gas_was_solved(found, narrow):
    column = found.hisa.gas_maps(gas_properties(narrow, t_spin=40)).column_density
    assert np.isnan(column.values[ROUND.radii < 1]).all()
    assert (column.values[LONG.radii < 1] > 0).all()
    assert column.values[0, 0] == 0
    assert "no gas could be solved" in column.attrs["note"]


def test_ranges_at_a_spin_temperature_end_at_their_corners(found):
    rows = found.hisa.catalog()
    table = gas_properties(rows, t_spin=30, t_spin_range=(20, 35), p_range=(0.8, 1))
    for end, corner in (("min", {"t_spin": 20, "p": 1}), ("max", {"t_spin": 35, "p": 0.8})):
        for name in RANGED:
            np.testing.assert_allclose(table[f"{name}_{end}"], gas_properties(rows, **corner)[name])
    assert "p from 0.8 to 1, and any T_s from 20 to 35 K" in table.meta["gas_note"]


def test_ranges_at_a_pressure_hold_all_gas_within_them_and_little_more(found):
    rows = found.hisa.catalog()[:1]
    (row,) = gas_properties(rows, path_length_pc=1, t_spin_range=(20, 70), p_range=(0.7, 1))
    p, f_n = (axis.ravel() for axis in np.meshgrid(np.linspace(0.7, 1, 13), np.geomspace(0.01, 1, 60)))
    every = gas_properties(rows[np.zeros(len(p), int)], path_length_pc=1, p=p, f_n=f_n)
    allowed = every["column_density"][(every["t_spin"] >= 20) & (every["t_spin"] <= 70)]
    assert 0.99 < allowed.min() / row["column_density_min"] < 1.15
    assert 0.85 < allowed.max() / row["column_density_max"] < 1.01


def test_a_value_outside_its_range_is_warned_of_and_does_not_widen_it(found):
    with pytest.warns(HisaWarning, match="outside t_spin_range"):
        assert gas_properties(found.hisa.catalog(), t_spin=40, t_spin_range=(15, 30))["t_spin_max"][0] == 30


@pytest.mark.parametrize(
    "bad", [{"p_range": (1, 0.5)}, {"p_range": (0.5, 2)}, {"t_spin_range": 30}, {"t_spin_range": "ab"}]
)
def test_a_bad_range_is_refused(found, bad):
    with pytest.raises(HisaError, match="_range must be two values"):
        gas_properties(found.hisa.catalog(), t_spin=40, **bad)


def test_the_command_line_sets_the_ranges(result, tmp_path):
    ranges = "--t-spin-range", 20, 50, "--p-range", 0.6, 1
    invoke("export", result.encoding["source"], "-o", tmp_path, "--only", "catalog", "--t-spin", 30, *ranges)
    assert "p from 0.6 to 1" in next(tmp_path.glob("*_catalog_notes.txt")).read_text()
