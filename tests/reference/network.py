"""The network on a whole cube at once, in float64."""

import numpy as np
from scipy import ndimage

from hisadask.finders.deep.layers import LAYERS, LEAK, POOLING


def convolve(features, weights, bias):
    depth = len(weights)
    padded = np.pad(features, [(depth // 2,) * 2, (1, 1), (1, 1), (0, 0)])
    nv, ny, nx, _ = features.shape
    taps = np.ndindex(weights.shape[:3])
    sums = bias + sum(padded[k : k + nv, y : y + ny, x : x + nx] @ weights[k, y, x] for k, y, x in taps)
    return np.maximum(sums, LEAK * sums)


def outputs(inputs, weights):
    """From (velocity, y, x, input) to (velocity, y, x, output)."""
    features, level, made = inputs.astype(float), 0, {}
    for layer in LAYERS:
        if layer.level > level:
            split = [
                n for length, size in zip(features.shape, POOLING[level], strict=False) for n in (length // size, size)
            ]
            features = features.reshape(*split, -1).mean(axis=(1, 3, 5))
        elif layer.level < level:
            for axis, size in enumerate(POOLING[layer.level]):
                features = features.repeat(size, axis)
            features = features + made[layer.skip]
        features = made[layer.name] = convolve(features, weights[layer.name], weights[f"{layer.name}_bias"])
        level = layer.level
    return features @ weights["head"] + weights["head_bias"]


def context_inputs(image, roughness_k, context):
    """The fine network's last three inputs for one channel, from its (y, x, map) context."""
    places = np.meshgrid(*((np.arange(side) + 0.5) / 4 - 0.5 for side in image.shape), indexing="ij")

    def spread(coarse):
        return ndimage.map_coordinates(coarse.astype(float), places, order=1, mode="grid-constant")

    weight = spread(np.isfinite(context[..., 0]))
    log_odds, absorbed_k, t_u_k = (
        spread(np.nan_to_num(each)) / np.maximum(weight, 1e-9) for each in context.transpose(2, 0, 1)[:3]
    )
    relative = np.stack([absorbed_k, image - t_u_k], axis=-1) / roughness_k[..., None]
    maps = np.dstack([np.clip(log_odds / 4, -2, 3), np.sign(relative) * np.log1p(abs(relative))])
    return np.where(np.isnan(image)[..., None], 0, maps)
