"""Labels and T_U for given flags, whatever the chunks, against scipy's labels and equation 1 as a plain sum."""

import tempfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from hisadask import Config, Sampling
from hisadask.finders.extraction import unabsorbed, wide_shells
from hisadask.finders.extraction.bits import packed
from hisadask.io.store import files
from hisadask.io.store.layout import Layout
from hisadask.io.store.results import Output
from hisadask.pipeline.scratch.job import Job
from hisadask.pipeline.scratch.records import Extracted
from hisadask.pipeline.scratch.voxel_tables import load_voxels
from hisadask.pipeline.stages import RECORDS
from hisadask.pipeline.tasks import extraction, label_tasks
from tests.reference import extraction as reference

CONFIG = Config()


def extract(t_obs, spectral, spatial, tile, slab, sampling=Sampling()):
    with tempfile.TemporaryDirectory() as folder:
        job = Job(Output(folder, "a"), Layout.choose(t_obs.shape, tile, slab), CONFIG, None, sampling)
        for kind in RECORDS:
            files.make_folder(job.folder(1, kind.__name__))
        files.make_folder(job.variable("t_obs").path)
        job.variable("t_obs").write(tuple(slice(0, n) for n in t_obs.shape), t_obs)
        columns = job.layout.columns
        for column in columns:
            label_tasks.label_flags(
                job, 1, column, *(packed(each[job.layout.column(column)]) for each in (spectral, spatial))
            )
        label_tasks.join_seams(job, 1)
        for task in (extraction.collect_shells, extraction.interpolate_unabsorbed, label_tasks.label_hisa):
            for column in columns:
                task(job, 1, column)
        label_tasks.number_features(job, 1)
        delta_t, label = np.zeros(t_obs.shape, np.float32), np.zeros(t_obs.shape, int)
        for column in columns:
            voxels = load_voxels(job, Extracted, 1, column)
            delta_t[tuple(voxels.where.T)] = voxels.delta_t
            label[tuple(voxels.where[voxels.delta_t < 0].T)] = label_tasks.labels_of(job, 1, column)
        return delta_t, label


def check(union, core, chunkings, sampling=Sampling(), blank=False, tolerance=0.02):
    rng, (k, y, x) = np.random.default_rng(1), np.indices(union.shape)
    t_obs = np.where(union, 20, 110 + 10 * np.sin(y / 9) + 0.1 * x + 0.3 * k + rng.normal(0, 5, union.shape))
    t_obs = np.where(blank & ~union, np.nan, t_obs).astype(np.float32)
    t_u = reference.unabsorbed(t_obs, union, core, CONFIG.extraction, sampling)
    whole, _ = extract(t_obs, union, core, max(union.shape), len(union), sampling)
    np.testing.assert_allclose(whole, np.nan_to_num(t_obs - t_u), atol=tolerance)
    for tile, slab in chunkings:
        delta_t, label = extract(t_obs, core, union, tile, slab, sampling)
        np.testing.assert_allclose(delta_t, whole, atol=1e-4)
        np.testing.assert_array_equal(label, ndimage.label(np.isfinite(t_u))[0])
    return label


@given(st.integers(0, 10**6), st.floats(0, 2.5), st.floats(-0.6, 1.5), st.integers(3, 19), st.integers(1, 9))
def test_random_masks(seed, smooth, level, tile, slab):
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=(9, 21, 26)), smooth)
    union = field > field.mean() + level * field.std()
    check(
        union,
        union & (rng.uniform(size=union.shape) < 0.6),
        [(tile, slab)],
        blank=rng.uniform(size=union.shape) < 0.1,
        tolerance=0.2,
    )


@pytest.mark.parametrize(
    ("offset", "features"),
    [((1, 0, 0), 1), ((0, 1, 0), 1), ((0, 0, 1), 1), ((0, 1, 1), 2), ((1, 1, 0), 2), ((1, 1, 1), 2)],
)
def test_voxels_join_across_chunk_faces_but_not_edges_or_corners(offset, features):
    mask = np.zeros((8, 8, 8), bool)
    mask[3, 3, 3] = mask[tuple(np.add(3, offset))] = True
    assert check(mask, mask, [(1, 1), (4, 4)]).max() == features


