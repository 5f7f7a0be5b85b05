import pytest

from hisadask import HisaError
from hisadask.cluster.batch_jobs import BatchSystem
from hisadask.cluster.definition import Definition
from hisadask.cluster.fleet import Fleet

DEFINITION = Definition(kind="slurm", workers=2, min_jobs=1, max_jobs=12)


class Pretended:
    """A batch system, its workers and a clock."""

    def __init__(self):
        self.jobs, self.connected, self.ended, self.now = {}, set(), set(), 0.0
        self.fleet = Fleet(
            DEFINITION, self, lambda: [f"{name}-{n}" for name in self.connected for n in "01"], print, lambda: self.now
        )

    def submit(self, name):
        self.jobs[name] = name
        return name

    def cancel(self, job):
        del self.jobs[job]

    def has_ended(self, job):
        return job in self.ended

    def log_of(self, job):
        return f"{job}: python: not found"

    def after(self, seconds, mosaics):
        waiting = {"state": "waiting", "fraction": 0.0, "voxels": 285e6, "tasks": 0, "done": 0}
        self.now += seconds
        self.fleet({"state": "running", "mosaics": [waiting] * mosaics, "seconds_left": None, "threads": 0})
        return len(self.jobs)


def test_jobs_follow_the_work_that_remains():
    system = Pretended()
    assert system.after(1, mosaics=36) == 12
    system.connected = set(system.jobs)
    assert [system.after(70, mosaics=1) for _ in range(10)][-1] == 4
    system.fleet.close()
    assert not system.jobs


def test_an_expired_job_of_two_workers_is_replaced():
    system = Pretended()
    system.after(1, 36)
    system.connected = set(system.jobs)
    system.after(2, 36)
    system.connected.remove("hisadask-1")
    assert system.after(20, 36) == 12 and "hisadask-1" not in system.jobs and "hisadask-13" in system.jobs


def test_a_job_that_dies_before_it_connects_stops_the_run_with_its_log():
    system = Pretended()
    system.after(1, 1)
    system.ended = set(system.jobs)
    with pytest.raises(HisaError, match="python: not found"):
        system.after(10, 1)


def test_job_scripts_ask_for_their_slots_and_quote_their_paths(tmp_path, monkeypatch):
    from distributed import Security

    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path))
    (tmp_path / "qsub").touch(0o755)
    keys = Security(tls_ca_file="/my keys/ca", tls_worker_cert="/my keys/cert", tls_worker_key="/my keys/key")
    definition = Definition(kind="sge", workers=8, log_directory="~/logs")
    script = BatchSystem(definition, keys, "tls://127.0.0.1:1").script("hisadask-1")
    assert "-pe smp 8" in script and "'/my keys/ca'" in script and f"{tmp_path}/logs" in script and "~" not in script
