from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

import hisadask
from hisadask import HisaWarning
from hisadask.config import InputConfig
from hisadask.io.reading.cube import read_cube
from hisadask.io.reading.positions import read_positions
from hisadask.io.reading.rest_frequency import CO_HZ
from hisadask.validation.skies.model_files import co_header, continuum_header, model_header
from tests import cold_gas
from tests.cold_gas import Layer, cube_of, disk
from tests.helpers import write_fits

NOISE = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=cold_gas.SHAPE), (0, 1.4, 1.4))
LINE = 4 * 0.5 ** (((np.arange(48)[:, None, None] - 24) / 1.6) ** 2) * disk(6, 50, 30)
CO = LINE + 0.3 * NOISE / NOISE.std()
IS_SIGNAL = ndimage.binary_opening(CO > 0.6, np.ones((2, 3, 3)))


@pytest.fixture(scope="module")
def match(tmp_path_factory):
    folder = tmp_path_factory.mktemp("co")
    result = cold_gas.search(folder, cube_of(Layer(disk(5, 50, 30)), Layer(disk(3, 70, 80))))

    def matched(co, **cards):
        path = write_fits(folder / "co.fits", np.float32(co), **{"CDELT3": 0.82446, "RESTFRQ": CO_HZ} | cards)
        table = hisadask.match(result, path, select={"min_voxels": 500}, progress=False)
        return table[np.argsort(-np.nan_to_num(table["peak"]))]

    return matched


@pytest.mark.parametrize("outside", [0, np.nan])
@pytest.mark.parametrize("mask", [IS_SIGNAL, ndimage.binary_dilation(IS_SIGNAL, iterations=2), CO > 0.6])
def test_a_masked_cube_matches_as_the_whole_one_does(match, mask, outside):
    whole, masked = match(CO), match(np.where(mask, CO, outside))
    assert masked["covered"].all()
    assert masked["matched"].tolist() == [True, False]
    assert masked["integral"][0] == pytest.approx(whole["integral"][0], rel=0.1)
    assert masked["significance"][0] == pytest.approx(whole["significance"][0], rel=0.5)


def test_noise_that_was_cut_at_zero_is_no_match(match):
    assert match(np.maximum(CO, 0))["matched"].tolist() == [True, False]


def test_blank_channels_are_no_mask(match):
    padded = np.where(np.arange(48)[:, None, None] < 14, CO, np.nan)
    assert not match(padded)["covered"].any()


def test_a_band_that_is_padded_with_zeros_is_no_mask(match):
    padded = np.where(np.arange(48)[:, None, None] < 14, CO, 0)
    assert not match(padded)["covered"].any()


def test_a_fill_value_in_a_mask_of_blanks_is_not_covered(match):
    masked = np.where(IS_SIGNAL, CO, np.nan)
    with pytest.warns(HisaWarning, match="exactly -999"):
        table = match(np.where(cold_gas.X > 60, -999, masked))
    assert table["covered"].sum() == 1


def test_a_mask_of_a_fill_value_is_no_emission(match):
    with pytest.warns(HisaWarning, match="exactly -999"):
        table = match(np.where(IS_SIGNAL, CO, -999))
    assert table["covered"].all()
    assert table["matched"].tolist() == [True, False]


@pytest.mark.parametrize("fills", [(-9999, -999), (-1000, -999)])
def test_two_fill_values_are_both_blank(match, fills):
    with pytest.warns(HisaWarning, match=f"exactly {fills[0]} or {fills[1]}"):
        table = match(np.select([cold_gas.X < 12, cold_gas.X < 24], fills, CO))
    assert table["integral"][0] == pytest.approx(match(CO)["integral"][0], rel=0.1)


@pytest.mark.filterwarnings("ignore::hisadask.HisaWarning")
def test_matches_read_back_as_a_list(match, tmp_path):
    table = match(CO)
    table.write(tmp_path / "matches.ecsv")
    places = read_positions(tmp_path / "matches.ecsv")
    for name in ("glon", "glat", "velocity"):
        assert places[name].data == pytest.approx(table[name].data)


def test_co_with_only_obsfreq_gives_molecules(match):
    assert match(CO, RESTFRQ=None, OBSFREQ=115.3e9)["h2_column_density"][0] == match(CO)["h2_column_density"][0]


