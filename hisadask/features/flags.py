"""The column ``flags``: why a row is doubtful or truncated, in plain words."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

SEPARATOR = "; "
TRUNCATIONS = {
    "touches_edge": "cut by the edge",
    "touches_blank": "cut by a blank",
    "touches_t_crit": "cut by faint emission",
}


def truncations(columns: Any) -> dict[str, np.ndarray]:
    """The rows that have each flag of truncation, from the ``touches_`` columns."""
    return {words: np.asarray(columns[name], bool) for name, words in TRUNCATIONS.items()}


def in_words(raised: Mapping[str, np.ndarray]) -> np.ndarray:
    """The column, from the rows that have each flag.

    >>> in_words({"blended line": np.array([True, False]), "cut by a blank": np.array([True, False])}).tolist()
    ['blended line; cut by a blank', '']
    """
    raised = dict(sorted(raised.items()))
    codes = sum(np.asarray(rows, np.int64) << bit for bit, rows in enumerate(raised.values()))
    kinds, kind_of = np.unique(codes, return_inverse=True)
    texts = [SEPARATOR.join(words for bit, words in enumerate(raised) if code >> bit & 1) for code in kinds.tolist()]
    return np.array(texts, str)[kind_of]


def raised_in(column: Any) -> dict[str, np.ndarray]:
    """The inverse of ``in_words``. A file may have given empty cells back as masked, and text as bytes."""
    cells = np.where(np.ma.getmaskarray(column), "", np.asarray(column).astype(str))
    texts, text_of = np.unique(cells, return_inverse=True)
    listed = [text.strip().split(SEPARATOR) for text in texts.tolist()]
    names = dict.fromkeys(words for flags in listed for words in flags if words)
    return {words: np.array([words in flags for flags in listed], bool)[text_of] for words in names}


def with_truncations(column: Any, columns: Any) -> np.ndarray:
    """The column with its flags of truncation as the ``touches_`` columns now have them."""
    return in_words(raised_in(column) | truncations(columns))


def counted(column: Iterable[str]) -> dict[str, int]:
    """How many rows have each flag, the commonest first."""
    return dict(Counter({words: int(rows.sum()) for words, rows in raised_in(column).items()}).most_common())
