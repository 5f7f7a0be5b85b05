"""Keep what the checked-out commit writes, and its interface: python -m tests.released.record COMMIT."""

import contextlib
import json
import re
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

import hisadask
from tests.conftest import unpack
from tests.helpers import ROOT, invoke
from tests.released.interface import described

CO_HZ = 115.2712018e9
LEFT_OUT = re.compile(r"(^|/)\.hisadask|\.(log|png|pdf)$|^cube\.fits|^mosaics")


def write_results():
    Path("parameters.toml").write_text(invoke("config"))
    invoke("run", "cube.fits", "-o", "result")
    invoke("run", "cube.fits", "-o", "deep", "--method", "deep")
    invoke("survey", "mosaics", "-o", "survey")
    model = hisadask.Model(0, (32, 48, 48), pucks=0, planted=(hisadask.Absorber(20, 18, 20, 4, 2.5, 36),), median_k=105)
    hisadask.evaluate("evaluation", model, models=2, workers=1, progress=False)


def write_other_inputs(result):
    """CO where the gas absorbs, a source of continuum in the shape of the absorption, and a list of places."""
    header = fits.getheader("cube.fits")
    del header["BSCALE"], header["BZERO"], header["BLANK"]
    source_k = 5 - result.peak_delta_t.fillna(0).values
    fits.writeto("source.fits", np.float32(source_k.round())[None, None], header)
    header["RESTFRQ"] = CO_HZ
    co = -result.delta_t.values / 8 + np.random.default_rng(0).normal(0, 0.2, result.delta_t.shape)
    fits.writeto("co.fits", np.float32((4 * co).round() / 4)[None], header)
    places = result.hisa.catalog()["name", "glon", "glat", "velocity"]
    places["radius_arcmin"] = 1.0
    places.write("places.csv")


def write_marks(result):
    """In the explorer, mark the strongest feature doubtful and the next an artefact."""
    panel = result.hisa.explore().vetting
    panel.note.value = "=faint, but CO agrees"
    panel.mark("doubtful")
    panel.mark("artefact")


def write_science(result):
    screened = ("--continuum", "source.fits", "--set", "catalog.max_continuum_k=100")
    invoke("run", "cube.fits", "-o", "screened", *screened)
    invoke("probe", "result/cube.zarr", "places.csv", "-o", "probes")
    gas = ("--distance", "probes/cube_probes.ecsv")
    invoke("export", "result/cube.zarr", "-o", "exported", "--only", "catalog", *gas)
    result.hisa.select(min_voxels=100).to_zarr("saved/selection.zarr")
    result.hisa.clouds().to_zarr("saved/clouds.zarr")


def write_archive(path):
    """Pack the working folder, unless a file tells where it was made."""
    names = sorted(str(file) for file in Path().rglob("*") if file.is_file() and not LEFT_OUT.search(str(file)))
    for folder in (Path.cwd(), ROOT, sys.prefix):
        if telling := [name for name in names if bytes(Path(folder)) in Path(name).read_bytes()]:
            raise SystemExit(f"{telling[0]} holds the path {folder}")
    with tarfile.open(path, "w:xz", format=tarfile.GNU_FORMAT) as archive:
        for name in names:
            archive.add(name, filter=lambda entry: entry.replace(uid=0, gid=0, uname="", gname="", deep=False))


def record(commit):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        unpack("8682725", folder, ("cube.fits", "mosaics"))
        write_results()
        results = {"paper": hisadask.open_result("result/cube.zarr"), "deep": hisadask.open_result("deep/cube.zarr")}
        write_other_inputs(results["paper"])
        write_marks(results["paper"])
        write_science(results["paper"])
        write_archive(ROOT / f"tests/released/{commit}.tar.xz")
        interface = described(results, hisadask.open_survey("survey"))
    parts = (f" {json.dumps(part)}: {_an_entry_a_line(entries)}" for part, entries in interface.items())
    (ROOT / f"tests/released/{commit}.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")


def _an_entry_a_line(entries):
    if isinstance(entries, list):
        return json.dumps(entries)
    return "{\n" + ",\n".join(f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()) + "\n }"


if __name__ == "__main__":
    record(sys.argv[1])
