import numpy as np
import pytest
from astropy.table import Table

from hisadask.science.expected_false import belief_in_words, what_to_believe


def belief(p_real, method="deep"):
    return what_to_believe(Table({"p_real": np.array(p_real, float)}), method)


def test_doubtful_features_count_as_less_false_in_a_rich_sky_than_in_a_poor_one():
    rich, poor = ([mean - 0.1, mean + 0.1] * 20 for mean in (0.55, 0.3))
    assert belief(rich)["expected_false_features"] < 0.5 * np.sum(1 - np.array(rich))
    assert belief(poor)["expected_false_features"] >= np.sum(1 - np.array(poor))


@pytest.mark.parametrize("method", ["paper", "deep"])
def test_flagged_artefacts_stay_false_and_the_range_is_said(method):
    clean, spoiled = belief([0.6] * 40, method), belief([0.6] * 40 + [0.001] * 30, method)
    assert spoiled["expected_false_features"] - clean["expected_false_features"] == pytest.approx(30, abs=0.2)
    fewest, most = clean["expected_false_range"]
    assert fewest < clean["expected_false_features"] < most
    assert f"({fewest:.0f}-{most:.0f}) of the 40" in belief_in_words(clean, 40)
