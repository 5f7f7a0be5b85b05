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

    refuses = False

    def submit(self, name):
        if self.refuses:
            raise HisaError("slurm refused the job: Socket timed out")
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


@pytest.mark.parametrize("all_jobs_end", [False, True])
def test_a_passing_refusal_does_not_cap_the_fleet(all_jobs_end):
    system = Pretended()
    few = system.after(1, mosaics=1)
    system.connected, system.refuses = set(system.jobs), True
    assert system.after(1, mosaics=36) == few < 12
    if all_jobs_end:
        system.connected = set()
    assert [system.after(20, mosaics=36) for _ in range(5)][-1] == (0 if all_jobs_end else few)
    system.refuses = False
    assert system.after(130, mosaics=36) == 12


def test_a_script_that_is_never_taken_stops_the_run_within_seconds():
    system = Pretended()
    system.refuses = True
    with pytest.raises(HisaError, match="refused the job"):
        for _ in range(10):
            system.after(1, mosaics=1)


@pytest.mark.parametrize(
    ("given", "asked"),
    [
        ({}, "--mem=8G"),
        ({"memory_per_cpu": True}, "--mem-per-cpu=1908M"),
        ({"directives": ["--mem-per-cpu=3G"]}, "--mem-per-cpu=3G"),
        ({"directives": ["--mem=0"]}, "--mem=0"),
    ],
)
def test_slurm_is_asked_for_memory_in_one_way(tmp_path, monkeypatch, given, asked):
    monkeypatch.setenv("PATH", str(tmp_path))
    (tmp_path / "sbatch").touch(0o755)
    script = BatchSystem(Definition(kind="slurm", workers=4, **given), None, "tcp://127.0.0.1:1").script("hisadask-1")
    assert [line for line in script.splitlines() if line.startswith("#SBATCH --mem")] == [f"#SBATCH {asked}"]


def test_job_scripts_ask_for_their_slots_and_quote_their_paths(tmp_path, monkeypatch):
    from distributed import Security

    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path))
    (tmp_path / "qsub").touch(0o755)
    keys = Security(tls_ca_file="/my keys/ca", tls_worker_cert="/my keys/cert", tls_worker_key="/my keys/key")
    definition = Definition(kind="sge", workers=8, log_directory="~/logs")
    script = BatchSystem(definition, keys, "tls://127.0.0.1:1").script("hisadask-1")
    assert "-pe smp 8" in script and "'/my keys/ca'" in script and f"{tmp_path}/logs" in script and "~" not in script
