import socket

import pytest

from hisadask.results.marks import read_marks
from tests.cluster.test_clusters import free_port, wait_for

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


def told(path):
    return [(mark.verdict, mark.note) for mark in read_marks(path)]


def test_two_explorers_keep_each_others_verdicts_and_notes(result, tmp_path):
    path = tmp_path / "marks.csv"
    first, second, third = (result.hisa.explore(vetting=path).vetting for _ in range(3))
    first.mark("artefact")
    second.note.value = "a stripe"
    assert told(path) == [("artefact", "a stripe")]
    assert "artefact" in second.about.object
    third.mark("doubtful")
    assert told(path) == [("doubtful", "a stripe")]


def test_a_late_click_does_not_mark_a_row_that_was_not_on_the_screen(result, tmp_path):
    panel = result.hisa.explore(vetting=tmp_path / "marks.csv").vetting
    label = panel.table.value
    for moment in (1000, 3000):
        panel.pressed.value = f"artefact {moment} {label}"
    assert told(tmp_path / "marks.csv") == [("artefact", "")]


def test_in_a_browser_a_double_click_marks_one_row_and_undo_takes_it_back(result, tmp_path, page):
    import panel

    path, port = tmp_path / "marks.csv", free_port()
    explorer = result.hisa.explore(vetting=path)
    origin = f"127.0.0.1:{port}"
    server = panel.serve(
        explorer.layout, port=port, address="127.0.0.1", websocket_origin=origin, show=False, threaded=True
    )
    try:
        wait_for(lambda: socket.socket().connect_ex(("127.0.0.1", port)) == 0)
        page.goto(f"http://{origin}")
        page.get_by_text("0 marked").wait_for()
        page.get_by_role("button", name="artefact").dblclick(delay=60)
        page.get_by_text("1 marked").wait_for()
        page.get_by_role("button", name="undo").click()
        page.get_by_text("0 marked").wait_for()
    finally:
        server.stop()
    assert told(path) == [("", "")]
    assert not page.errors
