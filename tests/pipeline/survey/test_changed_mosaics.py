import gzip
from dataclasses import replace

import pytest

import hisadask
from hisadask import HisaError, HisaWarning
from hisadask.api import running
from hisadask.cluster.scheduling.board import read_status
from tests.helpers import SMALL, invoke

pytestmark = pytest.mark.filterwarnings("ignore::hisadask.HisaWarning")
QUICK = {"config": {"passes": 1, "rating.source": "none"}, "progress": False}


@pytest.fixture
def cubes(tmp_path):
    hisadask.write_model_survey(tmp_path / "in", replace(SMALL, shape=(40, 48, 48), planted=()), (1, 2), 16)
    return sorted((tmp_path / "in").glob("*_HI_line_image.fits"))


def test_a_survey_is_not_whole_after_a_mosaic_was_searched_again(cubes, tmp_path):
    out = tmp_path / "out"
    hisadask.survey(cubes, out, **QUICK)
    opened = hisadask.open_survey(out)
    hisadask.run(cubes[0], out, config={"passes": 2, "rating.source": "none"}, overwrite=True, progress=False)
    assert f"{cubes[0].stem} changed" in hisadask.verify(out)[str(out / "survey.zarr")][0]
    for source in (out, opened):
        with pytest.raises(HisaError, match="give hisadask survey again"):
            hisadask.export(source, tmp_path / "table", products=["catalog"])
    with pytest.warns(HisaWarning, match="out of date"):
        hisadask.open_survey(out)
    hisadask.survey(out, out, **QUICK)
    assert not any(hisadask.verify(out).values())


@pytest.mark.parametrize("fault", ["cut in mid-run", "cut gzip", "refused"])
def test_a_repaired_mosaic_is_all_that_is_redone(cubes, tmp_path, monkeypatch, fault):
    out, stem, whole, execute = tmp_path / "out", cubes[1].stem, cubes[1].read_bytes(), running.execute
    if fault == "cut gzip":
        cubes[1], whole = cubes[1].with_suffix(".fits.gz"), gzip.compress(whole)

    def cutting(*arguments):
        cubes[1].write_bytes(whole[: len(whole) // 2])
        return execute(*arguments)

    if fault != "cut in mid-run":
        cubes[1].write_bytes(whole[: len(whole) // 2])
    with monkeypatch.context() as patch, pytest.raises(HisaError, match=f"{cubes[1].name}.*(cut short|truncated)"):
        if fault == "cut in mid-run":
            patch.setattr(running, "execute", cutting)
        hisadask.survey(cubes, out, **QUICK)
    states = {mosaic["stem"]: mosaic["state"] for mosaic in read_status(out)["mosaics"]}
    assert states == {cubes[0].stem: "finished", stem: "failed"}
    assert [len(mosaic["outline"]) >= 4 for mosaic in read_status(out)["mosaics"]] == [True, True]
    assert "Finished and saved: 1 of 2. The survey is merged from those." in invoke("status", out)

    seal = out / f"{cubes[0].stem}.zarr/zarr.json"
    sealed_at = seal.stat().st_mtime_ns
    cubes[1].write_bytes(whole)
    assert len(hisadask.survey(cubes, out, **QUICK).hisa.summary["mosaics"]) == 2
    assert seal.stat().st_mtime_ns == sealed_at
