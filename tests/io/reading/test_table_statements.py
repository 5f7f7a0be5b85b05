"""What a table says of its units, frame and equinox, and what only seems to say so."""

import bz2

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from hisadask import HisaError, HisaWarning
from hisadask.io.reading.positions import read_positions
from hisadask.io.reading.user_tables import read_columns, telling
from hisadask.science.distances import BY_NAME, distances_on_sides

pytestmark = pytest.mark.filterwarnings("error::hisadask.HisaWarning")
LIST = "name,l,b,v\nA,30.1,0.1,40\n"
PLACE, SHIFTED = pytest.approx((30.1, 0.1, 40), abs=5e-3), pytest.approx((30.1, 0.1, 56.58), abs=5e-3)
J2000, B1950 = "18:45:54.1,-02:28:30", "18:43:17.6,-02:31:45"
VOTABLE = """<VOTABLE version="1.3"><RESOURCE><COOSYS ID="c" system="eq_FK4" equinox="B1950"/><TABLE>
<FIELD name="RA" unit="deg" datatype="double" {ref}/><FIELD name="Dec" unit="deg" datatype="double" {ref}/>
<FIELD name="Vel" unit="km/s" datatype="double" ucd="spect.dopplerVeloc;pos.heliocentric"/>
<DATA><TABLEDATA><TR><TD>280.8233</TD><TD>-2.5292</TD><TD>40</TD></TR></TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>"""
OF_1950 = {"RA": [280.8233], "DEC": [-2.5292], "VLSR": [40.0]}


@pytest.fixture
def file(tmp_path):
    def written(text):
        (tmp_path / "table.txt").write_text(text)
        return tmp_path / "table.txt"

    return written


def place(source):
    (row,) = read_positions(source)
    return tuple(row["glon", "glat", "velocity"])


@pytest.mark.parametrize(
    "comment",
    [
        "Cloud semi-axes a and b in arcmin",
        "Cloud semi-axes a, b in arcmin",
        "a and b in arcmin",
        "Offsets in l and b in arcmin were applied",
        "sample b in K band",
        "b in K",
        "l, b in deg; v in km s-1",
        "distances are heliocentric",
    ],
)
def test_prose_sets_no_unit(file, comment):
    assert place(file(f"# {comment}\n{LIST}")) == PLACE


@pytest.mark.parametrize(
    ("comment", "row"),
    [
        ("l and b in rad", "0.525344,0.001745,40"),
        ("Velocities in m/s", "30.1,0.1,40000"),
        ("l, b in deg, v in m s-1 (LSR)", "30.1,0.1,40000"),
        ("b in arcmin is the minor axis", "30.1,0.1,40"),
    ],
)
def test_a_comment_against_a_default_is_warned_of(file, comment, row):
    with pytest.warns(HisaWarning, match="a comment has"):
        assert place(file(f"# {comment}\nl,b,v\n{row}\n")) == PLACE


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# The original gave distance in pc; here distance in kpc\nname,distance\nA,5\n", "no unit"),
        ("# Galactocentric distance in kpc, heliocentric distance in pc\nname,distance\nA,5\n", "no unit"),
        ("# distance in pc, but here distance in kpc\nname,distance\nA,5\n", "and also in kpc"),
        ("name,Distance,D (pc)\nA,5.4,12\n", "'Distance' has no unit"),
        ("name,Dist [[pc]]\nA,3.5\n", "is in log"),
    ],
)
def test_a_distance_in_doubt_is_refused(file, text, cause):
    with pytest.raises(HisaError, match=cause):
        read_columns(file(text), BY_NAME)


@pytest.mark.parametrize("comment", ["velocity errors in km/s", "Distances and their errors in kpc", "2 dist [kpc]"])
def test_an_error_keeps_the_unit_of_its_distance(file, comment):
    table = read_columns(file(f"# {comment}\nname,dist (kpc),distance_error\nA,5.4,0.2\n"), BY_NAME)
    assert table["distance_error"][0] == pytest.approx(200)


def test_one_letter_beside_a_likelier_heading_is_warned_of(file):
    with pytest.warns(HisaWarning, match="and not 'Dsun"):
        read_columns(file("name,D (pc),Dsun (kpc)\nA,12,5.4\n"), BY_NAME)
    with pytest.warns(HisaWarning, match="and not 'RV'"):
        place(file("l,b,V,RV\n30.1,0.1,12,40\n"))


