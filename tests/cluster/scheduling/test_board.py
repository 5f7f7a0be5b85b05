import pytest

from hisadask.cluster import page
from hisadask.cluster.scheduling.board import MERGE_COST, Board, read_status
from hisadask.cluster.status_text import overview
from tests.helpers import invoke

MOSAICS, THREAD_SECONDS_EACH = 12, 200


def simulated_survey(threads_at, speed_of=lambda threads: threads):
    """The share that was done and the snapshot, for each second of a survey and its merge."""
    now, snapshots, shares = 0, [], []
    board = Board(None, "survey", [snapshots.append], clock=lambda: now)
    for mosaic in range(MOSAICS):
        board.add(str(mosaic), 1000)
    board.update_merge()
    done, whole = 0.0, MOSAICS * (1 + MERGE_COST)
    while done < whole:
        board.threads = threads_at(now)
        for mosaic in range(min(MOSAICS, int(done) + 1) if board.threads else 0):
            fraction = min(1.0, done - mosaic)
            board.update(str(mosaic), worked=True, fraction=fraction, state="running" if fraction < 1 else "finished")
        if done > MOSAICS:
            board.update_merge(state="running", tasks=100, done=int(100 * (done - MOSAICS) / (whole - MOSAICS)))
        board.publish()
        shares.append(done / whole)
        done += speed_of(board.threads) / THREAD_SECONDS_EACH
        now += 1
    return shares, snapshots


@pytest.mark.parametrize(
    ("threads_at", "speed_of"),
    [
        (lambda now: 4, float),
        (lambda now: 4 * (now > 900), float),
        (lambda now: 0 if now < 300 else 1 if now < 700 else 16, float),
        (lambda now: min(8, now // 20), float),
        (lambda now: 1 if now < 100 else 16, lambda threads: min(threads, 4)),
    ],
    ids=["steady", "queued", "most join late", "one by one", "more than can be used"],
)
def test_from_a_quarter_on_the_time_left_is_within_a_factor_of_one_and_a_half(threads_at, speed_of):
    shares, snapshots = simulated_survey(threads_at, speed_of)
    for second, (share, snapshot) in enumerate(zip(shares, snapshots, strict=True)):
        if share >= 0.25 and (truth := len(shares) - second) > 3:
            assert truth / 1.5 < snapshot["seconds_left"] < truth * 1.5


def test_the_clock_starts_at_the_first_task_and_the_first_rate_is_not_believed():
    _, snapshots = simulated_survey(lambda now: 4 * (now >= 900))
    assert snapshots[899]["seconds"] == 0
    assert snapshots[905]["seconds"] == 5
    assert "time left: unknown" in overview(snapshots[905])
    assert "merging" in overview(snapshots[-2])
    assert "The merge" in page.render(snapshots[-2:-1])


@pytest.fixture
def halfway(tmp_path):
    (tmp_path / ".hisadask").mkdir()
    snapshots = []
    board = Board(str(tmp_path), "survey", [snapshots.append])
    for stem, state in (("a", "finished"), ("b", "running")):
        board.add(stem, 10)
        board.update(stem, state=state)
    board.update_merge()
    return board, snapshots


def test_an_interrupted_run_has_nothing_running_and_says_what_was_saved(halfway, tmp_path):
    board, snapshots = halfway
    board.publish("interrupted", "the <disk> is full")
    assert [mosaic["state"] for mosaic in snapshots[0]["mosaics"]] == ["finished", "interrupted"]
    assert [mosaic["state"] for mosaic in read_status(tmp_path)["mosaics"]] == ["finished", "interrupted"]
    assert "the &lt;disk&gt; is full. Finished and saved: 1 of 2. They have not been merged." in page.render(snapshots)
    assert "Finished and saved: 1 of 2" in invoke("status", tmp_path)


def test_a_scheduler_that_outlives_a_killed_run_shows_it_as_interrupted(halfway):
    board, snapshots = halfway
    board.publish()
    assert 'data-state="running"' in page.render(snapshots)
    snapshots[0]["process"]["born"] = 0
    assert 'data-state="interrupted"' in page.render(snapshots)
