"""Which order statistic of n held-out scores bounds the type I error, and the binomial law behind it.

This is Proposition 1 of Tong, Feng and Li (2018), and the function RankThreshold of their Algorithm 1.
"""

import math
from decimal import ROUND_CEILING, Context, Decimal
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from np_torch.errors import TooFewRowsError
from np_torch.statistics.checks import check_count, check_probability


def violation_rate(k: int, n: int, alpha: float) -> float:
    """Return the chance that the type I error exceeds `alpha`, if the k-th lowest of n scores is the threshold.

    A row is flagged when its score lies above the threshold. Where scores can tie, the true chance may be lower.

    Args:
        k: The threshold's rank, from 1 to `n`.
        n: The number of held-out rows of the protected class.
        alpha: The bound on the type I error.

    Returns:
        v(k) = P(Binomial(n, α) ≤ n − k), as in line 4 of Algorithm 1 of Tong, Feng and Li (2018).

    Raises:
        TypeError, ValueError: If an argument has the wrong type, or is out of range.

    Examples:
        >>> from np_torch import violation_rate
        >>> round(violation_rate(59, 59, 0.05), 4)
        0.0485
    """
    k, n = _check_rank(k, n)
    return float(binomial_cdf(n - k, n, check_probability("alpha", alpha)))


def rank_threshold(n: int, alpha: float = 0.05, delta: float = 0.05) -> int:
    """Return the rank of the held-out score that becomes the threshold.

    This is RankThreshold, lines 2 to 6 of Algorithm 1 of Tong, Feng and Li (2018).

    Args:
        n: The number of held-out rows of the protected class.
        alpha: The bound on the type I error.
        delta: The most that the chance of exceeding it may be.

    Returns:
        k*, the least rank whose `violation_rate` is at most `delta`. It counts from 1 at the lowest score.

    Raises:
        TooFewRowsError: If `n` is below `min_sample_size`, so that no rank will do.
        TypeError, ValueError: If an argument has the wrong type, or is out of range.

    Examples:
        >>> from np_torch import rank_threshold
        >>> rank_threshold(1000)
        962
    """
    n, alpha, delta = check_count("n", n), check_probability("alpha", alpha), check_probability("delta", delta)
    rank = int(least_ranks(n, [alpha], delta)[0])
    if rank > n:
        raise too_few_rows_error(n, alpha, delta)
    return rank


def least_ranks(n: int, alphas: ArrayLike, delta: float) -> NDArray[np.int64]:
    """Return `rank_threshold` at each of `alphas`, with n + 1 where n is too small. Arguments are not checked.

    This is line 5 of Algorithm 1. Since v(k) falls as k grows, it steps from a close guess and need not try every k.
    """
    levels = np.asarray(alphas, dtype=np.float64)
    # The Cornish-Fisher quantile lands within a step or two of the number of scores allowed above the threshold.
    z = special.ndtri(delta)
    guess = n * levels + z * np.sqrt(n * levels * (1 - levels)) + (z * z - 1) * (1 - 2 * levels) / 6 - 0.5
    allowed: NDArray[np.int64] = np.clip(np.floor(guess), -1, n - 1).astype(np.int64)

    # Step up, then down. Each pass keeps only the places that still have to move.
    moving: NDArray[Any] = np.arange(len(levels))
    while len(moving := moving[binomial_cdf(allowed[moving] + 1, n, levels[moving]) <= delta]):
        allowed[moving] += 1
    moving = np.arange(len(levels))
    while len(moving := moving[binomial_cdf(allowed[moving], n, levels[moving]) > delta]):
        allowed[moving] -= 1
    return n - allowed


def min_sample_size(alpha: float = 0.05, delta: float = 0.05) -> int:
    """Return the fewest held-out rows of the protected class that can give the bound.

    Args:
        alpha: The bound on the type I error.
        delta: The most that the chance of exceeding it may be.

    Returns:
        ⌈log δ / log(1 − α)⌉, the least n for which `rank_threshold` has an answer.

    Raises:
        TypeError, ValueError: If an argument has the wrong type, or is out of range.

    Examples:
        >>> from np_torch import min_sample_size
        >>> min_sample_size(0.05, 0.05), min_sample_size(0.1, 0.05)
        (59, 29)
    """
    alpha, delta = check_probability("alpha", alpha), check_probability("delta", delta)
    size = math.ceil(math.log(delta) / math.log1p(-alpha))
    # The quotient can round across a whole number; `rank_threshold` must agree with the answer.
    return next((n for n in (size - 1, size) if binomial_cdf(0, n, alpha) <= delta), size + 1)


def type1_bound(k: int, n: int, delta: float = 0.05) -> float:
    """Return an upper bound on the type I error, if the k-th lowest of n scores is the threshold.

    Args:
        k: The threshold's rank, from 1 to `n`.
        n: The number of held-out rows of the protected class.
        delta: The most that the chance of exceeding the returned α may be.

    Returns:
        The least α that holds with probability 1 − `delta`: equation 3 of Tong, Feng and Li (2018), which is the 1 − δ
        quantile of Beta(n − k + 1, k).

    Raises:
        TypeError, ValueError: If an argument has the wrong type, or is out of range.

    Examples:
        >>> from np_torch import type1_bound
        >>> round(type1_bound(59, 59), 4)
        0.0495
    """
    k, n = _check_rank(k, n)
    return float(type1_bounds([k], n, check_probability("delta", delta))[0])


