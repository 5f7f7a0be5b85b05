"""A stale, damaged or full cache costs a compile, and nothing else."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from hisadask.kernels import kernel_cache
from hisadask.kernels.jit import kernel
from tests.helpers import ROOT, command

KERNEL = """
from hisadask.kernels.jit import kernel
from hisadask.kernels.lanes import step

@kernel
def stepped(x):
    return step(x)

print(stepped(1), len(stepped.stats.cache_hits))
"""
SUBROUTINE = "from hisadask.kernels.jit import subroutine\n@subroutine\ndef step(x):\n    return x + {}\n"


def doubled(x):
    return 2 * x


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    return tmp_path


def comes_from_the_cache():
    compiled = kernel(doubled)
    assert compiled(4) == 8
    return bool(compiled.stats.cache_hits)


def test_an_upgrade_of_a_subroutine_in_another_file_takes_effect(tmp_path):
    package = tmp_path / "hisadask"
    (package / "kernels/lanes").mkdir(parents=True)
    for name in ("kernels/__init__.py", "kernels/jit.py", "kernels/kernel_cache.py", "errors.py", "note_kinds.py"):
        shutil.copy(ROOT / "hisadask" / name, package / name)
    (package / "__init__.py").touch()
    (package / "kernels/lanes/__init__.py").write_text("from hisadask.kernels.lanes.steps import step")
    (package / "search.py").write_text(KERNEL)

    def run_with(step):
        (package / "kernels/lanes/steps.py").write_text(SUBROUTINE.format(step))
        return subprocess.check_output([sys.executable, "-Bm", "hisadask.search"], cwd=tmp_path, text=True).split()

    assert [run_with(1), run_with(1), run_with(2)] == [["2", "0"], ["2", "1"], ["3", "0"]]


def test_the_kernels_of_every_folder_are_seen():
    folders = {path.relative_to(ROOT / "hisadask").parts[0] for path in kernel_cache.kernel_modules()}
    assert folders >= {"finders", "measurement", "io"}


@pytest.mark.parametrize("damage", [lambda raw: b"", lambda raw: bytes(len(raw)), lambda raw: raw[:900] + raw[901:]])
def test_a_damaged_file_is_replaced(cache, damage):
    assert not comes_from_the_cache()
    (path,) = cache.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    assert [comes_from_the_cache(), comes_from_the_cache()] == [False, True]


def test_a_full_disk_leaves_nothing_behind(cache, monkeypatch):
    def fill(path, _):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    assert not comes_from_the_cache() and not [path for path in cache.rglob("*") if path.is_file()]


def test_two_compilers_share_a_folder(cache, monkeypatch):
    assert not comes_from_the_cache()
    with monkeypatch.context() as patch:
        patch.setattr(kernel_cache.numba, "__version__", "0.1")
        assert not comes_from_the_cache()
    assert comes_from_the_cache()


def test_a_run_without_the_compiler_is_refused_before_it_writes(model_file, tmp_path):
    done = command("run", model_file, "-o", tmp_path / "out", env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert done.returncode == 1 and "error: NUMBA_DISABLE_JIT is set" in done.stderr and not (tmp_path / "out").exists()
