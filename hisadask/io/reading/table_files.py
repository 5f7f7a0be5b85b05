"""A user's table as rows of text, from any form that its content shows, packed or not."""

import bz2
import gzip
import io
import lzma
import os
import re
import warnings
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import ascii, fits, votable
from astropy.table import Table

from hisadask.config import encoding_of, with_plain_line_ends
from hisadask.errors import HisaError
from hisadask.io.reading import latex_tables
from hisadask.io.reading.frames import frame_stated_in
from hisadask.io.reading.headings import with_plain_keys
from hisadask.io.reading.text_rows import TextRow, delimiter_of, split_rows

MOST_BYTES, MOST_ROWS, MOST_COLUMNS, LONGEST_LINE = 256 * 2**20, 2_000_000, 10_000, 100_000
PACKINGS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
PACKINGS |= {b"BZh%d" % level: bz2.open for level in range(1, 10)}
SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
BINARY_FORMS = {b"SIMPLE  =": "fits", b"\x89HDF": "hdf5", b"PAR1": "parquet"}
IS_OURS = "is_published_by_hisadask"
"""In the ``meta`` of our own MRT or LaTeX table."""
DESCRIBED_FILES = re.compile(r"^Byte-by-byte Description of file: *(.*)", re.IGNORECASE | re.MULTILINE)
VIZIER_COLUMN = re.compile(r"^#Column\s+(\S+)\s+\(\S+\)(.*)", re.MULTILINE)
COMMENT = re.compile(r"^[ \t]*#+(?!Column\s)(.*)", re.MULTILINE)
MOST_COMMENTS, LONGEST_COMMENT = 1000, 500


class TextTable(NamedTuple):
    """All rows, of which one is the heading. A form that has units puts each in brackets after its column's name."""

    name: str
    rows: list[TextRow]
    meta: dict[str, Any]
    delimiter: str = ""
    """Empty if the form itself says where the cells are."""
    descriptions: Mapping[str, str] = {}
    """By heading."""
    named: Mapping[str, str] = {}
    """The heading that the user gave for each of some keys."""
    code_page: str = ""
    """That which was assumed for text that is not Unicode."""
    comments: tuple[str, ...] = ()


class HeadedPath(str):
    """A table's path that carries the headings of ``--column`` to the reader, through whatever passes paths on."""

    columns: Mapping[str, str]

    @classmethod
    def of(cls, path: str, columns: Mapping[str, str]) -> Self:
        """``columns`` has a heading for each of some keys."""
        headed = cls(path)
        headed.columns = columns
        return headed


def text_table(source: Any, columns: Mapping[str, str] | None = None) -> TextTable:
    """From a path, an astropy Table, or anything that makes one, such as a mapping of columns or a DataFrame."""
    if isinstance(source, TextTable):
        table = source
    elif isinstance(source, str | os.PathLike):
        table = _of_file(str(os.fspath(source)))
    else:
        try:
            table = _of_table("the table", Table.from_pandas(source) if hasattr(source, "isnull") else Table(source))
        except (TypeError, ValueError) as error:
            raise HisaError(f"wanted a table or its file, not a {type(source).__name__}: {error}") from None
    named = columns or (source.columns if isinstance(source, HeadedPath) else table.named)
    return table._replace(named=with_plain_keys(named))


def is_table_file(path: str) -> bool:
    """Whether a path holds a table rather than a cube."""
    if not os.path.isfile(path) or not re.search(r"\.(fits?|fts)(\.\w+)?$", path, re.IGNORECASE):
        return os.path.isfile(path) or not re.search(r"\.(fits?|fts|zarr)(\.\w+)?/?$|://", path, re.IGNORECASE)
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as file:
            return not any(hdu.is_image and hdu.header.get("NAXIS") for hdu in file)
    except OSError:
        return False


def _of_file(path: str) -> TextTable:
    raw = _unpacked(path)
    if raw.startswith(SPREADSHEETS):
        raise HisaError(f"{path}: this is a spreadsheet's own file, or a zip; save the table as CSV")
    if form := next((form for mark, form in BINARY_FORMS.items() if raw.startswith(mark)), None):
        return _by_astropy(path, io.BytesIO(raw) if form == "fits" else path, form)
    text, code_page = _decoded(path, raw)
    _check_rows(path, text.count("\n"))
    table = _of_text(path, text)
    is_for_a_journal = DESCRIBED_FILES.search(text) or latex_tables.START.search(text)
    of_export = {IS_OURS: True} if "Found by hisadask" in text and is_for_a_journal else {}
    notes = "\n".join(row.text for row in table.rows if row.is_comment or len(row.cells) == 1)
    stated = frame_stated_in(text if is_for_a_journal else notes)
    if not table.descriptions:  # else astropy has read both
        comments = tuple(comment[:LONGEST_COMMENT] for comment in COMMENT.findall(text)[:MOST_COMMENTS])
        table = table._replace(descriptions=dict(VIZIER_COLUMN.findall(text)), comments=comments)
    return table._replace(meta=stated | table.meta | of_export, code_page=code_page)


