import doctest
import inspect
import subprocess
import sys

import pytest

import hisadask
from tests.helpers import ROOT

FUNCTIONS = {name: each for name in hisadask.__all__ if inspect.isfunction(each := getattr(hisadask, name))}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_argument_is_typed_and_described(name):
    text, signature = inspect.getdoc(FUNCTIONS[name]), inspect.signature(FUNCTIONS[name])
    listed = text.partition("Parameters\n---")[2].partition("Returns\n---")[0].splitlines()
    described = {each.strip("* ") for line in listed if not line.startswith(" ") for each in line.split(",")}
    assert set(signature.parameters) <= described and ">>> " in text
    annotations = [each.annotation for each in signature.parameters.values()] + [signature.return_annotation]
    assert not {"typing.Any", str(inspect.Signature.empty)} & set(map(str, annotations))


@pytest.mark.parametrize("name", [name for name, each in FUNCTIONS.items() if ".api." in each.__module__])
@pytest.mark.filterwarnings("ignore::hisadask.HisaWarning")
def test_examples_run_as_they_stand(name, released, client):
    (example,) = doctest.DocTestFinder().find(FUNCTIONS[name], globs={"hisadask": hisadask})
    with client.as_current():
        assert doctest.DocTestRunner().run(example).failed == 0


def test_mypy_catches_mistakes_in_a_users_script(tmp_path):
    lines = ["import hisadask", 'hisadask.run("a.fits", "out", overwrit=True)', 'hisadask.survey("a", "b", tile="9")']
    lines += ['hisadask.export(hisadask.open_result("a.zarr"), "b")', "hisadask.opne_cube"]
    (script := tmp_path / "script.py").write_text("\n".join(lines))
    check = subprocess.run([sys.executable, "-m", "mypy", script], cwd=ROOT, capture_output=True, text=True)
    faults = [line.partition("script.py:")[2] for line in check.stdout.splitlines() if ": error:" in line]
    assert [fault[0] for fault in faults] == ["2", "3", "5"] and 'did you mean "overwrite"' in faults[0]
