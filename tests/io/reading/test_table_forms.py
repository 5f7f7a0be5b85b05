"""Tables as catalogues, VizieR, spreadsheets and editors write them."""

import bz2
import gzip

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import votable
from astropy.table import Table

from hisadask import HisaError, HisaWarning
from hisadask.io.reading import table_files
from hisadask.io.reading.positions import read_positions
from hisadask.io.reading.user_tables import read_columns
from hisadask.results.vetting import read_marks
from hisadask.science.distances import BY_NAME

pytestmark = pytest.mark.filterwarnings("error::hisadask.HisaWarning")
NAN, RULE = np.nan, "-" * 80
TEXT_FORMS = "csv", "rdb", "ipac", "latex", "aastex", "fixed_width", "rst"
CLOUD = Table({"name": ["P"], "l": [41.25], "b": [-0.5], "v": [62.5]}, units={"l": "deg", "b": "deg", "v": "km/s"})


@pytest.fixture
def file(tmp_path):
    def written(content, name="table.txt"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return written


def place(path):
    return tuple(read_positions(path)["name", "glon", "glat", "velocity"][0])


def described(name, *columns):
    lines = [f"Byte-by-byte Description of file: {name}", RULE, " Bytes Format Units Label Explanations", RULE]
    return "\n".join([*lines, *columns, RULE, ""])


PLACE_COLUMNS = "  1 A1 --- Name Name", "  3-7 F5.2 deg GLON l", "  9-12 F4.1 deg GLAT b", "  14-17 F4.1 km/s Vlsr v"


@pytest.mark.parametrize(
    ("text", "distances", "errors"),
    [
        ("name  dist_pc  e_dist\nP     410      20\nQ              30\nR     520\n", [410, NAN, 520], [20, 30, NAN]),
        ("name   dist_pc  e_dist\nP 1        410      20\nQ 2                 30\n", [410, NAN], [20, 30]),
        ("name      dist (kpc)  e_dist (pc)\nHDSA 041  1.5         20\n", [1500], [20]),
        ("name dist_pc e_dist\nP 41 2\nQ 410 20 # checked\n", [41, 410], [2, 20]),
        ("name\t\tdist_pc\te_dist\nlong-name\t410\t20\nQ\t\t520\t30\n", [410, 520], [20, 30]),
        ("name\t\tdist_pc\te_dist\nlong-name\t410\t20\nQ\t\t\t30\n", [410, NAN], [20, 30]),
        ("name\tdist_pc\te_dist\nP\t\t20\nQ\t520\n", [NAN, 520], [20, NAN]),
        ("name dist_kpc e_dist\n# - kpc pc\nP 1.5 20\n", [1500], [20]),
        ("name dist e_dist\n# kpc pc\nP 1.5 20\n", [1500], [20]),
        ("# name dist e_dist\n# [-] [kpc] [pc]\nP 1.5 20\n", [1500], [20]),
        ("name,dist,e_dist\n#,kpc,pc\nP,1.5,20\n", [1500], [20]),
        ("# units: - kpc pc\nname,dist,e_dist\nP,1.5,20\n", [1500], [20]),
        ("# dist in kpc, e_dist in pc\nname,dist,e_dist\nP,1.5,20\n", [1500], [20]),
        ("name dist e_dist\n     kpc    pc  \n---- ---- ------\n   P  1.5     20\n", [1500], [20]),
        ("name;dist_pc;e_dist\nP;1.410,5;20,5\nQ;2.520;1.030\n", [1410.5, 2520], [20.5, 1030]),
        ("name dist_pc e_dist\n---- ------- ------\n P 1     410\n", [410], [NAN]),
        ('name dist_pc e_dist\n"P 1" 410 ""\n', [410], [NAN]),
        ("name dist_pc e_dist\nHDSA 041.25-0.50+62 410 20\n", [410], [20]),
        ("# name dist_pc e_dist\nP,410,20\n", [410], [20]),
        ("name dist_pc e_dist\n# from K Jones\nP 410 20\n", [410], [20]),
        ("name dist_kpc e_dist\n# errors in pc\nP 1.5 20\n", [1500], [20]),
        ("name;dist_kpc;e_dist\nP;1,410;0,02\n", [1410], [20]),
        ("name dist_kpc e_dist\nP 1,5 0,02\nQ 2,5 0,03\n", [1500, 2500], [20, 30]),
        ("name;dist_pc;e_dist\nP;1 410;20\nQ;2'520;30\n", [1410, 2520], [20, 30]),
        ('# a 5" beam, "sharp\nname,dist_pc,e_dist\n"#1",410,20\n"Q" b,520,30\n', [410, 520], [20, 30]),
        ("\\begin{tabular}{lr}\nName & $d$ (kpc) \\\\\nP & $1.5 \\pm 0.02$ \\\\\n\\end{tabular}", [1500], [20]),
    ],
)
def test_each_number_lands_in_its_own_column_and_unit(file, text, distances, errors):
    table = read_columns(file(text), BY_NAME)
    np.testing.assert_allclose(table["distance"], distances)
    np.testing.assert_allclose(table["distance_error"], errors)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name;dist_pc\nP;2.300\nQ;640\n", "line 2: '2.300' is ambiguous"),
        ("name\tdist_pc\nP\t2,300\n", "line 2: '2,300' is ambiguous"),
        ("name,dist_pc\nP,2.300\nQ,640\n", "line 2: '2.300' is ambiguous"),
        ("name,dist_kpc,e_dist\nP,1,5,0,2\nQ,2,5\nR,3,1\n", "line 2 has more cells"),
        ("name dist_pc e_dist\nlong-name 20\n", "line 2 has fewer cells"),
        ("name,dist_pc\n,kpc\nP,2\n", "which is meant"),
        ('name,dist_pc,note\nP,410,"deep\nQ,520,\n', "line 2: a quotation mark is left open"),
        ('name,dist_pc,note\nP,410,"deep\nQ,520,"wide"\n', "line 2: a quotation mark is left open"),
        ('name,dist_pc,note\nP,410,"deep\nQ,520,5"\n', "line 2: a quotation mark is left open"),
    ],
)
def test_what_is_ambiguous_is_refused(file, text, cause):
    with pytest.raises(HisaError, match=cause):
        read_columns(file(text), BY_NAME)


