"""``--column``, and saying which columns of a user's tables were taken."""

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
    from hisadask.io.reading.named_columns import GivenTable, with_named_columns
    from hisadask.results.names import LISTS
    from hisadask.results.vetting import WANTED
    from hisadask.science.distances import TABLE_COLUMNS

    lists = [GivenTable(item, LISTS) for item in labels]
    tables = [GivenTable(vetting, WANTED), *lists, GivenTable(distance, TABLE_COLUMNS)]
    vetting, *labels, distance = with_named_columns(headings, tables)
    return TableFiles(vetting, labels, distance)


def saying_columns(command: Callable[..., None]) -> Callable[..., None]:
    """The command, which now says once of each table that it reads which columns it took."""

    @wraps(command)
    def saying(*arguments: Any, **options: Any) -> None:
        from hisadask.io.reading.user_tables import telling

        with telling(cache(lambda sentence: say(sentence, error=True))):
            command(*arguments, **options)

    return saying
