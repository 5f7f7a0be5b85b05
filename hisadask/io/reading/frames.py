"""Velocities in the local standard of rest, from whatever frame a table is in."""

import re

import numpy as np
from astropy.table import Table

from hisadask.errors import HisaError, warn
from hisadask.io.reading.sky_axes import unit_vectors
from hisadask.note_kinds import NoteKind

SUN_IN_LSRK = (10.27, 15.32, 7.74)
"""The Sun's motion in km/s towards l = 0, l = 90 and the north pole: the standard 20 km/s towards the apex."""
SUN_IN = {"LSRK": SUN_IN_LSRK, "LSRD": (9.0, 12.0, 7.0), "BARYCENT": (0.0, 0.0, 0.0), "HELIOCEN": (0.0, 0.0, 0.0)}
FRAME_KEY = "velocity_frame"
OTHER_NAMES = {"LSR": "LSRK", "HELIOCENTRIC": "HELIOCEN", "BARYCENTRIC": "BARYCENT", "HELIO": "HELIOCEN"}
STATED = re.compile(
    r"(?:velocity[\s\\_]+frame|specsys)\s*[=:][\s']*(lsr\w?|bary\w*|helio\w*|\w+cent\w*|unknown)\b", re.IGNORECASE
)


def frame_stated_in(text: str) -> dict[str, str]:
    """A table's ``meta`` for the frame that its notes or comments name, as those of our MRT and LaTeX do."""
    return {FRAME_KEY: stated[1]} if (stated := STATED.search(text)) else {}


def frame_of(table: Table) -> str:
    """That of a table's velocities, even once it has been through a file. A user's own table is in the LSR."""
    if FRAME_KEY in table.meta:
        return str(table.meta[FRAME_KEY])
    if FRAME_KEY in table.colnames and (frames := set(np.asarray(table[FRAME_KEY]).astype(str)) - {""}):
        if len(frames) > 1:
            raise HisaError(f"the rows are in several velocity frames: {', '.join(sorted(frames))}")
        return frames.pop().strip()
    if "SPECSYS" in table.meta:
        return str(table.meta["SPECSYS"])
    notes = f"{table.meta.get('HISTORY', '')} {table.meta.get('description', '')}"  # as earlier releases exported it
    if stated := re.search(r"velocity.frame(?: =|:)\s+(\w+)", notes, re.IGNORECASE):
        return stated[1]
    return "unknown" if {"n_voxels", "integrated_absorption"} <= set(table.colnames) and len(table) else "LSRK"


def to_lsr_kms(frame: str, glon: np.ndarray, glat: np.ndarray) -> np.ndarray:
    """What is added to velocities in a frame, towards some positions, to bring them to the kinematic LSR.

    >>> to_lsr_kms("BARYCENT", np.array([90.0]), np.array([0.0])).round(2).tolist()
    [15.32]
    """
    if frame in ("", "unknown"):
        warn(NoteKind.NO_VELOCITY_FRAME, "The velocities name no frame; they are taken to be in the LSR.")
        frame = "LSRK"
    frame = OTHER_NAMES.get(frame.upper(), frame.upper())
    if frame not in SUN_IN:
        raise HisaError(f"velocities in the {frame} frame cannot be brought to the LSR; convert the cube")
    return unit_vectors(glon, glat) @ np.subtract(SUN_IN_LSRK, SUN_IN[frame])
