import json
import os
import shutil
import warnings

import pytest

import hisadask
from hisadask import HisaError, HisaWarning
from hisadask.api import products
from hisadask.outputs.export import published
from hisadask.outputs.figures import probes
from hisadask.results.marks import Mark, save_mark
from workflows import kill_test

GAS = {"distance_pc": 2000, "t_spin": 40}


def export(result, folder, only="catalog", **options):
    """The kinds of the warnings that it gives about files."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        hisadask.export(result, folder, products=only.split(","), progress=False, **options)
    return {str(each.message.kind) for each in caught if each.category is HisaWarning} - {"no_spectral_response"}


def in_sight(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def interrupt(*_, **__):
    raise KeyboardInterrupt


def test_an_interrupted_export_shows_nothing_and_resumes_without_writing_again(result, tmp_path, monkeypatch):
    export(result, tmp_path / "whole")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(published, "write_mrt", interrupt)
        export(result, tmp_path / "out")
    assert not in_sight(tmp_path / "out")
    monkeypatch.setattr(published, "write_latex", interrupt)
    for _ in range(2):
        export(result, tmp_path / "out")
        assert in_sight(tmp_path / "out") == in_sight(tmp_path / "whole")


def test_an_interrupted_probe_resumes(result, tmp_path, monkeypatch):
    places = result.hisa.catalog(300)["name", "glon", "glat", "velocity"]
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(probes, "write_sheets", interrupt)
        hisadask.probe(result, places, tmp_path, progress=False)
    hisadask.probe(result, places, tmp_path, progress=False)
    assert in_sight(tmp_path).keys() == {"small_probes.ecsv", "small_probes.pdf"}
    with pytest.raises(HisaError, match="differs in its probes"):
        hisadask.probe(result, places[:1], tmp_path, progress=False)


def test_no_step_of_an_overwrite_leaves_old_and_new_files_together(result, tmp_path, monkeypatch):
    export(result, tmp_path / "old")
    export(result, tmp_path / "new", gas=GAS)
    old, new, replace = in_sight(tmp_path / "old"), in_sight(tmp_path / "new"), os.replace
    for name in ("small.files.json", *new):
        folder = shutil.copytree(tmp_path / "old", tmp_path / name)

        def dying(source, target, name=name):
            return (
                interrupt()
                if os.path.basename(target) == name and "staged" not in str(target)
                else replace(source, target)
            )

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(os, "replace", dying)
            export(result, folder, gas=GAS, overwrite=True)
        assert in_sight(folder).items() <= new.items() or in_sight(folder).items() <= old.items()
        export(result, folder, gas=GAS, overwrite=True)
        assert in_sight(folder) == new


def test_old_gas_maps_go_with_their_product_unless_somebody_changed_them(result, tmp_path):
    export(result, tmp_path, "maps,catalog", gas=GAS)
    (tmp_path / "small_column_density.fits").write_text("mine now")
    (tmp_path / "small_thesis.tex").write_text("mine")
    assert export(result, tmp_path, "maps,catalog", overwrite=True) == {"outdated_files", "mixed_files"}
    assert not {"small_optical_depth.fits", "small_gas_distribution.ecsv"} & in_sight(tmp_path).keys()
    assert (tmp_path / "small_column_density.fits").read_text() == "mine now"
    assert (tmp_path / "small_thesis.tex").read_text() == "mine"


@pytest.mark.parametrize("other", [{"gas": GAS | {"t_spin": 20}}, {"gas": GAS, "select": {"min_voxels": 300}}])
def test_files_of_other_choices_are_remarked_on_for_as_long_as_they_lie_there(result, tmp_path, other):
    export(result, tmp_path, "maps", gas=GAS)
    assert export(result, tmp_path, **other) == {"mixed_files"}
    assert "small_column_density.fits" in (tmp_path / "small_MIXED.txt").read_text()
    assert not export(result, tmp_path, "maps", overwrite=True, **other)
    assert not (tmp_path / "small_MIXED.txt").exists()


def test_files_from_before_the_record_are_remarked_on_and_kept(result, tmp_path):
    export(result, tmp_path, "maps,catalog", gas=GAS)
    shutil.rmtree(tmp_path / ".hisadask")
    with pytest.raises(HisaError, match="exists"):
        export(result, tmp_path, gas=GAS)
    assert export(result, tmp_path, "maps,catalog", overwrite=True) == {"mixed_files"}
    assert (tmp_path / "small_optical_depth.fits").exists()


def test_only_what_is_outdated_is_written_again_if_that_is_asked_for(result, tmp_path):
    def written(t_spin):
        wanted = products.Exports(["maps", "catalog"], gas=GAS | {"t_spin": t_spin})
        return {path.name: path.stat().st_ino for path in products.write_exports(result, wanted, tmp_path, "outdated")}

    before, after = written(40), written(20)
    assert before["small_peak_delta_t.fits"] == after["small_peak_delta_t.fits"]
    assert before["small_catalog.tex"] != after["small_catalog.tex"]
    record = json.loads((tmp_path / ".hisadask/small.files.json").read_text())["files"]
    assert "t_spin = 20" in record["small_catalog.tex"]["origin"]["choices"]["assumptions"]


def test_an_edited_result_is_never_taken_as_written(result, tmp_path):
    edited = result.assign(t_obs=result.t_obs + 1)
    export(edited, tmp_path, "regions")
    with pytest.raises(HisaError, match="exists"):
        export(edited, tmp_path, "regions")


def test_marks_beside_the_store_are_spoken_of_and_a_new_note_outdates_the_table(result, tmp_path):
    store, marks = shutil.copytree(result.encoding["source"], tmp_path / "small.zarr"), tmp_path / "small_vetting.csv"
    mark = Mark(result.hisa.catalog()["name"][0], "good")
    save_mark(str(marks), mark)
    assert export(store, tmp_path / "plain") == {"unused_marks"}
    assert not export(store, tmp_path / "vetted", select={"vetting": marks})
    save_mark(str(marks), mark._replace(note="clear"))
    with pytest.raises(HisaError, match="differs in its selection"):
        export(store, tmp_path / "vetted", select={"vetting": marks})


def test_killed_exports_resume_to_the_same_bytes(result, tmp_path):
    assert len(kill_test.survive_exports(result.encoding["source"], tmp_path, kills=2, seed=0)) == 2


def test_a_report_of_other_rows_than_the_exports_beside_it_is_remarked_on(result, tmp_path):
    hisadask.export(result, tmp_path, products=["regions"])
    with pytest.warns(hisadask.HisaWarning, match="differ from these in their selection: small_features.reg"):
        hisadask.report(result, tmp_path / "report.html", select={"min_voxels": 1000})


def test_a_file_that_was_replaced_since_it_was_written_is_remarked_on(result, tmp_path):
    (regions,) = hisadask.export(result, tmp_path, products=["regions"])
    regions.write_text("of another selection")
    with pytest.warns(hisadask.HisaWarning, match="changed or have no record.*small_features.reg"):
        hisadask.export(result, tmp_path, products=["maps"])
