"""``--column``, and saying which columns of a user's tables were taken."""

import os
from collections.abc import Callable
from functools import cache, wraps
from typing import Annotated, Any, NamedTuple

from typer import Option

from hisadask.cli.printing import say
from hisadask.errors import HisaError

Columns = Annotated[
    list[str] | None,
    Option(metavar="KEY=HEADING", help="Name a column of your table, as velocity=Vco; a unit may follow in brackets."),
]


class TableFiles(NamedTuple):
    """The options that may be tables."""

    vetting: str | None
    labels: list[str]
    distance: str | None


def headings_by_key(settings: list[str] | None) -> dict[str, str]:
    """From some ``KEY=HEADING``."""
    headings: dict[str, str] = {}
    for setting in settings or ():
        key, _, heading = (part.strip() for part in setting.partition("="))
        if not (key and heading):
            raise HisaError(f"--column {setting}: write KEY=HEADING, as in velocity=Vco")
        if headings.setdefault(key, heading) != heading:
            raise HisaError(f"--column {key} is given twice")
    return headings


def named_files(settings: list[str] | None, vetting: str | None, labels: list[str], distance: str | None) -> TableFiles:
    """Each file takes those of the named columns that it can use and has. One that none takes is refused."""
    if not (headings := headings_by_key(settings)):
        return TableFiles(vetting, labels, distance)
    from hisadask.io.reading.headings import with_plain_keys
    from hisadask.io.reading.table_files import HeadedPath, text_table
    from hisadask.io.reading.table_layout import has_heading
    from hisadask.io.reading.user_tables import check_keys
    from hisadask.results.names import LISTS
    from hisadask.results.vetting import WANTED
    from hisadask.science.distances import TABLE_COLUMNS

    known = *WANTED, *LISTS, *TABLE_COLUMNS
    taken: set[str] = set()
    paths: list[str] = []
    headings = with_plain_keys(headings)

    def named(path: Any, wanted: Any) -> Any:
        if path is None or not os.path.isfile(path):
            return path
        table, keys = text_table(path), {column.key for column in wanted}
        own = {key: heading for key, heading in headings.items() if has_heading(table, heading)}
        check_keys(table._replace(named=own), known)
        own = {key: heading for key, heading in own.items() if key in keys}
        taken.update(own)
        paths.append(path)
        return HeadedPath.of(path, own)

    files = TableFiles(named(vetting, WANTED), [named(item, LISTS) for item in labels], named(distance, TABLE_COLUMNS))
    for key in headings.keys() - taken:
        cause = f"{' and '.join(paths)} has no such column for it" if paths else "no table is given"
        raise HisaError(f"--column {key}={headings[key]}: {cause}")
    return files


def saying_columns(command: Callable[..., None]) -> Callable[..., None]:
    """The command, which now says once of each table that it reads which columns it took."""

    @wraps(command)
    def saying(*arguments: Any, **options: Any) -> None:
        from hisadask.io.reading.user_tables import telling

        with telling(cache(lambda sentence: say(sentence, error=True))):
            command(*arguments, **options)

    return saying
