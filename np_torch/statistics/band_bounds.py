"""Compute an NP-ROC band from held-out scores, and the empirical ROC curve that is drawn over it."""

from collections.abc import Callable, Iterable
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from np_torch.errors import TooFewRowsError
from np_torch.statistics.band import Floats, NPROCBand, alpha_array
from np_torch.statistics.ranks import least_ranks, lower_bound, type1_bounds, upper_bound

Counts = NDArray[np.int64]
Grid = Floats | Literal["ranks"]


class Sample(Protocol):
    """One split's held-out scores, from which a band looks up order statistics.

    They are negated if class 1 is protected, so that high always means "not protected".
    """

    n_protected: int
    n_other: int

    def look_up(self, ranks: Counts) -> tuple[Floats, Counts]:
        """Return the protected scores T(k) of `ranks`, and how many of the other class's scores are at most each.

        Ranks run from 0 to n + 1, with T(0) = −∞ and T(n + 1) = +∞.
        """


class SortedScores:
    """A `Sample` that sorts each class's scores. It takes `(N,)` floats in host memory, none of them NaN."""

    def __init__(self, scores: NDArray[Any], labels: NDArray[Any], protected_class: int) -> None:
        protected = labels == protected_class
        self.protected, self.other = scores.compress(protected), scores.compress(~protected)
        self.n_protected, self.n_other = len(self.protected), len(self.other)
        for values in (self.protected, self.other):
            if protected_class:
                np.negative(values, out=values)
            values.sort()

    def look_up(self, ranks: Counts) -> tuple[Floats, Counts]:
        values = np.where(ranks > 0, np.inf, -np.inf).astype(self.protected.dtype)
        inside = (ranks > 0) & (ranks <= self.n_protected)
        values[inside] = self.protected[ranks[inside] - 1]
        return values.astype(np.float64), np.searchsorted(self.other, values, side="right")


def default_alphas(*more: float) -> Floats:
    """Return the default grid of α, with any `more` levels sorted in.

    It has 20 steps a decade from 10⁻⁶, and then steps of 0.001. Each value equals its decimal as a user would type it.
    """
    tail = [float(f"{value:.2g}") for value in np.logspace(-6, -3, 60, endpoint=False)]
    return np.unique(np.concatenate([tail, np.arange(1, 1000) / 1000, more]))


def check_grid(alphas: Any) -> Grid:
    """Return the `alphas` argument of `np_roc` as an array, or as "ranks"."""
    if not isinstance(alphas, str):
        return default_alphas() if alphas is None else alpha_array(alphas)
    if alphas != "ranks":
        raise ValueError(f'alphas must be None, numbers between 0 and 1, or "ranks"; got {alphas!r}.')
    return "ranks"


def require_both_classes(sample: Sample, protected_class: int) -> None:
    if not (sample.n_protected and sample.n_other):
        raise TooFewRowsError(
            f"A band needs rows of both classes; got {sample.n_protected} of class {protected_class} and "
            f"{sample.n_other} of class {1 - protected_class}. Check the labels, and score rows of both classes."
        )


def band_of(samples: list[Sample], grid: Grid, delta: float, protected_class: int) -> NPROCBand:
    """Compute each split's NP-ROC band from its sample, and return their average at each α.

    At level α, let k be the rank k* of Algorithm 1 of Tong, Feng and Li (2018), or n + 1 if there is none. Let c(t)
    count the scores at most t among the m of the other class. The bounds on the power are then

        lower = 1 − the (1 − δ) quantile of Beta(c + 1, m − c), with c = c(T(k))
        upper = 1 − the δ quantile of Beta(c, m − c + 1), with c = c(T(k − 1))

    Without ties these are the paper's (S10) and (S9), with its step interpolation. A score tied with the threshold
    counts as missed, where the paper's (S3) would overstate the power.

    The `samples` must share their rows, and arguments are not checked. If a class has no rows, the lower bound is 0.
    """
    n, m = samples[0].n_protected, samples[0].n_other
    if isinstance(grid, str) and n and type1_bounds([n], n, delta)[0] < 1:
        # The paper's Figure 3A: each rank's own two bounds, at the α of its equation 3.
        ranks = np.arange(n, 0, -1)
        alphas = type1_bounds(ranks, n, delta)
        ranks = upper_ranks = ranks[alphas < 1]  # at a tiny δ, the lowest ranks keep no α that a float can hold
        alphas = alphas[alphas < 1]
    else:
        alphas = default_alphas() if isinstance(grid, str) else grid.copy()
        ranks = least_ranks(n, alphas, delta)
        upper_ranks = ranks - 1

    values, counts = zip(*(sample.look_up(np.append(ranks, upper_ranks)) for sample in samples), strict=True)
    thresholds, _ = np.hsplit(np.array(values), 2)
    most_missed, fewest_missed = np.hsplit(np.array(counts), 2)
    thresholds = (-thresholds if protected_class else thresholds) + 0.0  # the sign of a zero depends on row order
    return NPROCBand(
        alpha=alphas,
        lower=_mean_power(upper_bound, most_missed, m, delta),
        upper=_mean_power(lower_bound, fewest_missed, m, delta),
        threshold=thresholds.T if len(samples) > 1 else thresholds[0],
        delta=delta,
        protected_class=protected_class,
        n_protected=n,
        n_other=m,
    )


def _mean_power(type2_bound: Callable[[Counts, int, float], Floats], missed: Counts, m: int, delta: float) -> Floats:
    """Return 1 − the bound on the type II error, averaged over the splits, from `(splits, A)` counts of errors."""
    # Beta quantiles are the costly step, and many α values share a count.
    counts, places = np.unique(missed.ravel(), return_inverse=True)
    power: Floats = (1 - type2_bound(counts, m, delta))[places].reshape(missed.shape).mean(axis=0)
    return power


def average_roc(folds: Iterable[SortedScores], rates: Floats) -> Floats:
    """Return the folds' mean observed power at each type I error of `rates`, which must be below 1.

    This is the curve ROC-CV of the paper's Figure 4. It bounds nothing.
    """
    power: Floats = np.mean([_observed_power(fold, rates) for fold in folds], axis=0)
    return power


def _observed_power(fold: SortedScores, rates: Floats) -> Floats:
    n, m = fold.n_protected, fold.n_other
    allowed = rates * n + 1e-9  # 0.29 * 100 falls short of 29
    threshold = fold.protected[np.maximum(n - 1 - allowed.astype(np.int64), 0)]
    false_above, false_from = (n - np.searchsorted(fold.protected, threshold, side=side) for side in ("right", "left"))
    true_above, true_from = (m - np.searchsorted(fold.other, threshold, side=side) for side in ("right", "left"))
    # Across scores tied between the classes, the curve is a straight line.
    share = np.minimum((allowed - false_above) / (false_from - false_above), 1)
    power: Floats = (true_above + share * (true_from - true_above)) / m
    return power