def test_a_block_round_a_chunk_corner_is_one_feature():
    mask = np.zeros((8, 16, 16), bool)
    mask[2:6, 5:11, 4:13] = True
    assert check(mask, mask, [(8, 4)]).max() == 1


@pytest.mark.parametrize("turn", range(4))
def test_a_u_joins_in_another_chunk_and_counts_its_shell_once(turn):
    union = np.zeros((5, 40, 40), bool)
    union[2, 3:37, [10, 12]] = union[2, 36, 10:13] = True
    core = union & (np.arange(40) < 8)[:, None]
    assert check(*(np.rot90(each, turn, (1, 2)) for each in (union, core)), [(10, 2), (11, 5), (13, 1)]).max() == 2


def test_a_row_through_many_chunks_sets_the_kernel():
    union = np.zeros((5, 70, 150), bool)
    union[2, 4, 2:147] = union[2, 4:66, 75] = True
    check(union, union, [(16, 5), (50, 2)])


@pytest.mark.parametrize("pixel", [0.1, 0.45, 1.0, 5.0])
def test_kernels_of_any_width_in_pixels(pixel):
    field = ndimage.gaussian_filter(np.random.default_rng(2).normal(size=(12, 30, 30)), 1.2)
    union = field > 1.2 * field.std()
    check(union, union, [(7, 5)], Sampling(pixel, pixel * 1.3), tolerance=0.1)


def test_a_feature_as_large_as_the_cube_gets_t_u_everywhere():
    union = np.ones((70, 24, 24), bool)
    union[0, :2, :2] = False
    t_obs = np.where(union, 20, 100).astype(np.float32)
    for tile in (24, 7):
        delta_t, label = extract(t_obs, union, union, tile, 16, Sampling(3.0, 3.0))
        np.testing.assert_allclose(delta_t, -80 * union, atol=1e-3)
        assert np.array_equal(label, union)


def test_a_feature_with_no_shell_is_dropped():
    union = np.ones((8, 10, 10), bool)
    assert not extract(np.full(union.shape, 90, np.float32), union, union, 4, 4)[0].any()


def test_a_wide_shell_gives_the_same_from_nodes_as_from_voxels(monkeypatch):
    rng, summed = np.random.default_rng(2), []
    t_obs = rng.normal(90, 8, (12, 150, 130)).astype(np.float32)
    spectral, spatial = rng.uniform(size=(2, *t_obs.shape)) < 0.3
    spectral[5, 70], spectral[5, :, 60] = True, True
    monkeypatch.setattr(wide_shells, "to_nodes", lambda *given: summed.append(1) or unabsorbed.to_nodes(*given))
    from_nodes, _ = extract(t_obs, spectral, spatial, 48, 5)[:2]
    monkeypatch.setattr(wide_shells, "LEAST_SIGMA", 1e9)
    assert len(summed) >= 6 and from_nodes.any()
    np.testing.assert_allclose(from_nodes, extract(t_obs, spectral, spatial, 48, 5)[0], atol=2e-5)


def test_a_wide_feature_whose_kernel_is_doubled_gets_its_shell_voxels_back(monkeypatch):
    union, listed, list_shells = np.ones((44, 100, 100), bool), [], extraction._list_shells
    union[:3, 1::2] = False
    core = union & (np.arange(100) % 33 == 0) & (np.arange(100) % 33 == 0)[:, None]
    t_obs = np.where(union, 20, np.random.default_rng(0).normal(100, 8, union.shape)).astype(np.float32)
    monkeypatch.setattr(wide_shells, "LEAST_VOXELS", 1000)
    monkeypatch.setattr(extraction, "_list_shells", lambda *given: listed.append(1) or list_shells(*given))
    delta_t, _ = extract(t_obs, union, core, 50, 16)
    assert len(listed) > 4 and (delta_t[core] < -70).all()
    np.testing.assert_allclose(delta_t, extract(t_obs, union, core, 100, 16)[0], atol=2e-5)
