"""The rows of a LaTeX ``tabular`` or ``deluxetable``, such as our own.

astropy's reader takes one page, and leaves a value and its errors in one cell. Here the errors get the columns that
the CDS would give them: ``e_`` for the lower or only one, and ``E_`` for the upper.
"""

import re

from hisadask.io.reading.text_rows import TextRow

START = re.compile(r"^ *(?=\\).*\\begin\{(tabular|deluxetable|longtable)", re.MULTILINE)
BODY = re.compile(r"\\begin\{(?:tabular|deluxetable|longtable)\*?\}.*?(?=\\end\{(?:tabular|deluxe|long)|\Z)", re.DOTALL)
NO_CELL = re.compile(r"\\begin\{[^\n]*?\}\{(?:[^{}]|\{[^{}]*\})*\}|\\(?:tablecaption|caption|label|tablewidth)\{.*")
ANGLES = {"^circ": "deg", "arcdeg": "deg", "^primeprime": "arcsec", "^prime": "arcmin"}
WITH_ERRORS = re.compile(
    r"(?P<value>[^^_±]+)(?:±(?P<both>.+)|(?=.*\^\+(?P<above>[\d.]+))(?=.*_-(?P<below>[\d.]+))[\^_].*)"
)


def latex_rows(text: str) -> list[TextRow]:
    """Those of all the tables in a text."""
    bodies = NO_CELL.sub("", r"\\".join(BODY.findall(re.sub(r"(?<!\\)%.*", "", text))))
    lines = [line for line in re.split(r"\\\\(?:\[\w+\])?|\\startdata", bodies) if "&" in line]
    rows = [[_plain(cell) for cell in re.split(r"(?<!\\)&", line)] for line in lines]
    uncertain = sorted({column for row in rows for column, cell in enumerate(row) if WITH_ERRORS.fullmatch(cell)})
    return [TextRow(f"row {number}", _with_errors(row, uncertain, rows[0])) for number, row in enumerate(rows, 1)]


def _plain(cell: str) -> str:
    cell = re.sub(r"\\(l?dots|nodata|[a-z]+rule|hline|enddata|tablehead|colhead|mathrm|text|rm)\b", "", cell)
    cell = re.sub(r"\\[,;! ]|~", " ", cell.replace(r"\pm", "±").replace(r"\ell", "l"))
    cell = re.sub(r"(?<!\\)[${}]", "", cell).replace("\\", "")
    for sign, unit in ANGLES.items():
        cell = cell.replace(sign, unit)
    return re.sub(r"\s*±\s*", "±", " ".join(cell.split()))


def _with_errors(row: list[str], uncertain: list[int], heading: list[str]) -> list[str]:
    if len(row) != len(heading):
        return row
    cells = list(row)
    for column in uncertain:
        if row == heading:
            cells += [f"e_{row[column]}", f"E_{row[column]}"]
        elif parts := WITH_ERRORS.fullmatch(row[column]):
            cells[column] = parts["value"]
            cells += [parts["both"] or parts["below"], parts["both"] or parts["above"]]
        else:
            cells += ["", ""]
    return cells
