"""What was assumed for a table's gas: one record, and the one place where it enters and leaves a table's ``meta``."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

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
    def caveat(self) -> str:
        """What the values, the errors and the ranges hold for."""
        if self.t_spin is None:
            ranges = f"any p, and f_n from {ATOMIC_SHARES[0]:g} to 1"
        else:
            ranges = f"any p, and any T_s from {COLDEST_K:g} K that needs a tau under {GREATEST_TAU:g}"
        return (
            "Values hold only under these assumptions, and errors are of the measurement alone. "
            f"Ranges are for {ranges}. Gas that does not absorb is not counted."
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
