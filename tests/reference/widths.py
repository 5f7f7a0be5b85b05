"""The two widths of section 3.3.1, voxel by voxel."""

import numpy as np
from scipy import ndimage


def line_widths(delta_t, sampling):
    out = np.zeros(delta_t.shape)
    for y, x in np.ndindex(delta_t.shape[1:]):
        depth = np.pad(-delta_t[:, y, x].astype(float), 1)
        for (run,) in ndimage.find_objects(ndimage.label(depth > 0)[0]):
            peak = run.start + np.argmax(depth[run])
            half = depth[peak] / 2
            left = max(k for k in range(peak) if depth[k] <= half)
            right = min(k for k in range(peak, len(depth)) if depth[k] <= half)
            low = np.interp(half, depth[[left, left + 1]], [left, left + 1])
            high = np.interp(half, depth[[right, right - 1]], [right, right - 1])
            out[run.start - 1 : run.stop - 1, y, x] = (high - low) * sampling.channel_kms
    return out


def angular_widths(mask, sampling):
    sizes = sampling.pixel_y_arcmin, sampling.pixel_x_arcmin
    offset = ndimage.distance_transform_edt(np.pad(mask, 1), sampling=sizes)[1:-1, 1:-1]
    y, x = np.indices(mask.shape)
    out = np.zeros(mask.shape)
    for j, i in np.argwhere(mask):
        within = np.hypot((y - j) * sizes[0], (x - i) * sizes[1]) <= offset[j, i] * (1 + 1e-6)
        out[within] = np.maximum(out[within], 2 * offset[j, i])
    return out * mask
