import dask
import numpy as np
import pytest
import xarray as xr
from astropy import units as u
from astropy.coordinates import SkyCoord

from hisadask import HisaError
from hisadask.pipeline.explain.paper_method import explain
from tests.helpers import run_here


def never(*_, **__):
    raise AssertionError("something lazy was computed")


def test_selections_stay_lazy(result):
    with dask.config.set(scheduler=never):
        name = result.hisa.catalog(300)["name"][0]
        parts = [
            result.hisa.feature(name),
            result.hisa.spectrum(120.75, 0),
            result.hisa.channel(-41),
            result.hisa.maps(),
        ]
        parts += [parts[0].hisa.maps(), result.isel(velocity=slice(9)).hisa.maps()]
        assert result.hisa.wcs.naxis == 3 and parts[2].hisa.wcs.naxis == 2
    assert all(variable.chunks is not None for part in parts for variable in part.data_vars.values())


def test_a_feature_by_label_or_name_holds_all_its_voxels(result):
    row = result.hisa.catalog(300)[1]
    for key in (row["label"], row["name"], row["name"][5:]):
        part = result.hisa.feature(key, pixels=3, channels=2)
        assert part.in_feature.sum() == row["n_voxels"] and part.sizes["x"] == row["x_max"] - row["x_min"] + 7
    assert float(part.hisa.maps().integrated_absorption.sum()) * 0.09 == pytest.approx(
        row["integrated_absorption"], rel=1e-4
    )
    assert part.hisa.spectrum(row["glon"], row["glat"]).x == result.hisa.spectrum(row["glon"], row["glat"]).x


def test_positions_and_velocities_take_units(result):
    line = result.hisa.spectrum(SkyCoord(120.755, 0.03, unit="deg", frame="galactic").icrs)
    assert (int(line.x), int(line.y)) == (47, 46)
    assert result.hisa.channel(-41600 * u.m / u.s).velocity == result.velocity[30]


def test_stored_maps_are_those_of_the_cubes(result):
    xr.testing.assert_allclose(result.drop_vars("peak_delta_t").hisa.maps(), result.hisa.maps(), atol=1e-4)


def test_what_is_not_there_is_an_error(result):
    for ask, message in (
        (lambda: result.hisa.spectrum(100, 0), "off the map"),
        (lambda: result.hisa.channel(300), "outside the band"),
        (lambda: result.hisa.feature(10**6), "no feature"),
        (lambda: result.isel(x=[1, 2, 7]).hisa.wcs, "no WCS"),
        (lambda: result.hisa.members(), "not a survey"),
        (lambda: xr.Dataset().hisa, "needs a result"),
    ):
        with pytest.raises(HisaError, match=message):
            ask()


def test_explanations_agree_with_the_run(model_file, tmp_path):
    result, rng = (
        run_here(model_file, tmp_path, {"passes": 1, "extraction.t_crit_k": 115}).compute(),
        np.random.default_rng(0),
    )
    hisa, rules = result.label.values > 0, set()
    near = np.argwhere(~hisa & np.roll(hisa, 2, 0))
    for index in (*rng.choice(np.argwhere(hisa), 12), *rng.choice(near, 25), (3, 0, 0)):
        why = explain(result, *map(int, index))
        assert why.verdict.startswith("HISA") == hisa[tuple(index)]
        assert (why.spectral_flag and why.spatial_flag) == ("intersection" not in why.verdict)
        assert (
            why.spectral_rule.startswith("flagged") == why.spectral_flag
            and why.spatial_rule.startswith("flagged") == why.spatial_flag
        )
        rules.add(why.verdict[:28])
    assert len(rules) >= 3 and "T_crit" in str(why)
