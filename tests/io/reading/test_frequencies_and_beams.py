"""Rest frequencies that are not the line's, and continuum maps that are not the cube's."""

import numpy as np
import pytest

from hisadask import HisaError
from hisadask.config import InputConfig
from hisadask.io.reading.companions import read_companion
from hisadask.io.reading.cube import read_cube
from hisadask.io.reading.rest_frequency import C_KMS, CO_HZ, HI_HZ
from hisadask.note_kinds import NoteKind
from tests.helpers import write_fits

CUBE = np.ones((9, 40, 40), np.float32)
HI_MHZ = HI_HZ / 1e6


def read(tmp_path, cards, is_hi=True, **options):
    return read_cube(write_fits(tmp_path / "cube.fits", CUBE, CRPIX3=1.0, **cards), InputConfig(**options), is_hi)


def kinds(notes):
    return [note.kind for note in notes.warnings]


@pytest.mark.parametrize("stated_hz", [1420e6, 1420.4e6])
@pytest.mark.parametrize("ctype", ["VRAD", "VOPT"])
def test_velocities_of_a_rounded_rest_frequency_are_doubted_and_can_be_corrected(tmp_path, ctype, stated_hz):
    ratio = HI_HZ / stated_hz
    wrong_kms = C_KMS - (C_KMS - 30) * ratio if ctype == "VRAD" else (C_KMS + 30) / ratio - C_KMS
    cards = {"CTYPE3": ctype, "CRVAL3": wrong_kms, "RESTFRQ": stated_hz}
    assert kinds(read(tmp_path, cards).notes) == [NoteKind.NOT_THE_HI_LINE]
    assert read(tmp_path, cards, rest_frequency_mhz=HI_MHZ).grid.velocity[0] == pytest.approx(30, abs=1e-3)


@pytest.mark.parametrize(("line_hz", "stated_hz"), [(HI_HZ, 1420e6), (CO_HZ, 115.27e9), (CO_HZ, 115e9)])
def test_a_frequency_axis_is_corrected_unasked(tmp_path, line_hz, stated_hz):
    axis = {"CTYPE3": "FREQ", "CUNIT3": "Hz", "CRVAL3": line_hz * (1 - 30 / C_KMS), "CDELT3": line_hz / C_KMS}
    cube = read(tmp_path, axis | {"RESTFRQ": stated_hz}, is_hi=line_hz == HI_HZ)
    assert cube.grid.velocity[:2] == pytest.approx([30, 29], abs=1e-3)
    assert kinds(cube.notes) == [NoteKind.REST_FREQUENCY_CORRECTED]


def test_another_lines_frequency_is_doubted_and_replaced_without_moving_velocities(tmp_path):
    cards = {"BUNIT": "Jy/beam", "CRVAL3": 30.0}
    assert kinds(read(tmp_path, cards, is_hi=False).notes) == [NoteKind.DOUBTFUL_REST_FREQUENCY]
    cube = read(tmp_path, cards, is_hi=False, rest_frequency_mhz=CO_HZ / 1e6)
    assert cube.grid.velocity[0] == 30
    assert cube.planes.kelvin[0] == pytest.approx(0.02555, rel=0.01)


@pytest.mark.parametrize(
    "cards", [{"RESTFRQ": CO_HZ / 1e6}, {"RESTFRQ": CO_HZ / 1e9}, {"RESTFRQ": None, "OBSFREQ": 115.3e9}]
)
def test_co_is_known_in_any_unit_or_by_its_band(tmp_path, cards):
    assert read(tmp_path, cards, is_hi=False).grid.spectral.rest_hz == pytest.approx(CO_HZ, rel=1e-9)


def test_longitudes_from_left_to_right_are_doubted(tmp_path):
    assert kinds(read(tmp_path, {}, region_deg=(120.78, 120.72, -1, 1)).notes) == [NoteKind.WIDE_REGION]


