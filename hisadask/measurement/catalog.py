"""Catalogue rows from the statistics of features."""

from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
from astropy.table import Table

from hisadask.measurement import flags
from hisadask.measurement.columns import CATALOG
from hisadask.measurement.errors import errors_of
from hisadask.measurement.lines import FAULTS, SOUND, Lines, dilution
from hisadask.measurement.shapes import shapes_of
from hisadask.measurement.statistics import BLANK, CUT, EDGE, MASKED, Partial
from hisadask.sampling import Sampling

PREFIX = "HDSA"
LEAST_RATED_SHARE = 0.5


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
    return CATALOG.table(values)


def sound_reliability(sums: Partial) -> np.ndarray:
    """The mean f_true of the voxels that have no fault; NaN if under half of them are rated.

    ``p_real`` starts from this, so that one source does not cast doubt on all of a wide cloud in front of it.
    """
    rated, sound = sums["n_sound_rated"], sums["n_voxels"] - sums["n_faulty"]
    mean = sums["sound_f_true"] / np.where(rated >= np.maximum(LEAST_RATED_SHARE * sound, 1), rated, np.nan)
    return mean.astype(np.float32).astype(float)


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
