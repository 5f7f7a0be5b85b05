"""Sums, minima and maxima over a feature's voxels. Each is declared once, and combines across chunks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from hisadask.features.labels import group

EDGE, BLANK, CUT = 1, 2, 4
"""Bits of ``Voxels.touches``."""


@dataclass(frozen=True)
class Voxels:
    """HISA voxels of one block, in raster order, with all that is known of each."""

    label: np.ndarray
    channel: np.ndarray
    y: np.ndarray
    x: np.ndarray
    velocity: np.ndarray
    glon: np.ndarray
    glat: np.ndarray
    pixel_arcmin2: np.ndarray
    delta_t: np.ndarray
    t_u: np.ndarray
    delta_v: np.ndarray
    delta_theta: np.ndarray
    f_true: np.ndarray
    found_in_pass: np.ndarray
    touches: np.ndarray
    is_bright: np.ndarray

    def take(self, index: np.ndarray) -> "Voxels":
        """Some of the voxels."""
        return Voxels(*(getattr(self, field.name)[index] for field in fields(self)))

    @cached_property
    def depth(self) -> np.ndarray:
        """-delta_t in float64, the weight of every mean position."""
        return -self.delta_t.astype(np.float64)

    def opens_sight_line(self) -> np.ndarray:
        """True for one voxel of each feature on each sight line."""
        key = self.label.astype(np.int64) << 32 | self.y.astype(np.int64) << 16 | self.x
        order = np.argsort(key)
        opens = np.empty(len(key), bool)
        opens[order] = np.diff(key[order], prepend=-1) > 0
        return opens


ADD, LOW, HIGH, ANY = np.add, np.minimum, np.maximum, np.bitwise_or
STATISTICS: dict[str, tuple[np.ufunc, Callable[[Voxels], np.ndarray]]] = {
    "n_voxels": (ADD, lambda v: np.ones(len(v.label), np.int64)),
    "depth": (ADD, lambda v: v.depth),
    "depth_cos_glon": (ADD, lambda v: v.depth * np.cos(np.radians(v.glon))),
    "depth_sin_glon": (ADD, lambda v: v.depth * np.sin(np.radians(v.glon))),
    "depth_glat": (ADD, lambda v: v.depth * v.glat),
    "depth_velocity": (ADD, lambda v: v.depth * v.velocity),
    "depth_area": (ADD, lambda v: v.depth * v.pixel_arcmin2),
    "depth_delta_v": (ADD, lambda v: v.depth * v.delta_v),
    "depth_delta_theta": (ADD, lambda v: v.depth * v.delta_theta),
    "area": (ADD, lambda v: v.opens_sight_line() * v.pixel_arcmin2),
    "t_u": (ADD, lambda v: v.t_u.astype(np.float64)),
    "n_bright": (ADD, lambda v: v.is_bright.astype(np.int64)),
    "n_rated": (ADD, lambda v: np.isfinite(v.f_true).astype(np.int64)),
    "f_true": (ADD, lambda v: np.nan_to_num(v.f_true).astype(np.float64)),
    "peak_delta_t": (LOW, lambda v: v.delta_t),
    "max_delta_theta": (HIGH, lambda v: v.delta_theta),
    "first_pass": (LOW, lambda v: v.found_in_pass),
    "touches": (ANY, lambda v: v.touches),
    # Longitudes are also kept with the cut at 180 degrees, for features that cross l = 0.
    "turned_glon_min": (LOW, lambda v: np.where(v.glon > 180, v.glon - 360, v.glon)),
    "turned_glon_max": (HIGH, lambda v: np.where(v.glon > 180, v.glon - 360, v.glon)),
}
for _name in ("glon", "glat", "velocity", "channel", "y", "x"):
    for _end, _reduction in (("min", LOW), ("max", HIGH)):
        STATISTICS[f"{_name}_{_end}"] = (_reduction, lambda v, name=_name: getattr(v, name))  # type: ignore[misc]

Partial = dict[str, np.ndarray]
"""``label``, rising, and each statistic for those labels."""


def summarise(voxels: Voxels, channel_kms: float) -> Partial:
    """The statistics of one block."""
    labels, order, starts = _grouping(voxels.label)
    voxels = voxels.take(order)
    sums = {name: reduction.reduceat(value(voxels), starts) for name, (reduction, value) in STATISTICS.items()}
    return {"label": labels, **sums, "depth_area": sums["depth_area"] * channel_kms}


def combine(partials: Iterable[Partial]) -> Partial:
    """Merge the rows that share a label."""
    partials = list(partials)
    labels, order, starts = _grouping(np.concatenate([each["label"] for each in partials]))
    reductions = {name: reduction for name, (reduction, _) in STATISTICS.items()}
    reductions |= {name: ADD for name in partials[0] if name.startswith("line_")}  # see ``lines.line_sums``
    return {"label": labels} | {
        name: reduction.reduceat(np.concatenate([each[name] for each in partials])[order], starts)
        for name, reduction in reductions.items()
    }


def absorption_maps(
    voxels: Voxels, origin: tuple[int, int], shape: tuple[int, ...], channel_kms: float
) -> dict[str, np.ndarray]:
    """Integrated absorption, peak, mean velocity and mean line width on a block's sight lines."""
    pixel, size = ((voxels.y.astype(np.int64) - origin[0]) * shape[1] + voxels.x - origin[1], shape[0] * shape[1])
    depth, peak = np.bincount(pixel, voxels.depth, size), np.zeros(size, np.float32)
    np.minimum.at(peak, pixel, voxels.delta_t)
    with np.errstate(invalid="ignore"):
        velocity, width = (
            np.bincount(pixel, voxels.depth * each, size) / depth for each in (voxels.velocity, voxels.delta_v)
        )
    maps = {
        "integrated_absorption": 0 - depth * channel_kms,
        "peak_delta_t": peak,
        "mean_velocity": velocity,
        "line_width": width,
    }
    return {name: each.reshape(shape) for name, each in maps.items()}


def _grouping(label: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    order, starts = group(label, int(label.max(initial=0)) + 1)
    present = np.flatnonzero(np.diff(starts))
    return present.astype(np.int32), order, starts[present]
