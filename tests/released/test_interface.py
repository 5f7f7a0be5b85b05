"""The first promise: every released name, argument, flag, key, default and column stays."""

import inspect
import runpy
import sys
import tomllib
from pathlib import Path

import pytest

import hisadask
from hisadask.cluster.definition import Definition
from tests.helpers import ROOT, run_here
from tests.released import interface
from tests.released.releases import FIRST, INTERFACES, RELEASES, SECOND, THIRD, cli, on_outputs_since, since

WORKFLOW_ARGUMENTS = {
    "benchmark": "folder mosaic workers reference scaling ingest survey ragged",
    "cgps_survey": "data output --clouds --min-p-real --workers --scheduler --cluster",
    "evaluate_models": "folder --steps --install --times",
    "kill_test": "folder --kills --seed --method --small",
}
with_each_full_interface = pytest.mark.parametrize(
    ("release", "released"), [(name, name) for name in since(THIRD)], indirect=["released"]
)


def flattened(tree, path=()):
    if not isinstance(tree, dict):
        return {path: tree}
    return {leaf: value for key, branch in tree.items() for leaf, value in flattened(branch, (*path, key)).items()}


def assert_holds_all_of(now, released):
    now, released = flattened(now), flattened(released)
    assert {path: now.get(path, "gone") for path in released} == released


@pytest.mark.parametrize("part", interface.OWNERS)
@pytest.mark.parametrize("release", RELEASES)
def test_every_released_call_still_binds(release, part):
    owner = interface.OWNERS[part]
    for name, arguments in INTERFACES[release][part].items():
        member = getattr(owner, name)
        if arguments is not None:
            signature, names = inspect.signature(member), ["self"] * (owner is not hisadask) + arguments.split()
            positional = [each for each in names if each[0] != "*"]
            assert list(signature.parameters)[: len(positional)] == positional, name
            signature.bind(*positional, **{each[1:]: None for each in names if each.count("*") == 1})


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_flag_is_still_taken(release):
    commands = interface.commands()
    for name, flags in INTERFACES[release]["commands"].items():
        assert set(flags.split()) <= set(interface.flags_of(commands[name])), name


@pytest.mark.parametrize("release", since(THIRD))
def test_commands_take_their_released_arguments(release):
    commands = interface.commands()
    assert set(INTERFACES[release]["cgps"]) <= set(interface.cgps_flags())
    for name, positionals in INTERFACES[release]["positionals"].items():
        if name != "cgps":
            assert interface.positionals_of(commands[name]) == positionals, name


@pytest.mark.parametrize("release", since(THIRD))
def test_every_released_default_holds(release):
    assert_holds_all_of(interface.defaults(), INTERFACES[release]["defaults"])


@pytest.mark.parametrize("name", WORKFLOW_ARGUMENTS)
def test_workflows_still_start_and_take_their_arguments(name, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "-h"])
    with pytest.raises(SystemExit):
        runpy.run_path(str(ROOT / "workflows" / f"{name}.py"), run_name="__main__")
    usage = capsys.readouterr().out
    assert usage.startswith("usage")
    assert [word for word in WORKFLOW_ARGUMENTS[name].split() if word not in usage] == []


@on_outputs_since(FIRST)
def test_the_full_parameter_file_sets_every_key(released):
    stored, now = tomllib.loads(Path("parameters.toml").read_text()), hisadask.load_config("parameters.toml")
    assert_holds_all_of(now.model_dump(mode="json"), stored)


def test_the_first_parameter_file_keeps_its_band_scale(released):
    assert tomllib.loads(cli("config --config parameters.toml"))["spectral"]["empty_band_scale"] == 1.4


def test_every_key_of_the_second_release_is_known_and_new_columns_go_last(result):
    released = {part: names.split() for part, names in INTERFACES[SECOND].items() if isinstance(names, str)}
    assert set(released["parameters"]) <= set(hisadask.Config().flat())
    assert set(released["cluster"]) <= set(Definition.model_fields)
    assert set(released["variables"]) <= set(result)
    assert set(released["summary"]) <= set(result.hisa.summary)
    assert result.hisa.catalog().colnames[: len(released["columns"])] == released["columns"]


@pytest.mark.filterwarnings("ignore::hisadask.HisaWarning")
@with_each_full_interface
def test_new_results_have_the_released_variables_keys_and_columns(release, released, client):
    kept = INTERFACES[release]
    made = {method: run_here("cube.fits", f"new-{method}", {"method": method}) for method in ("paper", "deep")}
    made["survey"] = hisadask.survey("mosaics", "new-survey", client=client, progress=False)
    for kind, data in made.items():
        assert_holds_all_of(interface.variables_of(data), kept["variables"][kind])
        assert set(kept["summary"][kind].split()) <= set(data.hisa.summary), kind
    assert_new_columns_go_last(interface.tables(made["paper"], made["survey"]), kept["tables"])


@with_each_full_interface
def test_released_results_give_the_released_columns(release, released):
    tables = interface.tables(hisadask.open_result("result/cube.zarr"), hisadask.open_survey("survey"))
    assert_new_columns_go_last(tables, INTERFACES[release]["tables"])


def assert_new_columns_go_last(tables, released):
    for name, units in released.items():
        assert list(tables[name].items())[: len(units)] == list(units.items()), name


@pytest.mark.parametrize("release", since(THIRD))
def test_flags_keep_their_words_and_faults_their_bits(release):
    assert set(INTERFACES[release]["flags"]) <= set(interface.flag_words())
    assert_holds_all_of(interface.fault_bits(), INTERFACES[release]["fault_bits"])
