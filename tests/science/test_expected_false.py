import numpy as np
import pytest
from astropy.table import Table

from hisadask.science.expected_false import belief_in_words, what_to_believe


def belief(p_real):
    return what_to_believe(Table({"p_real": np.array(p_real, float)}))


def test_flagged_artefacts_stay_false_and_the_range_is_said():
    clean, spoiled = belief([0.6] * 40), belief([0.6] * 40 + [0.001] * 30)
    assert spoiled["expected_false_features"] - clean["expected_false_features"] == pytest.approx(30, abs=0.2)
    fewest, most = clean["expected_false_range"]
    assert fewest < clean["expected_false_features"] < most
    assert f"({fewest:.0f}-{most:.0f}) of the 40" in belief_in_words(clean, 40)
