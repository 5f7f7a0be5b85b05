"""Catalogue rows from the statistics of features."""

from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
from astropy.table import Column, Table

from hisadask.measurement import flags
from hisadask.measurement.errors import errors_of
from hisadask.measurement.lines import FAULTS, SOUND, Lines, dilution
from hisadask.measurement.shapes import shapes_of
from hisadask.measurement.statistics import BLANK, CUT, EDGE, MASKED, Partial
from hisadask.sampling import Sampling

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
    "position_error": ("float32", "arcmin", "Error of glon and of glat, on the sky"),
    "velocity_error": ("float32", "km/s", "Error of velocity"),
    "integrated_absorption_error": ("float32", "K km s-1 arcmin2", "Error of integrated_absorption"),
    "line_depth": ("float32", "K", "Depth of the line on the deeper half of its sight lines; negative"),
    "line_depth_error": ("float32", "K", "Error of line_depth"),
    "line_fwhm": ("float32", "km/s", "FWHM of that line"),
    "line_fwhm_error": ("float32", "km/s", "Error of line_fwhm"),
    "line_t_u": ("float32", "K", "Unabsorbed brightness at its centre"),
    "line_area": ("float32", "arcmin2", "Area over which that line gives the integrated absorption"),
    "line_fitted": ("bool", "", "A Gaussian was fitted; if not, the line is from moments of delta_t"),
    "reliability": ("float32", "", "Mean f_true of the rated voxels; NaN if under half are rated"),
    "p_real": ("float32", "", "Chance that at least half of its voxels are true"),
    "first_pass": ("int16", "", "The first pass that found any of it"),
    "touches_edge": ("bool", "", "It reaches the edge of the map or of the band"),
    "touches_blank": ("bool", "", "It borders a blank voxel or a sight line that was not searched"),
    "touches_t_crit": ("bool", "", "It borders a voxel that only the cut on T_U (70 K) removed"),
}
ADDED_COLUMNS = {
    "flags": ("str", "", "Why the row is doubtful or truncated, in words parted by semicolons; empty if it is neither"),
    "size": ("float32", "arcmin", "FWHM from the second moments of the absorption; the mean of both axes"),
    "elongation": ("float32", "", "Major axis over minor axis"),
    "position_angle": ("float32", "deg", "Of the major axis, from Galactic north through growing longitude"),
    "velocity_gradient": ("float32", "km s-1 arcmin-1", "Of a plane fitted to the velocities"),
    "gradient_angle": ("float32", "deg", "The direction in which the velocity rises, counted likewise"),
    "line_dilution": ("float32", "", "Share of the true depth that the beam would leave to the line of a uniform disk"),
    "t_continuum": ("float32", "K", "Continuum on its deeper sight lines; NaN if the run had no map"),
    "sight_line_absorption": ("float32", "K km/s", "delta_t summed along a sight line: the mean, weighted by itself"),
    "sight_line_spread": ("float32", "K km/s", "Its standard deviation, weighted likewise"),
    "sight_line_skew": ("float32", "", "Its skewness, towards deeper sight lines"),
}
"""Released tables had none of these, so they follow any columns that a survey or the gas adds."""
COLUMNS |= ADDED_COLUMNS
PIXEL_COLUMNS = ("x_min", "x_max", "y_min", "y_max", "channel_min", "channel_max")


def finalise(sums: Partial, lines: Lines, sampling: Sampling, method: str) -> Table:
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
    values |= {"line_depth": lines.depth, "line_fwhm": lines.fwhm, "line_t_u": lines.t_u, "line_area": lines.area}
    values |= {"line_fitted": lines.fault == SOUND, **errors_of(sums, lines, sampling, method)}
    values |= shapes_of(sums, sampling.pixel_y_arcmin * sampling.pixel_x_arcmin) | _sight_line_moments(sums)
    values["line_dilution"] = dilution(lines.area, sums["area"], sampling)
    values["t_continuum"] = sums["weighted_continuum"] / sums["integral_2"]
    of_lines = {fault: lines.fault == fault for fault in FAULTS}
    cuts = flags.truncations(values) | {flags.MASKED_FLAG: sums["touches"] & MASKED > 0}
    values["flags"] = flags.in_words(cuts | of_lines | flags.artefacts(sums))
    values["name"] = names(values["glon"], values["glat"], values["velocity"])
    return Table(
        [
            Column(values[name].astype(dtype), name, unit=unit or None, description=meaning)
            for name, (dtype, unit, meaning) in COLUMNS.items()
        ]
    )


def sound_reliability(sums: Partial) -> np.ndarray:
    """The mean f_true of the voxels that have no fault; NaN if under half of them are rated.

    ``p_real`` starts from this, so that one source does not cast doubt on all of a wide cloud in front of it.
    """
    rated, sound = sums["n_sound_rated"], sums["n_voxels"] - sums["n_faulty"]
    mean = sums["sound_f_true"] / np.where(rated >= np.maximum(LEAST_RATED_SHARE * sound, 1), rated, np.nan)
    return mean.astype(np.float32).astype(float)


def added_columns_last(table: Table, added: Sequence[str] = ()) -> Table:
    """The table with the ``ADDED_COLUMNS``, and then ``parent`` and any others that were ``added``, at its end."""
    last = [name for name in (*ADDED_COLUMNS, "parent", *added) if name in table.colnames]
    return table[[name for name in table.colnames if name not in last] + last]


def _sight_line_moments(sums: Partial) -> dict[str, np.ndarray]:
    mean, square, cube = (sums[f"integral_{power}"] / sums["depth_area"] for power in (2, 3, 4))
    spread = np.sqrt(np.maximum(square - mean**2, 0))
    third = cube - 3 * mean * square + 2 * mean**3
    skew = third / np.where(spread > 1e-3 * mean, spread, np.inf) ** 3
    return {"sight_line_absorption": -mean, "sight_line_spread": spread, "sight_line_skew": skew}


def names(
    glon: np.ndarray, glat: np.ndarray, velocity: np.ndarray, kept: Sequence[str] = (), taken: Sequence[str] = ()
) -> np.ndarray:
    """Unique names in the pattern of the paper's. A row keeps its name in ``kept``, if that still fits its place.

    No row gets a name that is ``taken``.

    >>> names(np.full(2, 79.8841), np.full(2, 0.62), np.full(2, 2.2)).tolist()
    ['HDSA 079.88+0.62+02', 'HDSA 079.88+0.62+02b']
    """
    # Pixel centres sit on ties of the rounding, which the last bits of a sum must not decide.
    rounded = ((each + 1e-7).round(digits) + 0.0 for each, digits in ((glon, 2), (glat, 2), (velocity, 0)))
    places = zip(*(each.tolist() for each in rounded), strict=True)
    bases = [f"{PREFIX} {lon % 360:06.2f}{lat:+.2f}{speed:+03.0f}" for lon, lat, speed in places]
    out = [name if name.startswith(base) else "" for base, name in zip_longest(bases, kept, fillvalue="")]

    seen, in_use = Counter[str](), {*out, *taken}
    for row, base in enumerate(bases):
        while not out[row]:
            repeat, suffix = seen[base], ""
            seen[base] += 1
            while repeat:
                repeat, letter = divmod(repeat, 26)
                suffix = chr(ord("a") + letter) + suffix
            out[row] = "" if base + suffix in in_use else base + suffix
    return np.array(out, str)
