import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import hisadask
from hisadask import HisaError, HisaWarning
from hisadask.science.named_clouds import read_clouds
from hisadask.validation.skies.cloud_list import SUNS_PER_COLUMN
from tests import soft_clouds
from tests.helpers import invoke, write_fits
from tests.soft_clouds import FAR, LONG, ROUND, SPIN_K, WIDTH_KMS, header, listed

TRUE_MASSES = [ROUND.mass_at_1_kpc, LONG.mass_at_1_kpc]


def measure(result, outlines, **options):
    return hisadask.measure(result, outlines, **{"t_spin": SPIN_K, "distance": "1 kpc", "progress": False} | options)


@pytest.fixture(scope="module")
def written(soft, tmp_path_factory):
    folder = tmp_path_factory.mktemp("measured")
    listed(ROUND._replace(name="=$round_"), LONG, FAR, ROUND._replace(name="away", north=900)).write(
        folder / "list.csv"
    )
    with pytest.warns(HisaWarning, match="1 of 4 clouds, such as away, are not covered"):
        invoke("measure", soft.encoding["source"], folder / "list.csv", "-o", folder, "--distance", "1kpc")
    return folder


def test_listed_clouds_get_their_line_and_their_whole_mass(written):
    rows = Table.read(written / "soft_measured.ecsv")[:2]
    assert rows["name"].tolist() == ["=$round_", "long"]
    np.testing.assert_allclose(rows["whole_mass"], TRUE_MASSES, rtol=0.2)
    np.testing.assert_allclose(rows["velocity"], [ROUND.velocity, LONG.velocity], atol=0.2)
    np.testing.assert_allclose(rows["line_fwhm"], 1.1 * WIDTH_KMS, rtol=0.15)
    assert (abs(rows["whole_mass"] - TRUE_MASSES) < 2.5 * rows["whole_mass_error"]).all()
    assert (rows["whole_mass_error"] < 0.35 * rows["whole_mass"]).all()
    assert "within the outline" in rows.meta["gas_note"]


def test_an_empty_place_gets_a_limit_and_one_off_the_map_nothing(written):
    _, _, far, away = Table.read(written / "soft_measured.ecsv")
    assert far["gas_status"] == "not detected"
    assert np.isnan(far["whole_mass"])
    assert 0 < far["whole_mass_limit"] < 0.3 * FAR._replace(tau=1).mass_at_1_kpc
    assert away["gas_status"] == "not covered"
    assert np.isnan(away["whole_mass_limit"])


def test_a_map_lies_on_its_cloud_and_sums_to_its_mass(written):
    with fits.open(written / "soft_measured_maps.fits") as hdus:
        column, wcs = np.nan_to_num(hdus["column_density", 2].data), WCS(hdus["column_density", 2].header)
        assert np.nanmax(hdus["optical_depth", 2].data) == pytest.approx(LONG.tau, rel=0.3)
        assert np.isnan(hdus["optical_depth", 3].data).all()
    mass = SUNS_PER_COLUMN * column.sum(dtype=float) * wcs.proj_plane_pixel_area().to_value("arcmin2")
    assert mass == pytest.approx(Table.read(written / "soft_measured.ecsv")["whole_mass"][1], rel=0.03)
    y, x = (np.average(along, weights=column / 1e20) for along in np.indices(column.shape))
    np.testing.assert_allclose(wcs.wcs_pix2world(x, y, 0), LONG.position, atol=0.15 / 60)


def test_the_spectra_show_the_dip_and_there_are_sheets(written):
    spectra = Table.read(written / "soft_measured_spectra.ecsv")
    own = spectra[spectra["name"] == "long"]
    assert own["velocity"][own["difference"].argmin()] == pytest.approx(LONG.velocity, abs=0.5)
    assert own["fitted"].min() == pytest.approx(own["difference"].min(), rel=0.15)
    assert (written / "soft_measured.pdf").read_bytes().startswith(b"%PDF")


