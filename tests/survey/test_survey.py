import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import hisadask
from hisadask import Absorber, HisaError
from hisadask.reading.grid import Grid
from hisadask.survey.listing import list_mosaics
from hisadask.survey.ownership import owned_sight_lines
from tests.helpers import SMALL, run_here

pytestmark = pytest.mark.filterwarnings("ignore::hisadask.HisaWarning")
FILAMENT = Absorber(30, 60, 140, 3, 2.5, 38, 55, 0.15)
MODEL = replace(SMALL, shape=(48, 112, 112), planted=(FILAMENT, Absorber(36, 96, 95, 6, 2.5, 36)), median_k=120)


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sky")
    hisadask.write_model_survey(folder / "in", MODEL, (2, 3), 32, uncut=folder / "uncut.fits")
    return folder


@pytest.fixture(scope="module")
def survey(sky, client):
    return hisadask.survey(sky / "in", sky / "out", client=client, tile=64, progress=False)


def longest(catalog):
    return catalog[np.argmax((catalog["glon_max"] - catalog["glon_min"]) % 360)]


def test_a_filament_longer_than_the_overlap_is_one_traceable_row(survey, sky):
    row, members = longest(survey.hisa.catalog()), survey.hisa.members()
    assert row["glon_max"] - row["glon_min"] > 54 / 60 and row["n_members"] >= 3
    parts = members[members["label"] == row["label"]]
    assert parts["n_voxels"].sum() == row["n_voxels"] and {"MODEL_01A", "MODEL_02A", "MODEL_03A"} <= {
        each[:9] for each in parts["mosaic"]
    }
    assert all(survey.hisa.mosaic(name).hisa.row(label)["n_voxels"] >= count for _, name, label, count in parts)
    assert len(Table.read(sky / "out/survey_catalog.ecsv")) == len(set(survey.hisa.catalog()["name"]))
    assert len(Table.read(sky / "out/survey_members.ecsv")) == len(members)


def test_nothing_is_counted_twice(survey, sky, tmp_path):
    mosaics = [survey.hisa.mosaic(name) for name in survey.hisa.summary["mosaics"]]
    owned = [owned_sight_lines([Grid.of_dataset(each).sky for each in mosaics], key) for key in range(6)]
    assert (
        sum(each.sum() for each in owned)
        == 192 * 272
        == np.count_nonzero(survey.mosaic.values >= 0)
        == survey.mosaic.size
    )
    catalog = survey.hisa.catalog()
    voxels = sum(np.count_nonzero(each.label.values * mine) for each, mine in zip(mosaics, owned, strict=True))
    assert catalog["n_voxels"].sum() == voxels == survey.hisa.histogram().n_out.sum()
    assert voxels == pytest.approx(run_here(sky / "uncut.fits", tmp_path).hisa.summary["hisa_voxels"], rel=0.06)
    total = catalog["integrated_absorption"].sum()
    assert float(survey.integrated_absorption.sum()) * 0.09 == pytest.approx(total, rel=1e-3)
    assert float(survey.longitude_velocity.sum()) * 0.3 * 0.82446 == pytest.approx(total, rel=1e-3)


def test_a_survey_is_drawn_exported_and_reported(survey, sky, tmp_path):
    assert len(survey.hisa.plot.overview().axes) == 4
    paths = hisadask.export(sky / "out", tmp_path)
    assert fits.getdata(tmp_path / "survey_longitude_velocity.fits").shape == (48, 272) and len(paths) == 9
    assert "cross a seam" in hisadask.report(sky / "out", tmp_path / "r.html").read_text()


@pytest.mark.parametrize("shift", [0, 0.4], ids=["lined up", "astray"])
def test_other_velocity_ranges_and_grids_across_l_0(sky, client, tmp_path, shift):
    for number, name in enumerate(("01A", "02A", "03A")):
        data, header = fits.getdata(sky / f"in/MODEL_{name}_HI_line_image.fits", header=True)
        header.update(CRVAL1=0.0, CRPIX3=header["CRPIX3"] - 3 * number, CRPIX2=header["CRPIX2"] + shift * (number == 1))
        fits.writeto(tmp_path / f"{name}.fits", data[:, 3 * number :], header)
    survey = hisadask.survey(tmp_path, tmp_path / "out", client=client, progress=False)
    row = longest(survey.hisa.catalog())
    assert row["glon_min"] > 359 and row["glon_max"] < 1 and row["n_members"] >= 3 and survey.sizes["x"] == 272
    assert ("do not line up" in " ".join(survey.hisa.summary["warnings"])) == bool(shift)


def test_a_bad_mosaic_is_reported_and_the_others_finish(sky, client, tmp_path):
    good = shutil.copy(sky / "in/MODEL_01A_HI_line_image.fits", tmp_path / "good.fits")
    whole = (sky / "in/MODEL_02A_HI_line_image.fits").read_bytes()
    (tmp_path / "bad.fits").write_bytes(whole[:9000])
    with pytest.raises(HisaError, match=r"bad.fits.*truncated"):
        hisadask.survey(tmp_path, tmp_path / "out", client=client, progress=False)
    assert Table.read(tmp_path / "out/survey_catalog.ecsv").meta["missing_mosaics"] == ["bad"]
    (tmp_path / "bad.fits").write_bytes(whole)
    assert hisadask.survey(tmp_path, tmp_path / "out", client=client, progress=False).hisa.summary["mosaics"] == [
        "bad",
        "good",
    ]
    fits.setval(good, "SPECSYS", value="BARYCENT")
    with pytest.raises(HisaError, match="differ in velocity frame"):
        hisadask.survey(tmp_path, tmp_path / "other", client=client)


def test_a_list_gives_paths_from_its_own_folder(tmp_path):
    (tmp_path / "s.toml").write_text(
        'folder = "data"\ncubes = ["a.fits"]\n[[mosaic]]\ncube = "b.fits"\nweight = "../w.fits"\n'
    )
    a, b = list_mosaics(tmp_path / "s.toml")
    assert (a.source, a.weight, b.weight) == (str(tmp_path / "data/a.fits"), None, str(tmp_path / "w.fits"))
    (tmp_path / "s.toml").write_text('cube = ["a.fits"]')
    with pytest.raises(HisaError, match="Did you mean cubes"):
        list_mosaics(tmp_path / "s.toml")
