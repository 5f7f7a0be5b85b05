import numpy as np
import pytest
from astropy.table import Table

import hisadask
from hisadask import HisaWarning, Rotation
from hisadask.measurement.aperture import ApertureLine
from hisadask.science.places import OnAndOff
from hisadask.science.probing import _judged
from tests import cold_gas
from tests.cold_gas import Layer, X, Y, cube_of, disk
from tests.helpers import command, invoke, write_fits

INNER = {"CRVAL1": 30.0, "CRVAL3": 50.0}
PLACES = {
    "cloud": (30, 30, 50.0),
    "empty": (70, 30, 44.0),
    "source": (70, 72, 50.0),
    "faint": (30, 70, 68.5),
    "=away": (30, 900, 50.0),
    "beyond the band": (30, 30, 120.0),
}


@pytest.fixture(scope="module")
def probed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("probed")
    source = 60 * np.exp(-0.5 * (np.hypot(Y - 70, X - 72) / 7) ** 2)
    cube = cube_of(Layer(0.5 * disk(3, 30, 30))) - (source * 0.5 ** ((np.arange(48)[:, None, None] - 24) / 1.5) ** 2)
    cube[40:] *= 0.7
    continuum = write_fits(folder / "continuum.fits", np.float32(5 + source), CRVAL1=30.0)
    result = cold_gas.search(folder, np.float32(cube), cards=INNER, continuum=continuum)
    rows = [f"{name},{30 - 0.005 * (x - 50)},{0.005 * (y - 50)},{v}" for name, (y, x, v) in PLACES.items()]
    (folder / "list.csv").write_text("\n".join(["name,glon,glat,velocity", *rows]))
    with pytest.warns(HisaWarning, match="2 of 6 positions, such as =away, are not covered"):
        said = invoke("probe", result.encoding["source"], folder / "list.csv", "-o", folder)
    return result, folder, said


def test_each_place_gets_its_verdict_and_its_reason(probed):
    table = Table.read(probed[1] / "gas_probes.ecsv")
    assert table["name"].tolist() == list(PLACES) and table["covered"].tolist() == [True] * 4 + [False] * 2
    assert table["verdict"].tolist() == ["near", "far"] + ["undecided"] * 4
    assert (
        "continuum" in table["reason"][2] and "faint" in table["reason"][3] and "2 undecided: not covered" in probed[2]
    )
    assert table["depth"][0] == pytest.approx(-26, rel=0.15) and table["background"][0] == pytest.approx(112, abs=3)
    assert abs(table["depth"][1]) < 3 * table["depth_error"][1] < 6 and -10 < table["depth_limit"][1] < 0
    assert table["distance"][0] < 4000 and table["distance"][1] > 10_000 and np.isnan(table["distance"][2])
    assert (probed[1] / "gas_probes.pdf").read_bytes().startswith(b"%PDF")


def test_nothing_is_far_in_the_outer_galaxy(result):
    (row,) = hisadask.probe(result, {"glon": [120.85], "glat": [-0.08], "velocity": [-45.0]})
    assert row["verdict"] == "undecided" and "no near and far" in row["reason"] and row["distance"] > 0


def test_the_verdicts_choose_the_distances(probed, tmp_path):
    cloud, probes = (
        probed[0].hisa.select(region=(30.05, 30.15, -0.15, -0.05)),
        Table.read(probed[1] / "gas_probes.ecsv"),
    )
    rows = cold_gas.largest(cloud)
    sides = hisadask.kinematic_distances(rows, Rotation("reid-2019"))[0]
    assert hisadask.gas_properties(rows, distance=probes)["distance"][0] == sides["distance"]
    for verdict, expected in (("far", sides["distance_far"]), ("undecided", np.nan)):
        probes["verdict"][0] = verdict
        probes.write(tmp_path / "edited.ecsv", overwrite=True)
        gas = hisadask.gas_properties(rows, distance=tmp_path / "edited.ecsv")
        assert gas["distance"][0] == pytest.approx(expected, nan_ok=True)
    assert gas["distance_flag"][0] == "near or far is undecided"


def test_a_near_cloud_is_never_far_for_a_wide_circle_or_a_wrong_velocity(probed):
    places = {"glon": [30.1] * 4, "glat": [-0.1] * 4, "velocity": [50, 51.3, 51.7, 52], "radius_arcmin": [7, 3, 3, 3]}
    assert "far" not in hisadask.probe(probed[0], places)["verdict"]


def test_a_probes_table_keeps_its_curve_as_csv_and_a_users_own_distances_win(probed, tmp_path):
    rows = cold_gas.largest(probed[0].hisa.select(region=(30.05, 30.15, -0.15, -0.05)))
    probes = Table.read(probed[1] / "gas_probes.ecsv")
    probes.write(tmp_path / "probes.csv")
    distance = hisadask.gas_properties(rows, distance=tmp_path / "probes.csv")["distance"][0]
    assert distance == pytest.approx(probes["distance"][0], rel=0.01)
    (tmp_path / "own.csv").write_text(f"name,l,b,vlsr,distance_kpc,KDA\n{rows['name'][0]},30.1,-0.1,50,1.5,near\n")
    assert hisadask.gas_properties(rows, distance=tmp_path / "own.csv")["distance"][0] == 1500


