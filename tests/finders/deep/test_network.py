import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hisadask import Sampling
from hisadask.finders.deep import inputs, network, provenance
from hisadask.finders.deep.binning import Binning, interpolated
from hisadask.finders.deep.ratings import KNOTS, calibration
from tests.reference import network as reference
from workflows.training.skies import training_sky


def verdicts(cube, channels, core=None):
    return np.array([verdict for _, verdict in network.judge(cube, 0.82, channels, core)])


@pytest.fixture(scope="module")
def cube():
    cube = training_sky(99, 4).t_obs[12:36]
    cube[3], cube[:, :9, 30:44] = np.nan, np.nan
    return cube


def test_the_kernels_give_the_plain_network(cube):
    cube = np.ascontiguousarray(cube[:, :32, 16:56])
    maps = np.stack([inputs.input_maps(cube, k, 0.82) for k in range(len(cube))])
    plain = np.where(np.isnan(cube)[..., None], np.nan, reference.agreed_outputs(maps, provenance.shipped_weights()))
    log_odds, depth_k, roughness_k = verdicts(cube, range(len(cube))).swapaxes(0, 1)
    np.testing.assert_allclose(log_odds, plain[..., 0], atol=1e-3)
    np.testing.assert_allclose(depth_k, np.minimum(roughness_k * np.exp(plain[..., 1]), network.DEEPEST_K), rtol=1e-3)


def test_two_networks_give_their_means_unless_one_doubts(cube):
    rng, cube = np.random.default_rng(0), np.ascontiguousarray(cube[:12, 16:40, :24])
    pair = {
        name: np.stack([own[0], own[0] * rng.uniform(0.8, 1.2, own[0].shape).astype(np.float32)])
        for name, own in provenance.shipped_weights().items()
    }
    maps = np.stack([inputs.input_maps(cube, k, 0.82) for k in range(len(cube))])
    plain = np.where(np.isnan(cube)[..., None], np.nan, reference.agreed_outputs(maps, pair))
    both = np.array([verdict for _, verdict in network.judge(cube, 0.82, range(len(cube)), weights=pair)])
    np.testing.assert_allclose(both[:, 0], plain[..., 0], atol=1e-3)
    np.testing.assert_allclose(both[:, 1], both[:, 2] * np.exp(plain[..., 1]), rtol=1e-3)


def test_a_block_with_its_halo_and_a_few_channels_get_the_same_bits(cube):
    wide = np.ascontiguousarray(np.concatenate([cube, cube[:, :, ::-1]] * 2, axis=2)[:, :40])
    whole, start = verdicts(wide, range(len(wide))), 128
    block = np.ascontiguousarray(wide[:, :, start - network.HALO : start + 24 + network.HALO])
    part = verdicts(block, [2, 9, 10, 22], (slice(8, 32), slice(network.HALO, network.HALO + 24)))
    np.testing.assert_array_equal(part, whole[[2, 9, 10, 22], :, 8:32, start : start + 24])


def test_wanted_voxels_get_the_same_bits_and_the_others_none(cube):
    cube, core = np.ascontiguousarray(cube), (slice(8, 48), slice(0, 40))
    whole = verdicts(cube, range(len(cube)), core)
    for seed, share in enumerate((0, 2e-4, 0.02)):
        wanted = np.random.default_rng(seed).uniform(size=whole[:, 0].shape) < share
        wanted[[0, -1], [0, -1], [0, -1]] = share > 0
        part = np.array([verdict for _, verdict in network.judge(cube, 0.82, range(len(cube)), core, wanted=wanted)])
        np.testing.assert_array_equal(part[:, :2], np.where(wanted[:, None], whole[:, :2], np.nan))
        np.testing.assert_array_equal(part[:, 2], whole[:, 2])


@given(st.floats(0.1, 1.5), st.floats(0.5, 2.5), st.tuples(*[st.booleans()] * 3))
def test_a_slope_survives_the_way_to_the_networks_grid_and_back(channel, beam, flipped):
    shape = (41, 37, 46)
    binning = Binning(shape, Sampling(0.3, 0.25, channel, beam, flipped))
    source = binning.source(tuple(slice(0, length) for length in binning.shape))
    k, y, x = np.mgrid[source]
    within = (k >= 0) & (k < shape[0]) & (y >= 0) & (y < shape[1]) & (x >= 0) & (x < shape[2])
    binned = binning.binned(np.where(within, k + 2 * y - 3 * x, np.nan))
    box, places = binning.around((slice(16, 24), slice(12, 24), slice(14, 30)))
    where = np.argwhere(np.ones((8, 12, 16)))
    np.testing.assert_allclose(
        interpolated(binned[box], places, where), (where + np.array([16, 12, 14])) @ [1, 2, -3], atol=1e-3
    )


def test_the_shipped_weights_are_small_and_the_ratings_rise():
    assert provenance.WEIGHTS.stat().st_size < 2e6
    for method in ("paper", "deep"):
        assert (np.diff(calibration(method).f_true(np.array(KNOTS))) >= 0).all()
        assert (np.diff(calibration(method).p_real(np.linspace(0, 1, 9), np.full(9, 20))) > 0).all()


def test_training_skies_are_seeded_and_differ():
    first, again, other = training_sky(0, 2), training_sky(0, 2), training_sky(0, 3)
    np.testing.assert_array_equal(first.t_obs, again.t_obs)
    assert not np.allclose(first.t_u, other.t_u) and (first.delta_t <= 0).all()
