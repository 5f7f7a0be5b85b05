import re
import subprocess
import sys

import pytest
import yaml

from hisadask import HisaError
from hisadask.cluster.batch_jobs import batch_options
from hisadask.cluster.connect import connect
from hisadask.cluster.definition import Definition, read_definition
from hisadask.version import __version__
from tests.helpers import ROOT


@pytest.mark.parametrize("name", ["local", "slurm", "slurm-one-machine", "ssh", "hand-started"])
def test_shipped_cluster_files_are_valid_and_bind_loopback(name):
    assert read_definition(ROOT / "deploy" / f"{name}.toml").dashboard.startswith("127.0.0.1:")


@pytest.mark.parametrize(
    ("kind", "directive"),
    [("slurm", "#SBATCH -t 1-02:00:00"), ("pbs", "#PBS -l walltime=26:00:00"), ("sge", "#$ -l h_rt=26:00:00")],
)
def test_job_scripts_have_lifetimes_and_thread_limits(kind, directive):
    job = pytest.importorskip(f"dask_jobqueue.{kind}").__dict__[f"{kind.upper()}Job"]
    definition = Definition(
        kind=kind, workers=4, walltime="1-02:00:00", queue="long", account="hi", python="/my env/$(python)"
    )
    script = job("tcp://127.0.0.1:1", **batch_options(definition)).job_script()
    for part in (
        directive,
        "--lifetime 93300s",
        "--nworkers 4",
        "--nthreads 1",
        "export OMP_NUM_THREADS=1",
        "'/my env/$(python)' -m",
    ):
        assert part in script
    assert subprocess.run(["bash", "-n"], input=script, text=True).returncode == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('kind = "slurm"\nqueue = "a; touch b"', "one word"),
        ('kind = "slurm"\ndirectives = ["a\\nb"]', "one line"),
        ('kind = "ssh"\nhosts = ["-oProxyCommand=x"]', "one word"),
        ("wokers = 2", "Did you mean workers"),
        ('kind = "scheduler"', "needs an address"),
        ('memory = "2"', "size such as"),
        ('[tls]\ncert = "nowhere.pem"', "all of"),
    ],
)
def test_bad_cluster_files_are_refused(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(HisaError, match=message):
        read_definition(tmp_path / "c.toml")


def test_a_missing_batch_system_is_named(monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(HisaError, match="qsub is not on the PATH"), connect(Definition(kind="pbs")):
        pass


def test_the_kubernetes_manifest_shares_one_image_and_volume_and_loads_the_page():
    spec = yaml.safe_load((ROOT / "deploy/kubernetes.yaml").read_text())["spec"]
    (worker,), (scheduler,) = (spec[role]["spec"]["containers"] for role in ("worker", "scheduler"))
    assert worker["image"] == scheduler["image"] and worker["volumeMounts"] == scheduler["volumeMounts"]
    assert "hisadask.cluster.page" in scheduler["args"] and "127.0.0.1:8787" in scheduler["args"]
    for container in (worker, scheduler):
        usage = subprocess.run(
            [sys.executable, "-m", *container["args"][:2], "--help"], capture_output=True, text=True
        ).stdout
        assert all(flag in usage for flag in container["args"] if re.match("--", flag))


def test_every_deployed_file_names_the_image_of_this_version():
    for name in ("Dockerfile", "kubernetes.yaml"):
        assert set(re.findall(r"hisadask:(\S+)", (ROOT / "deploy" / name).read_text())) == {__version__}
