"""Which of a table's headings means which column, and in which unit."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import NamedTuple

from astropy import units

from hisadask.errors import HisaError

SPELLINGS = {
    "km/s": ("kms", "km_s", "km_s_1", "kms_1", "kmps", "km_sec"),
    "m/s": ("ms", "m_s", "m_s_1", "ms_1", "mps"),
    "deg": ("deg", "degree", "degrees"),
    "arcmin": ("arcmin", "arcminutes"),
    "arcsec": ("arcsec", "arcseconds"),
    "rad": ("rad",),
    "hourangle": ("h", "hr", "hour", "hours", "hourangle"),
    "pc": ("pc", "parsec", "parsecs"),
    "kpc": ("kpc",),
    "lyr": ("lyr", "ly"),
    "K": ("k", "kelvin"),
    "mK": ("mk",),
}
UNITS = {spelling: unit for unit, spellings in SPELLINGS.items() for spelling in spellings}
SIGNS = {"\N{DEGREE SIGN}": " deg", "\N{PRIME}": " arcmin", "⁻¹": "-1", "\N{GREEK CAPITAL LETTER DELTA}": "delta "}
SIGNS |= {"\N{GREEK SMALL LETTER SIGMA}": "sigma ", "\N{SCRIPT SMALL L}": "l"}
BRACKETED = re.compile(r"([^(\[]*?)\s*[(\[](.*)[)\]]")
NO_UNIT = re.compile(r"\b(lsrk?|[jb]?(2000|1950)(\.0)?|icrs|fk[45]|helio\w*|bary\w*)\b", re.IGNORECASE)
"""What brackets may hold besides a unit."""
OF_THE_SEARCH = ("r", "x", "y", "v", "pa")
"""After an underscore, VizieR's columns of these names say where a row lies from the centre of the search."""


@dataclass(frozen=True)
class ColumnSpec:
    """A column: its key, the other names that it may have, and for numbers the unit that they are returned in."""

    key: str
    aliases: tuple[str, ...] = ()
    unit: str | None = None
    is_required: bool = True
    default_unit: str = ""
    """That of numbers for which the table states none. With no default, such a column cannot be used."""
    _: KW_ONLY
    in_unit_of: str = ""
    """For an error: the key of the column whose unit it has, unless it states its own."""
    may_be_sexagesimal: bool = False
    """It is an angle that is returned as text."""
    likelier: tuple[str, ...] = ()
    """How headings begin that may mean it rather than a one-letter name does, and so get a warning."""
    akin: tuple[str, ...] | None = ()
    """Words of headings that may or may not mean it, and so get a warning. With None, not even its own name does."""
    vague: tuple[str, ...] = ()
    """Those of its names that, with no unit, may mean another quantity."""

    def is_vague(self, heading: "Heading") -> bool:
        """Whether nothing shows that a heading means this column."""
        return not heading.unit and words_of(bare_name(heading.text)) in self.vague

    @property
    def has_unit(self) -> bool:
        """Text may have one too, as a sexagesimal angle does."""
        return self.unit is not None or self.may_be_sexagesimal

    @property
    def needs_unit(self) -> bool:
        """Whether the table must state one."""
        return bool(self.unit) and not (self.default_unit or self.in_unit_of)

    @property
    def in_words(self) -> str:
        """How to head it."""
        return f"{self.key}_{SPELLINGS[self.unit][0]}" if self.unit and self.needs_unit else self.key


class Heading(NamedTuple):
    """A cell of the heading, and the unit that it states."""

    position: int
    text: str
    unit: str
    beneath: str = ""
    """What stands under it in the rows of units, such as ``(B1950)``."""


def words_of(text: str) -> str:
    """In lower case, joined by underscores.

    >>> words_of("V LSR (km s⁻¹)")
    'v_lsr_km_s_1'
    """
    for sign, word in SIGNS.items():
        text = text.replace(sign, word)
    return "_".join(re.findall(r"[^\W_]+", text.lower()))


def bare_name(heading: str) -> str:
    """Without what it has in brackets."""
    return bracketed[1] if (bracketed := BRACKETED.fullmatch(heading)) else heading


def factor_between(unit: str, wanted: str) -> float | None:
    """None if the one cannot be turned into the other."""
    try:
        return float(units.Unit(unit).to(wanted))
    except (ValueError, TypeError, units.UnitsError):
        return None


