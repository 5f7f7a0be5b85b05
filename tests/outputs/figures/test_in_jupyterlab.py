import os
import shutil
import subprocess
import sys

import nbformat
import pytest
from astropy.table import Table

import hisadask
from hisadask.results.marks import read_marks
from tests.cluster.test_clusters import free_port

TITLES = "[...Bokeh.documents.at(-1)._all_models.values()].filter(m => m.type == 'Title').map(m => m.text).join()"


@pytest.fixture
def lab(result, tmp_path):
    shutil.copytree(result.encoding["source"], tmp_path / "small.zarr")
    source = "import hisadask\nhisadask.open_result('small.zarr').hisa.explore()"
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    nbformat.write(
        nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)], metadata=kernel), tmp_path / "a.ipynb"
    )
    port = free_port()
    options = [f"--port={port}", "--ip=127.0.0.1", "--no-browser", "--allow-root", "--IdentityProvider.token=test"]
    options += [
        "--expose-app-in-browser",
        "--LabApp.news_url=None",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]
    options += ["--LabApp.extension_manager=readonly"]
    environment = os.environ | {f"JUPYTER_{kind}_DIR": str(tmp_path / kind) for kind in ("CONFIG", "DATA", "RUNTIME")}
    with subprocess.Popen(
        [sys.executable, "-m", "jupyterlab", *options], cwd=tmp_path, env=environment, stderr=subprocess.PIPE, text=True
    ) as server:
        next(line for line in server.stderr if "is running at" in line)
        yield f"http://127.0.0.1:{port}/lab/tree/a.ipynb?token=test"
        server.terminate()


def test_the_explorers_slider_list_and_marks_work_in_jupyterlab(result, lab, page, tmp_path):
    page.set_viewport_size({"width": 1366, "height": 768})
    page.set_default_timeout(120_000)
    page.route(lambda url: url.startswith("http") and "127.0.0.1" not in url, lambda route: route.abort())
    page.goto(lab)
    page.wait_for_function("window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status == 'idle'")
    page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells')")
    page.locator(".bk-events").first.wait_for()
    before = page.evaluate(TITLES)
    page.locator(".noUi-handle").first.press("ArrowRight")
    page.wait_for_function(f"before => {TITLES} != before", arg=before, timeout=20_000)

    catalog = result.hisa.catalog()
    catalog.sort("integrated_absorption")
    page.locator("select.bk-input").select_option(index=2)
    shown = f"at {float(result.hisa.channel(catalog['velocity'][1]).velocity):.2f} km/s"
    page.wait_for_function(f"shown => {TITLES}.includes(shown)", arg=shown, timeout=20_000)

    page.get_by_placeholder("A note").fill("a stripe")
    page.get_by_role("button", name="artefact").click()
    page.get_by_text("1 marked").wait_for(timeout=20_000)
    for widget in (page.get_by_role("button", name="artefact"), page.locator(".bk-events").last):
        box = widget.bounding_box()
        assert box["x"] + box["width"] <= 1312 and box["y"] + box["height"] <= 768  # where the notebook ends
    if folder := os.environ.get("HISADASK_SCREENSHOTS"):
        page.screenshot(path=f"{folder}/explorer.png")

    marks = tmp_path / "small_vetting.csv"
    assert [mark[:3] for mark in read_marks(marks)] == [(catalog["name"][1], "artefact", "a stripe")]
    hisadask.export(result, tmp_path / "table", products=["catalog"], select={"vetting": marks})
    assert set(catalog["name"]) - set(Table.read(tmp_path / "table/small_catalog.csv")["name"]) == {catalog["name"][1]}
