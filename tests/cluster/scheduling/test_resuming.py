import errno
import json
import os
import shutil

import numpy as np
import pytest
import xarray as xr

import hisadask
from hisadask import HisaError
from hisadask.cluster.scheduling.runner import Runner
from hisadask.io.store import files
from hisadask.io.store.lock import Locks, this_process
from hisadask.pipeline.batch import plan_batch
from hisadask.pipeline.planning.plan import Options, Request
from tests.helpers import assert_same_result, run_here, write_fits


class Counting(Runner):
    """Notes its tasks, and finds the disk full after some of them."""

    def __init__(self, last=10**6):
        super().__init__()
        self.names, self.last = [], last

    def run(self, tasks, *arguments):
        for position, outcome in super().run(tasks, *arguments):
            self.names.append(tasks[position].function.__name__)
            if len(self.names) == self.last:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), "chunk")
            yield position, outcome


@pytest.mark.parametrize(
    ("last", "first_redone"),
    [
        (2, "file_digest"),
        (15, "label_union"),
        (23, "interpolate_unabsorbed"),
        (28, "spectral_search"),
        (66, "run_network"),
        (83, "measure"),
        (90, "write_catalog"),
    ],
)
def test_a_stopped_run_redoes_only_its_unfinished_stage(result, model_file, tmp_path, last, first_redone):
    with pytest.raises(HisaError, match=r"No space left.*again to resume"):
        run_here(model_file, tmp_path, runner=Counting(last), tile=48, slab=20)
    with pytest.raises(HisaError, match="unfinished"):
        hisadask.open_result(tmp_path / "small.zarr")
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(tmp_path / "small.zarr")
    again = Counting()
    assert_same_result(run_here(model_file, tmp_path, runner=again, tile=30), result)
    assert again.names[0] == first_redone and not (tmp_path / "small.work").exists()


def test_a_finished_run_is_not_repeated_even_for_a_copy_of_its_input(result, model_file, tmp_path):
    shutil.copytree(result.encoding["source"], tmp_path / "small.zarr")
    runner = Counting()
    assert_same_result(run_here(shutil.copy(model_file, tmp_path), tmp_path, runner=runner), result)
    assert runner.names == [] and (tmp_path / "small_catalog.ecsv").exists()


def test_lost_scratch_data_is_an_error_and_not_zeros(model_file, tmp_path):
    with pytest.raises(HisaError):
        run_here(model_file, tmp_path, runner=Counting(14), tile=48, slab=20)
    (tmp_path / "small.work/pass-1/spatial/c.0.0.0").unlink()
    with pytest.raises(HisaError, match=r"missing or damaged.*--overwrite"):
        run_here(model_file, tmp_path)


def test_other_input_or_parameters_are_named_and_the_result_kept(result, tmp_path):
    cube = result.t_obs.values[:, :24, :24].copy()
    path, weight = write_fits(tmp_path / "a.fits", cube), write_fits(tmp_path / "w.fits", np.ones((24, 24)))
    run_here(path, tmp_path)
    before = {each: each.stat().st_mtime_ns for each in (tmp_path / "a.zarr").rglob("*")}
    with pytest.raises(HisaError, match=r"spectral.gain = 0.25, not 0.1.*--overwrite"):
        run_here(path, tmp_path, {"spectral.gain": 0.1})
    with pytest.raises(HisaError, match="no given weight map"):
        run_here(path, tmp_path, weight=weight)
    cube[30, 11, 11] += 1
    with pytest.raises(HisaError, match="other input"):
        run_here(write_fits(path, cube), tmp_path)
    assert before == {each: each.stat().st_mtime_ns for each in (tmp_path / "a.zarr").rglob("*")}
    assert run_here(path, tmp_path, overwrite=True).t_obs[30, 11, 11] == cube[30, 11, 11]


@pytest.mark.parametrize("name", ["small.zarr/thesis.txt", "small.work/thesis.txt", "small_catalog.ecsv", "small.zarr"])
def test_what_is_not_ours_is_never_replaced(model_file, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(HisaError, match="in the way"):
        run_here(model_file, tmp_path, overwrite=True)
    assert (tmp_path / name).read_text() == "mine"


def test_a_16_bit_cube_asks_for_no_disk_that_only_floats_would_need(model_file, result, tmp_path):
    requests = Request(model_file), Request(write_fits(tmp_path / "floats.fits", result.t_obs.values))
    integers, floats = (plan.cube.disk_bytes[0] for plan in plan_batch(requests, tmp_path, Options()).plans)
    assert floats - integers == 2 * result.t_obs.size


def test_refusals_of_a_whole_run(result, model_file, tmp_path, monkeypatch):
    with pytest.raises(HisaError, match="same stem"):
        plan_batch(
            [Request(model_file), Request(shutil.copy(model_file, tmp_path / "small.FITS"))], tmp_path, Options()
        )
    with pytest.raises(HisaError, match="its own input"):
        run_here(result.encoding["source"], os.path.dirname(result.encoding["source"]), overwrite=True)
    with pytest.raises(HisaError, match="must be a folder"):
        run_here(model_file, model_file)
    monkeypatch.setattr(files, "free_bytes", lambda _: 1e5)
    with pytest.raises(HisaError, match=r"too little disk.*100.0 kB is free"):
        run_here(model_file, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "zarr.json").write_text(json.dumps({"attributes": {"hisadask_format": 3}}))
    with pytest.raises(HisaError, match="upgrade"):
        hisadask.open_result(tmp_path)


def test_a_live_lock_blocks_and_a_dead_one_does_not(model_file, tmp_path):
    with (
        Locks(str(tmp_path), ["small"]),
        Locks(str(tmp_path), ["other"]),
        pytest.raises(HisaError, match=f"another run .process {os.getpid()}"),
    ):
        hisadask.run(model_file, tmp_path)
    lease = tmp_path / ".hisadask/small.lease"
    lease.write_text(json.dumps(this_process() | {"host": "elsewhere"}))
    with pytest.raises(HisaError, match="on elsewhere"), Locks(str(tmp_path), ["small"]):
        pass
    for dead in ({"host": "elsewhere", "time": 0}, {"born": 0}):
        lease.write_text(json.dumps(this_process() | dead))
        with Locks(str(tmp_path), ["small"]):
            assert "token" in lease.read_text()
