"""How much of a catalogue to believe."""

from typing import Any

import numpy as np
from astropy.table import Table
from scipy.special import expit, logit

RECOMMENDED_P_REAL = 0.9
RANGE_LOG_ODDS, SURELY_FALSE = 1.0, 0.005
"""The range of the false features allows for a sky that is this much richer or poorer than the models."""


def what_to_believe(catalog: Table) -> dict[str, Any]:
    """For a summary: the features that pass the recommended cut, and how many are expected to be false."""
    p_real = np.asarray(catalog["p_real"], float)
    reliable, is_rated = p_real[p_real >= RECOMMENDED_P_REAL], not len(p_real) or np.isfinite(p_real).any()
    rated = p_real[np.isfinite(p_real)]
    fewest, expected, most = (_false_among(rated, side * RANGE_LOG_ODDS) for side in (1, 0, -1))
    return {
        "recommended_min_p_real": RECOMMENDED_P_REAL,
        "reliable_features": len(reliable),
        "unrated_features": int(np.isnan(p_real).sum()),
        "expected_false_features": expected if is_rated else None,
        "expected_false_reliable_features": round(float(np.sum(1 - reliable)), 1) if is_rated else None,
        "expected_false_range": [fewest, most] if is_rated else None,
    }


def _false_among(p_real: np.ndarray, shift: float) -> float:
    """The false features in a sky where log odds are higher by ``shift``. It raises none that is surely false."""
    shifted = np.where(p_real > SURELY_FALSE, expit(logit(p_real) + shift), p_real)
    return round(float(np.sum(1 - shifted)), 1)


def belief_in_words(belief: dict[str, Any], rows: int) -> str:
    """What ``what_to_believe`` gave for a catalogue of so many rows, as a sentence; empty if none is rated."""
    if not rows or belief.get("expected_false_features") is None:
        return ""
    span = " ({:,.0f}-{:,.0f})".format(*belief["expected_false_range"]) if belief.get("expected_false_range") else ""
    return (
        f"About {belief['expected_false_features']:,.0f}{span} of the {rows:,} listed features are expected to be "
        f"false. The recommended cut, p_real >= {belief['recommended_min_p_real']:g}, keeps "
        f"{belief['reliable_features']:,}, of which about {belief['expected_false_reliable_features']:,.1f} are false."
    )
