import numpy as np
import pytest
from astropy.io import votable

import hisadask
from hisadask.io.reading.frames import to_lsr_kms
from hisadask.io.reading.positions import read_positions
from hisadask.results.vetting import read_marks
from tests.helpers import run_here, write_fits

ENDINGS = ["csv", "fits", "vot", "mrt", "tex"]


@pytest.fixture(scope="module")
def exported(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("exported")
    barycentric = run_here(write_fits(folder / "a.fits", result.t_obs.values, SPECSYS="BARYCENT"), folder)
    catalog = barycentric.hisa.catalog(300)
    select = {"min_voxels": 300, "vetting": {"name": catalog["name"][:2], "verdict": ["good", "doubtful"]}}
    hisadask.export(barycentric, folder, products=["catalog"], gas={"distance": "kinematic"}, select=select)
    return catalog, folder


@pytest.mark.parametrize("ending", ENDINGS)
def test_as_a_list_in_the_lsr(exported, ending):
    catalog, folder = exported
    places = read_positions(folder / f"a_catalog.{ending}")
    in_lsr = catalog["velocity"].data + to_lsr_kms("BARYCENT", catalog["glon"].data, catalog["glat"].data)
    assert places["name"].tolist() == catalog["name"].tolist()
    np.testing.assert_allclose(places["velocity"], in_lsr, atol=0.3)
    np.testing.assert_allclose(places["width"], catalog["line_fwhm"], atol=0.5)


@pytest.mark.parametrize("ending", ENDINGS)
def test_as_distances_with_both_errors(exported, ending):
    catalog, folder = exported
    written, read = (
        hisadask.kinematic_distances(catalog),
        hisadask.gas_properties(catalog, distance=folder / f"a_catalog.{ending}"),
    )
    for name in ("distance", "distance_error_minus", "distance_error_plus"):
        np.testing.assert_allclose(read[name], written[name], atol=60)
    assert (read["distance_flag"] == "ok").tolist() == (written["distance_flag"] == "ok").tolist()


@pytest.mark.parametrize("ending", ENDINGS)
def test_as_marks(exported, ending):
    assert [mark.verdict for mark in read_marks(exported[1] / f"a_catalog.{ending}")] == ["good", "doubtful", ""]


def test_each_field_of_a_votable_has_a_ucd(exported):
    assert all(field.ucd for field in votable.parse_single_table(exported[1] / "a_catalog.vot").fields)
