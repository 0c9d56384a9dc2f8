"""How many protected rows to hold out.

This replaces line 8 of Algorithm 1 of Tong, Feng and Li (2018), which always holds out half.
"""

import math
from bisect import bisect_left
from fractions import Fraction
from numbers import Integral, Real

from scipy import special

from np_torch.errors import TooFewRowsError
from np_torch.statistics.checks import check_count, check_probability
from np_torch.statistics.ranks import binomial_cdf, min_sample_size, rank_threshold, too_few_rows_error

Holdout = str | int | float

# From benchmarks/holdout.py: a larger scale gains no power on average, and has more rows to score at each checkpoint.
HOLDOUT_SCALE = 3.0
CROSS_FIT_ARGUMENTS = 'combine="crossfit" with members=5, or folds=5'
CROSS_FIT = (
    "With two classes, cross-fitting lets every row both train and calibrate, though without a proof: use "
    f"{CROSS_FIT_ARGUMENTS}."
)


def holdout_size(available: int, alpha: float = 0.05, delta: float = 0.05) -> int:
    """Return how many of the `available` protected rows `holdout="auto"` holds out.

    That is about half of a small class and a shrinking share of a large one. It is always a size at which one more
    held-out score may lie beyond the threshold, since the rows between two such sizes only make it more cautious.

    Args:
        available: The number of rows of the protected class.
        alpha: The bound on the type I error.
        delta: The most that the chance of exceeding it may be.

    Returns:
        The n of Algorithm 1 of Tong, Feng and Li (2018), whose line 8 always takes half.

    Raises:
        TooFewRowsError: If `available` is below `min_sample_size`.
        TypeError, ValueError: If an argument has the wrong type, or is out of range.

    Examples:
        >>> from np_torch import holdout_size
        >>> holdout_size(170), holdout_size(250)
        (93, 124)
    """
    available, least = check_count("available", available), min_sample_size(alpha, delta)
    if available < least:
        raise too_few_rows_error(available, alpha, delta, "rows of the protected class")
    target = max(least, min(available / 2, HOLDOUT_SCALE * available ** (2 / 3) * alpha ** (-1 / 3)))
    allowed = int(target) - rank_threshold(int(target), alpha, delta)
    below, above = step_size(allowed, alpha, delta), step_size(allowed + 1, alpha, delta)
    return above if above - target < target - below and above < available else below


def step_size(allowed: int, alpha: float, delta: float) -> int:
    """Return the fewest held-out rows of which `allowed` may lie above the threshold.

    Examples:
        >>> [step_size(allowed, 0.05, 0.05) for allowed in range(4)]
        [59, 93, 124, 153]
    """

    def suffices(n: int) -> bool:
        return bool(binomial_cdf(allowed, n, alpha) <= delta)

    # Start from the Poisson limit, with the binomial's smaller spread.
    spread = special.gammainccinv(allowed + 1, delta) - (allowed + 1)
    guess: int = round((allowed + 1 + spread * math.sqrt(1 - alpha)) / alpha)
    low, high, reach = guess - 1, guess + 1, 2
    while suffices(low) or not suffices(high):
        low, high, reach = low - reach, high + reach, 4 * reach
    return low + bisect_left(range(low, high), True, key=suffices)


def check_holdout(holdout: object) -> Holdout:
    """Return `holdout` as "auto", a plain int or a plain float."""
    message = f'holdout must be "auto", a fraction such as 0.5, or a number of rows; got {holdout!r}.'
    if isinstance(holdout, str):
        if holdout != "auto":
            raise ValueError(message)
        return holdout
    if isinstance(holdout, bool) or not isinstance(holdout, Real):
        raise TypeError(message)
    if isinstance(holdout, Integral):
        return check_count("holdout", holdout, 1)
    return check_probability("holdout, as a fraction,", holdout)


def share_of(share: float, total: int) -> int:
    """Round a share of `total` up, reading it as the decimal it was typed as: 0.07 of 100 is 7, not 8."""
    return math.ceil(Fraction(repr(share)) * total)


def resolve_holdout(
    holdout: Holdout, available: int, alpha: float, delta: float, rows: str, *, may_fold: bool = True
) -> int:
    """Turn `holdout` into a count n that supports α and δ, and leaves some of the `available` rows to train on.

    `rows` names them in errors, which suggest cross-fitting only if the task `may_fold`.
    """
    least = min_sample_size(alpha, delta)
    if available <= least:
        error = too_few_rows_error(max(available - 1, 0), alpha, delta, f"held-out {rows}")
        offer = f" {CROSS_FIT}" if available == least and may_fold else ""
        raise TooFewRowsError(f"The data has {available} {rows}, and training needs at least one. {error}{offer}")
    if isinstance(holdout, str):
        return holdout_size(available, alpha, delta)
    size = holdout if isinstance(holdout, int) else share_of(holdout, available)
    advice = f'Use holdout="auto", or a count from {least} to {available - 1}.'
    if size >= available:
        raise ValueError(f"holdout={holdout} leaves none of the {available} {rows} to train on. {advice}")
    if size < least:
        error = too_few_rows_error(size, alpha, delta, f"held-out {rows}")
        raise TooFewRowsError(f"holdout={holdout} takes {size} of the {available} {rows}. {error} {advice}")
    return size