def test_regions_in_any_frame_are_weighed_at_their_deepest_dip(soft, tmp_path):
    centre = SkyCoord(*LONG.position, unit="deg", frame="galactic")
    tip = centre.directional_offset_by(LONG.angle * units.deg, 1 * units.arcmin)
    angle = centre.fk5.position_angle(tip.fk5).deg + 90
    lines = ["# Region file format: DS9", "galactic", "box({},{},11',11',0)".format(*ROUND.position), "point(30,0)"]
    lines += ["fk5", f"ellipse({centre.fk5.ra.deg},{centre.fk5.dec.deg},8',3',{angle}) # text={{l\xe4ng}}"]
    (tmp_path / "drawn.txt").write_bytes("\r\n".join(lines).encode("cp1252"))
    with pytest.warns(HisaWarning, match="no velocities"), pytest.warns(HisaWarning, match="1 are no circle"):
        rows = measure(soft, tmp_path / "drawn.txt")
        outline = read_clouds(tmp_path / "drawn.txt", "LSRK").places[1].outline
    assert outline.angle_deg == pytest.approx(LONG.angle, abs=0.5)
    assert rows["name"].tolist() == ["region 1", "l\xe4ng"]
    np.testing.assert_allclose(rows["velocity"], [ROUND.velocity, LONG.velocity], atol=0.3)
    np.testing.assert_allclose(rows["whole_mass"], TRUE_MASSES, rtol=0.25)


def test_a_cube_of_labels_on_another_grid_and_in_another_frame(soft, tmp_path):
    labels = (7 * (ROUND.taus > 0.3) + 9 * (LONG.taus > 0.3))[:, ::2, ::-2].astype(np.int16)
    cards = header(CDELT1=1 / 60, CDELT2=1 / 60, CRPIX1=38, CRPIX2=38.5, SPECSYS="BARYCENT", CRVAL3=50 - 16.55)
    rows = measure(soft, write_fits(tmp_path / "labels.fits", labels, cards))
    assert rows["name"].tolist() == ["7", "9"]
    np.testing.assert_allclose(rows["glon"], [ROUND.position[0], LONG.position[0]], atol=0.3 / 60)
    np.testing.assert_allclose(rows["velocity"], [ROUND.velocity, LONG.velocity], atol=0.3)
    np.testing.assert_allclose(rows["whole_mass"], TRUE_MASSES, rtol=0.25)


def test_each_piece_of_a_mask_is_a_cloud_at_the_given_velocity(soft, tmp_path):
    path = write_fits(tmp_path / "mask.fits", np.uint8((ROUND.radii < 1) | (LONG.radii < 1)), header())
    rows = measure(soft, path, velocity=LONG.velocity)
    assert rows["detected"].tolist() == [True, False]
    assert rows["whole_mass"][0] == pytest.approx(LONG.mass_at_1_kpc, rel=0.25)


def test_a_cloud_across_a_seam_weighs_the_same(soft, tmp_path):
    (tmp_path / "parts").mkdir()
    for name, start, stop in (("a", 0, 56), ("b", 36, 150)):
        cards = header(CRPIX1=76.0 - start)
        write_fits(tmp_path / f"parts/{name}.fits", soft_clouds.cube()[:, :, start:stop], cards)
    survey = hisadask.survey(tmp_path / "parts", tmp_path / "out", config=soft_clouds.QUICK, workers=1, progress=False)
    assert measure(survey, listed(ROUND))["whole_mass"][0] == pytest.approx(
        measure(soft, listed(ROUND))["whole_mass"][0], rel=0.03
    )


def test_workers_give_the_same_table(soft, client):
    there, here = measure(soft, listed(ROUND, LONG), client=client), measure(soft, listed(ROUND, LONG))
    np.testing.assert_allclose(there["whole_mass"], here["whole_mass"], rtol=1e-6)


def test_distances_come_by_name_or_from_a_probe(soft):
    clouds = listed(ROUND, LONG)
    by_name = measure(soft, clouds, distance={"round": 2000, "long": 1000})
    np.testing.assert_allclose(by_name["whole_mass"] / measure(soft, clouds)["whole_mass"], [4, 1])
    clouds = listed(ROUND, LONG, FAR._replace(east=np.nan))
    probes = hisadask.probe(soft, clouds, progress=False)
    np.testing.assert_allclose(measure(soft, clouds, distance=probes)["distance"], probes["distance"], rtol=0.02)


