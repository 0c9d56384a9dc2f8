"""Assertions whose tolerance comes from the binomial law, and the limits of the oldest torch."""

import pytest
import torch
from scipy import stats

IS_TORCH_2_6 = torch.__version__.startswith("2.6.")
loads_swa = pytest.mark.skipif(IS_TORCH_2_6, reason="torch 2.6 cannot load SWA's scheduler with weights_only")

# The chance that a correct implementation fails one such assertion under a new seed.
FALSE_ALARM = 1e-4


def assert_rate_at_most(count, trials, rate):
    limit = stats.binom.isf(FALSE_ALARM, trials, rate)
    assert count <= limit, f"{count} of {trials} is too many for a rate of {rate} (limit {limit})"


def assert_rate_near(count, trials, rate):
    low, high = stats.binom.interval(1 - FALSE_ALARM, trials, rate)
    assert low <= count <= high, f"{count} of {trials} is outside [{low}, {high}] for a rate of {rate}"
