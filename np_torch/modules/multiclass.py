"""Error bounds for several classes in order of priority."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from np_torch.errors import InfeasibleError
from np_torch.modules.base import Head
from np_torch.modules.scores import Cutoffs, as_scores, dtype_name, widen
from np_torch.modules.storage import Evidence
from np_torch.statistics.certificate import Certificate, MulticlassCertificate
from np_torch.statistics.checks import check_count, check_labels, check_non_negative, check_probability, to_numpy
from np_torch.statistics.ranks import (
    min_sample_size,
    rank_threshold,
    round_up,
    too_few_rows,
    type1_bound,
    violation_rate,
)
from np_torch.statistics.selection import copied_scores, nan_scores, select_threshold
from np_torch.statistics.ties import block_margin, fine_margin, typical_size

ERRORS = ("lower_priority", "any")


class NPMulticlassHead(Head[MulticlassCertificate]):
    """Gives a row to the first class in `priority` whose probability reaches its threshold, else to the last.

    `alphas[i]` bounds the error of class `priority[i]`: being sent to a class of lower priority or, with
    `error="any"`, to any other class. `priority` defaults to 0, 1, 2, ... Thresholds are log-odds, log(p / (1 − p)),
    which order rows as probabilities do but do not saturate.
    """

    kind = "NPMulticlassHead"

    def __init__(
        self,
        alphas: Sequence[float],
        delta: float = 0.05,
        *,
        priority: Sequence[int] | None = None,
        error: str = "lower_priority",
    ) -> None:
        super().__init__(alphas=alphas, delta=delta, priority=priority, error=error)

    @property
    def alphas(self) -> tuple[float, ...]:
        return tuple(self._settings["alphas"])

    @property
    def priority(self) -> tuple[int, ...]:
        return tuple(self._settings["priority"])

    @property
    def error(self) -> str:
        return str(self._settings["error"])

    @property
    def classes(self) -> int:
        return len(self.priority)

    @property
    def columns(self) -> int:
        return self.classes

    @property
    def bounds(self) -> dict[int, float]:
        return dict(zip(self.priority[:-1], self.alphas, strict=True))

    def calibrate(self, logits: Any, labels: Any, *, margin: float = 0.0) -> "NPMulticlassHead":
        """Set the thresholds from held-out `(N, classes)` logits. The last class needs no rows.

        `margin` lowers each threshold, which guards tied scores against rounding.
        """
        tensor, margin = as_scores(logits), check_non_negative("margin", margin)
        certificate = self._certify(self.shape_scores(tensor), labels, dtype_name(tensor), margin)
        self._install(certificate.replace(warnings=copied_scores(to_numpy(tensor)[:, 0])))
        return self

    def forward(self, logits: Any) -> Tensor:
        """Return int64 labels of shape `(N,)`. A row with a NaN goes to the class of highest priority."""
        passed_over = self._require_cutoffs().flags(self._log_odds(self._scores_in_use(logits)))
        labels = torch.full_like(passed_over[..., 0], self.priority[-1], dtype=torch.int64)
        for place in reversed(range(self.classes - 1)):
            labels = torch.where(passed_over[..., place], labels, self.priority[place])
        return labels

    def shape_scores(self, scores: Any) -> Tensor:
        logits = widen(as_scores(scores))
        if logits.ndim != 2 or logits.shape[1] != self.classes:
            raise ValueError(
                f"Logits must have shape (N, {self.classes}), one column more than there are alphas; "
                f"got {tuple(logits.shape)}."
            )
        return logits

    def changes(self, **requested: Any) -> dict[str, Any]:
        changes = super().changes(**requested)
        if "protected_class" in changes or changes.pop("randomize", False):
            raise ValueError("protected_class and randomize are for two classes. An NPMulticlassHead has a priority.")
        if "alpha" in changes:
            alpha = changes.pop("alpha")
            changes["alphas"] = [alpha] * (self.classes - 1) if np.ndim(alpha) == 0 else alpha
            if len(changes["alphas"]) != self.classes - 1:
                raise ValueError(f"alpha must be one number, or {self.classes - 1} of them; got {alpha}.")
        return changes

    @staticmethod
    def _check_settings(alphas: Any, delta: float, priority: Any, error: str) -> dict[str, Any]:
        if np.ndim(to_numpy(alphas)) != 1:
            raise TypeError(f"alphas must be a list with one α for each class but the last; got {alphas!r}.")
        levels = tuple(check_probability("Each of alphas", alpha) for alpha in to_numpy(alphas).tolist())
        if not levels:
            raise ValueError("alphas needs one α for each class but the last; got none.")
        labels = range(len(levels) + 1)
        given = labels if priority is None else to_numpy(priority).reshape(-1).tolist()
        order = tuple(check_count("Each label in priority", label) for label in given)
        if sorted(order) != list(labels):
            raise ValueError(f"With {len(levels)} alphas, priority must order {list(labels)}; got {list(order)}.")
        if error not in ERRORS:
            raise ValueError(f"error must be one of {ERRORS}; got {error!r}.")
        return {"alphas": levels, "delta": check_probability("delta", delta), "priority": order, "error": str(error)}

    def _log_odds(self, logits: Tensor) -> Tensor:
        """Return `(N, classes − 1)` log-odds of the bounded classes, in order of priority."""
        columns = []
        for label in self.priority[:-1]:
            others = torch.cat([logits[..., :label], logits[..., label + 1 :]], dim=1)
            columns.append(logits[..., label] - others.logsumexp(dim=1))
        return torch.stack(columns, dim=1)

    def _certify(
        self, logits: Tensor, labels: Any, precision: str, least_margin: float, *, clear_blocks: bool = False
    ) -> MulticlassCertificate:
        true, odds = check_labels(labels, self.classes), to_numpy(self._log_odds(logits))
        if len(true) != len(odds):
            raise ValueError(f"Calibration needs one label for each row; got {len(odds)} rows and {len(true)} labels.")
        if np.isnan(odds).any():
            raise nan_scores(np.isnan(odds).any(axis=1))

        taken = np.zeros(len(true), dtype=bool)
        certificates = []
        for place, (label, alpha) in enumerate(self.bounds.items()):
            own = true == label
            n = int(own.sum())
            if n < min_sample_size(alpha, self.delta):
                raise too_few_rows(n, alpha, self.delta, f"held-out rows of class {label}")
            rank = rank_threshold(n, alpha, self.delta)
            if self.error == "any":
                self._check_feasible(label, n, rank, int(taken[own].sum()))
            scores = np.where(taken[own], -np.inf if self.error == "any" else np.inf, odds[own, place])
            threshold = select_threshold(scores, rank, from_top=True, margin=least_margin)
            margin = least_margin
            if clear_blocks:
                size = max(typical_size(to_numpy(logits)[own]), typical_size(scores))
                margin = max(margin, block_margin(-scores, -threshold, size=size, precision=precision))
            taken |= odds[:, place].astype(np.float64) >= threshold - margin
            rate = violation_rate(rank, n, alpha)
            certificates.append(
                Certificate(alpha, self.delta, label, n, rank, rate, True, threshold, precision, margin=margin)
            )
        return MulticlassCertificate(tuple(certificates), self.priority, self.error)

    def _check_feasible(self, label: int, n: int, rank: int, lost: int) -> None:
        if lost <= n - rank:
            return
        least = round_up(type1_bound(n - lost, n, self.delta)) if lost < n else 1
        way_out = f"The least alpha that would do for it is {least:g}." if least < 1 else "No alpha below 1 would do."
        raise InfeasibleError(
            f"Class {label} cannot keep alpha={self.bounds[label]:g} for any wrong label: classes of higher priority "
            f'already take {lost} of its {n} held-out rows. {way_out} Or raise theirs, or use error="lower_priority".'
        )

    def _certify_evidence(self, evidence: Evidence) -> MulticlassCertificate:
        margin = fine_margin(to_numpy(evidence.scores))
        certificate = self._certify(evidence.scores, evidence.labels, evidence.precision, margin, clear_blocks=True)
        return certificate.replace(grouped=evidence.grouped)

    def _parse_certificate(self, data: Mapping[str, Any]) -> MulticlassCertificate:
        return MulticlassCertificate.from_dict(data)

    def _make_cutoffs(self, certificate: MulticlassCertificate) -> Cutoffs:
        thresholds = [bounded.thresholds[0] - bounded.margin for bounded in certificate.classes]
        return Cutoffs(thresholds, flag_below=True, device=self._device)
