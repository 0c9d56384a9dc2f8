"""From one bound's held-out scores to its certificate. Every head does this, once for each of its bounds."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from np_torch.statistics.bounds import Bound
from np_torch.statistics.certificate import Certificate
from np_torch.statistics.ranks import randomized_rank, rank_threshold, violation_rate
from np_torch.statistics.selection import select_threshold
from np_torch.statistics.ties import block_margin, fine_margin, typical_size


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
