import numpy as np
import pytest
from astropy.table import Table

import hisadask
from hisadask import HisaError, Rotation, kinematic_distances
from tests.helpers import DATA, needs_real_data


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
        ("name;distance_pc\na;1,5", "line 2"),
    ],
)
def test_a_bad_table_of_distances(result, tmp_path, text, cause):
    (tmp_path / "d.csv").write_text(text)
    with pytest.raises(HisaError, match=cause):
        hisadask.gas_properties(result.hisa.catalog(), distance=tmp_path / "d.csv")
