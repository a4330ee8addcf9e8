"""Each equation of the paper's selection module, on a case worked out on paper."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

from mgd_spark import InputError
from mgd_spark.serving import BidwordIndex, Roulette, Weights


def odds(draw, n=6000):
    rng = np.random.default_rng(0)
    counts = Counter(" ".join(item or "-" for item in draw(rng)) for _ in range(n))
    return {outcome: count / n for outcome, count in counts.items()}


def pages(weights, query=None, **settings):
    return odds(lambda rng: Roulette(**settings).fill(weights, rng, query=query))


def about(expected):
    return pytest.approx(expected, abs=0.025)


def test_recall_is_proportional_to_weight():
    assert pages(Weights("abcd", [[1, 3, 6, 0]])) == about({"a": 0.1, "b": 0.3, "c": 0.6})


def test_recall_is_without_replacement():
    # a has the best score, and is among two draws with probability 1/4 + 1/4 * 1/3 + 1/2 * 1/2 = 7/12.
    assert pages(Weights("abc", [[1, 1, 2]], ctr=[0.3, 0.2, 0.1], cvr=1), recall=2) == about({"a": 7 / 12, "b": 5 / 12})


def test_the_filter_keeps_a_score_of_k1_and_follows_recall():
    weights = Weights("ab", [[1, 3]], ctr=[0.1, 0.5], cvr=[0.7, 0.1])  # scores 0.07 and 0.05
    assert pages(weights, min_score=0.07) == about({"a": 0.25, "-": 0.75})
    with pytest.raises(InputError, match="ctr and cvr"):
        pages(Weights("a", [[1]]), min_score=0.1)


def test_a_contract_stays_where_it_ranks_best():
    # Slot 1 ranks a, b, c and slot 2 ranks a, c, b. The tie for a goes to slot 1, and c is best in slot 2.
    assert pages(Weights("abc", np.ones((2, 3)), ctr=[[0.9, 0.5, 0.1], [0.9, 0.1, 0.5]], cvr=1), recall=3) == {"a c": 1}
    # If both rank a, b, then both are bound to slot 1, and slot 2 has none.
    assert pages(Weights("ab", np.ones((2, 2)), ctr=[0.9, 0.5], cvr=1)) == {"a -": 1}


def test_a_poi_stays_where_it_ranks_best():
    weights = Weights("abc", [[1, 0, 0], [0, 1, 1]], ctr=[0.9, 0.9, 0.1], cvr=1, pois=["shop", "shop", None])
    assert (pages(weights), pages(weights, by_poi=True)) == ({"a b": 1}, {"a c": 1})


def index(*rows):
    return BidwordIndex(pd.DataFrame(rows, columns=["query", "bidword", "contract_id", "position", "inventory"]))


def bidwords(query, slots=2):
    return odds(lambda rng: query.bidwords(Weights("abc", np.ones((slots, 3))), rng), 4000)


def test_the_first_bidword_is_uniform_and_is_kept_while_it_retrieves():
    words = index(("q", "u", "a", None, 9), ("q", "v", "b", None, 1), ("other", "w", "c", None, 1))
    assert bidwords(words.query("q", by_inventory=True)) == about({"u u": 0.5, "v v": 0.5})
    assert pages(Weights("abc", [[1, 1, 1]]), words.query("q")) == about({"a": 0.5, "b": 0.5})
    assert bidwords(words.query("unknown")) == {"- -": 1}


@pytest.mark.parametrize(
    ("weighting", "to_v"),
    [
        ({}, 1 / 2),
        ({"by_inventory": True}, 3 / 4),
        ({"deficits": {"b": 1, "c": 9}}, 1 / 10),
        ({"by_inventory": True, "deficits": {"b": 1, "c": 9}}, 3 / 12),
        ({"deficits": {}}, 1 / 2),
    ],
)
def test_the_fallback_draws_bidwords_by_their_weights(weighting, to_v):
    # u retrieves nothing, but may still be drawn first.
    words = index(("q", "u", None, None, 5), ("q", "v", "b", None, 3), ("q", "w", "c", None, 1))
    expected = {"v v": 1 / 3, "w w": 1 / 3, "u v": to_v / 3, "u w": (1 - to_v) / 3}
    assert bidwords(words.query("q", **weighting)) == about(expected)


def test_a_used_bidword_does_not_return_and_none_may_be_left():
    words = index(("q", "u", "a", 1, 1), ("q", "u", "a", 3, 1), ("q", "v", "b", 2, 1))
    assert bidwords(words.query("q"), 3) == about({"u v -": 0.5, "v v u": 0.5})
