import subprocess
import sys
import tomllib

import pytest

import hisadask
from tests.helpers import command, invoke


def test_help_imports_nothing_heavy():
    script = (
        "import sys, hisadask.cli.main; print({'numpy', 'dask', 'astropy', 'numba', 'pydantic'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
    assert all(
        name in invoke("--help")
        for name in ("demo", "run", "survey", "inspect", "status", "config", "model", "evaluate", "export", "report")
    )


def test_every_public_name_resolves():
    assert all(getattr(hisadask, name) is not None for name in dir(hisadask))


def test_from_a_model_to_a_report(tmp_path):
    cube, out = tmp_path / "my sky.fits", tmp_path / "out"
    invoke("model", "-o", cube, "--size", 72, 72, 48, "--kind", "cgps", "--pucks", 40)
    (tmp_path / "c.toml").write_text(invoke("config", "--set", "spectral.noise_scale=0.8"))
    assert tomllib.loads((tmp_path / "c.toml").read_text())["spectral"]["noise_scale"] == 0.8
    assert all(
        part in invoke("inspect", cube)
        for part in ("7 x 7 pixels", "15 x 15 pixels", "Brighter than 70 K", "Disk", "Assumptions")
    )
    assert "new" in invoke("survey", tmp_path, "-o", out, "--dry-run") and not out.exists()
    done = command(
        "run",
        cube,
        "-o",
        out,
        "--workers",
        1,
        "--config",
        tmp_path / "c.toml",
        "--passes",
        2,
        "--velocity-range",
        -60,
        -25,
    )
    assert (
        done.returncode == 0
        and done.stderr == ""
        and "Dashboard: http://127.0.0.1:" in done.stdout
        and "in pass 2" in done.stdout
    )
    assert hisadask.open_result(out / "my sky.zarr").hisa.config.spectral.noise_scale == 0.8
    assert "finished" in invoke("status", out)
    assert "my sky_t_u.fits" in invoke("export", out / "my sky.zarr", "-o", out, "--distance-pc", 2000)
    assert invoke("report", out, "-o", out / "r.html").strip().endswith("r.html")


def test_evaluate_sweeps_a_parameter(tmp_path, client):
    options = ["--models", 1, "--size", 64, 64, 32, "--scheduler", client.scheduler.address]
    assert "spectral.gain=0.3" in invoke("evaluate", "-o", tmp_path, *options, "--sweep", "spectral.gain=0.2,0.3")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "no\x1b.fits", "-o", "x"], "no\\x1b.fits: no such file"),
        (["config", "--set", "pases=2"], "Did you mean passes"),
        (["status", "nowhere"], "no such folder"),
    ],
)
def test_errors_are_one_line_on_standard_error(tmp_path, arguments, message):
    done = command(*arguments, cwd=tmp_path)
    assert done.returncode == 1 and message in done.stderr and len(done.stderr.splitlines()) == 1 and done.stdout == ""


def test_debug_shows_the_traceback():
    assert "Traceback" in command("config", "--set", "pases=2", "--debug").stderr