def _unpacked(path: str) -> bytes:
    too_large = HisaError(f"{path}: a table may have at most {MOST_BYTES // 2**20} MB; keep only what is needed")
    try:
        if os.path.getsize(path) > MOST_BYTES:
            raise too_large
        with open(path, "rb") as file:
            raw = file.read(MOST_BYTES + 1)
        if unpack := next((unpack for mark, unpack in PACKINGS.items() if raw.startswith(mark)), None):
            with unpack(io.BytesIO(raw)) as file:
                raw = file.read(MOST_BYTES + 1)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise HisaError(f"{path}: {getattr(error, 'strerror', None) or f'cannot be unpacked: {error}'}") from None
    if len(raw) > MOST_BYTES:
        raise too_large
    return raw


def _check_rows(name: str, count: int) -> None:
    if count > MOST_ROWS:
        raise HisaError(f"{name}: a table may have at most {MOST_ROWS:,} rows, and this has {count:,}")


def _decoded(path: str, raw: bytes) -> tuple[str, str]:
    """The text, and the code page that was assumed for any lines that are not Unicode: that of Western Excel."""
    code_page = ""
    try:
        text = raw.decode(encoding_of(raw))
    except UnicodeDecodeError:
        code_page = "mac-roman" if b"\r" in raw and b"\n" not in raw else "cp1252"
        _check_rows(path, raw.count(b"\n"))
        text = "".join(_decoded_line(line, code_page) for line in raw.splitlines(keepends=True))
    if "\0" in text.rstrip("\0"):
        raise HisaError(f"{path}: this is not text, nor a FITS table; save the table as CSV")
    return with_plain_line_ends(text.rstrip("\0").replace("\N{BYTE ORDER MARK}", "")), code_page


def _decoded_line(line: bytes, code_page: str) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode(code_page, errors="replace")


def _of_text(path: str, text: str) -> TextTable:
    start = text[:4000].lstrip()
    if "<VOTABLE" in start:
        return _by_astropy(path, io.BytesIO(re.sub(r"^\s*<\?xml.*?\?>", "", text).encode()), "votable")
    lines = text.rstrip("\n").split("\n")
    if start.startswith("<") and "<table" in text.lower():
        return _by_astropy(path, lines, "ascii.html")
    if max(map(len, lines)) > LONGEST_LINE:
        raise HisaError(f"{path}: a line of a table may have at most {LONGEST_LINE:,} characters")
    if start.startswith("# %ECSV"):
        return _by_astropy(path, text.strip().split("\n"), "ascii.ecsv")
    if start.startswith("<HEADER>"):
        return _by_astropy(path, lines, "ascii.tdat")
    if re.match(r"# +1 +\w+.*\n# +2 +\w+", start) and _has_no_heading(lines):
        return _by_astropy(path, lines, "ascii.sextractor")
    if DESCRIBED_FILES.search(text):
        is_readme = Path(path).name.lower().startswith("readme") or lines[-1].startswith("(End)")
        return _of_readme(path, text) if is_readme else _by_astropy(path, text.rstrip().split("\n"), "ascii.cds")
    if readme := _readme_beside(path):
        return _by_readme(path, lines, readme)
    if latex_tables.START.search(text):
        return TextTable(path, latex_tables.latex_rows(text), {})
    filled = [line for line in lines if line.strip() and not line.startswith("\\")]
    if filled and re.fullmatch(r"\|.*\|\s*", filled[0]) and "|" not in filled[-1] and filled[-1][0] == " ":
        return _by_astropy(path, lines, "ascii.ipac")
    delimiter = delimiter_of(lines)
    rows = split_rows(path, lines, delimiter)
    if (width := max((len(row.cells) for row in rows), default=0)) > MOST_COLUMNS and len(rows) > 1:
        raise HisaError(f"{path}: a table may have at most {MOST_COLUMNS:,} columns, and this has {width:,}")
    return TextTable(path, rows, {}, delimiter if any(row.text for row in rows) else "")


def _has_no_heading(lines: list[str]) -> bool:
    first = next((line for line in lines if line.strip() and not line.startswith("#")), "")
    return any(re.fullmatch(r"[-+.\d]+", word) for word in first.split())


def _described_in(readme: str) -> list[str]:
    return [name for names in DESCRIBED_FILES.findall(readme) for name in names.replace(",", " ").split()]


def _readme_beside(path: str) -> Path | None:
    """The CDS's description of a data file, which has no heading of its own."""
    readme, data = Path(path).with_name("ReadMe"), Path(path.removesuffix(".gz"))
    if readme.is_file() and any(map(data.match, _described_in(readme.read_text(errors="replace")))):
        return readme
    return None