def type1_bounds(ranks: ArrayLike, n: int, delta: float) -> NDArray[np.float64]:
    """Return `type1_bound` at each of `ranks`. Arguments are not checked."""
    allowed = n - np.asarray(ranks, dtype=np.int64)
    bounds = upper_bound(allowed, n, delta)
    # Round outwards, so that asking for this α gives the same rank back.
    moving: NDArray[Any] = np.arange(len(bounds))
    steps = 1
    while len(moving := moving[binomial_cdf(allowed[moving], n, bounds[moving]) > delta]):
        bounds[moving] = np.minimum(bounds[moving] + steps * np.spacing(bounds[moving]), 1)
        steps *= 4
    return bounds


def randomized_rank(n: int, alpha: float, delta: float, coin: float) -> tuple[int, float]:
    """Choose k* − 1 or k* by a uniform `coin`, and return that rank and its violation rate.

    This is not in the paper. Over the data and the coin, the rate is exactly δ for continuous scores.
    """
    rank = rank_threshold(n, alpha, delta)
    cautious = violation_rate(rank, n, alpha)
    if rank == 1:
        return rank, cautious
    chance = (delta - cautious) / (violation_rate(rank - 1, n, alpha) - cautious)
    return (rank - 1 if coin < chance else rank), delta


def binomial_cdf(count: ArrayLike, n: int, rate: ArrayLike) -> NDArray[np.float64]:
    """Return P(Binomial(n, rate) ≤ count). Like the two bounds below, it takes arrays and checks no argument."""
    count = np.asarray(count, dtype=np.float64)
    inside = special.betaincc(np.maximum(count + 1, 1), np.maximum(n - count, 1), np.asarray(rate, dtype=np.float64))
    return np.where(count < 0, 0.0, np.where(count >= n, 1.0, inside))


def upper_bound(count: ArrayLike, n: int, delta: float) -> NDArray[np.float64]:
    """Return the exact (Clopper-Pearson) upper bound on a rate seen `count` times in `n`.

    It is the 1 − δ quantile of Beta(count + 1, n − count), and holds with probability 1 − `delta`.
    """
    count = np.asarray(count, dtype=np.float64)
    quantiles = special.betainccinv(count + 1, np.maximum(n - count, 1), delta)
    return _require_computed(np.where(count >= n, 1.0, quantiles), delta)


def lower_bound(count: ArrayLike, n: int, delta: float) -> NDArray[np.float64]:
    """Return the exact (Clopper-Pearson) lower bound on a rate seen `count` times in `n`.

    It is the δ quantile of Beta(count, n − count + 1), and holds with probability 1 − `delta`.
    """
    count = np.asarray(count, dtype=np.float64)
    quantiles = special.betaincinv(np.maximum(count, 1), n - count + 1, delta)
    return _require_computed(np.where(count <= 0, 0.0, quantiles), delta)


def exact_interval(count: int, n: int, confidence: float = 0.95) -> tuple[float, float]:
    """Return the two-sided interval for a rate seen `count` times in `n`."""
    tail = (1 - confidence) / 2
    return float(lower_bound(count, n, tail)), float(upper_bound(count, n, tail))


def too_few_rows_error(
    n: int, alpha: float, delta: float, rows: str = "held-out rows of the protected class"
) -> Exception:
    """Build the error that says how many `rows` are needed, and what the `n` at hand would support."""
    message = f"alpha={alpha:g} and delta={delta:g} need at least {min_sample_size(alpha, delta)} {rows}; got {n}."
    if n > 0:
        supported = {"alpha": round_up(type1_bound(n, n, delta)), "delta": round_up(violation_rate(n, n, alpha))}
        options = [f"{name}={value:g}" for name, value in supported.items() if value < 1]
        if options:
            message += f" Add rows, or use {' or '.join(options)}, which {n} would support."
    return TooFewRowsError(message)


def round_up(value: float, digits: int = 3) -> float:
    """Round up to significant `digits`, so that a printed bound is still a bound."""
    return float(Context(prec=digits, rounding=ROUND_CEILING).plus(Decimal(repr(float(value)))))


def percent(rate: float) -> str:
    return f"{100 * rate:.12g}%"


def _check_rank(k: int, n: int) -> tuple[int, int]:
    k, n = check_count("k", k, 1), check_count("n", n, 1)
    if k > n:
        raise ValueError(f"k must be a rank from 1 to n={n}; got {k}.")
    return k, n


def _require_computed(bounds: NDArray[np.float64], delta: float) -> NDArray[np.float64]:
    if np.isnan(bounds).any():  # SciPy gives up somewhere below 1e-150
        raise ValueError(f"delta={delta:g} is too small for the Beta quantiles to be computed. Use a larger delta.")
    return bounds
