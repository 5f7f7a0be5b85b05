"""Reliability tables on disk: NumPy archives with four axes, f_true and a JSON record of their origin."""

import io
import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hisadask.errors import HisaError
from hisadask.io.store import files

FORMAT_VERSION = 1
OBSERVABLES = ("delta_t", "t_u", "delta_theta", "delta_v")
SHIPPED = Path(__file__).parent / "reliability_tables"


class ReliabilityTable(NamedTuple):
    """f_true at the nodes of ``axes``, in the order of ``OBSERVABLES``; NaN where the models had no voxels."""

    name: str
    axes: tuple[np.ndarray, ...]
    f_true: np.ndarray
    provenance: dict[str, Any]


def shipped_tables() -> list[ReliabilityTable]:
    """The tables in the package."""
    return [read_reliability(path) for path in sorted(SHIPPED.glob("*.npz"))]


def write_reliability(path: files.Location, table: ReliabilityTable) -> None:
    """Write a table."""
    buffer, axes = io.BytesIO(), dict[str, Any](zip(OBSERVABLES, table.axes, strict=True))
    record = json.dumps({"format": FORMAT_VERSION, "name": table.name, **table.provenance})
    np.savez_compressed(buffer, f_true=table.f_true.astype(np.float32), provenance=record, **axes)
    files.write(files.resolve(path), [buffer.getvalue()])


def read_reliability(path: files.Location) -> ReliabilityTable:
    """Read a table, or refuse the file."""
    try:
        with np.load(io.BytesIO(files.read(files.resolve(path)))) as archive:
            axes = tuple(archive[name].astype(float) for name in OBSERVABLES)
            f_true, provenance = archive["f_true"].astype(np.float32), json.loads(str(archive["provenance"]))
        if provenance.pop("format") > FORMAT_VERSION:
            raise HisaError(f"{path}: this reliability table has a newer format; upgrade hisadask")
        sound = f_true.shape == tuple(map(len, axes)) and all(len(a) > 1 and (np.diff(a) > 0).all() for a in axes)
        if not sound or (abs(f_true - 0.5) > 0.5).any() or not {"sampling", "config", "noise"} <= set(provenance):
            raise ValueError
        return ReliabilityTable(provenance.pop("name"), axes, f_true, provenance)
    except FileNotFoundError:
        raise HisaError(f"{path}: no such reliability table") from None
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile):
        raise HisaError(f"{path}: not a reliability table; hisadask evaluate writes one as reliability.npz") from None
