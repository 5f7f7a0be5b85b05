"""Finding a catalogue's rows by the names that users write."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
from astropy.table import Table

from hisadask.config import suggest
from hisadask.errors import HisaError
from hisadask.io.reading.table_files import text_table
from hisadask.io.reading.user_tables import ColumnSpec, has_columns, read_columns
from hisadask.measurement.catalog import PREFIX

LISTS = ColumnSpec("name"), ColumnSpec("label")
"""A file of features has either column."""


def plain_name(name: str) -> str:
    """Without the prefix, spaces or capitals, and with plain minus signs.

    >>> plain_name("HDSA  079.88\N{MINUS SIGN}0.62+02B")
    '079.88-0.62+02b'
    """
    for dash in ("\N{MINUS SIGN}", "\N{EN DASH}"):
        name = name.replace(dash, "-")
    return "".join(name.lower().split()).removeprefix(PREFIX.lower())


def rows_of_names(catalog: Table, names: Iterable[str]) -> np.ndarray:
    """The row of each name; -1 if there is none."""
    known = {plain_name(name): row for row, name in enumerate(np.asarray(catalog["name"]).astype(str).tolist())}
    return np.array([known.get(plain_name(name), -1) for name in names], int)


def rows_named(catalog: Table, listed: Table, must_differ: bool = True) -> np.ndarray:
    """The same for a table from ``read_columns``, in which no name may stand twice if they ``must_differ``."""
    seen: dict[str, str] = {}
    for name, place in zip(listed["name"].tolist(), listed["place"].tolist(), strict=True):
        if must_differ and name and seen.setdefault(plain_name(name), place) != place:
            raise HisaError(f"{listed.meta['source']}: {place} has the same name as {seen[plain_name(name)]}")
    return rows_of_names(catalog, listed["name"].tolist())


def rows_meant(catalog: Table, keys: Iterable[int | str]) -> np.ndarray:
    """The rows of some labels, or of names with or without their prefix."""
    texts = [str(key).strip() for key in keys]
    is_label, rows = [text.isdecimal() for text in texts], np.full(len(texts), -1)
    by_label = dict(zip(catalog["label"].tolist(), range(len(catalog)), strict=True))
    rows[np.array(is_label, bool)] = [by_label.get(int(text), -1) for text in texts if text.isdecimal()]
    if not all(is_label):
        rows[~np.array(is_label)] = rows_of_names(catalog, (text for text in texts if not text.isdecimal()))
    if len(lacking := np.flatnonzero(rows < 0)):
        text = texts[lacking[0]]
        hint = (
            "" if text.isdecimal() else suggest(text, (name for name in catalog["name"].tolist() if name[5:9] in text))
        )
        raise HisaError(f"the catalogue has no feature {int(text) if text.isdecimal() else text!r}.{hint}")
    return rows


def items_of(given: Any) -> list[Any]:
    """What was given as ``labels``, which may be one thing or several."""
    return [given] if isinstance(given, str | os.PathLike | int | np.integer) else list(given)


def labels_meant(catalog: Table, given: Any) -> list[int]:
    """From labels and names, texts that list them with commas, and files that list them."""
    keys: list[int | str] = []
    for item in items_of(given):
        if isinstance(item, os.PathLike) or (isinstance(item, str) and os.path.isfile(item)):
            keys += _listed_in(item)
        else:
            keys += [key for key in str(item).split(",") if key.strip()]
    return sorted(set(catalog["label"][rows_meant(catalog, keys)].tolist()))


def _listed_in(path: str | os.PathLike[str]) -> list[str]:
    """The column of names or of labels; or, in a file with no heading, all that it holds."""
    table = text_table(path)
    for column in sorted(LISTS, key=lambda column: column.key not in table.named):
        if has_columns(table, [column]):
            return [cell for cell in read_columns(table, [column])[column.key].tolist() if cell]
    cells = [cell for row in table.rows if not row.is_comment for cell in row.cells]
    return [cell for cell in cells if plain_name(cell)]
