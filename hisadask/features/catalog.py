"""Catalogue rows from the statistics of features."""

from collections import Counter

import numpy as np
from astropy.table import Column, Table

from hisadask.features.statistics import BLANK, CUT, EDGE, Partial

PREFIX = "HDSA"
LEAST_RATED_SHARE = 0.5
COLUMNS = {
    "label": ("int32", "", "The feature's number"),
    "name": ("str", "", "Name by position and velocity; a letter follows if an earlier row has the same"),
    "glon": ("float64", "deg", "Galactic longitude, weighted by absorption"),
    "glat": ("float64", "deg", "Galactic latitude, weighted by absorption"),
    "velocity": ("float64", "km/s", "Velocity, weighted by absorption"),
    "n_voxels": ("int64", "", "Number of voxels"),
    "glon_min": ("float64", "deg", "Least longitude; above glon_max for a feature across l = 0"),
    "glon_max": ("float64", "deg", "Greatest longitude"),
    "glat_min": ("float64", "deg", "Least latitude"),
    "glat_max": ("float64", "deg", "Greatest latitude"),
    "velocity_min": ("float64", "km/s", "Least velocity"),
    "velocity_max": ("float64", "km/s", "Greatest velocity"),
    "x_min": ("int32", "", "First pixel column, counted from 0"),
    "x_max": ("int32", "", "Last pixel column"),
    "y_min": ("int32", "", "First pixel row, counted from 0"),
    "y_max": ("int32", "", "Last pixel row"),
    "channel_min": ("int32", "", "First channel, counted from 0"),
    "channel_max": ("int32", "", "Last channel"),
    "area": ("float64", "arcmin2", "Area of the sight lines that hold the feature"),
    "peak_delta_t": ("float32", "K", "Deepest delta_t"),
    "mean_delta_t": ("float64", "K", "Mean delta_t of the voxels"),
    "integrated_absorption": ("float64", "K km s-1 arcmin2", "delta_t summed over velocity and area; negative"),
    "mean_t_u": ("float64", "K", "Mean unabsorbed brightness of the voxels"),
    "bright_fraction": ("float32", "", "Share of voxels with T_U above catalog.bright_t_u_k (80 K)"),
    "delta_v": ("float32", "km/s", "Line FWHM, weighted by absorption"),
    "delta_theta": ("float32", "arcmin", "Angular width, weighted by absorption"),
    "max_delta_theta": ("float32", "arcmin", "Greatest angular width"),
    "reliability": ("float32", "", "Mean f_true of the rated voxels; NaN if under half are rated"),
    "p_real": ("float32", "", "Chance that at least half of its voxels are true"),
    "first_pass": ("int16", "", "The first pass that found any of it"),
    "touches_edge": ("bool", "", "It reaches the edge of the map or of the band"),
    "touches_blank": ("bool", "", "It borders a blank voxel or a sight line that was not searched"),
    "touches_t_crit": ("bool", "", "It borders a voxel that only the cut on T_U (70 K) removed"),
}
PIXEL_COLUMNS = ("x_min", "x_max", "y_min", "y_max", "channel_min", "channel_max")


def finalise(sums: Partial) -> Table:
    """The catalogue, with ``p_real`` still to be filled in."""
    depth, count = sums["depth"], sums["n_voxels"]
    turned = sums["turned_glon_max"] - sums["turned_glon_min"] < sums["glon_max"] - sums["glon_min"] - 1e-6
    values = sums | {
        "glon": np.degrees(np.arctan2(sums["depth_sin_glon"], sums["depth_cos_glon"])).round(10) % 360,
        "glat": sums["depth_glat"] / depth,
        "velocity": sums["depth_velocity"] / depth,
        "glon_min": np.where(turned, sums["turned_glon_min"] % 360, sums["glon_min"]),
        "glon_max": np.where(turned, sums["turned_glon_max"] % 360, sums["glon_max"]),
        "mean_delta_t": -depth / count,
        "integrated_absorption": -sums["depth_area"],
        "mean_t_u": sums["t_u"] / count,
        "bright_fraction": sums["n_bright"] / count,
        "delta_v": sums["depth_delta_v"] / depth,
        "delta_theta": sums["depth_delta_theta"] / depth,
        "reliability": sums["f_true"] / np.where(sums["n_rated"] >= LEAST_RATED_SHARE * count, sums["n_rated"], np.nan),
        "p_real": np.full(len(count), np.nan),
        "touches_edge": sums["touches"] & EDGE,
        "touches_blank": sums["touches"] & BLANK,
        "touches_t_crit": sums["touches"] & CUT,
    }
    values["name"] = names(values["glon"], values["glat"], values["velocity"])
    return Table(
        [
            Column(values[name].astype(dtype), name, unit=unit or None, description=meaning)
            for name, (dtype, unit, meaning) in COLUMNS.items()
        ]
    )


def names(glon: np.ndarray, glat: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Unique names in the pattern of the paper's.

    >>> names(np.full(2, 79.8841), np.full(2, 0.62), np.full(2, 2.2)).tolist()
    ['HDSA 079.88+0.62+02', 'HDSA 079.88+0.62+02b']
    """
    seen, out = Counter[str](), []
    # Pixel centres sit on ties of the rounding, which the last bits of a sum must not decide.
    rounded = ((each + 1e-7).round(digits) + 0.0 for each, digits in ((glon, 2), (glat, 2), (velocity, 0)))
    for lon, lat, speed in zip(*(each.tolist() for each in rounded), strict=True):
        name, suffix = f"{PREFIX} {lon % 360:06.2f}{lat:+.2f}{speed:+03.0f}", ""
        repeat = seen[name]
        seen[name] += 1
        while repeat:
            repeat, letter = divmod(repeat, 26)
            suffix = chr(ord("a") + letter) + suffix
        out.append(name + suffix)
    return np.array(out, str)
