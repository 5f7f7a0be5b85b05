import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import hisadask
from hisadask import Absorber, HisaError
from hisadask.pipeline.survey.listing import list_mosaics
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
    assert 192 * 272 == np.count_nonzero(survey.mosaic.values >= 0) == survey.mosaic.size
    catalog, voxels = survey.hisa.catalog(), np.count_nonzero(survey.label.values)
    assert catalog["n_voxels"].sum() == voxels == survey.hisa.histogram().n_out.sum()
    assert voxels == pytest.approx(run_here(sky / "uncut.fits", tmp_path).hisa.summary["hisa_voxels"], rel=0.06)
    total = catalog["integrated_absorption"].sum()
    assert float(survey.integrated_absorption.sum()) * 0.09 == pytest.approx(total, rel=1e-3)
    assert float(survey.longitude_velocity.sum()) * 0.3 * 0.82446 == pytest.approx(total, rel=1e-3)


def test_a_survey_is_drawn_exported_and_reported(survey, sky, tmp_path):
    assert len(survey.hisa.plot.overview().axes) == 4
    paths = hisadask.export(sky / "out", tmp_path)
    assert fits.getdata(tmp_path / "survey_longitude_velocity.fits").shape == (48, 272) and len(paths) == 14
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


def test_a_survey_is_a_cube_on_one_grid(survey, sky, tmp_path):
    uncut, row = hisadask.open_cube(sky / "uncut.fits"), longest(survey.hisa.catalog())
    np.testing.assert_allclose(survey.t_obs.values, uncut.values, atol=0.01)
    part = survey.hisa.feature(row["name"])
    assert int(part.in_feature.sum()) == row["n_voxels"]
    k, y, x = np.unravel_index(part.delta_t.where(part.in_feature, 0).values.argmin(), part.delta_t.shape)
    place = float(part.glon[x]), float(part.glat[y]), float(part.velocity[k])
    assert survey.hisa.explain(*place).verdict.startswith("HISA")
    assert survey.hisa.plot.feature(row["label"]).axes and survey.hisa.explore().images.data["t_obs"]

    region = (place[0] - 0.1, place[0] + 0.1, place[1] - 0.1, place[1] + 0.1)
    hisadask.export(sky / "out", tmp_path, products=["cubes", "voxels"], select={"region": region})
    chosen = survey.hisa.select(region=region).hisa.catalog()
    assert len(Table.read(tmp_path / "survey_voxels.fits")) == chosen["n_voxels"].sum()
    assert np.count_nonzero(fits.getdata(tmp_path / "survey_label.fits")) == chosen["n_voxels"].sum()


def test_a_survey_only_grows_and_keeps_its_names(sky, client, tmp_path):
    def add(*names, **options):
        for name in names:
            shutil.copy(sky / f"in/MODEL_{name}_HI_line_image.fits", tmp_path)
        try:
            return hisadask.survey(tmp_path, tmp_path / "out", client=client, progress=False, **options)
        finally:
            for path in tmp_path.glob("*.fits"):
                path.unlink()

    before = add("02A", "03A").hisa.catalog()
    grown = add("01A")
    assert len(grown.hisa.summary["mosaics"]) == 3
    untouched = before[np.char.startswith(before["mosaic"].data, "MODEL_03A") & (before["n_members"] == 1)]
    assert len(untouched) and set(untouched["name"]) <= set(grown.hisa.catalog()["name"])
    again = hisadask.survey(tmp_path / "out", tmp_path / "again", client=client, progress=False)
    assert again.hisa.summary["hisa_voxels"] == grown.hisa.summary["hisa_voxels"]
    assert len(add("01A", only_these=True).hisa.summary["mosaics"]) == 1


def spoiled(data, header, name, how):
    """Mosaics 01A and 02A overlap in 32 columns."""
    if how == "blank" and name == "01A":
        data[..., -30:] = np.nan
    if how == "ragged":
        y, x = np.indices(data.shape[2:])
        data[..., (x > 96 + 6 * np.sin(y / 9)) if name == "01A" else (x < 8 + 5 * np.sin(y / 7))] = np.nan
    if how == "short band" and name == "01A":
        data[:, 20:, :, -28:] = np.nan
    return data, header


@pytest.mark.parametrize("how", ["blank", "ragged", "short band"])
def test_a_cloud_is_whole_where_only_a_neighbour_saw_it(sky, client, tmp_path, how):
    model = replace(MODEL, planted=(Absorber(30, 56, 92, 3.5, 2.5, 40),), pucks=0)
    hisadask.write_model_survey(tmp_path / "in", model, (1, 2), 32, uncut=tmp_path / "uncut.fits")
    for name in ("01A", "02A"):
        path = tmp_path / f"in/MODEL_{name}_HI_line_image.fits"
        data, header = spoiled(*fits.getdata(path, header=True), name, how)
        fits.writeto(path, data, header, overwrite=True, output_verify="silentfix")
    few_flecks = {"spectral.noise_rule": "measured"}  # those of noise differ with the edges of the map
    survey = hisadask.survey(tmp_path / "in", tmp_path / "out", config=few_flecks, client=client, progress=False)
    merged, whole = (
        each.hisa.catalog(200) for each in (survey, run_here(tmp_path / "uncut.fits", tmp_path, few_flecks))
    )
    assert len(merged) == len(whole) and not merged["touches_blank"][merged["n_voxels"].argmax()]
    # It lies 4' from the edge of the mosaic that saw it, well within the reach of that one's CLEAN.
    assert merged["integrated_absorption"].min() == pytest.approx(whole["integrated_absorption"].min(), rel=0.1)


def test_one_field_in_two_velocity_halves(result, model_file, client, tmp_path):
    data, header = fits.getdata(model_file, header=True)
    for name, first, stop in (("low", 0, 44), ("high", 14, 56)):
        header["CRPIX3"] -= first
        fits.writeto(tmp_path / f"{name}.fits", data[:, first:stop], header, output_verify="silentfix")
    survey = hisadask.survey(tmp_path, tmp_path / "out", client=client, progress=False)
    assert survey.t_obs.shape == result.t_obs.shape
    for row in result.hisa.catalog(300):
        at = survey.hisa.spectrum(row["glon"], row["glat"]).sel(velocity=row["velocity"], method="nearest")
        assert survey.hisa.row(int(at.label))["n_voxels"] == pytest.approx(row["n_voxels"], rel=0.2)
