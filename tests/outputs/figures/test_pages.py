import io
import re
import shutil

import numpy as np
import pytest
from matplotlib.text import Text

import hisadask
from hisadask import HisaError
from hisadask.results import stored
from tests.helpers import run_here, write_fits

HOSTILE = "<img src=x onerror=alert(1)> $\\x$ {{7}}"


@pytest.fixture(scope="module")
def hostile(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("hostile")
    cards = {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "OBJECT": "</script><script>alert(2)</script>"}
    return run_here(write_fits(folder / f"{HOSTILE}.fits", result.t_obs.values, **cards), folder)


@pytest.mark.parametrize("which", ["result", "hostile"])
def test_every_figure_draws_with_labelled_axes(request, which):
    data = request.getfixturevalue(which)
    row, plot = data.hisa.catalog(300)[0], data.hisa.plot
    place = row["glon"], row["glat"]
    for figure, label in (
        (plot.channel(row["velocity"]), "unabsorbed brightness (K)"),
        (plot.spectrum(*place), "velocity (km s$^{-1}$)"),
        (plot.maps(), "integrated absorption (K km s$^{-1}$)"),
        (plot.absorption(), "absorption (K km s$^{-1}$)"),
        (plot.longitude_velocity(), "velocity (km s$^{-1}$)"),
        (plot.passes(), "pass"),
        (plot.feature(row["name"]), "mean brightness (K)"),
        (plot.why(*place, row["velocity"]), "residual (K)"),
    ):
        figure.savefig(io.BytesIO(), dpi=30)
        assert label in {text for axes in figure.axes for text in (axes.get_xlabel(), axes.get_ylabel())}
        plain = [re.sub(r"\$.*?\$", "", each.get_text()) for each in figure.findobj(Text)]
        assert not [text for text in plain if re.search("T_U|sigma_|f_true|delta_t", text)]


def test_observed_voxels_are_drawn_beside_a_models(result, model_file):
    from hisadask.outputs.figures.evaluation import counts
    from hisadask.validation.evaluation import histograms, truth

    model = histograms.merge([histograms.count(truth.match_model(result, model_file))]).assign_attrs(name="model")
    assert counts(model, result.hisa.histogram()).axes[-1].get_ylabel() == "voxels observed"


def test_the_report_is_self_contained_and_text_stays_text(hostile, page, tmp_path):
    requests, dialogs = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("dialog", lambda dialog: dialogs.append(dialog.dismiss()))
    page.goto(hisadask.report(hostile, tmp_path / "r.html").as_uri())
    assert HOSTILE in page.inner_text("h1") and "<script>alert(2)" in page.text_content("pre")
    assert len([url for url in requests if not url.startswith("data:")]) == 1 and not dialogs and not page.errors
    (tmp_path / "mine.html").write_text("mine")
    with pytest.raises(HisaError, match="not a hisadask report"):
        hisadask.report(hostile, tmp_path / "mine.html")


def test_100000_features_sort_and_filter_with_one_page_of_rows(result, page, tmp_path, monkeypatch):
    catalog = result.hisa.catalog()
    many = catalog[np.arange(100_000) % len(catalog)]
    many["n_voxels"] = np.random.default_rng(0).permutation(100_000) + 1
    monkeypatch.setattr(stored, "read_table_group", lambda *_, **__: many.copy())
    page.goto(hisadask.report(result.encoding["source"], tmp_path / "r.html").as_uri())
    assert page.locator("#catalog tbody tr").count() == 25 and page.inner_text("#count").endswith("of 100000")
    for expected in ("1", "100000"):
        page.click("#catalog th:has-text('Voxels')")
        assert page.inner_text("#catalog tbody tr td:nth-child(7)") == expected
    page.fill("#least", "99991")
    assert page.locator("#catalog tbody tr").count() == 10 and not page.errors


def test_the_explorer_reads_only_the_chunks_in_view(result, monkeypatch):
    from types import SimpleNamespace

    from zarr.storage import LocalStore

    explorer, keys, get = result.hisa.explore(), [], LocalStore.get
    monkeypatch.setattr(
        LocalStore, "get", lambda self, key, *rest, **named: keys.append(key) or get(self, key, *rest, **named)
    )
    explorer._zoom(SimpleNamespace(x0=120.95, x1=120.85, y0=-0.15, y1=-0.05))
    explorer.channel.value = 45
    assert {key.split("/")[-1] for key in keys} <= {"c.1.0.0", "c.2.0.0"} and "t_obs/c.2.0.0" in keys
    np.testing.assert_array_equal(explorer.images.data["t_obs"][0], result.t_obs[45, 10:31, 28:7:-1])
    assert explorer.images.data["x"][0] == pytest.approx(120.8475)


def test_the_explorer_slides_and_clicks_in_a_browser(result, page):
    import socket

    import panel

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    explorer = result.hisa.explore()
    start, spectrum = explorer.channel.value, explorer.spectrum.data["t_obs"].copy()
    server = panel.serve(
        explorer.layout, port=port, address="127.0.0.1", websocket_origin=f"127.0.0.1:{port}", show=False, threaded=True
    )
    try:
        for _ in range(100):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            page.wait_for_timeout(100)
        page.goto(f"http://127.0.0.1:{port}")
        page.locator(".bk-events").first.wait_for()
        page.locator(".noUi-handle").first.press("ArrowRight")
        page.locator(".bk-events").first.click(position={"x": 150, "y": 120})
        for _ in range(100):
            if explorer.channel.value != start and not np.array_equal(explorer.spectrum.data["t_obs"], spectrum):
                break
            page.wait_for_timeout(100)
        assert (
            explorer.channel.value == start + 1
            and not np.array_equal(explorer.spectrum.data["t_obs"], spectrum)
            and not page.errors
        )
    finally:
        server.stop()


def test_the_report_opens_with_what_to_believe_and_says_what_is_unfinished(result, tmp_path):
    shutil.copytree(result.encoding["source"], tmp_path / "small.zarr")
    (tmp_path / "other.work").mkdir()
    with pytest.warns(hisadask.HisaWarning, match="unfinished"):
        text = hisadask.report(tmp_path, tmp_path / "r.html", select={"min_voxels": 300}).read_text()
    opening = text[text.index("What to believe") : text.index('id="Maps"')]
    assert "reliable features" in opening and "unfinished: other" in opening and "at least 300 voxels" in opening
    assert text.count("not truncated") + text.count("truncated by") == text.count("Channel map and spectra") > 0