def continuum(tmp_path, image, cards, of_cube=None, **options):
    path = write_fits(tmp_path / "map.fits", np.float32(image), **cards)
    return read_companion(str(path), "continuum", read(tmp_path, of_cube or {}), InputConfig(**options))


@pytest.mark.parametrize("offset", [0, 3])
def test_a_finer_map_is_smoothed_to_the_cubes_beam(tmp_path, offset):
    y, x = np.mgrid[:301, :301] - 150
    source = 0.2 * 0.5 ** ((np.hypot(y, x - offset) / 1.5) ** 2)
    cards = {"CDELT1": -1 / 1200, "CDELT2": 1 / 1200, "CRPIX1": 151.0, "CRPIX2": 151.0, "BUNIT": "Jy/beam"}
    cards |= {"BMAJ": 9 / 3600, "BMIN": 9 / 3600}
    values, _ = continuum(tmp_path, source, cards, {"BMAJ": 1.5 / 60, "BPA": 90.0})
    assert values.max() == pytest.approx(0.2 * 6.057e5 / (90 * 60), rel=0.04)
    is_bright = values > values.max() / 2
    assert is_bright.sum(axis=1).max() > is_bright.sum(axis=0).max()


@pytest.mark.parametrize("ghz", [0.9, 5.0])
def test_a_map_at_another_frequency_is_converted_at_its_own_and_scaled_only_if_asked(tmp_path, ghz):
    image = np.full((1, 40, 40), 8 * ghz**2 * 60**2 / 1.222e6)
    cards = {"BUNIT": "Jy/beam", "CTYPE3": "FREQ", "CUNIT3": "Hz", "CRVAL3": ghz * 1e9}
    values, notes = continuum(tmp_path, image, cards)
    assert values == pytest.approx(8, rel=0.01)
    assert kinds(notes) == [NoteKind.CONTINUUM_FREQUENCY]
    values, notes = continuum(tmp_path, image, cards, continuum_spectral_index=-0.7)
    assert values == pytest.approx(8 * (1.4204 / ghz) ** -2.7, rel=0.01)
    assert not notes.warnings


@pytest.mark.parametrize("line_hz", [110_153.594e6, 220_475.8e6, 330_760.3e6])
def test_a_line_near_co_is_not_corrected_to_it(tmp_path, line_hz):
    axis = {"CTYPE3": "FREQ", "CUNIT3": "Hz", "CRVAL3": line_hz * (1 - 30 / C_KMS), "CDELT3": line_hz / C_KMS}
    cube = read(tmp_path, axis | {"RESTFRQ": line_hz}, is_hi=False)
    assert cube.grid.velocity[0] == pytest.approx(30, abs=1e-3)


@pytest.mark.parametrize(
    ("stated_hz", "given_mhz"),
    [(1665.4018e6, 1667.359), (HI_HZ, 1420.0), (HI_HZ, 1420.4), (110_153.594e6, 110_201.3543)],
)
def test_velocities_of_a_card_that_is_not_rounded_stay(tmp_path, stated_hz, given_mhz):
    cube = read(tmp_path, {"RESTFRQ": stated_hz, "CRVAL3": 30.0}, stated_hz == HI_HZ, rest_frequency_mhz=given_mhz)
    assert cube.grid.velocity[0] == 30


def test_a_correction_that_is_not_made_is_told(tmp_path):
    cube = read(tmp_path, {"RESTFRQ": 115e9, "CRVAL3": 30.0}, is_hi=False, rest_frequency_mhz=CO_HZ / 1e6)
    assert cube.grid.velocity[0] == 30
    assert "are not moved" in cube.notes.warnings[0].sentence


