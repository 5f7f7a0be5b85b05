"""Units that a table's comments give to its columns, as in ``# l and b in deg; velocities in m/s``.

A comment is prose, so a unit is taken only from a clause that is nothing but names of columns and that unit.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hisadask.errors import HisaError, warn
from hisadask.io.reading.headings import UNITS, ColumnSpec, Heading, bare_name, factor_between, words_of
from hisadask.io.reading.table_files import TextTable
from hisadask.note_kinds import NoteKind

OPENING = re.compile(r"\s*(?:(?:col(?:umn)?\.? ?)?\d+[.:)]?\s+|(?:units?|notes?|columns?)\s*:\s*)?", re.IGNORECASE)
CLAUSE = re.compile(
    r"(?P<names>\w[\w ,&]*?)(?:(?: is| are)?(?: given)? in (?:units of )?| ?[:=] ?| ?(?P<bracket>[(\[])(?:in )?)"
    r"(?P<unit>[\w/]+)(?(bracket)[)\]]|)(?P<joint>, and |, ?| and |\.?$| ?(?=\()|:? |)",
    re.IGNORECASE,
)
OF_ERRORS = ("error", "uncertainty")
LEAST_LETTERS = 5
"""A shorter alias, such as D or R, may mean anything in prose."""


class Clause(NamedTuple):
    """Some columns and their unit. It is not plain if more follows, as in ``b in arcmin is the minor axis``."""

    names: list[str]
    unit: str
    is_plain: bool


def with_units_as_words(text: str) -> str:
    """With no spaces in ``km / s`` or ``km s-1``, and single ones elsewhere."""
    return re.sub(r" ?/ ?", "/", re.sub(r"m s\^?-1", "m/s", " ".join(text.split())))


def unit_in_comments(table: TextTable, column: ColumnSpec, heading: Heading, known_names: set[str]) -> str:
    """Empty if they give none that fits the column; but any unit says what a vague heading means.

    ``known_names`` are those that a list of columns may hold.
    """
    names = names_of(column, heading)
    sentences = [part for comment in table.comments for part in re.split(r";|\. ", with_units_as_words(comment))]
    clauses = [
        clause
        for sentence in sentences
        for clause in _clauses(sentence)
        if names & set(clause.names) and known_names >= set(clause.names)
        if _fits(clause.unit, column) or column.is_vague(heading)
    ]
    if not clauses:
        return ""
    unit = clauses[0].unit
    said = f"{table.name}: a comment has {heading.text!r} in {unit}"
    remedy = f"give its unit in the heading, or by --column '{column.key}={heading.text}[UNIT]'"
    mentioned = {clause.unit for clause in clauses} | _units_after(names, sentences)
    if others := sorted(other for other in mentioned - {unit} if _fits(other, column)):
        raise HisaError(f"{said}, and also in {others[0]}; {remedy}")
    is_plain = any(clause.is_plain for clause in clauses)
    if column.default_unit not in ("", unit) and (_fits(unit, column) or not is_plain):
        taken = unit if is_plain else column.default_unit
        warn(NoteKind.UNIT_IN_A_COMMENT, f"{said}, and it is read in {taken}; if that is wrong, {remedy}.")
    return unit if is_plain else ""


def names_of(column: ColumnSpec, heading: Heading) -> set[str]:
    """What prose may call a column."""
    aliases = (alias for alias in column.aliases if len(alias) >= LEAST_LETTERS)
    of_errors = OF_ERRORS if column.in_unit_of else ()
    return {as_name(name) for name in (heading.text, column.key, *aliases, *of_errors)}


def as_name(words: str) -> str:
    """In the singular, with no article.

    >>> as_name("The velocities"), as_name("radii"), as_name("their errors")
    ('velocity', 'radius', 'error')
    """
    name = re.sub(r"^((the|all|their|its)_)+", "", words_of(bare_name(words)))
    return re.sub(r"(?<=\w[^us])s$", "", re.sub(r"ies$", "y", name.replace("radii", "radius")))


def _clauses(sentence: str) -> Iterator[Clause]:
    """Those that follow each other from the start of a sentence."""
    rest = OPENING.sub("", sentence.strip(), count=1)
    while (clause := CLAUSE.match(rest)) and (unit := UNITS.get(words_of(clause["unit"]))):
        rest = rest[clause.end() :]
        names = [as_name(name) for name in re.split(r",? and |[,&]", clause["names"])]
        if clause["bracket"]:  # of "distance, radius (pc)", only the radius is sure to be in pc
            yield Clause(names, unit, is_plain=len(names) == 1)
            if len(names) > 1:
                yield Clause(names[-1:], unit, is_plain=True)
        else:
            has_more_units = words_of(re.split(r"[ ,]", rest)[0]) in UNITS and not CLAUSE.match(rest)
            has_more_prose = bool(rest) and not clause["joint"].strip() and not rest.startswith("(")
            yield Clause(names, unit, is_plain=not (has_more_units or has_more_prose))


def _units_after(names: set[str], sentences: Sequence[str]) -> set[str]:
    """Wherever one of the names is followed by ``in`` and a unit."""
    pairs = (pair for sentence in sentences for pair in re.findall(r"\b(\w+)(?: is| are)? in ([\w/]+)", sentence))
    return {UNITS.get(words_of(unit), "") for name, unit in pairs if as_name(name) in names} - {""}


def _fits(unit: str, column: ColumnSpec) -> bool:
    return factor_between(unit, "deg" if column.may_be_sexagesimal else column.unit or "") is not None