def test_an_open_quotation_mark_swallows_no_marks(file):
    with pytest.raises(HisaError, match="line 2: a quotation mark is left open"):
        read_marks(file('name,verdict,note\nP,good,"deep\nQ,artefact,\n'))


@pytest.mark.parametrize("note", ["pc", "\\begin{tabular}", "Byte-by-byte Description of file: x"])
def test_a_note_is_only_text(file, note):
    assert [mark[:3] for mark in read_marks(file(f"name,verdict,note\nK,good,{note}\n"))] == [("K", "good", note)]


def test_a_printed_table_keeps_its_units(file):
    assert place(file("\n".join(CLOUD.pformat()).replace("km / s", " m / s"))) == ("P", 41.25, -0.5, 0.0625)


def test_western_code_pages_are_read(file):
    (mark,) = read_marks(file("name;verdict;note\r\nP;good;großer Fleck\r\n".encode("cp1252")))
    assert mark.note == "großer Fleck"


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
@pytest.mark.parametrize("form", ["fits", "votable", *(f"ascii.{form}" for form in TEXT_FORMS)])
def test_what_astropy_writes_is_read(file, tmp_path, form, pack):
    CLOUD.write(tmp_path / "plain", format=form)
    assert place(file(pack((tmp_path / "plain").read_bytes()))) == ("P", 41.25, -0.5, 62.5)


def test_a_votable_is_read_by_its_names(tmp_path):
    document = votable.from_table(CLOUD)
    for number, field in enumerate(document.get_first_table().fields):
        field.ID = f"c{number}"
    document.to_xml(str(tmp_path / "a.xml"))
    assert place(tmp_path / "a.xml") == ("P", 41.25, -0.5, 62.5)


def test_dashes_in_an_mrt_are_blanks(file):
    text = described("t", *PLACE_COLUMNS, "  19-21 F3.1 km/s FWHM w") + "P 41.25 -0.5 62.5 ---\nQ 41.25 -0.5 62.5 4.5\n"
    assert read_positions(file(text))["width"].tolist() == [2.5, 4.5]


def test_a_data_file_is_read_by_its_readme(file):
    readme = file(f"Clouds\n{described('clouds.dat', *PLACE_COLUMNS)}\n{'=' * 80}\n(End)\n", "ReadMe")
    data = file("P 41.25 -0.5 62.5\n", "clouds.dat")
    assert place(data) == place(readme) == ("P", 41.25, -0.5, 62.5)


def test_viziers_text_has_its_headings_between_rules(file):
    rule = "---- ----- ----- ------\n"
    text = f"#RESOURCE\n{rule}     GLON  GLAT  Vlsr\nName (deg) (deg) (km/s)\n{rule}P    41.25  -0.5   62.5\n"
    assert place(file(text)) == ("P", 41.25, -0.5, 62.5)


