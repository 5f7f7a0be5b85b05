"""Continuum sources and artefacts: in the cube, and never in its truth."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from hisadask import HisaError, Model, write_model
from hisadask.validation.skies.artefacts import FORMS
from hisadask.validation.skies.model_files import read_truth
from hisadask.validation.skies.sky import Sky

MODEL = Model(3, (32, 72, 80))


@pytest.mark.parametrize("kind", ["physical", "cgps+pucks"])
def test_the_gas_absorbs_part_of_the_continuum(kind):
    clean, sky = Sky(MODEL.of_kind(kind)).cubes(), Sky(MODEL.of_kind(f"{kind}+continuum"))
    cubes, behind_k = sky.cubes(), sky.continuum.with_sidelobes_k
    stopped = (clean.t_obs - cubes.t_obs)[:, behind_k > 10] / behind_k[behind_k > 10]
    assert stopped.min() > -1e-3 and 0.3 < stopped.max() < 1.001
    np.testing.assert_array_equal(cubes.delta_t, clean.delta_t)


@pytest.mark.parametrize("form", FORMS)
def test_each_artefact_marks_the_cube_and_differs_by_seed(form):
    marks = []
    for model in (MODEL, replace(MODEL, seed=4)):
        clean, spoiled = Sky(model).cubes(), Sky(replace(model, artefacts=(form,))).cubes()
        np.testing.assert_array_equal(spoiled.delta_t, clean.delta_t)
        marks.append(abs(spoiled.t_obs - clean.t_obs) > 3)
        channels = marks[-1].any(axis=(1, 2)).sum()
        assert channels == 32 if "zero" in form or "rim" in form else 1 <= channels <= 4
    assert not np.array_equal(*marks)


def test_the_continuum_map_lies_beside_the_model_and_the_recipe_reads_back(tmp_path):
    model = MODEL.of_kind("cgps+continuum+artefacts")
    for name, beside in (("a", "a_continuum"), ("M_HI_line_image", "M_1420_MHz_I_image")):
        path = write_model(tmp_path / f"{name}.fits", model)
        np.testing.assert_array_equal(fits.getdata(tmp_path / f"{beside}.fits")[0, 0], Sky(model).continuum.map_k)
    assert read_truth(path)[0] == model
    np.testing.assert_allclose(fits.getdata(path)[0], Sky(model).cubes().t_obs, atol=0.026)
    with pytest.raises(HisaError, match="unknown form"):
        Model(artefacts=("fringe",))
