"""The extraction of section 2.4 on a cube that fits in memory."""

import numpy as np

from hisadask.config import ExtractionConfig
from hisadask.finders.extraction.bits import packed
from hisadask.finders.extraction.labels import group, label_block, voxels_of
from hisadask.finders.extraction.shells import find_shells
from hisadask.finders.extraction.unabsorbed import ShellPart, final_filters, interpolate, kernel_sigmas
from hisadask.sampling import Sampling


def extract_cube(
    t_obs: np.ndarray,
    spectral: np.ndarray,
    spatial: np.ndarray,
    weight: np.ndarray | None,
    config: ExtractionConfig,
    sampling: Sampling,
) -> np.ndarray:
    """The cube delta_t, from T_obs and the two searches' flags (velocity, y, x) and a weight map."""
    features = label_block(packed(spectral | spatial))
    where, feature = voxels_of(features, packed(spectral & spatial))

    order, starts = group(features.run_piece, len(features.longest))
    shells = find_shells(t_obs, features.runs.take(order, axis=0), starts, (0, 0))
    whole_shell = ShellPart(np.column_stack([shells.starts[:-1], shells.starts[1:]]), shells.where, shells.t_off)
    sigmas = kernel_sigmas(features.longest, config, sampling)
    t_u = interpolate(where, feature, sigmas, t_obs.shape, lambda *_: [whole_shell])

    at = tuple(where.T)
    delta_t = np.zeros(t_obs.shape, np.float32)
    delta_t[at], _ = final_filters(t_obs[at], t_u, None if weight is None else weight[at[1:]], config)
    return delta_t


def labels_of_cube(delta_t: np.ndarray) -> np.ndarray:
    """The cube that numbers the features of HISA voxels."""
    label = np.zeros(delta_t.shape, np.int32)
    is_hisa = packed(delta_t < 0)
    where, piece = voxels_of(label_block(is_hisa), is_hisa)
    label[tuple(where.T)] = piece + 1
    return label
