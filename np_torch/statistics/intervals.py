"""The binomial law and its exact (Clopper-Pearson) bounds. All take arrays, and none checks its arguments."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special


def binomial_cdf(count: ArrayLike, n: int, rate: ArrayLike) -> NDArray[np.float64]:
    """Return P(Binomial(n, rate) ≤ count)."""
    count = np.asarray(count, dtype=np.float64)
    inside = special.betaincc(np.maximum(count + 1, 1), np.maximum(n - count, 1), np.asarray(rate, dtype=np.float64))
    return np.where(count < 0, 0.0, np.where(count >= n, 1.0, inside))


def upper_bound(count: ArrayLike, n: int, delta: float) -> NDArray[np.float64]:
    """Bound from above, with probability 1 − `delta`, a rate seen `count` times in `n`."""
    count = np.asarray(count, dtype=np.float64)
    return _computed(np.where(count >= n, 1.0, special.betainccinv(count + 1, np.maximum(n - count, 1), delta)), delta)


def lower_bound(count: ArrayLike, n: int, delta: float) -> NDArray[np.float64]:
    """Bound from below, with probability 1 − `delta`, a rate seen `count` times in `n`."""
    count = np.asarray(count, dtype=np.float64)
    return _computed(np.where(count <= 0, 0.0, special.betaincinv(np.maximum(count, 1), n - count + 1, delta)), delta)


def exact_interval(count: int, n: int, confidence: float = 0.95) -> tuple[float, float]:
    """Return the two-sided interval for a rate seen `count` times in `n`."""
    tail = (1 - confidence) / 2
    return float(lower_bound(count, n, tail)), float(upper_bound(count, n, tail))


def _computed(bounds: NDArray[np.float64], delta: float) -> NDArray[np.float64]:
    if np.isnan(bounds).any():  # SciPy gives up somewhere below 1e-150
        raise ValueError(f"delta={delta:g} is too small for the Beta quantiles to be computed. Use a larger delta.")
    return bounds