def candidates(cells: list[str], wanted: Sequence[ColumnSpec], named: Mapping[str, str]) -> dict[str, list[Heading]]:
    """For each column that a row heads, the cells that have the best claim to be it."""
    found = {column.key: headed_as(named[column.key], cells) for column in wanted if column.key in named}
    taken = {heading.position for headings in found.values() for heading in headings}
    by_name = _by_name(cells, taken)
    for column in (column for column in wanted if column.key not in named):
        names = column.key, *column.aliases
        ranked = [by_name[name] for name in (*names, *(f"_{name}" for name in names)) if name in by_name]
        ranked.sort(key=lambda headings: all(map(column.is_vague, headings)))
        found[column.key] = _best_claim(ranked, column)
    return {key: headings for key, headings in found.items() if headings}


def with_plain_keys(named: Mapping[str, str]) -> dict[str, str]:
    """A user's headings by key. A key may end in a unit, which then serves a heading that states none.

    >>> with_plain_keys({"radius_deg": "Size", "Name": "Cloud"})
    {'radius': 'Size [deg]', 'name': 'Cloud'}
    """
    plain = {}
    for key, heading in named.items():
        stem, unit = next(iter(_endings(words_of(key))), (words_of(key), ""))
        if unit and factor_between(_any_unit(heading), unit) not in (None, 1):
            raise HisaError(f"{key}={heading} gives two units; which is meant?")
        plain[stem] = f"{heading} [{unit}]" if unit and not _any_unit(heading) else heading
    return plain


def headed_as(given: str, cells: list[str]) -> list[Heading]:
    """The cells that a user means by a heading, to which a unit may be added in brackets."""
    for spelled in (str, bare_name, lambda text: words_of(bare_name(text))):
        if positions := [position for position, cell in enumerate(cells) if cell and spelled(cell) == spelled(given)]:
            return [Heading(at, cells[at], _any_unit(cells[at]) or unit_in_brackets(given)) for at in positions]
    return []


def _best_claim(ranked: list[list[Heading]], column: ColumnSpec) -> list[Heading]:
    """A name yields to a later one if its unit does not fit, as ``R (pc)`` does to ``Rang (deg)``. If it only lacks a
    unit it stands, unless it is one letter: beside ``Distance``, ``D (pc)`` is a diameter."""
    for headings in ranked:
        if suited := [heading for heading in headings if _suits(heading, column)]:
            return suited
        if bare := [heading for heading in headings if not heading.unit and len(heading.text) > 1]:
            return bare
    return ranked[0] if ranked else []


def _suits(heading: Heading, column: ColumnSpec) -> bool:
    if column.unit is None:
        return True
    if not heading.unit:
        return not column.needs_unit
    return factor_between(heading.unit, column.unit) is not None


def _by_name(cells: list[str], taken: set[int]) -> dict[str, list[Heading]]:
    """Each cell under every name that it can be read as.

    VizieR's own columns keep their underscore. ``E_x`` beside ``e_x`` is the CDS's upper error, ``upper_e_x``.
    """
    names, by_name = set(map(bare_name, cells)), dict[str, list[Heading]]()
    for position, cell in enumerate(cells):
        if not cell or cell[0] in "-+.0123456789":
            continue
        name, stated = bare_name(cell), unit_in_brackets(cell)
        words = words_of(name)
        is_of_the_search = name.startswith("_") and words in OF_THE_SEARCH
        is_another_quantity = name in ("L", "B") and name.lower() in names
        if position in taken or "%" in name or is_of_the_search or is_another_quantity:
            continue
        if name.startswith("_"):
            words = f"_{words}"
        if name.startswith("E_") and f"e_{name[2:]}" in names:
            words = f"upper_{words}"
        by_name.setdefault(words, []).append(Heading(position, cell, stated))
        for stem, unit in _endings(words):
            by_name.setdefault(stem, []).append(Heading(position, cell, stated or unit))
    return by_name


@lru_cache(maxsize=4096)
def _endings(words: str) -> list[tuple[str, str]]:
    """Each way to read some words as a name and a unit."""
    endings = (ending for ending in UNITS if words.endswith(f"_{ending}"))
    return [(words.removesuffix(f"_{ending}").removesuffix("_in"), UNITS[ending]) for ending in endings]


def unit_in_brackets(heading: str) -> str:
    """Empty if they hold only a frame or an equinox."""
    if not (bracketed := BRACKETED.fullmatch(heading)):
        return ""
    if bracketed[2].startswith("["):  # as the CDS marks a logarithm
        return f"log {bracketed[2]}"
    unit = NO_UNIT.sub("", bracketed[2]).strip(" ,;-()[]")
    return {"'": "arcmin", '"': "arcsec"}.get(unit) or UNITS.get(words_of(unit).removeprefix("in_"), unit)


def _any_unit(heading: str) -> str:
    return unit_in_brackets(heading) or next((unit for _, unit in _endings(words_of(heading))), "")
