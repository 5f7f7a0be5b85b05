import csv
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from hisadask import HisaError, HisaWarning
from hisadask.cli.table_options import named_files
from hisadask.results.marks import Mark, read_marks, save_mark, undo

RELEASED = "name,verdict,note,kind,glon,glat,velocity,n_voxels\r\na,good,'=x,cloud,1,2,3,4\r\n"


def told(path):
    return {mark.name: (mark.verdict, mark.note) for mark in read_marks(path)}


def rewrite(path, change, **dialect):
    """As a spreadsheet would."""
    rows = change(list(csv.reader(path.read_text().splitlines())))
    with open(path, "w", newline="", encoding="utf-8-sig") as file:
        csv.writer(file, **dialect).writerows(rows)


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, get_context("spawn"))])
def test_two_writers_at_once_keep_every_mark(tmp_path, pool):
    path, marks = str(tmp_path / "marks.csv"), [Mark(f"cloud {n}", "good") for n in range(200)]
    with pool(2) as writers:
        list(writers.map(save_mark, [path] * 200, marks))
    assert told(path).keys() == {mark.name for mark in marks}


def test_the_file_is_only_added_to_and_a_change_is_undone(tmp_path):
    path = tmp_path / "marks.csv"
    first = save_mark(str(path), Mark("a", "good"))
    before = path.read_bytes()
    second = save_mark(str(path), Mark("a", "artefact"))
    save_mark(str(path), Mark("a", "", "by a colleague"), only=["note"])
    assert told(path) == {"a": ("artefact", "by a colleague")}
    undo(str(path), second)
    assert told(path) == {"a": ("good", "by a colleague")}
    undo(str(path), first)
    assert told(path) == {"a": ("", "by a colleague")}
    assert path.read_bytes().startswith(before)


def test_a_link_stays_a_link_and_a_released_file_is_kept_when_it_gains_its_columns(tmp_path):
    link, shared = tmp_path / "link.csv", tmp_path / "shared.csv"
    shared.write_bytes(RELEASED.encode())
    shared.chmod(0o664)
    link.symlink_to(shared)
    save_mark(str(link), Mark("a", "artefact", kind="cloud"), only=["verdict"])
    assert link.is_symlink()
    assert shared.stat().st_mode & 0o777 == 0o664
    assert told(shared) == {"a": ("artefact", "=x")}
    assert (tmp_path / "shared.csv.1.bak").read_bytes() == RELEASED.encode()


@given(name=st.text(min_size=1).map(lambda text: text + "x"), note=st.text())
@example(name="a\nb", note="see <VOTABLE and Byte-by-byte Description")
@example(name="#1", note="'=1\r\n# \"a;b;c\t ")
@example(name="total", note="'")
def test_any_text_is_read_back_exactly(tmp_path_factory, name, note):
    path = str(tmp_path_factory.mktemp("marks") / "marks.csv")
    save_mark(path, Mark(name, "good", note))
    save_mark(path, Mark("other", "doubtful", note))
    assert told(path) == {name: ("good", note), "other": ("doubtful", note)}


def test_a_spreadsheet_may_sort_the_rows_add_a_column_and_add_a_row(tmp_path):
    path = tmp_path / "marks.csv"
    for name, verdict in (("a", "good"), ("a", "artefact"), ("b", "good")):
        save_mark(str(path), Mark(name, verdict, kind="cloud"))
    rewrite(
        path,
        lambda rows: [
            ["by", *rows[0]],
            *(["AB", *row] for row in rows[:0:-1]),
            ["", "b", "Doubtful"],
            ["", "Total", *[""] * 7, "6", "6"],
        ],
        delimiter=";",
    )
    edited = path.read_bytes()
    save_mark(str(path), Mark("c", "good"))
    assert told(path) == {"a": ("artefact", ""), "b": ("doubtful", ""), "c": ("good", "")}
    assert len(read_marks(path)) == 3
    assert path.read_bytes().startswith(edited)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ('b,good,"open', "line 3.*quotation mark"),
        ("b,good,,clod,,,,,2,2", "the kind 'clod'"),
        ("b,good,,cloud,1,2,3,1.234,2,2", "no number of voxels"),
        ("b,good,,,,,,,2,3", "format 3 is newer"),
        ("a,artefact,,,,,,,1,2", "same name and entry"),
    ],
)
def test_a_file_that_cannot_be_understood_is_named_and_left_alone(tmp_path, row, message):
    path = tmp_path / "marks.csv"
    save_mark(str(path), Mark("a", "good"))
    path.write_bytes(text := path.read_bytes() + row.encode())
    with pytest.raises(HisaError, match=message):
        save_mark(str(path), Mark("c", "good"))
    assert path.read_bytes() == text


