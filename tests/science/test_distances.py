import numpy as np
import pytest
from astropy.table import Table

import hisadask
from hisadask import HisaError, Rotation, kinematic_distances
from hisadask.science.distances import distances_of
from tests.helpers import DATA, needs_real_data, run_here, write_fits
from workflows.checks import distances as check_distances


def at(glon, velocity, **options):
    return kinematic_distances(Table({"glon": [glon], "glat": [0.0], "velocity": [velocity]}), **options)[0]


@needs_real_data
def test_published_distances_are_reproduced():
    clouds = Table.read(DATA / "grs_cloud_distances.mrt", format="ascii.cds")
    ours = kinematic_distances(Table({"glon": clouds["GLON"], "glat": clouds["GLAT"], "velocity": clouds["VLSR"]}))
    published = 1e3 * clouds["Dis"].data
    misses = np.minimum(*(abs(ours[side].data / published - 1) for side in ("distance", "distance_far")))
    assert np.mean(misses < 0.1) >= 0.85


def test_near_and_far_by_hand():
    radius = 8.5 * 220 * 0.5 / (220 * 0.5 + 50)
    half_chord, inner = np.sqrt(radius**2 - 4.25**2), at(30, 50)
    assert (inner["distance"], inner["distance_far"]) == pytest.approx(
        1e3 * (8.5 * np.sqrt(0.75) + np.array([-1, 1]) * half_chord), rel=1e-3
    )
    assert 200 < inner["distance_error"] < 600 and inner["distance_flag"] == "ok"
    assert at(30, 50, rotation=Rotation(r0_kpc=4.25))["distance"] == pytest.approx(inner["distance"] / 2, rel=1e-3)
    assert at(330, -50)["distance"] == pytest.approx(inner["distance"], rel=1e-3)


@pytest.mark.parametrize(
    ("glon", "velocity", "flag"),
    [
        (3, 20, "near l = 0"),
        (178, -9, "near l = 0 or 180"),
        (120, 30, "forbidden"),
        (30, 160, "forbidden"),
        (30, 113, "tangent"),
        (135, -45, "Perseus"),
        (155, -30, "Perseus"),
        (30, -8, "local velocity"),
        (330, 12, "local velocity"),
    ],
)
def test_where_the_method_fails_is_flagged(glon, velocity, flag):
    assert at(glon, velocity)["distance_flag"].startswith(flag)


@pytest.mark.parametrize(
    ("encoding", "delimiter", "end"), [("utf-8-sig", ",", "\r\n"), ("utf-16", "\t", "\n"), ("utf-8", ";", "\r")]
)
def test_distances_by_name(result, tmp_path, encoding, delimiter, end):
    catalog, path = result.hisa.catalog(300), tmp_path / "d.csv"
    rows = [("Name", "Distance (kpc)", "distance_error"), (catalog["name"][1], "2.5", "0.5")]
    path.write_bytes(end.join(map(delimiter.join, rows)).encode(encoding))
    with pytest.warns(hisadask.HisaWarning, match="2 features"):
        gas = hisadask.gas_properties(catalog, distance=path)
    assert gas["distance"][1] == 2500 and gas["mass_error"][1] > 0.4 * gas["mass"][1]
    assert gas["gas_status"][0] == "no distance" and np.isnan(gas["mass"][0])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,d\na,1", "wanted the columns"),
        ("name,distance_pc\na,1", "none of the 1 names"),
        ("name;distance_pc\na;1,500", "line 2"),
    ],
)
def test_a_bad_table_of_distances(result, tmp_path, text, cause):
    (tmp_path / "d.csv").write_text(text)
    with pytest.raises(HisaError, match=cause):
        hisadask.gas_properties(result.hisa.catalog(), distance=tmp_path / "d.csv")


@needs_real_data
def test_the_errors_of_the_reid_curve_cover_most_masers():
    masers = check_distances.beside_parallaxes(DATA / "masers_reid2019.csv", Rotation("reid-2019"))
    assert 0.6 <= check_distances.covered(masers[masers["is_near_and_good"]], with_parallax_error=True) <= 0.8