@pytest.mark.parametrize(
    "text",
    [
        "name\tl\tb\t\tv\tnotes\nA\t30.1\t0.1\t2\t40\t\n",
        "# name,l,b,v,radius (arcmin)\nA,30.1,0.1,40,2\n",
        "name l b v refs\nA 30.1 0.1 40 R19,W14\n",
        "name,l,b,v\n(1),(2),(3),(4)\nA,30.1,0.1,40\n",
        "# velocity frame: barycentric\nl,b,vlsr\n30.1,0.1,40\n",
        "# velocities are heliocentric\nl,b,vlsr\n30.1,0.1,40\n",
        "l,b,vlsr,velocity_frame\n30.1,0.1,40,BARYCENT\n",
        f"R.A. (J2000),Decl. (J2000),v\n{J2000},40\n",
        "RA,Dec,v\n18h45m54s.1,-02d28m30s.0,40\n",
        "RA (deg),Dec,v\n281:28:31,-02:28:30,40\n",
        "RAh,RAm,RAs,DEd,DEm,DEs,v\n18,45,54.1,-02,28,30,40\n",
        f"RA,Dec,L,B,v\n{J2000},250,12,40\n",
        f"RA,Dec,v\n(B1950),(B1950),(km/s)\n{B1950},40\n",
        f"RA,Dec,v\n(B1950),(B1950),\n{B1950},40\n",
        f"RA,Dec,Equinox,v\n{B1950},B1950,40\n",
        f"# J2000, precessed from B1950\nRA,Dec,v\n{J2000},40\n",
        f"# B1950\nRAJ2000,DEJ2000,v\n{J2000},40\n",
        "\\EQUINOX = 'B1950'\n|   ra    |  dec    | vlsr |\n  280.8233  -2.5292   40.0  \n",
    ],
)
def test_each_form_gives_the_same_place(file, text):
    assert place(file(text)) == PLACE


def test_tables_in_memory_give_the_same_place():
    converted = Table({"l": [30.1], "b": [0.1], "Vel": [40.0]})
    converted["Vel"].description = "converted from heliocentric to the local standard of rest"
    assert place(converted) == PLACE
    assert place(Table(OF_1950, meta={"EQUINOX": 1950.0, "SPECSYS": "BARYCENT"})) == PLACE
    assert place(Table(OF_1950, meta={"RADESYS": "FK4"})) == PLACE
    assert place(Table({"c": SkyCoord([280.8233], [-2.5292], unit="deg", frame="fk4"), "v": [40.0]})) == PLACE


def test_b1950_in_a_comment_is_taken_with_a_warning(file):
    with pytest.warns(HisaWarning, match="taken as B1950"):
        assert place(file(f"# Coordinates are B1950\nRA,Dec,v\n{B1950},40\n")) == PLACE


@pytest.mark.parametrize(
    "text",
    [
        f"# velocities are heliocentric\n{LIST}",
        "#Column\tVel\t(F6.2)\tHeliocentric radial velocity\nGLON\tGLAT\tVel\n30.1\t0.1\t40\n",
        "l,b,V,Vhel\n30.1,0.1,12.3,40\n",
        "l,b,v\ndeg,deg,km/s (helio)\n30.1,0.1,40\n",
        VOTABLE.format(ref='ref="c"'),
        VOTABLE.format(ref=""),
    ],
)
def test_heliocentric_velocities_are_moved(file, text):
    assert place(file(text)) == SHIFTED


def test_loose_prose_on_the_frame_moves_nothing(file):
    with pytest.warns(HisaWarning, match="taken as LSR"):
        assert place(file(f"# Smith lists heliocentric velocities too\n{LIST}")) == PLACE


def test_the_equinox_and_the_shift_are_told(file):
    told = []
    with telling(told.append):
        place(file(VOTABLE.format(ref="")))
    assert "equinox B1950; velocities in the BARYCENT frame, moved to the LSR by +16.6" in told[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("RA,Dec,v\n6:45:54 PM,-02:28:30,40\n", "is no angle"),
        ("RA,Dec,v\n18:45:54,02:28:30 S,40\n", "is no angle"),
        (f"RA (deg),Dec,v\n{J2000},40\n", "may be hours"),
        (f"RA,Dec,Equinox,v\n{J2000},1900,40\n", "is not J2000 or B1950"),
        (VOTABLE.format(ref='ref="c"').replace("B1950", "B1900"), "is not J2000 or B1950"),
        (f"RAJ2000,DEB1950,v\n{J2000},40\n", "differ in equinox"),
    ],
)
def test_a_position_in_doubt_is_refused(file, text, cause):
    with pytest.raises(HisaError, match=cause):
        place(file(text))


def test_a_named_column_beats_its_rivals(file):
    path = file("l,b,v,dv,sigma_v,R (arcmin),A (arcmin),C (arcmin)\n30,0,40,0.1,2,1,16,4\n")
    (row,) = read_positions(path, columns={"dispersion": "sigma_v", "major": "A", "minor": "C"})
    assert row["width"] == pytest.approx(4.71, abs=0.01)
    assert row["radius"] == 4


@pytest.mark.parametrize("named", [{"radius": "Rang[arcmin]"}, {"radius_arcmin": "Rang (deg)"}])
def test_a_given_unit_against_the_tables_is_refused(file, named):
    with pytest.raises(HisaError, match="which is meant"):
        read_positions(file("l,b,v,Rang (deg)\n30,0,40,0.1\n"), columns=named)


