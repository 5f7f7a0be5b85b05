"""How much of a catalogue to believe."""

from typing import Any

import numpy as np
from astropy.table import Table

RECOMMENDED_P_REAL = 0.9


def what_to_believe(catalog: Table) -> dict[str, Any]:
    """For a summary: the features that pass the recommended cut, and how many are expected to be false."""
    p_real = np.asarray(catalog["p_real"], float)
    reliable, is_rated = p_real[p_real >= RECOMMENDED_P_REAL], not len(p_real) or np.isfinite(p_real).any()
    return {
        "recommended_min_p_real": RECOMMENDED_P_REAL,
        "reliable_features": len(reliable),
        "unrated_features": int(np.isnan(p_real).sum()),
        "expected_false_features": round(float(np.nansum(1 - p_real)), 1) if is_rated else None,
        "expected_false_reliable_features": round(float(np.sum(1 - reliable)), 1) if is_rated else None,
    }


def belief_in_words(belief: dict[str, Any], rows: int) -> str:
    """What ``what_to_believe`` gave for a catalogue of so many rows, as a sentence; empty if none is rated."""
    if not rows or belief.get("expected_false_features") is None:
        return ""
    return (
        f"About {belief['expected_false_features']:,.0f} of the {rows:,} listed features are expected to be false. "
        f"The recommended cut, p_real >= {belief['recommended_min_p_real']:g}, keeps {belief['reliable_features']:,}, "
        f"of which about {belief['expected_false_reliable_features']:,.1f} are false."
    )