@pytest.mark.parametrize(
    ("given", "stated_hz", "unit"),
    [(115.2712, None, "GHz"), (HI_HZ, HI_HZ, "Hz"), (HI_HZ / 1e9, HI_HZ, "GHz"), (265.886, 265.886e9, "GHz")],
)
def test_a_rest_frequency_in_the_wrong_unit_is_refused(tmp_path, given, stated_hz, unit):
    with pytest.raises(HisaError, match=f"seems to be in {unit}"):
        read(tmp_path, {"RESTFRQ": stated_hz}, stated_hz == HI_HZ, rest_frequency_mhz=given)


NO_BEAM = {"BMAJ": None, "BMIN": None}
FINE_PIXELS = {"CDELT1": -1 / 600, "CDELT2": 1 / 600, "CRPIX1": 76.0, "CRPIX2": 76.0}
SOURCE_K = 100 * 0.5 ** ((np.hypot(*np.mgrid[:151, :151] - 75) / 5) ** 2)
"""Its FWHM is 1 arcmin."""


@pytest.mark.parametrize(
    ("of_map", "of_cube", "option"),
    [(NO_BEAM, {}, "input.continuum_beam_arcmin"), ({"BMAJ": 0.005, "BMIN": 0.005}, NO_BEAM, "input.beam_arcmin")],
)
def test_a_map_is_not_smoothed_by_a_guessed_beam(tmp_path, of_map, of_cube, option):
    values, notes = continuum(tmp_path, SOURCE_K, FINE_PIXELS | of_map, of_cube)
    assert values.max() > 80
    assert option in notes.warnings[0].sentence


def test_the_beam_of_a_map_can_be_given(tmp_path):
    of_cube = {"BMAJ": 2 / 60, "BMIN": 2 / 60}
    values, notes = continuum(tmp_path, SOURCE_K, FINE_PIXELS | NO_BEAM, of_cube, continuum_beam_arcmin=1)
    assert values.max() == pytest.approx(25, rel=0.05)
    assert not notes.warnings


@pytest.mark.parametrize(
    "axis", [{"CRVAL3": 1.0, "CDELT3": 1.0, "OBSFREQ": 1420e6}, {"CRVAL3": 1e9, "CDELT3": 1e6, "CRPIX3": -419.0}]
)
def test_the_frequency_of_a_map_is_that_of_its_plane(tmp_path, axis):
    image = np.full((1, 40, 40), 8 * 1.42**2 * 60**2 / 1.222e6)
    values, notes = continuum(tmp_path, image, {"BUNIT": "Jy/beam", "CTYPE3": "FREQ", "CUNIT3": None} | axis)
    assert values == pytest.approx(8, rel=0.01)
    assert not notes.warnings


@pytest.mark.parametrize(
    "cards",
    [
        *({"FREQ": said} for said in ("408 MHz", "0.408GHZ", "408", "4.08D8", "73.48 cm")),
        {"FREQUENC": "408 [MHz]"},
        {"CTYPE3": "FREQ", "CUNIT3": "MHz", "CRVAL3": "408.0"},
        {"CTYPE3": "FREQ", "CUNIT3": None, "CRVAL3": "408 MHz"},
        {"CTYPE3": "WAVE", "CUNIT3": "cm", "CRVAL3": 73.48},
    ],
)
def test_a_frequency_may_be_text_or_a_wavelength(tmp_path, cards):
    image = np.full((1, 40, 40), 8 * 0.408**2 * 60**2 / 1.222e6)
    values, notes = continuum(tmp_path, image, {"BUNIT": "Jy/beam"} | cards)
    assert values == pytest.approx(8, rel=0.01)
    assert kinds(notes) == [NoteKind.CONTINUUM_FREQUENCY]


@pytest.mark.parametrize("said", ["P band", "1,408 MHz", "400-416 MHz"])
def test_a_frequency_that_cannot_be_read_is_warned_of(tmp_path, said):
    _, notes = continuum(tmp_path, np.ones((1, 40, 40)), {"FREQ": said})
    assert f"FREQ = {said!r} is not read" in notes.warnings[0].sentence
