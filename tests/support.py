"""Assertions whose tolerance comes from the binomial law."""

from scipy import stats

# The chance that a correct implementation fails one such assertion under a new seed.
FALSE_ALARM = 1e-4


def assert_rate_at_most(count, trials, rate):
    limit = stats.binom.isf(FALSE_ALARM, trials, rate)
    assert count <= limit, f"{count} of {trials} is too many for a rate of {rate} (limit {limit})"


def assert_rate_near(count, trials, rate):
    low, high = stats.binom.interval(1 - FALSE_ALARM, trials, rate)
    assert low <= count <= high, f"{count} of {trials} is outside [{low}, {high}] for a rate of {rate}"