def test_a_short_row_among_whole_ones_is_warned_of(file):
    with pytest.warns(HisaWarning, match="line 3, have fewer cells"):
        read_positions(file("l,b,v,width\n30,0,40,2\n30,41,2\n30,0,42,2\n"))


def test_bzip2_is_read_at_any_level(tmp_path):
    (tmp_path / "list").write_bytes(bz2.compress(LIST.encode(), 1))
    assert place(tmp_path / "list") == PLACE


def test_no_position_is_no_forbidden_velocity():
    row = Table({"glon": [np.nan], "glat": [0.0], "velocity": [40.0]})
    assert distances_on_sides(row, np.array(["undecided"]), None)["distance_flag"][0] == "no position or velocity"


@pytest.mark.parametrize(
    "text",
    [
        "RA,Dec,v\n18.76503,-2.475,40\n",
        "RAJ2000,DEJ2000,v\n18.76503,-2.475,40\n99.99,0,40\n999,0,40\n",
        "RA (J2000);Dec;v\n18,76503;-2,4750;40\n",
        f"RA,Dec,v\n{J2000},40\n18.76503,-2.475,40\n",
    ],
)
def test_decimal_right_ascensions_that_may_be_hours_are_refused(file, text):
    with pytest.raises(HisaError, match="may be hours or degrees"):
        read_positions(file(text))


@pytest.mark.parametrize(
    "text",
    [
        "RA (h),Dec,v\n18.76503,-2.475,40\n",
        "RA_hours,Dec,v\n18.76503,-2.475,40\n",
        "# RA in hours\nRA,Dec,v\n18.76503,-2.475,40\n",
        "RAh,RAm,DEd,DEm,v\n18.76503,,-02,28.5,40\n",
    ],
)
def test_decimal_hours_are_read_if_they_are_stated(file, text):
    assert place(file(text)) == PLACE


@pytest.mark.parametrize(
    ("heading", "last_ra", "named"), [("RAdeg", 11, None), ("RA", 350, None), ("RA", 11, {"ra": "RA[deg]"})]
)
def test_small_right_ascensions_are_degrees_if_anything_shows_it(file, heading, last_ra, named):
    table = read_positions(file(f"{heading},Dec,v\n10,62,-40\n{last_ra},62,-40\n"), columns=named)
    assert table["glon"][0] == pytest.approx(SkyCoord(10, 62, unit="deg").galactic.l.deg)


@pytest.mark.parametrize(
    "columns",
    [
        "FWHM,DeltaV (km/s)\n30,0,40,12,3",
        "FWHM,DeltaV\n30,0,40,12,3",
        "Width,linewidth\n30,0,40,12,3",
        "FWHM,DeltaV\ndeg,deg,km/s,arcmin,km/s\n30,0,40,12,3",
        "FWHM,sigmav (km/s)\n30,0,40,12,1.274",
    ],
)
def test_a_bare_fwhm_yields_to_a_sure_line_width(file, columns):
    with pytest.warns(HisaWarning, match="may be a size on the sky"):
        assert read_positions(file(f"l,b,v,{columns}\n"))["width"][0] == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize(
    ("heading", "named"), [("FWHM (km/s),dv", None), ("FWHM,flux", None), ("FWHM,dv", {"width": "FWHM"})]
)
def test_a_fwhm_with_a_unit_or_no_rival_is_the_lines(file, heading, named):
    assert read_positions(file(f"l,b,v,{heading}\n30,0,40,3,0.1\n"), columns=named)["width"][0] == 3


def test_a_fwhm_that_a_comment_gives_in_arcmin_is_no_line_width(file):
    with pytest.warns(HisaWarning, match="cannot be turned into km/s"):
        assert read_positions(file("# FWHM in arcmin\nl,b,v,FWHM\n30,0,40,12\n"))["width"][0] == 2.5


@pytest.mark.parametrize("heading", ["v", "v (m/s)"])
@pytest.mark.parametrize("cell", ["-999", "999.9", "-999.00", "999.99", "-9999", "99999"])
def test_a_placeholder_is_no_velocity_however_many_rows_have_it(file, heading, cell):
    with pytest.warns(HisaWarning, match="line 3.*stands for no value"):
        table = read_positions(file(f"l,b,{heading}\n30,0,40\n30,0,{cell}\n31,0,{cell}\n"))
    assert np.isnan(table["velocity"]).tolist() == [False, True, True]


@pytest.mark.parametrize("cell", [-99, -99.9, 99.99])
def test_a_velocity_that_only_may_be_a_placeholder_is_kept_with_a_warning(file, cell):
    with pytest.warns(HisaWarning, match="may stand for no value"):
        assert place(file(f"l,b,v\n30,0,{cell}\n"))[2] == cell
