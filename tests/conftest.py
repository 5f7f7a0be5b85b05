import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import tarfile

import pytest
from hypothesis import HealthCheck, settings

import hisadask
from tests.helpers import ROOT, SMALL, run_here

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
gc.set_threshold(50_000)  # the libraries hold millions of objects, and each full collection visits them all


@pytest.fixture(scope="session")
def model_file(tmp_path_factory):
    return hisadask.write_model(tmp_path_factory.mktemp("model") / "small.fits", SMALL)


@pytest.fixture(scope="session")
def result(model_file, tmp_path_factory):
    return run_here(model_file, tmp_path_factory.mktemp("result"), tile=48, slab=20)


@pytest.fixture(scope="session")
def client():
    from distributed import Client

    with Client(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",
        set_as_default=False,
    ) as client:
        yield client


@pytest.fixture
def page():
    import shutil

    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu", "--disable-quic"])
        page = browser.new_page(viewport={"width": 1280, "height": 900})
        page.errors = []
        page.on("pageerror", lambda error: page.errors.append(error))
        yield page
        browser.close()


@pytest.fixture
def released(tmp_path, monkeypatch):
    """A working folder with what commit 8682725 read and wrote."""
    with tarfile.open(ROOT / "tests/released/8682725.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return tmp_path