def _of_readme(path: str, text: str) -> TextTable:
    names = _described_in(text)
    beside = [Path(path).with_name(Path(name).name + ending) for name in names for ending in ("", ".gz")]
    present = [str(file) for file in beside if file.is_file() and not file.samefile(path)]
    if len(names) != 1 or not present:
        raise HisaError(f"{path}: this ReadMe describes {', '.join(names)}; give that file, with the ReadMe beside it")
    return _by_readme(present[0], _decoded(present[0], _unpacked(present[0]))[0].splitlines(), Path(path))


def _by_readme(path: str, lines: list[str], readme: Path) -> TextTable:
    """The part of the ReadMe that describes the file, put above its rows, is an MRT."""
    parts = DESCRIBED_FILES.split(readme.read_text(errors="replace"))[1:]
    data = Path(path.removesuffix(".gz"))
    for names, description in zip(parts[::2], parts[1::2], strict=True):
        if any(map(data.match, names.replace(",", " ").split())):
            labels, columns = re.split(r"\n[-=]{20,}", description)[1:3]
            rule = "-" * 80
            above = f"Byte-by-byte Description of file: table\n{rule}{labels}\n{rule}{columns}\n{rule}"
            return _by_astropy(path, [*above.split("\n"), *lines], "ascii.cds")
    raise HisaError(f"{readme} does not describe {path}")


def _by_astropy(path: str, source: Any, form: str) -> TextTable:
    try:
        with warnings.catch_warnings(action="ignore"):
            if form == "votable":
                table = _of_votable(source)
            elif form == "ascii.cds":
                table = _of_cds(source)
            else:
                table = Table.read(source, format=form)
    except Exception as error:
        raise HisaError(f"{path}: cannot be read as a table in {form.removeprefix('ascii.')}: {error}") from None
    return _of_table(path, table)


def _of_votable(source: Any) -> Table:
    """A column's description gains its UCD and its COOSYS. If there is only one COOSYS, it is the table's too."""
    document = votable.parse(source, verify="ignore", table_number=0)
    first = document.get_first_table()
    table = first.to_table(use_names_over_ids=True)
    systems = {system.ID: f"{system.system} equinox {system.equinox or ''}" for system in document.iter_coosys()}
    for field, column in zip(first.fields, table.itercols(), strict=True):
        if system := systems.get(field.ref):
            column.description = f"{column.description or ''} {system}"
        column.description = f"{column.description or ''} {field.ucd or ''}"
    if len(systems) == 1:
        (system,) = document.iter_coosys()
        if str(system.system).startswith("eq_"):
            table.meta.update(RADESYS=system.system, EQUINOX=system.equinox)
    return table


def _of_cds(lines: list[str]) -> Table:
    """Every column is read as text, so that dashes or a slip in one do not cost the table."""
    reader = ascii.Cds()
    reader.outputter.converters = {"*": [ascii.convert_numpy(str)]}
    reader.header.col_type_map = dict.fromkeys("efia", ascii.StrType)
    table = reader.read(lines)
    for column in table.itercols():
        if not column.name.endswith("-"):  # as the sign of a declination does
            column[np.char.strip(np.ma.filled(column, ""), "-") == ""] = ""
    return table


def _of_table(name: str, table: Table) -> TextTable:
    _check_rows(name, len(table))
    table = _with_plain_positions(table)
    columns = [table[label] for label in table.colnames if np.ndim(table[label]) == 1]
    heading = [_heading_of(column) for column in columns]
    descriptions = {cell: column.info.description or "" for cell, column in zip(heading, columns, strict=True)}
    cells_by_row = zip(*map(_as_text, columns), strict=True)
    rows = [TextRow(f"row {row}", list(cells)) for row, cells in enumerate(cells_by_row, 1)]
    comments = tuple(str(comment)[:LONGEST_COMMENT] for comment in np.ravel(table.meta.get("comments", ())))
    rows = [TextRow("the heading", heading), *rows]
    return TextTable(name, rows, dict(table.meta), descriptions=descriptions, comments=comments[:MOST_COMMENTS])


def _with_plain_positions(table: Table) -> Table:
    """A SkyCoord becomes VizieR's ``_Glon`` and ``_Glat``, which yield to the table's own l and b."""
    labels = [label for label in table.colnames if isinstance(table[label], SkyCoord)]
    if not labels:
        return table
    plain = Table(table, copy=False)
    plain.remove_columns(labels)
    if len(labels) == 1:
        galactic = table[labels[0]].galactic
        plain["_Glon"] = galactic.l
        plain["_Glat"] = galactic.b
    return plain


def _heading_of(column: Any) -> str:
    unit = str(getattr(column, "unit", None) or "")
    return f"{column.info.name} [{unit}]" if unit.strip("-") else column.info.name


def _as_text(column: Any) -> list[str]:
    values = np.asarray(getattr(column, "value", column))
    cells = (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in values)
    return ["" if is_masked else cell for cell, is_masked in zip(cells, np.ma.getmaskarray(column), strict=True)]
