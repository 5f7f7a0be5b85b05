"""Brightness that came as 16-bit integers, stored as such. xarray reads them as kelvin by the CF attributes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hisadask.kernels.jit import kernel

CACHED_VALUES = 2**16


@dataclass(frozen=True)
class Steps:
    """value = float32(code x scale + zero), and the code ``blank`` is NaN."""

    scale: float
    zero: float
    blank: int

    @classmethod
    def of_attributes(cls, attributes: Mapping[Any, Any]) -> "Steps | None":
        """Those of an array; None for one of plain numbers."""
        if "scale_factor" not in attributes:
            return None
        return cls(attributes["scale_factor"], attributes["add_offset"], attributes["_FillValue"])

    @property
    def attributes(self) -> dict[str, float]:
        """As the CF conventions have them."""
        return {"scale_factor": self.scale, "add_offset": self.zero, "_FillValue": self.blank}

    def is_lossless(self) -> bool:
        """Whether every code comes back from its float32."""
        codes = np.arange(-(2**15), 2**15, dtype=np.int16)
        return (
            self.scale != 0 and -(2**15) <= self.blank < 2**15 and np.array_equal(self.codes(self.values(codes)), codes)
        )

    def codes(self, values: np.ndarray) -> np.ndarray:
        """The codes of some values."""
        codes, step = np.empty(values.shape, np.int16), max(1, CACHED_VALUES // values[0].size)
        for start in range(0, len(values), step):
            with np.errstate(invalid="ignore"):
                nearest = values[start : start + step] - np.float32(self.zero)
                nearest *= np.float32(1 / self.scale)
                np.rint(nearest, out=nearest)
                if np.isnan(nearest.min()):
                    nearest[np.isnan(nearest)] = self.blank
                codes[start : start + step] = nearest
        return codes

    def values(self, codes: np.ndarray) -> np.ndarray:
        """The values of some codes."""
        with np.errstate(over="ignore"):
            return np.where(codes == self.blank, np.nan, codes * float(self.scale) + self.zero).astype(np.float32)

    def fill(self, out: np.ndarray, in_out: tuple[slice, ...], codes: np.ndarray, in_codes: tuple[slice, ...]) -> None:
        """``out[in_out] = values(codes[in_codes])`` for contiguous cubes, in one sweep."""
        boxes = np.array([[(part.start, part.stop) for part in box] for box in (in_out, in_codes)])
        _fill(out, codes, boxes, float(self.scale), float(self.zero), self.blank)


@kernel
def _fill(out: np.ndarray, codes: np.ndarray, boxes: np.ndarray, scale: float, zero: float, blank: int) -> None:
    for k in range(boxes[0, 0, 1] - boxes[0, 0, 0]):
        for y in range(boxes[0, 1, 1] - boxes[0, 1, 0]):
            row = out[boxes[0, 0, 0] + k, boxes[0, 1, 0] + y, boxes[0, 2, 0] : boxes[0, 2, 1]]
            source = codes[boxes[1, 0, 0] + k, boxes[1, 1, 0] + y, boxes[1, 2, 0] : boxes[1, 2, 1]]
            for x in range(len(row)):
                row[x] = np.float32(np.nan) if source[x] == blank else np.float32(source[x] * scale + zero)
