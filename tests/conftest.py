import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import io
import lzma
import shutil
import tarfile
import tempfile
from functools import cache

import pytest
from hypothesis import HealthCheck, settings

import hisadask
from tests.helpers import ROOT, SMALL, run_here

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
gc.set_threshold(50_000)  # the libraries hold millions of objects, and each full collection visits them all

# A run writes and syncs hundreds of small files.
if "TMPDIR" not in os.environ and os.access("/dev/shm", os.W_OK) and shutil.disk_usage("/dev/shm").free > 4e9:
    os.environ["TMPDIR"] = tempfile.tempdir = "/dev/shm"

FEW_AND_SLOW = ("test_clusters", "test_s3", "test_scores", "test_in_jupyterlab", "test_passes", "test_pages")


def pytest_collection_modifyitems(items):
    """Those files go first, so that both processes end together."""
    items.sort(key=lambda item: (*FEW_AND_SLOW, item.path.stem).index(item.path.stem))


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


@cache
def archive_of(release):
    return lzma.decompress((ROOT / f"tests/released/{release}.tar.xz").read_bytes())


def unpack(release, folder, names=("",)):
    with tarfile.open(fileobj=io.BytesIO(archive_of(release))) as archive:
        archive.extractall(folder, [each for each in archive if each.name.startswith(names)], filter="data")


@pytest.fixture
def released(request, tmp_path, monkeypatch):
    """A working folder with what a release read and wrote: the first, or the one that parametrises this fixture."""
    unpack("8682725", tmp_path, ("cube.fits", "mosaics"))
    unpack(getattr(request, "param", "8682725"), tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path
