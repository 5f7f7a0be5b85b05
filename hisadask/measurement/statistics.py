"""Sums, minima and maxima over a feature's voxels. Each is declared once, and combines across chunks."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import cached_property, partial, reduce
from itertools import combinations_with_replacement, product

import numpy as np

from hisadask.finders.screening.faults import Fault
from hisadask.measurement.sight_lines import SightLines

EDGE, BLANK, CUT, MASKED = 1, 2, 4, 8
"""Bits of ``Voxels.touches``."""
AXES = ("a", "b", "c")
"""Of a unit vector on the sky: towards l = 0, l = 90 and the north pole."""


@dataclass(frozen=True)
class Voxels:
    """HISA voxels of one block, with all that is known of each."""

    label: np.ndarray
    parent: np.ndarray
    """The stored feature that it belongs to; 0 if there is none."""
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
    faults: np.ndarray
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

    @cached_property
    def direction(self) -> dict[str, np.ndarray]:
        """The unit vector, by its ``AXES``."""
        glon, glat = np.radians(self.glon), np.radians(self.glat)
        return {"a": np.cos(glat) * np.cos(glon), "b": np.cos(glat) * np.sin(glon), "c": np.sin(glat)}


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
    "t_u": (ADD, lambda v: v.t_u.astype(np.float64)),
    "n_bright": (ADD, lambda v: v.is_bright.astype(np.int64)),
    "n_rated": (ADD, lambda v: np.isfinite(v.f_true).astype(np.int64)),
    "f_true": (ADD, lambda v: np.nan_to_num(v.f_true).astype(np.float64)),
    "n_faulty": (ADD, lambda v: (v.faults > 0).astype(np.int64)),
    "depth_faulty": (ADD, lambda v: np.where(v.faults > 0, v.depth, 0)),
    "n_sound_rated": (ADD, lambda v: (np.isfinite(v.f_true) & (v.faults == 0)).astype(np.int64)),
    "sound_f_true": (ADD, lambda v: np.where(np.isnan(v.f_true) | (v.faults > 0), 0, v.f_true).astype(np.float64)),
    "peak_delta_t": (LOW, lambda v: v.delta_t),
    "max_delta_theta": (HIGH, lambda v: v.delta_theta),
    "first_pass": (LOW, lambda v: v.found_in_pass),
    "touches": (ANY, lambda v: v.touches),
    # Longitudes are also kept with the cut at 180 degrees, for features that cross l = 0.
    "turned_glon_min": (LOW, lambda v: np.where(v.glon > 180, v.glon - 360, v.glon)),
    "turned_glon_max": (HIGH, lambda v: np.where(v.glon > 180, v.glon - 360, v.glon)),
}


def _field(name: str, voxels: Voxels) -> np.ndarray:
    return getattr(voxels, name)


def _moment(factors: tuple[str, ...], voxels: Voxels) -> np.ndarray:
    known = voxels.direction | {"velocity": voxels.velocity}
    return reduce(np.multiply, (known[factor] for factor in factors), voxels.depth)


def _depth_with(fault: Fault, voxels: Voxels) -> np.ndarray:
    return np.where(voxels.faults & fault.value, voxels.depth, 0)


for _fault in Fault:
    STATISTICS[f"depth_fault_{_fault.value}"] = ADD, partial(_depth_with, _fault)
for _name in ("glon", "glat", "velocity", "channel", "y", "x", "parent"):
    STATISTICS[f"{_name}_min"] = LOW, partial(_field, _name)
    STATISTICS[f"{_name}_max"] = HIGH, partial(_field, _name)
for _factors in (*product(AXES), *combinations_with_replacement(AXES, 2), *product(["velocity"], AXES)):
    STATISTICS["_".join(("depth", *_factors))] = ADD, partial(_moment, _factors)

Partial = dict[str, np.ndarray]
"""``label``, rising, and each statistic for those labels. One that is not among the ``STATISTICS`` is a sum."""


def summarise(voxels: Voxels, channel_kms: float) -> Partial:
    """The statistics of one block's voxels."""
    labels, order, starts = _grouping(voxels.label)
    voxels = voxels.take(order)
    sums = {name: reduction.reduceat(value(voxels), starts) for name, (reduction, value) in STATISTICS.items()}
    return {"label": labels, **sums, "depth_area": sums["depth_area"] * channel_kms}


def summarise_sight_lines(lines: SightLines, area: np.ndarray, noise_k: np.ndarray, t_c: np.ndarray) -> Partial:
    """The sums over one block's sight lines, given the area, the noise and the continuum of each."""
    labels, starts = np.unique(lines.label, return_index=True)
    weight = area * lines.integral**2
    terms = {"area": area, "weighted_peak": weight * lines.peak_k}
    terms |= {"weighted_noise": weight * noise_k, "weighted_continuum": weight * t_c}
    terms |= {f"integral_{power}": area * lines.integral**power for power in (2, 3, 4)}
    terms |= {f"peak_{power}": area * lines.peak_k**power for power in (1, 2)}
    return {"label": labels} | {name: np.add.reduceat(term, starts) for name, term in terms.items()}


def combine(partials: Iterable[Partial]) -> Partial:
    """Merge the rows that share a label."""
    partials = list(partials)
    labels, order, starts = _grouping(np.concatenate([part["label"] for part in partials]))
    combined = {"label": labels}
    for name in partials[0].keys() - {"label"}:
        reduction = STATISTICS[name][0] if name in STATISTICS else ADD
        combined[name] = reduction.reduceat(np.concatenate([part[name] for part in partials])[order], starts)
    return combined


def absorption_maps(
    where: np.ndarray, delta_t: np.ndarray, velocity: np.ndarray, delta_v: np.ndarray, shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """Sums along the sight lines of a map, of voxels at ``where`` (voxel, 3). ``finished_maps`` takes them."""
    pixel, size = where[:, 1].astype(np.int64) * shape[1] + where[:, 2], shape[0] * shape[1]
    peak, weight = np.zeros(size), delta_t.astype(np.float64)
    np.minimum.at(peak, pixel, weight)
    factors = {"integrated_absorption": np.ones(len(pixel)), "mean_velocity": velocity, "line_width": delta_v}
    sums = {name: np.bincount(pixel, weight * factor, size).astype(float) for name, factor in factors.items()}
    return {name: image.reshape(shape) for name, image in (sums | {"peak_delta_t": peak}).items()}


def finished_maps(sums: dict[str, np.ndarray], channel_kms: float, searched: np.ndarray) -> dict[str, np.ndarray]:
    """Integrated absorption, peak, mean velocity and mean line width; NaN where nothing was searched."""
    total = sums["integrated_absorption"]
    maps = {"integrated_absorption": total * channel_kms, "peak_delta_t": sums["peak_delta_t"]}
    maps |= {name: sums[name] / np.where(total < 0, total, np.nan) for name in ("mean_velocity", "line_width")}
    return {name: np.where(searched, image, np.nan).astype(np.float32) for name, image in maps.items()}


def _grouping(label: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    order = np.argsort(label, kind="stable")
    labels, starts = np.unique(label[order], return_index=True)
    return labels.astype(np.int32), order, starts
