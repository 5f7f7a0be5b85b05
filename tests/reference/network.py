"""The network on a whole cube at once, in float64."""

import numpy as np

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


def agreed_outputs(inputs, stacked):
    """The networks' mean log odds, but at most 1 above their lowest; and their mean log depth."""
    each = np.array(
        [outputs(inputs, dict(zip(stacked, own, strict=True))) for own in zip(*stacked.values(), strict=True)]
    )
    log_odds = np.minimum(each[..., 0].mean(axis=0), each[..., 0].min(axis=0) + 1)
    return np.stack([log_odds, each[..., 1].mean(axis=0)], axis=-1)
