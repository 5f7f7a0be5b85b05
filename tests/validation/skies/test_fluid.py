"""Skies of simulated gas: ours, and a user's own."""

import h5py
import numpy as np
import pytest
from astropy.io import fits

import hisadask
from hisadask import HisaError, Model, write_model
from hisadask.validation.skies.hydrodynamics import sweep
from hisadask.validation.skies.simulation import Run, simulate
from hisadask.validation.skies.sky import Sky

UNITS = {"density_unit": "cm-3", "velocity_unit": "km/s", "temperature_unit": "K", "cell_size_unit": "pc"}


def test_a_strong_shock_is_four_times_as_dense_and_nothing_is_lost():
    state = np.zeros((5, 200, 4, 4), np.float32)
    state[0], state[1, :100], state[1, 100:], state[4] = 1, 1, -1, 0.002
    for _ in range(150):
        sweep(state.copy(), np.float32(0.3), state)
    assert np.median(state[0, 88:112]) == pytest.approx(4, rel=0.03)
    assert np.median(state[4, 88:112]) == pytest.approx(4 / 3, rel=0.03)
    assert state[0].mean() == pytest.approx(1, rel=0.01)


def test_stirred_gas_parts_into_a_warm_and_a_cold_phase():
    density, velocity, kelvin, _ = simulate(Run((2, 9), 32))[-1]
    assert density.mean() == pytest.approx(2, rel=1e-3) and np.median(kelvin) > 1000
    assert 0.1 < density[kelvin < 200].sum() / density.sum() < 0.6
    assert np.sqrt(np.mean(density * velocity**2) / 2) == pytest.approx(3, rel=0.2)


def test_a_fluid_sky_is_bright_and_absorbs_and_its_null_twin_does_not():
    sky, null = (Sky(Model(2, (48, 64, 64)).of_kind(kind)).cubes() for kind in ("fluid", "fluid+null"))
    assert sky.t_obs.mean(axis=(1, 2)).max() == pytest.approx(110, rel=0.15)
    assert sky.delta_t.min() < -10 and sky.delta_t.max() <= 0 and not null.delta_t.any()


def cloud_before_warm_gas():
    """110 K of warm gas, and before it a square cloud of 40 K whose line has a peak tau of 1."""
    density, kelvin = np.zeros((8, 24, 24)), np.full((8, 24, 24), 6000.0)
    area_per_density = 10 * 3.086e18 / 1.823e18 / np.sqrt(2 * np.pi)
    density[1:] = 110 * np.sqrt(0.008254 * 6000) / area_per_density / 7
    density[0, 6:18, 6:18], kelvin[0] = 40 * np.sqrt(0.008254 * 40 + 0.82446**2 / 12) / area_per_density, 40
    return {"density": density, "velocity": np.full_like(density, 5), "temperature": kelvin, "cell_size": 10} | UNITS


def model_of(path):
    return Model(0, (48, 72, 72), pucks=0, noise_k=0, noise_fwhm_channels=0, simulation=str(path))


def test_a_users_cloud_absorbs_as_theory_says_and_only_from_the_near_side(tmp_path):
    gas = cloud_before_warm_gas()
    np.savez(tmp_path / "near.npz", **gas)
    np.savez(tmp_path / "far.npz", **gas | {name: gas[name][::-1] for name in ("density", "temperature")})
    near, far = (Sky(model_of(tmp_path / name)).cubes() for name in ("near.npz", "far.npz"))
    assert near.t_obs[:, 2, 2].max() == pytest.approx(109, rel=0.01) and not near.delta_t[:, 2, 2].any()
    assert near.delta_t[:, 36, 36].min() == pytest.approx((40 - 109) * (1 - np.exp(-1)), rel=0.02)
    np.testing.assert_allclose((near.t_obs - near.delta_t)[:, 36, 36], near.t_obs[:, 2, 2], atol=0.01)
    assert not far.delta_t.any()


def test_a_receding_cloud_has_the_higher_velocity_and_logarithms_are_undone(tmp_path):
    gas = cloud_before_warm_gas()
    gas["velocity"][0] += 3
    np.savez(tmp_path / "box.npz", **gas | {"temperature": np.log10(gas["temperature"]), "temperature_unit": "dex(K)"})
    cube = hisadask.open_cube(write_model(tmp_path / "box.fits", model_of(tmp_path / "box.npz"))).compute()
    emission, dip = cube[:, 2, 2], cube[:, 2, 2] - cube[:, 36, 36]
    assert float(dip.idxmax() - emission.idxmax()) == pytest.approx(3, abs=0.9)

    # The line is narrower than two channels, so its depth in each depends on where its centre falls.
    bright = emission[emission > 50]
    curvature, slope, _ = np.polyfit(bright.velocity, np.log(bright), 2)
    from_centre_kms = cube.velocity + slope / (2 * curvature) - 3
    tau = np.exp(-0.5 * from_centre_kms**2 / (0.008254 * 40 + 0.82446**2 / 12))
    np.testing.assert_allclose(dip, (emission - 40) * (1 - np.exp(-tau)), atol=1.5)


def test_hdf5_in_other_units_gives_the_same_sky_and_a_faint_box_is_stacked(tmp_path):
    gas = cloud_before_warm_gas()
    gas["density"] /= 10
    np.savez(tmp_path / "box.npz", **gas)
    with h5py.File(tmp_path / "box.h5", "w") as file:
        for name, factor, unit in (
            ("density", 2.3417e-24, "g/cm**3"),
            ("velocity", 1e5, "cm/s"),
            ("temperature", 1, "K"),
        ):
            file.create_dataset(name.title(), data=gas[name] * factor).attrs["units"] = unit
        file.attrs.update(cell_size=0.01, cell_size_unit="kpc")
    first, second = (
        fits.getdata(write_model(tmp_path / f"{name}.fits", model_of(tmp_path / name)))
        for name in ("box.npz", "box.h5")
    )
    np.testing.assert_allclose(first, second, atol=0.05)
    assert first.mean(axis=(0, 2, 3)).max() > 100


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"temperature": None}, "no temperature"),
        ({"density_unit": None}, "density has no unit"),
        ({"velocity_unit": "K"}, "no unit of velocity"),
        ({"velocity": np.zeros((8, 24, 24, 3))}, "velocity is"),
        ({"temperature": np.zeros((8, 24, 24))}, "above 0"),
        ({"density": np.full((8, 24, 24), np.nan)}, "finite"),
        ({"cell_size_unit": "cm"}, "too faint"),
        ({"density_unit": "g/cm3"}, "mean column"),
        ({"velocity": np.linspace(-900, 900, 8 * 24 * 24).reshape(8, 24, 24)}, "unit of velocity"),
    ],
)
def test_a_bad_box_is_refused_by_its_cause(tmp_path, change, message):
    gas = cloud_before_warm_gas() | change
    np.savez(tmp_path / "box.npz", **{name: value for name, value in gas.items() if value is not None})
    with pytest.raises(HisaError, match=message):
        write_model(tmp_path / "a.fits", model_of(tmp_path / "box.npz"))
    assert not (tmp_path / "a.fits").exists()