def test_a_row_on_a_near_and_a_far_probe_gets_no_distance_unless_one_has_its_name(probed):
    rows = cold_gas.largest(probed[0].hisa.select(region=(30.05, 30.15, -0.15, -0.05)))
    probes = Table.read(probed[1] / "gas_probes.ecsv")[[0, 0]]
    probes["name"], probes["verdict"] = ["a", "b"], ["near", "far"]
    with pytest.warns(hisadask.HisaWarning, match="both a near and a far probe"):
        assert np.isnan(hisadask.gas_properties(rows, distance=probes)["distance"][0])
    probes["name"] = ["a", rows["name"][0]]
    assert hisadask.gas_properties(rows, distance=probes)["distance"][0] > 10_000
    probes["name"] = [rows["name"][0]] * 2
    with pytest.warns(hisadask.HisaWarning, match="both a near and a far probe"):
        assert np.isnan(hisadask.gas_properties(rows, distance=probes)["distance"][0])


def test_a_list_in_the_place_of_the_result_is_named(probed):
    with pytest.raises(hisadask.HisaError, match="the result comes first"):
        hisadask.probe(probed[1] / "gas_probes.ecsv", probed[0].encoding["source"])


def test_a_size_is_not_silently_passed_over(probed):
    with pytest.warns(hisadask.HisaWarning, match="'size_arcmin' is not read; if it is the radius"):
        hisadask.probe(probed[0], {"l": [30.1], "b": [-0.1], "v": [50.0], "size_arcmin": [8.0]}, progress=False)


def test_columns_are_named_and_told_and_a_row_with_no_velocity_is_undecided(probed, tmp_path):
    (tmp_path / "list.csv").write_text("Nr,l,b,Vco\n1,30.1,-0.1,50\n2,30.1,-0.1,\n")
    arguments = "probe", probed[0].encoding["source"], tmp_path / "list.csv", "-o", tmp_path
    done = command(*arguments, "--column", "velocity=Vco")
    assert "velocity from 'Vco' in km/s" in done.stderr
    assert "no column of names" in done.stderr
    assert Table.read(tmp_path / "gas_probes.ecsv")["verdict"].tolist() == ["near", "undecided"]


@pytest.mark.parametrize(("columns", "cause"), [({"speed": "v"}, "no key"), ({"velocity": "Vco"}, "headed 'Vco'")])
def test_a_wrong_key_or_heading_is_refused(probed, columns, cause):
    with pytest.raises(hisadask.HisaError, match=cause):
        hisadask.probe(probed[0], {"l": [30.1], "b": [-0.1], "v": [50.0]}, columns=columns)


def test_one_option_names_the_columns_of_distances_and_marks(probed, tmp_path):
    name = cold_gas.largest(probed[0])["name"][0]
    (tmp_path / "d.csv").write_text(f"name,Dnear\n{name},1.5\n")
    (tmp_path / "m.csv").write_text(f"name,Seen\n{name},good\n")
    tables = "--distance", tmp_path / "d.csv", "--vetting", tmp_path / "m.csv"
    columns = "--column", "distance_kpc=Dnear", "--column", "verdict=Seen"
    invoke("export", probed[0].encoding["source"], "-o", tmp_path, "--only", "catalog", *tables, *columns)
    table = Table.read(tmp_path / "gas_catalog.csv")
    assert tuple(table[table["name"] == name]["distance", "vetting"][0]) == (1500, "good")


@pytest.mark.parametrize(("letter", "side"), [("N", "distance"), ("F", "distance_far")])
def test_a_catalogues_letters_choose_the_side(probed, letter, side):
    rows = cold_gas.largest(probed[0])
    listed = Table({"name": rows["name"], "l": rows["glon"], "b": rows["glat"], "v": rows["velocity"], "KDA": [letter]})
    assert hisadask.gas_properties(rows, distance=listed)["distance"][0] == hisadask.kinematic_distances(rows)[side][0]


def test_a_dip_on_a_rough_sky_is_not_called_far():
    line = ApertureLine(6.0, 3.0, 6.0, 110.0, *[None] * (len(ApertureLine._fields) - 4))
    assert _judged(OnAndOff(line, np.zeros(0), 0.0, False, 0.0), is_inner=True, t_crit_k=70)["verdict"] == "undecided"


def test_longitudes_from_left_to_right_are_doubted(probed):
    with pytest.warns(HisaWarning, match="359.9 degrees wide"):
        probed[0].hisa.select(region=(30.15, 30.05, -1, 1))
