import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import hisadask
from hisadask import HisaError
from hisadask.io.reading.hdus import FitsImage
from hisadask.io.store import files
from hisadask.io.store.results import Output
from tests.helpers import assert_same_result, command, run_here

FAULTS = {
    "missing": lambda path: path.unlink(),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-3]),
    "one bit": lambda path: path.write_bytes((raw := path.read_bytes())[:-1] + bytes([raw[-1] ^ 1])),
}


@pytest.fixture
def store(result, tmp_path):
    return shutil.copytree(result.encoding["source"], tmp_path / "small.zarr")


def chunks_of(store):
    return sorted(path for path in store.rglob("c.*") if path.is_file())


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_any_chunk_is_noticed(store, fault):
    assert hisadask.verify(store) == {str(store): []}
    chunks = chunks_of(store)
    for path in chunks:
        FAULTS[fault](path)
    said = " ".join(hisadask.verify(store)[str(store)])
    assert len(chunks) > 100 and [path for path in chunks if str(path.relative_to(store)) not in said] == []


@pytest.mark.parametrize("fault", FAULTS)
def test_readers_fail_on_damage_and_run_mends_it(store, result, model_file, tmp_path, fault):
    FAULTS[fault](store / "delta_t/c.1.0.0")
    with pytest.raises(HisaError, match=r"delta_t/c\.1\.0\.0"):
        hisadask.open_result(store).delta_t.load()
    with pytest.raises(HisaError, match=r"delta_t/c\.1\.0\.0"):
        hisadask.export(store, tmp_path / "files", products=["voxels"])
    assert not list(tmp_path.glob("files/*"))
    assert_same_result(run_here(model_file, tmp_path), result)
    assert hisadask.verify(store) == {str(store): []}


def test_verify_exits_with_0_only_if_all_is_whole(store):
    assert command("verify", store).returncode == 0
    (store / "catalog/name/c.0.0").unlink()
    failed = command("verify", store.parent)
    assert failed.returncode == 1 and "catalog/name/c.0.0" in failed.stdout
    with pytest.raises(HisaError, match="catalog/name"):
        hisadask.open_result(store).hisa.catalog()


@pytest.mark.filterwarnings("ignore")
def test_a_variable_may_be_appended(store, result):
    xr.Dataset({"mine": (("y", "x"), np.ones((80, 96)))}).to_zarr(store, mode="a")
    again = hisadask.open_result(store)
    assert_same_result(again, result)
    assert again.mine.sum() == 80 * 96 and hisadask.verify(store) == {str(store): []}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["zarr 3", "zarr 2", "zipped"])
def test_a_copy_exports_and_reports(result, tmp_path, form):
    result.to_zarr(copy := tmp_path / "copy.zarr", zarr_format=2 if form == "zarr 2" else 3)
    if form == "zipped":
        copy = Path(shutil.make_archive(str(copy), "zip", copy))
    catalog, expected = hisadask.open_result(copy).hisa.catalog(), result.hisa.catalog()
    for name in ("name", "n_voxels", "touches_edge", "touches_t_crit"):
        assert catalog[name].tolist() == expected[name].tolist()
    np.testing.assert_allclose(catalog["p_real"], expected["p_real"], atol=1e-4)
    assert len(hisadask.export(copy, tmp_path / "files", products=["catalog", "maps"])) == 12
    if form == "zipped":
        assert "What to believe" in hisadask.report(copy, tmp_path / "r.html").read_text()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_packed_copy_is_decoded(result, tmp_path, zarr_format):
    copy = result.drop_vars("t_u").compute()
    copy.t_obs[3, 4, 5] = np.nan
    packing = {
        "delta_t": {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -32768},
        "t_obs": {"_FillValue": -999.0},
        "label": {"_FillValue": 0},
    }
    copy.to_zarr(tmp_path / "copy.zarr", encoding=packing, zarr_format=zarr_format)
    opened = hisadask.open_result(tmp_path / "copy.zarr")
    np.testing.assert_allclose(opened.delta_t, result.delta_t, atol=0.006)
    np.testing.assert_array_equal(opened.t_obs, copy.t_obs)
    np.testing.assert_array_equal(opened.label, result.label)
    assert all(opened[name].dtype == result[name].dtype for name in result)


@pytest.mark.filterwarnings("ignore")
def test_a_packed_variable_that_was_appended_is_decoded(store):
    packing = {"mine": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1}}
    xr.Dataset({"mine": (("y", "x"), np.ones((80, 96)))}).to_zarr(store, mode="a", encoding=packing)
    assert (hisadask.open_result(store).mine == 1).all()


@pytest.mark.filterwarnings("ignore")
def test_the_encoding_does_not_stop_a_copy_of_a_slice(result, tmp_path):
    assert result.delta_t.encoding["chunks"] == (20, 48, 48)
    result.isel(x=slice(10, 70)).to_zarr(tmp_path / "slice.zarr")
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "slice.zarr").t_obs, result.t_obs[:, :, 10:70])


