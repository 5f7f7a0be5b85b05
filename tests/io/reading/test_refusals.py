import gzip

import numpy as np
import pytest

import hisadask
from hisadask import Config, HisaError
from hisadask.io.reading.companions import read_companion
from hisadask.io.reading.cube import read_cube
from hisadask.note_kinds import NoteKind
from tests.helpers import DATA, clean_header, needs_real_data, write_fits

CUBE = np.random.default_rng(0).uniform(20, 120, (12, 30, 32)).astype(np.float32)
INPUT = Config().input


def with_card(raw, name, value):
    at = raw.index(name.encode())
    return raw[:at] + f"{name:<8}= {value:>20}".ljust(80).encode() + raw[at + 80 :]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda raw: b"", "empty"),
        (lambda raw: b"<html>Not found</html>" * 200, "not a FITS file"),
        (lambda raw: raw[:1000], "no END card"),
        (lambda raw: raw[:20000], "truncated: the header claims 46,080 bytes"),
        (lambda raw: gzip.compress(raw)[:20000], "gzip stream is truncated"),
        (lambda raw: gzip.compress(raw[:20000]), "truncated: the header claims"),
        (lambda raw: with_card(raw, "NAXIS3", 5000), "truncated: the header claims"),
        (lambda raw: with_card(raw, "NAXIS1", 10**9), "past the size limit"),
        (lambda raw: with_card(raw, "BITPIX", 7), "BITPIX = 7"),
        (lambda raw: with_card(raw, "NAXIS3", 1), "2-D map"),
        (lambda raw: with_card(raw, "NAXIS3", 4), "needs 7"),
        (lambda raw: with_card(raw, "CRVAL3", "1,5"), "CRVAL3"),
        (lambda raw: b"BZh91AY" + raw, "unpack it"),
    ],
)
def test_bad_files(tmp_path, spoil, message):
    path = write_fits(tmp_path / "bad.fits", CUBE)
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(HisaError, match=f"bad.fits: .*{message}"):
        hisadask.run(path, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("cards", "message", "cure"),
    [
        ({"BUNIT": "Jy/beam", "BMAJ": None}, "BMAJ.*input.beam_arcmin", {"beam_arcmin": 1}),
        ({"BMAJ": 60.0}, "BMAJ.*input.beam_arcmin", {"beam_arcmin": 1}),
        ({"BUNIT": None}, "BUNIT.*input.brightness_unit", {"brightness_unit": "K"}),
        ({"BUNIT": "K km/s"}, "BUNIT.*input.brightness_unit", {"brightness_unit": "K"}),
        ({"CUNIT3": None, "CDELT3": 25.0}, "CUNIT3.*input.spectral_unit", {"spectral_unit": "m/s"}),
        ({"CUNIT3": "m/s"}, "CUNIT3.*input.spectral_unit", {"spectral_unit": "km/s"}),
        ({"CUNIT3": "Hz"}, "CUNIT3.*input.spectral_unit", {"spectral_unit": "km/s"}),
        ({"CTYPE3": "WAVE"}, "CTYPE3 = 'WAVE'", None),
        ({"CTYPE3": "FREQ-LOG"}, "CTYPE3", None),
        ({"CTYPE2": "DEC--CAR"}, "not a pair", None),
        ({"CTYPE1": "GLON-XYZ", "CTYPE2": "GLAT-XYZ"}, "do not make a WCS", None),
        ({"CDELT1": None}, "no CDELT1", None),
        ({"CDELT2": 0.0}, "no size", None),
        ({"PC1_3": 0.1}, "mixes", None),
    ],
)
def test_unclear_headers_name_the_card_and_the_option(tmp_path, cards, message, cure):
    path = write_fits(tmp_path / "a.fits", CUBE, **cards)
    with pytest.raises(HisaError, match=message):
        hisadask.open_cube(path)
    if cure:
        assert hisadask.open_cube(path, config={"input": cure}).shape == CUBE.shape


def test_things_that_are_no_cube(tmp_path):
    for source, message in ((tmp_path / "no.fits", "no such file"), (tmp_path, "a folder"), (CUBE, "no coordinates")):
        with pytest.raises(HisaError, match=message):
            hisadask.open_cube(source)


def test_history_of_a_longer_cube_is_not_applied(tmp_path):
    cube = read_cube(write_fits(tmp_path / "a.fits", CUBE, HISTORY="Channels 1-3 and 272 are contaminated"), INPUT)
    assert np.isfinite(cube.planes.kelvin).all()
    assert cube.notes.warnings[0].kind == NoteKind.FOREIGN_HISTORY


def test_maps_on_another_grid_are_reprojected_or_refused(tmp_path):
    cube = read_cube(write_fits(tmp_path / "a.fits", CUBE), INPUT)
    coarse = clean_header((1, 20, 20), CDELT1=0.01, CDELT2=0.01, BUNIT=None)
    ramp = np.broadcast_to(0.5 + (np.arange(20) - 10) * 0.02, (20, 20))
    weight, _ = read_companion(str(write_fits(tmp_path / "w.fits", ramp, coarse)), "weight", cube, INPUT)
    np.testing.assert_allclose(weight[7] * ramp.max(), 0.5 - (np.arange(32) - 16) * 0.01, atol=1e-6)
    for data, cards, message in (
        (ramp, {}, "covers 42%"),
        (ramp, {"CRVAL1": 10.0}, "covers 0%"),
        (-CUBE[0], {}, "must be positive"),
        (CUBE, {"CTYPE3": "TIME"}, "axis 3"),
    ):
        with pytest.raises(HisaError, match=f"weight map.*{message}"):
            read_companion(str(write_fits(tmp_path / "w.fits", data, **cards)), "weight", cube, INPUT)


@needs_real_data
def test_the_real_continuum_cut_out_lands_on_its_own_pixels(tmp_path):
    from astropy.io import fits

    path = DATA / "CGPS_MC2_1420_MHz_I_cutout.fits"
    cube = read_cube(write_fits(tmp_path / "a.fits", CUBE, CRPIX2=16.0 - 600), INPUT)
    continuum, notes = read_companion(str(path), "continuum", cube, INPUT)
    assert np.array_equal(continuum, fits.getdata(path)[0, 0, 101:131, 280:312]) and not notes.warnings