@pytest.mark.parametrize("fill", [-999, -32768, 9999, -32.768, -9.99, -1])
def test_a_fill_value_is_blank(match, fill):
    with pytest.warns(HisaWarning, match=f"exactly {fill}"):
        table = match(np.where(cold_gas.X < 24, fill, CO))
    assert table["integral"][0] == pytest.approx(match(CO)["integral"][0], rel=0.1)


def test_a_line_that_the_band_cuts_is_flagged(match):
    assert match(CO)["match_flags"][0] == ""
    with pytest.warns(HisaWarning, match="the end of the other cube's band"):
        table = match(CO[:26], CRPIX3=25.0)
    assert table["match_flags"][0] == "cut line"
    assert table.colnames[-4:] == ["match_flags", "glon", "glat", "velocity"]


@pytest.mark.parametrize("cards", [{"TEMPSCAL": "TA*"}, {"BUNIT": "K (Ta*)"}])
def test_antenna_temperatures_are_flagged(match, cards):
    with pytest.warns(HisaWarning, match=r"N\(H2\) needs T_mb"):
        assert match(CO, **cards)["match_flags"][0] == "antenna temperature"


@pytest.mark.parametrize("make", [fits.Header, co_header, continuum_header])
def test_model_headers_lack_what_the_cgpss_lack(make):
    header: fits.Header = make(model_header(hisadask.Model()))
    assert not {"RESTFRQ", "CUNIT3", "BMAJ", "BMIN", "BPA", "SPECSYS"} & set(header)
    assert "OBSFREQ" in header


@pytest.mark.parametrize("channel_kms", [0.82446, 0.04, 0.01])
def test_a_model_file_reads_back_with_its_sampling_and_no_warning(tmp_path, channel_kms):
    sampling = replace(hisadask.Model().sampling, beam_arcmin=1.4, channel_kms=channel_kms)
    path = hisadask.write_model(tmp_path / "model.fits", hisadask.Model(shape=(16, 32, 32), sampling=sampling))
    cube = read_cube(path, InputConfig())
    assert cube.grid.sampling() == sampling
    assert not cube.notes.warnings


CHANNEL = np.arange(48)[:, None, None]
ROUND_THE_SECOND = (cold_gas.X > 60) & (cold_gas.Y > 50)


@pytest.mark.parametrize("padding", [ROUND_THE_SECOND, CHANNEL > 18], ids=["sky", "band"])
def test_zeros_that_pad_a_mask_of_zeros_are_flagged(match, padding):
    with_another_line = np.where(IS_SIGNAL, CO, 0) + np.roll(np.where(IS_SIGNAL, CO, 0), -14, axis=0)
    with pytest.warns(HisaWarning, match="what was not observed"):
        table = match(np.where(padding, 0, with_another_line))
    assert set(table["match_flags"][~table["matched"]]) == {"perhaps padding"}


def test_a_masked_line_that_padding_cuts_is_flagged(match):
    masked = np.where(IS_SIGNAL, CO, 0)
    assert match(masked)["match_flags"][0] == ""
    assert match(np.where(CHANNEL > 24, 0, masked))["match_flags"][0] == "perhaps padding"


def test_no_emission_amid_a_masks_signal_is_not_flagged(match):
    in_corners = sum(disk(1, y, x) for y in (3, 96) for x in (3, 96)) * LINE[:, 50:51, 30:31]
    table = match(np.where(IS_SIGNAL, CO, 0) + np.where(in_corners > 0.6, in_corners, 0))
    assert table["matched"].tolist() == [True, False]
    assert table["match_flags"].tolist() == ["", ""]


@pytest.mark.parametrize("outside", [np.nan, -999])
def test_zeros_that_pad_another_mask_are_not_covered(match, outside):
    padded = np.where(ROUND_THE_SECOND | (abs(CHANNEL - 24) > 12), 0, np.where(IS_SIGNAL, CO, outside))
    table = match(padded)
    assert table["covered"].tolist() == [True, False]
    assert table["integral"][0] == pytest.approx(match(CO)["integral"][0], rel=0.1)


def test_a_padded_band_does_not_change_the_noise_of_a_cube_that_was_cut_at_zero(match):
    cut = np.maximum(CO, 0)
    whole, padded = match(cut), match(np.where(abs(CHANNEL - 24) > 12, 0, cut))
    assert padded["matched"].tolist() == [True, False]
    assert padded["significance"][0] == pytest.approx(whole["significance"][0], rel=0.2)
