"""Plain lines for the terminal."""

import sys


def say(text: str = "", *, error: bool = False) -> None:
    """Print text. Control characters in it, which file names and headers may hold, are shown and not obeyed."""
    shown = "".join(
        each if each.isprintable() or each == "\n" else each.encode("unicode_escape").decode() for each in text
    )
    print(shown, file=sys.stderr if error else sys.stdout, flush=True)


def aligned(rows: list[list[str]]) -> str:
    """Rows as columns of text."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    )
