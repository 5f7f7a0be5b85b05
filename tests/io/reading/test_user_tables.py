import numpy as np
import pytest
from astropy.table import Table

from hisadask import HisaError, HisaWarning
from hisadask.io.reading.positions import read_positions
from hisadask.io.reading.user_tables import read_columns
from hisadask.science.distances import BY_NAME
from hisadask.validation.skies.profiles import read_profiles
from tests.helpers import DATA, needs_real_data

SPECTRUM = [(velocity, 95 * np.exp(-0.5 * (velocity / 7) ** 2)) for velocity in np.arange(-30, 30, 1.5)]


def written(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "table.csv").write_bytes(text.encode(encoding))
    return path


def distances(path):
    table = read_columns(path, BY_NAME)
    return list(table.iterrows("name", "distance", "distance_error"))


@pytest.mark.parametrize(
    "text",
    [
        "name,distance_pc,distance_error_pc\na b,1250.5,120.5\n",
        "Name;Distance (kpc);Error [pc]\r\na b;1.2505;120.5\r\n;;\r\n",
        "My clouds\n\ndistance_error\tname\tdistance in kpc\n0.1205\ta b\t1.2505\n",
        '# name dist_pc e_dist\n"a b"  1250.5  120.5\n',
        "ID|Dist|e_Dist\n|kpc|pc\n--|--|--\na b|1.2505|120.5\n",
        'sep=;\nname;distance_pc;distance_error;note\na b;1250.5;120.5;"two;\nlines"\n',
    ],
)
def test_columns_are_found_by_name_and_unit(tmp_path, text):
    assert distances(written(tmp_path, text, "utf-16")) == [("a b", pytest.approx(1250.5), pytest.approx(120.5))]


@pytest.mark.parametrize("form", ["ascii.ecsv", "fits", "votable", "ascii.mrt"])
def test_each_column_has_its_own_unit_in_every_form(tmp_path, form):
    columns = {"name": ["a"], "distance": [1.2505], "distance_error": [120.5]}
    Table(columns, units={"distance": "kpc", "distance_error": "pc"}).write(tmp_path / "table", format=form)
    assert distances(tmp_path / "table") == [("a", pytest.approx(1250.5), pytest.approx(120.5))]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,distance\na,1\n", "'distance' has no unit"),
        ("name,distance (K)\na,1\n", "cannot be turned into pc"),
        ("name,distance_pc,distance_kpc\na,1,2\n", "say the same"),
        ('name,distance_pc\na,"1,250"\n', "line 2: '1,250' is ambiguous"),
        ("name,distance_pc\na,1,5\n", "line 2 has more cells"),
        ("PK\x03\x04", "save the table as CSV"),
    ],
)
def test_what_cannot_be_used_is_named(tmp_path, text, cause):
    with pytest.raises(HisaError, match=cause):
        distances(written(tmp_path, text))


def test_a_column_that_looks_wanted_is_named(tmp_path):
    with pytest.warns(HisaWarning, match="'err_d' is not read"):
        read_columns(written(tmp_path, "name,distance_pc,err_d\na,1,2\n"), BY_NAME)


def test_positions_in_another_unit_are_converted_or_refused(tmp_path):
    (row,) = read_positions(written(tmp_path, "name,l,b,v_lsr_m_s,radius_deg\na,\N{MINUS SIGN}10,1,-4500,0.1\n"))
    assert (row["glon"], row["velocity"], row["radius"], row["width"]) == pytest.approx((350, -4.5, 6, 2.5))
    with pytest.raises(HisaError, match="line 2: the velocity is -45000"):
        read_positions(written(tmp_path, "name,l,b,v\na,10,1,-45000\n"))


@needs_real_data
def test_a_published_list_of_clouds_is_read():
    clouds = read_positions(DATA / "grs_cloud_distances.mrt")
    assert len(clouds) == 752 and (clouds["name"][0], clouds["width"][0]) == ("GRSMC G053.59+00.04", 1.99)


@pytest.mark.filterwarnings("ignore::hisadask.HisaWarning")
@pytest.mark.parametrize(
    ("heading", "form", "last"),
    [
        ("source,velocity_m_s,t_b_k", "a,{milli},{t}", ""),
        ("source,velocity_kms,exp_minus_tau,t_b_k", "a,{v},0.5,{t}", ""),
        ("source,velocity_kms,t_b_k", "a,{v},{t}", "Total,-30,1111"),
        ("source,velocity_kms,t_b_k", "a,{v},{t}", "a,,0.01"),
        ("star,vhel,intensity", "a,{v},{t}", ""),
    ],
)
def test_profiles_are_read_by_their_headings(tmp_path, heading, form, last):
    rows = [form.format(v=velocity, milli=1000 * velocity, t=brightness) for velocity, brightness in SPECTRUM]
    profiles = read_profiles(str(written(tmp_path, "\n".join([heading, *rows, last]))), np.random.default_rng(0))
    np.testing.assert_allclose(np.column_stack([profiles.velocity_kms, *profiles.spectra]), SPECTRUM)
