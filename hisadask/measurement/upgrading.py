"""A catalogue of an earlier release, or one that has been through a file, with every column of today's."""

import numpy as np
from astropy.table import Table

from hisadask.measurement import flags
from hisadask.measurement.columns import CATALOG, PIXELS
from hisadask.measurement.lines import GAUSSIAN_AREA

OF_THE_MEAN_LINE = {"line_t_u": "mean_t_u", "line_area": "area", "line_fwhm": "delta_v"}


def upgraded(catalog: Table) -> Table:
    """The same rows. Columns that it lacked go last, and are blank unless others give them.

    A table with no fitted lines gets each feature's mean line, which has no errors.
    """
    table = catalog.copy(copy_data=False)
    lacking = [field for field in CATALOG if field.name not in (*catalog.colnames, *PIXELS.names)]
    for field in lacking:
        table[field.name] = field.column(np.full(len(table), field.blank))
    if CATALOG["flags"] in lacking:
        CATALOG.put(table, flags=flags.in_words(flags.truncations(table)))
    if CATALOG["line_depth"] in lacking:
        CATALOG.put(table, **{name: numbers(table, source) for name, source in OF_THE_MEAN_LINE.items()})
        volume = numbers(table, "area") * numbers(table, "delta_v") * GAUSSIAN_AREA
        CATALOG.put(table, line_depth=numbers(table, "integrated_absorption") / volume)
    elif CATALOG["line_fitted"] in lacking:  # a user's own lines
        CATALOG.put(table, line_fitted=np.ones(len(table), bool))
    return table


def has_mean_line(table: Table) -> np.ndarray:
    """The rows of an upgraded table that got their line from ``upgraded``."""
    return ~is_fitted(table) & np.isnan(numbers(table, "line_depth_error"))


def has_early_line(table: Table) -> np.ndarray:
    """The rows whose line was fitted without the sky round it, as release 0.2 did."""
    return ~has_mean_line(table) & np.isnan(numbers(table, "sight_line_spread"))


def is_fitted(table: Table) -> np.ndarray:
    """The column ``line_fitted``, which a file may have given back as text or as numbers."""
    return np.isin(np.asarray(table["line_fitted"]).astype(str), ["True", "true", "1"])


def numbers(table: Table, name: str) -> np.ndarray:
    """A copy of a column as floats. A file may have given NaN back as masked."""
    return np.array(np.ma.filled(table[name].astype(float), np.nan))
