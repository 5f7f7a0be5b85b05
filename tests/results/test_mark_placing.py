import numpy as np
import pytest
from astropy.table import Table, vstack

from hisadask import HisaWarning
from hisadask.io.reading.grid import Grid
from hisadask.results import mark_placing
from hisadask.results.marks import Mark

pytestmark = pytest.mark.filterwarnings("ignore::hisadask.HisaWarning")


def marks_on(data, verdicts):
    """As the explorer saves them, by label."""
    label, depth, sky, marks = data.label.values, data.delta_t.values, Grid.of_dataset(data).sky, []
    for row in (row for row in data.hisa.catalog(1) if row["label"] in verdicts):
        k, y, x = np.unravel_index(np.where(label == row["label"], depth, 0).argmin(), label.shape)
        place = *map(float, sky.galactic(y, x)), float(data.velocity[k])
        marks.append(Mark(row["name"], verdicts[row["label"]], "", mark_placing.kind_of(data), *place, row["n_voxels"]))
    return Table(rows=marks, names=Mark._fields)


@pytest.fixture(scope="module")
def split(result):
    return result.hisa.clouds(min_delta=0.3, contrast=0, min_npix=5)


@pytest.fixture(scope="module")
def siblings(split):
    """The clouds of the feature that has most, largest first."""
    rows = split.hisa.catalog(1)
    rows = rows[rows["parent"] == np.bincount(rows["parent"]).argmax()]
    assert len(rows) >= 3
    return rows[np.argsort(-rows["n_voxels"])]


@pytest.fixture(scope="module")
def unsplit(result):
    return result.hisa.clouds(min_delta=1000)


def test_a_clouds_mark_never_takes_its_feature_away_after_a_finer_split(unsplit, split, siblings):
    rows = unsplit.hisa.catalog(1)
    (label,) = rows["label"][rows["parent"] == siblings["parent"][0]]
    marks = marks_on(unsplit, {label: "artefact"})
    marks["n_voxels"] = np.rint(0.9 * marks["n_voxels"])
    with pytest.warns(HisaWarning, match="now cut otherwise"):
        kept = split.hisa.select(vetting=marks).hisa.catalog(1)
    assert np.count_nonzero(kept["parent"] == siblings["parent"][0]) == len(siblings) - 1


@pytest.mark.parametrize("order", [1, -1])
def test_marks_that_disagree_on_one_row_leave_it_doubtful_in_any_order(result, unsplit, split, siblings, order):
    marks = marks_on(split, {siblings["label"][0]: "artefact", siblings["label"][-1]: "good"})[::order]
    for coarser in (unsplit, result):
        with pytest.warns(HisaWarning, match="disagree"):
            rows = coarser.hisa.select(vetting=marks, min_voxels=1).hisa.catalog()
        assert len(rows) == len(coarser.hisa.catalog(1))
        assert [verdict for verdict in rows["vetting"] if verdict] == ["doubtful"]
        assert "Marks disagree" in max(rows["vetting_note"], key=len)


def test_a_coarser_row_goes_only_if_nearly_all_of_it_was_marked(unsplit, split, siblings):
    is_minor = np.cumsum(siblings["n_voxels"][::-1])[::-1] < 0.7 * siblings["n_voxels"].sum()
    for chosen, removed in ((siblings[is_minor], 0), (siblings, 1)):
        marks = marks_on(split, dict.fromkeys(chosen["label"], "artefact"))
        kept = unsplit.hisa.select(vetting=marks, min_voxels=1).hisa.catalog()
        assert len(kept) == len(unsplit.hisa.catalog(1)) - removed


def test_marks_that_are_found_by_voxel_share_their_reads(split, monkeypatch):
    marks, reads, read_box = (
        marks_on(split, dict.fromkeys(split.hisa.catalog(1)["label"], "good")),
        [],
        mark_placing.read_box,
    )
    marks["name"] = [f"renamed {n}" for n in range(len(marks))]
    monkeypatch.setattr(mark_placing, "read_box", lambda *arguments: reads.append(1) or read_box(*arguments))
    assert set(split.hisa.select(vetting=marks, min_voxels=1).hisa.catalog()["vetting"]) == {"good"}
    assert len(reads) <= split.label.data.npartitions < len(marks)


def test_marks_of_two_splits_that_overlap_remove_no_unmarked_sibling(result, split, siblings):
    marks = marks_on(split, dict.fromkeys(siblings["label"][:2], "artefact"))
    marks["n_voxels"] = np.rint(np.array([0.74, 0.14]) * siblings["n_voxels"].sum())
    with pytest.warns(HisaWarning, match="now cut otherwise"):
        rows = result.hisa.select(vetting=marks, min_voxels=1).hisa.catalog()
    assert rows["vetting"][rows["label"] == siblings["parent"][0]].tolist() == ["doubtful"]


def test_the_pieces_of_a_rescued_cloud_do_not_go_with_its_feature(result, unsplit, split, siblings):
    rows, parent = unsplit.hisa.catalog(1), siblings["parent"][0]
    (cloud,) = rows["label"][rows["parent"] == parent]
    marks = vstack([marks_on(result, {parent: "artefact"}), marks_on(unsplit, {cloud: "good"})])
    with pytest.warns(HisaWarning, match="disagree"):
        kept = split.hisa.select(vetting=marks, min_voxels=1).hisa.catalog()
    assert np.count_nonzero(kept["parent"] == parent) == len(siblings)