def test_viziers_own_columns_yield_to_the_catalogues(file):
    text = "_r\t_Glon\t_Glat\tGLON\tVlsr\narcmin\tdeg\tdeg\tdeg\tkm/s\n17\t41.2\t-0.5\t41.25\t62\n"
    (row,) = read_positions(file(text))
    assert tuple(row["glon", "glat", "radius"]) == (41.25, -0.5, 3)


@pytest.mark.parametrize(
    ("text", "width"),
    [
        ("GRSMC,GLON,GLAT,Vlsr,DeltaV,a,b\nP,41.25,-0.5,62.5,4.5,1,2\n", 4.5),
        ("Cloud,l,b,L,vcent,sigmav\nP,41.25,-0.5,900,62.5,2\n", 4.7096),
        ("cloud_name,lon_deg,lat_deg,vlsr_kms,sigv_kms\nP,41.25,-0.5,62.5,2\n", 4.7096),
    ],
)
def test_the_headings_of_cloud_catalogues(file, text, width):
    assert place(file(text)) == ("P", 41.25, -0.5, 62.5)
    assert read_positions(file(text))["width"][0] == pytest.approx(width, abs=1e-3)


@pytest.mark.parametrize(
    ("text", "frame"),
    [
        ("ra,dec,v\n281.25,-0.5,1\n", "icrs"),
        ("RAJ2000;DEJ2000;v\n18 45 00,0;-00 30 00;1\n", "icrs"),
        ("RA (h),Dec,v\n18.75,-0d30m,1\n", "icrs"),
        ("RAh,RAm,RAs,DE-,DEd,DEm,DEs,v\n18,45,0,-,0,30,0,1\n", "icrs"),
        ("RA (B1950),Dec (B1950),v\n18:45:00,-00:30:00,1\n", "fk4"),
    ],
)
def test_equatorial_positions_become_galactic(file, text, frame):
    truth = SkyCoord(281.25, -0.5, unit="deg", frame=frame).galactic
    assert place(file(text))[1:3] == pytest.approx((truth.l.deg, truth.b.deg), abs=1e-6)


def test_heliocentric_velocities_are_brought_to_the_lsr(file):
    assert place(file("l,b,Vhel\n90,0,10\n"))[3] == pytest.approx(25.32)


def test_an_ellipse_gives_the_mean_radius(file):
    (row,) = read_positions(file("l,b,v,major_arcmin,minor_arcmin,angle_deg\n41,0,62,16,4,30\n"))
    assert tuple(row["radius", "major", "minor", "angle"]) == (4, 16, 4, 30)


def test_any_column_can_be_named_with_its_unit(file):
    named = {"velocity": "Vco", "radius": "Extent [deg]"}
    (row,) = read_positions(file("l,b,v,Vco,Extent\n41,0,1,62,0.1\n"), columns=named)
    assert tuple(row["velocity", "radius"]) == pytest.approx((62, 6))


@pytest.mark.parametrize(
    ("row", "words", "velocities"),
    [
        ("Q,41,0,", "line 3: the velocity is missing", [62, NAN, 64]),
        ("Q,41,0,~63", "line 3", [62, NAN, 64]),
        ("Q,41,0,-9999", "line 3: the velocity is -9999", [62, NAN, 64]),
        ("Q,41,0,63,5", "line 3 has more cells", [62, 64]),
        ("#7,41,0,63", "1 rows that begin with #", [62, 64]),
    ],
)
def test_a_bad_row_costs_only_itself(file, row, words, velocities):
    with pytest.warns(HisaWarning, match=words):
        table = read_positions(file(f"name,l,b,v\nP,41,0.5,62\n{row}\nR,41,0,64\n"))
    np.testing.assert_array_equal(table["velocity"], velocities)


@pytest.mark.parametrize("heading", ["R (pc)", "radius"])
def test_an_optional_column_that_cannot_be_used_is_left_out(file, heading):
    with pytest.warns(HisaWarning, match="the radius is not read"):
        assert read_positions(file(f"l,b,v,{heading}\n41,0,62,9\n"))["radius"][0] == 3


@pytest.mark.parametrize(("limit", "cause"), [("MOST_BYTES", "MB"), ("MOST_ROWS", "rows"), ("LONGEST_LINE", "char")])
def test_a_table_past_a_limit_is_refused(file, monkeypatch, limit, cause):
    monkeypatch.setattr(table_files, limit, 200)
    with pytest.raises(HisaError, match=f"table.txt: .* at most .*{cause}"):
        read_positions(file(gzip.compress(b"l,b,v" + b"," * 300 + b"\n41,0,62" * 300)))
