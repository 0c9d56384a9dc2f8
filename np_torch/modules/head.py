"""The binary Neyman-Pearson decision."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from np_torch.modules.base import Head
from np_torch.modules.scores import Cutoffs, as_scores, dtype_name, member_scores
from np_torch.modules.storage import Evidence
from np_torch.statistics.certificate import Certificate
from np_torch.statistics.checks import (
    check_count,
    check_non_negative,
    check_probability,
    check_protected_class,
    to_numpy,
)
from np_torch.statistics.intervals import upper_bound
from np_torch.statistics.ranks import randomized_rank, rank_threshold, violation_rate
from np_torch.statistics.selection import copied_scores, select_threshold
from np_torch.statistics.ties import block_margin, fine_margin, typical_size


class NPHead(Head[Certificate]):
    """Turns scores into labels so that, with probability 1 − `delta`, the protected class's error is at most `alpha`.

    A higher score means label 1. One member's scores are `(N,)`, `(N, 1)` or two-class logits `(N, 2)`; several
    members' are `(N, members)`. `randomize` spends all of `delta` by tossing a coin between two ranks.

    >>> head = NPHead(alpha=0.05, delta=0.05).calibrate(range(1, 101))
    >>> head.threshold.item(), head([99.0, 99.5]).tolist()
    (99.0, [0, 1])
    """

    kind = "NPHead"

    def __init__(
        self,
        alpha: float = 0.05,
        delta: float = 0.05,
        *,
        protected_class: int = 0,
        members: int = 1,
        randomize: bool = False,
    ) -> None:
        super().__init__(
            alpha=alpha, delta=delta, protected_class=protected_class, members=members, randomize=randomize
        )

    @property
    def alpha(self) -> float:
        return float(self._settings["alpha"])

    @property
    def protected_class(self) -> int:
        return int(self._settings["protected_class"])

    @property
    def randomize(self) -> bool:
        return bool(self._settings["randomize"])

    @property
    def classes(self) -> int:
        return 2

    @property
    def columns(self) -> int:
        return self.members

    @property
    def bounds(self) -> dict[int, float]:
        return {self.protected_class: self.alpha}

    def calibrate(self, scores: Any, *, margin: float = 0.0, rng: np.random.Generator | None = None) -> "NPHead":
        """Set the threshold from held-out scores of the protected class. An error leaves the head as it was.

        A score must then pass the threshold by more than `margin`, which guards tied scores against rounding.
        The coin of `randomize` is fresh from the operating system, unless `rng` is given.
        """
        tensor, margin = as_scores(scores), check_non_negative("margin", margin)
        coin = np.random.default_rng(rng).random() if self.randomize else 0.0
        matrix = self.shape_scores(tensor)
        certificate = self._certify(matrix, dtype_name(tensor), coin, margin)
        self._install(replace(certificate, warnings=copied_scores(to_numpy(matrix)[:, 0])))
        return self

    def forward(self, scores: Any) -> Tensor:
        """Return int64 labels of shape `(N,)`. A NaN score falls on the protected side."""
        return decide(self.flags(scores), self.protected_class)

    def flags(self, scores: Any) -> Tensor:
        """Return `(N, members)` bools: whether each member puts the row outside the protected class."""
        return self._require_cutoffs().flags(self._scores_in_use(scores))

    def vote_share(self, scores: Any) -> Tensor:
        """Return the share of members that put each row outside the protected class."""
        return self.flags(scores).float().mean(dim=1)

    def shape_scores(self, scores: Any) -> Tensor:
        return member_scores(scores, self._settings["members"])

    @staticmethod
    def _check_settings(
        alpha: float, delta: float, protected_class: int, members: int, randomize: bool
    ) -> dict[str, Any]:
        if not isinstance(randomize, bool | np.bool_):
            raise TypeError(f"randomize must be True or False; got {randomize!r}.")
        return {
            "alpha": check_probability("alpha", alpha),
            "delta": check_probability("delta", delta),
            "protected_class": check_protected_class(protected_class),
            "members": check_count("members", members, 1),
            "randomize": bool(randomize),
        }

    def _certify(self, scores: Tensor, precision: str, coin: float, margin: float) -> Certificate:
        n = len(scores)
        if self.randomize:
            rank, rate = randomized_rank(n, self.alpha, self.delta, coin)
        else:
            rank = rank_threshold(n, self.alpha, self.delta)
            rate = violation_rate(rank, n, self.alpha)
        from_top = self.protected_class == 1
        columns = to_numpy(scores).T
        thresholds = tuple(select_threshold(column, rank, from_top=from_top, margin=margin) for column in columns)
        return Certificate(
            alpha=self.alpha,
            delta=self.delta,
            protected_class=self.protected_class,
            n=n,
            rank=rank,
            violation_rate=rate,
            proved=self.members == 1,
            threshold=thresholds if self.members > 1 else thresholds[0],
            precision=precision,
            randomized=self.randomize,
            margin=margin,
        )

    def _certify_evidence(self, evidence: Evidence) -> Certificate:
        protected = evidence.labels == self.protected_class
        scores = evidence.scores[protected]
        matrix, sign = to_numpy(scores), -1 if self.protected_class else 1
        certificate = self._certify(scores, evidence.precision, evidence.coin, fine_margin(matrix))
        margins = [
            block_margin(sign * column, sign * threshold, size=typical_size(column), precision=evidence.precision)
            for column, threshold in zip(matrix.T, certificate.thresholds, strict=True)
        ]
        certificate = replace(certificate, grouped=evidence.grouped, margin=max(certificate.margin, *margins))
        others = evidence.scores[~protected]
        if not len(others):
            return certificate
        decisions = decide(self._make_cutoffs(certificate).flags(others), self.protected_class)
        missed = int((decisions == self.protected_class).sum())
        bound = float(upper_bound(missed, len(others), self.delta))
        return replace(certificate, type2_bound=bound, type2_n=len(others))

    def _parse_certificate(self, data: Mapping[str, Any]) -> Certificate:
        return Certificate.from_dict(data)

    def _make_cutoffs(self, certificate: Certificate) -> Cutoffs:
        return Cutoffs(certificate.cutoffs, flag_below=certificate.protected_class == 1, device=self._device)


def decide(flags: Tensor, protected_class: int) -> Tensor:
    """Turn `(N, M)` flags into labels: a row leaves the protected class when at least half of the members flag it."""
    members = flags.shape[1]
    flagged = flags[..., 0] if members == 1 else 2 * flags.sum(dim=1) >= members
    return (~flagged if protected_class else flagged).long()
