"""Clouds from under two beams to a degree across, and the holes in rough emission that look like them."""

import numpy as np
import pytest
from scipy import ndimage

from hisadask.io.stored_notes import notes_in
from hisadask.note_kinds import NoteKind
from tests import clouds

DEEP = {"method": "deep"}
SHAPE = (48, 208, 208)
HALF_ARCMIN_PIXELS = {"CDELT1": -1 / 120, "CDELT2": 1 / 120}
CHANNEL, Y, X = np.ogrid[: SHAPE[0], : SHAPE[1], : SHAPE[2]]


def thick_emission(contrast, seed):
    """About 100 K, with a lognormal optical depth whose maps have a power spectrum of index -3."""
    white = ndimage.gaussian_filter1d(np.random.default_rng(seed).standard_normal(SHAPE), 1.8, 0, mode="wrap")
    frequency = np.hypot(np.fft.fftfreq(SHAPE[1])[:, None], np.fft.rfftfreq(SHAPE[2]))
    frequency[0, 0] = np.inf
    field = np.fft.irfft2(np.fft.rfft2(white) * frequency**-1.5)
    return -128 * np.expm1(-1.55 * np.exp(contrast * field / field.std()))


def observed(cube, seed, noise_k=2.0):
    """Through a beam of 1'."""
    noise = ndimage.gaussian_filter(np.random.default_rng((seed, 1)).standard_normal(SHAPE), (0, 0.85, 0.85))
    return ndimage.gaussian_filter(cube, (0, 0.85, 0.85)) + noise_k * noise / noise.std()


def absorption(emission, fwhm_arcmin, y=104, x=104):
    """That of a Gaussian cloud of 35 K, with a line of 3 km/s and a peak optical depth of 1."""
    offsets = np.hypot(Y - y, X - x) / fwhm_arcmin, (CHANNEL - 24) * 0.824 / 1.5
    return (emission - 35) * np.expm1(-(0.5 ** (offsets[0] ** 2 + offsets[1] ** 2)))


def kinds_of(result):
    return {note.kind for note in notes_in(result.hisa.summary, "warnings")}


@pytest.mark.parametrize("fwhm_arcmin", [10, 20, 40])
def test_a_large_cloud_is_found_whole_and_rated_reliable(tmp_path, fwhm_arcmin):
    emission = thick_emission(0.12, fwhm_arcmin)
    delta_t = absorption(emission, fwhm_arcmin)
    result = clouds.search(tmp_path, observed(emission + delta_t, fwhm_arcmin), HALF_ARCMIN_PIXELS, config=DEEP)
    is_found, catalog = result.label.values > 0, result.hisa.catalog()
    assert is_found[delta_t < -10].mean() > 0.85
    assert (delta_t[is_found] < -1).mean() > 0.85
    assert catalog["p_real"][catalog["n_voxels"].argmax()] > 0.9
    assert NoteKind.ROUGH_EMISSION not in kinds_of(result)


def test_the_papers_outline_of_a_large_cloud_is_rated_reliable(tmp_path):
    emission = thick_emission(0.12, 1)
    cube = observed(emission + absorption(emission, 30), 1)
    catalog = clouds.search(tmp_path, cube, HALF_ARCMIN_PIXELS, config={"passes": 1}).hisa.catalog()
    largest = catalog[catalog["n_voxels"].argmax()]
    assert largest["n_voxels"] > 3000
    assert largest["p_real"] > 0.9


def test_lone_clouds_of_two_beams_are_found(tmp_path):
    emission, places = np.full(SHAPE, 100.0), [(y, x) for y in range(26, 208, 52) for x in range(26, 208, 52)]
    delta_t = sum(absorption(emission, 2.0, y, x) for y, x in places)
    result = clouds.search(tmp_path, observed(emission + delta_t, 2, noise_k=4.0), HALF_ARCMIN_PIXELS, config=DEEP)
    label = result.label.values[24]
    assert np.mean([label[place] > 0 for place in places]) > 0.85


def test_holes_in_thick_emission_give_a_warning_and_hardly_a_cloud(tmp_path):
    result = clouds.search(tmp_path, observed(thick_emission(0.42, 3), 3), HALF_ARCMIN_PIXELS, config=DEEP)
    summary = result.hisa.summary
    assert NoteKind.ROUGH_EMISSION in kinds_of(result)
    assert "rough" in clouds.warnings_of(result)
    assert summary["hisa_voxels"] < 0.002 * summary["bright_voxels"]
    assert summary["reliable_features"] <= 1


def test_noise_is_not_taken_for_rough_emission(tmp_path):
    cube = observed(thick_emission(0.1, 4), 4, noise_k=12.0)
    assert NoteKind.ROUGH_EMISSION not in kinds_of(clouds.search(tmp_path, cube, HALF_ARCMIN_PIXELS, config=DEEP))


@pytest.mark.parametrize("fwhm_kms", [3, 6, 10])
def test_a_flat_disk_is_one_cloud(tmp_path, fwhm_kms):
    disk = np.hypot(Y - 104, X - 104) < 30
    delta_t = -30 * disk * 0.5 ** (2 * (CHANNEL - 24) * 0.824 / fwhm_kms) ** 2
    result = clouds.search(tmp_path, observed(100 + delta_t, fwhm_kms, noise_k=6.0), HALF_ARCMIN_PIXELS, config=DEEP)
    catalog = result.hisa.clouds().hisa.catalog(100)
    assert len(catalog) == 1
    assert catalog["p_real"][0] > 0.9
