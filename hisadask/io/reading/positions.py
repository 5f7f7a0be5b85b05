"""A user's list of places on the sky and in velocity, such as molecular clouds."""

from typing import Any

import numpy as np
from astropy.table import Table

from hisadask.errors import HisaError
from hisadask.io.reading.frames import FRAME_KEY, frame_of, to_lsr_kms
from hisadask.io.reading.user_tables import ColumnSpec, read_columns

NAME_ALIASES = ("id", "source", "cloud", "feature", "object", "designation")
NAME = ColumnSpec("name", NAME_ALIASES)
POSITION = (
    ColumnSpec("glon", ("l", "lon", "gal_lon", "longitude", "galactic_longitude", "glong"), "deg", True, "deg"),
    ColumnSpec("glat", ("b", "lat", "gal_lat", "latitude", "galactic_latitude"), "deg", True, "deg"),
    ColumnSpec("velocity", ("vlsr", "v_lsr", "velocity_lsr", "vel", "v"), "km/s", True, "km/s"),
)
OPTIONAL = (
    ColumnSpec("name", NAME_ALIASES, is_required=False),
    ColumnSpec("radius", ("r", "rad"), "arcmin", False, akin=("size", "diam")),
    ColumnSpec(
        "width", ("fwhm", "line_fwhm", "linewidth", "line_width", "dv", "delv", "delta_v"), "km/s", False, "km/s"
    ),
    ColumnSpec(FRAME_KEY, is_required=False),
)
DEFAULTS = {"radius": 3.0, "width": 2.5}
LIMITS = {"glon": (-360, 720), "glat": (-90, 90), "velocity": (-1000, 1000), "radius": (1e-3, 120), "width": (0.01, 30)}
"""In degrees, km/s and arcmin. A value beyond them is surely in another unit."""


def read_positions(source: Any, *more: ColumnSpec) -> Table:
    """``name``, ``glon``, ``glat``, an LSR ``velocity``, ``radius`` in arcmin, ``width`` in km/s, and ``place``."""
    table = read_columns(source, (*POSITION, *OPTIONAL, *more))
    for key, usual in DEFAULTS.items():
        table[key] = np.nan_to_num(table[key].data, nan=usual) if key in table.colnames else np.full(len(table), usual)
    for key, (least, most) in LIMITS.items():
        if len(odd := np.flatnonzero(~((table[key] >= least) & (table[key] <= most)))):
            value = table[key][odd[0]]
            cause = (
                "is missing" if np.isnan(value) else f"is {value:g}, not from {least:g} to {most:g}; is its unit right?"
            )
            raise HisaError(f"{table.meta['source']}: {table['place'][odd[0]]}: the {key} {cause}")
    names = table["name"].data if "name" in table.colnames else np.full(len(table), "")
    table["name"] = np.where(names == "", table["place"].data, names)
    table["glon"] %= 360
    table["velocity"] += to_lsr_kms(frame_of(table), table["glon"].data, table["glat"].data)
    table.meta[FRAME_KEY] = "LSRK"
    return table
