"""Text as rows of cells: which mark parts them, and what quotation marks and comments mean."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from hisadask.errors import HisaError
from hisadask.measurement.catalog import PREFIX

DELIMITERS, SPACES = "|\t;,", " "
"""Of marks that are as common, the first is taken. A comma comes last, as it may be a decimal one."""
SAMPLED_LINES = 200
RULE = re.compile(r"[-=_+:| ]*")
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
WORD = re.compile(rf"(?:{PREFIX.strip()} (?=\d{{3}}\.\d\d[-+]))?\S+")
"""Our names have a space in them."""
RDB_TYPE = re.compile(r"\d*[SN]")
COLUMN_NUMBER = re.compile(r"\(\d+\)|\[\d+\]")
RULE_OF_COLUMNS = re.compile(r"\s*[-=]{2,}( +[-=]+)+\s*")


class TextRow(NamedTuple):
    """Cells, and where they stand, such as ``line 7``. ``text`` is the line as an editor shows it."""

    place: str
    cells: list[str]
    is_comment: bool = False
    text: str = ""
    width: int = 0
    """How many cells were written, with the empty ones at its end."""

    @property
    def is_rule(self) -> bool:
        """Whether it is only a line across the table, RDB's row of types, or a journal's ``(1) (2) (3)``."""
        is_of_types = len(self.cells) > 1 and all(RDB_TYPE.fullmatch(cell) for cell in self.cells)
        is_of_numbers = len(self.cells) > 1 and all(COLUMN_NUMBER.fullmatch(cell) for cell in self.cells)
        return is_of_types or is_of_numbers or all(RULE.fullmatch(cell) for cell in self.cells)


def delimiter_of(lines: list[str]) -> str:
    """That which most lines have outside quotes; or spaces."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):
        return declared[1]
    filled = [line for line in lines if not RULE.fullmatch(line) and not line.lstrip().startswith("#")]
    bare = [re.sub(r'"[^"]*"', "", line) for line in filled[:SAMPLED_LINES]]
    counts = {mark: sum(mark in line for line in bare) for mark in DELIMITERS}
    if all(" " in line.strip() and not re.search(r"(?<!\d),|,(?!\d)", line) for line in bare):
        counts[","] = 0  # these are decimal commas
    counts |= {mark: 0 for mark in ";," if _is_only_in_notes(mark, bare)}
    commonest = max(counts, key=counts.__getitem__)
    return commonest if counts[commonest] and 2 * counts[commonest] > len(bare) - 2 else SPACES


def _is_only_in_notes(mark: str, lines: list[str]) -> bool:
    """As in ``A 5.4 R19,W14``: spaces part all lines alike, and the heading lacks the mark."""
    word_counts = {len(WORD.findall(line)) for line in lines}
    if len(word_counts) != 1 or word_counts.pop() < 3:
        return False
    return mark not in lines[0] and not any(f"{mark} " in line for line in lines)


def split_rows(path: str, lines: list[str], delimiter: str) -> list[TextRow]:
    """Without empty rows, or delimiters at a row's end. A quoted cell may span lines."""
    if delimiter == SPACES:
        lines = [line.expandtabs().replace("\N{NO-BREAK SPACE}", " ") for line in lines]
        if ruled := _between_rules(lines):
            return ruled
    columns = _under_a_rule(lines) if delimiter == SPACES else []
    rows, first = [], 0
    while first < len(lines):
        line, length = lines[first], 1
        is_comment = line.lstrip().startswith("#") and not SPREADSHEET_ERROR.match(line)
        if is_comment:
            line = re.sub("#+", lambda signs: " " * len(signs[0]), line, count=1)
            cells = _loosely(line, delimiter)
        elif columns and _fits(line, columns):
            cells = [line[column] for column in columns]
        else:
            cells, length = _record(path, lines, first, delimiter)
        if not re.match(r'"?sep=|```', line):
            cells = [cell.strip() for cell in cells]
            rows.append(TextRow(f"line {first + 1}", cells, is_comment, line.expandtabs(), len(cells)))
        first += length
    if delimiter == SPACES:
        return [row for row in rows if any(row.cells)]
    return _trimmed(rows)