@pytest.mark.parametrize("fault", FAULTS)
def test_a_damaged_result_is_refused_as_input(store, tmp_path, fault):
    FAULTS[fault](store / "t_obs/c.1.0.0")
    os.utime(store / "seal/zarr.json", (2e9, 2e9))  # as decay would, it leaves no later time
    for source in (store, xr.open_zarr(store)):
        with pytest.raises(HisaError, match=r"t_obs/c\.1\.0\.0"):
            run_here(source, tmp_path / "again")


@pytest.mark.parametrize("in_root", [False, True])
@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("t_obs", lambda metadata: metadata["attributes"].update(scale_factor=1.0)),
        ("t_obs", lambda metadata: metadata["attributes"].update(_FillValue=7)),
        ("delta_t", lambda metadata: metadata["codecs"][0]["configuration"].update(endian="big")),
        ("delta_t", lambda metadata: metadata["chunk_key_encoding"]["configuration"].update(separator="/")),
        ("velocity", lambda metadata: metadata["attributes"].update(units="m/s")),
    ],
)
def test_changed_metadata_are_refused(store, name, change, in_root):
    path = store / "zarr.json" if in_root else store / name / "zarr.json"
    content = json.loads(path.read_text())
    change(content["consolidated_metadata"]["metadata"][name] if in_root else content)
    path.write_text(json.dumps(content))
    with pytest.raises(HisaError, match=r"zarr\.json has changed"):
        hisadask.open_result(store)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("by", ["zarr", "xarray"])
def test_a_cube_rewritten_in_place_is_refused(store, result, by):
    if by == "zarr":
        zarr.open_array(store / "delta_t", mode="r+")[:] = 2 * result.delta_t.values
    else:
        (2 * result[["delta_t"]]).compute().to_zarr(store, mode="a")
    with pytest.raises(HisaError, match=r"delta_t/c.* has changed"):
        hisadask.open_result(store)


@pytest.mark.filterwarnings("ignore")
def test_a_cube_rewritten_with_the_same_numbers_opens(store, result):
    xr.open_zarr(store)[["delta_t", "searched", "found_in_pass"]].compute().to_zarr(store, mode="a")
    assert_same_result(hisadask.open_result(store), result)


@pytest.mark.parametrize(
    ("path", "folder", "stem"),
    [
        (r"C:\sky\out\a.zarr", r"C:\sky\out", "a"),
        (r"C:\sky\out/a.zarr", r"C:\sky\out", "a"),
        (r"\\host\share\a.zarr", r"\\host\share", "a"),
        ("s3://sky/out/a.zarr", "s3://sky/out", "a"),
        (r"/sky/a\b.zarr", "/sky", r"a\b"),
    ],
)
def test_a_store_knows_its_folder_on_any_system(path, folder, stem):
    assert Output.of_store(path) == Output(folder, stem)


def test_no_path_is_a_pattern():
    for name in ("field1", "field[1]", "f*"):
        files.write(f"memory://sky/{name}.zarr/c.0", [name.encode()])
    for name in ("field[1]", "f*"):
        assert files.read(f"memory://sky/{name}.zarr/c.0") == name.encode()
        files.remove(f"memory://sky/{name}.zarr")
    assert files.names_in("memory://sky") == ["field1.zarr"]


def test_16_bit_input_is_stored_in_16_bits_with_no_loss(result, model_file):
    store = Path(result.encoding["source"])
    assert {path.stat().st_size for path in chunks_of(store / "t_obs")} == {2 * 20 * 48 * 48}
    assert result.t_obs.dtype == np.float32
    np.testing.assert_array_equal(result.t_obs, hisadask.open_cube(model_file))
    np.testing.assert_array_equal(xr.open_zarr(store).t_obs.astype(np.float32), result.t_obs)


def test_one_spectrum_reads_about_one_spectrum(result, model_file, monkeypatch):
    read, sizes = FitsImage.read, []
    monkeypatch.setattr(FitsImage, "read", lambda *given: sizes.append((values := read(*given)).size) or values)
    np.testing.assert_array_equal(hisadask.open_cube(model_file)[:, 46, 47], result.t_obs[:, 46, 47])
    assert sum(sizes) == 56


def test_a_zipped_store_is_checked_against_its_seal(store, tmp_path):
    whole = shutil.make_archive(tmp_path / "whole", "zip", store.parent, store.name)
    assert hisadask.open_result(whole).label.any() and hisadask.verify(whole) == {whole: []}
    (store / "t_obs/c.1.0.0").unlink()
    damaged = shutil.make_archive(tmp_path / "damaged", "zip", store)
    assert hisadask.verify(damaged) == {damaged: ["t_obs/c.1.0.0 is missing"]}
    with pytest.raises(HisaError, match=r"t_obs/c\.1\.0\.0 is missing"):
        hisadask.open_result(damaged)


@pytest.mark.filterwarnings("ignore")
def test_the_encoding_does_not_round_what_a_user_saves(result, tmp_path):
    result[["searched", "label"]].reindex(x=np.arange(100)).chunk(-1).to_zarr(tmp_path / "padded.zarr")
    assert xr.open_zarr(tmp_path / "padded.zarr").isel(x=99).to_dataarray().isnull().all()
