import numpy as np
import pytest
from dask.callbacks import Callback

import hisadask
from tests.helpers import run_here


def test_the_steps_are_lazy_and_give_pass_1_of_a_run(model_file, tmp_path, monkeypatch):
    monkeypatch.setattr("hisadask.io.store.layout.TILE", 40)
    computed = []
    with Callback(start=computed.append):
        found = hisadask.extract(hisadask.open_cube(model_file))
    assert not computed and all(each.chunks for each in found.data_vars.values())

    found, first = found.compute(), run_here(model_file, tmp_path, {"passes": 1})
    np.testing.assert_array_equal(found.label, first.label)
    np.testing.assert_allclose(found.delta_t, first.delta_t, atol=1e-4)
    union = (found.spectral_amplitude > 0) | (found.spatial_amplitude > 0)
    assert union.sum() == first.hisa.summary["union_voxels"]
    assert found.spectral_amplitude.where(found.amplitude > 0).min() >= 2


def test_a_cube_in_memory_gives_arrays_in_memory(model_file):
    cube = hisadask.open_cube(model_file).compute()
    spectral, spatial = hisadask.spectral_search(cube), hisadask.spatial_search(cube)
    assert spectral.chunks is None and 20 < spectral[30, 46, 47] < 40 and 15 < spatial[30, 46, 47] < 40
    weight = np.ones(cube.shape[1:]) * (np.arange(96) < 47)
    found = hisadask.extract(cube, spectral, spatial, weight=weight)
    assert found.label.chunks is None and found.label[:, :, :47].any() and not found.label[:, :, 47:].any()
    with pytest.raises(hisadask.HisaError, match="sizes"):
        hisadask.extract(cube, spectral[1:], spatial)