def test_a_list_that_is_all_off_the_map_still_gives_its_files(soft, tmp_path):
    with pytest.warns(HisaWarning, match="not covered"):
        measure(soft, listed(ROUND._replace(velocity=200)), output=tmp_path)
    assert len(Table.read(tmp_path / "soft_measured_spectra.ecsv")) == 0


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.csv", "name,l,b,v\na,30,0,50\n", "no cloud has a size"),
        ("a.reg", "image\ncircle(20,20,5)\n", "in the pixels of some image"),
        ("a.reg", "galactic\ncircle(30,0,5')\n-circle(30,0,1')\n", "excludes"),
        ("a.reg", "galactic\npoint(30,0)\n", "no circle, ellipse, box or polygon"),
        ("a.reg", "galactic\ncircle(30,0,wide)\n", "a.reg"),
    ],
)
def test_unusable_outlines_are_refused_with_their_cause(soft, tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(HisaError, match=cause):
        measure(soft, tmp_path / name)


@pytest.mark.parametrize(("value", "cause"), [(0.0, "no pixel has a label"), (0.5, "whole numbers")])
def test_an_image_without_labels_is_refused(soft, tmp_path, value, cause):
    with pytest.raises(HisaError, match=cause):
        measure(soft, write_fits(tmp_path / "image.fits", np.full((9, 9), value, np.float32)))


@pytest.mark.parametrize(
    ("columns", "change", "flag"),
    [
        (["width_kms"], lambda width: width / 3, "wider than listed"),
        (["width_kms"], lambda width: width * 2.5, "narrower than listed"),
        (["major_arcmin", "minor_arcmin"], lambda size: size / 2, "larger than its outline"),
        (["velocity"], lambda velocity: velocity + 2.2, "not at the listed velocity"),
    ],
)
def test_the_cube_overrules_a_wrong_list(soft, columns, change, flag):
    wrong = listed(ROUND)
    for name in columns:
        wrong[name] = change(wrong[name])
    (row,), (right,) = measure(soft, wrong), measure(soft, listed(ROUND))
    assert flag in row["flags"]
    assert "listed" not in right["flags"]
    assert "outline" not in right["flags"]
    assert row["whole_mass"] == pytest.approx(ROUND.mass_at_1_kpc, rel=0.25)
    assert row["t_spin_limit"] == pytest.approx(right["t_spin_limit"], rel=0.1)


def test_a_velocity_gradient_loses_no_mass(sheared):
    (row,) = measure(sheared, listed(ROUND))
    assert "velocity gradient" in row["flags"]
    assert row["whole_mass"] == pytest.approx(ROUND.mass_at_1_kpc, rel=0.2)
    assert row["line_fwhm"] == pytest.approx(1.1 * WIDTH_KMS, rel=0.15)


@pytest.mark.parametrize("axis", ["sky", "velocity"])
def test_labels_that_touch_are_flagged_as_overlapping(soft, tmp_path, axis):
    is_beyond = ROUND.north < soft_clouds.NORTH if axis == "sky" else ROUND.velocity < soft_clouds.VELOCITY
    label = np.where(ROUND.taus > 0.3, np.where(is_beyond, 2, 1), 0)
    with pytest.warns(HisaWarning, match="may count the same gas"):
        rows = measure(soft, write_fits(tmp_path / "labels.fits", label.astype(np.int16), header()))
    assert all("overlaps another cloud" in flags for flags in rows["flags"])


def test_a_line_that_the_band_cuts_is_flagged(soft):
    cut = soft.isel(velocity=soft.velocity.values > ROUND.velocity - 1.5)
    assert "cut line" in measure(cut, listed(ROUND))["flags"][0]
    assert "cut line" not in measure(soft, listed(ROUND))["flags"][0]
