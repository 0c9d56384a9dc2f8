import csv
from fractions import Fraction
from math import comb
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from np_torch import TooFewRowsError, min_sample_size, rank_threshold, type1_bound, violation_rate
from np_torch.statistics.ranks import round_up

# Ranks by exact rational arithmetic, and by 60-digit arithmetic above n = 20,000.
REFERENCE = list(csv.DictReader(Path(__file__).with_name("ranks.csv").read_text().splitlines()))


def exact_violation_rate(k, n, alpha):
    alpha = Fraction(alpha)
    return sum(comb(n, j) * (1 - alpha) ** j * alpha ** (n - j) for j in range(k, n + 1))


def random_levels(count):
    rng = np.random.default_rng(0)
    return zip(10 ** rng.uniform(-4, -0.05, count), 10 ** rng.uniform(-9, -0.05, count), strict=True)


@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: "-".join(row.values()))
def test_reference_ranks(row):
    n, alpha, delta = int(row["n"]), float(row["alpha"]), float(row["delta"])
    assert (n >= min_sample_size(alpha, delta)) == bool(row["rank"])
    if not row["rank"]:
        with pytest.raises(TooFewRowsError):
            rank_threshold(n, alpha, delta)
        return
    rank = int(row["rank"])
    assert rank_threshold(n, alpha, delta) == rank
    assert violation_rate(rank, n, alpha) <= delta < violation_rate(rank - 1, n, alpha)
    assert type1_bound(rank, n, delta) <= alpha < type1_bound(rank - 1, n, delta)


@pytest.mark.parametrize(
    ("k", "n", "alpha"), [(1, 1, 0.3), (1, 40, 0.9), (59, 59, 0.05), (190, 200, 0.1), (99, 99, 0.9)]
)
def test_violation_rate_is_the_papers_sum(k, n, alpha):
    assert violation_rate(k, n, alpha) == pytest.approx(float(exact_violation_rate(k, n, alpha)), rel=1e-12)


def test_minimum_sizes():
    assert [min_sample_size(*levels) for levels in [(0.05, 0.05), (0.1, 0.05), (0.05, 0.1)]] == [59, 29, 45]
    assert [min_sample_size(0.5, 0.5**power) for power in range(1, 40)] == list(range(1, 40))


def test_ranks_are_monotone_and_invert_the_bound():
    for alpha, delta in random_levels(200):
        n = 3 * min_sample_size(alpha, delta)
        rank = rank_threshold(n, alpha, delta)
        assert rank_threshold(n, alpha * 1.1, delta) <= rank
        assert rank_threshold(n, alpha, delta * 1.1) <= rank
        assert stats.binom.cdf(n - rank, n, alpha) <= delta < stats.binom.cdf(n - rank + 1, n, alpha)
        bound = type1_bound(rank, n, delta)
        assert bound == pytest.approx(stats.beta.isf(delta, n - rank + 1, rank), rel=1e-9)
        assert rank_threshold(n, bound, delta) == rank


def test_too_few_rows_offers_levels_that_work():
    with pytest.raises(TooFewRowsError, match=r"at least 59 .* got 40.* alpha=0\.0722 or delta=0\.129"):
        rank_threshold(40)
    assert rank_threshold(40, alpha=0.0722) == rank_threshold(40, delta=0.129) == 40


def test_round_up():
    assert [round_up(value) for value in (0.05, 0.050001, 0.99999, 1.2341e-7)] == [0.05, 0.0501, 1, 1.24e-7]


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda: rank_threshold(100, 0), ValueError),
        (lambda: rank_threshold(100, 0.05, 1), ValueError),
        (lambda: rank_threshold(100, float("nan")), ValueError),
        (lambda: rank_threshold(0), TooFewRowsError),
        (lambda: rank_threshold(-1), ValueError),
        (lambda: rank_threshold(100.5), TypeError),
        (lambda: min_sample_size("0.05"), TypeError),
        (lambda: min_sample_size(True), TypeError),
        (lambda: violation_rate(0, 10, 0.1), ValueError),
        (lambda: type1_bound(11, 10), ValueError),
    ],
)
def test_bad_arguments(call, error):
    with pytest.raises(error):
        call()
