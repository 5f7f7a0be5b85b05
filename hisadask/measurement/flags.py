"""The column ``flags``: why a row is doubtful or truncated, in plain words."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hisadask.finders.screening.faults import Fault

SEPARATOR = "; "
TRUNCATIONS = {
    "touches_edge": "cut by the edge",
    "touches_blank": "cut by a blank",
    "touches_t_crit": "cut by faint emission",
}
MASKED_FLAG, DOUBTFUL_FLAG = "cut by bright continuum", "doubtful by eye"

ARTEFACTS = {
    Fault.CONTINUUM: "continuum source",
    Fault.SIDELOBE: "ring or halo of a source",
    Fault.DIM: "dim at all velocities",
    Fault.NOISE: "noisy part of the map",
    Fault.CHANNEL: "bad channel",
    Fault.FRINGE: "fringes",
    Fault.FIELD: "step between channels",
    Fault.SPIKE: "spike",
}
FAULTY_F_TRUE, FAULTY_P_REAL = 0.01, 0.001
"""The most that a voxel with a fault is rated, and a flagged row."""
FAULTY_SHARE = 1 / 3
"""A row is flagged as an artefact if voxels with faults hold this much of its absorption."""


def with_faults(f_true: np.ndarray, faults: np.ndarray) -> np.ndarray:
    """The ratings of some voxels, lowered where they have ``faults``, even if nothing else has rated them."""
    return np.where(faults > 0, np.fmin(f_true, FAULTY_F_TRUE), f_true).astype(np.float32)


def artefacts(sums: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The rows that have each flag of an artefact. A flagged row names its chief fault, and any half as great."""
    depths = {words: sums[f"depth_fault_{fault.value}"] for fault, words in ARTEFACTS.items()}
    chief = np.max(list(depths.values()), axis=0)
    return {words: _is_flagged(sums) & (depth >= chief / 2) for words, depth in depths.items()}


def p_real_with_faults(p_real: np.ndarray, sums: Mapping[str, np.ndarray]) -> np.ndarray:
    """The ratings of some rows, lowered in those that are flagged, even if nothing else has rated them."""
    return np.where(_is_flagged(sums), np.fmin(p_real, FAULTY_P_REAL), p_real)


def _is_flagged(sums: Mapping[str, np.ndarray]) -> np.ndarray:
    return sums["depth_faulty"] >= FAULTY_SHARE * sums["depth"]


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


def renewed(table: Any) -> np.ndarray:
    """A table's column, with the flags that its ``touches_`` columns and any verdicts by eye now give."""
    raised = raised_in(table["flags"]) | truncations(table)
    if "vetting" in table.colnames:
        raised[DOUBTFUL_FLAG] = np.asarray(table["vetting"] == "doubtful")
    return in_words(raised)


def counted(column: Iterable[str]) -> dict[str, int]:
    """How many rows have each flag, the commonest first."""
    return dict(Counter({words: int(rows.sum()) for words, rows in raised_in(column).items()}).most_common())


def is_artefact(column: Any) -> np.ndarray:
    """Which rows have a flag of continuum or of an artefact."""
    raised = [rows for words, rows in raised_in(column).items() if words in ARTEFACTS.values()]
    return np.any([np.zeros(len(column), bool), *raised], axis=0)


def summarised(catalog: Any) -> dict[str, Any]:
    """For a summary: how many rows have each flag, and the number and the share of the absorption of the artefacts."""
    is_flagged, absorption = is_artefact(catalog["flags"]), np.asarray(catalog["integrated_absorption"])
    share = absorption[is_flagged].sum() / absorption.sum() if is_flagged.any() else 0.0
    return {
        "flags": counted(catalog["flags"]),
        "artefact_features": int(is_flagged.sum()),
        "artefact_absorption_share": round(float(share), 4),
    }
