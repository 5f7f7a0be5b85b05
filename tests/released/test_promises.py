"""Commits 8682725 and b18b0c0 are released. Each has an archive of what it wrote, and a list of its interface.

Both read the inputs in the first archive.
"""

import inspect
import json
import runpy
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import typer
import xarray as xr
from astropy.io import fits
from astropy.table import Table
from typer.testing import CliRunner

import hisadask
from hisadask.accessor import Hisa
from hisadask.cli.main import app
from hisadask.cluster.definition import Definition
from hisadask.outputs.figures.plots import Plots
from tests.helpers import ROOT

RELEASES = ["8682725", "b18b0c0"]
INTERFACES = {name: json.loads(Path(__file__).with_name(f"{name}.json").read_text()) for name in RELEASES}
of_each_release = pytest.mark.parametrize("released", RELEASES, indirect=True)
of_the_second_release = pytest.mark.parametrize("released", ["b18b0c0"], indirect=True)


def cli(*arguments):
    outcome = CliRunner().invoke(app, " ".join(arguments).split(), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    return outcome.output


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in files if ".zarr" in str(path) or path.suffix == ".ecsv"}


@pytest.mark.parametrize(("owner", "part"), [(hisadask, "functions"), (Hisa, "accessor"), (Plots, "plots")])
@pytest.mark.parametrize("release", RELEASES)
def test_every_released_call_still_binds(release, owner, part):
    for name, arguments in INTERFACES[release][part].items():
        member = getattr(owner, name)
        if arguments is not None:
            signature, names = inspect.signature(member), ["self"] * (owner is not hisadask) + arguments.split()
            positional = [each for each in names if each[0] != "*"]
            assert list(signature.parameters)[: len(positional)] == positional, name
            signature.bind(*positional, **{each[1:]: None for each in names if each.count("*") == 1})


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_flag_is_still_taken(release):
    commands = typer.main.get_command(app).commands
    for name, flags in INTERFACES[release]["commands"].items():
        taken = {flag for option in commands[name].params for flag in (*option.opts, *option.secondary_opts)}
        assert set(flags.split()) <= taken, name


@pytest.mark.parametrize("name", ["benchmark", "cgps_survey", "evaluate_models", "kill_test"])
def test_workflows_still_start(name, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "-h"])
    with pytest.raises(SystemExit):
        runpy.run_path(str(ROOT / "workflows" / f"{name}.py"), run_name="__main__")
    assert capsys.readouterr().out.startswith("usage")


def test_the_full_parameter_file_sets_every_key(released):
    stored, now = tomllib.loads(Path("parameters.toml").read_text()), hisadask.load_config("parameters.toml").flat()
    assert now["passes"] == stored.pop("passes")
    for section, values in stored.items():
        assert {key: now[f"{section}.{key}"] for key in values} == values
    assert tomllib.loads(cli("config --config parameters.toml"))["spectral"]["empty_band_scale"] == 1.4


@of_each_release
def test_a_released_store_opens_whole(released):
    result, plain = hisadask.open_result("result/cube.zarr"), xr.open_zarr("result/cube.zarr")
    for name in plain.data_vars:
        np.testing.assert_array_equal(result[name], plain[name].astype(result[name].dtype), err_msg=name)
    catalog, listed = result.hisa.catalog(), Table.read("result/cube_catalog.ecsv")
    assert catalog["name"].tolist() == listed["name"].tolist() and set(listed.colnames) <= set(catalog.colnames)

    hisa, row = result.hisa, catalog[np.argmax(catalog["n_voxels"])]
    place = row["glon"], row["glat"], row["velocity"]
    assert hisa.feature(row["name"], pixels=2, channels=1).in_feature.sum() == hisa.row(row["label"])["n_voxels"]
    assert hisa.spectrum(*place[:2]).delta_t.min() < -20 and hisa.channel(place[2]).hisa.wcs.naxis == 2
    assert hisa.maps().peak_delta_t.min() == row["peak_delta_t"] and hisa.config.passes == 3
    assert hisa.histogram().n_out.sum() == hisa.summary["hisa_voxels"]
    assert hisa.explain(*place).spectral_flag and hisa.explain(*place).spatial_flag
    plot = hisa.plot
    figures = plot.channel(place[2]), plot.spectrum(*place[:2]), plot.maps(), plot.longitude_velocity()
    assert all(each.axes for each in (*figures, plot.passes(), plot.feature(row["label"]), plot.why(*place)))
    assert hisadask.gas_properties(catalog, distance_pc=2000)["mass"][row.index] > 0


@of_each_release
def test_a_released_store_is_exported_and_reported(released):
    cli("export result/cube.zarr -o files --min-voxels 2 --distance-pc 2000 --path-length-pc 1 --p 0.9 --f-n 0.5")
    cli("export result/cube.zarr -o files --only maps --feature 1 --distance-pc 99 --t-c 5 --pressure 3000 --overwrite")
    result = hisadask.open_result("result/cube.zarr")
    np.testing.assert_array_equal(fits.getdata("files/cube_delta_t.fits"), result.hisa.select(min_voxels=2).delta_t)
    hisadask.export(result, "files", min_voxels=2, overwrite=True)
    np.testing.assert_array_equal(fits.getdata("files/cube_delta_t.fits"), result.delta_t)
    assert len(Table.read("files/cube_voxels.fits")) == result.hisa.summary["hisa_voxels"]
    cli("report result -o page.html --overwrite")
    assert result.hisa.catalog(100)["name"][0] in Path("page.html").read_text()


