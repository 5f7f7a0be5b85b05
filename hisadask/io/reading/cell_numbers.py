"""Numbers as people write them: with a decimal point or comma, and perhaps with their thousands grouped.

``1,250`` and ``5.400`` can each be read in two ways. The other cells, or the size that the quantity can have, must
settle which. If they do not, the table is refused.
"""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hisadask.errors import HisaError
from hisadask.io.reading.table_files import TextTable

NO_VALUE = {"", "-", "--", "---", "...", "nan", "na", "n/a", "#n/a", "null", "none", "\N{HORIZONTAL ELLIPSIS}"}
DASHES = str.maketrans(dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}", "-"))
PLAIN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?", re.ASCII)
TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}", re.ASCII)
GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}(?P<mark>[.,'\s\N{RIGHT SINGLE QUOTATION MARK}])\d{3}((?P=mark)\d{3})*((?!(?P=mark))[.,]\d+)?"
)
NINES = re.compile(r"-?99+\.9+|-99+|999+")
LEAST_PLACEHOLDER_VELOCITY = 999.0
"""In whatever unit the table has."""
SAMPLED_ROWS = 1000


def as_text(cell: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running it."""
    return cell[1:] if re.match(r"'[-=+@]", cell) else cell.replace("\N{NO-BREAK SPACE}", " ").strip()


def as_digits(cell: str) -> str:
    """The same with plain minus signs; empty if the cell says that it has no value."""
    text = as_text(cell)
    if not text.isascii():
        text = "".join(map(_as_ascii, text)).translate(DASHES)
    if text.lower() in NO_VALUE:
        return ""
    return f"-{text[:-1]}" if text.endswith("-") and text[0].isdigit() else text


def _as_ascii(sign: str) -> str:
    """Full-width signs become plain ones. A superscript, which is a footnote or a power, does not."""
    return unicodedata.normalize("NFKC", sign) if unicodedata.east_asian_width(sign) == "F" else sign


def are_nines(numbers: np.ndarray) -> np.ndarray:
    """Which look like what catalogues write for no value.

    >>> are_nines(np.array([-999, 999.9, -99, 99.99, 99, 9.9])).tolist()
    [True, True, True, True, False, False]
    """
    return np.array([bool(NINES.fullmatch(f"{number:.7g}")) for number in numbers.tolist()], bool)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Those that some cells show beyond doubt."""
    marks = set()
    for text in (text for text in map(as_digits, cells) if not TWO_WAYS.fullmatch(text)):
        if PLAIN.fullmatch(text):
            marks |= set(text) & set(".,")
        elif (grouped := GROUPED.fullmatch(text)) and grouped["mark"] in ".,":
            marks |= set(".,") - {grouped["mark"]}
    return marks


@dataclass(frozen=True)
class NumberReader:
    """Reads the cells of one column. ``greatest`` is a size that its values cannot have."""

    table: TextTable
    cells: list[str]
    greatest: float = math.inf

    def number(self, cell: str, place: str) -> float | None:
        """NaN if the cell is blank, and None if it holds something else than a number."""
        text = as_digits(cell)
        if not text:
            return math.nan
        grouped = GROUPED.fullmatch(text)
        if TWO_WAYS.fullmatch(text):
            text = text if self._is_decimal(text, place) else re.sub("[.,]", "", text)
        elif grouped and not (grouped["mark"] == " " == self.table.delimiter):
            text = text.replace(grouped["mark"], "")
        if not PLAIN.fullmatch(text):
            return None
        value = float(text.lower().replace(",", ".").replace("d", "e"))
        return value if math.isfinite(value) else None

    def _is_decimal(self, text: str, place: str) -> bool:
        """Of a number that can be read in two ways. The first of these signs that the table shows decides."""
        mark, whole = text[-4], text.replace(text[-4], "")
        if mark in self._grouping_marks:  # 2.520 beside 1.410,5
            return False
        is_too_great_if_whole = abs(float(whole)) > self.greatest  # a latitude of 1,250
        is_typed = mark == "." and not self.table.delimiter  # 5.400 in FITS or a VOTable
        marks_seen = self._own_marks or self._marks_of_table
        is_like_the_others = marks_seen == {mark}  # 1,410 beside 0,02
        is_english = mark == "." and self.table.delimiter in " ," and not marks_seen  # 5.400 in a CSV with no 0,5
        if is_too_great_if_whole or is_typed or is_like_the_others:
            return True
        if is_english and not self._has_whole_numbers:  # but 2.300 beside 640 may be 2300
            return True
        raise HisaError(
            f"{self.table.name}: {place}: {text!r} is ambiguous, as it may be {whole} or "
            f"{float(text.replace(',', '.')):g}; write it with no thousands separator, or with more decimals"
        )

    @cached_property
    def _grouping_marks(self) -> set[str]:
        """Those that part thousands beyond doubt somewhere, and are nowhere a decimal mark."""
        cells = [*self.cells, *self._cells_of_table]
        texts = (text for text in map(as_digits, cells) if not TWO_WAYS.fullmatch(text))
        marks = {grouped["mark"] for text in texts if (grouped := GROUPED.fullmatch(text))}
        return marks - self._own_marks - self._marks_of_table

    @cached_property
    def _has_whole_numbers(self) -> bool:
        return any(cell.isdecimal() and len(cell) <= 3 for cell in self.cells)

    @cached_property
    def _own_marks(self) -> set[str]:
        return decimal_marks(self.cells)

    @cached_property
    def _marks_of_table(self) -> set[str]:
        return decimal_marks(self._cells_of_table)

    @cached_property
    def _cells_of_table(self) -> list[str]:
        return [cell for row in self.table.rows[:SAMPLED_ROWS] if not row.is_comment for cell in row.cells]
