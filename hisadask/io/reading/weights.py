"""A weight, rms or primary-beam map as a weight from 0 to 1, proportional to 1 / noise^2."""

import os
import re

import numpy as np
from astropy.io import fits

from hisadask.io.reading.hdus import text
from hisadask.io.reading.notes import Notes
from hisadask.io.reading.sky_axes import is_cgps
from hisadask.note_kinds import NoteKind

PRIMARY_BEAM = r"(^|[._ -])(pb|pbeam|primary[._ -]?beam|flux)([._ -]|$)"
BRIGHTNESS_UNIT = r"(m|u|milli|micro)?(k|kelvin|jy|jansky)( ?\(.*\)| ?/ ?(beam|bm)|[ .]beam-1)?"


def as_weight(values: np.ndarray, is_rms: bool, path: str, header: fits.Header, notes: Notes) -> np.ndarray:
    """Blanks get weight 0."""
    name, unit = os.path.basename(path).lower(), text(header, "BUNIT")
    if np.nanmin(values) < 0 or not np.nanmax(values) > 0:
        raise notes.refuse(f"its values run from {np.nanmin(values):g} to {np.nanmax(values):g}, and must be positive")

    # The CGPS's weights are absolute, so a cut-out need not reach 1. Its files carry the cube's BUNIT.
    if not is_rms and (is_cgps(header) or "_hi_line_wght" in name) and np.nanmax(values) <= 1.01:
        return np.nan_to_num(values)
    if not is_rms and re.fullmatch(BRIGHTNESS_UNIT, unit.lower()) and not _peaks_at_1(values):
        is_rms = True
        notes.warn(
            NoteKind.WEIGHT_TAKEN_AS_RMS,
            f"The weight map has BUNIT = {unit!r}, and a weight has no such unit, so it is taken as an rms map "
            "(--rms). If it is a weight, remove that card.",
        )
    if is_rms:
        values = np.where(values > 0, values, np.nan).astype(float) ** -2
        notes.assume(NoteKind.WEIGHT_FROM_RMS, "The weight is (least rms / rms)^2.")
    elif any(re.search(PRIMARY_BEAM, each) for each in (name, text(header, "BTYPE").lower())):
        values = values**2
        notes.assume(
            NoteKind.WEIGHT_FROM_PRIMARY_BEAM,
            "By its name the weight map is a primary beam, so the weight is its square.",
        )

    if not _peaks_at_1(values):
        peak = min(np.nanmax(values), 1.5 * np.nanpercentile(values[values > 0], 99))  # a wild pixel sets no scale
        values = np.minimum(values / peak, 1)
        if not is_rms:
            notes.assume(NoteKind.WEIGHTS_SCALED, f"The weights are divided by their peak, {peak:.3g}.")
    return np.nan_to_num(values).astype(np.float32)


def _peaks_at_1(values: np.ndarray) -> bool:
    return bool(0.99 <= np.nanmax(values) <= 1.01 and np.nanpercentile(values[values > 0], 99) > 0.6)
