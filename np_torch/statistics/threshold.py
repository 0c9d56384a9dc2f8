"""From one bound's held-out scores to its certificate. Every head does this, once for each of its bounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from np_torch.errors import PowerWarning, doubt, warn
from np_torch.statistics.bounds import Bound
from np_torch.statistics.certificate import Certificate
from np_torch.statistics.ranks import randomized_rank, rank_threshold, violation_rate

# That so many different rows all come a multiple of k times has a chance of about 2⁻³⁰ at most.
FEWEST_FOR_PROOF = 30

# Of a typical score. The first is far above the rounding of a deep sum in float32, the second above that in 16 bits.
ROUNDING_STEPS, WIDE = 256, 2**-5
# The chance that continuous scores are taken for blocks. In 16 bits, a small block is hard to tell from rounding.
FALSE_ALARM, FALSE_ALARM_16 = 1e-3, 0.1
BFLOAT16_STEP = 2**-7


@dataclass(frozen=True)
class CalibrationConfig:
    """What all bounds of a calibration share."""

    delta: float
    precision: str
    margin: float | None
    """None to choose one from the ties among the scores."""
    coin: float | None = None
    """A uniform draw, for the randomised rank."""
    grouped: bool = False
    out_of_fold: bool = False

    def certify(
        self, bound: Bound, scores: NDArray[Any], *, from_top: bool, outputs: NDArray[Any] | None = None
    ) -> Certificate:
        """Rank `(n, members)` scores. Where they are computed from a network's `outputs`, those set the rounding."""
        n, outputs = len(scores), scores if outputs is None else outputs
        if self.coin is None:
            rank = rank_threshold(n, bound.alpha, self.delta)
            rate = violation_rate(rank, n, bound.alpha)
        else:
            rank, rate = randomized_rank(n, bound.alpha, self.delta, self.coin)
        margin = fine_margin(outputs) if self.margin is None else self.margin
        thresholds = tuple(select_threshold(column, rank, from_top=from_top, margin=margin) for column in scores.T)
        for column, threshold in zip(scores.T, thresholds, strict=True) if self.margin is None else ():
            sign, size = -1 if from_top else 1, max(typical_size(outputs), typical_size(column))
            margin = max(margin, block_margin(sign * column, sign * threshold, size=size, precision=self.precision))
        return Certificate(
            **vars(bound),
            delta=self.delta,
            n=n,
            rank=rank,
            violation_rate=rate,
            proved=len(thresholds) == 1 and not self.out_of_fold,
            cross_fitted=self.out_of_fold,
            threshold=thresholds if len(thresholds) > 1 else thresholds[0],
            precision=self.precision,
            randomized=self.coin is not None,
            grouped=self.grouped,
            margin=margin,
        )


def select_threshold(scores: NDArray[Any], rank: int, *, from_top: bool, margin: float) -> float:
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
    advice = "Power is lost. Use scores with fewer ties, such as raw logits in float32."
    if not margin:
        advice += " If another batch size or runtime may round tied scores differently, calibrate with a margin."
    warn(f"{problem} {advice}", PowerWarning)
    return threshold


def times_repeated(values: Any) -> int:
    """Return k where every one of many values comes a multiple of k times, as when a whole sample is copied; else 1."""
    counts = np.unique(values, return_counts=True)[1]
    return int(np.gcd.reduce(counts)) if len(counts) >= FEWEST_FOR_PROOF else 1


def copied_scores(scores: NDArray[Any]) -> tuple[str, ...]:
    """Warn where the scores are whole copies of a smaller sample, and return that warning."""
    if not all(np.count_nonzero(scores == value) > 1 for value in scores[:8]):  # a quick no, without sorting
        return ()
    if (times := times_repeated(scores)) == 1:
        return ()
    message = (
        f"Each held-out score comes {times} times. If the rows were repeated, they are not independent and the "
        "guarantee is void: calibrate on one score for each case."
    )
    doubt(message)
    return (message,)


def nan_scores(is_nan: NDArray[np.bool_]) -> ValueError:
    return ValueError(
        f"{int(is_nan.sum())} of the {len(is_nan)} held-out scores are NaN, the first in row {int(is_nan.argmax())}. "
        "Dropping them would bias the threshold: mend the model or its inputs."
    )


def deciding_gap(scores: NDArray[Any], cutoffs: Sequence[float], protected_class: int) -> NDArray[np.float64]:
    """Return how far, among `(N, members)` scores, the one that decides the vote lies above its member's cutoff."""
    half = (len(cutoffs) + 1) // 2
    return np.sort(scores - np.array(cutoffs), axis=1)[:, half - 1 if protected_class else -half]


def fine_margin(scores: NDArray[Any]) -> float:
    """Return a margin against another batch size: 0, unless some scores repeat."""
    ordered = np.sort(scores, axis=0)
    if not (ordered[1:] == ordered[:-1]).any():
        return 0.0
    return ROUNDING_STEPS * float(np.finfo(scores.dtype).eps) * typical_size(scores)


def block_margin(scores: NDArray[Any], threshold: float, *, size: float, precision: str) -> float:
    """Return how far above `threshold` a cutoff must lie to clear the blocks below it, in any precision.

    Ties count as a block only where there are more than the scores' own rounding explains. `size` is that of a
    typical output of the network.
    """
    finite = scores[np.isfinite(scores)]
    values, counts = np.unique(finite.astype(np.float64), return_counts=True)
    if len(values) == len(finite) or not np.isfinite(threshold):
        return 0.0
    reach = WIDE * max(size, abs(threshold))
    is_16_bit = "16" in precision or _fit_16_bits(finite)
    step, level = (BFLOAT16_STEP, FALSE_ALARM_16) if is_16_bit else (float(np.finfo(scores.dtype).eps), FALSE_ALARM)
    by_chance = _expected_ties(values, counts, step * np.maximum(np.abs(values), size / 8))

    # Where the scores take few values, even one that was seen once stands for a block.
    repeats = len(finite) - len(values)
    if repeats > len(finite) / 4 and special.pdtrc(repeats - 1, by_chance.sum()) < FALSE_ALARM:
        return reach
    near = (values <= threshold) & (values > threshold - reach)
    is_block = near & (counts > 1) & (special.pdtrc(np.maximum(counts - 2, 0), by_chance) * near.sum() < level)
    return float(values[is_block].max() + reach - threshold) if is_block.any() else 0.0


def typical_size(scores: NDArray[Any]) -> float:
    sizes = np.abs(scores[np.isfinite(scores)])
    return float(np.quantile(sizes, 0.9)) if len(sizes) else 0.0


def _expected_ties(values: NDArray[Any], counts: NDArray[Any], cells: NDArray[Any]) -> NDArray[np.float64]:
    """Return how many more scores would round to each value, at the density of its neighbours."""
    window = np.maximum(8 * cells, (values[-1] - values[0]) / 32)
    totals = np.concatenate([[0], counts.cumsum()])
    around = (
        totals[np.searchsorted(values, values + window, "right")] - totals[np.searchsorted(values, values - window)]
    )
    expected: NDArray[np.float64] = (around - counts + 1) * cells / np.maximum(2 * window, np.finfo(float).tiny)
    return expected


def _fit_16_bits(scores: NDArray[Any]) -> bool:
    """Whether the scores have at most the 11 significant bits of float16, whatever type they came in."""
    return bool((np.frexp(scores)[0] * 2**11 % 1 == 0).all())
