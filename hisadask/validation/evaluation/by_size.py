"""How much of a model's cold clouds was found, in octaves of their size.

Every voxel that a cloud absorbs by 10 K counts, whether or not any of the cloud was found, and however faint the
emission is. A voxel belongs to the cloud that does most of its absorption. A feature belongs to the octave that
has most of its true voxels, so the true share of an octave shows how far its features spill over.
"""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import xarray as xr
from astropy.table import Table

from hisadask.io.store.results import summary_of
from hisadask.results.parts import slabs_of
from hisadask.sampling import FWHM_PER_SIGMA
from hisadask.validation.evaluation.truth import BRIGHT_K
from hisadask.validation.skies.cloud_transfer import CloudsInChannels
from hisadask.validation.skies.portable import blurred
from hisadask.validation.skies.sky import Sky

EDGES_ARCMIN = (1, 2, 4, 8, 16, 32, 64, 128)
OCTAVES = len(EDGES_ARCMIN) - 1
NO_CLOUD = OCTAVES
PLAIN_K, LEAST_SHARE = 10.0, 0.4
"""No cloud owns a voxel in which the clouds do under this share of the absorption, and the sky's own gas the rest."""


def tally_by_size(result: xr.Dataset, sky: Sky) -> dict[str, np.ndarray]:
    """Counts for each octave of ``EDGES_ARCMIN``, which add up over models."""
    octaves = np.digitize([cloud.size_arcmin for cloud in sky.clouds], EDGES_ARCMIN[1:-1])
    in_channels = CloudsInChannels(sky.clouds, sky.model.shape[1:], sky.model.sampling)
    counts: dict[str, np.ndarray] = {
        name: np.zeros(OCTAVES + 1) for name in ("plain", "plain_found", "clear", "clear_found")
    }
    true_by_label = np.zeros((summary_of(result)["features"] + 1, OCTAVES + 1))
    all_by_label = np.zeros(len(true_by_label))
    for channels, slab in slabs_of(result[["label"]]):
        for k, label in enumerate(slab["label"], channels.start):
            t_u, depth_k = sky.background(k), -sky.gas_delta_t(k)
            octave = _octave_map(sky, in_channels, octaves, k, t_u, depth_k)
            is_found, is_plain = label > 0, depth_k >= PLAIN_K
            for name, chosen in (("plain", is_plain), ("clear", is_plain & (t_u >= BRIGHT_K))):
                counts[name] += np.bincount(octave[chosen], minlength=OCTAVES + 1)
                counts[f"{name}_found"] += np.bincount(octave[chosen & is_found], minlength=OCTAVES + 1)
            is_true = is_found & (depth_k >= sky.model.least_true_k)
            np.add.at(true_by_label, (label[is_true], octave[is_true]), 1)
            all_by_label += np.bincount(label[is_found], minlength=len(all_by_label))

    true = true_by_label.sum(axis=1)
    octave_of_label = np.where(true > 0, true_by_label.argmax(axis=1), NO_CLOUD)
    counts["found"] = np.bincount(octave_of_label, all_by_label, OCTAVES + 1)
    counts["found_true"] = np.bincount(octave_of_label, true, OCTAVES + 1)
    counts["clouds"] = np.bincount(octaves, minlength=OCTAVES).astype(float)
    return {f"size_{name}": count[:OCTAVES] for name, count in counts.items()}


def scores_by_size(sums: Mapping[str, np.ndarray]) -> Table:
    """A row for each octave; NaN where nothing was counted. ``found_on_80k`` counts only where T_U >= 80 K."""
    with np.errstate(invalid="ignore"):
        return Table(
            {
                "size_arcmin": [f"{low}-{high}" for low, high in pairwise(EDGES_ARCMIN)],
                "n_clouds": sums["size_clouds"].astype(int),
                "n_below_10k": sums["size_plain"].astype(int),
                "found_below_10k": sums["size_plain_found"] / sums["size_plain"],
                "found_on_80k": sums["size_clear_found"] / sums["size_clear"],
                "true_share": sums["size_found_true"] / sums["size_found"],
            }
        )


def _octave_map(
    sky: Sky, in_channels: CloudsInChannels, octaves: np.ndarray, k: int, t_u: np.ndarray, depth_k: np.ndarray
) -> np.ndarray:
    """The octave of the cloud that owns each pixel of a channel, by the depth that each would have alone."""
    sampling = sky.model.sampling
    octave = np.full(t_u.shape, NO_CLOUD)
    deepest_k, all_k = np.zeros((2, *t_u.shape))
    for index, (box, tau, centre) in in_channels.at(k).items():
        cloud = sky.clouds[index]
        sigma, height = cloud.line(sampling)
        widened = np.hypot(sigma, sky.model.noise_fwhm_channels / FWHM_PER_SIGMA)  # by the channels' response
        line = height * sigma / widened * np.exp(-0.5 * np.square((centre - k) / widened))
        stopped = blurred(-np.expm1(-tau * line), sampling.pixels(sampling.beam_arcmin))
        passes_front = 1 - (1 - cloud.p) * t_u[box] / sky.warm_spin_k
        alone_k = (cloud.p * t_u[box] - passes_front * cloud.spin_k) * stopped
        all_k[box] += np.maximum(alone_k, 0)
        is_deepest = alone_k > deepest_k[box]
        octave[box][is_deepest] = octaves[index]
        deepest_k[box][is_deepest] = alone_k[is_deepest]
    return np.where(all_k >= LEAST_SHARE * depth_k, octave, NO_CLOUD)
