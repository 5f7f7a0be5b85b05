"""The catalogue as a journal wants it: LaTeX, and the machine-readable form of the CDS. Values are rounded by errors.

astropy writes both formats, but with one precision for a column, and with no place for the notes.
"""

import math
import string
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from hisadask.finder import finder_named
from hisadask.io.store import files
from hisadask.measurement import flags
from hisadask.measurement.lines import BLENDED, FAILED, IMPOSSIBLE, TOO_SMALL
from hisadask.outputs.export.fits_writer import printable
from hisadask.results.selection import selection_in_words
from hisadask.science.assumptions import GasAssumptions

ROWS_A_PAGE = 36
ESCAPES = {letter: f"\\{letter}" for letter in "&%$#_{}"} | {"~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
ESCAPES |= {"\\": r"\textbackslash{}", "<": "$<$", ">": "$>$", "|": "$|$"}


class Shown(NamedTuple):
    """A column: its error's column and the factor on that, its divisor, and its headings. Without an error it has
    ``decimals``."""

    name: str
    error: str
    label: str
    symbol: str
    unit: str = "---"
    latex_unit: str = ""
    divisor: float = 1.0
    decimals: int = 2
    error_factor: float = 1.0


SHOWN = (
    Shown("glon", "position_error", "GLON", "$l$", "deg", "deg", error_factor=1 / 60, decimals=3),
    Shown("glat", "position_error", "GLAT", "$b$", "deg", "deg", error_factor=1 / 60, decimals=3),
    Shown("velocity", "velocity_error", "Vel", "$v$", "km/s", r"km\,s$^{-1}$", decimals=1),
    Shown("line_depth", "line_depth_error", "DT", r"$\Delta T$", "K", "K", decimals=1),
    Shown("line_fwhm", "line_fwhm_error", "FWHM", r"$\Delta v$", "km/s", r"km\,s$^{-1}$", decimals=1),
    Shown("delta_theta", "", "Theta", r"$\Delta\theta$", "arcmin", "arcmin", decimals=1),
    Shown(
        "integrated_absorption",
        "integrated_absorption_error",
        "Int",
        r"$\int\!\Delta T$",
        "K.arcmin2.km/s",
        r"K\,km\,s$^{-1}$\,arcmin$^2$",
    ),
    Shown("p_real", "", "Preal", r"$p_{\rm real}$"),
    Shown("distance", "distance_error", "Dist", "$d$", "kpc", "kpc", 1e3),
    Shown("t_spin", "t_spin_error", "Ts", "$T_s$", "K", "K", decimals=0),
    Shown("tau", "tau_error", "tau", r"$\tau$"),
    Shown("column_density", "column_density_error", "NHI", r"$N_{\rm HI}$", "10+20cm-2", r"$10^{20}$\,cm$^{-2}$", 1e20),
    Shown("mass", "mass_error", "MHI", r"$M_{\rm HI}$", "solMass", r"$M_\odot$"),
)
MARKS = {"vetting": "Vetting", "vetting_note": "Note"}
RANGED = ("t_spin", "tau", "column_density", "mass")
"""The columns whose range is printed beside them."""
LETTERS = {"cut by the edge": "e", "cut by a blank": "b", "cut by faint emission": "c", "distance in doubt": "d"}
LETTERS |= {
    flags.MASKED_FLAG: "k",
    flags.DOUBTFUL_FLAG: "v",
    BLENDED: "m",
    FAILED: "f",
    IMPOSSIBLE: "i",
    TOO_SMALL: "s",
}
"""Any other flag gets a capital letter."""


def rounded(value: float, error: float, decimals: int) -> tuple[str, str]:
    """A value and its error as text. The error has one digit, or two if it begins with 1 or 2.

    >>> rounded(-31.246, 1.27, 1), rounded(1234.5, 412, 1), rounded(0.98765, math.nan, 2)
    (('-31.2', '1.3'), ('1200', '400'), ('0.99', ''))
    """
    if not math.isfinite(value):
        return "", ""
    if not (error > 0 and math.isfinite(error)):
        return f"{value:z.{decimals}f}", ""
    places = min(6, -math.floor(math.log10(error / 2.95)))
    return f"{round(value, places):z.{max(0, places)}f}", f"{max(round(error, places), 1e-6):.{max(0, places)}f}"


def notes_of(table: Table) -> list[str]:
    """Sentences on how a table was made and chosen, and on what it assumes."""
    meta = table.meta
    method = finder_named(meta.get("method")).in_tables
    notes = [f"Found by hisadask {meta.get('hisadask_version', '')} with {method}."]
    notes += [f"Network: {meta['network']}."] if "network" in meta else []
    notes += [f"Changed parameters: {', '.join(meta['parameters'])}."] if meta.get("parameters") else []
    notes.append(
        f"Selection: {selection_in_words(meta.get('selection', []))}. Velocity frame: {meta.get('velocity_frame')}."
    )
    if meta.get("missing_mosaics"):
        notes.append(f"The survey lacks mosaics that failed: {', '.join(meta['missing_mosaics'])}.")
    notes += [f"Features are split into clouds, with {meta['clouds']}."] if "clouds" in meta else []
    if assumptions := GasAssumptions.of(meta):
        notes.append(str(assumptions))
    elif "distances" in meta:
        notes.append(f"Distances: {meta['distances']}.")
    return notes + [f"{meta[key]}." for key in ("edited", "cut_features", "gas_line") if key in meta]


def write_latex(path: Path, table: Table) -> None:
    """Tables of a page each. The file compiles alone, and can be put into a paper with ``\\input``."""
    shown = [
        column for column in _present(table) if column.name != "integrated_absorption" or "mass" not in table.colnames
    ]
    cells = [[latex_text(name).replace("-", "$-$").replace("+", "$+$") for name in table["name"].tolist()]]
    headings, unit_cells = [], []
    for column in shown:
        bare = column.name in ("glon", "glat")
        pairs = _texts(table, column)
        cells.append(
            [
                r"\ldots" if not value else f"${value}$" if bare or not error else rf"${value} \pm {error}$"
                for value, error in pairs
            ]
        )
        for row, (below, above) in enumerate(zip(*_both_sides(table, column), strict=True)):
            if below != above:
                cells[-1][row] = rf"${pairs[row][0]}^{{+{above}}}_{{-{below}}}$"
        headings.append(column.symbol)
        unit_cells.append(f"({column.latex_unit})" if column.latex_unit else "")
        if column.name != "tau" and (ranges := _ranges(table, column)):  # the page has no room for a fourth
            cells.append([f"{low}--{high}" if low and high else r"\ldots" for low, high in zip(*ranges, strict=True)])
            headings.append("range")
            unit_cells.append("")
    letters, meanings = _flags(table)
    words = {"Flags": letters}
    if "vetting" in table.colnames:
        words[MARKS["vetting"]] = table["vetting"].tolist()
    rows = [" & ".join(row) + r" \\" for row in zip(*cells, *words.values(), strict=True)]
    legend = "; ".join(f"{letter}, {meaning}" for letter, meaning in meanings.items())
    remarks = f"Flags: {legend or 'none'}. Errors are 1 sigma."

    lines = [r"\ifdefined\section\def\hisadaskend{}\else\def\hisadaskend{\end{document}}"]
    lines += [
        r"\documentclass{article}\usepackage[a4paper,landscape,margin=10mm]{geometry}\pagestyle{empty}\begin{document}\fi"
    ]
    for start in range(0, max(1, len(rows)), ROWS_A_PAGE):
        is_first_page = start == 0
        if not is_first_page:
            lines.append(r"\clearpage\addtocounter{table}{-1}")
        lines.append(r"\begin{table*}[p]\centering\scriptsize\setlength{\tabcolsep}{2.5pt}")
        continued = "" if is_first_page else " (continued)"
        lines.append(rf"\caption{{H\,{{\sc i}} self-absorption features{continued}}}\smallskip")
        lines.append(rf"\begin{{tabular}}{{l{'r' * len(headings)}{'l' * len(words)}}}\hline\hline")
        lines.append(" & ".join(["Name", *headings, *words]) + r" \\")
        lines.append(" & ".join(["", *unit_cells, *[""] * len(words)]) + r" \\ \hline")
        lines += [*rows[start : start + ROWS_A_PAGE], r"\hline\end{tabular}"]
        if is_first_page:
            notes = latex_text(" ".join([*notes_of(table), remarks]))
            lines.append(rf"\par\smallskip\parbox{{0.9\linewidth}}{{{notes}}}")
        lines.append(r"\end{table*}")
    files.write(str(path), ["\n".join([*lines, r"\hisadaskend", ""]).encode()])


def write_mrt(path: Path, table: Table) -> None:
    """Fixed columns under a byte-by-byte description."""
    columns = [
        ("Name", "---", "Name by position and velocity (1)", [printable(name) for name in table["name"].tolist()], True)
    ]
    for column in _present(table):
        values, errors = np.reshape(_texts(table, column), (-1, 2)).T.tolist()
        columns.append((column.label, column.unit, table[column.name].description or column.name, values, False))
        below, above = _both_sides(table, column)
        if below != above:
            columns.append((f"e_{column.label}", column.unit, f"Lower error of {column.label}", below, False))
            columns.append((f"E_{column.label}", column.unit, f"Upper error of {column.label}", above, False))
        elif any(errors):
            columns.append((f"e_{column.label}", column.unit, f"Error of {column.label}", errors, False))
        for prefix, word, ends in zip(("b_", "B_"), ("Least", "Greatest"), _ranges(table, column), strict=False):
            columns.append(
                (
                    prefix + column.label,
                    column.unit,
                    f"{word} {column.label} that the assumptions allow (1)",
                    ends,
                    False,
                )
            )
    letters, meanings = _flags(table)
    legend = "; ".join(f"{letter}: {meaning}" for letter, meaning in meanings.items())
    columns.append(("Flags", "---", printable(legend) or "No row has a flag", letters, True))
    for name, label in MARKS.items():
        if name in table.colnames:
            cells = [printable(cell) for cell in table[name].tolist()]
            columns.append((label, "---", table[name].description or name, cells, True))

    described, padded, start = [], [], 1
    for label, unit, meaning, cells, is_text in columns:
        texts, form = _as_text(cells) if is_text else _as_numbers(cells)
        width = int(form[1:].partition(".")[0])
        may_lack = "" if is_text or all(cells) else "? "
        described.append(f"{start:4d}-{start + width - 1:3d} {form:<6} {unit:<14} {label:<7} {may_lack}{meaning}")
        padded.append(texts)
        start += width + 1
    rule = "-" * 80
    lines = ["Title: HI self-absorption features", "Authors:", "Table: Features found by hisadask", "=" * 80]
    lines += [f"Byte-by-byte Description of file: {printable(path.name)}", rule]
    lines += ["   Bytes Format Units          Label   Explanations", rule, *described, rule]
    lines += [
        *textwrap.wrap(printable(" ".join(notes_of(table))), 80, initial_indent="Note (1): ", subsequent_indent="    "),
        rule,
    ]
    files.write(str(path), ["\n".join([*lines, *(" ".join(row) for row in zip(*padded, strict=True)), ""]).encode()])


def _present(table: Table) -> list[Shown]:
    return [column for column in SHOWN if column.name in table.colnames]


def _texts(table: Table, column: Shown) -> list[tuple[str, str]]:
    errors = table[column.error].data if column.error else np.full(len(table), np.nan)
    pairs = zip(
        (table[column.name].data / column.divisor).tolist(),
        (errors * column.error_factor / column.divisor).tolist(),
        strict=True,
    )
    return [rounded(value, error, column.decimals) for value, error in pairs]


def _flags(table: Table) -> tuple[list[str], dict[str, str]]:
    """Each row's flags as letters, and the meaning of those that are used."""
    raised = flags.truncations(table) | flags.raised_in(table["flags"])
    if "distance_flag" in table.colnames:
        raised["distance in doubt"] = np.asarray(table["distance_flag"] != "ok")
    letters = LETTERS | dict(zip(sorted(raised.keys() - LETTERS.keys()), string.ascii_uppercase, strict=False))
    used = {letter: words for words, letter in letters.items() if words in raised and raised[words].any()}
    cells = ["".join(letter for letter, words in used.items() if raised[words][row]) for row in range(len(table))]
    return cells, used


def _both_sides(table: Table, column: Shown) -> tuple[list[str], list[str]]:
    """The errors below and above, to the value's decimals; none if the column has just one."""
    if f"{column.error}_minus" not in table.colnames:
        return [], []
    decimals = [len(value.partition(".")[2]) if error else None for value, error in _texts(table, column)]
    below, above = (
        [
            "" if places is None else f"{error / column.divisor:.{places}f}"
            for error, places in zip(table[f"{column.error}_{side}"], decimals, strict=True)
        ]
        for side in ("minus", "plus")
    )
    return below, above


def _ranges(table: Table, column: Shown) -> list[list[str]]:
    """The least and the greatest values that the assumptions allow, rounded outwards; none if there is no range."""
    if column.name not in RANGED or f"{column.name}_min" not in table.colnames:
        return []
    ends = ("min", math.floor), ("max", math.ceil)
    return [
        [_two_digits(value / column.divisor, way) for value in table[f"{column.name}_{end}"].tolist()]
        for end, way in ends
    ]


def _two_digits(value: float, rounding: Callable[[float], int]) -> str:
    if not (value > 0 and math.isfinite(value)):
        return ""
    places = min(6, 1 - math.floor(math.log10(value)))
    return f"{rounding(round(value * 10.0**places, 6)) / 10.0**places:.{max(0, places)}f}"


def latex_text(text: str) -> str:
    """Any text, so that LaTeX prints it as it is."""
    return "".join(ESCAPES.get(letter, letter) for letter in printable(text))


def _as_text(cells: list[str]) -> tuple[list[str], str]:
    width = max([1, *map(len, cells)])
    return [(cell or "-").ljust(width) for cell in cells], f"A{width}"


def _as_numbers(cells: list[str]) -> tuple[list[str], str]:
    """With their decimal points in one column. A whole number gets its point, or Fortran would imply one."""
    parts = [cell.partition(".") for cell in cells]
    before, after = max([1, *(len(part[0]) for part in parts)]), max([0, *(len(part[2]) for part in parts)])
    texts = [
        (f"{whole:>{before}}.{fraction}" if whole else "").ljust(before + 1 + after) for whole, _, fraction in parts
    ]
    return texts, f"F{before + 1 + after}.{after}"
