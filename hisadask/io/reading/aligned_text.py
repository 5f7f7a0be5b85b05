"""Columns that are lined up by spaces or by runs of tabs. There a blank cell shows only by where the others stand."""

from bisect import bisect_right
from itertools import pairwise
from typing import NamedTuple

from hisadask.io.reading.text_rows import TextRow


class Span(NamedTuple):
    """Some characters of a line."""

    start: int
    stop: int


def is_padded_with_tabs(heading: TextRow, rows: list[TextRow]) -> bool:
    """Whether tabs line the columns up, rather than part them one by one. Then cells stand under no heading."""
    if all(row.width == heading.width for row in rows):
        return False
    named = [position for position, cell in enumerate(heading.cells) if cell]
    filled = [[position for position, cell in enumerate(row.cells) if cell] for row in rows]
    has_strays = any(position > named[0] and position not in named for row in filled for position in row)
    return has_strays and all(len(row) <= len(named) for row in filled)


def without_padding(row: TextRow) -> TextRow:
    """With only the cells that hold something."""
    return row._replace(cells=[cell for cell in row.cells if cell])


def with_units_joined(row: TextRow) -> TextRow:
    """Spaces have parted ``Distance (kpc)``, which is one heading."""
    cells: list[str] = []
    for cell in row.cells:
        is_open = bool(cells) and cells[-1].count("(") + cells[-1].count("[") > sum(map(cells[-1].count, ")]"))
        if is_open or (cells and cell.startswith(("(", "[")) and not cells[-1].startswith(("(", "["))):
            cells[-1] += f" {cell}"
        else:
            cells.append(cell)
    return row._replace(cells=cells)


def column_starts(heading: TextRow, rows: list[TextRow]) -> list[int] | None:
    """Where each column begins; None unless white space runs down the table between every two headings."""
    blocks: list[Span] = []
    for span in sorted({span for row in (heading, *rows) for span in _spans(row)}):
        if blocks and span.start <= blocks[-1].stop:
            blocks[-1] = Span(blocks[-1].start, max(blocks[-1].stop, span.stop))
        else:
            blocks.append(span)
    block_starts = [block.start for block in blocks]
    headed = [bisect_right(block_starts, span.start) - 1 for span in _spans(heading)]
    starts = [0]
    for left, right in pairwise(headed):
        gaps = [index for index in range(left + 1, right + 1) if blocks[index].start - blocks[index - 1].stop > 1]
        if right == left + 1:
            gaps = [right]
        if len(gaps) != 1:  # words with one space between them are one cell
            return None
        starts.append(blocks[gaps[0]].start)
    return starts


def placed(row: TextRow, starts: list[int] | None, width: int) -> list[str] | None:
    """A cell for each of the heading's; None if that cannot be told."""
    if len(row.cells) == width and "" in row.cells:  # quotes or a rule have shown the blanks
        return row.cells
    if starts is None:
        parted = [cell.strip() for cell in row.text.split("  ") if cell.strip()]
        return next((cells for cells in (row.cells, parted) if len(cells) == width), None)
    columns: list[list[str]] = [[] for _ in starts]
    for cell, span in zip(row.cells, _spans(row), strict=True):
        columns[bisect_right(starts, span.start) - 1].append(cell)
    cells = [" ".join(words) for words in columns]
    is_lined_up = "  " in row.text.strip() and all(cell in row.text for cell in cells)
    return row.cells if len(row.cells) == width and not is_lined_up else cells


def _spans(row: TextRow) -> list[Span]:
    spans = [Span(0, 0)]
    for cell in row.cells:
        start = max(spans[-1].stop, row.text.find(cell, spans[-1].stop))
        spans.append(Span(start, start + len(cell)))
    return spans[1:]
