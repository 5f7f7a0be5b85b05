"""Mistakes of a first hour get an answer that says what was probably meant."""

import asyncio
import gc
import shutil

import pytest

import hisadask
from hisadask import Absorber, HisaError, Model
from hisadask.cluster.connect import connect
from hisadask.cluster.definition import Definition
from tests.helpers import invoke

CLOUD = Model(1, (32, 56, 56), pucks=0, median_k=110, planted=(Absorber(16, 28, 48, 4.0, 2.5, 35.0),))


@pytest.mark.parametrize(
    ("config", "is_idle"),
    [
        ({"deep.min_chance": 0.5}, True),
        ({"method": "deep", "spatial.cull_k": 1.0}, True),
        ({"method": "deep", "deep.min_chance": 0.5}, False),
    ],
)
def test_a_parameter_of_the_other_method_gets_a_warning(model_file, config, is_idle):
    warnings = hisadask.inspect_cube(model_file, config=config).warnings
    assert any(f"{list(config)[-1]} has no effect" in line for line in warnings) == is_idle


def test_inspect_sends_a_result_to_the_report(result):
    store = result.encoding["source"]
    assert any("hisadask report" in line for line in hisadask.inspect_cube(store).warnings)
    with pytest.raises(HisaError, match=r"holds results.*hisadask report"):
        hisadask.inspect_cube(store.rpartition("/")[0])


def test_rate_takes_a_folder_and_names_only_what_was_given(result, tmp_path):
    with pytest.raises(HisaError, match=f"^{tmp_path}: this is neither"):
        hisadask.rate(tmp_path)
    with pytest.raises(HisaError, match="absent: no such"):
        hisadask.rate(tmp_path / "absent")
    shutil.copytree(result.encoding["source"], tmp_path / "small.zarr")
    rated = hisadask.rate(tmp_path, settings={"catalog.min_voxels": 500}, progress=False)
    assert rated.hisa.catalog()["n_voxels"].min() >= 500


def test_rate_merges_a_survey_again(tmp_path):
    hisadask.write_model_survey(tmp_path / "in", CLOUD, (1, 2), 16)
    survey = hisadask.survey(tmp_path / "in", tmp_path / "out", method="deep", progress=False)
    assert survey.hisa.catalog()["p_real"].max() > 0.5
    assert "No feature is rated" in invoke("rate", tmp_path / "out", "--set", "rating.source=none")
    assert not (hisadask.open_survey(tmp_path / "out").hisa.catalog()["p_real"] > 0.5).any()


def test_the_help_names_both_methods_and_groups_the_commands():
    text = " ".join(invoke("--help").split())
    assert "Gibson" in text and "--method deep" in text
    assert text.index("Find the absorption") < text.index("From a result to a table") < text.index("Test on models")


def test_a_connection_that_is_dropped_at_the_end_is_not_printed(caplog):
    with connect(Definition(workers=1, dashboard="127.0.0.1:0"), processes=False) as client:
        loop = client.cluster.loop.asyncio_loop
        futures = [asyncio.Future(loop=loop) for _ in range(2)]
        futures[0].set_exception(ConnectionResetError("dropped"))
        futures[1].set_exception(ValueError("a true fault"))
    del futures
    gc.collect()
    assert "a true fault" in caplog.text and "dropped" not in caplog.text


def test_an_empty_selection_and_an_absurd_distance_get_a_warning(result):
    with pytest.warns(hisadask.HisaWarning, match="keeps none"):
        result.hisa.select(min_voxels=10**7)
    with pytest.warns(hisadask.HisaWarning, match="not Galactic"):
        hisadask.gas_properties(result.hisa.catalog(), distance="2500 kpc")
