import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import LogisticRegression

from np_torch import NPHead, TooFewRowsError, holdout_size, holdout_splits, min_sample_size, rank_threshold
from np_torch.statistics.sizes import HOLDOUT_SCALE, step_size
from tests.support import assert_rate_at_most, assert_rate_near

LABELS = np.random.default_rng(0).permutation([0] * 301 + [1] * 200)


def test_step_sizes():
    assert [step_size(allowed, 0.05, 0.05) for allowed in range(8)] == [59, 93, 124, 153, 181, 208, 234, 260]


@pytest.mark.parametrize(("alpha", "delta"), [(0.05, 0.05), (0.01, 0.1), (0.3, 0.001), (0.9, 0.5)])
def test_holdout_size_is_the_step_nearest_to_the_rule(alpha, delta):
    sizes = np.arange(1, 30_000)
    allowed = stats.binom.ppf(delta, sizes, alpha)
    allowed -= stats.binom.cdf(allowed, sizes, alpha) > delta
    steps = sizes[np.diff(allowed, prepend=-1) > 0]
    least = min_sample_size(alpha, delta)
    for available in [least, least + 1, 2 * least, 3 * least + 1, 1001, 7777, 50_001]:
        target = min(available / 2, HOLDOUT_SCALE * available ** (2 / 3) / alpha ** (1 / 3))
        assert holdout_size(available, alpha, delta) == steps[np.abs(steps - target).argmin()]


def test_holdout_size_at_the_extremes():
    size = holdout_size(3 * 10**9, 1e-4)
    assert size - rank_threshold(size, 1e-4) == size - rank_threshold(size - 1, 1e-4)
    with pytest.raises(TooFewRowsError, match="at least 59"):
        holdout_size(58)


@pytest.mark.parametrize(("holdout", "size"), [(0.5, 151), (80, 80), (np.int64(80), 80), ("auto", 153)])
def test_splits_partition_the_rows(holdout, size):
    splits = holdout_splits(LABELS, holdout=holdout, members=3, band_holdout=0.07)
    for split in splits:
        assert (len(split.holdout), len(split.band)) == (size, 14)
        assert set(LABELS[split.holdout]) == {0}
        assert set(LABELS[split.band]) == {1}
        assert sorted([*split.train, *split.holdout, *split.band]) == list(range(len(LABELS)))
        assert np.array_equal(split.band, splits[0].band)
    assert len({tuple(split.holdout) for split in splits}) == 3


def test_a_smaller_holdout_lies_within_a_larger_one():
    (small,), (large,) = holdout_splits(LABELS, holdout=60), holdout_splits(LABELS, holdout=200)
    assert set(small.holdout) < set(large.holdout)


def test_every_protected_row_is_as_likely_to_be_held_out():
    counts = np.zeros(len(LABELS), dtype=int)
    for seed in range(400):
        counts[holdout_splits(LABELS, protected_class=1, holdout=80, seed=seed)[0].holdout] += 1
    for row in np.flatnonzero(LABELS == 1)[[0, 100, -1]]:
        assert_rate_near(counts[row], 400, 0.4)


def test_mixed_groups_are_drawn_without_bias():
    # Groups 0-99 have both classes, 100-199 the protected class alone, 200-299 the other alone.
    groups = np.r_[np.arange(200), np.arange(200), np.arange(100), np.arange(200, 300)]
    labels = np.repeat([0, 1], [400, 200])
    mixed = {"holdout": 0, "band": 0}
    second_rows = 0
    for seed in range(300):
        (split,) = holdout_splits(labels, holdout=60, groups=groups, band_holdout=0.2, seed=seed)
        held = groups[np.r_[split.holdout, split.band]]
        assert len(set(held)) == 60 + 40
        assert np.array_equal(split.train, np.flatnonzero(~np.isin(groups, held)))
        # One row from each run, so that the trials are independent.
        pick = np.random.default_rng(seed).choice
        for part in mixed:
            mixed[part] += groups[pick(getattr(split, part))] < 100
        second_rows += pick(split.holdout) >= 200
    for count in (*mixed.values(), second_rows):
        assert_rate_near(count, 300, 0.5)


def test_any_model_goes_under_the_umbrella():
    rng, violations = np.random.default_rng(0), 0
    for seed in range(150):
        x = rng.normal(size=(len(LABELS), 2)) + LABELS[:, None]
        (split,) = holdout_splits(LABELS, seed=seed)
        model = LogisticRegression().fit(x[split.train], LABELS[split.train])
        threshold = NPHead().calibrate(model.decision_function(x[split.holdout])).threshold.item()
        violations += stats.norm.sf(threshold, model.intercept_[0], np.linalg.norm(model.coef_)) > 0.05
    assert_rate_at_most(violations, 150, 0.05)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"holdout": 301}, "leaves none"),
        ({"groups": [1, 2]}, "one value for each"),
        ({"groups": [None, *range(500)]}, "missing"),
        ({"groups": [np.nan, *range(500)]}, "missing"),
        ({"band_holdout": 0.999}, "leaves none"),
        ({"alpha": 0.001}, "at least 2995"),
    ],
)
def test_bad_requests(options, match):
    with pytest.raises(ValueError, match=match):
        holdout_splits(LABELS, **options)
