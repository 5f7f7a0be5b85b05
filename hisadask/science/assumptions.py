"""What was assumed for a table's gas: one record, and the one place where it enters and leaves a table's ``meta``."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from hisadask.science.saturation import GREATEST_TAU

FROM_THE_MAP, AS_WIDE, BY_ROW = "from the continuum map", "the width on the sky", "by row"
ATOMIC_SHARES = (0.01, 0.03, 0.1, 0.3, 1.0)
"""The f_n that the range covers; the lowest is that of the paper's Table 1."""
COLDEST_K = 10.0
"""The least spin temperature that the range covers, when one is assumed."""
NONE = "None"

Stated = str | None
"""A number as it was given, perhaps with its unit; or words, such as ``BY_ROW``; or None if it was not assumed."""


class Ranges(NamedTuple):
    """The least and the greatest values that a user allows; None for all that a line allows."""

    t_spin: tuple[float, float] | None = None
    p: tuple[float, float] | None = None

    @property
    def stated(self) -> dict[str, Stated]:
        """As ``GasAssumptions`` has them."""
        return {f"{name}_range": ends and f"{ends[0]:g} to {ends[1]:g}" for name, ends in self._asdict().items()}


@dataclass(frozen=True)
class GasAssumptions:
    """The arguments of ``gas_properties``, as a table states them."""

    p: Stated
    f_n: Stated
    t_c: Stated
    pressure: Stated
    t_spin: Stated
    distance_pc: Stated
    resolution_kms: Stated
    path_length_pc: Stated
    distances: Stated = None
    """Where the distances came from."""
    t_spin_range: Stated = None
    p_range: Stated = None
    sight_lines: Stated = None
    """Where the line was averaged, if not as for a row of the catalogue."""

    @classmethod
    def given(cls, **values: Any) -> "GasAssumptions":
        """From one value for all rows, one for each, or None."""
        stated = {key: BY_ROW if np.ndim(value) else str(value) for key, value in values.items() if value is not None}
        return cls(**dict.fromkeys(values) | stated)

    @classmethod
    def of(cls, meta: Mapping[str, Any]) -> "GasAssumptions | None":
        """Those of a table, which may have been through a file; None if it has no gas."""
        if "gas_p" not in meta:
            return None
        stated = {field.name: str(meta.get(_key(field.name), NONE)) for field in fields(cls)}
        return cls(**{name: None if text == NONE else text for name, text in stated.items()})

    @property
    def meta(self) -> dict[str, str]:
        """The inverse. The distances have stated themselves."""
        names = [field.name for field in fields(self) if field.name != "distances"]
        return {_key(name): getattr(self, name) or NONE for name in names} | {"gas_note": self.caveat}

    @property
    def takes_continuum_from_map(self) -> bool:
        """Whether T_C is each row's ``t_continuum``."""
        return self.t_c == FROM_THE_MAP

    @property
    def averaged(self) -> str:
        """Where the line was averaged."""
        return self.sight_lines or "on the deeper half of a row's sight lines"

    @property
    def caveat(self) -> str:
        """What the values, the errors and the ranges hold for."""
        ranges = f"p from {self.p_range}" if self.p_range else "any p"
        if self.t_spin is None:
            ranges += f", f_n from {ATOMIC_SHARES[0]:g} to 1, and any T_s"
            ranges += f" from {self.t_spin_range} K" if self.t_spin_range else ""
            ranges += " that the line's width allows"
        else:
            ranges += f", and any T_s from {self.t_spin_range or f'{COLDEST_K:g}'} K"
            ranges += f" that the line's width allows and that needs a tau under {GREATEST_TAU:g}"
        return (
            "Values hold only under these assumptions, and errors are of the measurement alone. "
            f"Ranges are for {ranges}. Gas that does not absorb is not counted. "
            f"tau and the column are those of the mean line {self.averaged}, and not of the deepest point."
        )

    def __str__(self) -> str:
        shown = {"T_s (K)": self.t_spin, "p": self.p, "f_n": self.f_n, "T_C (K)": self.t_c}
        shown["P/k (K cm-3)"] = self.pressure if self.t_spin is None else None
        shown |= {"path length (pc)": self.path_length_pc, "spectral response (km/s)": self.resolution_kms}
        values = "; ".join(f"{symbol} = {value}" for symbol, value in shown.items() if value is not None)
        distances = f"Distances: {self.distances}. " if self.distances else ""
        return f"{distances}Gas: {values}. {self.caveat}"


def _key(name: str) -> str:
    return name if name == "distances" else f"gas_{name}"