def test_errors_reach_the_distances_that_streaming_allows():
    curve = Rotation("reid-2019")
    for glon, velocity in ((30, 50), (100, -80), (220, 40)):
        row, ends = at(glon, velocity, rotation=curve), [at(glon, velocity + by, rotation=curve) for by in (-10, 10)]
        reached = row["distance"] - row["distance_error_minus"], row["distance"] + row["distance_error_plus"]
        assert reached == pytest.approx(sorted(end["distance"] for end in ends))


@pytest.mark.parametrize(("glon", "velocity"), [(120, 30), (30, 160), (240, -30)])
def test_a_forbidden_velocity_has_no_distance(glon, velocity):
    assert np.isnan([at(glon, velocity)[name] for name in ("distance", "distance_far", "distance_error")]).all()


def test_a_barycentric_catalogue_is_converted_even_once_it_has_been_through_a_file(result, tmp_path):
    barycentric = run_here(write_fits(tmp_path / "a.fits", result.t_obs.values, SPECSYS="BARYCENT"), tmp_path)
    catalog = barycentric.hisa.catalog()
    in_lsr = Table({name: catalog[name].data for name in ("glon", "glat", "velocity")})
    glon, glat = np.radians([in_lsr["glon"], in_lsr["glat"]])
    in_lsr["velocity"] += 10.27 * np.cos(glon) + 15.32 * np.sin(glon) + 7.74 * glat
    hisadask.export(barycentric, tmp_path, products=["catalog"])
    for table in (catalog, *(Table.read(tmp_path / f"a_catalog.{ending}") for ending in ("fits", "vot", "csv"))):
        np.testing.assert_allclose(
            kinematic_distances(table)["distance"], kinematic_distances(in_lsr)["distance"], 2e-3
        )


def test_a_distance_takes_a_unit_and_a_small_bare_one_is_doubted(result):
    catalog = result.hisa.catalog(300)
    assert set(hisadask.gas_properties(catalog, distance="2.5kpc")["distance"]) == {2500}
    with pytest.warns(hisadask.HisaWarning, match="if kpc is meant"):
        hisadask.gas_properties(catalog, distance=2.5)


def test_an_error_that_is_not_the_distances_is_not_taken_for_it():
    catalog, listed = Table({"name": ["a"]}), {"name": ["a"], "distance_kpc": [2]}
    with pytest.warns(hisadask.HisaWarning, match="is in %"):
        assert np.isnan(distances_of(catalog, Table(listed | {"error (%)": [10]}))["distance_error"][0])
    stray = {"name": ["a"], "parallax_mas": [0.5], "error": [0.02], "distance_kpc": [2]}
    for table, words in ((listed | {"distance_error": [-999]}, "below 0"), (stray, "is not read")):
        with pytest.warns(hisadask.HisaWarning, match=words):
            assert np.isnan(distances_of(catalog, Table(table))["distance_error"][0])
    assert distances_of(catalog, Table(listed | {"error": [0.1]}))["distance_error"][0] == 100


@pytest.mark.parametrize(("glon", "glat", "velocity", "flag"), [(40, 30, 35, "far from the plane"), (200, 4, 25, "ok")])
def test_cold_gas_far_above_the_plane_is_doubted(glon, glat, velocity, flag):
    cloud = Table({"glon": [glon], "glat": [glat], "velocity": [velocity]})
    assert kinematic_distances(cloud)["distance_flag"][0] == flag


def test_the_cdss_two_errors_are_below_and_above():
    listed = Table({"Name": ["a"], "Dist (kpc)": [2], "E_Dist": [0.4], "e_Dist": [0.1], "Dfar": [9], "e_Dfar": [1]})
    errors = "distance", "distance_error_minus", "distance_error_plus"
    assert tuple(distances_of(Table({"name": ["a"]}), listed)[errors][0]) == (2000, 100, 400)
    far = distances_of(Table({"name": ["a"]}), listed, columns={"distance": "Dfar [kpc]"})
    assert tuple(far[errors][0]) == (9000, 1000, 1000)


def test_a_bad_distance_costs_its_row_and_a_huge_error_is_doubted():
    listed = Table({"name": ["a", "b"], "distance_kpc": [2, -99], "distance_error": [150, 1]})
    with pytest.warns(hisadask.HisaWarning) as caught:
        np.testing.assert_array_equal(distances_of(listed, listed)["distance"], [2000, np.nan])
    assert {"unread_cells", "large_distance_error"} <= {warning.message.kind for warning in caught}