@of_each_release
def test_a_released_survey_opens_and_is_exported_and_reported(released):
    survey = hisadask.open_survey("survey")
    catalog = survey.hisa.catalog()
    assert catalog["name"].tolist() == Table.read("survey/survey_catalog.ecsv")["name"].tolist()
    assert survey.hisa.members()["n_voxels"].sum() == catalog["n_voxels"].sum() == survey.hisa.histogram().n_out.sum()
    assert survey.hisa.mosaic(catalog["mosaic"][0]).label.any() and survey.hisa.plot.overview().axes
    cli("export survey -o files")
    assert len(Table.read("files/survey_catalog.fits")) == len(catalog)
    assert catalog[np.argmax(catalog["n_voxels"])]["name"] in hisadask.report("survey", "page.html").read_text()


@of_each_release
def test_running_again_leaves_released_outputs_as_they_are(released):
    before = contents(".")
    assert "already finished" in cli("run cube.fits -o result")
    assert "already finished" in cli("run cube.fits -o result --config parameters.toml")
    cli("survey mosaics -o survey")
    with pytest.raises(hisadask.HisaError, match="--overwrite"):
        cli("run cube.fits -o result --passes 2")
    assert contents(".") == before and "finished" in cli("status result --json")


@of_each_release
def test_a_released_evaluation_opens_and_its_table_rates_a_run(released, client):
    assert hisadask.open_evaluation("evaluation").n_out.sum() == Table.read("evaluation/scores.ecsv")["n_found"].sum()
    flags = "--passes 1 --velocity-range -60 -20 --region 120 121 -1 1 --ignore-channels 1 --tile 20 --slab 8"
    flags += " --in-flight 1 --set spectral.gain=0.2 --reliability evaluation/reliability.npz"
    cli(f"run cube.fits -o new {flags} --scheduler {client.scheduler.address}")
    result = hisadask.open_result("new/cube.zarr")
    assert result.hisa.summary["reliability_table"] == "custom" and result.f_true.max() > 0.9


def test_every_released_key_is_still_known_and_new_columns_go_last(result):
    released = {part: names.split() for part, names in INTERFACES["b18b0c0"].items() if isinstance(names, str)}
    assert set(released["parameters"]) <= set(hisadask.Config().flat())
    assert set(released["cluster"]) <= set(Definition.model_fields)
    assert set(released["variables"]) <= set(result) and set(released["summary"]) <= set(result.hisa.summary)
    assert result.hisa.catalog().colnames[: len(released["columns"])] == released["columns"]


@of_the_second_release
def test_both_methods_stores_of_the_second_release_are_whole(released):
    for folder in ("result", "deep", "survey"):
        assert not any(hisadask.verify(folder).values())
    deep, listed = hisadask.open_result("deep/cube.zarr").load(), Table.read("deep/cube_catalog.ecsv")
    assert deep.hisa.config.method == "deep" and (deep.label > 0).sum() == deep.hisa.summary["hisa_voxels"] > 0
    catalog = hisadask.open_result("deep/cube.zarr").hisa.catalog()
    assert catalog["name"].tolist() == listed["name"].tolist()
    np.testing.assert_allclose(catalog["p_real"], listed["p_real"])
    cli("export deep/cube.zarr -o files --only catalog")
    assert "already finished" in cli("run cube.fits -o deep --method deep")


@of_each_release
def test_an_opened_variable_tells_how_it_is_stored(released):
    for opened in (hisadask.open_result("result/cube.zarr"), hisadask.open_survey("survey")):
        plain = xr.open_zarr(opened.encoding["source"])
        for key in ("chunks", "preferred_chunks", "compressors", "dtype"):
            assert opened.peak_delta_t.encoding[key] == plain.peak_delta_t.encoding[key]


@of_each_release
def test_rating_a_released_mosaic_screens_it_and_its_survey_still_merges(released, client):
    store = min(path for path in Path("survey").glob("*.zarr") if path.stem != "survey")
    assert "faults" not in hisadask.open_result(store)
    on_cluster = f"--scheduler {client.scheduler.address}"
    assert "Continuum was not checked" in cli(f"rate {store} --set rating.source=none", on_cluster)
    assert "faults" in hisadask.open_result(store) and not any(hisadask.verify(store).values())

    assert "Not screened" in cli("survey survey -o merged", on_cluster)
    survey = hisadask.open_survey("merged")
    assert survey.faults.shape == survey.label.shape and not (survey.faults.values > 0)[survey.label.values == 0].any()
    assert "flags" in survey.hisa.summary and len(survey.hisa.clouds().hisa.catalog())
