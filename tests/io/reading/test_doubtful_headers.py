import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import hisadask
from hisadask import HisaError, HisaWarning
from hisadask.pipeline.survey.listing import list_mosaics
from tests.helpers import DATA, clean_header, needs_real_data, run_here, write_fits

CUBE = np.random.default_rng(0).uniform(20, 120, (12, 30, 32)).astype(np.float32)
FREQUENCY = {"CTYPE3": "FREQ", "CUNIT3": "Hz", "CRVAL3": 1420.7e6, "CDELT3": 3906.25, "CRPIX3": 8.0, "SPECSYS": None}


def opened(path, **options):
    """The cube, and what was warned of."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        cube = hisadask.open_cube(path, config={"input": options})
    return cube, " ".join(str(each.message) for each in caught if each.category is HisaWarning)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("plain", [None, 1 / 60])
def test_numbered_beam_cards_give_each_channel_its_factor(tmp_path, first, plain):
    sizes = np.linspace(60, 75, 12)
    cards = {f"{card}{k}": size / 3600 for k, size in enumerate(sizes, first) for card in ("BMAJ", "BMIN")}
    cube, _ = opened(write_fits(tmp_path / "a.fits", CUBE, BUNIT="Jy/beam", BMAJ=plain, BMIN=plain, **cards))
    np.testing.assert_allclose((cube / CUBE)[:, 0, 0], 168.2 * (60 / sizes) ** 2, rtol=2e-3)


@pytest.mark.parametrize("column", ["BMAJ", "BMIN", "BPA"])
@pytest.mark.parametrize("bad", [np.nan, np.inf, 0, -60, 1.2e-38, 1e-6, 1e6])
def test_a_channel_with_a_bad_beam_is_left_out_with_a_warning(tmp_path, column, bad):
    values = {"BMAJ": np.full(12, 60.0), "BMIN": np.full(12, 60.0), "BPA": np.zeros(12)}
    values[column][4] = bad
    table = fits.BinTableHDU.from_columns(
        [fits.Column(name, "E", array=each) for name, each in values.items()], name="BEAMS"
    )
    header = clean_header(CUBE.shape, BUNIT="Jy/beam", BMAJ=None, BMIN=None)
    fits.HDUList([fits.PrimaryHDU(CUBE, header), table]).writeto(tmp_path / "a.fits")
    cube, said = opened(tmp_path / "a.fits")
    left_out = [] if column == "BPA" else [4]
    assert np.flatnonzero(~np.isfinite(cube.values).all(axis=(1, 2))).tolist() == left_out
    assert ("Channels 5 are left out" in said) == bool(left_out) and cube.max() < 170 * 120


@pytest.mark.parametrize("inherit", [True, False, None])
def test_an_extension_keeps_its_own_wcs_and_inherits_only_if_it_says_so(tmp_path, inherit):
    primary = clean_header(CUBE.shape, CD1_1=-0.02, CD2_2=0.02, CROTA2=30.0, BUNIT="K km/s", SPECSYS="BARYCENT")
    own = clean_header(CUBE.shape, SPECSYS=None, INHERIT=inherit)
    fits.HDUList([fits.PrimaryHDU(CUBE[0], primary), fits.ImageHDU(CUBE, own)]).writeto(tmp_path / "a.fits")
    cube, said = opened(tmp_path / "a.fits")
    np.testing.assert_allclose(np.diff(cube.glon), -0.005)
    assert cube.velocity.frame == ("BARYCENT" if inherit else "unknown") and not said


def test_a_unit_is_borrowed_from_the_primary_only_with_a_warning(tmp_path):
    for inherit in (None, False):
        hdus = [fits.PrimaryHDU(header=fits.Header({"BUNIT": "mK"}))]
        hdus.append(fits.ImageHDU(CUBE, clean_header(CUBE.shape, BUNIT=None, INHERIT=inherit)))
        fits.HDUList(hdus).writeto(tmp_path / f"{inherit}.fits")
    cube, said = opened(tmp_path / "None.fits")
    assert cube.max() < 0.13 and "INHERIT = T" in said
    with pytest.raises(HisaError, match="no BUNIT"):
        opened(tmp_path / "False.fits")


@pytest.mark.parametrize(("velref", "convention", "frame"), [(257, "radio", "LSRK"), (2, "optical", "BARYCENT")])
def test_altrval_sets_the_velocities_of_a_topocentric_axis(tmp_path, velref, convention, frame):
    cube, said = opened(write_fits(tmp_path / "a.fits", CUBE, **FREQUENCY, VELREF=velref, ALTRVAL=-4e4, ALTRPIX=3.0))
    np.testing.assert_allclose(cube.velocity[2:4], [-40, -40.8244], atol=1e-3)
    assert (cube.velocity.convention, cube.velocity.frame, said) == (convention, frame, "")


def test_an_altrval_that_no_frame_explains_is_warned_of(tmp_path):
    cards = FREQUENCY | {"SPECSYS": "LSRK", "VELREF": 257, "ALTRVAL": -4e4, "ALTRPIX": 8.0}
    cube, said = opened(write_fits(tmp_path / "a.fits", CUBE, **cards))
    assert cube.velocity[7] == pytest.approx(-62.1, abs=0.05) and "differ by 22.1 km/s" in said


def test_gipsy_axes_take_their_reference_velocity(tmp_path):
    cards = FREQUENCY | {"CTYPE3": "FREQ-OHEL", "CRVAL3": 1.42e9}
    with pytest.raises(HisaError, match="add DRVAL3 and DUNIT3"):
        opened(write_fits(tmp_path / "a.fits", CUBE, **cards))
    for reference in ({"DRVAL3": 100.0, "DUNIT3": "KM/S"}, {"VELR": 1e5}):
        velocity = opened(write_fits(tmp_path / "a.fits", CUBE, **cards, **reference))[0].velocity
        np.testing.assert_allclose(velocity[7:9], [100, 99.175], atol=1e-3)
        assert (velocity.convention, velocity.frame) == ("optical", "BARYCENT")


@pytest.mark.parametrize(
    "cards",
    [
        {"CDELT1": None, "CDELT2": None, "CDELT3": None, "PC1_1": -0.005, "PC2_2": 0.005, "PC3_3": -0.8},
        {"CRPIX1": None, "CRPIX3": None},
        {
            "CDELT1": None,
            "CDELT2": None,
            "CD001001": -0.004,
            "CD001002": 0.003,
            "CD002001": 0.003,
            "CD002002": 0.004,
            "CD003003": -0.8,
            "CDELT3": None,
        },
        {"CTYPE1": "GLON-SIN", "CTYPE2": "GLAT-SIN", "CRVAL2": 40.0, "CRPIX1": 900.0, "PROJP1": 0.0, "PROJP2": 1.2},
    ],
)
@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_defaults_and_old_cards_are_read_as_wcslib_reads_them(tmp_path, cards):
    cube, _ = opened(write_fits(tmp_path / "a.fits", CUBE, **cards))
    glon, glat, speed = WCS(clean_header(CUBE.shape, **cards)).wcs_pix2world(5, 7, 3, 0)
    corner = cube.isel(velocity=3, y=7, x=5)
    np.testing.assert_allclose([corner.glon, corner.glat, corner.velocity], [glon, glat, speed / 1e3], atol=1e-7)


def test_a_grid_may_overhang_the_poles(tmp_path):
    cards = {"CRVAL1": 0.0, "CRPIX1": 92.0, "CDELT1": -2.0, "CRPIX2": 47.0, "CDELT2": 2.0, "BMAJ": 5.0, "BMIN": 5.0}
    path = write_fits(tmp_path / "a.fits", np.resize(CUBE, (8, 93, 183)), **cards)
    result = run_here(path, tmp_path)
    assert (result.glon[36], result.glat[46]) == (110, 0) and np.isfinite(result.glon).all()
    assert np.flatnonzero(np.isnan(result.t_obs).any(("velocity", "x"))).tolist() == [0, 92]
    assert opened(path, region_deg=[100, 120, -4, 4])[0].shape == (8, 5, 11)


def test_the_two_readings_of_a_car_grid_are_compared(tmp_path):
    path = write_fits(tmp_path / "a.fits", CUBE, CRVAL2=-13.0, CRPIX1=-4000.0)
    (standard, said), (linear, silence) = opened(path), opened(path, car_reading="linear")
    apart = np.hypot((standard.glon - linear.glon) * np.cos(np.radians(13)), standard.glat - linear.glat).max() / 0.005
    assert float(said.partition("up to ")[2].split()[0]) == pytest.approx(float(apart), rel=0.03)
    assert not silence and not opened(path, car_reading="standard")[1]
    assert not opened(write_fits(tmp_path / "b.fits", CUBE, CRVAL2=3.0))[1]


@pytest.mark.parametrize(
    ("cards", "message", "cure"),
    [
        ({"BMAJ": 1e-7, "BMIN": 1e-7}, "cannot have.*input.beam_arcmin", {"beam_arcmin": 1}),
        ({"BMAJ": "NaN"}, "not a number.*input.beam_arcmin", {"beam_arcmin": 1}),
        ({"CRVAL3": -4e5}, "spectral axis.*input.spectral_unit", None),
        ({"CRVAL2": 95.0}, "not on the sky", None),
        ({"CDELT1": -1e-9}, "no HI cube has", None),
    ],
)
def test_impossible_quantities_are_refused(tmp_path, cards, message, cure):
    path = write_fits(tmp_path / "a.fits", CUBE, **cards)
    with pytest.raises(HisaError, match=message):
        opened(path)
    assert not cure or not opened(path, **cure)[1]


def test_a_band_far_from_the_galaxy_is_warned_of(tmp_path):
    path = write_fits(tmp_path / "a.fits", CUBE, **FREQUENCY, RESTFRQ=1.4e9)
    assert "holds no Galactic HI" in opened(path)[1] and not opened(path, rest_frequency_mhz=1420.4058)[1]


@pytest.mark.parametrize(
    ("cards", "mended"), [({"BUNIT": "Jy/beam", "BMAJ": None}, "BMAJ"), ({"BUNIT": "Tb"}, "BUNIT")]
)
def test_a_fault_in_a_map_names_its_card_and_no_option(tmp_path, cards, mended):
    cube, path = write_fits(tmp_path / "a.fits", CUBE), write_fits(tmp_path / "map.fits", CUBE[0], **cards)
    with pytest.raises(HisaError, match=f"{mended}.*add or correct that card") as refusal:
        hisadask.inspect_cube(cube, continuum=path)
    fits.setval(path, mended, value=clean_header(CUBE.shape)[mended])
    assert "input." not in str(refusal.value) and "map.fits" in str(hisadask.inspect_cube(cube, continuum=path))


def test_folders_are_told_apart(tmp_path):
    for name in ("survey", "planes", "cube.image"):
        (tmp_path / name).mkdir()
    for name, values in (("survey/A.Tb", CUBE), ("survey/A_cont.Tb", CUBE[:1]), ("survey/A.pb", CUBE)):
        write_fits(tmp_path / f"{name}.fits", values)
    assert [each.source.rpartition("/")[2] for each in list_mosaics(tmp_path / "survey")] == ["A.Tb.fits"]

    plane = write_fits(tmp_path / "planes/0001.fits", CUBE[:1])
    (tmp_path / "cube.image/table.info").write_text("Type = Image")
    for read in (hisadask.open_cube, list_mosaics):
        with pytest.raises(HisaError, match="stack them"):
            read(plane.parent)
        with pytest.raises(HisaError, match=r"CASA.*exportfits"):
            read(tmp_path / "cube.image")
    with pytest.raises(HisaError, match="stack them"):
        hisadask.open_cube(plane)


@needs_real_data
@pytest.mark.parametrize(
    "name", ["dame_co_survey27", "galfa_hi_dr2", "ghigls_dfn", "vla_m33_miriad", "wallaby_askap_freq"]
)
@pytest.mark.filterwarnings("ignore")
def test_real_headers_agree_with_wcslib(tmp_path, name):
    header = fits.Header.fromtextfile(DATA / "headers" / f"{name}.hdr")
    header.update({f"NAXIS{axis}": min(header[f"NAXIS{axis}"], 24) for axis in range(1, header["NAXIS"] + 1)})
    shape = [header[f"NAXIS{axis}"] for axis in range(header["NAXIS"], 0, -1)]
    fits.writeto(tmp_path / "a.fits", np.ones(shape, np.float32), header, output_verify="ignore")
    corner = opened(tmp_path / "a.fits")[0].isel(y=0, x=0)
    if header["CUNIT3" if "CUNIT3" in header else "BUNIT"] == "M/S":
        header["CUNIT3"] = "m/s"
    sky = WCS(header).celestial.pixel_to_world(0, 0).galactic
    np.testing.assert_allclose([corner.glon, corner.glat], [sky.l.deg, sky.b.deg], atol=1e-6)


def test_blank_in_a_float_cube_marks_blanks(tmp_path):
    values = np.full((8, 6, 6), 50, np.float32)
    values[3, 2, 2] = -32768
    path = tmp_path / "cube.fits"
    with warnings.catch_warnings(action="ignore"):
        fits.PrimaryHDU(values, clean_header(values.shape, BLANK=-32768)).writeto(path, output_verify="ignore")
    with pytest.warns(hisadask.HisaWarning, match="BLANK = -32768"):
        np.testing.assert_array_equal(np.isnan(hisadask.open_cube(path)), values < 0)


@pytest.mark.parametrize("rows", [90, 91])
def test_an_all_sky_grid_that_counts_from_a_pole_is_refused_for_that(tmp_path, rows):
    cards = {"CRVAL2": -90.0, "CRPIX2": 1.0, "CDELT1": -2.0, "CDELT2": 2.0, "BMAJ": 4.0, "BMIN": 4.0}
    path = write_fits(tmp_path / "sky.fits", np.ones((8, rows, 180), np.float32), **cards)
    with pytest.raises(hisadask.HisaError, match=r"at a pole.*car_reading=linear"):
        hisadask.open_cube(path)
    assert hisadask.open_cube(path, config={"input.car_reading": "linear"}).glat[45] == pytest.approx(0)
