"""Two thresholds on one score, which bound both errors and leave the rows between them for review."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_torch.statistics.ranks import least_ranks

REVIEW = -1


def zone(lower: float, upper: float) -> tuple[float, float]:
    """Return the ends of the zone for review, from class 1's threshold (`lower`) and class 0's (`upper`).

    If the two cross, any cut between them keeps both bounds, so both ends go to the middle.

    Examples:
        >>> zone(-1.0, 2.0), zone(3.0, 2.0)
        ((-1.0, 2.0), (2.5, 2.5))
    """
    if lower <= upper:
        return lower, upper
    middle = lower / 2 + upper / 2
    cut = min(max(middle if math.isfinite(middle) else 0.0, upper), lower)
    return cut, cut


def review_shares(
    scores: NDArray[Any], labels: NDArray[Any], alphas: Sequence[Any], delta: float, held_out: Sequence[int]
) -> NDArray[np.float64]:
    """Estimate the share of rows for review at each pair of class 0's and class 1's `alphas`.

    The thresholds are those to expect from `held_out` rows of each class. NaN stands where those are too few.
    """
    uppers = _expected_thresholds(scores[labels == 0], alphas[0], delta, held_out[0])
    lowers = -_expected_thresholds(-scores[labels == 1], alphas[1], delta, held_out[1])
    ordered, shares = np.sort(scores), np.full((len(uppers), len(lowers)), np.nan)
    for first in np.flatnonzero(~np.isnan(uppers)):
        for second in np.flatnonzero(~np.isnan(lowers)):
            lower, upper = zone(float(lowers[second]), float(uppers[first]))
            shares[first, second] = ordered.searchsorted(upper, "right") - ordered.searchsorted(lower, "left")
    shares /= len(scores)
    return shares


def _expected_thresholds(scores: NDArray[Any], alphas: Any, delta: float, held_out: int) -> NDArray[np.float64]:
    """Estimate from `scores` the threshold that `held_out` rows would give at each α.

    On average, a share k / (n + 1) of a class lies below the rank k of n rows.
    """
    ranks = least_ranks(held_out, alphas, delta)
    own_ranks = np.rint(ranks * (len(scores) + 1) / (held_out + 1)).astype(np.int64).clip(1, len(scores))
    return np.where(ranks > held_out, np.nan, np.sort(scores)[own_ranks - 1])
