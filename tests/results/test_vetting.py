import shutil

import pytest
from astropy.table import Table

import hisadask
from hisadask import HisaError, HisaWarning
from hisadask.results.marks import Mark, read_marks, save_mark
from tests.helpers import invoke, run_here

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
NOTE = '=1+1, "odd" <b>'


@pytest.fixture
def marked(result, tmp_path):
    """A copy of the result whose three strongest features were marked in the explorer; and those rows."""
    copy = hisadask.open_result(shutil.copytree(result.encoding["source"], tmp_path / "small.zarr"))
    panel = copy.hisa.explore().vetting
    panel.note.value = NOTE
    for verdict in ("artefact", "doubtful", "good"):
        panel.pressed.value = f"{verdict} 1"
    rows = copy.hisa.catalog()
    rows.sort("integrated_absorption")
    return copy, rows[:3]


def test_marks_are_saved_at_once_survive_a_restart_and_reach_the_table(marked, tmp_path):
    (result, rows), path = marked, tmp_path / "small_vetting.csv"
    assert Table.read(path)["verdict"].filled("").tolist() == ["", "artefact", "doubtful", "good"]
    again = result.hisa.explore().vetting
    assert again.note.value == NOTE and "3 marked" in again.about.object

    invoke(
        "export", result.encoding["source"], "-o", tmp_path, "--only", "catalog", "--min-voxels", 300, "--vetting", path
    )
    table = Table.read(tmp_path / "small_catalog.csv")
    assert dict(table.iterrows("name", "vetting")) == {rows["name"][1]: "doubtful", rows["name"][2]: "good"}
    assert sum("doubtful by eye" in str(flags) for flags in table["flags"]) == 1
    assert "1 removed by eye" in (tmp_path / "small_catalog.tex").read_text()
    assert not (result.hisa.select(vetting=path).label == rows["label"][0]).any()


def test_marks_reach_clouds_and_the_features_of_a_new_run(marked, model_file, tmp_path):
    (result, rows), path = marked, tmp_path / "small_vetting.csv"
    assert rows["label"][0] not in result.hisa.clouds().hisa.select(vetting=path).hisa.catalog()["parent"]
    path.write_text(path.read_text().replace("HDSA 120", "HDSA 121"))  # as if every centre had moved
    vetted = run_here(model_file, tmp_path / "again", {"passes": 1}).hisa.select(vetting=path, min_voxels=300)
    assert sorted(vetted.hisa.catalog()["vetting"]) == ["doubtful", "good"]


def test_a_table_written_by_hand(result, tmp_path):
    name, path = result.hisa.catalog(300)["name"][0], tmp_path / "marks.csv"
    path.write_text(f"Name;Verdict\n{name[5:]};Artifact\nHDSA 001.00+0.00+00;good\n")
    with pytest.warns(HisaWarning, match="1 of 2 marks"):
        assert name not in result.hisa.select(vetting=path).hisa.catalog()["name"]
    path.write_text(f"name,verdict\n{name},bad\n")
    with pytest.raises(HisaError, match="line 2: the verdict 'bad'"):
        result.hisa.select(vetting=path)


def test_labels_may_be_a_list_or_a_file(result, tmp_path):
    rows = result.hisa.catalog(300)[:2]
    (tmp_path / "names.txt").write_text("\n".join(rows["name"]))
    rows.write(tmp_path / "rows.ecsv")
    for given in ("{},{}".format(*rows["label"]), str(tmp_path / "names.txt"), tmp_path / "rows.ecsv"):
        assert result.hisa.select(labels=[given]).hisa.catalog()["label"].tolist() == rows["label"].tolist()


def test_a_users_own_columns_are_copied_aside_before_a_mark_is_saved(tmp_path):
    path, text = tmp_path / "marks.csv", "name,verdict,checked_by\n# first night\na,good,AB\n"
    path.write_text(text)
    for name in "bc":
        save_mark(str(path), Mark(name, "artefact", glon=30.123456789))
    assert [mark.name for mark in read_marks(path)] == ["a", "b", "c"]
    assert [copy.read_text() for copy in tmp_path.glob("*.bak")] == [text]


def test_select_takes_the_headings_of_its_tables(result, tmp_path):
    rows, listed, marks = result.hisa.catalog(300)[:2], tmp_path / "list.csv", tmp_path / "marks.csv"
    Table({"name": ["x", "y"], "Nr": rows["label"]}).write(listed)
    table = Table({"HISA": rows["name"], "verdict": ["good", "good"], "Grade": ["artefact", "good"]})
    table.write(marks)
    columns = {"label": "Nr", "name": "HISA", "verdict": "Grade"}
    for vetting in (marks, table):
        chosen = result.hisa.select(labels=listed, vetting=vetting, columns=columns)
        assert chosen.hisa.catalog()["label"].tolist() == [rows["label"][1]]


@pytest.mark.parametrize(
    ("vetting", "columns", "cause"),
    [
        (None, {"verdict": "Grade"}, "no table is given"),
        ({"name": ["a"], "verdict": ["good"]}, {"verdict": "Grade"}, "no such column"),
        ({"name": ["a"], "Grade": ["good"]}, {"verdikt": "Grade"}, "no key of a column"),
    ],
)
def test_select_refuses_a_heading_that_nothing_takes(result, vetting, columns, cause):
    with pytest.raises(HisaError, match=cause):
        result.hisa.select(vetting=vetting, columns=columns)
