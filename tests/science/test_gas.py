import numpy as np
import pytest
from astropy import units as u

from hisadask import HisaError, gas_properties, solve_gas
from workflows.checks import errors as check_errors

# Table 1, revised columns, p = f_n = 1: inputs, then T_s, tau, N, n.
TABLE_1 = [
    ((-28, 99, 4.7, 1.2), (49, 0.71, 3.0e20, 81)),
    ((-28, 99, 4.7, 3.55), (65, 1.22, 6.8e20, 62)),
    ((-42, 104, 2.57, 0.59), (41, 0.94, 1.8e20, 99)),
    ((-42, 104, 2.57, 0.69), (43, 0.99, 2.0e20, 94)),
]


@pytest.mark.parametrize(("given", "printed"), TABLE_1)
def test_table_1_is_reproduced(given, printed):
    row = solve_gas(*given, t_c=5.8, pressure=4000)[0]
    np.testing.assert_allclose(
        [row[name] for name in ("t_spin", "tau", "column_density", "density")], printed, rtol=0.1
    )


def test_the_solution_satisfies_all_three_equations():
    row = solve_gas(-20, 90, 3000 * u.m / u.s, 2, area_pc2=4, p=0.7, f_n=0.5, t_c=8, pressure=3000)[0]
    assert (row["t_spin"] - 8 - 0.7 * 90) * (1 - np.exp(-row["tau"])) == pytest.approx(-20)
    assert row["column_density"] == pytest.approx(1.823e18 * row["tau"] * row["t_spin"] * 3)
    assert row["density"] * row["t_spin"] == pytest.approx(1500)
    assert row["mass"] == pytest.approx(row["column_density"] * 4 * 8.01e-21, rel=0.01)


def test_no_solution_is_said():
    table = solve_gas([-60, 0, -10], 100, 3, 1, p=0.5)
    assert [each[:11] for each in table["gas_status"]] == ["no solution", "no solution", "ok"]
    assert np.isnan(table["t_spin"][:2]).all()


def test_a_catalogue_gains_columns_and_mass_needs_a_distance(result):
    catalog = result.hisa.catalog()
    near, far = (gas_properties(catalog, distance_pc=each, path_length_pc=1) for each in (1000, 2 * u.kpc))
    np.testing.assert_allclose(far["mass"], 4 * near["mass"])
    assert np.isfinite(near["mass"]).any() and np.isnan(gas_properties(catalog, path_length_pc=1)["mass"]).all()
    assert len(gas_properties(catalog[:0], distance_pc=100)) == 0
    for options in ({}, {"distance_pc": -1}, {"distance_pc": 1, "p": 2}):
        with pytest.raises(HisaError, match="gas properties"):
            gas_properties(catalog, **options)


@pytest.mark.parametrize("method", ["paper", "deep"])
def test_clouds_of_known_gas_come_out_right(method):
    clouds = check_errors.measure(1, [method])
    large = clouds[clouds["diameter"] >= 6]
    assert len(large) >= 8
    for name in ("t_spin", "tau"):
        assert np.median(abs(large[name] / large[f"true_{name}"] - 1)) < 0.07
        assert (large[f"{name}_min"] <= large[name]).all() and (large[name] <= large[f"{name}_max"]).all()
