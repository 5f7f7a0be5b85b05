import contextlib
import subprocess
import sys
import time

import psutil

from tests.helpers import COMMAND, ROOT

SAMPLES_THEN_RUNS = """
import gc, sys
from numba.core.dispatcher import Dispatcher
from hisadask.pipeline.startup.kernel_samples import SAMPLE_CALLS
from tests.helpers import run_here

def compiled():
    kernels = [each for each in gc.get_objects() if isinstance(each, Dispatcher) and each.stats.cache_path]
    return {(each.__name__, len(each.signatures)) for each in kernels if each.signatures}

for call in SAMPLE_CALLS.values():
    call()
before = compiled()
for method in ("paper", "deep"):
    run_here(sys.argv[1], method, {"method": method})
print(len(before), *sorted(compiled() - before))
"""


def test_the_sample_calls_compile_all_that_a_small_run_needs(model_file, tmp_path):
    script = f"import sys; sys.path.insert(0, {str(ROOT)!r})" + SAMPLES_THEN_RUNS
    count, *missed = subprocess.check_output(
        [sys.executable, "-c", script, model_file], cwd=tmp_path, text=True
    ).split()
    assert int(count) > 25 and not missed


def test_a_refused_run_leaves_no_helper_behind(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "empty"))
    arguments = ["run", "nothing.fits", "-o", "out", "--workers", "2"]
    with psutil.Popen([*COMMAND, *arguments], cwd=tmp_path, stderr=subprocess.PIPE, text=True) as run:
        helpers = set()
        while run.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                helpers |= set(run.children())
            time.sleep(0.05)
        assert "no such file" in run.stderr.read()
    _, alive = psutil.wait_procs(helpers, timeout=1)
    assert helpers and all(each.status() == psutil.STATUS_ZOMBIE for each in alive)
