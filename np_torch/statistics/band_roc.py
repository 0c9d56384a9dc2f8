"""The empirical ROC curve that the paper's Figure 4 lays over a band."""

from collections.abc import Iterable

import numpy as np

from np_torch.statistics.band import Floats
from np_torch.statistics.band_bounds import SortedScores


def average_roc(folds: Iterable[SortedScores], rates: Floats) -> Floats:
    """Return the folds' observed power, averaged at each observed type I error of `rates` (below 1)."""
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
