"""What a user's table says of its velocities' frame and its positions' equinox. The nearest word to the column wins:
its heading, then its description, then the table's cards, then its comments."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Table

from hisadask.errors import HisaError, warn
from hisadask.io.reading.frames import frame_of
from hisadask.io.reading.headings import Heading, bare_name
from hisadask.io.reading.table_files import TextTable
from hisadask.note_kinds import NoteKind

LSR, OF_THE_SUN = "LSRK", "BARYCENT"
FRAME_WORDS = {LSR: r"lsr|local standard of rest", OF_THE_SUN: r"helio|v_?hel|bary|\bhrv\b"}
B1950, J2000 = "B1950", "J2000"
EQUINOX_WORDS = {B1950: r"(?<![\d.])1950(?![-+]?\d)|fk4", J2000: r"(?<![\d.])2000(?![-+]?\d)|icrs|fk5"}
EQUINOXES_IN_PROSE = {
    B1950: r"\bb ?1950(?![-+]?\d)|\bfk4|(equinox|epoch|coordinates|positions|dec\w*)\W+((are|is|in|of|for) )*1950",
    J2000: r"\bj ?2000|\bfk5|\bicrs",
}
OTHER_EQUINOX = re.compile(r"(?:equinox\W*[bj]?|(?<!epoch.)\b[bj])(?!1950|2000)(?:18|19|20)\d\d\b", re.IGNORECASE)
WHAT_IT_WAS = re.compile(r"\b(from|not)( the)? [\w.]+( standard of rest)?", re.IGNORECASE)
"""As in "converted from heliocentric", which does not say what it is now."""


def velocity_frame(table: Table, listed: TextTable) -> str:
    """That of the velocities that ``columns_of`` found."""
    heading = table.meta["headings"]["velocity"]
    of_column = _said_of_column(listed, heading, FRAME_WORDS, "head it vlsr or vhel")
    if of_column == OF_THE_SUN:
        return OF_THE_SUN
    if of_column == LSR:
        is_dynamical = str(table.meta.get("velocity_frame", table.meta.get("SPECSYS"))).upper() == "LSRD"
        return "LSRD" if is_dynamical else LSR
    if "velocity_frame" in (*table.meta, *table.colnames) or "SPECSYS" in table.meta:
        return frame_of(table)
    return _frame_in_comments(listed, heading) or frame_of(table)


def is_b1950(table: Table, listed: TextTable) -> np.ndarray:
    """For each row, whether its right ascension and declination are; else they are J2000."""
    remedy = "head the columns RAJ2000 and DEJ2000, or RAB1950 and DEB1950"
    headings = [table.meta["headings"][key] for key in ("ra", "dec")]
    of_ra = WHAT_IT_WAS.sub("", " ".join(_words_on(listed, headings[0])))
    if "icrs" not in of_ra.lower() and "2000" not in headings[0].text and (other := OTHER_EQUINOX.search(of_ra)):
        raise _unknown_equinox(listed, other[0])
    of_columns = {_said_of_column(listed, heading, EQUINOX_WORDS, remedy) for heading in headings} - {""}
    if len(of_columns) > 1:
        raise HisaError(f"{listed.name}: {headings[0].text!r} and {headings[1].text!r} differ in equinox; {remedy}")
    if of_columns:
        return np.full(len(table), B1950 in of_columns)

    cells = table["equinox"].tolist() if "equinox" in table.colnames else [""] * len(table)
    by_cell = {cell: _equinox_named(listed, cell) for cell in set(cells) - {""}}
    if "" in cells:
        by_cell[""] = _equinox_in_cards(listed) or _equinox_in_comments(listed, remedy)
    return np.array([by_cell[cell] == B1950 for cell in cells], bool)


def _named_in(text: str, words: Mapping[str, str]) -> list[str]:
    text = WHAT_IT_WAS.sub("", text)
    return [name for name, pattern in words.items() if re.search(pattern, text, re.IGNORECASE)]


def _words_on(listed: TextTable, heading: Heading) -> tuple[str, str]:
    description = listed.descriptions.get(heading.text) or listed.descriptions.get(bare_name(heading.text), "")
    return f"{heading.text} {heading.beneath}", description


def _said_of_column(listed: TextTable, heading: Heading, words: Mapping[str, str], remedy: str) -> str:
    for text in _words_on(listed, heading):
        named = _named_in(text, words)
        if len(named) > 1:
            raise HisaError(f"{listed.name}: {heading.text!r} is said to be both {' and '.join(named)}; {remedy}")
        if named:
            return named[0]
    return ""


def _frame_in_comments(listed: TextTable, heading: Heading) -> str:
    """Only a clause that says nothing else moves the velocities. Any other that may mean so is warned of."""
    name = rf"(?:(?:radial )?velocit(?:y|ies)|{re.escape(bare_name(heading.text))})"
    frame = r"(?:helio|bary)centric"
    plain = rf"(?:(?:all|the) )*(?:{name}(?: in \S+)?[:,]?(?: is| are)?(?: in the)? {frame}(?: frame)?|{frame} {name})"
    clauses = [" ".join(part.split()) for comment in listed.comments for part in re.split(r";|\.(?: |$)", comment)]
    clauses = [clause for clause in clauses if re.search(rf"\b{name}\b", clause, re.IGNORECASE)]
    of_the_sun = [clause for clause in clauses if OF_THE_SUN in _named_in(clause, FRAME_WORDS)]
    if not of_the_sun:
        return ""
    has_lsr = any(LSR in _named_in(comment, FRAME_WORDS) for comment in listed.comments)
    if not has_lsr and any(re.fullmatch(rf"{plain},?(?: in \S+| \(.*\))?", text, re.IGNORECASE) for text in of_the_sun):
        return OF_THE_SUN
    doubt = f"a comment says {of_the_sun[0][:80]!r}, but {heading.text!r} is taken as LSR"
    warn(NoteKind.NO_VELOCITY_FRAME, f"{listed.name}: {doubt}; head it vlsr or vhel.")
    return ""


def _unknown_equinox(listed: TextTable, said: str) -> HisaError:
    return HisaError(f"{listed.name}: the equinox {said!r} is not J2000 or B1950; convert the positions")


def _equinox_named(listed: TextTable, said: str) -> str:
    if len(named := _named_in(said, EQUINOX_WORDS)) != 1:
        raise _unknown_equinox(listed, said)
    return named[0]


def _equinox_in_cards(listed: TextTable) -> str:
    """IPAC keeps its cards under ``keywords``."""
    cards: dict[str, Any] = {str(key).upper(): value for key, value in listed.meta.items()}
    if isinstance(keywords := cards.get("KEYWORDS"), Mapping):
        cards |= {key.upper(): card["value"] for key, card in keywords.items() if isinstance(card, Mapping)}
    said = " ".join(str(cards[key]) for key in ("RADESYS", "RADECSYS", "EQUINOX") if cards.get(key))
    if cards.get("EQUINOX"):
        _equinox_named(listed, str(cards["EQUINOX"]))
    if said:
        return _equinox_named(listed, said)
    return B1950 if B1950 in _named_in(str(cards.get("EPOCH", "")), EQUINOX_WORDS) else ""


def _equinox_in_comments(listed: TextTable, remedy: str) -> str:
    named = _named_in(" ; ".join(listed.comments), EQUINOXES_IN_PROSE)
    if len(named) > 1:
        raise HisaError(f"{listed.name}: the comments name both B1950 and J2000; {remedy}")
    if named == [B1950]:
        warn(NoteKind.NO_EQUINOX, f"{listed.name}: by a comment, positions are taken as B1950; if not, {remedy}.")
        return B1950
    return J2000
