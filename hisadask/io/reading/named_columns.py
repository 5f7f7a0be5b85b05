"""One set of headings that a user names, shared out among several tables."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from hisadask.errors import HisaError
from hisadask.io.reading.headings import ColumnSpec, with_plain_keys
from hisadask.io.reading.table_files import HeadedPath, text_table
from hisadask.io.reading.table_layout import has_heading
from hisadask.io.reading.user_tables import check_keys


class GivenTable(NamedTuple):
    """A table or its file, and the columns that it is read for."""

    source: Any
    wanted: Sequence[ColumnSpec]


def with_named_columns(headings: Mapping[str, str], tables: Sequence[GivenTable]) -> list[Any]:
    """The sources, each with those of the headings that it can use and has. A heading that none takes is refused.

    A source that is None, or a path of no file, is handed back as it is.
    """
    headings, known = with_plain_keys(headings), [column for table in tables for column in table.wanted]
    sources, names, taken = [], [], set[str]()
    for source, wanted in tables:
        is_path = isinstance(source, str | os.PathLike)
        if source is None or (is_path and not os.path.isfile(source)):
            sources.append(source)
            continue
        table, keys = text_table(source), {column.key for column in wanted}
        present = {key: heading for key, heading in headings.items() if has_heading(table, heading)}
        check_keys(table._replace(named=present), known)
        named = {key: heading for key, heading in present.items() if key in keys}
        taken.update(named)
        names.append(table.name)
        sources.append(HeadedPath.of(os.fspath(source), named) if is_path else table._replace(named=named))
    for key in headings.keys() - taken:
        cause = f"{' and '.join(names)} has no such column for it" if names else "no table is given"
        raise HisaError(f"--column {key}={headings[key]}: {cause}")
    return sources