def _trimmed(rows: list[TextRow]) -> list[TextRow]:
    widths = Counter(len(row.cells) for row in rows if not row.is_comment and any(row.cells))
    usual_width = max(widths, key=lambda width: (widths[width], width), default=0)
    first = next((index for index, row in enumerate(rows) if len(row.cells) > 1), 0)
    if first and any(re.fullmatch(r"[-+.\d]+", cell) for cell in rows[first].cells):
        above = rows[first - 1].cells
        if len(words := " ".join(above).split()) == usual_width:
            above[:] = words  # spaces part the heading, and another mark the rows
    for row in rows:
        if row.is_comment and len(row.cells) > usual_width and not row.cells[0]:
            del row.cells[0]  # the comment's sign had a cell to itself
        while row.cells and not row.cells[-1]:
            row.cells.pop()
    return [row for row in rows if row.cells]


def _columns_of(rule: str) -> list[slice]:
    starts = [dashes.start() for dashes in re.finditer("[-=]+", rule)]
    return [slice(start, stop) for start, stop in zip([0, *starts[1:]], [*starts[1:], None], strict=True)]


def _fits(line: str, columns: list[slice]) -> bool:
    return '"' not in line and not any(line[column.start - 1 : column.start].strip() for column in columns[1:])


def _under_a_rule(lines: list[str]) -> list[slice]:
    """The columns that a broken rule shows, if every row below it keeps to them."""
    rule = next((index for index, line in enumerate(lines[:SAMPLED_LINES]) if RULE_OF_COLUMNS.fullmatch(line)), None)
    if rule is None:
        return []
    columns = _columns_of(lines[rule])
    return columns if all(_fits(line, columns) for line in lines[rule:] if not line.startswith("#")) else []


def _prepared(line: str, delimiter: str) -> str:
    return line.strip() if delimiter == SPACES else line


def _loosely(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([_prepared(line, delimiter)], delimiter=delimiter, skipinitialspace=True), [])


def _record(path: str, lines: list[str], first: int, delimiter: str) -> tuple[list[str], int]:
    """The cells of the row that starts on a line, and how many lines it takes."""
    line = lines[first]
    if '"' not in line:
        return WORD.findall(line.partition(" # ")[0]) if delimiter == SPACES else line.split(delimiter), 1
    onward = (_prepared(lines[index], delimiter) + "\n" for index in range(first, len(lines)))
    reader = csv.reader(onward, delimiter=delimiter, skipinitialspace=True, strict=True)
    left_open = HisaError(f"{path}: line {first + 1}: a quotation mark is left open; close it, or take it out")
    try:
        cells = next(reader)
    except csv.Error:
        if reader.line_num > 1 or line.count('"') % 2:
            raise left_open from None
        return _loosely(line, delimiter), 1  # something follows the closing mark
    ends = line, lines[first + reader.line_num - 1]
    if reader.line_num > 1 and all(end.count(delimiter) >= len(cells) - 1 for end in ends):
        raise left_open  # each line is a whole row, so a stray mark closed it
    return cells, reader.line_num


def _between_rules(lines: list[str]) -> list[TextRow]:
    """VizieR's plain text: two like rules show the columns, and between them the headings are wrapped."""
    rules = [index for index, line in enumerate(lines[: 10 * SAMPLED_LINES]) if RULE_OF_COLUMNS.fullmatch(line)]
    if len(rules) < 2 or lines[rules[0]] != lines[rules[1]] or "=" in lines[rules[0]]:
        return []
    above = lines[rules[0] - 1].strip() if rules[0] else ""
    if above and not above.startswith("#"):
        return []
    columns = _columns_of(lines[rules[0]])
    wrapped = lines[rules[0] + 1 : rules[1]]
    heading = ["".join(line[column].strip() for line in wrapped) for column in columns]
    rows = [TextRow(f"line {rules[0] + 2}", heading)]
    for number, line in enumerate(lines[rules[1] + 1 :], rules[1] + 2):
        if line.strip() and not line.startswith("#"):
            rows.append(TextRow(f"line {number}", [line[column].strip() for column in columns]))
    return rows
