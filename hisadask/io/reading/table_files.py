"""A user's table as rows of text, from CSV and its kin, ECSV, FITS, VOTable or MRT, as its content shows."""

import csv
import io
import os
import re
import warnings
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits
from astropy.table import Table

from hisadask.config import read_text
from hisadask.errors import HisaError

DELIMITERS = ",;\t|"
BINARY_FORMS = {b"SIMPLE  =": "fits", b"\x1f\x8b": "fits"}
SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class TextRow(NamedTuple):
    """Cells, and where they stand, such as ``line 7``."""

    place: str
    cells: list[str]
    is_comment: bool = False


class TextTable(NamedTuple):
    """All rows, of which one is the heading. A form that has units puts each in brackets after its column's name."""

    name: str
    rows: list[TextRow]
    meta: dict[str, Any]


def text_table(source: Any) -> TextTable:
    """From a path, an astropy Table, or anything that makes one, such as a mapping of columns or a DataFrame."""
    if not isinstance(source, str | os.PathLike):
        try:
            return _of_table("the table", Table.from_pandas(source) if hasattr(source, "isnull") else Table(source))
        except (TypeError, ValueError) as error:
            raise HisaError(f"wanted a table or its file, not a {type(source).__name__}: {error}") from None
    path = os.fspath(source)
    try:
        with open(path, "rb") as file:
            start = file.read(16)
    except OSError as error:
        raise HisaError(f"{path}: {error.strerror}") from None
    if start.startswith(SPREADSHEETS):
        raise HisaError(f"{path}: this is a spreadsheet's own file, or a zip; save the table as CSV")
    if form := next((form for mark, form in BINARY_FORMS.items() if start.startswith(mark)), None):
        return _by_astropy(path, path, form)
    text = read_text(path)
    if text.lstrip().startswith("# %ECSV"):
        return _by_astropy(path, text.strip().split("\n"), "ascii.ecsv")
    if "<VOTABLE" in text[:4000]:
        return _by_astropy(path, io.BytesIO(re.sub(r"^\s*<\?xml.*?\?>", "", text).encode()), "votable")
    if "Byte-by-byte Description" in text:
        return _by_astropy(path, text.rstrip().split("\n"), "ascii.cds")
    return TextTable(path, _split(path, text), {})


def is_table_file(path: str) -> bool:
    """Whether a path holds a table rather than a cube."""
    if not os.path.isfile(path) or not re.search(r"\.(fits?|fts)(\.\w+)?$", path, re.IGNORECASE):
        return os.path.isfile(path) or not re.search(r"\.(fits?|fts|zarr)(\.\w+)?/?$|://", path, re.IGNORECASE)
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as file:
            return not any(hdu.is_image and hdu.header.get("NAXIS") for hdu in file)
    except OSError:
        return False


def _by_astropy(path: str, source: Any, form: str) -> TextTable:
    try:
        with warnings.catch_warnings(action="ignore"):
            table = Table.read(source, format=form)
    except Exception as error:
        raise HisaError(f"{path}: cannot be read as a table in {form.removeprefix('ascii.')}: {error}") from None
    return _of_table(path, table)


def _of_table(name: str, table: Table) -> TextTable:
    names = [name for name in table.colnames if np.ndim(table[name]) == 1]
    units = (getattr(table[name], "unit", None) for name in names)
    heading = [f"{name} [{unit}]" if str(unit or "") else name for name, unit in zip(names, units, strict=True)]
    columns = [_as_text(table[name]) for name in names]
    rows = [TextRow(f"row {row}", list(cells)) for row, cells in enumerate(zip(*columns, strict=True), 1)]
    return TextTable(name, [TextRow("the heading", heading), *rows], dict(table.meta))


def _as_text(column: Any) -> list[str]:
    values = np.asarray(getattr(column, "value", column))
    cells = (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in values)
    return ["" if is_masked else cell for cell, is_masked in zip(cells, np.ma.getmaskarray(column), strict=True)]


def _split(path: str, text: str) -> list[TextRow]:
    """Without empty rows. A quoted cell may span lines."""
    lines, delimiter = text.split("\n"), _delimiter(text)
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    is_comment = [line.lstrip().startswith("#") for line in lines]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    rows, first = [], 0
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if is_comment[first]:
                cells = [cells[0].lstrip("# "), *cells[1:]] if cells[0].lstrip("# ") else cells[1:]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not lines[first].startswith("sep="):
                rows.append(TextRow(f"line {first + 1}", cells, is_comment[first]))
            first = reader.line_num
    except csv.Error as error:
        raise HisaError(f"{path}: line {first + 1}: {error}; is a quotation mark left open?") from None
    return rows


def _delimiter(text: str) -> str:
    """That which most lines have outside quotes; or spaces. A comma comes last, as it may be a decimal one."""
    if declared := re.match(r"sep=(.)\n", text):
        return declared[1]
    lines = [line for line in re.sub(r'"[^"]*"', "", text).split("\n") if line.strip() and not line.startswith("#")][
        :200
    ]
    counts = {mark: sum(mark in line for line in lines) for mark in DELIMITERS[::-1]}
    commonest = max(counts, key=counts.__getitem__)
    return commonest if 2 * counts[commonest] > len(lines) - 2 and counts[commonest] else " "
