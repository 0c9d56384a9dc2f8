"""Select the threshold among held-out scores."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_torch.errors import PowerWarning


def select_threshold(scores: NDArray[Any], rank: int, *, from_top: bool) -> float:
    """Return the score of `rank`, counted from the lowest or `from_top`, by one selection on one copy.

    Raises on NaN, and warns where ties or saturation waste power.
    """
    sign = -1 if from_top else 1
    ordered = np.negative(scores) if from_top else scores.copy()
    ordered.partition(rank - 1)
    if np.isnan(ordered[rank - 1 :]).any():  # NumPy orders NaN last
        raise nan_scores(np.isnan(scores))
    value = ordered[rank - 1]
    threshold = sign * float(value)

    tied, beyond = np.count_nonzero(ordered == value), len(scores) - rank
    if threshold == (0 if from_top else 1) and scores.min() >= 0 and scores.max() <= 1:
        problem = f"The scores look like probabilities and the threshold is {threshold:g}, so no row can pass it."
    elif tied > max(2, (beyond + 1) / 4) and np.isfinite(value):
        problem = f"{tied} of the {len(scores)} held-out scores are tied at the threshold, {threshold:g}."
    else:
        return threshold
    advice = "The bound holds, but power is lost. Use raw logits, in float32 or better."
    warnings.warn(f"{problem} {advice}", PowerWarning, stacklevel=2)
    return threshold


def nan_scores(is_nan: NDArray[np.bool_]) -> ValueError:
    return ValueError(
        f"{int(is_nan.sum())} of the {len(is_nan)} held-out scores are NaN, the first in row {int(is_nan.argmax())}. "
        "Dropping them would bias the threshold: mend the model or its inputs."
    )