def test_a_column_that_the_user_names_is_read_in_place_of_ours(tmp_path):
    path = tmp_path / "marks.csv"
    save_mark(str(path), Mark("a", "good"))
    rewrite(path, lambda rows: [[*rows[0], "second"], [*rows[1], "artefact"]])
    assert told(named_files(["verdict=second"], str(path), [], None).vetting) == {"a": ("artefact", "")}


@pytest.fixture
def twice_marked(tmp_path):
    """A file, its heading, and the rows of one feature that was marked good and then an artefact."""
    path = tmp_path / "marks.csv"
    for verdict in ("good", "artefact"):
        save_mark(str(path), Mark("A", verdict, "5°", "feature", 1.0, 2.0, 3.0, 40))
    heading, *rows = path.read_text("utf-8").splitlines()
    return path, heading, rows


def test_a_sorted_file_in_another_encoding_keeps_its_latest_verdicts_when_it_is_added_to(twice_marked):
    path, heading, rows = twice_marked
    path.write_text("\n".join([heading, *rows[::-1]]), "cp1252")
    save_mark(str(path), Mark("C", "good", "", "feature"))
    assert {mark.name: mark.verdict for mark in read_marks(path)} == {"A": "artefact", "C": "good"}


@pytest.mark.parametrize("entry", ["", "3"])
def test_a_row_that_is_added_by_hand_counts_with_or_without_an_entry(twice_marked, entry):
    path, heading, rows = twice_marked
    path.write_text("\n".join([heading, *rows, f"A,doubtful,,,,,,,{entry},"]), "utf-8")
    assert [(mark.verdict, mark.note, mark.kind) for mark in read_marks(path)] == [("doubtful", "5°", "feature")]


def test_a_heading_that_was_sorted_below_the_marks_is_refused(twice_marked):
    path, heading, rows = twice_marked
    path.write_text("\n".join(sorted([heading, *rows])), "utf-8")
    with pytest.raises(HisaError, match="above the heading"):
        read_marks(path)


@pytest.mark.parametrize("heading", ["name,verdict,note", RELEASED.splitlines()[0]])
def test_an_unknown_verdict_costs_no_other_mark_and_is_not_lost(tmp_path, heading):
    path = tmp_path / "marks.csv"
    path.write_text(f"{heading}\na,artefact,\nb,Maybe?,faint\n")
    save_mark(str(path), Mark("a", "", "a stripe"), only=["note"])
    with pytest.warns(HisaWarning, match=r"line \d: the verdict 'Maybe\?'"):
        assert told(path) == {"a": ("artefact", "a stripe"), "b": ("doubtful", "Marked 'Maybe?'. faint")}


@pytest.mark.filterwarnings("error::hisadask.HisaWarning")
def test_an_unknown_verdict_can_be_replaced_by_a_new_mark(tmp_path):
    path = tmp_path / "marks.csv"
    path.write_text("name,verdict\na,godo\n")
    save_mark(str(path), Mark("a", "good"))
    assert told(path) == {"a": ("good", "")}


def test_a_column_of_mostly_unknown_verdicts_is_refused(tmp_path):
    path = tmp_path / "marks.csv"
    path.write_text("name,verdict\na,near\nb,far\nc,doubtful\n")
    with pytest.raises(HisaError, match="line 2: the verdict 'near'"):
        read_marks(path)
