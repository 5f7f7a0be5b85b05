"""What can be told of a cube that was refused, or that failed in mid-run."""

import gzip
import os
import warnings
import zlib
from contextlib import suppress
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from hisadask.errors import HisaError
from hisadask.io.reading.fingerprint import file_stamp
from hisadask.io.store import files
from hisadask.pipeline.planning.plan import FAILED, Plan

REMEDY = "repair it and give the same command again, which redoes only this cube"


def fault_of_input(plan: Plan, error: Exception) -> HisaError | None:
    """The libraries that meet a file that has changed under them name neither the file nor the cause."""
    path, planned = plan.cube.path, plan.identity["input"]
    if "bytes" not in planned:
        return None
    try:
        now = file_stamp(path)
    except OSError as lacking:
        return HisaError(f"{path} could no longer be read during the run ({lacking.strerror}); {REMEDY}")
    if now["bytes"] < planned["bytes"]:
        sizes = f"from {planned['bytes']:,} to {now['bytes']:,} bytes"
        return HisaError(f"{path} was cut short during the run, {sizes}; {REMEDY}")
    if (now["bytes"], now["modified_ns"]) != (planned["bytes"], planned["modified_ns"]):
        return HisaError(f"{path} changed during the run, which then failed ({error}); {REMEDY}")
    if isinstance(error, EOFError | zlib.error | gzip.BadGzipFile):
        return HisaError(f"{path} is cut short or damaged, and cannot be unpacked ({error}); {REMEDY}")
    return None


def claimed_outline(source: Any) -> np.ndarray:
    """(corner, 2): the (l, b) of a refused file's map, as far as its header says; no corners if it does not."""
    if not isinstance(source, str | os.PathLike):
        return np.zeros((0, 2))
    opener: Any = gzip.open if os.fspath(source).lower().endswith(".gz") else open
    with suppress(Exception), warnings.catch_warnings(action="ignore"), opener(source, "rb") as file:
        header = fits.Header.fromfile(file)
        sky = WCS(header if header["NAXIS"] else fits.Header.fromfile(file)).celestial
        nx, ny = sky.pixel_shape
        corners = sky.pixel_to_world(np.array([0, nx, nx, 0]) - 0.5, np.array([0, 0, ny, ny]) - 0.5).galactic
        return np.column_stack([corners.l.deg, corners.b.deg])
    return np.zeros((0, 2))


def note_failure(plan: Plan) -> None:
    """Let the next run begin this cube anew if its input has been repaired."""
    with suppress(OSError):
        if files.exists(plan.output.work):
            files.write(f"{plan.output.work}/{FAILED}", [b""])
